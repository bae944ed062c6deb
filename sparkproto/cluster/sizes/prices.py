"""The rule of a clustering with size limits: a row goes where distance plus price is least."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sparkproto.cluster.assignment import Assignment, Contest, least_scored
from sparkproto.core.arrays import Array, tiles
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import pairwise, pairwise_tiles, to_own_center
from sparkproto.core.writer import Term, Writer


@dataclass(frozen=True)
class Prices:
    """What is added to a row's distances to give its *scores*.

    Rows that differ can still tie: in city-block distance, whole regions do. No price could
    separate them, so a score may also hold a tiny multiple of the squared distance to the cluster's
    *anchor*, a point in general position beside its center.
    """

    amounts: Array  #: (k,) above 0 for a cluster at its upper limit, below 0 at its lower
    anchors: Array | None = None  #: (k, d)
    tie_weight: float = 0.0

    def moved_by(self, steps: Array) -> Prices:
        """For centers that have taken these `steps`."""
        return self if self.anchors is None else replace(self, anchors=self.anchors + steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class Priced(Assignment):
    """A row goes to the cluster of its least score."""

    prices: Prices

    @classmethod
    def restored(cls, plain: Assignment, saved: Mapping[str, Array]) -> Priced:
        prices = Prices(saved["prices"], saved.get("anchors"), float(saved.get("tieWeight", 0.0)))
        return cls.upon(plain, prices=prices)

    def arrays(self) -> Mapping[str, Array]:
        prices = self.prices
        if prices.anchors is None:
            return {"prices": prices.amounts}
        ties = {"anchors": prices.anchors, "tieWeight": np.array(prices.tie_weight)}
        return {"prices": prices.amounts, **ties}

    def places(self, rows: Block) -> Array:
        return self.measure(rows)[0]

    def measure(self, rows: Block) -> tuple[Array, Array]:
        places, distances = self.ranked(rows, 1)
        return places[:, 0], distances[:, 0]

    def ranked(self, rows: Block, count: int) -> tuple[Array, Array]:
        tiles = scored_tiles(rows, self.centers, self.metric, self.prices)
        ties = self.metric if self.prices.anchors is None else None  # Anchors leave no ties.
        return least_scored(tiles, len(rows), count, ties)

    def lead(self, rows: Block, places: Array, rivals: Array) -> Contest:
        rest = self._surcharges(rows, rivals) - self._surcharges(rows, places)
        return super().lead(rows, places, rivals)._replace(rest=rest)

    def _surcharges(self, rows: Block, places: Array) -> Array:
        prices = self.prices
        if prices.anchors is None:
            return prices.amounts[places]
        to_anchor = to_own_center(rows, prices.anchors, places, self.metric.quadratic)
        return prices.amounts[places] + prices.tie_weight * to_anchor

    @property
    def has_rest(self) -> bool:
        return bool(self.prices.amounts.any()) or self.prices.anchors is not None

    def written(self, writer: Writer) -> Term:
        prices = self.prices
        scores = []
        for place, distance in enumerate(writer.distances()):
            terms = [distance, prices.amounts[place]]
            if prices.anchors is not None:
                to_anchor = self.metric.quadratic.written(writer, prices.anchors[place])
                terms.append(writer.call("*", prices.tie_weight, to_anchor))
            scores.append(writer.let(writer.call("+", *terms)))
        if prices.anchors is None:
            return self._written_least(writer, scores)
        return writer.let(writer.first_least(dict(enumerate(scores)), 0.0))


def scored_tiles(
    block: Block, centers: Array, metric: Metric, prices: Prices
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield a run of rows, its (rows, k) distances, and its scores, which the caller may alter."""
    if prices.anchors is None:
        for tile, distances in pairwise_tiles(block, centers, metric):
            yield tile, distances, distances + prices.amounts
        return
    for tile in tiles(len(block), len(centers), least=2048):
        rows = block.take(tile)
        distances = pairwise(rows, centers, metric)
        scores = pairwise(rows, prices.anchors, metric.quadratic)
        scores *= prices.tie_weight
        scores += prices.amounts
        scores += distances
        yield tile, distances, scores


def all_scores(block: Block, centers: Array, metric: Metric, prices: Prices) -> Array:
    return np.concatenate([part for *_, part in scored_tiles(block, centers, metric, prices)])
