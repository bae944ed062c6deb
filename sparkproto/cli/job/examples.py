"""Rows worth showing: typical ones, the worst outliers, and a sample for the picture.

They hold only the clustered and the explained columns, since the report gets passed around.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkproto.cli.job.chain import Drawn
from sparkproto.cli.job.inputs import ROW
from sparkproto.cli.job.stages import Stages
from sparkproto.kernels.features.levels import Levels
from sparkproto.ml.display.scatter_plane import Picture, flatten

#: A row of the table, by column: a number, a level's name, or None.
Row = dict[str, Any]


@dataclass(frozen=True)
class Examples:
    """Reads the rows that were drawn."""

    drawn: Drawn
    stages: Stages
    names: list[str]
    levels: Mapping[str, Levels]

    def typical(self) -> list[list[Row]]:
        return [[self._row(values) for values in top.rows.values] for top in self.drawn.typical]

    def worst(self, usual: Mapping[str, list[Any]]) -> list[Row]:
        """Each with the column that adds most to its distance. `usual` has the clusters' values."""
        rows, stages, listed = self.drawn.worst.rows, self.stages, []
        labels, scores = rows.extras["cluster"], rows.extras["score"]
        gaps = stages.features.of(rows)[0] - np.array(stages.model.clusterCenters())[labels]
        for at, label in enumerate(labels):
            blame = np.bincount(stages.sources, np.nan_to_num(gaps[at] ** 2))
            name = self.names[blame.argmax()]
            listed.append(
                {
                    "row": int(rows.extras[ROW][at]) if ROW in rows.extras else None,
                    "cluster": stages.numbers[label],
                    "column": name,
                    "value": self._row(rows.values[at])[name],
                    "prototypeValue": usual[name][label],
                    "score": float(scores[at]) if np.isfinite(scores[at]) else None,
                }
            )
        return listed

    def picture(self) -> Picture:
        rows, model = self.drawn.sample.rows, self.stages.model
        points, centers = self.stages.features.of(rows)[0], np.array(model.clusterCenters())
        labels = rows.extras["cluster"]
        return flatten(points, labels, centers, model.featureNames, self.stages.numbers)

    def _row(self, values: np.ndarray) -> Row:
        row: Row = dict.fromkeys(self.names)
        for name, value in zip(self.names, values.tolist(), strict=True):
            if not np.isnan(value):
                row[name] = self.levels[name].names[int(value)] if name in self.levels else value
        return row
