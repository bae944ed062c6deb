"""Merging and splitting the clusters of a fitted analysis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from sparkproto.auto.exposed_centers import off_the_rows
from sparkproto.auto.options import AnalysisParams
from sparkproto.auto.segments.baseline import sample_of
from sparkproto.auto.segments.continuing import Analysis, remeasured, reviewed
from sparkproto.auto.segments.contrasts import contrasts
from sparkproto.auto.segments.merged_findings import WITHHELD, merged_findings
from sparkproto.auto.stages import Stages
from sparkproto.auto.views import dense
from sparkproto.cluster import fit as whole_fit
from sparkproto.cluster.assignment import Assignment, usual_distances
from sparkproto.cluster.calibration import calibrated
from sparkproto.cluster.edits import Edited
from sparkproto.columns.table_encoding import narrowed_profile
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block, narrowed
from sparkproto.core.dataset import Dataset, DerivedDataset, LocalDataset, viewing
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.messages import announce, counted, joined, listing
from sparkproto.spark.reading.source import Source

#: What a record says of how the fit came to its clusters, which no longer holds after an edit.
_NOT_FITTED: dict[str, Any] = {
    "index": None,
    "scores": [],
    "suggestions": {},
    "closeK": [],
    "finerChoices": [],
    "alignment": None,
    "costs": [],
}
#: With fewer of its rows a piece in the table's sample, a cluster gets a sample of its own.
_MIN_SAMPLED_ROWS = 1000


def number_of(cluster: Any, names: Mapping[int, str]) -> int:
    """A cluster is given by its number or its name."""
    found = [
        number for number, name in names.items() if isinstance(cluster, str) and name == cluster
    ]
    if len(found) > 1:
        raise ValueError(f"{len(found)} clusters are named {cluster!r}; give one's number")
    if isinstance(cluster, Integral) and not isinstance(cluster, bool) and int(cluster) in names:
        return int(cluster)
    if not found:
        known = listing([f"{number} ({name!r})" for number, name in names.items()], 30)
        raise ValueError(f"there is no cluster {cluster!r}; the clusters are {known}")
    return found[0]


def numbers_to_merge(clusters: Any, names: Mapping[int, str]) -> list[int]:
    if isinstance(clusters, str) or not hasattr(clusters, "__iter__"):
        raise TypeError(f"clusters must be a list of numbers or names, but is {clusters!r}")
    numbers = list(dict.fromkeys(number_of(cluster, names) for cluster in clusters))
    if len(numbers) < 2:
        raise ValueError(f"a merge takes two different clusters or more, but got {len(numbers)}")
    if len(numbers) == len(names):
        raise ValueError(
            f"merging all {len(names)} clusters would leave no segments; leave one out"
        )
    return numbers


def merged(
    params: AnalysisParams, old: Analysis, numbers: Sequence[int], name: str, data: Any
) -> Analysis:
    """Without `data`, the findings are joined as far as their figures allow."""
    stages, findings, record = old
    places = [stages.assignment.numbers.tolist().index(number) for number in numbers]
    edited = _ready(old).merged(places)
    new, number = stages.with_assignment(edited), int(edited.numbers[-1])
    note = f"clusters {joined([*map(str, numbers)])} were merged into cluster {number}"
    record = _noted(record, note, {number: name})
    if data is not None:

        def measured(source: Source, features: Source) -> tuple[Stages, dict[str, Any]]:
            return stages.with_assignment(remeasured(edited, features.data)), {}

        return _with_notes(record, reviewed(params, new, record, data, findings.verdict, measured))
    record["notes"] = [*(own for own in record["notes"] if own != WITHHELD), WITHHELD]
    shares = np.array(record["baseline"]["shares"][0])
    shares = np.insert(np.delete(shares, places), -1, shares[places].sum())
    baseline = [shares.tolist(), *record["baseline"]["shares"][1:]]
    record["baseline"] = record["baseline"] | {"shares": baseline}
    if "updates" in record:
        record["updates"] = record["updates"] | {"weights": edited.cluster_weights}
    return Analysis(new, merged_findings(findings, places), record)


def divided(params: AnalysisParams, old: Analysis, number: int, k: int, data: Any) -> Analysis:
    stages, findings, record = old
    place = stages.assignment.numbers.tolist().index(number)

    def split(source: Source, features: Source) -> tuple[Stages, dict[str, Any]]:
        announce(f"Splitting cluster {number}")
        edited = remeasured(_ready(old), features.data)
        if len(edited.labels) > 1 and not np.delete(edited.cluster_weights, place).any():
            raise ValueError(
                f"all the rows are in cluster {number}; give split the whole table, which the "
                "report and drift then describe"
            )
        view = partial(edited.rows_in, edited.labels[place])
        inside: Dataset = DerivedDataset(features.data, view, remember=True)
        if source.whole and _count(inside) < _MIN_SAMPLED_ROWS * k:
            inside = DerivedDataset(DerivedDataset(source.whole, stages.features), view)
            if inside.profile:
                inside = LocalDataset(inside.run(sample_of(inside)).standing_for_all())
        pieces, weights = _pieces(stages, inside, place, k)
        return stages.with_assignment(edited.divided(place, pieces, weights)), {}

    found = reviewed(params, stages, record, data, findings.verdict, split)
    numbers, centers = found.stages.assignment.numbers[-k:].tolist(), found.stages.centers[-k:]
    marks = [own[0].brief for own in contrasts(stages.encoding, centers)]
    counts, parent = Counter(marks), record["names"][str(number)]
    names = {
        own: f"{parent}: {mark}" if counts[mark] == 1 else f"{parent}: {mark} ({own})"
        for own, mark in zip(numbers, marks, strict=True)
    }
    note = f"cluster {number} was split into {joined([*map(str, numbers)])}"
    found = _with_notes(record, found)
    return found._replace(record=_noted(found.record, note, names))


def _ready(old: Analysis) -> Edited:
    fitted = [cluster["weight"] for cluster in old.findings.clusters]
    weights = old.record["updates"]["weights"] if "updates" in old.record else fitted
    return Edited.around(old.stages.assignment, weights)


def _noted(record: Mapping[str, Any], note: str, names: Mapping[int, str]) -> dict[str, Any]:
    kept = {key: value for key, value in record.items() if key != "refit"}
    given = {str(number): name for number, name in names.items()}
    return kept | _NOT_FITTED | {"notes": [*kept["notes"], note], "names": kept["names"] | given}


def _with_notes(earlier: Mapping[str, Any], found: Analysis) -> Analysis:
    """A review starts its notes afresh, but what the fit guessed still holds."""
    kept = [note for note in earlier["notes"] if note != WITHHELD]
    notes = list(dict.fromkeys([*kept, *found.record["notes"]]))
    return found._replace(record=found.record | {"notes": notes})


def _count(data: Dataset) -> int:
    return data.profile.rows if data.profile else 0


def _pieces(stages: Stages, inside: Dataset, place: int, k: int) -> tuple[Assignment, Array]:
    """The clusters of the rows `inside`, the heaviest first, and their weights."""
    number, metric = stages.assignment.numbers[place], stages.assignment.metric
    if _count(inside) < MIN_ROWS * k:
        raise ValueError(
            f"cluster {number} has {counted(_count(inside), 'row')} here, outliers aside, and {k} "
            f"pieces need at least {MIN_ROWS * k}; give a larger table or a lower k"
        )
    geometry = stages.model.fit_geometry()
    recipe = whole_fit.Recipe(geometry, whole_fit.default_seeds, seed=stages.model.getSeed())
    profile = inside.profile
    present = np.delete(np.arange(profile.width), profile.absent_features)
    plan = whole_fit.cluster(recipe, narrowed_profile(profile, present), k)
    fit = inside.run(viewing(partial(_only_features, present), plan))
    if len(fit.centers) < k:
        raise ValueError(
            f"cluster {number} has only {counted(len(fit.centers), 'distinct row')}, so it cannot "
            f"be split into {k}"
        )
    order = np.argsort(-fit.weights, kind="stable")
    centers = np.tile(stages.centers[place], (k, 1))  # for the features that no row has
    centers[:, present] = fit.centers[order]
    pieces = Assignment(
        centers, metric, usual=usual_distances(fit.cluster_costs, fit.weights)[order]
    )
    pieces = inside.run(off_the_rows(pieces))
    return inside.run(calibrated(profile, pieces)), fit.weights[order]


def _only_features(present: Array, block: Block) -> Block:
    return block if len(present) == block.width else narrowed(present, dense(block))
