"""Writing SQL: what differs between the dialects, and an expression with named parts."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

#: In a literal, these are written as `chr(n)`: their meaning depends on the session's settings, or
#: they cannot be seen. Spark would replace `${...}` by a variable's value, and has no way to write
#: an apostrophe that every setting reads alike.
_SPECIAL = re.compile(r"([\x00-\x1f\x7f-\xa0\\']|\$(?=\{))")
#: The sorts of type that hold numbers.
NUMERIC = ("double", "single", "whole", "decimal", "boolean")


#: Marks the name of a value until the expression is whole. No literal or column's name holds it.
_MARK = "\0"
_NAME = re.compile(rf"{_MARK}\d+_v\d+")
MOST_CHARACTERS = 1_000_000  #: in all the values
#: Spark generates no code for this, so it does not put the whole expression in one Java method. The
#: JVM never compiles so long a method, and twenty columns would take four times as long.
_NOT_IN_ONE_METHOD = "zip_with(array(0), array(0), (a, b) -> a)"


@dataclass(frozen=True, kw_only=True)
class Dialect:
    name: str
    quote: str  #: around a name
    text_type: str
    double_type: str
    #: By sort of type, the database's names for it. What is not listed is read as text.
    types: Mapping[str, Sequence[str]]
    bytewise: str  #: a text, without the collation of its column or of the session
    matches: str  #: a text, and a regular expression
    group: str = "regexp_extract({0}, {1}, {2})"  #: those, and the number of a group
    backreference: str = "\\"  #: before the number of a group, in a replacement
    utc: str  #: a column of instants as ISO text, by the clocks of Greenwich
    shown: str  #: the same, by the session's clocks
    iso: str  #: a column of dates, or of timestamps without a zone, as ISO text
    #: Whole seconds since 1970 and the name of a zone, to those seconds by the zone's clocks.
    in_zone: str
    entry: str  #: doubles with commas between them, and a place among those from 0
    error: str  #: ends the query with a message, which is not constant
    most_values: float = math.inf  #: in one SELECT

    def identifier(self, name: str) -> str:
        if "\0" in name:
            raise ValueError(f"SQL cannot hold the column name {name!r}; rename the column")
        if self is SPARK and "${" in name:
            return f"IDENTIFIER({self.text('`' + name.replace('`', '``') + '`')})"
        return self.quote + name.replace(self.quote, 2 * self.quote) + self.quote

    def text(self, value: str) -> str:
        if "\0" in value and self is POSTGRESQL:
            raise ValueError(f"PostgreSQL cannot hold the text {value!r}")
        parts = [
            f"chr({ord(part)})" if at % 2 else f"'{part}'"
            for at, part in enumerate(_SPECIAL.split(value))
            if part
        ]
        return _joined(parts or ["''"])

    def opaque(self, value: str) -> str:
        """A text that nobody has to read. Spark plans one literal far faster than its pieces."""
        if self is SPARK and _SPECIAL.search(value):
            return self.string(f"X'{value.encode().hex()}'")
        return self.text(value)

    def has_type(self, column: str, *sorts: str) -> str:
        names = [name for sort in sorts for name in self.types[sort]]
        if self is POSTGRESQL:  # `coalesce` gives a domain its base type.
            listed = f"CAST('{{{','.join(names)}}}' AS REGTYPE[])"
            return f"pg_typeof(coalesce({column}, NULL)) = ANY({listed})"
        return self.matches.format(f"typeof({column})", f"'^({'|'.join(names)})$'")

    def has_match(self, text: str, pattern: str) -> str:
        return self.matches.format(text, self.opaque(pattern))

    def looked_up(self, text: str, codes: Mapping[str, int]) -> str:
        """The code of a text, or NULL."""
        pairs = [(self.opaque(key), code) for key, code in codes.items()]
        if self is SPARK:  # Its CASE would compute the text again for each branch.
            listed = ", ".join(f"{key}, {code}" for key, code in pairs)
            return f"try_element_at(map({listed}), {text})"
        return f"CASE {text} {' '.join(f'WHEN {key} THEN {code}' for key, code in pairs)} END"

    @property
    def nan(self) -> str:
        return self.double("'NaN'")

    def double(self, value: str) -> str:
        return f"CAST({value} AS {self.double_type})"

    def string(self, value: str) -> str:
        return f"CAST({value} AS {self.text_type})"


SPARK = Dialect(
    name="Spark SQL",
    quote="`",
    text_type="STRING",
    double_type="DOUBLE",
    types={
        "double": ["double"],
        "single": ["float"],
        "whole": [".*int"],
        "decimal": ["decimal.*"],
        "boolean": ["boolean"],
        "date": ["date"],
        "timestamp": ["timestamp_ntz"],
        "instant": ["timestamp"],
    },
    bytewise="CAST(CAST({0} AS BINARY) AS STRING)",
    matches="{0} RLIKE {1}",
    backreference="$",
    # Spark's own conversions pass through the session's clock, which repeats an hour each year.
    utc="CAST(TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * "
    "unix_micros(CAST({0} AS TIMESTAMP_LTZ)) AS STRING)",
    shown="CAST({0} AS STRING)",
    iso="CAST({0} AS STRING)",
    in_zone="unix_seconds(from_utc_timestamp(timestamp_seconds(CAST({0} AS BIGINT)), {1}))",
    entry="get(array({0}), {1})",  # In ANSI mode, brackets would fail for a NULL place.
    error="raise_error({0})",
)
DUCKDB = Dialect(
    name="DuckDB",
    quote='"',
    text_type="VARCHAR",
    double_type="DOUBLE",
    types={
        "double": ["DOUBLE"],
        "single": ["FLOAT"],
        "whole": [".*INT", "U?INTEGER"],
        "decimal": ["DECIMAL.*"],
        "boolean": ["BOOLEAN"],
        "date": ["DATE"],
        "timestamp": ["TIMESTAMP(_.*)?"],
        "instant": ["TIMESTAMP.* WITH TIME ZONE", "TIMESTAMPTZ.*"],
    },
    bytewise='({0} COLLATE "binary")',
    matches="regexp_matches({0}, {1})",
    utc="CAST(make_timestamp(epoch_us(CAST({0} AS TIMESTAMPTZ))) AS VARCHAR)",
    shown="CAST(CAST({0} AS TIMESTAMP) AS VARCHAR)",
    iso="CAST({0} AS VARCHAR)",
    in_zone="epoch(timezone({1}, to_timestamp({0})))",
    entry="[{0}][{1} + 1]",
    error="error({0})",
)
# A cast to text would follow `DateStyle`, which JSON does not.
_ISO = "replace(to_json({}) #>> '{{{{}}}}', 'T', ' ')"
POSTGRESQL = Dialect(
    name="PostgreSQL",
    quote='"',
    text_type="TEXT",
    double_type="DOUBLE PRECISION",
    types={
        "double": ["float8"],
        "single": ["float4"],
        "whole": ["int2", "int4", "int8"],
        "decimal": ["numeric"],
        "boolean": ["bool"],
        "date": ["date"],
        "timestamp": ["timestamp"],
        "instant": ["timestamptz"],
    },
    bytewise='({0} COLLATE "C")',
    matches="{0} ~ {1}",
    group="(regexp_match({0}, {1}))[{2}]",
    utc=_ISO.format("timezone('UTC', CAST(to_json({0}) #>> '{{}}' AS TIMESTAMPTZ))"),
    shown=_ISO.format("CAST(to_json({0}) #>> '{{}}' AS TIMESTAMP)"),
    iso=_ISO.format("{0}"),
    # Without the colon, a zone such as CET would be taken for an abbreviation with no summer time.
    in_zone="date_part('epoch', timezone(':' || {1}, to_timestamp({0})))",
    entry="(CAST('{{{0}}}' AS DOUBLE PRECISION[]))[{1} + 1]",
    error="CAST({0} AS INTEGER)",
    most_values=1664,
)
DIALECTS = {"spark": SPARK, "duckdb": DUCKDB, "postgresql": POSTGRESQL}


def _joined(texts: Sequence[str]) -> str:
    """In halves, as `total` is."""
    if len(texts) > 16:
        texts = [_joined(texts[: len(texts) // 2]), _joined(texts[len(texts) // 2 :])]
    return f"({' || '.join(texts)})" if len(texts) > 1 else texts[0]


def number(value: float) -> str:
    """Every digit of a double. The exponent keeps Spark and DuckDB from reading a decimal."""
    text = repr(float(value))
    return text if "e" in text else f"{text}e0"


def total(terms: Sequence[str]) -> str:
    """A sum in halves, since parsers limit the depth of an expression."""
    if len(terms) <= 16:
        return f"({' + '.join(terms) or 0})"
    return f"({total(terms[: len(terms) // 2])} + {total(terms[len(terms) // 2 :])})"


def case(branches: Iterable[tuple[str, object]], otherwise: object = "NULL") -> str:
    tests = " ".join(f"WHEN {test} THEN {value}" for test, value in branches)
    rest = "" if otherwise == "NULL" else f" ELSE {otherwise}"
    return f"CASE {tests}{rest} END" if tests else str(otherwise)


class Expression:
    """Values that are computed once and used many times, in layers that each see the earlier ones.

    Only a value of the first layer may name a column, so no value's name can hide a column.
    """

    def __init__(self, dialect: Dialect) -> None:
        self.dialect, self._layers, self._size = dialect, list[dict[str, str]](), 0
        #: Tests with the columns that they are about, by the error that they raise and their layer.
        self._tests: dict[tuple[str | None, int], list[tuple[str, str]]] = defaultdict(list)

    def let(self, value: str) -> str:
        """A name for the value."""
        self._size += len(value)
        if self._size > MOST_CHARACTERS:
            raise self._too_large(f"{MOST_CHARACTERS:,} characters")
        return self._named(value)

    def _named(self, value: str) -> str:
        if (depth := _depth(value)) == len(self._layers):
            self._layers.append({})
        name = (
            f"{_MARK}{depth + 1}{'.' if self.dialect is SPARK else '_'}v{len(self._layers[depth])}"
        )
        self._layers[depth][name] = value
        return name

    def refuse(self, test: str, column: str, why: str | None) -> None:
        """A row that meets the test ends the query with an error, or without a reason is NULL."""
        self._tests[why, _depth(test)].append((test, self.dialect.text(repr(column))))

    def whole(self, body: str, is_text: bool = False, is_whole: bool = False) -> str:
        """The `body` gives a text, a whole number or else a double."""
        refusals = []
        for (why, _), tests in sorted(self._tests.items(), key=lambda item: item[0][0] is None):
            column, result = self._named(case(tests)), "NULL"
            if why is not None:
                message = f"'column ' || {column} || {self.dialect.text(' ' + why)}"
                result = self.dialect.error.format(message)
                result = self.dialect.string(result) if is_text else result
            refusals.append((f"{column} IS NOT NULL", result))
        body = case(refusals, body)
        kind = "STRING" if is_text else "INT" if is_whole else "DOUBLE"
        text = self._as_lambdas(body, kind) if self.dialect is SPARK else self._as_subquery(body)
        return text.replace(_MARK, "_s")

    def _as_lambdas(self, body: str, kind: str) -> str:
        """Spark allows a subquery in few places, but a function of a one-row array anywhere.

        `aggregate` states its type. To find that of `transform` takes twice as long at each layer.
        """
        nothing, body = f"CAST(NULL AS {kind})", f"CAST({body} AS {kind})"
        self._named(_NOT_IN_ONE_METHOD)
        for depth, layer in reversed(list(enumerate(self._layers, 1))):
            fields = ",\n".join(f"  '{name.partition('.')[2]}', {v}" for name, v in layer.items())
            function = f"({_MARK}{depth}_, {_MARK}{depth}) ->\n{body}"
            body = f"aggregate(array(named_struct(\n{fields}\n)), {nothing}, {function})"
        return body

    def _as_subquery(self, body: str) -> str:
        """Each SELECT hands on what a later one needs."""
        needed, selects = set(_NAME.findall(body)), []
        for layer in reversed(self._layers):
            fields = [f"{layer[n]} AS {n}" if n in layer else n for n in sorted(needed)]
            if len(fields) > self.dialect.most_values:
                raise self._too_large(f"{self.dialect.most_values:,} values in a SELECT")
            selects.append("(SELECT\n  " + ",\n  ".join(fields))
            needed = {used for n in needed for used in _NAME.findall(layer.get(n, n))}
        # Without an offset, PostgreSQL would write each value out again wherever it is used.
        end = " OFFSET 0) AS t" if self.dialect is POSTGRESQL else ") AS t"
        return "\nFROM ".join([f"(SELECT {body}", *selects]) + end * len(selects) + ")"

    def _too_large(self, limit: str) -> ValueError:
        return ValueError(
            f"the model is too large for one expression in {self.dialect.name}, whose limit is "
            f"{limit}; use fewer clusters, columns or levels, or score with transform"
        )


def _depth(value: str) -> int:
    """The last layer that a value reads, or 0."""
    return max(map(int, re.findall(rf"{_MARK}(\d+)", value)), default=0)
