"""Each cluster against the whole table, in the columns' own units, as JSON.

Its pass runs on the executors, so it imports neither Spark nor pandas.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.columns.kinds import Kind
from sparkproto.core.arrays import Array, group_sums
from sparkproto.core.block import Block, narrowed
from sparkproto.core.cells.levels import POOLED, spelled
from sparkproto.core.cells.times import MONTHS, WEEKDAYS
from sparkproto.core.dataset import Dataset, viewing
from sparkproto.core.disclosure import coarsened
from sparkproto.core.moments import LABEL, Groups
from sparkproto.ranking.kruskal_wallis import LevelTable
from sparkproto.ranking.quartiles import Quartiles, quartiles

Record = dict[str, Any]

#: So that the table can be taken in at a glance. Explained columns come on top of these.
_MAX_COMPARED, _MAX_OF_A_SERIES, _MAX_LEVELS, _MAX_RATINGS = 12, 3, 6, 24
_Z = 1.959964  #: standard errors on each side of a 95% interval
_ANSWERS = np.arange(-5, 11)  #: The usual rating scales, from -5…5 to 0…10, lie within these.
_MIN_ITEMS = 3  #: on one scale. One or two columns of small numbers are as likely to be counts.
_MIN_SERIES, _MAX_SERIES = 6, 400  #: columns. Fewer make no curve; the most is a year of days.
#: Half the mean squared step, over the variance (von Neumann's ratio, halved). It is about 1 for
#: columns in no meaningful order.
_MAX_ROUGHNESS = 0.5
_CALENDAR = "|".join(f"{name}|{name[:3]}" for name in (*MONTHS, *WEEKDAYS))
_COUNTER = re.compile(rf"\d+|(?<![a-z])(?:{_CALENDAR})(?![a-z])", re.IGNORECASE)


def stem(name: str) -> str:
    """What the columns of a series share: `h07` and `h08`, or `sales jan` and `sales feb`."""
    return _COUNTER.sub("#", name)


class Probes(NamedTuple):
    """(p,) each: a column less its origin, or with a level, whether a row has that level."""

    columns: Array
    levels: Array  #: NaN for a number
    origins: Array  #: near the values, since sums of squares cancel badly far from zero


class Moments(NamedTuple):
    """(k, p) each, over the rows that have a value x, with their weights w."""

    rows: Array
    w: Array
    wx: Array
    wxx: Array
    ww: Array
    wwx: Array
    wwxx: Array

    @classmethod
    def of(cls, values: Array, labels: Array, weights: Array, k: int) -> Moments:
        has = 1.0 - np.isnan(values)
        x = np.where(has, values, 0.0)
        sums = (group_sums(t, labels, w, k) for w in (weights, weights**2) for t in (has, x, x**2))
        return cls(group_sums(has, labels, np.ones(len(labels)), k), *sums)

    def with_whole(self) -> Moments:
        """With a last row for all the clusters together."""
        return Moments(*(np.vstack([part, part.sum(axis=0)]) for part in self))

    def variances(self) -> Array:
        """Of the weighted means, by linearisation: Σw²(x − mean)² / (Σw)² × n / (n − 1)."""
        mean = self.wx / self.w
        squares = np.maximum(self.wwxx - 2 * mean * self.wwx + mean**2 * self.ww, 0.0)
        return squares / self.w**2 * self.rows / np.where(self.rows > 1, self.rows - 1, np.nan)

    def means(self) -> Array:
        """(k, p, 3) each mean, and the ends of its interval by Student's t."""
        from scipy.special import stdtrit  # slow to import

        mean, reach = self.wx / self.w, stdtrit(self.rows - 1, 0.975) * np.sqrt(self.variances())
        return np.stack([mean, mean - reach, mean + reach], axis=-1)

    def shares(self) -> Array:
        """The same for values of 0 and 1, by Wilson's interval on the effective number of rows.

        That is the number of equal rows that would give the share the variance that it has. A
        share of 0 or 1 has none, and takes Kish's (Σw)² / Σw².
        """
        share = np.clip(self.wx / self.w, 0.0, 1.0)
        spread = share * (1 - share)
        rows = np.where(spread > 1e-9, spread / self.variances(), self.w**2 / self.ww)
        pull = _Z**2 / rows
        middle = (share + pull / 2) / (1 + pull)
        reach = np.sqrt(pull * spread + pull**2 / 4) / (1 + pull)
        return np.stack([share, middle - reach, middle + reach], axis=-1).clip(0.0, 1.0)


def _tally(block: Block, probes: Probes, counted: Array, k: int) -> tuple[Moments, Moments, Array]:
    """The moments of the probes and of being in each cluster, and the answers in some columns.

    Those are (counted, k, answers + 1) weights, of which the last is that of all other values.
    """
    labels, weights = block.extras[LABEL], block.weights
    values = block.values[:, probes.columns]
    has_level = np.where(np.isnan(values), np.nan, values == probes.levels)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(np.isnan(probes.levels), values - probes.origins, has_level)
        moments = Moments.of(values, labels, weights, k)
    answers = np.zeros((len(counted), k, len(_ANSWERS) + 1))
    for table, own in zip(answers, block.values.T[counted], strict=True):
        bins = np.where(np.isin(own, _ANSWERS), own - _ANSWERS[0], len(_ANSWERS)).astype(np.intp)
        known = np.where(np.isnan(own), 0.0, weights)
        cells = np.bincount(labels * table.shape[1] + bins, known, table.size)
        table[:] = cells.reshape(table.shape)
    return moments, Moments.of(np.ones((len(block), 1)), labels, weights, k), answers


def _in_one_group(columns: Array, block: Block) -> Block:
    return replace(narrowed(columns, block), extras={LABEL: np.zeros(len(block), np.intp)})


@dataclass(frozen=True)
class Comparer:
    """What is known of the columns before they are compared."""

    names: Sequence[str]
    clustered: int  #: so many of the first `names`; the others are explained
    best_first: Sequence[str]
    kinds: Sequence[Kind]  #: of the `names`
    quartiles: Quartiles
    tables: Mapping[int, LevelTable]
    leans: Array | None  #: (columns, k), unless there is one cluster
    sample: Array  #: (n, columns)
    typical: Mapping[str, list[Any]]  #: by column of a kind: each cluster's value, and the whole's

    def compare(self, data: Dataset) -> Record:
        """`data` has the clusters' places as labels. The result lists them in that order.

        - `rows`: the `column`, any `level`, the `statistic`, and for each cluster and lastly the
          whole a `cells` entry of [value, low, high], its `counts` and `weights` of rows, and its
          `gaps` to the whole in standard deviations. A median's low and high are quartiles.
        - `sizes`: such a cell for each cluster's share of the weight.
        - `ratings`: the `column`, the `answers` of its scale, `shares`, `counts` and `weights`.
        - `series`: lists of columns that form a curve.
        """
        k, series = len(self.quartiles.median), self._series()
        shown, in_series = self._shown(series), {name for own in series for name in own}
        items = [at for at in self._order if self._has_answers(at)]
        items = [at for at in items if self.names[at] not in in_series][:_MAX_RATINGS]
        counted = [at for at in dict.fromkeys([*shown, *items]) if self._has_answers(at)]
        pairs = [(at, level) for at in shown for level in self._levels_of(at)]
        columns = np.array([at for at, _ in pairs], dtype=np.intp)
        origins = np.nan_to_num(np.fmin.reduce(self.quartiles.median[:, columns]))
        is_counted = np.isin(columns, counted)  # From its lower value, a pair is 0 and 1.
        origins[is_counted] = np.nan_to_num(np.fmin.reduce(self.sample[:, columns[is_counted]]))
        probes = Probes(columns, np.array([level for _, level in pairs], float), origins)
        moments, members, tallies = data.aggregate(_tally, probes, np.array(counted, np.intp), k)
        answers = {
            at: own for at, own in zip(counted, tallies, strict=True) if not own[:, -1].any()
        }
        with np.errstate(all="ignore"):
            rows = self._rows(data, probes, moments.with_whole(), answers)
            sizes = _shares_of_clusters(members)
        ratings = self._ratings({at: answers[at] for at in sorted(items) if at in answers}, members)
        return {"rows": rows, "sizes": _as_json(sizes), "ratings": ratings, "series": series}

    @property
    def _order(self) -> list[int]:
        places = {name: at for at, name in enumerate(self.names)}
        return [places[name] for name in self.best_first]

    def _is_number(self, at: int) -> bool:
        return self.kinds[at].is_amount

    def _has_answers(self, at: int) -> bool:
        """Whether the sample has only a few whole numbers, which lie on a line."""
        if not self.kinds[at].may_be_rating:
            return False
        values = self.sample[:, at]
        return bool(np.isin(values[~np.isnan(values)], _ANSWERS).all())

    def _series(self) -> list[list[str]]:
        """Columns whose names count up, and whose medians run smoothly from each to the next."""
        by_stem, found = defaultdict(list), []
        for at in filter(self._is_number, range(len(self.names))):
            by_stem[stem(self.names[at])].append(at)
        for own in by_stem.values():
            if not _MIN_SERIES <= len(own) <= _MAX_SERIES or all(map(self._has_answers, own)):
                continue
            curves = self.quartiles.median[:, own]
            curves = curves[np.isfinite(curves).all(axis=1)]
            curves = curves / (np.abs(curves).max(initial=0.0) or 1.0)
            steps = (np.diff(curves) ** 2).mean(axis=1).sum() / 2
            if steps < _MAX_ROUGHNESS * curves.var(axis=1, ddof=1).sum():
                found.append([self.names[at] for at in own])
        return found

    def _shown(self, series: list[list[str]]) -> list[int]:
        """The best-ranked columns, any that best marks one cluster, and all the explained ones."""
        surplus = {self.names[at] for at, kind in enumerate(self.kinds) if kind.is_opaque}
        for own in map(set, series):
            surplus |= {*[name for name in self.best_first if name in own][_MAX_OF_A_SERIES:]}
        order = self._order
        free = [at for at in order if at < self.clustered and self.names[at] not in surplus]
        wanted = {*free[:_MAX_COMPARED], *range(self.clustered, len(self.names))}
        if self.leans is not None and free:
            marks = np.nan_to_num(np.abs(self.leans[free])).argmax(axis=0)
            wanted |= {free[at] for at in marks[:_MAX_COMPARED]}
        return [at for at in order if at in wanted]

    def _levels_of(self, at: int) -> list[float]:
        """The levels that differ most between the clusters, commonest first; or else NaN."""
        kind = self.kinds[at]
        if not kind.is_nominal:
            return [np.nan]
        names = [str(kind.shown(code)) for code in range(len(kind.parts))]
        if not names:
            return []
        table = self.tables[at]
        weights = table.weights.sum(axis=0)
        if len(names) == 2:  # One tells the other.
            folded = [level.lower() for level in names]
            return [folded.index("true") if "true" in folded else int(weights[1] <= weights[0])]
        telling = np.lexsort((-weights, -np.abs(table.lean()).max(axis=0)))[:_MAX_LEVELS]
        return sorted(telling.tolist(), key=lambda level: (names[level] == POOLED, -weights[level]))

    def _rows(
        self, data: Dataset, probes: Probes, moments: Moments, answers: Mapping[int, Array]
    ) -> list[Record]:
        means, shares = moments.means() + probes.origins[:, None], moments.shares()
        deviations = np.sqrt(
            moments.wxx[-1] / moments.w[-1] - (moments.wx[-1] / moments.w[-1]) ** 2
        )
        tailed = [
            at
            for at, own in zip(probes.columns.tolist(), means[:-1, :, 0].T, strict=True)
            if self._is_number(at) and at not in answers and self._has_long_tail(at, own)
        ]
        medians, rows = self._medians(data, sorted(tailed)), []
        for probe, (at, code) in enumerate(
            zip(probes.columns.tolist(), probes.levels, strict=True)
        ):
            name, kind, spread = self.names[at], self.kinds[at], deviations[probe]
            row: Record = {"column": name, "level": None, "counts": _counts(moments.rows[:, probe])}
            row["weights"] = moments.w[:, probe].tolist()
            if not (kind.is_amount or kind.is_nominal):
                cells = [[value, None, None] for value in self.typical[name]]
                rows.append(
                    row | {"statistic": "typical", "cells": cells, "gaps": [0] * len(cells)}
                )
                continue
            if kind.is_nominal:
                row["level"] = kind.shown(code)
            least = int(probes.origins[probe]) if at in answers else 0
            is_pair = at in answers and _given(answers[at]) == [least, least + 1]
            if is_pair and least:
                row["level"] = str(least + 1)
            if kind.is_nominal or is_pair:
                statistic, found = "share", shares[:, probe]
            elif at in medians:
                statistic, found = "median", medians[at]
                spread = (found[-1, 2] - found[-1, 1]) / 1.349  # That of a Gaussian.
            else:
                statistic, found = "mean", means[:, probe]
            gaps = np.nan_to_num((found[:, 0] - found[-1, 0]) / spread).clip(-9, 9).round(1)
            rows.append(
                row | {"statistic": statistic, "cells": _as_json(found), "gaps": gaps.tolist()}
            )
        return rows

    def _has_long_tail(self, at: int, means: Array) -> bool:
        """Whether a cluster's mean is outside its middle half, and so describes few rows."""
        low, high = self.quartiles.q1[:, at], self.quartiles.q3[:, at]
        return bool(((low < high) & ~((low <= means) & (means <= high))).any())

    def _medians(self, data: Dataset, columns: list[int]) -> dict[int, Array]:
        """By column, (k + 1, 3) the median and the quartiles of each cluster and of the whole."""
        if not columns:
            return {}
        view, own = partial(_in_one_group, np.array(columns)), self.quartiles
        whole = data.run(viewing(view, quartiles(Groups(np.arange(1)))))
        parts = ((own.median, whole.median), (own.q1, whole.q1), (own.q3, whole.q3))
        found = np.stack([np.vstack([each[:, columns], last]) for each, last in parts], axis=-1)
        return {at: found[:, place] for place, at in enumerate(columns)}

    def _ratings(self, answers: Mapping[int, Array], members: Moments) -> list[Record]:
        """Items share a scale if they have the same declared order, or the same highest answer."""
        scales: dict[Any, list[int]] = defaultdict(list)
        for at, table in answers.items():
            if len(given := _given(table)) > 2:
                kind = self.kinds[at]
                scales[given[-1] if kind.is_amount else kind.spec].append(at)
        found = []
        for items in scales.values():
            kind = self.kinds[items[0]]
            if kind.is_amount and len(items) < _MIN_ITEMS:
                continue
            given = _given(np.vstack([answers[at] for at in items]))
            scale = np.arange(given[0], given[-1] + 1)
            for at in items:
                weights = answers[at][:, scale - _ANSWERS[0]]
                weights = np.vstack([weights, weights.sum(axis=0)])
                counts = members.rows[:, 0] * np.nan_to_num(1 - self.quartiles.missing[:, at])
                shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
                found.append(
                    {
                        "column": self.names[at],
                        "answers": [spelled(kind.shown(n)) for n in scale.tolist()],
                        "shares": shares.round(4).tolist(),
                        "weights": weights.sum(axis=1).tolist(),
                        "counts": _counts(np.append(counts, counts.sum())),
                    }
                )
        return found


def coarse_cell(cell: list[Any], statistic: str) -> list[Any]:
    """A figure with its interval or its quartiles, to the digits that these leave a meaning."""
    if None in cell:
        return cell
    middle, low, high = cell
    # A median keeps three digits, or it would not be recognised as that of the description.
    spread = min(high - low, abs(middle) / 10 or np.inf) if statistic == "median" else high - low
    return [float(coarsened(value, spread)) for value in cell]


def _shares_of_clusters(members: Moments) -> Array:
    """(k, 3) from each cluster's rows and sums of weights."""
    rows, w, ww = members.rows[:, 0], members.w[:, 0], members.ww[:, 0]
    return Moments(rows.sum(), w.sum(), w, w, ww.sum(), ww, ww).shares()


def _given(table: Array) -> list[int]:
    """The answers that some row has."""
    return _ANSWERS[table[:, :-1].any(axis=0)].tolist()


def _counts(rows: Array) -> list[int]:
    return np.rint(rows).astype(int).tolist()


def _as_json(cells: Array) -> list[list[float | None]]:
    return [[value if math.isfinite(value) else None for value in cell] for cell in cells.tolist()]
