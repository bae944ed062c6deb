"""Finding a point from its estimated distances δ to known anchors t.

The point minimises Σ (‖y - t‖² - δ²)². With the origin at the anchors' mean and the axes along
their principal directions, that is a constant plus a multiple of

    ‖y‖⁴ / 4 + Σⱼ pⱼ yⱼ² / 2 - b·y,   pⱼ = mean(‖t‖² - δ²) + 2 var(tⱼ),   b = mean((‖t‖² - δ²) t),

so no step of a solver depends on the number of anchors. The gradient is (‖y‖² + p) y - b, and a
stationary point is the global minimum exactly if no ‖y‖² + pⱼ is negative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.core.arrays import Array, row_squares

_MAX_NEWTON_STEPS = 12  # A row that needs more is left to bisection, which finds the same point.
# A direction in which the anchors spread this much less than in another is lost in their squares.
_MIN_SPREAD_RATIO = 1e-8


class ReferenceTargets(NamedTuple):
    """Known points, in the principal axes of the space that they span.

    Distances cannot tell one side of that space from the other, so solutions stay inside it: an
    output that is constant, or a sum of others, is so in every prediction.
    """

    origin: Array  #: (m,)
    axes: Array  #: (r, m) orthonormal, the widest first
    unit: float
    points: Array  #: (k, r), in units of `unit`

    @classmethod
    def of(cls, targets: Array) -> ReferenceTargets:
        origin = targets[0] + (targets - targets[0]).mean(axis=0)
        centred = targets - origin
        _, spreads, axes = np.linalg.svd(centred / np.sqrt(len(targets)), full_matrices=False)
        rounding = 4 * np.finfo(float).eps * (np.abs(axes) @ np.abs(origin))
        axes = axes[spreads > np.maximum(_MIN_SPREAD_RATIO * spreads[0], rounding)]
        unit = float(spreads[0]) or 1.0
        return cls(origin, axes, unit, centred @ axes.T / unit)

    def locate(self, distances: Array) -> Array:
        """The best point (n, m) for each row of `distances` (n, k)."""
        count, rank = self.points.shape
        if not rank:
            return np.tile(self.origin, (len(distances), 1))
        distances = distances / self.unit
        excess = row_squares(self.points) - distances**2
        p = excess.mean(axis=1, keepdims=True) + 2 * (self.points**2).mean(axis=0)
        b = excess @ self.points / count
        if rank == 1:
            found = cubic_root(p, b)
        else:
            # Hämäläinen's start: the best of ± mean(δ) / √r over all patterns of signs. On these
            # axes only b·y depends on the signs, so no pattern need be tried.
            start = np.copysign(distances.mean(axis=1, keepdims=True) / np.sqrt(rank), b)
            found, solved = newton(p, b, start)
            if not solved.all():
                found[~solved] = bisect(p[~solved], b[~solved])
        return self.origin + self.unit * found @ self.axes


def cubic_root(p: Array, b: Array) -> Array:
    """The root of y³ + p y = b with the least cost: the outermost on the side of `b`."""
    half = np.abs(b) / 2
    third = p / 3
    discriminant = half**2 + third**3
    with np.errstate(divide="ignore", invalid="ignore"):
        u = np.cbrt(half + np.sqrt(discriminant))
        # Cardano's u - p / 3u, in a form that does not cancel.
        single = np.where(u > 0, 2 * half / (u**2 + third + (third / u) ** 2), 0.0)
        radius = np.sqrt(-third)
        outermost = 2 * radius * np.cos(np.arccos(np.minimum(half / radius**3, 1.0)) / 3)
    return np.copysign(np.where(discriminant >= 0, single, outermost), b)


def newton(p: Array, b: Array, start: Array) -> tuple[Array, Array]:
    """Newton's method on all rows at once, and whether each reached its global minimum."""
    y = start.copy()
    with np.errstate(all="ignore"):  # A row that diverges is reported as unsolved.
        for _ in range(_MAX_NEWTON_STEPS):
            # The Hessian is this diagonal plus 2yyᵀ, which Sherman and Morrison's formula inverts.
            diagonal = row_squares(y)[:, None] + p
            plain = y - b / diagonal
            bent = y / diagonal
            share = 2 * (y * plain).sum(axis=1) / (1 + 2 * (y * bent).sum(axis=1))
            step = plain - share[:, None] * bent
            y -= step
            settled = row_squares(step) < 1e-18 * (1 + row_squares(y))
            if settled.all():
                break
        return y, settled & (row_squares(y) + p.min(axis=1) > 0)


def bisect(p: Array, b: Array) -> Array:
    """The global minimum, by a search that cannot fail.

    It is y = b / (μ + p - min p) for the one μ > 0 at which ‖y‖² = μ - min p.
    """
    least = p.min(axis=1, keepdims=True)
    gaps = p - least
    # A zero in b can leave two mirror images that fit equally well. A nudge picks one.
    b = np.copysign(np.maximum(np.abs(b), 1e-40), b)
    high = np.maximum(least, 0.0) + np.cbrt(row_squares(b))[:, None]
    low = 1e-90 * high
    for _ in range(60):
        middle = np.sqrt(low * high)  # μ can be of any magnitude, so halve its logarithm.
        is_short = row_squares(b / (middle + gaps))[:, None] > middle - least
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return b / (high + gaps)
