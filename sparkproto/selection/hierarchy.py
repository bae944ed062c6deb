"""HierarchicalClustering: clusters again inside each cluster, choosing k at every node."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import Estimator
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from sparkproto.cluster.assignment import cluster_costs, usual_distances
from sparkproto.cluster.geometry import Geometry
from sparkproto.cluster.outliers.judging import AssignsClusters, saved_metric
from sparkproto.cluster.sizes.limits import SizeLimits
from sparkproto.columns.params import warn_of_codes
from sparkproto.core.arrays import Array
from sparkproto.core.dataset import Plan
from sparkproto.core.distance.metrics import METRICS, SQEUCLIDEAN
from sparkproto.core.moments import Profile
from sparkproto.core.progress import progress_bar
from sparkproto.selection.cluster_tree import Descent, Tree, grow_tree
from sparkproto.selection.evaluators import check_ch_weight
from sparkproto.selection.inner_estimator import WrapsEstimator, check_range_width, chooser_for
from sparkproto.spark.persistence import State
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.source import Source
from sparkproto.spark.row_step import Output
from sparkproto.spark.settings import Setting, integer, real, setting, text


class _HierarchyParams(WrapsEstimator):
    maxDepth: Setting[int] = setting("the most levels below the root", integer(1), default=4)
    maxK: Setting[int] = setting("the most children of a node", integer(2), default=10)
    minClusterSize: Setting[float] = setting(
        "the fewest rows that a split may leave in a child, counted by weight", real(0), default=0.0
    )
    pathCol: Setting[str] = setting(
        'a column for the child that a row takes at each level, such as [2, 0]; "" for none',
        text,
        default="path",
    )


class HierarchicalClusteringModel(_HierarchyParams, AssignsClusters):
    """A tree of prototypes. A row goes to the nearest child at each level, and ends in a leaf."""

    def _initialise(self) -> None:
        super()._initialise()
        root = Tree(np.array([-1]), np.empty((1, 0)), np.zeros(1, int), np.zeros(1))
        self._assignment: Descent = Descent.of(root, SQEUCLIDEAN)

    def _of(self, descent: Descent, features: list[str]) -> HierarchicalClusteringModel:
        self._assignment, self._feature_names = descent, features
        return self

    @property
    def _tree(self) -> Tree:
        return self._assignment.tree

    @property
    def tree(self) -> pd.DataFrame:
        """A row for each node, parents before their children. The root is node 0.

        The columns are `parent`, `depth`, `path`, `children` (how many), `leaf` (the prediction,
        for a leaf), `size` and `weight` (of its training rows, without outliers) and `center`.
        """
        tree = self._tree
        paths = self._tree.paths()
        leaves = self._tree.leaves()
        columns = {
            "parent": pd.array([None, *tree.parents[1:]], dtype="Int64"),
            "depth": [len(path) for path in paths],
            "path": [list(path) for path in paths],
            "children": np.bincount(tree.parents[1:], minlength=len(paths)),
            "leaf": pd.Series(range(len(leaves)), index=leaves, dtype="Int64"),
            "size": tree.sizes,
            "weight": tree.weights,
            "center": list(tree.centers.copy()),
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(paths), name="node"))

    @property
    def numLeaves(self) -> int:
        return len(self._tree.leaves())

    def clusterCenters(self) -> list[Array]:
        """The prototypes of the leaves, in the order of the predictions."""
        return list(self._tree.centers[self._tree.leaves()])

    def fit_geometry(self) -> Geometry:
        return self.inner_estimator().fit_geometry()

    def input_columns(self) -> Columns:
        nonzero = self._assignment.metric.is_directional
        return replace(super().input_columns(), nonzero=nonzero, bounded=True)

    def _outputs(self) -> list[Output]:
        paths = self._tree.paths()
        kind = T.IntegerType()
        path = Output("pathCol", self._value(self.pathCol), {"cluster": kind})
        listed = [list(map(int, paths[leaf])) for leaf in self._tree.leaves()]
        outputs = super()._outputs()
        return [*outputs, path.listed(listed, T.ArrayType(kind))] if path.name else outputs

    def _state(self) -> State:
        return super()._state().adding({}, metric=self._assignment.metric.name)

    def _restored(self, state: State, **fields: Any) -> Descent:
        tree = Tree(*(state.arrays[name] for name in Tree._fields))
        return Descent.of(tree, saved_metric(METRICS[state.attributes["metric"]], state), **fields)

    def __repr__(self) -> str:
        return f"HierarchicalClusteringModel: uid={self.uid}, numLeaves={self.numLeaves}"


class HierarchicalClustering(_HierarchyParams, Estimator[HierarchicalClusteringModel]):
    """Clusters with `estimator`, then again inside each cluster; `metricName` chooses every k.

    It finds small clusters beside large ones, which an index over all the rows takes for one. A
    node is left whole unless its density has a significant valley, so a single blob is one leaf.

    >>> rows = [(center + step / 50,) for center in (0, 3, 100) for step in range(50)]
    >>> model = HierarchicalClustering(featuresCols=["x"]).fit(spark.createDataFrame(rows, ["x"]))
    >>> model.numLeaves
    3
    """

    @progress_bar()
    def _fit(self, dataset: DataFrame) -> HierarchicalClusteringModel:
        with self.inner_estimator().open_rows(
            dataset, partial(check_range_width, self._range())
        ) as source:
            return self.fit_source(source)

    def fit_source(self, source: Source) -> HierarchicalClusteringModel:
        if self.inner_estimator().size_limits() != SizeLimits():
            raise ValueError(
                "the estimator's minSize and maxSize cannot apply to a tree; clear them, and set "
                "minClusterSize to keep the leaves from getting small"
            )
        source.refuse_absent_features()
        policy = self.inner_estimator().fit_policy()
        data = source.data
        tree, screening = data.run(policy.around(self._plan, data.profile, self._range()[-1], {}))
        warn_of_codes(screening.rule.codes, source.feature_names)
        model = self.copy()._copyValues(HierarchicalClusteringModel()._resetUid(self.uid))
        descent = Descent.of(tree, policy.geometry.metric, rule=screening.rule)
        usual = usual_distances(*data.aggregate(cluster_costs, descent))
        return model._of(replace(descent, usual=usual), source.feature_names)

    def _range(self) -> range:
        return range(2, self._value(self.maxK) + 1)

    def _plan(self, profile: Profile) -> Plan[Tree]:
        index = self._value(self.metricName)
        ks = self._range()
        if index == "ch":
            check_ch_weight(profile, ks[-1], is_decisive=True)
        chooser = chooser_for(self.inner_estimator(), ks, index)
        chooser = replace(chooser, least_weight=self._value(self.minClusterSize))
        return grow_tree(chooser, profile, self._value(self.maxDepth))
