"""Finer choices of k, for a table that the chosen k only cuts in half."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparkproto.auto.findings import Findings
from sparkproto.auto.report.comparison import stem
from sparkproto.auto.segments.baseline import sample_of
from sparkproto.auto.segments.contrasts import Contrast, contrasts
from sparkproto.auto.segments.names import NAME_TRAITS
from sparkproto.auto.stages import Stages
from sparkproto.cluster.assignment import Assignment
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import Dataset
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.distance.metrics import Metric

_CHOICES = (3, 4, 5)  # More than these would not be "a few", nor fit side by side.


def only_halves(findings: Findings) -> bool:
    """Whether there are two clusters, with no gap between them and enough rows to tell."""
    groups = [cluster["group"] for cluster in findings.clusters]
    return len(groups) == 2 and groups[0] == groups[1] and findings.verdict != "few rows"


def finer_choices(
    tried: Mapping[int, Array], metric: Metric, stages: Stages, features: Dataset
) -> list[dict[str, Any]]:
    """For a few of the k that were `tried`, the `parts` that their centers make of a sample.

    A part has its `share` of the weight, its `traits` with their `traitColumns`, and the shares
    that it takes `from` each part of the k before, or at first from each place of `stages`.
    """
    sample = features.run(sample_of(features)).standing_for_all()
    weights = sample.weights / sample.weights.sum()
    before, count = stages.assignment.by_place.clusters(sample), len(stages.centers)
    found = []
    for k in (k for k in _CHOICES if k in tried):
        labels = Assignment(tried[k], metric, stages.assignment.rule).clusters(sample)
        if np.bincount(labels, minlength=k).min() < MIN_ROWS:
            break
        flows = np.bincount(labels * count + before, weights, k * count).reshape(k, count)
        # Under the parts that they come from, so that the fewest flows cross.
        order = np.argsort(flows @ np.arange(count) / flows.sum(axis=1), kind="stable")
        traits = [_traits(own) for own in contrasts(stages.encoding, tried[k])]
        parts = [
            {"share": float(flows[at].sum()), "from": flows[at].round(4).tolist(), **traits[at]}
            for at in order
        ]
        found.append({"k": k, "parts": parts})
        before, count = order.argsort()[labels], k
    return found


def _traits(found: list[Contrast]) -> dict[str, list[str]]:
    # Of columns such as `q1` and `q2`, the second says little that is new.
    firsts = {stem(own.column): own for own in reversed(found)}.values()
    chosen = sorted(found, key=lambda own: own not in firsts)[:NAME_TRAITS]
    return {
        "traits": [f"{own.brief} ({own.figure})" if own.figure else own.brief for own in chosen],
        "traitColumns": [own.column for own in chosen],
    }
