"""What the census and the draw need of each row of a DataFrame, as SQL. See `odds`.

It is text, since each Column operation takes several calls to the JVM. Most of these expressions
run twice on every row of the table, so each is the cheapest that will do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.engine import session
from sparkproto.engine.reading.decode import LARGEST_VALUE
from sparkproto.engine.reading.expressions import is_packed, is_vector, resolve, sort_in
from sparkproto.engine.sampling.odds import (
    LEADING_NUMBER,
    MARK_SHIFTS,
    MOST_COLUMNS,
    MOST_ENTRIES,
    evenly,
)

_NAN = "double('NaN')"
#: No row is too large for weighted distances unless a value or its weight is past this.
_SUSPECT = "1e100D"
#: The JVM only interprets a longer method, which is some fifty times as slow.
_MOST_METHOD_BYTES = 8000
#: Spark has no compiler for `map_filter`, so it compiles a step that holds this zero in pieces.
IN_PIECES = "if(spark_partition_id() < 0, size(map_filter(map(0, 0), (k, v) -> true)), 0)"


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
        self._shared: list[str] = []  #: columns of `rows`, beside `combined`
        self._odd: list[str] = []  #: conditions, of which one makes a row a suspect
        self._empty: list[str] = []  #: conditions, which together do
        selected, numbers, longs, texts = list[Column](), list[str](), list[str](), list[str]()
        for at, name in enumerate(names):
            (found, field), own = resolve(frame, name, "column"), f"c{at}"
            kind, is_text = field.dataType, sort_in(frame, name) == "text"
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
        self._add_numbers(numbers, longs)
        #: The later measures are the numbers that texts start with.
        self.true_numbers = len(self.measures)
        self._add_texts(texts)
        # A hash skips null, so rows that differ only in where they have one would share it.
        self._hashed += [f"coalesce({value}, {_NAN})" for value in longs]
        #: Equal only for copies of a row.
        self.exact_key = _hash([*self._hashed, *(f"coalesce({x}, {_NAN})" for x in numbers)])
        #: Quicker, but also equal for rows that differ only far below their largest number. That
        #: is why a bigint, which may be a time in nanoseconds, is hashed by itself.
        self.key = _hash([*self._hashed, "combined"])
        if self._empty:
            self._odd.append(" AND ".join(self._empty))
        if weight:
            self._odd.append(f"coalesce(weight NOT BETWEEN 0 AND {_SUSPECT}, true)")
        self.is_suspect = f"coalesce({' OR '.join(['false', *self._odd])}, false)"
        own = f"double(c{names.index(weight)})" if weight else "1D"
        self.rows = compiled(
            # Spark would copy these to each use, but not past one that looks nondeterministic.
            lambda zero: frame.select(*selected).selectExpr(
                "*",
                f"{own} AS weight",
                f"{_combined(numbers)} + 0 * spark_partition_id() + {zero} AS combined",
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
        self._hashed.append(own)
        length = f"coalesce({size}, if({values} IS NULL, 0, size({values})))"
        self.bytes.append(f"8 * {length}")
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
    size = session.longest_method(plain)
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
