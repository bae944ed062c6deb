"""The temperature at which a model's probabilities are as often right as they claim.

The nearest center takes no account of how large or how wide the clusters are, so the distances
alone overstate its certainty. A Gaussian mixture that starts from the clusters does take account of
both, and tells how many of the rows the nearest center places rightly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkproto.cluster.assignment import Assignment, softened
from sparkproto.cluster.mixture.classes import posteriors
from sparkproto.cluster.mixture.search import Search
from sparkproto.cluster.mixture.variables import Variables
from sparkproto.cluster.refine import StopRule
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

#: They measure a share to half a percentage point. Wide rows get fewer, to bound the time.
_CALIBRATION_ROWS, _CALIBRATION_VALUES = 10_000, 200_000
_MAX_DENSE_VALUES = 1_000_000  #: bounds the memory of the sample made dense, and of its distances
_SETTLED = StopRule(200, 1e-5)  #: EM is slow to find the shares of classes that overlap
_BISECTIONS = 14  #: which find the temperature to 0.05%


def calibrated(profile: Profile, model: Assignment) -> Plan[Assignment]:
    """One pass for a sample. The search stays near the usual temperature."""
    usual = model.usual_temperature
    size = affordable_rows(profile, _CALIBRATION_ROWS, _CALIBRATION_VALUES)
    size = min(size, _MAX_DENSE_VALUES // max(len(model.centers), profile.width) + 1)
    sample: DistinctRows = yield fold(DistinctRows.fold, size, derive_seed(0, "calibration"))
    rows = model.rule.inliers(sample.standing_for_all())
    if not len(rows) or not usual:
        return replace(model, temperature=usual)
    excess = model.excesses(rows)
    shares = rows.weights / rows.weights.sum()
    values = to_dense(rows.values)
    if model.metric.is_directional:
        values = values / np.sqrt(np.nansum(values**2, axis=1, keepdims=True))
    right = _share_placed_rightly(Block.of(values, shares), excess.argmin(axis=1))
    low, high = usual / 4, usual * 1000
    for _ in range(_BISECTIONS):  # The mean top probability falls as the temperature rises.
        middle = np.sqrt(low * high)
        if shares @ softened(excess, middle).max(axis=1) > right:
            low = middle
        else:
            high = middle
    return replace(model, temperature=float(low))


def _share_placed_rightly(rows: Block, labels: Array) -> float:
    """By a mixture with uncorrelated features, which EM fits from the `labels`."""
    search = Search.of(rows, Variables.of(rows, None, minds_heaps=True), True, 0)
    labels = np.unique(labels, return_inverse=True)[1]
    classes = search.fit(search.start(labels, "diagonal"), _SETTLED).classes
    chances = posteriors(search.scores(classes))[0]
    return float(np.average(chances[labels, np.arange(len(rows))], weights=rows.weights))
