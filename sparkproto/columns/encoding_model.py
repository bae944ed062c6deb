"""The base of the models that scale columns and encode categories."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from sparkproto.columns.kinds import from_json
from sparkproto.columns.table_encoding import ColumnWeight, Numbers, TableEncoding
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.numbers import NumberFormat
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.row_step import Output, RowStep
from sparkproto.spark.shared_params import KnowsFeatures

if TYPE_CHECKING:
    from typing_extensions import Self

#: Format 2 saved the reason why a column is no category as a sentence.
_REASON_CODES = {
    "it is constant": "constant",
    "it has no values": "no_values",
    "it holds free text": "free_text",
    "it has a level for nearly every row": "unique_levels",
    "it has too many levels, none of them common": "rare_levels",
}


class Encodes(Saveable, KnowsFeatures):
    def _initialise(self) -> None:
        self.with_encoding(TableEncoding((), Numbers()))

    def with_encoding(self, encoding: TableEncoding) -> Self:
        self.table_encoding, self._feature_names = encoding, list(encoding.columns)
        return self

    def row_step(self) -> RowStep:
        encoding, columns = self.table_encoding, replace(self.input_columns(), keep_empty=True)
        vectors = Output.vectors(self.getOutputCol(), encoding.feature_names, encoding.scales())
        return RowStep(columns, self.numFeatures, encoding.apply, [vectors])

    def _state(self) -> State:
        encoding = self.table_encoding
        attributes = {
            "featureNames": encoding.columns,
            "levels": {name: found.to_json() for name, found in encoding.levels.items()},
            "heights": encoding.heights,
            "formats": {name: asdict(found) for name, found in encoding.formats.items()},
            "kinds": {name: kind.to_json() for name, kind in encoding.kinds.items()},
            "says": encoding.weights,
        }
        return State(encoding.numbers.arrays(), attributes)

    def _upgrade(self, version: int, state: State) -> State:
        if version > 2:
            return super()._upgrade(version, state)
        levels = {
            name: found | {"unfit": _REASON_CODES.get(found["unfit"])}
            for name, found in state.attributes.get("levels", {}).items()
        }
        heights = state.attributes.get("heights", {})
        return super()._upgrade(
            version, state.adding({}, levels=levels, heights=heights, formats={})
        )

    def _restore(self, state: State) -> None:
        saved, numbers = state.attributes, Numbers.from_arrays(state.arrays)
        levels = {name: Levels.from_json(found) for name, found in saved["levels"].items()}
        formats = {
            name: NumberFormat(**found | {"missing": tuple(found["missing"])})
            for name, found in saved["formats"].items()
        }
        columns = tuple(saved["featureNames"])
        known = saved.get("kinds", {})
        kinds = {name: from_json(known[name]) for name in columns if name in known}
        weights = {name: ColumnWeight(*own) for name, own in saved.get("says", {}).items()}
        self.with_encoding(
            TableEncoding(columns, numbers, levels, saved["heights"], formats, kinds, weights)
        )
