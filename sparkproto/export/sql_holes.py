"""Spark SQL that integrates a row's missing numbers out of a Gaussian, in loops over them.

Written out, that takes p³ / 6 products in 2p layers, which Spark takes far longer to compile than
to run. The loops solve a system of the size of the row's holes, as `Classes.completed` does.
"""

from __future__ import annotations

from collections.abc import Sequence

from sparkproto.core.arrays import Array
from sparkproto.core.sql import Expression, case, number
from sparkproto.core.writer import Term


class HoleSolver:
    """For the (k or 1, p, p) inverses of the covariances of a row's p `numbers`."""

    def __init__(self, sql: Expression, numbers: Sequence[Term], precisions: Array) -> None:
        places = (case([(f"{x} IS NULL", at)]) for at, x in enumerate(numbers))
        self._holes = sql.let(f"filter(array({', '.join(places)}), at -> at IS NOT NULL)")
        self._precisions = [sql.let(_literal(own)) for own in precisions]

    def __call__(self, place: int, gaps: Sequence[Term]) -> str:
        """See `Writer.hole_solver`."""
        holes, precision = self._holes, self._precisions[place % len(self._precisions)]
        count, line = f"size({holes})", f"get({precision}, hole)"
        pull = _sum(f"transform(array({', '.join(gaps)}), (gap, at) -> gap * get({line}, at))")
        equation = f"concat(transform({holes}, at -> get({line}, at)), array({pull}))"
        # Gauss's elimination, which needs no pivoting in a positive definite matrix.
        factor = "get(own, step) / get(get(lines, step), step)"
        reduced = f"transform(own, (x, at) -> x - {factor} * get(get(lines, step), at))"
        triangle = (
            f"aggregate(sequence(0, {count} - 1), transform({holes}, hole -> {equation}), "
            f"(lines, step) -> transform(lines, (own, n) -> if(n > step, {reduced}, own)))"
        )
        change = f"ln(get(own, n)) - power(get(own, {count}), 2) / get(own, n)"
        return case([(f"{count} > 0", _sum(f"transform({triangle}, (own, n) -> {change})"))], 0)


def _sum(values: str) -> str:
    return f"aggregate({values}, 0e0, (total, x) -> total + x)"


def _literal(values: Array) -> str:
    return f"array({', '.join(map(number if values.ndim == 1 else _literal, values))})"
