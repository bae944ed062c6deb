"""Finer choices of k, for a table that the chosen k only cuts in half."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sparkproto.auto.findings import Findings
from sparkproto.auto.report.comparison import stem
from sparkproto.auto.segments.baseline import sample_of
from sparkproto.auto.segments.names import NAME_TRAITS
from sparkproto.auto.stages import Stages
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.messages import quietly
from sparkproto.spark.html import as_written
from sparkproto.spark.reading.source import Source

_CHOICES = (3, 4, 5)  # More than these would not be "a few", nor fit side by side.


def only_halves(findings: Findings) -> bool:
    """Whether there are two clusters, with no gap between them and enough rows to tell."""
    groups = [cluster["group"] for cluster in findings.clusters]
    return len(groups) == 2 and groups[0] == groups[1] and findings.verdict != "few rows"


def finer_choices(estimator: Any, stages: Stages, features: Source) -> list[dict[str, Any]]:
    """For each k, its `parts`, as `estimator` finds them on a sample of the `features`.

    A part has its `share` of the weight, its `traits` with their `traitColumns`, and the shares
    that it takes `from` each part of the k before, or at first from each place of `stages`.
    """
    sample = features.data.run(sample_of(features.data)).standing_for_all()
    source = replace(features, data=LocalDataset(sample), engine="local", whole=None)
    weights, found = sample.weights / sample.weights.sum(), []
    before, count = stages.assignment.by_place.clusters(sample), len(stages.centers)
    middle = np.bincount(before, weights, count) @ stages.centers
    for k in _CHOICES:
        with quietly([]):
            assignment = estimator.copy().setK(k).fit_source(source).assignment
        labels = assignment.clusters(sample)
        if np.bincount(labels, minlength=k).min() < MIN_ROWS:
            break
        flows = np.bincount(labels * count + before, weights, k * count).reshape(k, count)
        # Under the parts that they come from, so that the fewest flows cross.
        order = np.argsort(flows @ np.arange(count) / flows.sum(axis=1), kind="stable")
        parts = [
            {"share": float(flows[at].sum()), "from": flows[at].round(4).tolist()}
            | _traits(stages.encoding, assignment.centers[at], middle)
            for at in order
        ]
        found.append({"k": k, "parts": parts})
        before, count = order.argsort()[labels], k
    return found


def _traits(encoding: TableEncoding, center: Array, middle: Array) -> dict[str, list[str]]:
    """The columns in which a center lies furthest from the middle of the table.

    A column needs half the gap of the furthest.
    """
    gaps, traits, columns = center - middle, [], []
    values, shares = encoding.kind_values(center[None]), encoding.shares_of(center)
    numbers = dict(zip(encoding.numeric, encoding.values_of(center).tolist(), strict=True))
    squares = np.bincount(encoding.sources, gaps**2)
    order = [at for at in np.argsort(-squares).tolist() if squares[at] > squares.max() / 4]
    # Of columns such as `q1` and `q2`, the second says little that is new.
    firsts = {stem(encoding.columns[source]): source for source in reversed(order)}.values()
    for source in sorted(order, key=lambda source: source not in firsts)[:NAME_TRAITS]:
        name, own = encoding.columns[source], gaps[encoding.sources == source]
        if name in shares:
            traits.append(f"{name} is {encoding.levels[name].names[own.argmax()]}")
        elif encoding.all_kinds[name].is_opaque:
            traits.append(f"its own region of {name}")
        elif name in values:
            value = values[name][0]
            traits.append(f"{name} near {f'{value:.4g}' if isinstance(value, float) else value}")
        else:
            figure = as_written(float(f"{numbers[name]:.3g}"))
            traits.append(f"{'high' if own.sum() > 0 else 'low'} {name} ({figure})")
        columns.append(name)
    return {"traits": traits, "traitColumns": columns}
