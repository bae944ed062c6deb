"""Merges and splits, as an assignment around that of the fit.

The fit's own assignment gives a row a *label*, which is its number there. Each edit in turn may
then replace the label. So an edit cannot move a row of another cluster, as new centers could.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sparkproto.cluster.assignment import RESULTS, Assignment, Contest, RowResults, least_columns
from sparkproto.cluster.matching import Numbering, Partners, numbered_like
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.to_centers import pairwise, to_own_center
from sparkproto.core.writer import Term, Writer


class Edit(NamedTuple):
    """A merge has one target. A split has one source, and `pieces` that choose the target."""

    sources: list[int]
    targets: list[int]  #: negative, and so never the label of a cluster that a refit adds
    pieces: Assignment | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Edited(Assignment):
    """A merge changes no row's distance or score: they still refer to the part that it is in.

    The center of a merged cluster is the weighted mean of those of its parts, and decides nothing.
    """

    takes_first_ranked = False
    base: Assignment
    edits: Sequence[Edit]
    weights: Mapping[int, float]  #: by label, what each center stands for
    labels: list[int]  #: by place. An edit drops its sources, and puts its targets last.

    @classmethod
    def of(cls, base: Assignment, edits: Sequence[Edit], weights: Mapping[int, float]) -> Edited:
        """Without the edits whose sources have all gone, and numbered by place."""
        labels, weights, kept = base.numbers.tolist(), dict(weights), []
        assert base.usual is not None
        points = dict(zip(labels, np.c_[base.centers, base.usual], strict=True))
        for edit in edits:
            if not (sources := [label for label in edit.sources if label in points]):
                continue
            parts = [points.pop(label) for label in sources]
            if edit.pieces:
                found = np.c_[edit.pieces.centers, edit.pieces.usual]
                points.update(zip(edit.targets, found, strict=True))
            else:
                shares = np.array([weights[label] for label in sources])
                weights[edit.targets[0]] = float(shares.sum())
                points[edit.targets[0]] = np.average(parts, 0, shares if shares.any() else None)
            kept.append(edit._replace(sources=sources))
        table = np.array([*points.values()])
        own = cls.upon(base, base=base, edits=kept, weights=weights, labels=[*points])
        return replace(own, centers=table[:, :-1].copy(), usual=table[:, -1].copy(), numbering=None)

    @classmethod
    def around(cls, assignment: Assignment, weights: Sequence[float]) -> Edited:
        """Ready for an edit. `weights` are by place, and an edited assignment has its own."""
        if isinstance(assignment, Edited):
            return assignment
        by_label = dict(zip(assignment.numbers.tolist(), weights, strict=True))
        return replace(cls.of(assignment, (), by_label), numbering=assignment.numbering)

    @property
    def cluster_weights(self) -> list[float]:
        """By place."""
        return [self.weights[label] for label in self.labels]

    def merged(self, places: Sequence[int]) -> Edited:
        edit = Edit([self.labels[place] for place in places], self._unused(1))
        return Edited.of(self.base, [*self.edits, edit], self.weights).numbered_like(self)

    def divided(self, place: int, pieces: Assignment, weights: Array) -> Edited:
        edit = Edit([self.labels[place]], self._unused(len(weights)), pieces)
        known = {**self.weights, **dict(zip(edit.targets, weights.tolist(), strict=True))}
        return Edited.of(self.base, [*self.edits, edit], known).numbered_like(self)

    def _unused(self, count: int) -> list[int]:
        lowest = min(0, *self.weights)
        return list(range(lowest - 1, lowest - 1 - count, -1))

    def numbered_like(self, earlier: Edited) -> Edited:
        """A label keeps its number, and a new one takes a number that was never in use."""
        place_of = {label: place for place, label in enumerate(earlier.labels)}
        places = np.array([place_of.get(label, -1) for label in self.labels])
        own = Block.of(self.centers)
        moved = to_own_center(own, earlier.centers, np.maximum(places, 0), self.metric.unsquared)
        numbering = numbered_like(Partners(places, moved), earlier.numbers, earlier.issued)
        return replace(self, numbering=numbering)

    def rows_in(self, label: int, block: Block) -> Block:
        """The view of one cluster's rows, without the outliers."""
        rows = self.rule.inliers(block)
        return rows.take(self.places(rows) == self.labels.index(label))

    def places(self, rows: Block) -> Array:
        return self._routed(rows, self.base.numbers[self.base.places(rows)], self.edits)

    def measure(self, rows: Block) -> tuple[Array, Array]:
        return self.judged(rows)[:2]

    def judged(self, rows: Block) -> tuple[Array, Array, Array]:
        """(n,) each: a row's place, its distance and its score."""
        places, distances = self.base.measure(rows)
        labels, distances = self.base.numbers[places], distances.copy()
        scores = self.base.scores(places, distances)
        for sources, targets, pieces in self.edits:
            inside = np.flatnonzero(np.isin(labels, sources))
            if pieces is None:
                labels[inside] = targets[0]
            elif len(inside):
                own, distances[inside] = pieces.measure(rows.take(inside))
                scores[inside] = pieces.scores(own, distances[inside])
                labels[inside] = np.take(targets, own)
        return self._routed(rows, labels, ()), distances, scores

    def _routed(self, rows: Block, labels: Array, edits: Sequence[Edit]) -> Array:
        """The places that rows with these labels end in."""
        for edit in edits:
            labels = _applied(edit, rows, labels)
        order = np.argsort(self.labels).astype(np.int32)
        return order[np.searchsorted(self.labels, labels, sorter=order)]

    def contest(self, rows: Block) -> Contest:
        """The runner-up comes from the closest of the choices that placed the row."""
        labels, closest = self._closest_call(self.base, self.base.numbers, rows, self.edits)
        for done, edit in enumerate(self.edits, 1):
            inside = np.flatnonzero(np.isin(labels, edit.sources))
            if edit.pieces is None:
                labels[inside] = edit.targets[0]
            elif len(inside):
                own, targets, later = rows.take(inside), np.array(edit.targets), self.edits[done:]
                labels[inside], found = self._closest_call(edit.pieces, targets, own, later)
                found.parts[:] /= self.base.lead_unit(edit.pieces)
                is_closer = found.leads < closest.leads[inside]
                for whole, part in zip(closest, found, strict=True):
                    whole[inside[is_closer]] = part[is_closer]
        return closest

    def _closest_call(
        self, chooser: Assignment, labels: Array, rows: Block, later: Sequence[Edit]
    ) -> tuple[Array, Contest]:
        """Which of its `labels` the chooser gives each row, and by how much.

        The rival is its best choice that the `later` edits lead to another cluster. Where there is
        none, the lead is infinite.
        """
        each, order = np.arange(len(rows)), chooser.ranked(rows, len(labels))[0]
        ends = np.column_stack([self._routed(rows, np.full(len(rows), n), later) for n in labels])
        chosen = chooser.places_given(rows, order)
        places = ends[each, chosen]
        is_other = np.take_along_axis(ends, order, axis=1) != places[:, None]
        rivals = order[each, is_other.argmax(axis=1)]
        found, others = chooser.lead(rows, chosen, rivals), ends[each, rivals]
        rest = np.where(others == places, np.inf, found.rest)
        return labels[chosen], Contest(places, others, found.parts, rest)

    @property
    def has_rest(self) -> bool:
        return self.base.has_rest

    def ranked(self, rows: Block, count: int) -> tuple[Array, Array]:
        """A merged cluster is as near as its nearest part."""

        def nearest(parts: Array, pieces: Assignment | None) -> Array:
            if pieces is None:
                return parts.min(axis=1, keepdims=True)
            return pairwise(rows, pieces.centers, pieces.metric)

        order, ordered = self.base.ranked(rows, len(self.base.centers))
        found = np.empty_like(ordered)
        np.put_along_axis(found, order, ordered, axis=1)
        distances = self._carried(found, nearest)
        places = least_columns(distances.copy(), count)
        return places, np.take_along_axis(distances, places, axis=1)

    def probabilities(self, rows: Block, places: Array) -> Array:
        """A merge adds those of its parts, and a split shares out that of its cluster."""

        def shared(parts: Array, pieces: Assignment | None) -> Array:
            whole = parts.sum(axis=1, keepdims=True)
            return whole * pieces.probabilities(rows, pieces.places(rows)) if pieces else whole

        return self._carried(self.base.probabilities(rows, self.base.places(rows)), shared)

    def _carried(self, found: Array, replaced: Any) -> Array:
        """(n, k) from a figure for each of the base's places, as each edit has `replaced` it."""
        by_label = dict(zip(self.base.numbers.tolist(), found.T, strict=True))
        for sources, targets, pieces in self.edits:
            parts = np.column_stack([by_label.pop(label) for label in sources])
            by_label.update(zip(targets, replaced(parts, pieces).T, strict=True))
        return np.column_stack([by_label[label] for label in self.labels])

    def kernel(self, wanted: Sequence[str] = RESULTS, count: int = 1) -> RowResults:
        return _EditedResults(self, wanted, count)

    def written(self, writer: Writer) -> Term:
        def chosen(term: Term, values: Mapping[int, Term], otherwise: Term) -> Term:
            tests = [(writer.call("=", term, key), value) for key, value in values.items()]
            return writer.let(writer.choose(tests, otherwise))

        def label_by(assignment: Assignment, labels: Sequence[int]) -> Term:
            place = assignment.written(_measuring(writer, assignment))
            return chosen(place, dict(enumerate(labels)), labels[-1])

        label = label_by(self.base, self.base.numbers.tolist())
        for sources, targets, pieces in self.edits:
            target = label_by(pieces, targets) if pieces else targets[0]
            label = chosen(label, dict.fromkeys(sources, target), label)
        return chosen(label, {own: place for place, own in enumerate(self.labels)}, 0)

    def to_json(self) -> dict[str, Any]:
        """All but the base."""

        def described(pieces: Any) -> list[Any]:
            return [pieces.centers.tolist(), pieces.usual.tolist(), pieces.temperature]

        assert self.numbering is not None
        numbering = self.numbering._replace(moved=np.nan_to_num(self.numbering.moved, nan=-1.0))
        return {
            "edits": [[*edit[:2], edit.pieces and described(edit.pieces)] for edit in self.edits],
            "weights": list(self.weights.items()),
            "numbering": [part.tolist() for part in numbering],
        }

    @classmethod
    def from_json(cls, base: Assignment, saved: Mapping[str, Any]) -> Edited:
        def restored(centers: Any, usual: Any, temperature: float | None) -> Assignment:
            points, spreads = np.array(centers), np.array(usual)
            return Assignment(points, base.metric, usual=spreads, temperature=temperature)

        edits = [Edit(old, new, own and restored(*own)) for old, new, own in saved["edits"]]
        numbers, moved, gone, issued = map(np.array, saved["numbering"])
        moved = np.where(moved < 0, np.nan, moved)
        numbering = Numbering(numbers, moved, gone.astype(numbers.dtype), issued)
        return replace(cls.of(base, edits, dict(saved["weights"])), numbering=numbering)


class _EditedResults(RowResults):
    """A score cannot be told from the cluster, since each part has its own usual distance."""

    def __call__(self, block: Block, places: Array | None = None) -> dict[str, Array]:
        results, edited = super().__call__(block, places), self.assignment
        if "score" in results and isinstance(edited, Edited):
            results["score"] = edited.judged(edited.rule.without_codes(block))[2]
        return results


def _applied(edit: Edit, rows: Block, labels: Array) -> Array:
    inside, labels = np.flatnonzero(np.isin(labels, edit.sources)), labels.copy()
    if len(inside):
        chosen = edit.pieces.places(rows.take(inside)) if edit.pieces else 0
        labels[inside] = np.take(edit.targets, chosen)
    return labels


def _measuring(writer: Writer, assignment: Assignment) -> Writer:
    """The same writer, but with the distances to the centers of this assignment."""

    @cache
    def distances() -> list[Term]:
        return [writer.let(assignment.metric.written(writer, own)) for own in assignment.centers]

    twin = copy(writer)
    vars(twin)["distances"] = distances
    return twin
