"""Continuing from a fitted analysis: on a whole new table, or with new rows alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.auto.findings import Findings, examine, features_of
from sparkproto.auto.fitting import (
    with_calibration,
    with_centers_off_rows,
    with_small_clusters_protected,
    with_totals,
)
from sparkproto.auto.new_rows import explained_in, opened, rows_of
from sparkproto.auto.options import METHODS, AnalysisParams
from sparkproto.auto.report.summary import alignment_of, method_of, record_of
from sparkproto.auto.segments.baseline import baseline_of
from sparkproto.auto.segments.updating import (
    MAX_RELABELLED,
    MIN_COST_GAIN,
    Change,
    Clusters,
    checksum,
    followed,
    resettled,
    reweighed,
    updated,
)
from sparkproto.auto.shapes import refitted_mixture, updated_mixture
from sparkproto.auto.stages import Stages
from sparkproto.auto.texts import with_texts
from sparkproto.cluster.assignment import cluster_costs
from sparkproto.cluster.edits import Edited
from sparkproto.cluster.matching import partners
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.cluster.mixture.model import MixtureModel
from sparkproto.cluster.shares import weights_by_feature
from sparkproto.core.dataset import Dataset, DerivedDataset, viewing
from sparkproto.core.messages import FitWarning, announce, collected, muted, warn
from sparkproto.core.progress import progress_bar
from sparkproto.io.table import Table
from sparkproto.spark.reading.source import Source

#: Of one stream: by id, as JSON has it, the `checksum` of each batch that was learnt.
Batches = Mapping[str, int]
#: The stream of the batches that come without a `streamId`.
UNNAMED = "default"
#: Spark repeats only the latest batch. The others let a replay by hand be recognised.
_REMEMBERED = 100
_OTHER_CLUSTERS = 0.2  #: of the weight. With more relabelled, they would not count as stable.
_MANY_OUTLIERS = 0.1  #: of a batch's weight. A fit takes that much for a part of the data.


class Analysis(NamedTuple):
    stages: Stages
    findings: Findings
    record: dict[str, Any]


def with_id(seen: Batches, batch_id: int, checksum: int, stream: str | None) -> Batches | None:
    """The stream's batches after this one, or None if it has been learnt already.

    Other rows under a seen id may be a retry or another stream's, and only the user knows which.
    """
    ids, key = sorted(map(int, seen)), str(batch_id)
    if seen.get(key) == checksum:
        return None
    if key not in seen and (len(ids) < _REMEMBERED or batch_id > ids[0]):
        kept = sorted([*ids, batch_id])[-_REMEMBERED:]
        return {str(known): seen.get(str(known), checksum) for known in kept}
    if batch_id != ids[-1]:
        raise ValueError(
            f"the model does not know these rows as batch {batch_id}, and has learnt their stream "
            f"up to batch {ids[-1]}; give each stream, and each new checkpoint, a streamId of "
            "its own"
        )
    if stream is None:
        raise ValueError(
            f"the model has learnt batch {batch_id} with other rows; if this is a retry, pass "
            f"streamId={UNNAMED!r} to skip it, and if it is another stream's, pass a new streamId"
        )
    warn(FitWarning, f"batch {batch_id} of {stream!r} came again with other rows, and counts once")
    return None


def refitted(
    params: AnalysisParams, old: Stages, record: Mapping[str, Any], data: Any, verdict: str | None
) -> Analysis:
    """As `fitting.fit`, from the `old` encoding and centers, which had this `verdict`."""

    def refit(source: Source, features: Source) -> tuple[Stages, dict[str, Any]]:
        announce("Clustering from the earlier centers")
        edited, protects = old.assignment, params.getIncompleteRows() == "shares"
        if isinstance(edited, Edited):
            stages, facts = _continued(old.with_assignment(edited.base), features, protects)
            stages, facts = _edited_again(edited, stages, facts, features.data)
        else:
            stages, facts = _continued(old, features, protects)
        _note_changes(stages.model)
        return stages, facts

    return reviewed(params, old, record, data, verdict, refit)


def _edited_again(
    old: Edited, refit: Stages, facts: dict[str, Any], data: Dataset
) -> tuple[Stages, dict[str, Any]]:
    base, move = refit.assignment, partial(resettled, refit.model.fit_geometry())
    weights = data.aggregate(cluster_costs, base)[1].tolist()
    new = data.run(followed(old, base, weights, move)).numbered_like(old)
    stages, relabelled = refit.with_assignment(new), data.aggregate(Change.of, old, new).share
    return stages, facts | {
        "alignment": alignment_of(stages, "the earlier model"),
        "refit": facts["refit"] | {"relabelled": relabelled},
    }


def remeasured(edited: Edited, data: Dataset) -> Edited:
    """With the weights that its clusters have in these rows."""
    weights = data.aggregate(cluster_costs, edited.base)[1].tolist()
    plan = followed(edited, edited.base, weights, partial(reweighed, edited.metric))
    return replace(data.run(plan), numbering=edited.numbering)


@progress_bar()
def reviewed(
    params: AnalysisParams,
    old: Stages,
    record: Mapping[str, Any],
    data: Any,
    verdict: str | None,
    change: Callable[[Source, Source], tuple[Stages, dict[str, Any]]],
) -> Analysis:
    """Opens a whole table as the fit did, and examines the clusters that `change` makes of it.

    That is given the table's values and their features. It returns stages, and facts to record.
    """
    record = {key: value for key, value in record.items() if key != "updates"}
    is_table = isinstance(data, Table)
    notes = list(data.notes) if is_table else []
    with collected(notes):
        rows, explained = explained_in(old, record["roles"], data, params.getMissingValues() or ())
        with opened(old, rows, explained.readers, params) as source:
            features = features_of(source, old.features)
            stages, facts = change(source, features)
            announce("Judging and explaining the clusters")
            relabelled = facts["refit"]["relabelled"] if "refit" in facts else 0.0
            earlier = verdict if relabelled <= _OTHER_CLUSTERS else None
            all_levels = {**old.encoding.levels, **explained.levels}
            findings, _ = examine(source, features, all_levels, stages, explained.kinds, earlier)
            findings = with_texts(findings, stages, rows, explained.texts)
            stages = with_totals(stages, findings)
            baseline = baseline_of(source.data, stages)
    told = {
        "input": data.source if is_table else "",
        "rows": findings.rows,
        "notes": notes,
        "baseline": baseline,
        "roles": record["roles"],
    }
    return Analysis(stages, findings, {**record, **facts, **told})


def _continued(old: Stages, features: Source, protects: bool) -> tuple[Stages, dict[str, Any]]:
    """The new stages, and the record of how they compare with the old and with a fresh fit."""
    before: Any = old.model
    features = replace(
        features, feature_names=before.featureNames, scales=before.feature_space.scales
    )
    if isinstance(before, MixtureModel):
        return _continued_mixture(old, before, features)
    data, estimator = features.data, before._copyValues(METHODS[method_of(before)]())
    # Lloyd's iterations would move an empty cluster to a far row, and its name with it.
    start = old.centers[data.aggregate(weights_by_feature, old.assignment).any(axis=1)]
    model = estimator.copy().setParams(k=len(start), initialCenters=start).fit_source(features)
    model = with_centers_off_rows(model, features)
    if protects:
        model = with_small_clusters_protected(model, features)
    model = _numbered(model.setInitialCenters(None), before)
    record = record_of(replace(old, model=model), model)

    def change() -> Change:
        return data.aggregate(Change.of, old.assignment, model.assignment)

    found, centers = change(), model.assignment.centers
    is_free = not (model.getMinSize() or model.getMaxSize()) and len(centers) == len(start)
    if is_free and found.is_idle:
        held_back = found.held_back(start, centers)
        model = model.with_assignment(replace(model.assignment, centers=held_back))
        model, record["costs"] = _numbered(model.with_summary(None), before), []
        found = change()
    model = with_calibration(model, features)
    announce("Comparing with a fresh fit")
    with muted(FitWarning):
        fresh = estimator.setK(len(old.centers)).fit_source(features).summary.inlierCost
    gain = 1 - fresh / found.after if found.after else 0.0
    return _compared(replace(old, model=model), record, found, gain)


def _continued_mixture(
    old: Stages, before: MixtureModel, features: Source
) -> tuple[Stages, dict[str, Any]]:
    model, start, gain, fresh_gain = refitted_mixture(before, features)
    record = record_of(replace(old, model=model), model)
    model = _numbered(model, before)
    found = features.data.aggregate(Change.of, old.assignment, model.assignment)
    if found.share > MAX_RELABELLED and gain < MIN_COST_GAIN and len(start) == len(old.centers):
        held_back = start.towards(model.fitted_classes, MAX_RELABELLED / found.share)
        model = model.with_assignment(ByLikelihood.of(held_back, model.assignment))
        model, record["costs"] = _numbered(model.with_summary(None), before), []
        found = features.data.aggregate(Change.of, old.assignment, model.assignment)
    return _compared(replace(old, model=model), record, found, fresh_gain)


def _compared(
    stages: Stages, record: dict[str, Any], found: Change, gain: float
) -> tuple[Stages, dict[str, Any]]:
    """`gain` is the share of the cost that a fresh fit would save."""
    if gain > MIN_COST_GAIN:
        warn(
            FitWarning,
            f"a fresh fit would lower the cost by {gain:.0%}, so the clusters have changed; fit "
            "anew, and align the result to this model",
        )
    facts = {"relabelled": found.share, "freshGain": gain, "freshIsBetter": gain > MIN_COST_GAIN}
    return stages, record | {"alignment": alignment_of(stages, "the earlier model"), "refit": facts}


def _numbered(model: Any, before: Any) -> Any:
    """A center started from an earlier one, so it needs no margin to be recognised."""
    earlier = before.assignment
    found = partners(model.assignment.centers, earlier.centers, earlier.metric, margin=1.0)
    return model.numbered_like(found, earlier)


def _note_changes(model: Any) -> None:
    numbering = model.assignment.numbering
    for number in numbering.gone:
        warn(FitWarning, f"cluster {number} has no rows in this table, so it is gone")
    for number in numbering.numbers[np.isnan(numbering.moved)]:
        warn(FitWarning, f"cluster {number} is new, and takes no earlier cluster's name")


def with_batch(
    old: Stages,
    findings: Findings,
    record: Mapping[str, Any],
    data: Any,
    decay: float,
    batch_id: int | None,
    stream: str | None,
) -> tuple[Stages, dict[str, Any]]:
    """The stages and the record after an `update`. The stages are `old` if nothing was learnt."""
    if old.model.value_of("minSize") or old.model.value_of("maxSize"):
        raise ValueError("size limits hold for a whole table, so this model can only be refitted")
    if _is_empty(data):
        return old, dict(record)
    with opened(old, rows_of(old, data)) as source:
        if batch_id is not None:
            streams, name = record.get("batches", {}), UNNAMED if stream is None else stream
            found = source.data.aggregate(checksum)
            if (batches := with_id(streams.get(name, {}), batch_id, found, stream)) is None:
                return old, dict(record)
            record = {**record, "batches": {**streams, name: batches}}
        features = DerivedDataset(source.data, old.features, remember=True)
        if not features.profile:
            return old, dict(record)
        if not isinstance(edited := old.assignment, Edited):
            return _moved(old, findings, record, features, decay)
        return _moved_with_edits(old, edited, findings, record, features, decay)


def _moved_with_edits(
    old: Stages,
    edited: Edited,
    findings: Findings,
    record: Mapping[str, Any],
    features: Dataset,
    decay: float,
) -> tuple[Stages, dict[str, Any]]:
    """The clusters of the fit move first, and then the pieces of each split."""
    weights = [edited.weights[label] for label in edited.base.numbers.tolist()]
    past = {"updates": record.get("updates", {"rows": 0}) | {"weights": weights}}
    stages, found = _moved(old.with_assignment(edited.base), findings, past, features, decay)
    move = partial(updated, old.model.fit_geometry(), decay=decay)
    new = features.run(followed(edited, stages.assignment, found["updates"]["weights"], move))
    now = found["updates"] | {"weights": new.cluster_weights}
    return old.with_assignment(replace(new, numbering=edited.numbering)), {**record, "updates": now}


def _moved(
    old: Stages, findings: Findings, record: Mapping[str, Any], features: Dataset, decay: float
) -> tuple[Stages, dict[str, Any]]:
    model: Any = old.model
    past = record.get("updates") or {"rows": 0, "weights": [c["weight"] for c in findings.clusters]}
    weights, profile = np.array(past["weights"]), features.profile
    moved = model.assignment
    if isinstance(moved, ByLikelihood):
        moved, after = updated_mixture(moved, weights, features, decay)
    else:
        plan = updated(model.fit_geometry(), Clusters(old.centers, weights, moved.usual), decay)
        centers, after, usual = features.run(viewing(moved.rule.inliers, plan))
        moved = replace(moved, centers=centers, usual=usual)
    used = 0.0 if after is weights else (after - decay * weights).sum()
    if (far := 1 - used / profile.weight) > _MANY_OUTLIERS:
        warn(
            FitWarning,
            f"{far:.0%} of the new rows are outliers, and moved no center; if they are real, refit "
            "on a table that has them",
        )
    model = model.with_assignment(moved).with_summary(None)
    now = {"rows": past["rows"] + profile.rows, "weights": after.tolist()}
    return replace(old, model=model), {**record, "updates": now}


def _is_empty(data: Any) -> bool:
    if hasattr(type(data), "isStreaming"):
        return not data.isStreaming and data.isEmpty()
    return not data.contents().rows if isinstance(data, Table) else getattr(data, "empty", False)
