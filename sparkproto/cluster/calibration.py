"""The temperature at which a model's probabilities are as often right as they claim.

The nearest center takes no account of how large or how wide the clusters are, so the distances
alone overstate its certainty. A Gaussian mixture that starts from the clusters does take account of
both, and tells how many of the rows the nearest center places rightly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparkproto.cluster.assignment import Assignment, softened
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.dataset import Plan, fold
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

#: They measure a share to half a percentage point. Wide rows get fewer, to bound the time.
_CALIBRATION_ROWS, _CALIBRATION_VALUES = 10_000, 200_000
_MAX_DENSE_VALUES = 1_000_000  #: bounds the memory of the sample made dense, and of its distances
_MAX_STEPS = 200
_MIN_SHARE_CHANGE = 1e-5  #: in a step; far below what the sample can measure
#: Of the mean variance within the clusters. A level that all of a cluster's rows have has none.
_MIN_VARIANCE_SHARE = 0.05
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
    right = _share_placed_rightly(values, shares, excess.argmin(axis=1), len(model.centers))
    low, high = usual / 4, usual * 1000
    for _ in range(_BISECTIONS):  # The mean top probability falls as the temperature rises.
        middle = np.sqrt(low * high)
        if shares @ softened(excess, middle).max(axis=1) > right:
            low = middle
        else:
            high = middle
    return replace(model, temperature=float(low))


def _share_placed_rightly(values: Array, shares: Array, labels: Array, k: int) -> float:
    """By expectation-maximisation. Each feature has a variance, and each cluster a factor."""
    has = (~np.isnan(values)).astype(float)
    x = np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum(has.sum(axis=0), 1))
    squares = x * x
    belief, right = np.eye(k)[labels], 1.0
    for _ in range(_MAX_STEPS):
        weighted = (belief * shares[:, None]).T
        mass = np.maximum(weighted @ has, 1e-300)
        means = weighted @ x / mass
        scatter = np.maximum(weighted @ squares - mass * means**2, 0.0)
        pooled = scatter.sum(axis=0) / mass.sum(axis=0)
        pooled = np.maximum(pooled, max(_MIN_VARIANCE_SHARE * pooled.mean(), 1e-200))
        factors = np.maximum((scatter / pooled).sum(axis=1) / mass.sum(axis=1), _MIN_VARIANCE_SHARE)
        inverse = 1 / np.outer(factors, pooled)
        costs = (
            squares @ inverse.T
            - 2 * x @ (means * inverse).T
            + has @ (means**2 * inverse - np.log(inverse)).T
        )
        costs -= 2 * np.log(np.maximum(weighted.sum(axis=1), 1e-300))
        belief = softened(costs - costs.min(axis=1, keepdims=True), 2.0)
        before, right = right, float(shares @ belief[np.arange(len(x)), labels])
        if abs(right - before) < _MIN_SHARE_CHANGE:
            break
    return right
