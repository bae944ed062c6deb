"""Among the rows outside the body, those that form a group of their own."""

from __future__ import annotations

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.outliers.isolation import Body
from sparkproto.kernels.outliers.points import Points

_PROBES = 400
_MOST_GROUP_VALUES = 4_000_000
# A group is much tighter than twice as many rows around the same place. Chance clumps in rows that
# are scattered along a line reach a contrast of 5.
_CONTRAST = 7.0
# Nine tenths of the rows that are nearer than the body may also be much tighter than the gap to it.
# Scattered rows reach 1.4 here. A group that is as dense as the body needs least.
_CONTRAST_ALONE, _CONTRAST_DENSE = 2.0, 1.5


def row_counts(weights: Array, sample_weights: Array, total: float) -> Array:
    """How many ordinary rows each row stands for, whatever the unit of the weights."""
    unit = np.clip(total / 100, *np.quantile(sample_weights, [0.1, 0.9]))
    return np.maximum(weights / unit, 1.0) * (1 + 1e-9)


def with_groups(body: Body, inside: Points, outside: Points, counts: Array) -> Body:
    """`body` with a further ball for each group among the rows `outside` it."""
    if counts.sum() < body.neighbours + 1:
        return body
    # The rows are in the order of their hashes, so among equal counts this is a random choice.
    probes = outside.take(np.argsort(-counts, kind="stable")[:_PROBES])
    lengths, to_body = probes.to(outside), probes.to(inside).min(axis=1)
    sizes, radii = np.array(
        [_largest_group(body, row, counts, gap) for row, gap in zip(lengths, to_body, strict=True)]
    ).T
    centers, extents = list(body.centers), list(body.radii)
    is_open = sizes > 0
    for probe in np.lexsort((radii, -sizes)):
        if is_open[probe] and len(centers) * inside.rows.width < _MOST_GROUP_VALUES:
            centers.append(probes.at(probe))
            extents.append(max(1.5 * radii[probe], radii[probe] + body.reach / 2))
            is_open &= probes.to_point(centers[-1]) > extents[-1]
    return body._replace(centers=np.array(centers), radii=np.array(extents))


def _largest_group(body: Body, lengths: Array, counts: Array, gap: float) -> tuple[float, float]:
    """The size and radius of the largest group around a row that is `gap` from the body."""
    near = np.flatnonzero(lengths < gap)
    near = near[lengths[near].argsort()]
    radii, sizes = lengths[near], np.cumsum(counts[near])
    doubled = np.append(radii, gap)[np.searchsorted(sizes, 2 * sizes * (1 - 1e-9))]
    alone = np.where(
        radii <= body.reach, _CONTRAST_DENSE, _CONTRAST_ALONE * (1 + 3 / np.sqrt(sizes))
    )
    is_alone = (sizes >= 0.9 * counts[near].sum()) & (gap >= alone * radii)
    is_group = (sizes >= body.neighbours + 1) & (is_alone | (doubled >= _CONTRAST * radii))
    found = np.flatnonzero(is_group)
    return (sizes[found[-1]], radii[found[-1]]) if len(found) else (0.0, 0.0)
