"""A sample that stands in for a typed table, so that its columns are judged on the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.io.cells import NumberTally
from sparkproto.spark.sample.odds import SampleSize

if TYPE_CHECKING:
    from sparkproto.io.table import Column, Contents, Table


class Wish(NamedTuple):
    """What sample a fit wants."""

    size_for: Callable[[int], SampleSize]  #: given about how many numbers a row holds
    seed: int
    weight: str | None
    is_unused: Callable[[str], bool]  #: whether the fit will not read a column of this name


@dataclass(frozen=True)
class Sample:
    """Rows of a table, in their own types. They may be all of a small table that Spark holds."""

    held: Table
    rows: int  #: in the whole table
    stands_for: Array | None  #: None if these are all the rows
    numbers: Array  #: each row's number in the table, from 1, or 0 if the table has no order
    frame: Any = None  #: in Spark, the table, whose metadata names the entries of a Vector

    def contents(self) -> Contents:
        """What the whole table holds. Counts, totals and distinct values are estimates."""
        found = self.held.contents()
        if self.stands_for is None:
            return found
        readable = {c.name for c in found.columns if c.kind == "number" and not c.problem}
        numbers = self.held.rows(readable)
        columns = [
            self._scaled(c, numbers[c.name] if c.name in readable else None) for c in found.columns
        ]
        return replace(found, rows=self.rows, columns=columns, is_exact=False)

    def _scaled(self, column: Column, cells: pa.ChunkedArray | None) -> Column:
        assert self.stands_for is not None
        if column.problem:
            sample = f"a sample of {len(self.stands_for):,} of the {self.rows:,} rows"
            return replace(column, problem=f"in {sample}, {column.problem}")
        if cells is None:
            return column
        values = cells.cast(pa.float64(), safe=False).to_numpy()
        is_known, shares = values == values, self.stands_for / self.stands_for.sum()
        count = round(self.rows * (1 - shares[~is_known].sum()))
        count = count if is_known.all() else min(count, self.rows - 1)
        with np.errstate(all="ignore"):
            total = float(count * np.average(values[is_known], weights=shares[is_known]))
        tally: NumberTally = replace(column.numbers, count=count, total=total)
        if tally.whole:
            tally = replace(tally, distinct=tally.distinct.among(values[is_known], count))
        survey = replace(column.survey, filled=count, point=tally, comma=tally, both=count)
        return replace(column, survey=survey)
