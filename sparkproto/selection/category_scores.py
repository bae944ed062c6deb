"""Categories as Gaussian columns, so that the space between their levels is not a gap.

Unrelated categories become one Gaussian cloud, whatever their levels. Related ones stay related.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparkproto.core.arrays import Array, is_sparse
from sparkproto.core.block import Block
from sparkproto.core.distance.formulas import inverse_root
from sparkproto.core.hashing import row_keys


@dataclass(frozen=True)
class Categories:
    """The c categories of n rows. A level is a pattern of one's features, as is a missing value."""

    features: sparse.csr_array  #: (c, d) ones for the features of each category
    patterns: sparse.csr_array  #: (levels, d), with those of one category side by side
    category_of: Array  #: (levels,)
    levels: Array  #: (c, n)
    weights: Array  #: (levels,) of the rows that have each

    @classmethod
    def of(cls, rows: Block, categories: list[list[int]]) -> Categories:
        """`categories` lists the features of each."""
        values = rows.values.tocsc() if is_sparse(rows.values) else rows.values
        features = np.zeros((len(categories), rows.width))
        levels = np.empty((len(categories), len(rows)), dtype=np.intp)
        examples, owners = list[int](), list[int]()
        for at, own in enumerate(categories):
            part = values[:, own].tocsr() if is_sparse(values) else values[:, own]
            _, first, level = np.unique(row_keys(part), return_index=True, return_inverse=True)
            features[at, own] = 1.0
            levels[at] = len(examples) + level
            examples += first.tolist()
            owners += [at] * len(first)
        category_of = np.array(owners, dtype=np.intp)
        patterns = sparse.csr_array(rows.values[examples])
        level_of_entry = np.repeat(np.arange(len(examples)), np.diff(patterns.indptr))
        patterns.data[features[category_of[level_of_entry], patterns.indices] == 0] = 0.0
        patterns.eliminate_zeros()
        whole = cls(sparse.csr_array(features), patterns, category_of, levels, np.empty(0))
        return whole.among(np.arange(len(rows)), rows.weights)

    def among(self, places: Array, weights: Array) -> Categories:
        """Of the rows at these `places`, which have these `weights`."""
        levels = self.levels.take(places, axis=1)
        totals = np.bincount(levels.ravel(), np.tile(weights, len(levels)), len(self.category_of))
        return replace(self, levels=levels, weights=totals)

    def along(self, line: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """The rows' scores, (c, n), and the length of the (d,) `line` in each category, (c,).

        Each level gets a slice of a Gaussian, in the order in which the line meets them, and a
        row a random place in that. A column has the spread and the holes of its category.
        """
        from scipy.special import ndtri

        def by_category(amounts: Array) -> Array:
            return np.bincount(self.category_of, amounts)[self.category_of]

        squares = self.features @ line**2
        places = self.patterns @ line * inverse_root(squares)[self.category_of]
        is_known = ~np.isnan(places)
        places = np.where(is_known, places, 0.0)
        weights = np.where(is_known, self.weights, 0.0)
        shares = weights / np.maximum(by_category(weights), np.finfo(float).tiny)
        spreads = np.sqrt(by_category(shares * (places - by_category(shares * places)) ** 2))
        order = np.lexsort((places, self.category_of))
        running = shares[order].cumsum() - shares[order]
        below = np.empty(len(order))
        below[order] = running - running[self.category_of.searchsorted(self.category_of)]
        ranks = below[self.levels] + shares[self.levels] * random.random(self.levels.shape)
        scores = ndtri(ranks.clip(1e-9, 1 - 1e-9))
        return np.where(is_known, spreads, np.nan)[self.levels] * scores, np.sqrt(squares)
