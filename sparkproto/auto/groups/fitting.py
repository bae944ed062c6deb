"""Fitting each group: in this process, in Spark's tasks, or on the distributed engine."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkproto.auto.aggregates import without_cells
from sparkproto.auto.estimator import AutoClustering
from sparkproto.auto.groups import in_spark
from sparkproto.auto.groups.routing import Key, groups_in, key_cells, key_of, spelled_key
from sparkproto.core.cells.names import places_of
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.messages import (
    announce,
    counted,
    listing,
    names_in_force,
    option,
    option_names,
    quietly,
)
from sparkproto.core.progress import tracked
from sparkproto.export.scorer import flattened
from sparkproto.io.on_driver import HeldTable
from sparkproto.io.options import ReadOptions
from sparkproto.io.table import Table
from sparkproto.spark import session
from sparkproto.spark.persistence import packed
from sparkproto.spark.reading.frames import adapt, is_pandas, names_in
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.settings import Component

MAX_GROUPS = 100_000  #: the driver holds a model for each
#: So many groups of under two rows on average come from a key that names the rows.
_MANY = 50
_TOP_COLUMNS = 3  #: that the overview lists for a group


@dataclass(frozen=True)
class GroupFitter:
    """From a group's rows to its record: a line of JSON about it, and then any model, `packed`."""

    estimator: Any
    options: ReadOptions
    spell: Callable[[str, Any], str]  #: see `option_names`

    def __call__(self, key: Sequence[Any], rows: Any, count: int | None = None) -> bytes:
        """`rows` are an Arrow table, a pandas frame, or a Spark frame of `count` rows."""
        values = [
            v if v is None or isinstance(v, str | int | float) else spelled_key(v) for v in key
        ]
        about: dict[str, Any] = {"key": values, "rows": count or len(rows), "status": "fitted"}
        reasons = ["its key is missing"] if None in key else []
        with option_names(self.spell), quietly(notes := list[str]()):
            try:
                model = self._fitted(rows, about, reasons)
            except ValueError as error:
                cause = _cause(error, rows, self.estimator)
                reasons.append("it has one row" if about["rows"] == 1 else cause)
                return _record(about | {"status": "skipped", "reason": "; ".join(reasons)}, b"")
        about["k"] = len(flattened(model)[-1].assignment.numbers)
        if isinstance(self.estimator, AutoClustering):
            best = [row["feature"] for row in model._found.ranking if row["effect"]]
            about |= {"verdict": model.verdict, "columns": best[:_TOP_COLUMNS]}
        else:  # Only an analysis keeps its own notes.
            reasons += notes
        return _record(about | {"reason": "; ".join(reasons)}, packed(model))

    def _fitted(self, rows: Any, about: dict[str, Any], reasons: list[str]) -> Any:
        """A named column that has no value in this group is left out of its model."""
        if isinstance(self.estimator, AutoClustering) and about["rows"] < MIN_ROWS:
            raise ValueError(f"it has under {MIN_ROWS} rows, which its model would give away")
        try:
            return self._fit(self.estimator, rows)
        except ValueError:
            named = {p: self.estimator.value_of(p) for p in _LISTS}
            empty = _empty(rows, [name for listed in named.values() for name in listed or ()])
            if not empty or {*empty} >= {*(named["featuresCols"] or [None])}:
                raise
        fewer = {p: _without(listed, empty) for p, listed in named.items() if listed}
        model = self._fit(self.estimator.copy().setParams(**fewer), rows)
        about["status"] = "partial"
        reasons.append(f"it has no value in {listing([*map(repr, empty)], 6)}")
        return model

    def _fit(self, estimator: Any, rows: Any) -> Any:
        if isinstance(rows, pa.Table) and isinstance(estimator, AutoClustering):
            rows = HeldTable(rows, self.options, is_typed=True)
        return estimator.fit(rows)


_LISTS = ("featuresCols", "explainCols", "categoricalCols", "kinds", "columnWeights")


def _cause(error: ValueError, rows: Any, estimator: Any) -> str:
    """It is saved with the model, so a quoted cell goes, with the advice that may repeat it.

    What the parameters say is saved in any case. Whatever else is quoted counts as a cell.
    """
    cause = without_cells(str(error), [*names_in(rows), *_texts_in(estimator)])
    return cause if cause == str(error) else cause.partition("; ")[0]


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Component):
        yield from _texts_in([*value.extractParamMap().values()])
    elif isinstance(value, Mapping | list | tuple):
        for part in value:
            yield from _texts_in(part)


def _without(listed: Any, names: Sequence[str]) -> Any:
    kept = [name for name in listed if name not in names]
    return ({name: listed[name] for name in kept} if isinstance(listed, dict) else kept) or None


def _empty(rows: Any, names: Sequence[str]) -> list[str]:
    """Those of `names` that are columns without any value."""
    rows = adapt(rows)
    names = [name for name in dict.fromkeys(names) if len(places_of(name, names_in(rows))) == 1]
    if not isinstance(rows, pa.Table):
        return [name for name in names if not in_spark.has_values(rows, name)]
    found = {name: as_arrow(HeldRows.of(rows).find(name, "column")) for name in names}
    return [name for name in names if not found[name].is_null(nan_is_null=True).false_count]


def _record(about: dict[str, Any], model: bytes) -> bytes:
    return json.dumps(about).encode() + b"\n" + model


def rows_of_file(table: Table, labels: Sequence[str], as_written: Sequence[str]) -> Rows:
    """Its numbers are read once for all the groups, some of which may not show their mark.

    The `labels` are keys and categories, which keep a spelling such as "1.10".
    """
    names = [column.name for column in table.contents().columns]

    def found(wanted: Sequence[str]) -> set[str]:
        return {names[at] for name in wanted for at in places_of(name, names)}

    return table.rows(table.contents().plain_numbers(found(labels)) - found(as_written))


def fit_groups(
    estimator: Any, keys: Sequence[str], frame: Rows, options: ReadOptions, given: Any
) -> tuple[list[bytes], dict[Key, Key]]:
    """Each group's record, in no order, and the group of each further spelling of a key.

    The `frame` was read from what the user has `given`.
    """
    fitter = GroupFitter(estimator, options, names_in_force())
    names = names_in(frame)
    if not isinstance(estimator, AutoClustering):
        inner = estimator.inner_estimator() if estimator.hasParam("estimator") else estimator
        read = inner.input_columns()
        names = [read.features] if isinstance(read.features, str) else [*read.features]
        names = list(dict.fromkeys([*names, *filter(None, [read.weight])]))
    if isinstance(frame, pa.Table):
        held = HeldRows.of(frame)
        groups = groups_in([key_cells(as_arrow(held.find(n, "groupCols")), n) for n in keys])
        _refuse_too_many(keys, [len(group.rows) for group in groups])
        # An analysis also reads the types of pandas, such as an order of levels.
        if is_pandas(given) and isinstance(estimator, AutoClustering):
            table = given
        else:
            table = pa.table([held.find(name, "featuresCols") for name in names], names)
        return [fitter(g.values, table.take(g.rows)) for g in tracked(groups, "groups")], {}
    found = in_spark.measure(frame, keys, names, MAX_GROUPS + 1)
    _refuse_too_many(keys, [group.rows for group in found])
    # A group that would be fitted on the driver by itself fits in a task too.
    is_small = np.array([group.size for group in found]) <= session.local_budget(frame.sparkSession)
    small, large = ([found[at] for at in np.flatnonzero(side)] for side in (is_small, ~is_small))
    records: list[bytes] = []
    if small:
        rest = frame.where(~in_spark.has_key(frame, keys, *large))
        records += in_spark.map_groups(rest, keys, names, small, fitter)
    for group in large:
        announce(f"Clustering the {group.rows:,} rows of {', '.join(map(str, group.values))}")
        rows = frame.where(in_spark.has_key(frame, keys, group))
        records.append(fitter(group.values, rows, group.rows))
    return records, {key_of(other): key_of(g.values) for g in found for other in g.others}


def _refuse_too_many(keys: Sequence[str], rows: Sequence[int]) -> None:
    named = f"{option('groupCols')} {listing([*map(repr, keys)], 6)}"
    if not rows:
        raise ValueError("the table has no rows")
    if len(rows) > _MANY and sum(rows) < 2 * len(rows):
        raise ValueError(
            f"{named} is nearly unique, with under two rows a group on average; group by "
            "something that many rows share"
        )
    if len(rows) > MAX_GROUPS:
        raise ValueError(
            f"{named} makes more groups than the limit of {MAX_GROUPS:,}; fit a part at a time"
        )
    announce(f"Clustering {counted(len(rows), 'group')}")
