"""Keeping a row out of a small cluster when it lacks what sets that cluster apart.

The distance on the available values ignores how large a cluster is. So a tiny cluster that differs
from the rest in one column alone would win many of the rows that lack that column.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkproto.cluster.assignment import Assignment, usual_distances
from sparkproto.cluster.refine import Fit
from sparkproto.core.arrays import Array, to_dense
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, scan
from sparkproto.core.distance.metrics import TIE, Metric
from sparkproto.core.distance.to_centers import first_least, pairwise, to_own_center
from sparkproto.core.moments import available_sums
from sparkproto.core.writer import FAR, NEGLIGIBLE, Term, Writer

#: A cluster is small beside one of which it has less than this share of the weight. Between
#: clusters of more equal size, the odds are too even to overrule the distance.
_SMALL_WEIGHT_RATIO = 0.25
#: A row is ordinary in a cluster within this many times the usual distance, as most of its own are.
_MAX_DISTANCE_RATIO = 3.0
#: Of the squared gap between two centers. Two categories often share a gap evenly, so it must be
#: over half by more than rounding.
_MIN_HIDDEN_SHARE = 0.5 + TIE


@dataclass(frozen=True, eq=False, kw_only=True)
class ByShares(Assignment):
    """A row goes to its nearest center, unless a far larger cluster has the better claim.

    That is so if the row lacks most of what tells the two apart, and is ordinary in the larger one.
    """

    takes_first_ranked = False
    shares: Array  #: (k,) of the weight

    def places(self, rows: Block) -> Array:
        places = super().places(rows)
        if rows.complete:
            return places
        for small in self._small:
            inside = np.flatnonzero(places == small)
            own = rows.take(inside)
            squares = (self.centers - self.centers[small]) ** 2
            is_hidden = np.isnan(
                to_dense(own.values)
            ) @ squares.T > _MIN_HIDDEN_SHARE * squares.sum(axis=1)
            distances = pairwise(own, self.centers, self.metric)
            has_claim = is_hidden & self._outweigh(small) & (distances <= self._reach)
            best = first_least(np.where(has_claim, distances, np.inf), self.metric)[0]
            places[inside] = np.where(has_claim.any(axis=1), best, small)
        return places

    def measure(self, rows: Block) -> tuple[Array, Array]:
        places = self.places(rows)
        return places, to_own_center(rows, self.centers, places, self.metric)

    def written(self, writer: Writer) -> Term:
        place = super().written(writer)
        call = writer.call
        # Few rows are in a small cluster, and a database skips the claims for the others.
        is_small = writer.let(writer.choose([(call("=", place, at), 1) for at in self._small], 0))
        may_move = call("=", is_small, 1)
        moves = {small: self._written_move(writer, small, may_move) for small in self._small}
        # A row moves on if its new cluster is small too, and has its turn later. Each move leads to
        # a far larger cluster, so there can be only a few.
        spread = self.shares[self.shares > 0].min() / self.shares.max()
        last: Term = -1
        for _ in range(min(int(np.log(spread) / np.log(_SMALL_WEIGHT_RATIO)) + 1, len(moves))):
            turns = [
                (call("and", call("=", place, small), call("<", last, small)), to)
                for small, to in moves.items()
            ]
            last = place
            place = writer.let(writer.choose(turns, place))
        return place

    def _written_move(self, writer: Writer, small: int, may_move: Term) -> Term:
        """Where a row goes that is in this small cluster."""
        call = writer.call
        distances = writer.distances()
        claims = {}
        for large in np.flatnonzero(self._outweigh(small)).tolist():
            squares = (self.centers[large] - self.centers[small]) ** 2
            hidden = [
                writer.choose([(call("missing", writer.features[at]), squares[at])], 0)
                for at in np.flatnonzero(squares > NEGLIGIBLE).tolist()
            ]
            is_ordinary = call("<=", distances[large], self._reach[large])
            is_hidden = call(">", call("+", *hidden), _MIN_HIDDEN_SHARE * squares.sum())
            has_claim = call("and", may_move, is_ordinary, is_hidden)
            claims[large] = writer.let(writer.choose([(has_claim, distances[large])], FAR))
        # The small cluster comes first, and so wins if no other has a claim.
        return writer.let(writer.first_least({small: FAR, **claims}, TIE))

    def arrays(self) -> Mapping[str, Array]:
        return {"shares": self.shares}

    @property
    def _small(self) -> Sequence[int]:
        return np.flatnonzero(self.shares < _SMALL_WEIGHT_RATIO * self.shares.max()).tolist()

    def _outweigh(self, small: int) -> Array:
        return self.shares[small] < _SMALL_WEIGHT_RATIO * self.shares

    @property
    def _reach(self) -> Array:
        assert self.usual is not None
        return self.usual * (
            _MAX_DISTANCE_RATIO**2 if self.metric.is_squared else _MAX_DISTANCE_RATIO
        )


def weights_by_feature(block: Block, assignment: Assignment) -> Array:
    """(k, d) by place, the weight of the rows that have each feature."""
    places = assignment.by_place.clusters(block)
    sums = available_sums(block, places, block.weights, len(assignment.centers))
    return np.broadcast_to(sums.mass, sums.total.shape)


def protecting(plain: Assignment, weights: Array, is_complete: bool) -> Plan[Assignment]:
    """`plain` by shares, if one of the clusters of these `weights` is small."""
    found = weights[:, None] if is_complete else (yield scan(weights_by_feature, plain))
    # The rows that lack a feature are the very ones in doubt, so they do not count.
    shares = found.min(axis=1) if found.min(axis=1).any() else found.max(axis=1)
    has_small = shares.min() < _SMALL_WEIGHT_RATIO * shares.max()
    return ByShares.upon(plain, shares=shares / shares.sum()) if has_small else plain


def sizes_by_shares(fit: Fit, metric: Metric) -> Plan[Array]:
    """(k,) the rows of each cluster, once the incomplete rows in doubt have left the small ones."""
    plain = Assignment(fit.centers, metric, usual=usual_distances(fit.cluster_costs, fit.weights))
    assignment = yield from protecting(plain, fit.weights, is_complete=False)
    return fit.sizes if assignment is plain else (yield scan(_count, assignment))


def _count(block: Block, assignment: Assignment) -> Array:
    return np.bincount(assignment.places(block), minlength=len(assignment.centers))
