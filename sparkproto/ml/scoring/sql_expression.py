"""An SQL expression that names its intermediate values, and refuses the rows it cannot read."""

from __future__ import annotations

import re
from collections import defaultdict

from sparkproto.ml.scoring.sql_dialects import POSTGRESQL, SPARK, Dialect, case

#: Marks the name of a value until the expression is whole. No literal or column's name holds it.
_MARK = "\0"
_NAME = re.compile(rf"{_MARK}\d+_v\d+")
MOST_CHARACTERS = 1_000_000  #: in all the values
#: Spark generates no code for this, so it does not put the whole expression in one Java method. The
#: JVM never compiles so long a method, and twenty columns would take four times as long.
_NOT_IN_ONE_METHOD = "zip_with(array(0), array(0), (a, b) -> a)"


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

    def whole(self, body: str, is_text: bool = False) -> str:
        refusals = []
        for (why, _), tests in sorted(self._tests.items(), key=lambda item: item[0][0] is None):
            column, result = self._named(case(tests)), "NULL"
            if why is not None:
                message = f"'column ' || {column} || {self.dialect.text(' ' + why)}"
                result = self.dialect.error.format(message)
                result = self.dialect.string(result) if is_text else result
            refusals.append((f"{column} IS NOT NULL", result))
        body = case(refusals, body)
        text = self._as_lambdas(body) if self.dialect is SPARK else self._as_subquery(body)
        return text.replace(_MARK, "_s")

    def _as_lambdas(self, body: str) -> str:
        """Spark allows a subquery in few places, but a function of a one-row array anywhere."""
        self._named(_NOT_IN_ONE_METHOD)
        for depth, layer in reversed(list(enumerate(self._layers, 1))):
            fields = ",\n".join(f"  '{name.partition('.')[2]}', {v}" for name, v in layer.items())
            body = f"transform(array(named_struct(\n{fields}\n)), {_MARK}{depth} ->\n{body})[0]"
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
        end = " OFFSET 0" * (self.dialect is POSTGRESQL) + ") AS t"
        return "\nFROM ".join([f"(SELECT {body}", *selects]) + end * len(selects) + ")"

    def _too_large(self, limit: str) -> ValueError:
        return ValueError(
            f"the model is too large for one expression in {self.dialect.name}, whose limit is "
            f"{limit}; use fewer clusters, columns or levels, or score with transform"
        )


def _depth(value: str) -> int:
    """The last layer that a value reads, or 0."""
    return max(map(int, re.findall(rf"{_MARK}(\d+)", value)), default=0)
