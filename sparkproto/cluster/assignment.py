"""How a fitted clustering scores an encoded row. `transform`, SQL and PMML all ask it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from sparkproto.cluster.matching import Numbering
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.core.arrays import Array, row_sums, split_holes, to_dense, zero_holes
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import TIE, Metric
from sparkproto.core.distance.to_centers import (
    first_least,
    nearest,
    nearest_labels,
    pairwise,
    pairwise_tiles,
)
from sparkproto.core.moments import ClusterTotals
from sparkproto.core.writer import Term, Writer

if TYPE_CHECKING:
    from typing_extensions import Self

RESULTS = ("cluster", "distance", "outlier", "score")
_TIED = (
    "is left to rounding for a row between two medians; refit this model, which has format 1 or 2"
)


class Contest(NamedTuple):
    """By how much each row's cluster wins over another."""

    places: Array  #: (n,)
    rivals: Array  #: (n,) the place of the other
    parts: Array  #: (n, d) each feature's part of the lead over it
    rest: Array  #: (n,) the part that belongs to no feature

    @property
    def leads(self) -> Array:
        return row_sums(self.parts) + self.rest


@dataclass(frozen=True, eq=False)
class Assignment:
    """A row goes to its nearest center. A subclass has another rule, and overrides `measure`.

    A cluster's *place* is that of its center, in the order of the fit, which decides ties. Users
    see its *number*. Where a method takes `rows`, the codes for "missing" are holes already.
    """

    #: Whether a row's cluster is always the first that `ranked` lists.
    takes_first_ranked: ClassVar[bool] = True

    centers: Array  #: (k, d)
    metric: Metric
    rule: OutlierRule = field(default_factory=OutlierRule)
    usual: Array | None = None  #: (k,) from `usual_distances`; without it every score is NaN
    numbering: Numbering | None = None  #: if the clusters are not numbered by their places
    temperature: float | None = None  #: of the probabilities, if they were calibrated
    column_of: Array | None = None  #: (d,) the column that each feature comes from, if not its own

    @classmethod
    def upon(cls, plain: Assignment, **own: Any) -> Self:
        """A subclass with its `own` fields, and the others of `plain`."""
        return cls(**{f.name: getattr(plain, f.name) for f in fields(Assignment)}, **own)

    @property
    def numbers(self) -> Array:
        """(k,) the number for each place."""
        return np.arange(len(self.centers)) if self.numbering is None else self.numbering.numbers

    @property
    def issued(self) -> int:
        """Every number of this model, and of those that it was aligned to, is below it."""
        return len(self.centers) if self.numbering is None else int(self.numbering.issued)

    @property
    def by_place(self) -> Self:
        """The same, with the places as numbers."""
        return replace(self, numbering=None)

    def numbered(self, places: Array) -> Array:
        return places if self.numbering is None else self.numbers.astype(np.int32)[places]

    def kernel(self, wanted: Sequence[str] = RESULTS, count: int = 1) -> RowResults:
        return RowResults(self, wanted, count)

    def clusters(self, block: Block) -> Array:
        """(n,) each row's number."""
        return self.numbered(self.places(self.rule.without_codes(block)))

    def places(self, rows: Block) -> Array:
        """(n,) the first part of `measure`, which may come cheaper alone."""
        return nearest_labels(rows, self.centers, self.metric)

    def measure(self, rows: Block) -> tuple[Array, Array]:
        """(n,) each: the place of each row's cluster, and its distance to that center."""
        return nearest(rows, self.centers, self.metric)

    def ranked(self, rows: Block, count: int) -> tuple[Array, Array]:
        """(n, count) each: the places of each row's best clusters, in order, and the distances."""
        tiles = ((t, d, d.copy()) for t, d in pairwise_tiles(rows, self.centers, self.metric))
        return least_scored(tiles, len(rows), count, self.metric)

    def contest(self, rows: Block) -> Contest:
        """Between each row's cluster and its runner-up."""
        best = self.ranked(rows, 2)[0]
        places = self.places_given(rows, best)
        return self.lead(rows, places, np.where(best[:, 0] == places, best[:, 1], best[:, 0]))

    def places_given(self, rows: Block, ranked: Array) -> Array:
        """`places`, for rows that have been `ranked`."""
        return ranked[:, 0] if self.takes_first_ranked else self.places(rows)

    def lead(self, rows: Block, places: Array, rivals: Array) -> Contest:
        """By how much each row's score is lower at `places` than at `rivals`. A hole adds 0."""
        values = to_dense(rows.values)
        own = self.metric.parts(zero_holes(values - self.centers.take(places, axis=0)))
        other = self.metric.parts(zero_holes(values - self.centers.take(rivals, axis=0)))
        parts = other - own
        if self.metric.takes_root:
            # b - a = (b² - a²) / (b + a). A feature in which both centers agree then has no part.
            both = np.sqrt(row_sums(own)) + np.sqrt(row_sums(other))
            parts /= np.where(both > 0, both, 1.0)[:, None]
        return Contest(places, rivals, parts, np.zeros(len(rows)))

    @property
    def has_rest(self) -> bool:
        """Whether anything but a row's features counts, as a price or a class's share does."""
        return False

    def lead_unit(self, pieces: Assignment) -> float:
        """The lead between the `pieces` of a split that is worth 1 between these clusters."""
        return 1.0

    def probabilities(self, rows: Block, places: Array) -> Array:
        """(n, k) by place.

        A row that was kept from its nearest center is as unlikely there as it was nearer.
        """
        excess = self.excesses(rows)
        excess = np.abs(excess - np.take_along_axis(excess, places[:, None], axis=1))
        return softened(excess, self.temperature or self.usual_temperature)

    def excesses(self, rows: Block) -> Array:
        """(n, k) by how much each squared distance exceeds the row's least."""
        squares = self.metric.squares(pairwise(rows, self.centers, self.metric))
        return squares - squares.min(axis=1, keepdims=True)

    @property
    def usual_temperature(self) -> float:
        """Twice the variance of a feature within a cluster, as a squared distance."""
        if self.usual is None:
            return 0.0
        return 2 * float(self.metric.squares(self.usual).mean()) / self.centers.shape[1]

    def scores(self, places: Array, distances: Array) -> Array:
        """(n,) each row's distance as a multiple of the usual one in its cluster."""
        if self.usual is None:
            return np.full(len(places), np.nan)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self.metric.lengths(np.where(distances > 0, distances / self.usual[places], 0.0))

    def coverage(self, rows: Block) -> Array:
        """(n,) the share of the columns in which each row has a value."""
        if rows.complete:
            return np.ones(len(rows))
        columns = np.arange(rows.width) if self.column_of is None else self.column_of
        is_first = np.diff(columns, prepend=-1) > 0
        return 1 - split_holes(rows.values)[1] @ is_first.astype(float) / is_first.sum()

    def written(self, writer: Writer) -> Term:
        """The name of what `places` gives for the writer's row."""
        return self._written_least(writer, writer.distances())

    def _written_least(self, writer: Writer, scores: Sequence[Term]) -> Term:
        by_place, tie = dict(enumerate(scores)), self.metric.tie or TIE
        first = writer.let(writer.first_least(by_place, tie))
        if self.metric.tie:
            return first
        last = writer.first_least(dict(reversed(by_place.items())), tie)
        return writer.refusing(writer.call("<", first, last), _TIED, first)

    def arrays(self) -> Mapping[str, Array]:
        """What a subclass adds to a saved model."""
        return {}


@dataclass(frozen=True)
class RowResults:
    """A row kernel: from a block to an array for each of the `wanted` results.

    Those in `RESULTS` are (n,). "nearest" brings "nearest_distances", and both are (n, count).
    "probability" is (n, issued), and "coverage" (n,).
    """

    assignment: Assignment
    wanted: Sequence[str]
    count: int

    def __call__(self, block: Block, places: Array | None = None) -> dict[str, Array]:
        """A caller who knows the rows' `places` saves finding them again."""
        assignment, results = self.assignment, dict[str, Array]()
        if "outlier" in self.wanted:
            rows, results["outlier"] = assignment.rule.judge(block)
        else:
            rows = assignment.rule.without_codes(block)
        listed = {}
        if "nearest" in self.wanted:
            few, distances = assignment.ranked(rows, self.count)
            listed = {"nearest": assignment.numbered(few), "nearest_distances": distances}
        if listed and assignment.takes_first_ranked:
            places, results["distance"] = few[:, 0], distances[:, 0]
        elif {"distance", "score"}.isdisjoint(self.wanted):
            places = assignment.places(rows) if places is None else places
        else:
            places, results["distance"] = assignment.measure(rows)
        if "score" in self.wanted:
            results["score"] = assignment.scores(places, results["distance"])
        if "probability" in self.wanted:
            results["probability"] = np.zeros((len(rows), assignment.issued))
            results["probability"][:, assignment.numbers] = assignment.probabilities(rows, places)
        if "coverage" in self.wanted:
            results["coverage"] = assignment.coverage(rows)
        results["cluster"] = assignment.numbered(places)
        return {name: results[name] for name in self.wanted if name in results} | listed


def least_scored(
    tiles: Iterable[tuple[slice, Array, Array]], rows: int, count: int, ties: Metric | None
) -> tuple[Array, Array]:
    """Each row's `count` places of least score, in order, and its distances to them.

    A tile is a run of rows, its distances, and its scores, which are overwritten. Of scores that
    are equal to the metric `ties`, the first comes first.
    """
    places, found = np.empty((rows, count), dtype=np.int32), np.empty((rows, count))
    for tile, distances, scores in tiles:
        if ties:
            scores[np.arange(len(scores)), first_least(scores, ties)[0]] = -np.inf
        places[tile] = least_columns(scores, count)
        found[tile] = np.take_along_axis(distances, places[tile], axis=1)
    return places, found


def least_columns(scores: Array, count: int) -> Array:
    """The places of each row's `count` least `scores`, in order. Overwrites the scores."""
    if count > 12 + scores.shape[1] // 8:  # Sorting then takes less time than so many searches.
        return scores.argsort(axis=1, kind="stable")[:, :count]
    places, rows = np.empty((len(scores), count), dtype=np.int32), np.arange(len(scores))
    for rank in range(count):
        places[:, rank] = scores.argmin(axis=1)
        scores[rows, places[:, rank]] = np.inf
    return places


def softened(excess: Array, temperature: float) -> Array:
    """(n, k) probabilities. At twice their variance, they are those of equal, round Gaussians."""
    with np.errstate(over="ignore"):
        odds = np.exp(-excess / max(temperature, 1e-300))
    return odds / odds.sum(axis=1, keepdims=True)


def usual_distances(costs: Array, weights: Array) -> Array:
    """Each cluster's mean distance. One without any spread gets the mean over all clusters."""
    overall = costs.sum() / weights.sum()
    means = costs / np.where(weights > 0, weights, 1.0)
    return np.where(means > 1e-12 * overall, means, overall)


def cluster_costs(block: Block, assignment: Assignment) -> tuple[Array, Array]:
    """By place, the cost and the weight of the rows that are not outliers."""
    rows, k = assignment.rule.inliers(block), len(assignment.centers)
    places, distances = assignment.measure(rows)
    return np.bincount(places, rows.weights * distances, k), np.bincount(places, rows.weights, k)


def cluster_totals(block: Block, assignment: Assignment) -> ClusterTotals:
    """By place."""
    rows, is_outlier = assignment.rule.judge(block)
    return ClusterTotals.of(block, *assignment.measure(rows), is_outlier, len(assignment.centers))


def total_cost(block: Block, assignment: Assignment) -> float:
    return float(block.weights @ assignment.measure(assignment.rule.without_codes(block))[1])
