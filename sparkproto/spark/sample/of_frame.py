"""The census and the sample of a DataFrame, each in one query that stays in the JVM. See `odds`.

It is text, since each Column operation takes several calls to the JVM. Most of these expressions
run twice on every row of the table, so each is the cheapest that will do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.core.arrays import Array
from sparkproto.spark import internals, session
from sparkproto.spark.reading.decode import LARGEST_VALUE
from sparkproto.spark.reading.expressions import is_packed, is_vector, resolve, sort_in
from sparkproto.spark.sample.odds import (
    BUCKETS,
    LEADING_NUMBER,
    MARK_SHIFTS,
    MOST_COLUMNS,
    MOST_ENTRIES,
    PLAIN_NUMBER,
    STANDS_FOR,
    TURNS,
    Census,
    Odds,
    Repeats,
    evenly,
    turn,
)

_NAN = "double('NaN')"
#: No row is too large for weighted distances unless a value or its weight is past this.
_SUSPECT = "1e100D"
#: The JVM only interprets a longer method, which is some fifty times as slow.
_MOST_METHOD_BYTES = 8000
#: Spark has no compiler for `map_filter`, so it compiles a step that holds this zero in pieces.
IN_PIECES = "if(spark_partition_id() < 0, size(map_filter(map(0, 0), (k, v) -> true)), 0)"
#: Spark would copy an expression to each use, but not past this zero, which looks nondeterministic.
_ONCE = "0 * spark_partition_id()"
#: The entries of an array that a glimpse takes. Hashing them all takes as long as the other work.
_GLIMPSED = 4
_INFINITY = "double('Infinity')"
_IS_USABLE = f"coalesce(weight > 0 AND weight < {_INFINITY}, false)"


class FrameCells:
    """`rows` has the `names` as c0, c1, ..., a `weight`, and what the expressions refer to.

    The first `count` columns bear on the draw. See `FrameSampler` for the other arguments.
    """

    def __init__(
        self,
        frame: DataFrame,
        names: Sequence[str],
        count: int,
        weight: str | None,
        width: int,
        nonzero: bool,
    ) -> None:
        self.measures: list[str] = []  #: null where the value is missing or invalid
        self.marks: list[str] = []  #: a shift takes only the last six bits of its count
        self.bytes = [str(8 * len(names))]
        self._width, self._nonzero = width, nonzero
        self._hashed: list[str] = []
        self._arrays: list[str] = []
        self._glimpses: list[str] = []  #: of each array, its ends and a few of its entries
        self._shared: list[str] = []  #: columns of `rows`, beside `combined`
        self._odd: list[str] = []  #: conditions, of which one makes a row a suspect
        self._empty: list[str] = []  #: conditions, which together do
        selected, numbers, longs, texts = list[Column](), list[str](), list[str](), list[str]()
        for at, name in enumerate(names):
            (found, field), own = resolve(frame, name, "column"), f"c{at}"
            kind, is_text = field.dataType, sort_in(frame, name) == "text"
            if isinstance(kind, T.MapType):  # Spark can neither hash a map nor group by one.
                found = F.map_entries(found)
            selected.append(found.alias(own))
            if is_text:
                self.bytes.append(f"coalesce(octet_length({own}), 0)")
            if at >= count:
                continue
            if is_packed(kind):
                selected.append((F.unwrap_udt(found) if is_vector(kind) else found).alias(f"p{at}"))
                self._add_array(f"p{at}", isinstance(kind, T.ArrayType))
            elif isinstance(kind, T.NumericType | T.BooleanType):
                (longs if isinstance(kind, T.LongType) else numbers).append(f"double({own})")
            elif is_text:
                texts.append(f"string({own})")
            else:
                self._hashed.append(f"xxhash64({own})")
                if isinstance(kind, T.ArrayType | T.MapType):
                    self.bytes.append(f"24 * greatest(size({own}), 0)")
        self._add_numbers(numbers, longs)
        #: The later measures are the numbers that texts start with.
        self.true_numbers = len(self.measures)
        self._add_texts(texts)
        # A hash skips null, so rows that differ only in where they have one would share it.
        self._hashed += [f"coalesce({value}, {_NAN})" for value in longs]
        #: Equal only for copies of a row.
        filled = (f"coalesce({value}, {_NAN})" for value in numbers)
        self.exact_key = _hash([*self._arrays, *self._hashed, *filled])
        #: Quicker, but also equal for rows that differ only far below their largest number. That
        #: is why a bigint, which may be a time in nanoseconds, is hashed by itself.
        self.key = _hash([*self._arrays, *self._hashed, "combined"])
        #: Quicker still, since it takes only a glimpse of an array. That tells real numbers apart.
        self.quick_key = _hash([*self._glimpses, *self._hashed, "combined"])
        if self._empty:
            self._odd.append(" AND ".join(self._empty))
        if weight:
            self._odd.append(f"coalesce(weight NOT BETWEEN 0 AND {_SUSPECT}, true)")
        self.is_suspect = f"coalesce({' OR '.join(['false', *self._odd])}, false)"
        own = f"double(c{names.index(weight)})" if weight else "1D"
        self.rows = compiled(
            lambda zero: frame.select(*selected).selectExpr(
                "*",
                f"{own} AS weight",
                f"{_combined(numbers)} + {_ONCE} + {zero} AS combined",
                *self._shared,
            )
        )

    def _add_numbers(self, numbers: Sequence[str], longs: Sequence[str]) -> None:
        if numbers:
            self._odd.append(f"NOT abs(combined) <= {_SUSPECT}")
            self._empty.append(f"combined = {_combined(['null'] * len(numbers))}")
        self._empty += [f"{value} IS NULL" for value in longs]
        values = [*numbers, *longs]
        known = ", ".join(["null", *(f"nanvl({value}, null)" for value in values)])
        ends = ["low", "high"] if len(values) > MOST_COLUMNS else []
        if values and (ends or self._nonzero):
            self._shared += [f"least({known}) AS low", f"greatest({known}) AS high"]
        if values and self._nonzero:
            self._odd.append("(low = 0 AND high = 0)")
        measured = [values[at] for at in evenly(len(values), MOST_COLUMNS)]
        self.measures += map(_finite, measured + ends)

    def _add_texts(self, texts: Sequence[str]) -> None:
        self._shared += [f"hash({text}) AS h{at}" for at, text in enumerate(texts)]
        self._hashed += [f"h{at}" for at in range(len(texts))]
        self._empty += [f"coalesce({text}, '') = ''" for text in texts]
        for at in evenly(len(texts), MOST_COLUMNS):
            text = texts[at]
            digits = f"regexp_extract({text}, '{LEADING_NUMBER}', 0)"
            number = f"double(nullif(replace({digits}, ',', '.'), ''))"
            # Digits and signs come before the colon, which spares words the regular expression.
            self.measures.append(f"if({text} < ':', {number}, null)")
            self.marks += [f"shiftleft(1L, shiftright(h{at}, {by}))" for by in MARK_SHIFTS]
            is_plain = f"if({text} < ':', {text} RLIKE '{PLAIN_NUMBER}', {text} IS NULL)"
            self.marks.append(f"if({is_plain}, 1L, 2L)")

    def _add_array(self, own: str, is_array: bool) -> None:
        values, size = (own, "null") if is_array else (f"{own}.values", f"{own}.size")
        most = f"array_max({values})"  # It is NaN if any entry is.
        ends = f"low_{own}", f"high_{own}"
        self._shared += [
            f"array_min({values}) AS {ends[0]}",
            f"nanvl({most}, array_max(array_remove({values}, {_NAN}))) AS {ends[1]}",
        ]
        places = evenly(self._width or MOST_ENTRIES, MOST_ENTRIES)
        entries = {f"{own}_{at}": f"if({size} IS NULL, get({values}, {at}), null)" for at in places}
        self._shared += [f"{entry} AS {name}" for name, entry in entries.items()]
        self.measures += map(_finite, [*ends, *entries])
        self._arrays.append(own)
        glimpse = _hash([*ends, *(f"{own}_{places[at]}" for at in evenly(len(places), _GLIMPSED))])
        self._glimpses.append(f"if({size} IS NULL, {glimpse}, xxhash64({own}))")
        length = f"coalesce({size}, if({values} IS NULL, 0, size({values})))"
        self.bytes.append(f"8 * {length}")
        self.marks.append(f"shiftleft(1L, hash({length}))")  # A rare length is always drawn.
        self._odd += [f"abs({end}) > {_SUSPECT}" for end in ends]
        self._empty.append(f"{ends[1]} IS NULL")
        if self._width:
            self._odd.append(f"{length} != {self._width}")
        if self._nonzero:
            self._odd.append(f"({ends[0]} = 0 AND {ends[1]} = 0)")


def compiled(query: Callable[[str], DataFrame]) -> DataFrame:
    """The `query`, given a zero to add to its long expression, in a form that the JVM compiles.

    Spark makes one method of a whole stage, which is quickest if the JVM will take it.
    """
    plain = query("0")
    size = internals.longest_method(plain)
    return plain if size is not None and size < _MOST_METHOD_BYTES else query(IN_PIECES)


def _hash(values: Sequence[str]) -> str:
    return f"xxhash64({', '.join(['0', *values])})"


def _combined(values: Sequence[str]) -> str:
    """A sum with irrational factors, so that whole numbers seldom give the same one."""
    filled = (f"coalesce(nanvl({value}, null), 0.37D)" for value in values)
    return total(["0D", *(f"{x} * {math.exp(1 / (at + 2))!r}D" for at, x in enumerate(filled))])


def _finite(value: str) -> str:
    """Spark sorts NaN above infinity."""
    return f"if(abs({value}) <= {LARGEST_VALUE}D, double({value}), null)"


def total(terms: Sequence[str]) -> str:
    """Their sum, by halves, since Spark recurses through a long chain."""
    half = len(terms) // 2
    return f"({total(terms[:half])} + {total(terms[half:])})" if half else terms[0]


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
        self._key = self._cells.quick_key if width else self._cells.key
        self._census: Census | None = None

    @property
    def _bucket(self) -> str:
        return f"({self._key} & {BUCKETS - 1})"

    def census(self) -> Census:
        """It takes one read, and another if rows look alike at a glimpse of their arrays."""
        if self._census is None:
            self._census = self._counted()
            if self._key != self._cells.key and Repeats.of(self._census.counts).matter:
                self._key = self._cells.key
                self._census = self._counted()
        return self._census

    def _counted(self) -> Census:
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
        bucket = f"if({_IS_USABLE}, {self._bucket}, {BUCKETS}L) + {_ONCE}"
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
        key = cells.exact_key if odds.counts_copies else self._key
        # In single precision, the draw does not depend on the unit of the weights.
        bits = f"xxhash64({key}, float({relative}), {seed % 2**63}L)"
        draw = f"shiftrightunsigned({bits}, 11) * {2.0**-53!r}D"
        plain = f"({odds.alike!r}D + {odds.by_weight!r}D * {relative})"
        chance, rows = self._chance(odds, plain), cells.rows.where(_IS_USABLE)
        if not odds.counts_copies:

            def query(zero: str) -> DataFrame:
                terms = f"{draw} + {_ONCE} + {zero} AS draw", f"{chance} AS chance"
                drawn = rows.selectExpr(*self._own, *terms).where("draw < chance")
                # This ends the stage, so that what a caller selects cannot lengthen its method.
                return self._named(drawn, f"1 / least(chance + {IN_PIECES}, 1D) AS stands_for")

            return compiled(query)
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
        gaps = (
            f"(({measures[at]} - {center!r}D) * {factor!r}D)"
            for at, (center, factor) in odds.far.items()
        )
        terms = [
            plain,
            # Spark computes a repeated factor once, and its `pow` is a slow call.
            *(f"coalesce({gap} * {gap}, 0D)" for gap in gaps),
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
