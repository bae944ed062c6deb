"""The models of all the groups, as one."""

from __future__ import annotations

import json
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.param import Param
from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from sparkproto.auto.estimator import AutoClustering
from sparkproto.auto.groups.fitting import rows_of_file
from sparkproto.auto.groups.in_spark import count_keys, exact, portable
from sparkproto.auto.groups.overview import Overview
from sparkproto.auto.groups.routing import GroupFinder, Key, KeyType, Router, key_of
from sparkproto.auto.model import OUTPUTS, AutoClusteringModel
from sparkproto.auto.new_rows import with_clusters
from sparkproto.auto.stages import Stages
from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.model import ClusteringParams, HasCertaintyCols
from sparkproto.columns.params import HasOutlierCols
from sparkproto.core.arrays import Array
from sparkproto.core.cells.names import places_of
from sparkproto.core.cells.types import Reader
from sparkproto.export.scorer import flattened
from sparkproto.io.table import Table
from sparkproto.selection.hierarchy import HierarchicalClustering
from sparkproto.selection.selector import KSelector
from sparkproto.spark import session
from sparkproto.spark.persistence import Saveable, State, packed, unpacked
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.expressions import resolve, sort_in
from sparkproto.spark.reading.held import HeldRows, Rows
from sparkproto.spark.row_step import Output, RowStep, over_batches
from sparkproto.spark.settings import Setting, names, setting
from sparkproto.spark.shared_params import HasFeatures, HasPrediction, KnowsFeatures

if TYPE_CHECKING:
    from typing_extensions import Self


_ABOUT = ("rows", "k", "status", "reason", "verdict", "columns")


@dataclass(frozen=True)
class GroupedStep(RowStep):
    """Its `columns` are the keys and then the inputs, and each output is one result as it is."""

    router: Router
    #: By input, a reader for each of the ways in which the groups take it.
    readers: Mapping[str, Sequence[Reader]]

    def _results(self, frame: DataFrame, kind: T.StructType) -> tuple[Column, bool]:
        router, in_arrow = self.router, to_arrow_type(kind)
        read = session.sendable(frame.sparkSession, router.in_batches)

        def sparkproto_transform(batches: Iterator[Any]) -> Iterator[pa.Array]:
            return read(batches, in_arrow)

        sent = {name: self._input(frame, name) for name in router.inputs} | self._keys(frame)
        columns = (sent[name] for name in self.columns.features)
        return over_batches(sparkproto_transform, kind)(*columns), True

    def _keys(self, frame: DataFrame) -> dict[str, Column]:
        types = dict(zip(self.router.keys, self.router.finder.types or (), strict=False))
        for name, fitted in types.items():
            given = resolve(frame, name, "groupCols")[1].dataType.simpleString()
            fitted.require_readable(name, sort_in(frame, name), given)
        zoned = {name for name, fitted in types.items() if fitted.zone}
        return {name: exact(frame, name, "groupCols", name in zoned) for name in self.router.keys}

    def _input(self, frame: DataFrame, name: str) -> Column:
        readers = self.readers.get(name, ())
        given = resolve(frame, name, "featuresCols")[1].dataType.simpleString()
        for reader in readers:
            reader.require_readable(name, sort_in(frame, name), given)
        if any(reader.zone or reader.is_always_spelt for reader in readers):
            return exact(frame, name, "featuresCols", any(reader.zone for reader in readers))
        return portable(frame, name, "featuresCols")

    def warn_of_unserved(self, frame: DataFrame) -> None:
        """Count the rows that have no model. What the executors warn of stays in their logs."""
        groups = count_keys(frame, list(self._keys(frame).values()))
        self.router.served([(group.values, group.rows) for group in groups])

    def on_held(self, rows: HeldRows) -> tuple[dict[str, Array], Array]:
        fields = self.router.in_arrow(rows, to_arrow_type(self.result_type)).flatten()
        found = (np.asarray(field.drop_null()) for field in fields)
        kept = np.asarray(fields[0].is_valid())
        return {output.name: own for output, own in zip(self.outputs, found, strict=True)}, kept


def _clusterer(name: str, value: Any) -> Any:
    if not isinstance(
        value, AutoClustering | ClusteringEstimator | KSelector | HierarchicalClustering
    ):
        kind = f"{type(value).__module__}.{type(value).__name__}"
        raise TypeError(
            f"{name} must be AutoClustering or another sparkproto clusterer, but is a {kind}"
        )
    return value


class GroupedParams(HasPrediction, HasOutlierCols, HasCertaintyCols, Saveable):
    _starts_spark = False

    estimator: Setting[Any] = setting(
        "what to fit to each group, AutoClustering() if unset; its output columns and "
        "handleInvalid apply unless they are set here",
        _clusterer,
        default=None,
    )
    groupCols: Setting[Sequence[str] | None] = setting(
        "the columns whose values make a group",
        lambda name, value: names(name, [value] if isinstance(value, str) else value),
        default=None,
    )
    distanceCol: Setting[str | None] = vars(ClusteringParams)["distanceCol"]
    handleInvalid: Setting[str] = vars(HasFeatures)["handleInvalid"]

    def copy(self, extra: dict[Param[Any], Any] | None = None) -> Self:
        """A copy, with a copy of the estimator. `extra` may hold the parameters of both."""
        copied = super().copy(extra)
        return copied.setParams(estimator=copied.inner_estimator().copy(extra))

    def inner_estimator(self) -> Any:
        return self.getEstimator() or AutoClustering()

    def _configured(self, inner: Any) -> Any:
        """An estimator or a model, with the parameters that are set here."""
        own = (
            name
            for name in (*OUTPUTS, "handleInvalid")
            if self.isSet(name) and inner.hasParam(name)
        )
        return inner.setParams(**{name: self.getOrDefault(name) for name in own})


class GroupedClusteringModel(GroupedParams, KnowsFeatures):
    """The result of `GroupedClustering.fit`. It saves as a few files, whatever its groups."""

    def _initialise(self) -> None:
        self._records: dict[Key, bytes] = {}  #: see `GroupFitter`, in the order of the keys
        self._records_hold_rows = False  #: as those of format 3 do
        self._finder = GroupFinder({}, None)
        self._feature_names, self._step = [], list[tuple[Any, GroupedStep]]()

    def _with_records(self, records: Iterable[bytes]) -> Self:
        by_key = [(_about(record)["key"], record) for record in records]
        by_key.sort(key=lambda entry: [(value is None, value) for value in entry[0]])
        self._records = {key_of(key): record for key, record in by_key}
        return self

    def _with_keys(self, types: Sequence[KeyType] | None, spellings: dict[Key, Key]) -> Self:
        """`spellings` has the group of each further spelling of a key."""
        self._finder = GroupFinder({key: key for key in self._records} | spellings, types)
        return self

    @property
    def groups(self) -> pd.DataFrame:
        """A row for each group: its key, `rows`, `k`, `status`, and any `reason`.

        The status is "fitted"; "partial", if a named column had no value there and was left out; or
        "skipped", if it has no model. After `AutoClustering`, each group also has its `verdict`,
        and the `columns` that best separate its clusters.
        """
        found = [_about(record) for record in self._records.values()]
        shown = _ABOUT if isinstance(self.inner_estimator(), AutoClustering) else _ABOUT[:4]
        keys = pd.DataFrame([about["key"] for about in found], columns=self.getGroupCols())
        table = pd.DataFrame({name: [about.get(name) for about in found] for name in shown})
        table["k"] = [about.get("k", 0) for about in found]
        return keys.join(table, lsuffix=" (key)")

    def modelFor(self, *key: Any) -> Any:
        """The model of the group that has these values, as fitting it alone would give it."""
        key = key[0] if len(key) == 1 and isinstance(key[0], tuple) else key
        named = dict(zip(self.getGroupCols(), key, strict=False))
        if len(key) != len(self.getGroupCols()):
            raise ValueError(
                f"modelFor takes a value for each of {self.getGroupCols()}, but got {key}"
            )
        if (found := self._finder.find([[None if pd.isna(v) else v for v in key]])[0]) is None:
            raise ValueError(f"no group has {named}; `groups` lists them")
        record = self._records[found]
        if not (model := record.partition(b"\n")[2]):
            raise ValueError(f"the group {named} has no model, as {_about(record)['reason']}")
        return self._configured(unpacked(model))

    def report(self) -> Overview:
        """One page that compares the groups. It has what the result of `report` has."""
        return Overview(self.getGroupCols(), [_about(record) for record in self._records.values()])

    def transform(self, dataset: Any, params: Any = None) -> Any:
        """`dataset` with each row's cluster in its own group: one pass, without a shuffle.

        It takes what `AutoClusteringModel.transform` takes. A key may come in another type than at
        the fit. A row whose key has no model gets null, and a warning counts such rows.
        The probabilities are an array, since the groups differ in k.
        """
        model = self.copy(params) if params else self
        step = model.row_step()
        rows_of = partial(model._rows_of_file, step)
        if isinstance(dataset, Table) and not dataset.is_small:
            step = replace(step, router=replace(step.router, warns=False))
        return with_clusters(step, rows_of, dataset)

    _transform = transform

    def _rows_of_file(self, step: GroupedStep, table: Table) -> Rows:
        types = zip(self.getGroupCols(), self._finder.types or (), strict=False)
        texts = [name for name, fitted in types if fitted.sort == "text"]
        texts += [name for name, own in step.readers.items() if any(map(_needs_text, own))]
        read = step.columns.inputs
        texts += [c.name for c in table.contents().columns if not places_of(c.name, read)]
        rows = rows_of_file(table, (), texts)
        if not isinstance(rows, pa.Table):
            step.warn_of_unserved(rows)
        return rows

    def row_step(self) -> GroupedStep:
        """Opening every model takes a while, so copies share the last result."""
        params = (*OUTPUTS, "handleInvalid", "groupCols")
        asked = {name: self.getOrDefault(name) for name in params if self.isSet(name)}
        if not self._step or self._step[0][0] != asked:
            self._step[:] = [(asked, self._new_step())]
        return self._step[0][1]

    def _new_step(self) -> GroupedStep:
        steps, inputs, outputs, most = {}, dict[str, None](), list[Output](), 0
        readers: dict[str, dict[Any, Reader]] = {}
        for key, record in self._records.items():
            if saved := record.partition(b"\n")[2]:
                model = self._configured(unpacked(saved))
                if isinstance(model, AutoClusteringModel):
                    step = model._configured().row_step()
                else:
                    stages = Stages.ending(flattened(model))[1]
                    step = replace(stages, model=self._configured(stages.model)).row_step()
                steps[key] = pickle.dumps((step.layout, step.columns.skip_invalid, step.kernel))
                read = step.layout.expansion.layout if step.layout.expansion else step.layout
                inputs |= dict.fromkeys(read.names)
                for _, name, reader, *_ in read.coded:
                    way = type(reader), reader.sorts, bool(reader.zone), _needs_text(reader)
                    if not reader.is_left_out:
                        readers.setdefault(name, {})[way] = reader
                outputs, most = list(step.outputs), max(most, step.outputs[0].categories)
        outputs = [replace(own, features=None) for own in outputs if own.param in OUTPUTS]
        outputs[0] = replace(outputs[0], categories=most)
        router = Router(self.getGroupCols(), [*inputs], steps, self._finder)
        columns = Columns(list(dict.fromkeys([*router.keys, *inputs])))
        ways = {name: list(own.values()) for name, own in readers.items()}
        return GroupedStep(columns, 0, router.each, outputs, router, ways)  # type: ignore[arg-type]

    @property
    def _example(self) -> Any:
        """The largest group's model, which stands for all in how a file is read."""
        fitted = self.groups.query("status != 'skipped'")
        return self.modelFor(*_about([*self._records.values()][fitted["rows"].idxmax()])["key"])

    def _state(self) -> State:
        spellings = [(other, key) for other, key in self._finder.known.items() if other != key]
        keys = {"keyTypes": self._finder.types, "spellings": spellings}
        return State({}, keys, records=list(self._records_without_rows().values()))

    def _records_without_rows(self) -> dict[Key, bytes]:
        """A model sheds its rows when it is packed."""
        if not self._records_hold_rows:
            return self._records
        parts = {key: record.partition(b"\n") for key, record in self._records.items()}
        return {
            key: about + end + (model and packed(unpacked(model)))
            for key, (about, end, model) in parts.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_records": self._records_without_rows(), "_records_hold_rows": False}

    __copy__ = AutoClusteringModel.__copy__

    def _upgrade(self, version: int, state: State) -> State:
        if version < 4:
            state = state.adding({}, keyTypes=None, spellings=[], holdsRows=True)
        return super()._upgrade(version, state)

    def _restore(self, state: State) -> None:
        self._records_hold_rows = state.attributes.get("holdsRows", False)
        types, spellings = state.attributes["keyTypes"], state.attributes["spellings"]
        self._with_records(state.records)._with_keys(
            types and [KeyType(*own) for own in types],
            {tuple(other): tuple(key) for other, key in spellings},
        )

    def _repr_html_(self) -> str:
        return self.report()._repr_html_()

    def __repr__(self) -> str:
        return f"GroupedClusteringModel: uid={self.uid}, groups={len(self._records)}"


def _needs_text(reader: Reader) -> bool:
    return reader.levels is not None and reader.levels.parts_equal_numbers


def _about(record: bytes) -> dict[str, Any]:
    return json.loads(record[: record.index(b"\n")])
