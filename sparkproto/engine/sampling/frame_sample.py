"""The census and the sample of a DataFrame, each in one query that stays in the JVM. See `odds`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from sparkproto.engine import session
from sparkproto.engine.sampling.frame_cells import IN_PIECES, FrameCells, compiled, total
from sparkproto.engine.sampling.odds import (
    BUCKETS,
    STANDS_FOR,
    TURNS,
    Census,
    Odds,
    turn,
)
from sparkproto.kernels.arrays import Array

_INFINITY = "double('Infinity')"
_IS_USABLE = f"coalesce(weight > 0 AND weight < {_INFINITY}, false)"


class FrameSampler:
    """Samples the columns `names` of a frame, by the weights in another column if one is named.

    `width` is the number of entries that a Vector or array column should have, if that is known.
    With `nonzero`, rows of zeros are suspects too. The `carried` columns come along, and have no
    bearing on the draw.
    """

    def __init__(
        self,
        frame: DataFrame,
        names: Sequence[str],
        weight: str | None = None,
        width: int = 0,
        nonzero: bool = False,
        carried: Sequence[str] = (),
    ) -> None:
        self._names = list(dict.fromkeys([*names, *filter(None, [weight]), *carried]))
        self._cells = FrameCells(frame, self._names, len({*names}), weight, width, nonzero)
        self._is_weighted = weight is not None
        self._bucket = f"({self._cells.key} & {BUCKETS - 1})"

    def census(self) -> Census:
        cells = self._cells
        rounds = [cells.measures[at : at + TURNS] for at in range(0, len(cells.measures), TURNS)]
        sums = [
            "count(1)",
            "sum(weight)",
            f"count_if({cells.is_suspect})",
            f"sum(double({total(cells.bytes)}))",
            "min(weight) = max(weight)" if self._is_weighted else "true",
            *(f"avg({_in_turn(measures)})" for measures in rounds),
            *(f"bit_or({word})" for word in cells.marks),
        ]
        bucket = f"if({_IS_USABLE}, {self._bucket}, {BUCKETS}L) + 0 * spark_partition_id()"
        buckets = cells.rows.selectExpr("*", f"{bucket} AS bucket").groupBy("bucket")
        named = [F.expr(f"{text} AS sum{at}") for at, text in enumerate(sums)]
        with session.described(cells.rows.sparkSession, "taking the census"):
            batches = session.collect_arrow(buckets.agg(*named))
        if not any(map(len, batches)):
            raise ValueError("the table has no rows")
        places, *found = (own.to_numpy() for own in pa.Table.from_batches(batches).columns)

        def by_bucket(columns: Sequence[Array], absent: Any) -> Array:
            table = np.full((BUCKETS + 1, len(columns)), absent)
            table[places] = np.transpose(columns).reshape(len(places), -1)
            return table[:BUCKETS]

        counts, weights, suspects, sizes, are_even, *rest = found
        summed = by_bucket(rest[: len(rounds)], np.nan)
        means = [summed[turn(at), at // TURNS] for at in range(len(cells.measures))]
        return Census(
            int(counts.sum()),
            float(by_bucket([weights], 0.0).sum()),
            int(suspects.sum()),
            float(sizes.sum() / counts.sum()),
            by_bucket([counts], 0)[:, 0],
            np.reshape(means, (-1, BUCKETS // TURNS)).T,
            by_bucket(rest[len(rounds) :], np.int64(0)),
            bool(by_bucket([are_even], True).all()),
        )

    def suspects(self) -> DataFrame:
        """The rows that may be empty, or invalid by their numbers, their length or their weight."""
        return self._named(self._cells.rows.where(f"{self._cells.is_suspect} AND {IN_PIECES} = 0"))

    def sample(self, odds: Odds, seed: int) -> DataFrame:
        """The drawn rows, with the column `STANDS_FOR`. It is lazy."""
        cells, relative = self._cells, f"(weight / {odds.mean_weight!r}D)"
        key = cells.exact_key if odds.counts_copies else cells.key
        # In single precision, the draw does not depend on the unit of the weights.
        bits = f"xxhash64({key}, float({relative}), {seed % 2**63}L)"
        draw = f"shiftrightunsigned({bits}, 11) * {2.0**-53!r}D"
        plain = f"({odds.alike!r}D + {odds.by_weight!r}D * {relative})"
        chance, rows = self._chance(odds, plain), cells.rows.where(_IS_USABLE)
        if not odds.counts_copies:
            stands_for = f"1 / least({chance} + {IN_PIECES}, 1D)"
            return compiled(
                lambda zero: self._named(rows.where(f"{draw} < {chance} + {zero}"), stands_for)
            )
        is_crowded = f"{self._bucket} IN ({', '.join(map(str, [-1, *odds.crowded]))})"
        reach = _INFINITY if odds.takes_all else f"if({is_crowded}, {_INFINITY}, {odds.reach!r}D)"
        terms = (
            f"{draw} + {IN_PIECES} AS draw",
            f"if({is_crowded}, {plain}, {chance}) AS chance",
            f"{reach} AS reach",
        )
        # Only the rows that their copies could carry into the sample are brought together.
        rows = rows.selectExpr(*self._own, *terms).where("draw < chance * reach")
        counted = rows.groupBy(*rows.columns).count()
        chance = "chance * least(`count`, reach)"
        if odds.takes_all:  # Rows that `key` cannot tell apart may be many after all.
            chance = f"greatest({chance}, {odds.size}D / count(1) OVER ())"
        drawn = counted.selectExpr("*", f"least({chance}, 1D) AS sure").where("draw < sure")
        # A repeated row comes about as often as in a plain sample, so that counts of rows hold.
        drawn = drawn.selectExpr("*", f"ceil(`count` * {odds.share!r}D) AS times")
        repeated = drawn.selectExpr("*", "explode(sequence(1, times))")
        return self._named(repeated, "`count` / sure / times")

    def _chance(self, odds: Odds, plain: str) -> str:
        measures, marks = self._cells.measures, self._cells.marks
        terms = [
            plain,
            *(
                f"coalesce(pow(({measures[at]} - {center!r}D) * {factor!r}D, 2), 0D)"
                for at, (center, factor) in odds.far.items()
            ),
            *(
                f"double({measures[at]} IS NOT NULL)"
                for at in odds.rare_values
                if at < self._cells.true_numbers
            ),
            *(
                f"double(({marks[at]} & bigint('{mask}')) != 0)"
                for at, mask in odds.rare_marks.items()
            ),
        ]
        return total(terms)

    @property
    def _own(self) -> list[str]:
        return [f"c{at}" for at in range(len(self._names))]

    def _named(self, rows: DataFrame, stands_for: str = "1D") -> DataFrame:
        return rows.selectExpr(*self._own, stands_for).toDF(*self._names, STANDS_FOR)


def _in_turn(measures: Sequence[str]) -> str:
    """The one of these whose turn it is in the row's bucket."""
    cases = " ".join(f"WHEN {at} THEN {measure}" for at, measure in enumerate(measures))
    return f"CASE bucket & {TURNS - 1} {cases} END"
