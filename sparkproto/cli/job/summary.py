"""The model's part of summary.json."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from sparkproto.cli.column_choice import Choice
from sparkproto.cli.job.descriptions import describe
from sparkproto.cli.job.findings import Categories
from sparkproto.cli.job.fitting import Result
from sparkproto.cli.recipe import Recipe


def summarise(result: Result, choice: Choice, recipe: Recipe) -> dict[str, Any]:
    stages, selector, trust, findings = (
        result.stages,
        result.selector,
        result.trust,
        result.findings,
    )
    model, fit, numbers = stages.model, stages.model.summary, stages.numbers
    return {
        "k": fit.k,
        "columns": stages.numeric,
        "categoricalColumns": list(stages.levels),
        "logScaledColumns": stages.logged,
        "columnUnits": {column.name: column.unit for column in choice.features if column.unit},
        "verdict": trust.verdict,
        "separated": trust.separated,
        "clusterNumbers": numbers,
        "clusterSizes": fit.clusterSizes,
        "clusterWeights": fit.clusterWeights,
        "stability": trust.stability.tolist(),
        "stable": trust.stable.tolist(),
        "groups": [[numbers[place] for place in group] for group in trust.groups],
        "descriptions": [describe(findings, place) for place in range(fit.k)],
        "rowsLeftOut": fit.numRowsLeftOut,
        "centers": stages.centers().tolist(),
        "categoryShares": {name: _shares(found) for name, found in findings.levels.items()},
        "cost": fit.trainingCost,
        "inlierCost": fit.inlierCost,
        "converged": fit.converged,
        "numOutliers": fit.numOutliers,
        "worstOutliers": findings.worst,
        "ranking": [] if findings.ranking is None else _records(findings.ranking),
        "index": recipe.index if selector else None,
        "scores": _records(selector.scores.reset_index()) if selector else [],
        "suggestions": selector.suggestions if selector else {},
        "closeK": selector.alternatives if selector else [],
        "alignment": None
        if recipe.align_to is None
        else _alignment(model.alignment, recipe.align_to),
        "method": recipe.method,
        "scale": recipe.scale,
        "outliers": recipe.outliers,
        "minSize": recipe.min_size,
        "maxSize": recipe.max_size,
        "seed": recipe.seed,
        "weight": choice.weight.name if choice.weight else None,
        "featuresColumn": choice.packed,
        "explained": [column.name for column in choice.explained],
        "columnsLeftOut": choice.left_out,
        "clusterColumn": model.getPredictionCol(),
        "distanceColumn": model.getDistanceCol(),
        "outlierColumn": model.getOutlierCol(),
    }


def _alignment(table: pd.DataFrame, previous: str) -> dict[str, Any]:
    new, gone, kept = (table[table["status"] == status] for status in ("new", "gone", "kept"))
    return {
        "previous": previous,
        "new": new["cluster"].tolist(),
        "gone": gone["cluster"].tolist(),
        "moved": _records(kept[["cluster", "moved"]].rename(columns={"moved": "distance"})),
    }


def _shares(found: Categories) -> list[dict[str, float]]:
    """For each cluster, the share of each level that it has."""
    return [
        {level: share for level, share in zip(found.levels, shares, strict=True) if share > 0}
        for shares in found.counts.shares().tolist()
    ]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no infinity, which an index reaches when every row lies on its center."""
    return [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in record.items()
        }
        for record in table.to_dict("records")
    ]
