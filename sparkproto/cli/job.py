"""From a frame to a fitted pipeline, and all that the report says about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.ml import PipelineModel, Transformer
from pyspark.sql import DataFrame

import sparkproto
from sparkproto.cli.column_choice import Choice
from sparkproto.cli.progress import Progress
from sparkproto.cli.recipe import METHODS, Recipe
from sparkproto.engine import session
from sparkproto.engine.reading.columns import column
from sparkproto.kernels.arrays import Array
from sparkproto.ml.clustering.model import ClusteringModel
from sparkproto.ml.explaining.profiles import cluster_profile
from sparkproto.ml.features.scaler import AvailableDataScaler, AvailableDataScalerModel
from sparkproto.ml.ranking.ranker import KruskalWallisRanker
from sparkproto.ml.selection.selector import KSelector, KSelectorModel
from sparkproto.tables.text.header_rows import unused_name

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Result:
    pipeline: PipelineModel
    model: ClusteringModel
    selector: KSelectorModel | None
    centers: Array  #: in the columns' own units
    rows: DataFrame  #: the input, with each row's cluster and distance
    ranking: pd.DataFrame | None  #: None for a single cluster
    profile: pd.DataFrame


def run(
    frame: DataFrame, choice: Choice, recipe: Recipe, progress: Progress, cleanup: ExitStack
) -> Result:
    """`Result.rows` is cached until `cleanup` closes."""
    features = [column.name for column in choice.features]
    shared: dict[str, Any] = {
        "weightCol": choice.weight.name if choice.weight else None,
        "handleInvalid": "skip" if recipe.skip_invalid else "error",
    }
    _cache(frame, cleanup)
    stages: list[Transformer] = []
    scaled, source, scaler = frame, dict[str, Any](featuresCols=features), None
    if recipe.scale != "none":
        progress.say(f"Scaling ({recipe.scale})")
        output = unused_name("scaledFeatures", frame.columns)
        scaler = AvailableDataScaler(method=recipe.scale, outputCol=output, **source, **shared).fit(
            frame
        )
        stages, scaled, source = [scaler], scaler.transform(frame), {"featuresCol": output}
    estimator = getattr(sparkproto, METHODS[recipe.method])(seed=recipe.seed, **source, **shared)
    selector = None
    if recipe.k is None:
        progress.say(
            f"Clustering with {METHODS[recipe.method]}, k = {recipe.min_k} to {recipe.max_k}"
        )
        selector = KSelector(
            estimator=estimator, minK=recipe.min_k, maxK=recipe.max_k, metricName=recipe.index
        ).fit(scaled)
        model = selector.bestModel
    else:
        progress.say(f"Clustering with {METHODS[recipe.method]}, k = {recipe.k}")
        model = estimator.setK(recipe.k).fit(scaled)
    if not model.summary.converged:
        progress.note(f"the fit had not converged after {model.summary.numIter} iterations")
    pipeline = PipelineModel([*stages, model])
    rows = label(pipeline, frame)
    _cache(rows, cleanup)

    progress.say(f"Ranking the features of {model.summary.k} clusters")
    ranked = [*features, *(column.name for column in choice.explained)]
    groups = {"featuresCols": ranked, "labelCol": model.getPredictionCol(), **shared}
    ranking = KruskalWallisRanker(**groups).fit(rows).ranking if model.summary.k > 1 else None
    centers = np.array(model.clusterCenters())
    centers = scaler.inverseTransform(centers) if scaler else centers
    profile = cluster_profile(rows, **groups)
    if recipe.scale == "minmax":
        _note_squeezed(choice, profile, progress)
    return Result(pipeline, model, selector, centers, rows, ranking, profile)


def label(pipeline: PipelineModel, frame: DataFrame) -> DataFrame:
    """`frame` with two more columns, `cluster` and `distance`, numbered if it has those."""
    *scalers, model = _stages(pipeline)
    for scaler in scalers:
        scaler.setOutputCol(unused_name("scaledFeatures", frame.columns))
        model.setFeaturesCol(scaler.getOutputCol())
    model.setPredictionCol(unused_name("cluster", frame.columns))
    model.setDistanceCol(unused_name("distance", frame.columns))
    kept = [*frame.columns, model.getPredictionCol(), model.getDistanceCol()]
    return pipeline.transform(frame).select(*map(column, kept))


def features_of(pipeline: PipelineModel) -> list[str]:
    return list(_stages(pipeline)[0].getFeaturesCols())


def rename_features(pipeline: PipelineModel, names: Sequence[str], skip_invalid: bool) -> None:
    stages = _stages(pipeline)
    stages[0].setFeaturesCols(names)
    for stage in stages if skip_invalid else []:
        stage.setHandleInvalid("skip")


def summarise(result: Result, choice: Choice, recipe: Recipe) -> dict[str, Any]:
    """The model's part of summary.json."""
    summary, selector = result.model.summary, result.selector
    return {
        "k": summary.k,
        "columns": [column.name for column in choice.features],
        "clusterSizes": summary.clusterSizes,
        "clusterWeights": summary.clusterWeights,
        "rowsLeftOut": summary.numRowsLeftOut,
        "centers": result.centers.tolist(),
        "cost": summary.trainingCost,
        "converged": summary.converged,
        "ranking": [] if result.ranking is None else _records(result.ranking),
        "index": recipe.index if selector else None,
        "scores": _records(selector.scores.reset_index()) if selector else [],
        "suggestions": selector.suggestions if selector else {},
        "method": recipe.method,
        "scale": recipe.scale,
        "seed": recipe.seed,
        "weight": choice.weight.name if choice.weight else None,
        "explained": [column.name for column in choice.explained],
        "columnsLeftOut": choice.left_out,
        "clusterColumn": result.model.getPredictionCol(),
        "distanceColumn": result.model.getDistanceCol(),
    }


def _note_squeezed(choice: Choice, profile: pd.DataFrame, progress: Progress) -> None:
    """Scaling by the range lets one far value take nearly all of a column's say away."""
    by_feature = profile.groupby("feature")
    bulk = by_feature["q3"].max() - by_feature["q1"].min()
    for feature in choice.features:
        if 0 < bulk[feature.name] < 0.01 * (feature.numbers.high - feature.numbers.low):
            progress.note(
                f"far values in {feature.name!r} squeeze most of its rows into under 1% of its "
                "range, so it barely counts; --scale robust avoids that"
            )


def _stages(pipeline: PipelineModel) -> list[Any]:
    stages: list[Any] = pipeline.stages
    scales = all(isinstance(stage, AvailableDataScalerModel) for stage in stages[:-1])
    is_ours = 1 <= len(stages) <= 2 and scales and isinstance(stages[-1], ClusteringModel)
    if not is_ours or not stages[0].getFeaturesCols():
        raise ValueError(
            "the model was not written by `sparkproto cluster`; load it with PipelineModel.load"
        )
    return stages


def _cache(frame: DataFrame, cleanup: ExitStack) -> None:
    if not session.is_cached(frame):  # Releasing it would take the user's cache away.
        session.try_persist(frame, cleanup)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no infinity, which an index reaches when every row lies on its center."""
    return [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in record.items()
        }
        for record in table.to_dict("records")
    ]
