"""From the table's rows to a fitted pipeline, and all that the report says about it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import sparkproto
from sparkproto.algorithms.validation.trust import Trust
from sparkproto.cli.column_choice import MAX_VECTOR_LENGTH, Choice
from sparkproto.cli.job.aligning import aligned
from sparkproto.cli.job.arrow_rows import Wanted
from sparkproto.cli.job.chain import Features
from sparkproto.cli.job.findings import Findings, explain
from sparkproto.cli.job.inputs import Inputs, Rows
from sparkproto.cli.job.notes import note_codes, note_empty_rows, note_squeezed
from sparkproto.cli.job.stages import Preparer, Stages, features_of, is_bounded
from sparkproto.cli.progress import Progress
from sparkproto.cli.recipe import METHODS, Recipe
from sparkproto.dataset import DerivedDataset
from sparkproto.engine.reading.source import Source
from sparkproto.kernels.features.levels import Levels
from sparkproto.ml.clustering.model import ClusteringModel
from sparkproto.ml.features.encoder import TableEncoder, TableEncoderModel
from sparkproto.ml.features.scaler import AvailableDataScaler
from sparkproto.ml.selection.selector import KSelector, KSelectorModel
from sparkproto.ml.validation.trust import trust_in
from sparkproto.tables.text.header_rows import unused_name


@dataclass(frozen=True)
class Result:
    stages: Stages
    selector: KSelectorModel | None
    trust: Trust
    findings: Findings

    @property
    def model(self) -> ClusteringModel:
        return self.stages.model


def run(
    rows: Rows,
    choice: Choice,
    levels: Mapping[str, Levels],
    recipe: Recipe,
    earlier: Stages | None,
    progress: Progress,
    cleanup: ExitStack,
) -> Result:
    """The clusters are numbered like those of any `earlier` run."""
    weight = choice.weight.name if choice.weight else None
    plain = [c.name for c in (*choice.clustered, *choice.explained) if c.name != choice.packed]
    bounded = is_bounded(recipe.scale != "none", recipe.outliers)
    wanted = Wanted(plain, levels, choice.packed, weight, recipe.skip_invalid, bounded)
    inputs = rows.open(wanted, cleanup)
    width = len(inputs.names) - len(choice.explained)
    if width > MAX_VECTOR_LENGTH:
        raise ValueError(
            f"{choice.packed!r} has {width:,} entries a row, past the command's limit of "
            f"{MAX_VECTOR_LENGTH:,}; use the Python API"
        )
    shared = {"weightCol": weight, "handleInvalid": "skip" if recipe.skip_invalid else "error"}
    progress.say(f"Scaling ({recipe.scale})")
    output = unused_name("scaledFeatures", rows.names)
    preparer = _prepare(inputs, width, choice, recipe, {"outputCol": output, **shared})
    source = _as_features(inputs, features_of(preparer, width), preparer, progress)
    shared["featuresCol"] = output if preparer else choice.packed
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "these values lie far")  # A note names the flags.
        model, selector = _cluster(source, recipe, shared, progress)
    stages = Stages(preparer, model)
    stages = aligned(stages, earlier) if earlier else stages
    note_codes(stages, progress)

    progress.say("Judging and explaining the clusters")
    trust, findings = trust_in(stages.model, source.data), explain(inputs, stages, recipe.seed)
    if recipe.scale == "minmax" and recipe.outliers == "keep":
        note_squeezed(choice, findings.profile, progress)
    return Result(stages, selector, trust, findings)


def _prepare(
    inputs: Inputs, width: int, choice: Choice, recipe: Recipe, settings: dict[str, Any]
) -> Preparer:
    settings["outliers"] = "keep" if recipe.outliers == "keep" else "auto"
    if not choice.packed:
        codes = [c.name for c in choice.clustered if c.name in choice.categorical]
        names = inputs.names[:width]
        encoder = TableEncoder(featuresCols=names, categoricalCols=codes, scaling=recipe.scale)
        return encoder.setParams(**settings)._fit_source(inputs.source, inputs.levels)
    if recipe.scale == "none":
        return None
    method = "standard" if recipe.scale == "auto" else recipe.scale
    scaler = AvailableDataScaler(featuresCol=choice.packed, method=method, **settings)
    data = DerivedDataset(inputs.source.data, Features(width))
    return scaler._fit_source(replace(inputs.source, data=data, feature_names=inputs.names[:width]))


def _as_features(
    inputs: Inputs, features: Features, preparer: Preparer, progress: Progress
) -> Source:
    data = DerivedDataset(inputs.source.data, features, remember=True)
    if not data.profile:
        raise ValueError("no row has a value to cluster on")
    empty = inputs.source.data.profile.rows - data.profile.rows
    note_empty_rows(empty, progress)
    names = inputs.names[: features.width]
    if isinstance(preparer, TableEncoderModel):
        names = preparer.outputNames
    left_out = inputs.source.left_out + empty
    return replace(inputs.source, data=data, feature_names=names, left_out=left_out)


def _cluster(
    source: Source, recipe: Recipe, settings: dict[str, Any], progress: Progress
) -> tuple[ClusteringModel, KSelectorModel | None]:
    name, selector = METHODS[recipe.method], None
    estimator = getattr(sparkproto, name)(seed=recipe.seed, outliers=recipe.outliers, **settings)
    estimator.setParams(minSize=recipe.min_size, maxSize=recipe.max_size)
    if recipe.k is None:
        progress.say(f"Clustering with {name}, k = {recipe.min_k} to {recipe.max_k}")
        selector = KSelector(
            estimator=estimator, minK=recipe.min_k, maxK=recipe.max_k, metricName=recipe.index
        )._fit_source(source)
        model = selector.bestModel
    else:
        progress.say(f"Clustering with {name}, k = {recipe.k}")
        model = estimator.setK(recipe.k)._fit_source(source)
    if not model.summary.converged:
        progress.note(f"the fit had not converged after {model.summary.numIter} iterations")
    return model, selector
