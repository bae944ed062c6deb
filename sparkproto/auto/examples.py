"""Rows worth showing: typical ones, the worst outliers, and a sample for the picture.

They hold only the clustered and the explained columns, since the report gets passed around.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkproto.auto.report.scatter_plane import flatten, on_map
from sparkproto.auto.stages import Stages
from sparkproto.auto.views import PICTURE_VALUES, Examined
from sparkproto.columns.kinds import Kind, all_kinds, partners, values_in
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import Levels
from sparkproto.spark.reading.source import ROW

_TYPICAL_COLUMNS = 8  #: which fit across a page
#: A row of the table, by column: a number, a level's name, or None.
Row = dict[str, Any]


@dataclass(frozen=True)
class Examples:
    """Reads the rows that were drawn."""

    drawn: Examined
    stages: Stages
    names: list[str]
    levels: Mapping[str, Levels]
    kinds: Mapping[str, Kind]

    def typical(self, best_first: list[str]) -> list[dict[str, Any]]:
        shown = best_first[:_TYPICAL_COLUMNS]
        return [
            {"cluster": place, "values": {name: row[name] for name in shown}}
            for place, top in enumerate(self.drawn.typical)
            for row in self._rows(top.rows)
        ]

    def worst(self, shares: Mapping[str, list[dict[str, float]]]) -> list[dict[str, Any]]:
        """Each with the column that adds most to its distance. `shares` are those of the levels."""
        rows, stages, listed = self.drawn.worst.rows, self.stages, []
        labels, scores, encoding = rows.extras["cluster"], rows.extras["score"], stages.encoding
        gaps = stages.features.of(rows)[0] - stages.centers[labels]
        numbers = encoding.values_of(stages.centers).T.tolist()
        centers = dict(zip(encoding.numeric, numbers, strict=True))
        centers |= encoding.kind_values(stages.centers)
        shown = self._rows(rows)
        for at, label in enumerate(labels.tolist()):
            name = self.names[np.bincount(encoding.sources, np.nan_to_num(gaps[at] ** 2)).argmax()]
            usual = centers[name][label] if name in centers else None
            own = shares[name][label] if name in shares else {}
            listed.append(
                {
                    "row": (int(rows.extras[ROW][at]) or None) if ROW in rows.extras else None,
                    "cluster": label,
                    "column": name,
                    "value": shown[at][name],
                    "prototypeValue": max(own, key=own.__getitem__, default=usual),
                    "score": float(scores[at]) if np.isfinite(scores[at]) else None,
                }
            )
        return listed

    def picture(self) -> dict[str, Any]:
        rows, stages = self.drawn.sample.standing_for_all(), self.stages
        # Categories make many features of few columns.
        rows = rows.take(slice(max(PICTURE_VALUES // stages.centers.shape[1], 50)))
        kernel = stages.assignment.by_place.kernel(["cluster"])
        points, labels = (
            stages.features.of(rows)[0],
            stages.features.results([kernel], rows)[0]["cluster"],
        )
        found = flatten(
            points, labels, stages.centers, stages.model.featureNames, stages.assignment.metric
        )
        found = found._replace(weights=rows.weights)
        return {name: np.asarray(part).tolist() for name, part in found._asdict().items()}

    def places(self) -> dict[str, Any]:
        """The sample on a map, by the first pair of columns that make a place, if there is one."""
        pairs = partners(self.kinds)
        north = next((n for n in self.names if n in pairs and self.kinds[n].points_north), None)
        if north is None:
            return {}
        rows, stages = self.drawn.sample.standing_for_all(), self.stages
        kernel = stages.assignment.by_place.kernel(["cluster"])
        labels = stages.features.results([kernel], rows)[0]["cluster"]
        across, up = (rows.values[:, self.names.index(name)] for name in (pairs[north], north))
        found = on_map(across, up, labels, rows.weights, len(stages.centers))
        return (
            {n: np.asarray(part).tolist() for n, part in found._asdict().items()} if found else {}
        )

    def _rows(self, block: Block) -> list[Row]:
        kinds = all_kinds(self.names, self.levels, self.kinds)
        values, is_missing = values_in(block, kinds), np.isnan(block.values)
        return [
            {
                name: None if is_missing[row, at] else kind.shown(values[name][row])
                for at, (name, kind) in enumerate(kinds.items())
            }
            for row in range(len(block))
        ]
