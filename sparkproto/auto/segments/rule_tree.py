"""A few rules that reproduce a clustering: the leaves of a pruned decision tree.

The tree grows best first by Gini impurity, to several times the size that is wanted. Then the
subtree of that size that places the most weight rightly is found exactly.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparkproto.auto.segments.histograms import roundest
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block

_OVERGROWTH = 4  #: times the leaves wanted, since a poor cut may open the way to a good one
_ROUNDING = 0.005  #: a rounder threshold may leave this much more impurity
_LEAST_GAIN = 1e-9  #: of the weight; less is rounding error


class Condition(NamedTuple):
    """On one column: its value is in (low, high], and among the `levels` if it has any."""

    low: float = -np.inf
    high: float = np.inf
    levels: frozenset[int] | None = None
    takes_missing: bool = True  #: a missing value passes or fails by this alone

    def passes(self, values: Array) -> Array:
        inside = (values > self.low) & (values <= self.high)
        if self.levels is not None:
            inside &= np.isin(values, list(self.levels))
        return np.where(np.isnan(values), self.takes_missing, inside)

    def narrowed(self, other: Condition) -> Condition:
        """Both at once."""
        sets = [found for found in (self.levels, other.levels) if found is not None]
        return Condition(
            max(self.low, other.low),
            min(self.high, other.high),
            frozenset.intersection(*sets) if sets else None,
            self.takes_missing and other.takes_missing,
        )


class Rule(NamedTuple):
    cluster: int
    conditions: Mapping[int, Condition]  #: by column; all of them must hold

    def passes(self, values: Array) -> Array:
        found = np.ones(len(values), dtype=bool)
        for column, condition in self.conditions.items():
            found &= condition.passes(values[:, column])
        return found


def rule_totals(block: Block, rules: Sequence[Rule], k: int) -> tuple[Array, Array]:
    """(rules, k) the weight of each cluster that a rule takes, and (d,) the missing values."""
    labels, values = block.extras["cluster"], block.values
    taken = [np.bincount(labels, block.weights * rule.passes(values), k) for rule in rules]
    return np.array(taken), np.isnan(values).sum(axis=0)


class _Split(NamedTuple):
    gain: float
    column: int
    sides: tuple[Condition, Condition]


@dataclass
class _Node:
    rule: Rule
    right: float  #: the weight that the rule places rightly
    children: list[_Node] = field(default_factory=list)


def fit_rules(sample: Block, categories: Mapping[int, int], most: int) -> list[Rule]:
    """At most `most` rules, of which each row meets one.

    `sample` has "cluster" as an extra. `categories` has the number of levels of such columns.
    """
    sample = sample.reweighted(sample.weights / sample.weights.sum())
    order = itertools.count()  # It settles ties.
    waiting: list[tuple[float, int, _Node, Block, _Split]] = []

    def node_of(rows: Block, conditions: dict[int, Condition]) -> _Node:
        weights = np.bincount(rows.extras["cluster"], rows.weights)
        node = _Node(Rule(int(weights.argmax()), conditions), float(weights.max()))
        if np.count_nonzero(weights) > 1 and (split := _best_split(rows, categories)):
            heapq.heappush(waiting, (-split.gain, next(order), node, rows, split))
        return node

    root = node_of(sample, {})
    for _ in range(_OVERGROWTH * most):
        if not waiting:
            break
        *_, node, rows, (_, column, sides) = heapq.heappop(waiting)
        above = dict(node.rule.conditions)
        for side in sides:
            conditions = above | {column: side.narrowed(above.get(column, Condition()))}
            node.children.append(
                node_of(rows.take(side.passes(rows.values[:, column])), conditions)
            )
    options = _pruned(root, most)
    best = max(right for right, _ in options)
    return next(rules for right, rules in options if right > best - _LEAST_GAIN)


def _pruned(node: _Node, most: int) -> list[tuple[float, list[Rule]]]:
    """For one leaf, two leaves and so on: the most weight that is placed rightly, and the rules."""
    best = {1: (node.right, [node.rule])}
    if node.children and most > 1:
        firsts, seconds = (_pruned(child, most - 1) for child in node.children)
        for right, rules in ((a + b, x + y) for a, x in firsts for b, y in seconds):
            if len(rules) <= most and right > best.get(len(rules), (-1.0,))[0]:
                best[len(rules)] = right, rules
    return [best[count] for count in sorted(best)]


def _best_split(rows: Block, categories: Mapping[int, int]) -> _Split | None:
    labels = np.unique(rows.extras["cluster"], return_inverse=True)[1]
    k, found = labels.max() + 1, list[_Split]()
    for column, values in enumerate(rows.values.T):
        distinct, places = np.unique(np.nan_to_num(values, nan=np.inf), return_inverse=True)
        table = np.bincount(places * k + labels, rows.weights, len(distinct) * k).reshape(-1, k)
        known = distinct < np.inf
        missing, levels = table[~known].sum(axis=0), categories.get(column, 0)
        found += _splits(column, distinct[known], table[known], missing, levels)
    best = max(found, key=lambda split: round(split.gain, 12), default=None)
    return best if best and best.gain > _LEAST_GAIN else None


def _splits(
    column: int, values: Array, table: Array, missing: Array, levels: int
) -> Iterator[_Split]:
    """The best cuts of one column. `table` is (values, k), and `missing` is (k,).

    Levels are tried in the order of each cluster's share of them, which is exact for two clusters.
    """
    whole, shares = table.sum(axis=0) + missing, table / table.sum(axis=1, keepdims=True)
    orders = np.argsort(-shares, axis=0, kind="stable").T if levels else [np.arange(len(values))]
    for order in orders:
        below = np.cumsum(table[order], axis=0)
        for has_missing in (False, True) if missing.any() else (False,):
            # With all the values on one side, only the missing ones are left for the other.
            first = below + missing if has_missing else below
            if has_missing or not missing.any():
                first = first[:-1]
            if not len(first):
                continue
            impurity = _gini(first) + _gini(whole - first)
            at = int(impurity.argmin())
            # If no row here lacks the column, those that do elsewhere go with the majority.
            takes = has_missing if missing.any() else bool(2 * first[at].sum() >= whole.sum())
            if levels:
                chosen = frozenset(values[order[: at + 1]].astype(int).tolist())
                sides = (
                    Condition(levels=chosen),
                    Condition(levels=frozenset(range(levels)) - chosen),
                )
            else:
                cut = _round_cut(values, impurity, at)
                sides = Condition(high=cut), Condition(low=cut)
            both = (
                sides[0]._replace(takes_missing=takes),
                sides[1]._replace(takes_missing=not takes),
            )
            yield _Split(float(_gini(whole) - impurity[at]), column, both)


def _round_cut(values: Array, impurity: Array, best: int) -> float:
    """The roundest threshold in the run of cuts around the `best` that are nearly as good."""
    if best == len(values) - 1:
        return np.inf
    worse = np.flatnonzero(impurity[: len(values) - 1] > impurity[best] * (1 + _ROUNDING) + 1e-15)
    start = worse[worse < best].max(initial=-1) + 1
    stop = worse[worse > best].min(initial=len(values) - 1)
    return roundest(float(values[start]), float(values[stop]))


def _gini(weights: Array) -> Array:
    total = weights.sum(axis=-1)
    return np.maximum(total - (weights**2).sum(axis=-1) / np.maximum(total, 1e-300), 0.0)
