"""Whether new rows still look like those that a model was fitted on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparkproto.auto.new_rows import opened, rows_of
from sparkproto.auto.segments.baseline import measures_of, shares_in
from sparkproto.auto.segments.histograms import Measure, shift_between
from sparkproto.auto.stages import Stages
from sparkproto.core.arrays import Array
from sparkproto.spark.html import as_written

#: A change must be beyond chance, which small batches need, and large enough to matter, which
#: large ones need. Credit scoring has long taken an index below 0.1 for no change.
_FALSE_ALARMS, _LEAST_PSI = 0.01, 0.1
_MORE_MISFITS = 0.02  #: of the rows: a small new cluster, which that index would overlook
_MOST_LINES = 12  #: that are printed; `columns` has the rest


@dataclass(frozen=True, repr=False, eq=False)
class Drift:
    """What `AutoClusteringModel.drift` returns."""

    drifted: bool
    psi: float  #: of the clusters' shares
    shares: pd.DataFrame
    columns: pd.DataFrame
    misfits: float
    lines: list[str]

    def __repr__(self) -> str:
        return "\n".join(self.lines)


def drift_in(
    stages: Stages, baseline: Mapping[str, Any], names: Mapping[int, str], data: Any
) -> Drift:
    with opened(stages, rows_of(stages, data)) as source:
        found, count = shares_in(source.data, stages, baseline)
    expected, encoding = [np.array(part) for part in baseline["shares"]], stages.encoding
    shifts = [
        shift_between(baseline["rows"] * old, count * new)
        for old, new in zip(expected, found, strict=True)
    ]
    usual, misfits = float(expected[1][1]), float(found[1][1])
    matters = [shift.psi >= _LEAST_PSI for shift in shifts]
    matters[1] = misfits >= usual + _MORE_MISFITS
    moved = [m and s.p < _FALSE_ALARMS / len(shifts) for m, s in zip(matters, shifts, strict=True)]
    numbers = pd.Index(stages.assignment.numbers, name="cluster")
    table = {"name": numbers.map(names), "expected": expected[0][:-1], "observed": found[0][:-1]}
    shares = pd.DataFrame(table, numbers).sort_index()
    measures = measures_of(encoding)
    changes = [
        (moved[at], *shifts[at], *_most_changed(expected[at], found[at], *own))
        for at, own in enumerate(zip(measures, baseline["edges"], strict=True), 2)
    ]
    owners = pd.Index([encoding.columns[measure.column] for measure in measures], name="column")
    columns = pd.DataFrame(
        changes, owners, ["drifted", "psi", "p", "where", "expected", "observed"]
    )
    columns = columns.sort_values(["drifted", "psi"], ascending=False, kind="stable")
    columns = columns[~columns.index.duplicated()]  # Tags are shown by the one that moved most.
    lines = [
        f"The rows {'have drifted from' if any(moved) else 'look like'} those of the fit.",
        f"The clusters' shares {'moved' if moved[0] else 'held'} (PSI {shifts[0].psi:.2f}).",
        f"{misfits:.1%} of the rows fit no cluster, against {usual:.1%} at the fit.",
        *(
            f"{c.Index} moved (PSI {c.psi:.2f}): {c.where} is now {c.observed:.0%}, "
            f"against {c.expected:.0%}."
            for c in columns[columns["drifted"]].head(_MOST_LINES).itertuples()
        ),
    ]
    return Drift(any(moved), shifts[0].psi, shares, columns, misfits, lines)


def _most_changed(
    old: Array, new: Array, measure: Measure, edges: Sequence[float]
) -> tuple[str, float, float]:
    """The values whose share changed most, with that share then and now."""
    kind = measure.kind
    shown = [x if isinstance(x, str) else as_written(x) for x in map(kind.edge_shown, edges)]
    # Of the available values, so that more missing ones do not look like a shift of the rest.
    before, now = (shares[:-1] / (shares[:-1].sum() or np.nan) for shares in (old, new))
    choices = [(kind.absent, old[-1], new[-1])]
    for label, bins in kind.ranges(measure.part, shown):
        choices.append((label, before[bins].sum(), now[bins].sum()))
    return max(choices, key=lambda choice: round(abs(choice[2] - choice[1]), 9))
