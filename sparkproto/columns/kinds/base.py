"""What a kind of column has to say of itself. The defaults suit one number on a line.

A kind reads a cell as one double, which is what a block holds, or as a row of them (see
`ManyNumbers`). It turns that into the coordinates that are clustered, and a prototype's
coordinates back into the column's own form.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.cells.in_sql import (
    SqlCell,
    is_blank,
    unless,
)
from sparkproto.core.cells.levels import (
    SPACES,
    LevelCount,
    distinct_spellings,
    folded,
    spelled,
)
from sparkproto.core.cells.numbers import sentinels, to_numbers
from sparkproto.core.cells.types import Reader, Sort, sort_of
from sparkproto.core.messages import option
from sparkproto.core.sql import Expression, case


class Glimpse(NamedTuple):
    """What a first look at a column shows."""

    words: Sequence[str]  #: of its name
    examples: Sequence[str]  #: of its cells that are not bare numbers
    ends: Array  #: its least and its greatest value, if every cell is a number; or else empty
    unit: str | None
    asks_for_time: bool  #: whether it holds dates or times, and the user has named it
    is_named: bool
    sort: Sort
    cells: pa.Array  #: of all the rows or of a sample, in their own type


class RuleTerm(NamedTuple):
    """Spark SQL for a value that a rule compares with thresholds."""

    sql: str
    write: Callable[[float], str] = spelled  #: a threshold
    has_nan: bool = False  #: beside null
    has_codes: bool = False  #: whether the codes that mean "missing" may be among its values


@dataclass(frozen=True, kw_only=True)
class Kind(Reader):
    """Its fields are saved with a model, so they hold only what JSON can."""

    name: ClassVar[str]
    example: ClassVar[str] = ""  #: what follows the name in a declaration, as ":24" does
    #: Whether a column of numbers is taken as it is, and only text has to be `read`.
    takes_numbers: ClassVar[bool] = False
    takes_words: ClassVar[bool] = False  #: if so, a cell such as "None" may be a value
    #: Whether it is one plain number, which has a mean and a total, and is scaled with the others.
    is_amount: ClassVar[bool] = False
    is_nominal: ClassVar[bool] = False  #: if so, each of its `parts` is a level, which has a share
    may_be_rating: ClassVar[bool] = False  #: whether a few whole values are answers on a scale
    is_opaque: ClassVar[bool] = False  #: if so, its values mean nothing to a reader
    partner: ClassVar[str | None] = None  #: the kind that it forms a pair with
    points_north: ClassVar[bool] = False  #: on a map, where its partner points east
    absent: ClassVar[str] = "missing"  #: what drift calls a cell without a value
    blank: ClassVar[float] = np.nan  #: what a rule takes a `measure` of a missing cell for
    missing: tuple[str, ...] = ()
    #: For a kind that reads times, the zone whose clocks the fit read. Without one, the fit met
    #: only wall clocks, and a time is read by the clock in which it is shown.
    zone: str | None = None

    # Declaring it, and the evidence for it

    @classmethod
    def declared(cls, detail: str) -> Kind | None:
        """From what follows the colon. None if the kind takes no such detail."""
        return None if detail else cls()

    @property
    def spec(self) -> str:
        return self.name

    def enlist(self, name: str, columns: Any) -> None:
        """Put a column of this kind in its part of the `Declared` columns."""
        columns.others[name] = self

    @classmethod
    def found_among(cls, columns: Mapping[str, Glimpse]) -> dict[str, Kind]:
        """The columns that a first look shows to be of this kind."""
        return {}

    @classmethod
    def found_in(cls, count: LevelCount) -> Kind | None:
        """For a column of text with three levels or more, this kind if its spellings show it."""
        return None

    def undoing(self, name: str, is_text: bool) -> str:
        """The option that undoes the guess that a column is of this kind."""
        return option("kinds", {name: "category" if is_text else "number"})

    def settled(self, name: str, count: LevelCount) -> Kind:
        """With what the column's spellings show."""
        return self

    def settled_by_type(self, name: str, column: Glimpse) -> Kind:
        """The same for a column of numbers or of dates, whose spellings were not counted."""
        return self

    def settled_on(self, name: str, cells: pa.Array, weights: Array, is_named: bool) -> Kind:
        """The same for cells that it `takes_whole`. `is_named` is false if the kind is a guess."""
        return self

    def learnt(self, values: Array, weights: Array) -> Kind:
        """With what a sample of the available values shows."""
        return self

    def note(self, name: str) -> str | None:
        """Any guess that it made when it `learnt`, with the way to undo it."""
        return None

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"kind": self.name}

    # Reading a cell

    @property
    def is_always_spelt(self) -> bool:
        return not self.takes_numbers

    def is_missing(self, spelling: str) -> bool:
        return not folded(spelling) or spelling.strip(SPACES) in self.missing

    def parse(self, spellings: Sequence[str]) -> Sequence[float] | Array:
        """The value of each, or NaN."""
        raise NotImplementedError

    def read(self, spellings: Sequence[str]) -> Array:
        """(n,) doubles, with NaN for a missing value and infinity for a cell of another kind."""
        is_missing = np.array([self.is_missing(text) for text in spellings], dtype=bool)
        values = np.array(self.parse(spellings), float)
        return np.where(is_missing, np.nan, np.where(np.isnan(values), np.inf, values))

    def read_spelt(self, name: str, spellings: Sequence[str], places: Array, skips: bool) -> Array:
        values = self.read(spellings)
        if not skips and np.isinf(values).any():
            cell = spellings[int(np.isinf(values).argmax())]
            raise ValueError(f"{self.misfit(name, cell)}; correct it, or make it null")
        return values[places]

    def read_cells(self, name: str, cells: pa.Array, skips: bool) -> Array:
        if self.is_always_spelt or sort_of(cells.type) not in ("null", "number", "boolean"):
            return self.read_spelt(name, *distinct_spellings(cells, self.zone is not None), skips)
        return np.asarray(to_numbers(cells, ".", self.missing))

    def misfit(self, name: str, cell: str) -> str:
        return f"column {name!r} holds {cell[:40]!r}, which is no {self.spec}"

    def check(self, name: str, values: Array) -> None:
        """Raise for a value that this kind cannot have."""

    # Encoding and decoding

    def values_in(self, block: Block, place: int) -> Array:
        """What was read of the column at this place."""
        return block.values[:, place]

    @property
    def spread(self) -> float:
        """The distance that counts as 1. If it is 0, the coordinates' variances are to sum to 1."""
        return 0.0

    @property
    def dimensions(self) -> float:
        """How many directions the coordinates' variance is spread over."""
        return 1.0

    @property
    def parts(self) -> Sequence[str]:
        """What follows the column's name in the name of each coordinate."""
        return [""]

    @property
    def step(self) -> float:
        """The distance between neighbouring values, or 0 if there is no such gap."""
        return 0.0

    def coordinates(self, values: Array, partner: Array | None = None) -> Array:
        """(n, parts), all NaN for a missing value. `partner` has the values of that column."""
        return values[:, None]

    def encode(self, out: Array, values: Array, partner: Array | None, height: float) -> None:
        """Write the coordinates times `height` into `out`, which holds zeros."""
        out[:] = self.coordinates(values, partner) * height

    def on_line(self, values: Array) -> Array:
        """(n, variables) whose histograms have a valley only where the column has one."""
        return values[:, None]

    def value_of(self, points: Array, partner: Array | None = None) -> Array:
        """(n,) from means or medians of the coordinates, and of the `partner`'s."""
        return points[:, 0]

    def shown(self, value: Any) -> str | float:
        """An available value in the column's own form."""
        return float(value)

    def as_column(self, values: Array) -> Any:
        """Values for a pandas frame."""
        return [self.shown(value) for value in values]

    def traits(self, name: str, values: Array, own: Array, rest: Array) -> list[tuple[str, str]]:
        """The `trait` of each cluster."""
        return [self.trait(name, *each) for each in zip(values, own, rest, strict=True)]

    def trait(self, name: str, value: Any, own: Array, rest: Array) -> tuple[str, str]:
        """A few words for a cluster with this value and these mean coordinates, and a figure."""
        shown = self.shown(value)
        return f"{name} near {shown if isinstance(shown, str) else f'{shown:.4g}'}", ""

    def contrasts(
        self, name: str, values: Array, own: Array, rest: Array
    ) -> Sequence[tuple[str, str | float]]:
        """As `traits`, for clusters that are known only by their centers."""
        return self.traits(name, values, own, rest)

    # Drift and rules, which cut each measure of a column at thresholds

    @property
    def measures(self) -> int:
        return 1

    def measure(self, values: Array, part: int) -> Array:
        return values

    @property
    def edges(self) -> list[float] | None:
        """Between the bins of a measure. None leaves them to the data."""
        return None

    def measure_name(self, name: str, part: int) -> str:
        return name

    def edge_shown(self, edge: float) -> str | float:
        return self.shown(edge)

    def ranges(self, part: int, edges: Sequence[str]) -> list[tuple[str, slice]]:
        """The runs of bins in which drift is described, by their labels. `edges` are as shown."""
        return [(f"above {edge}", slice(at, None)) for at, edge in enumerate(edges, 1)]

    def has_rules(self, sort: Sort) -> bool:
        """Whether a rule can test a column of this sort."""
        return True

    @property
    def is_listed(self) -> bool:
        """Whether a rule names the column's values, in the ways that the rows spell them."""
        return False

    @property
    def takes_plain_text(self) -> bool:
        """Whether a rule may cast a text such as "1.5" to get its value."""
        return not self.is_always_spelt

    def listed_values(self, spellings: Sequence[str]) -> dict[str, float]:
        """By spelling, the values that such a rule does not take for missing."""
        found = zip(spellings, self.read(spellings), strict=True)
        return {text: value for text, value in found if np.isfinite(value)}

    @property
    def named_codes(self) -> dict[int, str]:
        """Values without an order, of which a rule picks some by name, and not by a threshold."""
        return {}

    @property
    def unnamed_codes(self) -> list[int]:
        """Values that have no name in the rows, and that a rule therefore takes for missing."""
        return []

    @property
    def or_unasked(self) -> str:
        """What a rule's words add if it takes the missing values too."""
        return ""

    def rule_test(self, column: str, part: int, is_above: bool, count: LevelCount) -> str | None:
        """For a listed column, any test that takes the place of the list."""
        return None

    def rule_term(self, column: str, part: int, sort: Sort, is_wall_clock: bool) -> RuleTerm | None:
        """A term for a measure of a column in its own type. Without one, a rule takes `sql`."""
        return None

    # SQL and PMML

    def sql(self, cell: SqlCell) -> str:
        if type(self).sql_parse is Kind.sql_parse:
            raise self._without_sql(cell.name)
        sql, text = cell.sql, cell.text(self, self.takes_numbers)
        found = f"coalesce({self.sql_parse(sql, text)}, {sql.dialect.nan})"
        value = sql.let(case([(is_blank(sql, text, self.missing), "NULL")], found))
        if self.takes_numbers:
            value = unless(sql, value, sentinels(self.missing))
        return cell.finite(value)

    def _without_sql(self, name: str) -> ValueError:
        return ValueError(
            f"a model with the {self.name} column {name!r} cannot be written as SQL: leave the "
            "column out, or score with transform"
        )

    def sql_parse(self, sql: Expression, text: str) -> str:
        """As `parse`, with NULL for NaN. A kind without it is refused."""
        raise NotImplementedError

    def sql_coordinates(self, x: str, partner: str | None) -> list[str]:
        return [x]

    def pmml_coordinates(self, apply: Callable[..., Any], x: str) -> list[Any] | None:
        """From the field `x`, by PMML's functions. None if PMML cannot read such a column."""
        return None
