"""From the chosen columns to fitted stages and their findings, on one reading of the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from sparkproto.auto.columns.inspection import Inspection
from sparkproto.auto.exposed_centers import off_the_rows
from sparkproto.auto.findings import Findings, examine, features_of
from sparkproto.auto.notes import (
    note_fit,
    note_outliers,
    note_repeated_column,
    note_sizes,
    note_squeezed,
)
from sparkproto.auto.options import MAX_K, METHODS, SHAPED_METHODS, AnalysisParams
from sparkproto.auto.report.finer import finer_choices, only_halves
from sparkproto.auto.report.summary import record_of
from sparkproto.auto.segments.baseline import baseline_of
from sparkproto.auto.shapes import shaped
from sparkproto.auto.stages import Stages
from sparkproto.auto.texts import with_texts
from sparkproto.auto.views import Features
from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.calibration import calibrated
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.shares import protecting
from sparkproto.cluster.summary import Totals
from sparkproto.columns.encoder import TableEncoder
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.kinds.embedding import MAX_VECTOR_LENGTH
from sparkproto.columns.relevance import row_totals
from sparkproto.columns.scaler import AvailableDataScaler
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import DerivedDataset
from sparkproto.core.messages import (
    FitWarning,
    LeftOutWarning,
    MissingCodeWarning,
    ReadingWarning,
    UnseenLevelWarning,
    announce,
    muted,
    option,
    warn,
)
from sparkproto.io.frames import column_labels
from sparkproto.selection.selector import KSelector, NoFittingK
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import Source, open_arrow, open_source
from sparkproto.spark.sample.opening import for_sample, open_streamed_sample, standing_for

_MIN_CLUSTER_ROWS = 3  #: for a chosen k; one or two rows are strays, and have no spread to judge
_FEW_SEGMENTS = 5  #: of a continuum, which no k suits better than another; as many as quintiles
#: A table of so many flags, of which a row has under this share, lists what each row chose.
_MIN_CHOICES, _MAX_CHOSEN_SHARE = 100, 0.1
#: The variation of the rows' totals, as a share of their mean, from which it outweighs their taste.
_MIN_TOTAL_VARIATION = 0.25


def fit(params: AnalysisParams, found: Inspection) -> tuple[Stages, Findings, dict[str, Any]]:
    """The stages, what was found, and the record of how."""
    table, choice = found.table, found.choice
    scaling = params.getScaling()
    keeps_all = params.getOutliers() == "keep"
    ks = _range_of_k(params, found)
    for line in found.overview():
        announce(line)
    plain = [c.name for c in (*choice.clustered, *choice.explained) if c.name != choice.packed]
    columns = Columns(
        choice.packed or plain,
        choice.weight_name,
        skip_invalid=params.getHandleInvalid() == "skip",
        keep_empty=True,
        bounded=scaling == "none" or not keeps_all,  # Otherwise the scaling shrinks huge values.
        appended=plain if choice.packed else (),
        coded={**found.levels, **choice.kinds, **choice.with_words},
    )
    shared = {"weightCol": columns.weight, "handleInvalid": params.getHandleInvalid()}

    def check_width(width: int) -> None:
        if (entries := width - len(choice.explained)) > MAX_VECTOR_LENGTH:
            raise ValueError(
                f"{choice.packed!r} has {entries:,} entries a row, past the limit of "
                f"{MAX_VECTOR_LENGTH:,} for a whole analysis; use KMeans or KSelector on it"
            )

    with muted(UnseenLevelWarning), _opened(params, found, columns, ks, check_width) as source:
        with muted(MissingCodeWarning):  # They would name the codes as they are after scaling.
            announce(f"Scaling ({scaling})")
            finds_codes = params.finds_codes() and (
                params.getMissingValues() != [] or params.isSet("missingCodes")
            )
            screening = {
                "outliers": "keep" if keeps_all else "auto",
                "missingCodes": "auto" if finds_codes else "none",
            }
            width = len(source.feature_names) - len(choice.explained)
            preparer = _prepare(source, width, found, params, **screening, **shared)
            features = features_of(
                source, Features(width, preparer.table_encoding.apply if preparer else None)
            )
            if preparer:
                encoding = preparer.table_encoding
                features = replace(
                    features, feature_names=encoding.feature_names, scales=encoding.scales()
                )
            shared["featuresCol"] = preparer.getOutputCol() if preparer else choice.packed
            shared["missingCodes"] = "none" if preparer else screening["missingCodes"]
            tried: dict[int, Array] = {}
            fitted = _cluster(features, params, ks, shared, tried)
        model = with_centers_off_rows(getattr(fitted, "bestModel", fitted), features)
        metric = model.assignment.metric
        if params.getIncompleteRows() == "shares":
            model = with_small_clusters_protected(model, features)
        shapes = None
        if params.getMethod() in SHAPED_METHODS:
            model, shapes = shaped(params, Stages(preparer, model), features, ks, _MIN_CLUSTER_ROWS)
        stages = Stages(preparer, with_calibration(model, features))
        note_fit(stages, choice)
        announce("Judging and explaining the clusters")
        findings, profile = examine(source, features, found.levels, stages, choice.kinds)
        stages = with_totals(stages, findings)
        note_outliers(findings, choice)
        note_sizes(stages, findings, choice)
        note_repeated_column(findings, profile, choice)
        baseline = baseline_of(source.data, stages)
        finer = []
        if tried and only_halves(findings) and not (params.getMinSize() or params.getMaxSize()):
            finer = finer_choices(tried, metric, stages, features.data)
    findings = with_texts(findings, stages, table.looked_at(set(), None)[0], choice.texts)
    if scaling == "minmax" and keeps_all and not choice.packed:
        note_squeezed(found, profile)
    told = {"input": table.source, "rows": table.contents().rows, "scale": scaling}
    told |= {"roles": found.roles(stages.encoding.weights), "baseline": baseline}
    told |= {"labels": column_labels(table), "finerChoices": finer}
    if shapes and shapes["prototypeK"] != len(stages.centers):
        fitted = None  # The selector's scores are those of clusters that were set aside.
    return stages, findings, record_of(stages, fitted) | told | {"shapes": shapes}


@contextmanager
def _opened(
    params: AnalysisParams,
    found: Inspection,
    columns: Columns,
    ks: range | None,
    check_width: Callable[[int], None],
) -> Iterator[Source]:
    """The rows to learn from: the table's sample, one that is drawn now, or all."""
    table, numeric = found.table, found.choice.numeric
    if (sample := table.sample) and sample.is_for_fit:
        rows = table.looked_at(numeric, columns.weight)[0]
        is_whole = sample.stands_for is None
        with nullcontext() if is_whole else muted(LeftOutWarning):
            source = open_arrow(rows, columns if is_whole else for_sample(columns), check_width)
        source = source if is_whole else standing_for(source, table.rows(numeric), columns)
        yield source.named(sample.frame, columns, 0.0)
        return
    rows, width = table.rows(numeric), columns.layout().width
    size = params.sample_size_for(ks[-1] if ks else params.getK(), width)
    if params.takes_sample() and table.contents().rows > size.above:
        opened = open_streamed_sample(rows, columns, width, size, params.getSeed(), check_width)
    else:
        opened = open_source(rows, columns, check_width=check_width)
    with opened as source:
        yield source


def with_totals(stages: Stages, findings: Findings) -> Stages:
    """The summary of a model that learnt from a sample gets the totals of all the rows."""
    model, found = stages.model, findings.totals
    assert isinstance(model, ClusteringModel)
    if not (model.hasSummary and found["sampledRows"]):
        return stages
    sizes, weights = (np.array([c[key] for c in findings.clusters]) for key in ("size", "weight"))
    totals = Totals(sizes, weights, found["cost"], found["inlierCost"], found["numOutliers"])
    summary = model.summary.with_totals(totals, found["sampledRows"], found["rowsLeftOut"])
    return replace(stages, model=model.with_summary(summary))


def _range_of_k(params: AnalysisParams, found: Inspection) -> range | None:
    """Every index favours clusters of one row each, so few rows get a short range.

    Where `maxSize` asks for many clusters, the range reaches a little past the fewest.
    """
    rows, least = found.table.contents().rows, params.getMinK()
    if params.getK() != "auto":
        return None
    if rows <= least:
        raise ValueError(f"{rows} rows are too few to choose k from; pass {option('k')}")
    reach = max(math.isqrt(rows), min(rows // 2, 5))
    weight = found.choice.weight.numbers.total if found.choice.weight else rows
    fewest = math.ceil(weight / params.getMaxSize()) + 2 if params.getMaxSize() else 0
    return range(least, (params.getMaxK() or max(min(reach, MAX_K), least, fewest)) + 1)


def _prepare(
    source: Source, width: int, found: Inspection, params: AnalysisParams, **settings: Any
) -> Encodes | None:
    """The encoder or scaler for the first `width` columns."""
    choice, names = found.choice, source.feature_names[:width]
    scaling, rows = params.getScaling(), params.getRowScaling()
    settings["outputCol"] = found.table.unused_name("scaledFeatures")
    if not choice.packed:
        codes = [name for name in names if found.kinds[name].is_nominal]
        is_open = params.getMethod() in SHAPED_METHODS and not params.isSet("rowScaling")
        if is_open and scaling == "auto" and _lists_choices(source, width, found):
            rows = "standard"
            warn(
                ReadingWarning,
                f"the {width:,} columns are flags, of which some rows have many more than others, "
                "so rows are compared by which flags they have and not by how many; "
                f"{option('rowScaling', 'none')} does not",
            )
        encoder = TableEncoder(
            featuresCols=names, categoricalCols=codes, scaling=scaling, **settings
        )
        weights = {name: weight for name, weight in choice.weights.items() if name in names}
        encoder.setParams(
            relevance=params.getRelevance(), rowScaling=rows, columnWeights=weights or None
        )
        encoder.setKinds({n: kind for n, kind in choice.scales.items() if n in names} or None)
        model = encoder.fit_source(source, found.levels, choice.kinds)
        formats = {c.name: c.format(found.table.options.missing) for c in choice.features}
        return model.with_encoding(
            replace(model.table_encoding, formats=formats | choice.with_words)
        )
    if rows != "none":
        raise ValueError(
            f"{option('rowScaling')} takes plain columns, but {choice.packed!r} holds several "
            "numbers a row; give each a column"
        )
    if scaling == "none":
        return None
    method = "standard" if scaling == "auto" else scaling
    scaler = AvailableDataScaler(featuresCol=choice.packed, method=method, **settings)
    data = DerivedDataset(source.data, Features(width))
    return scaler.fit_source(replace(source, data=data, feature_names=names))


def _lists_choices(source: Source, width: int, found: Inspection) -> bool:
    """Whether the rows tick a few of many boxes. One that ticks none would get no cluster."""
    columns = found.choice.features
    are_flags = all(c.numbers.whole and (c.numbers.low, c.numbers.high) == (0, 1) for c in columns)
    if not (width == len(columns) >= _MIN_CHOICES and are_flags):
        return False
    weight, total, squares, empty = source.data.aggregate(row_totals, width)
    mean = total / weight
    varies = squares / weight - mean**2 > (_MIN_TOTAL_VARIATION * mean) ** 2
    return bool(varies and mean < _MAX_CHOSEN_SHARE * width and not empty)


def _estimator(params: AnalysisParams, shared: dict[str, Any]) -> Any:
    kind = METHODS.get(params.getMethod(), METHODS["kspatialmedians"])
    estimator = kind(seed=params.getSeed(), outliers=params.getOutliers(), **shared)
    estimator.setParams(minSize=params.getMinSize(), maxSize=params.getMaxSize())
    return estimator.setSampleSize(params.getSampleSize())


def _cluster(
    source: Source,
    params: AnalysisParams,
    ks: range | None,
    shared: dict[str, Any],
    tried: dict[int, Array],
) -> Any:
    estimator = _estimator(params, shared)
    kind = type(estimator)
    if ks is None:
        announce(f"Clustering with {kind.__name__}, k = {params.getK()}")
        return estimator.setK(params.getK()).fit_source(source)
    announce(f"Clustering with {kind.__name__}, k = {ks[0]} to {ks[-1]}")
    selector = KSelector(
        estimator=estimator, minK=ks[0], maxK=ks[-1], metricName=params.getMetricName()
    )
    is_tiny = source.data.profile.rows < _MIN_CLUSTER_ROWS * ks[0]
    is_limited = params.getMinSize() or params.getMaxSize()
    by_shares = params.getIncompleteRows() == "shares" and not (is_tiny or is_limited)
    is_free = params.getMethod() in SHAPED_METHODS and not (is_limited or params.getMaxK())
    least_rows = 1 if is_tiny else _MIN_CLUSTER_ROWS
    few = _FEW_SEGMENTS if is_free else None
    try:
        return selector.fit_source(source, None, least_rows, by_shares, few, tried)
    except NoFittingK:
        warn(
            FitWarning,
            f"every k from {ks[0]} to {ks[-1]} gives a cluster of one or two rows, so all the rows "
            f"were left in one; {option('k', ks[0])} shows it",
        )
        return estimator.setK(1).fit_source(source)


def with_centers_off_rows(model: ClusteringModel, features: Source) -> ClusteringModel:
    """Centers that meet size limits stay, since a move could break those.

    So do medians by coordinate, each of which is some row's value by definition.
    """
    if type(model.assignment) is not Assignment or model.assignment.metric.is_absolute:
        return model
    return model.with_assignment(features.data.run(off_the_rows(model.assignment)))


def with_small_clusters_protected(model: ClusteringModel, features: Source) -> ClusteringModel:
    """The model with rows assigned `ByShares`, if it has a small cluster and no other rule."""
    if type(model.assignment) is not Assignment:
        return model
    data, weights = features.data, np.array(model.summary.clusterWeights)
    plan = protecting(model.assignment, weights, data.profile.complete)
    return model.with_assignment(data.run(plan))


def with_calibration(model: ClusteringModel, features: Source) -> ClusteringModel:
    if isinstance(model.assignment, ByLikelihood):
        return model
    plan = calibrated(features.data.profile, model.assignment)
    return model.with_assignment(features.data.run(plan))
