"""How rows pass from one division into clusters to another: of two models, or of two dates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.auto.columns.choice import require_numbers
from sparkproto.auto.new_rows import refuse_other_units, rows_of
from sparkproto.auto.report.plots import colour
from sparkproto.auto.stages import Stages
from sparkproto.core.cells.names import find, places_of
from sparkproto.core.messages import counted, listing, option
from sparkproto.export.scorer import flattened
from sparkproto.io.table import Table
from sparkproto.spark import session
from sparkproto.spark.html import render
from sparkproto.spark.reading.expressions import column, is_real, number, resolve, typed
from sparkproto.spark.reading.frames import Frame, adapt, names_in
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.row_step import Output
from sparkproto.spark.settings import any_names, names, text

NEW, LOST, NO_CLUSTER = "(new)", "(lost)", "(no cluster)"
#: Where `transform` and the command put a row's cluster, with the names first.
_CLUSTER_COLUMNS = ("clusterName", "cluster_name", "prediction", "cluster")
_MAX_FLOWS = 100_000  #: pairs of clusters, which bounds what the driver receives
_MAX_SHOWN = 30  #: clusters on a side of the page
_MAX_MOVES = 8  #: that are listed as the largest
#: The height of all the bars, and the room for a label between two.
_BAR_PIXELS, _LABEL_PIXELS = 280, 18


class Flows:
    """What `compare` and `migration` return. It shows itself in a notebook.

    - `table`: the rows, from (down) × to (across).
    - `flows`: a line for each pair with any rows: `from`, `to`, `rows`, and for each total `x` the
      columns `x before` and `x after`.
    - `moved`: the share of the common rows that changed cluster. It is NaN if there are none.
    - `new` and `lost`: the rows that only the later table has, or only the earlier.
    - `html` and `save(path)`: one page, with no script and no outside link.
    """

    def __init__(
        self,
        title: str,
        flows: pd.DataFrame,
        stayed: np.ndarray,
        hints: Sequence[Mapping[Any, str]] = ({}, {}),
    ) -> None:
        """`stayed` marks the `flows` that are no move. `hints` name each side's numbers."""
        self._title, self._hints = title, hints
        order = sorted(range(len(flows)), key=lambda at: [*map(_rank, flows.iloc[at, :2])])
        self.flows = flows.iloc[order].reset_index(drop=True)
        is_new, is_lost = self.flows["from"] == NEW, self.flows["to"] == LOST
        self._is_move, rows = ~(stayed[order] | is_new | is_lost), self.flows["rows"]
        self.new, self.lost = int(rows[is_new].sum()), int(rows[is_lost].sum())
        self._common = int(rows.sum()) - self.new - self.lost
        self.moved = float(rows[self._is_move].sum() / self._common) if self._common else np.nan
        sides = (
            pd.Index(sorted(set(self.flows[side]), key=_rank), name=side) for side in ("from", "to")
        )
        self.table = pd.DataFrame(0, *sides)
        for source, target, count in self.flows.iloc[:, :3].itertuples(index=False):
            self.table.loc[source, target] = count

    @property
    def _headline(self) -> str:
        told = "No row is in both tables."
        if self._common:
            told = f"{self.moved:.1%} of the {counted(self._common, 'common row')} changed cluster."
        return f"{told} New: {self.new:,}. Lost: {self.lost:,}." if self.new or self.lost else told

    @property
    def html(self) -> str:
        return render("auto/report/document.html", title=self._title, fragment=self._repr_html_())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `html` to a file on this machine."""
        Path(path).write_bytes(self.html.encode("utf-8", "replace"))

    def _label(self, side: int, cluster: Any) -> str:
        hint = self._hints[side].get(cluster)
        return f"{cluster} {hint}" if hint else str(cluster)

    def _repr_html_(self) -> str:
        largest = (self.table.sum(axis=1 - side).nlargest(_MAX_SHOWN).index for side in (0, 1))
        shown = self.table.loc[self.table.index.isin(next(largest))]
        shown = shown.loc[:, shown.columns.isin(next(largest))]
        labels = [[self._label(side, own) for own in shown.axes[side]] for side in (0, 1)]
        moves = self.flows[self._is_move].nlargest(_MAX_MOVES, "rows")
        return render(
            "auto/segments/flows.html",
            title=self._title,
            headline=self._headline,
            labels=labels,
            counts=shown.to_numpy().tolist(),
            is_cut=shown.shape != self.table.shape,
            picture=_picture(shown),
            header=list(self.flows.columns),
            moves=[
                [self._label(0, source), self._label(1, target), *figures]
                for source, target, *figures in moves.itertuples(index=False)
            ],
            totals=self._totals(),
        )

    def _totals(self) -> list[list[Any]]:
        """By cluster, its rows and totals before and after. The first line is the header."""
        if not (amounts := list(self.flows.columns[3:])):
            return []
        counts = self.flows.assign(
            **dict.fromkeys(["rows before", "rows after"], self.flows["rows"])
        )
        header = ["rows before", "rows after", *amounts]
        sums = {
            name: counts.groupby("to" if at % 2 else "from", sort=False)[name].sum()
            for at, name in enumerate(header)
        }
        clusters = sorted({*self.table.index, *self.table.columns} - {NEW, LOST}, key=_rank)
        lines = [[str(own), *(sums[name].get(own, 0) for name in header)] for own in clusters]
        return [["cluster", *header], *lines[:_MAX_SHOWN]]

    def __repr__(self) -> str:
        return f"{self._headline}\n{self.table.to_string(max_rows=_MAX_SHOWN, max_cols=_MAX_SHOWN)}"


def _rank(cluster: Any) -> tuple[Any, ...]:
    special = (NO_CLUSTER, NEW, LOST)
    return special.index(cluster) if cluster in special else -1, isinstance(cluster, str), cluster


class _Picture(NamedTuple):
    height: float
    bars: list[list[tuple[float, float, str]]]  #: for each side: the top, the height, the colour
    bands: list[tuple[float, float, float, str]]  #: the top on each side, the height, the colour


def _picture(table: pd.DataFrame) -> _Picture:
    """An alluvial diagram. A cluster has the same colour on both sides."""
    clusters = [c for c in dict.fromkeys([*table.index, *table.columns]) if _rank(c)[0] < 0]
    colours = {c: colour(c if isinstance(c, int) else at) for at, c in enumerate(clusters)}
    cells = table.to_numpy() * _BAR_PIXELS / max(table.to_numpy().sum(), 1)
    bars, tops = [], []
    for side, labels in enumerate(table.axes):
        sizes = cells.sum(axis=1 - side)
        tops.append(np.cumsum(sizes + _LABEL_PIXELS) - sizes - _LABEL_PIXELS / 2)
        shades = [colours.get(label, "#9aa1ab") for label in labels]
        bars.append(list(zip(tops[-1].tolist(), sizes.tolist(), shades, strict=True)))
    left = tops[0][:, None] + cells.cumsum(axis=1) - cells
    right = tops[1] + cells.cumsum(axis=0) - cells
    bands = [(left[i, j], right[i, j], cells[i, j], bars[0][i][2]) for i, j in np.argwhere(cells)]
    return _Picture(_BAR_PIXELS + _LABEL_PIXELS * max(table.shape), bars, bands)


def compared(model: Any, other: Any, data: Any) -> Flows:
    """See `AutoClusteringModel.compare`."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    own, (before, theirs) = Stages.ending(flattened(model))[1], Stages.ending(flattened(other))
    more = [] if before or theirs.packed else theirs.encoding.numeric
    rows: Any = rows_of(own, data, [name for name in more if name not in own.encoding.columns])
    sides = ["sparkproto from", "sparkproto to"]
    for side, earlier, stages in zip(sides, ([], before), (own, theirs), strict=True):
        if hasattr(type(data), "columns"):
            refuse_other_units(stages, data)
        for stage in earlier:
            rows = stage.transform(rows)
        output = Output("predictionCol", side, {"cluster": T.IntegerType()})
        kernel = stages.assignment.kernel(["cluster"])
        rows = replace(stages.row_step(), kernel=kernel, outputs=[output]).on(rows)
    if isinstance(rows, pa.Table):
        found = rows.select(sides).group_by(sides).aggregate([([], "count_all")])
        counts = [tuple(row[name] for name in (*sides, "count_all")) for row in found.to_pylist()]
    else:
        with session.described(rows.sparkSession, "comparing the models"):
            counts = _collected(rows.groupBy(*map(column, sides)).count())
    if not counts:
        raise ValueError("the table has no rows")
    hints, shown = [], []
    for one in (model, other):
        known, is_named = getattr(one, "names", {}), getattr(one, "getNameCol", str)()
        hints.append({} if is_named else known)
        shown.append({None: NO_CLUSTER, **(known if is_named else {})})
    lines = [(shown[0].get(a, a), shown[1].get(b, b), count) for a, b, count in counts]
    flows = pd.DataFrame(lines, columns=["from", "to", "rows"]).astype(
        {"from": object, "to": object}
    )
    flows = flows.groupby(["from", "to"], sort=False, as_index=False).sum()
    # Two models number their clusters as they like, so the best pairing says who stayed.
    down, across = pd.factorize(flows["from"])[0], pd.factorize(flows["to"])[0]
    is_empty = flows[["from", "to"]].eq(NO_CLUSTER)
    shared = np.zeros((down.max() + 1, across.max() + 1))
    shared[down, across] = flows["rows"].where(is_empty["from"] == is_empty["to"], 0)
    is_paired = np.zeros(shared.shape, bool)
    is_paired[linear_sum_assignment(shared, maximize=True)] = True
    return Flows(
        "Two models on the same rows", flows, (is_paired & (shared > 0))[down, across], hints
    )


def migration(
    before: Frame | Table,
    after: Frame | Table,
    keyCol: str | Sequence[str],
    totals: Sequence[str] | None = None,
    *,
    clusterCol: str | None = None,
) -> Flows:
    """Who moved between two scored tables, both of Spark, of pandas or of `open_table`.

    `keyCol` names the column, or the columns, that identify a row in both. The numeric columns
    `totals` are summed for each move, as they were before and after. `clusterCol` holds the
    clusters; it is `clusterName` if both tables have that, and otherwise `prediction`. So the
    tables must be scored by one model, or by models that keep their numbers and names.

    The result shows itself in a notebook. It has `table` (from × to, with a row `(new)` and a
    column `(lost)`), `moved` (the share of the common rows), `new`, `lost`, `flows` (a line for
    each move, with the totals), `html` and `save(path)`. In Spark it takes one shuffle.

    >>> import pandas as pd
    >>> may = pd.DataFrame({"id": [1, 2, 3], "prediction": [0, 0, 1]})
    >>> june = pd.DataFrame({"id": [1, 2, 4], "prediction": [0, 1, 1]})
    >>> found = migration(may, june, "id")
    >>> found.moved, found.new, found.lost
    (0.5, 1, 1)
    """
    keys = names("keyCol", [keyCol] if isinstance(keyCol, str) else keyCol)
    amounts = list(dict.fromkeys(any_names("totals", [] if totals is None else totals)))
    if isinstance(before, Table) and isinstance(after, Table):
        tables = _rows_of_files([before, after], keys, amounts)
    else:
        tables = [adapt(table, "evaluated") for table in (before, after)]
    if isinstance(tables[0], pa.Table) != isinstance(tables[1], pa.Table):
        raise TypeError("before and after must both be pandas frames, or both Spark frames")
    cluster = _cluster_column(tables) if clusterCol is None else text("clusterCol", clusterCol)
    for role, name in (*(("keyCol", key) for key in keys), ("clusterCol", cluster)):
        (first, one), (second, other) = (typed(table, name, role) for table in tables)
        if "other" in (first, second) or len({first, second} - {"null"}) > 1:
            raise ValueError(
                f"{option(role)} {name!r} must hold plain values of one type, but is {one} before "
                f"and {other} after; cast it"
            )
    summed = _held_sums if isinstance(tables[0], pa.Table) else _spark_sums
    lines = []
    for source, target, was, now, is_keyless, count, *sums in summed(
        tables, keys, cluster, amounts
    ):
        _refuse_bad_key(keys, was, now, is_keyless)
        ends = _shown(source) if was else NEW, _shown(target) if now else LOST
        lines.append((*ends, count, *(total or 0.0 for total in sums)))
    if not lines:
        raise ValueError("both tables have no rows")
    header = [f"{name} {when}" for name in amounts for when in ("before", "after")]
    flows = pd.DataFrame(lines, columns=["from", "to", "rows", *header])
    flows = flows.astype({"from": object, "to": object})
    return Flows("Who moved", flows, (flows["from"] == flows["to"]).to_numpy())


def _rows_of_files(
    files: Sequence[Table], keys: Sequence[str], totals: Sequence[str]
) -> list[Rows]:
    """A key is a number only if it is a plain one in both, so that 007 stays apart from 7."""
    is_held = all(file.is_small for file in files)
    plain, tables = [], []
    for file in files:
        labels = [find(file.contents().columns, name, option("keyCol")).name for name in keys]
        plain.append(file.contents().plain_numbers(labels))
    for file in files:
        amounts = [find(file.contents().columns, name, option("totals")) for name in totals]
        for amount in amounts:
            require_numbers(amount)
        numeric = (plain[0] & plain[1]) | {amount.name for amount in amounts}
        tables.append(file.rows(numeric) if is_held else file.frame(numeric))
    return tables


def _cluster_column(tables: Sequence[Rows]) -> str:
    for name in _CLUSTER_COLUMNS:
        if all(places_of(name, names_in(table)) for table in tables):
            return name
    raise ValueError(
        "the two tables have no column of clusters in common; score both with transform, or name "
        f"the column in {option('clusterCol')}"
    )


def _refuse_bad_key(keys: Sequence[str], was: int, now: int, is_keyless: bool) -> None:
    named = f"{option('keyCol')} {listing([*map(repr, keys)], 6)}"
    if is_keyless:
        side = "earlier" if was else "later"
        raise ValueError(f"{named} is missing in some rows of the {side} table; drop those rows")
    if max(was, now) > 1:
        raise ValueError(
            f"{named} repeats in the {'earlier' if was > 1 else 'later'} table; keep one row for "
            "each key, or name all the columns that identify a row"
        )


def _shown(cluster: Any) -> Any:
    """pandas turns whole numbers beside a missing one into floats."""
    if pd.isna(cluster):
        return NO_CLUSTER
    return int(cluster) if isinstance(cluster, float) and cluster.is_integer() else cluster


def _held_sums(
    tables: Sequence[pa.Table], keys: Sequence[str], cluster: str, amounts: Sequence[str]
) -> list[Sequence[Any]]:
    """As `_spark_sums`."""
    by, sides = [f"key{at}" for at in range(len(keys))], []
    for side, held in enumerate(map(HeldRows.of, tables)):
        cells = [as_arrow(held.find(name, "keyCol")) for name in (*keys, cluster)]
        rows = pa.table(cells, [*by, f"cluster{side}"]).to_pandas(integer_object_nulls=True)
        is_keyless, repeats = rows[by].isna().any(axis=None), 1 + rows.duplicated(by).any()
        _refuse_bad_key(keys, 0 if side else repeats, repeats if side else 0, is_keyless)
        sums = {f"sum{at}_{side}": held.numbers(name, "totals") for at, name in enumerate(amounts)}
        own = rows.assign(**sums, **{f"has{side}": 1})
        sides.append(own if len(own) else own.astype(dict.fromkeys(by, object)))
    both = sides[0].merge(sides[1], how="outer", on=by).fillna({"has0": 0, "has1": 0})
    added = [f"sum{at}_{side}" for at in range(len(amounts)) for side in (0, 1)]
    groups = both.assign(keyless=False, rows=1).groupby(
        ["cluster0", "cluster1", "has0", "has1", "keyless"], dropna=False, sort=False
    )
    return _refusing_many(
        list(groups[["rows", *added]].sum().reset_index().itertuples(index=False))
    )


def _spark_sums(
    tables: Sequence[DataFrame], keys: Sequence[str], cluster: str, amounts: Sequence[str]
) -> list[Sequence[Any]]:
    """For each move: both clusters, a key's rows in each table, whether it is null, and the sums.

    The first sum counts the keys. A join would multiply the rows of a key that repeats.
    """

    def value(table: DataFrame, name: str, role: str) -> Column:
        found = number(table, name, role) if role == "totals" else resolve(table, name, role)[0]
        return F.when(~F.isnan(found), found) if is_real(table, name) else found

    def selected(side: int, table: DataFrame) -> DataFrame:
        own = [value(table, key, "keyCol").alias(f"key{at}") for at, key in enumerate(keys)]
        own += [value(table, n, "totals").alias(f"sum{at}") for at, n in enumerate(amounts)]
        label = value(table, cluster, "clusterCol").alias("cluster")
        return table.select(*own, label, F.lit(side).alias("side"))

    def each(total: Any, name: str) -> list[Column]:
        sides = (F.when(F.col("side") == side, F.col(name)) for side in (0, 1))
        return [total(own).alias(f"{name}_{side}") for side, own in enumerate(sides)]

    by, added = [f"key{at}" for at in range(len(keys))], [f"sum{at}" for at in range(len(amounts))]
    rows = selected(0, tables[0]).unionByName(selected(1, tables[1]))
    # Nearly every key is distinct within a task, so an aggregate before the shuffle saves nothing.
    by_key = rows.repartition(*by).groupBy(*by)
    sums = (own for name in added for own in each(F.sum, name))
    keyed = by_key.agg(*each(F.max, "cluster"), *each(F.count, "side"), *sums)
    counts = (F.least(F.col(f"side_{side}"), F.lit(2)) for side in (0, 1))
    is_keyless = F.array_contains(F.array(*(F.isnull(key) for key in by)), True)
    moves = keyed.groupBy("cluster_0", "cluster_1", *counts, is_keyless)
    totals = (F.sum(f"{name}_{side}") for name in added for side in (0, 1))
    with session.described(rows.sparkSession, "counting the moves"):
        return _collected(moves.agg(F.count(F.lit(1)), *totals))


def _collected(sums: DataFrame) -> list[Any]:
    return _refusing_many(sums.limit(_MAX_FLOWS + 1).collect())


def _refusing_many(lines: list[Any]) -> list[Any]:
    if len(lines) > _MAX_FLOWS:
        raise ValueError(
            f"the rows make over {_MAX_FLOWS:,} pairs of clusters; is it the right column?"
        )
    return lines
