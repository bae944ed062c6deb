"""What differs between SQL's dialects. Nothing here depends on the settings of a session."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

#: In a literal, these are written as `chr(n)`: their meaning depends on the session's settings, or
#: they cannot be seen. Spark would replace `${...}` by a variable's value, and has no way to write
#: an apostrophe that every setting reads alike.
_SPECIAL = re.compile(r"([\x00-\x1f\x7f-\xa0\\']|\$(?=\{))")
#: The sorts of type that hold numbers.
NUMERIC = ("double", "single", "whole", "decimal", "boolean")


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
