"""TableEncoder: numeric, boolean and text columns to the Vector that the estimators take."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.ml import Estimator
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.kinds import Declared, Kind, Order, settled
from sparkproto.columns.params import HasColumnRoles, HasMissingCodes, warn_of_codes
from sparkproto.columns.table_encoding import (
    SCALINGS,
    ColumnWeight,
    NumberOptions,
    TableEncoding,
    learn_encoding,
    narrowed_profile,
)
from sparkproto.columns.weighing import weighed
from sparkproto.core.arrays import Array
from sparkproto.core.block import narrowed
from sparkproto.core.cells.levels import Levels, spelled
from sparkproto.core.cells.times import fixed_offset, offset_name, zone_name
from sparkproto.core.cells.types import sort_of
from sparkproto.core.dataset import viewing
from sparkproto.core.messages import (
    LeftOutWarning,
    ReadingWarning,
    Reason,
    UnseenLevelWarning,
    listing,
    muted,
    option,
    warn,
)
from sparkproto.core.progress import progress_bar
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.reading.categories import count_spellings, some_rows
from sparkproto.spark.reading.columns import Columns, Shortcut
from sparkproto.spark.reading.expressions import as_text, is_spelt, is_text, sort_in, typed
from sparkproto.spark.reading.frames import adapt, is_pandas
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.source import Source, open_source
from sparkproto.spark.settings import Setting, any_names, one_of, setting, text
from sparkproto.spark.shared_params import HasFeatures, ReadsRows, as_points

_LOOKED_AT = 10_000  #: rows, which show an embedding's length and the keys that 1% of a column have
#: What follows the time in a cell that also has a date.
_OFFSET = r"(?i)\d,?[t ]\d\d?:?\d\d[0-9:.]* ?(?:[ap]m ?)?(?P<offset>z|utc|[+-]\d\d(?::?\d\d)?)\s*$"


def typed_kinds(data: Any) -> dict[str, Kind | None]:
    """The Categorical columns of a pandas frame, each with its order if it has one."""
    types = data.dtypes.items() if is_pandas(data) else ()
    return {
        str(name): Order(tuple(map(spelled, own.categories)))
        if own.ordered and len(own.categories) > 2
        else None
        for name, own in types
        if isinstance(own, pd.CategoricalDtype)
    }


def settled_whole(
    rows: pa.Table, name: str, kind: Kind, weight: str | None, is_named: bool
) -> Kind:
    """For a column that the kind `takes_whole`, with what these rows show."""
    held = HeldRows.of(rows)
    sort, given = typed(rows, name)
    if kind.is_wide and sort not in kind.sorts:
        raise ValueError(f"column {name!r} is {given}, which cannot be read as {kind.spec}")
    weights = held.numbers(weight, "weightCol") if weight else np.ones(len(rows))
    cells, counts = as_arrow(held.find(name, "column")), (weights > 0) & (weights < np.inf)
    return kind.settled_on(
        name, cells if counts.all() else cells.filter(counts), weights[counts], is_named
    )


def whole_kinds(rows: Rows, kinds: Mapping[str, Kind], weight: str | None) -> dict[str, Kind]:
    """Those of the declared `kinds` that take their columns whole, settled on some of the rows."""
    names = [name for name, kind in kinds.items() if kind.takes_whole(sort_in(rows, name))]
    if not names:
        return {}
    some = some_rows(rows, [*names, *filter(None, [weight])], _LOOKED_AT)
    return {name: settled_whole(some, name, kinds[name], weight, True) for name in names}


def with_zones(rows: Rows, kinds: Mapping[str, Kind]) -> dict[str, Kind]:
    """The kinds, each with the zone of its column if it reads times."""
    return {
        name: replace(kind, zone=zone_of(rows, name)) if "instant" in kind.sorts else kind
        for name, kind in kinds.items()
    }


def zone_of(rows: Rows, name: str) -> str | None:
    """That of the column's type, or the one offset that its text has. None for wall clocks.

    Text with several offsets has each row's own local time, which no one zone would give.
    """
    if isinstance(rows, pa.Table):
        return _zone_in(as_arrow(HeldRows.of(rows).find(name, "column")))
    sort = sort_in(rows, name)
    if sort == "instant":
        return zone_name(str(rows.sparkSession.conf.get("spark.sql.session.timeZone")))
    return _only_offset(_offsets_in_spark(rows, name)) if sort == "text" else None


def _zone_in(cells: pa.Array) -> str | None:
    if (sort := sort_of(cells.type)) != "text":
        return zone_name(cells.type.tz) if sort == "instant" else None
    found = pc.extract_regex(cells, _OFFSET).drop_null().field("offset")
    return _only_offset(pc.unique(found).to_pylist())


def _offsets_in_spark(frame: DataFrame, name: str) -> list[str]:
    found = F.regexp_extract(F.expr(as_text(frame, name)), _OFFSET.replace("?P<", "?<"), 1)
    return [offset for (offset,) in frame.select(found).distinct().collect() if offset]


def _only_offset(offsets: Iterable[str]) -> str | None:
    names = {offset_name(fixed_offset(text) or 0) for text in offsets}
    return names.pop() if len(names) == 1 else None


class _EncoderParams(HasColumnRoles, HasMissingCodes, Saveable):
    featuresCols: Setting[Sequence[str] | None] = setting(
        "the columns to encode: numbers and booleans, and text, which is categorical",
        any_names,
        default=None,
    )
    categoricalCols: Setting[Sequence[str] | None] = setting(
        "columns to encode as categories whatever their type, such as numbers that are codes; "
        "they need not be in featuresCols",
        any_names,
        default=None,
    )
    scaling: Setting[str] = setting(
        'of the numbers: "auto" (about standard, with long tails on a log scale and flags as 0 and '
        '1), "minmax", "standard" or "robust" as in AvailableDataScaler, or "none"',
        one_of(*SCALINGS),
        default="auto",
    )
    outliers: Setting[str] = setting(
        '"auto" (values far outside their column do not set its scale, and stay far) or "keep"',
        one_of("auto", "keep"),
        default="auto",
    )
    outputCol: Setting[str] = setting(
        "the column of dense Vectors, with NaN where a value is missing", text, default="features"
    )
    weightCol: Setting[str | None] = vars(ReadsRows)["weightCol"]
    handleInvalid: Setting[str] = vars(HasFeatures)["handleInvalid"]
    engine: Setting[str] = vars(ReadsRows)["engine"]


class TableEncoderModel(_EncoderParams, Encodes):
    """The result of `TableEncoder.fit`. Its `featuresCols` lists all the input columns."""

    @property
    def outputNames(self) -> list[str]:
        """The entries of the output Vector, such as `age` and `sex=female`."""
        return self.table_encoding.feature_names

    @property
    def numericCols(self) -> list[str]:
        """The columns that were encoded as numbers."""
        return list(self.table_encoding.numeric)

    @property
    def categories(self) -> dict[str, list[str]]:
        """The levels of each categorical column. The rare ones are pooled as `(other)`."""
        return {
            n: list(self.table_encoding.levels[n].names) for n in self.table_encoding.categorical
        }

    @property
    def columnsLeftOut(self) -> dict[str, str]:
        """The reason for each column that is no usable category. `transform` does not read them."""
        levels = self.table_encoding.levels.items()
        return {name: Reason(found.unfit).clause for name, found in levels if found.unfit}

    @property
    def weights(self) -> dict[str, float]:
        """Each column's weight: the factor of its scaled values."""
        return {
            name: self.table_encoding.weights.get(name, ColumnWeight()).weight
            for name in self.table_encoding.used
        }

    def inverseTransform(self, points: Any) -> Array:
        """The `numericCols` of encoded points in their own units: one point, or a list of them."""
        return self.table_encoding.values_of(self._points(points))

    def decode(self, points: Any) -> pd.DataFrame:
        """A row for each encoded point, such as a center, with its values and its levels' shares.

        A category has a column for each level, as in `outputNames`. For a mean the shares are those
        of the cluster's rows, and for a median they lean to the commonest level. A column of
        another kind comes in its own form, such as a date.
        """
        encoding, points = self.table_encoding, np.atleast_2d(self._points(points))
        values = original_columns(encoding, points)
        parts = {name: pd.DataFrame({name: own}) for name, own in values.items()}
        for name, shares in encoding.shares_of(points).items():
            levels = encoding.levels[name].names
            parts[name] = pd.DataFrame(shares, columns=[f"{name}={level}" for level in levels])
        return pd.concat([parts[name] for name in encoding.used], axis=1)

    def _points(self, points: Any) -> Array:
        return as_points(points, len(self.table_encoding.sources), "the encoder's output")

    def input_columns(self) -> Columns:
        """The columns may have been renamed in `featuresCols` since the fit."""
        listed, fitted = self._value(self.featuresCols) or (), self.table_encoding.columns
        if len(listed) != len(fitted) or len(set(listed)) != len(fitted):
            raise ValueError(
                f"the model has {len(fitted)} columns, but featuresCols lists {len(set(listed))}"
            )
        encoding = self.table_encoding
        known: dict[str, Any] = {**encoding.formats, **encoding.levels, **encoding.kinds}
        coded = {now: known[was] for now, was in zip(listed, fitted, strict=True) if was in known}
        skip = self._value(self.handleInvalid) == "skip"
        return Columns(listed, skip_invalid=skip, fitted=fitted, coded=coded)

    def transform(self, dataset: DataFrame, params: Any = None) -> DataFrame:
        """`dataset` with the encoded Vector added: lazy, without a shuffle, valid on streams."""
        encoded = super().transform(dataset, params)
        if is_pandas(dataset) or isinstance(dataset, pa.Table):
            return encoded
        model = self.copy(params) if params else self
        maker, output = model.row_step().maker, model.getOutputCol()
        return Shortcut(dataset, output, maker, len(self.outputNames)).noted_on(encoded)


class TableEncoder(_EncoderParams, Estimator[TableEncoderModel]):
    """Turns numeric, boolean and text columns into one Vector in which all weigh about alike.

    Numbers are scaled, and a category gets a feature for each level. Spellings that differ in case
    or surrounding space are one level, rare levels are pooled, and an unseen level is missing, as
    null is. Free text and columns with a level for nearly every row are left out with a warning.

    >>> rows = [(1.0, "Yes"), (2.0, "yes "), (None, "Yes"), (9.0, "no"), (8.0, None)]
    >>> frame = spark.createDataFrame(rows, "x double, member string")
    >>> TableEncoder(featuresCols=["x", "member"]).fit(frame).outputNames
    ['x', 'member=no', 'member=Yes']
    """

    def _inputs(self) -> list[str]:
        features, codes = self._value(self.featuresCols), self._value(self.categoricalCols)
        if not features and not codes:
            raise ValueError("TableEncoder needs featuresCols or categoricalCols")
        return list(dict.fromkeys([*(features or ()), *(codes or ())]))

    @progress_bar()
    def _fit(self, dataset: DataFrame) -> TableEncoderModel:
        types, dataset = typed_kinds(dataset), adapt(dataset)
        inputs, codes = self._inputs(), self._value(self.categoricalCols) or ()
        specs, weight = self.getKinds() or {}, self._value(self.weightCol) or None
        for param in ("kinds", "columnWeights"):
            if unknown := {*(self._value(getattr(self, param)) or ())}.difference(inputs):
                raise ValueError(
                    f"{param} names {min(unknown)!r}, which is not among {listing(inputs, 12)}"
                )
        _, declared, kinds = Declared.of(specs)
        types = {name: types[name] for name in inputs if name in types and name not in specs}
        kinds |= {name: order for name, order in types.items() if order and name not in codes}
        others = [name for name in inputs if name not in specs and name not in kinds]
        guessed = [
            name for name in others if name in types or is_text(dataset, name) or name in codes
        ]
        categorical = [*declared, *guessed]
        if zoned := [name for name in categorical if sort_in(dataset, name) == "instant"]:
            raise ValueError(
                f"column {zoned[0]!r} holds timestamps, whose levels would depend on the session's "
                "time zone; cast it to a date or to timestamp_ntz"
            )
        whole = whole_kinds(dataset, kinds, weight)
        kinds |= whole
        spelt = [
            name
            for name, kind in kinds.items()
            if name not in whole and is_spelt(dataset, name, kind)
        ]
        counts = count_spellings(dataset, [*categorical, *spelt], weight)
        levels = {name: counts[name].levels() for name in categorical}
        kinds |= {name: settled(kinds[name], name, counts[name]) for name in spelt}
        kinds = with_zones(dataset, kinds)
        # The categories are known by now. Without numbers, one is read to have the weights checked.
        read = [name for name in inputs if name not in levels] or inputs[:1]
        read = inputs if kinds or self.getRelevance() == "auto" else read
        coded: dict[str, Any] = {name: levels[name] for name in read if name in levels} | kinds
        skip = self._value(self.handleInvalid) == "skip"
        columns = Columns(read, weight, skip_invalid=skip, keep_empty=bool(levels), coded=coded)
        with (
            muted(UnseenLevelWarning),
            open_source(dataset, columns, self._value(self.engine)) as source,
        ):
            model = self.fit_source(source, levels, kinds)
        if left_out := model.columnsLeftOut:
            warn(LeftOutWarning, f"columns left out: {_reasons(left_out)}")
        warn_of_codes(model.table_encoding.numbers.codes, model.numericCols)
        return model

    def fit_source(
        self, source: Source, levels: Mapping[str, Levels], kinds: Mapping[str, Kind] | None = None
    ) -> TableEncoderModel:
        """The inputs that have `levels` are the categories. Only guesses give a warning.

        `source` has the numeric inputs under their names, and for `kinds` or relevance all the
        inputs. Its other features are ignored.
        """
        inputs, read, profile = self._inputs(), source.feature_names, source.data.profile
        source.refuse_absent_features(ignored={*levels, *set(read).difference(inputs)})
        levels = {name: levels[name] for name in inputs if name in levels}
        kinds = {name: kinds[name] for name in inputs if kinds and name in kinds}
        options = NumberOptions(
            self.getScaling(),
            self.getOutliers() == "auto",
            self.finds_codes(),
            rows=self.getRowScaling(),
            pins=self._pins([n for n in inputs if n not in levels and n not in kinds]),
        )
        encoding = source.data.run(learn_encoding(profile, read, inputs, levels, options, kinds))
        given, places = self.getColumnWeights() or {}, np.flatnonzero(np.isin(read, inputs))
        if encoding.used and not any(given.get(name, 1) for name in encoding.used):
            raise all_silenced()
        plan = weighed(
            encoding, narrowed_profile(profile, places), self.getRelevance() == "auto", given
        )
        encoding = source.data.run(viewing(partial(narrowed, places), plan))
        _note_relevance(encoding.weights)
        pinned = [encoding.numeric[at] for at, takes_log in options.pins.items() if takes_log]
        if unlogged := [repr(name) for name in pinned if name not in encoding.logged]:
            cause = "which needs three values and a positive one"
            warn(ReadingWarning, f"not read on a log scale, {cause}: {listing(unlogged, 12)}")
        for name, kind in encoding.kinds.items():
            if note := kind.note(name):
                warn(ReadingWarning, note)
        model = self._copyValues(TableEncoderModel()._resetUid(self.uid)).with_encoding(encoding)
        if not len(encoding.sources):
            raise ValueError(f"no column can be encoded: {_reasons(model.columnsLeftOut)}")
        return model.setParams(featuresCols=inputs)

    def _pins(self, numeric: Sequence[str]) -> dict[int, bool]:
        declared = Declared.of(self.getKinds() or {}).numbers
        logs = {at: declared[n].takes_log for at, n in enumerate(numeric) if n in declared}
        if any(logs.values()) and self.getRowScaling() != "none":
            raise ValueError(
                f"{option('rowScaling')} gives all the numbers one scale, so none can be declared "
                "log; take the logs beforehand"
            )
        return {at: takes_log for at, takes_log in logs.items() if takes_log is not None}


def _reasons(left_out: Mapping[str, str]) -> str:
    return "; ".join(f"{name!r}, as {reason}" for name, reason in left_out.items())


def all_silenced() -> ValueError:
    return ValueError(f"{option('columnWeights')} is 0 for every column; give one a weight above 0")


def _note_relevance(weights: Mapping[str, ColumnWeight]) -> None:
    if quiet := [
        repr(name) for name, own in weights.items() if own.why != "given" and own.weight < 1
    ]:
        warn(
            ReadingWarning,
            f"given little weight, as unrelated to the columns that can carry clusters: "
            f"{listing(quiet, 12)}; {option('relevance', 'equal')} or {option('columnWeights')} "
            "changes that",
        )


def original_columns(encoding: TableEncoding, points: Array) -> dict[str, Any]:
    """The points' values in all columns but the categories, in the types of pandas."""
    return dict(zip(encoding.numeric, encoding.values_of(points).T, strict=True)) | {
        name: encoding.kinds[name].as_column(values)
        if encoding.heights[name]
        else [None] * len(values)
        for name, values in encoding.kind_points(points).items()
    }
