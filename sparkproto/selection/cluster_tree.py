"""A tree of clusterings: cluster, then cluster again inside each cluster.

The nodes of a level share their passes.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.label_prototypes import prototypes
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.seeding.swap_search import search_sample
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, new_slot, remembered, scan, together, viewing
from sparkproto.core.distance.metrics import Metric
from sparkproto.core.distance.to_centers import nearest_labels, to_own_center
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile
from sparkproto.core.writer import Term, Writer
from sparkproto.selection.choose_k import Chooser
from sparkproto.selection.density_valley import SIGNIFICANT, valley_depth

_logger = logging.getLogger(__name__)

#: Nodes that are split side by side. The driver holds a sample of each.
_NODES_AT_ONCE = 8


class Tree(NamedTuple):
    """Node 0 is the root. The others follow level by level, with siblings side by side."""

    parents: Array  #: (n,) ascending; -1 for the root
    centers: Array  #: (n, d)
    sizes: Array  #: (n,) rows
    weights: Array  #: (n,)

    def children(self, node: int) -> range:
        return range(*np.searchsorted(self.parents, [node, node + 1]))

    def paths(self) -> list[tuple[int, ...]]:
        """For each node, which child to take at each step from the root."""
        paths: list[tuple[int, ...]] = [()]
        for node, parent in enumerate(self.parents[1:], start=1):
            paths.append((*paths[parent], node - self.children(parent).start))
        return paths

    def leaves(self) -> Array:
        """The nodes without children, in the order of their paths."""
        childless = np.setdiff1d(np.arange(len(self.parents)), self.parents)
        return np.array(sorted(childless, key=self.paths().__getitem__))

    def descend(self, block: Block, metric: Metric) -> Array:
        """The node that each row ends in, going to the nearest child at every step."""
        nodes = np.zeros(len(block), dtype=np.int32)
        waiting = [(0, np.arange(len(block)))]
        while waiting:
            node, rows = waiting.pop()
            nodes[rows] = node
            if len(rows) and (children := self.children(node)):
                inside = block.take(rows) if node else block
                labels = nearest_labels(inside, self.centers[children], metric)
                waiting += [(child, rows[labels == n]) for n, child in enumerate(children)]
        return nodes

    def with_children(self, node: int, fit: Fit) -> Tree:
        added = np.full(len(fit.centers), node), fit.centers, fit.sizes, fit.weights
        return Tree(*map(np.concatenate, zip(self, added, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Descent(Assignment):
    """A row goes to the nearest child at each level. The centers are those of the `leaves`."""

    takes_first_ranked = False
    tree: Tree
    leaves: Array

    @classmethod
    def of(cls, tree: Tree, metric: Metric, **fields: Any) -> Descent:
        leaves = tree.leaves()
        return cls(tree.centers[leaves], metric, tree=tree, leaves=leaves, **fields)

    def places(self, rows: Block) -> Array:
        place_of = np.zeros(len(self.tree.parents), dtype=np.int32)
        place_of[self.leaves] = np.arange(len(self.leaves))
        return place_of[self.tree.descend(rows, self.metric)]

    def measure(self, rows: Block) -> tuple[Array, Array]:
        places = self.places(rows)
        return places, to_own_center(rows, self.centers, places, self.metric)

    def written(self, writer: Writer) -> Term:
        raise NotImplementedError("a tree of centers is not exported")

    def arrays(self) -> Mapping[str, Array]:
        return self.tree._asdict()


def split(chooser: Chooser, rows: int, weight: float) -> Plan[Fit | None]:
    """The best clustering of a node's rows by the chooser's index, or None to leave them whole."""
    # No valley among n rows is deeper than √n standard errors.
    if weight < 2 * chooser.least_weight or rows < SIGNIFICANT**2:
        return None
    profile = yield scan(Profile.of)
    most = chooser.ks[-1]
    seed = derive_seed(chooser.seed, "valley")
    sample = yield from search_sample(chooser.geometry, profile, most, seed)
    depth = valley_depth(chooser.geometry, sample, most, seed)
    del sample
    _logger.info("a node of %d rows has a valley of %.1f standard errors", rows, depth)
    if depth < SIGNIFICANT:
        return None
    return (yield from chooser.choose(profile, [chooser.index])).fit


def grow_tree(chooser: Chooser, profile: Profile, max_depth: int) -> Plan[Tree]:
    geometry = chooser.geometry
    root = (yield from prototypes(geometry, profile)).centers
    tree = Tree(np.array([-1]), root, np.array([profile.rows]), np.array([profile.weight]))
    level = range(1)
    for depth in range(max_depth):
        _logger.info("depth %d: %d nodes", depth, len(level))
        routes = _Routes(tree, geometry.metric)
        for start in range(0, len(level), _NODES_AT_ONCE):
            nodes = level[start : start + _NODES_AT_ONCE]
            fits = yield from together([_split_node(chooser, routes, node) for node in nodes])
            for node, fit in zip(nodes, fits, strict=True):
                tree = tree.with_children(node, fit) if fit else tree
        level = range(level.stop, len(tree.parents))
        if not level:
            break
    return tree


@dataclass(frozen=True)
class _Routes:
    """Which rows are in which node of the last level. A block works that out once."""

    tree: Tree
    metric: Metric
    slot: str = field(default_factory=new_slot)

    def rows_in(self, node: int, block: Block) -> Block:
        nodes = remembered(partial(self.tree.descend, metric=self.metric), self.slot, block)
        return block.take(np.flatnonzero(nodes == node))


def _split_node(chooser: Chooser, routes: _Routes, node: int) -> Plan[Fit | None]:
    plan = split(chooser, routes.tree.sizes[node], routes.tree.weights[node])
    return viewing(partial(routes.rows_in, node), plan) if node else plan
