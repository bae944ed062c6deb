"""HierarchicalClustering: clusters again inside each cluster, choosing k at every node."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparkproto.algorithms.selection.cluster_tree import Tree, grow_tree, leaf_of
from sparkproto.dataset import Plan
from sparkproto.engine.reading.columns import column, refuse_existing
from sparkproto.engine.rows.map_rows import map_rows, nominal
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.distance.to_centers import Metric
from sparkproto.kernels.statistics.moments import Profile
from sparkproto.ml.base.persistence import State
from sparkproto.ml.base.settings import Setting, integer, real, setting, text
from sparkproto.ml.base.shared_params import KnowsFeatures
from sparkproto.ml.selection.inner_estimator import WrapsEstimator, check_range_width, chooser_for
from sparkproto.ml.validation.evaluators import check_ch_weight

if TYPE_CHECKING:
    import pandas as pd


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


class HierarchicalClusteringModel(_HierarchyParams, KnowsFeatures, Model):
    """A tree of prototypes. A row goes to the nearest child at each level, and ends in a leaf."""

    def _initialise(self) -> None:
        self._tree = Tree(np.array([-1]), np.empty((1, 0)), np.zeros(1, int), np.zeros(1))
        self._metric: Metric = "sqeuclidean"
        self._feature_names: list[str] = []

    @property
    def tree(self) -> pd.DataFrame:
        """A row for each node, parents before their children. The root is node 0.

        The columns are `parent`, `depth`, `path`, `children` (how many), `leaf` (the prediction,
        for a leaf), `size` and `weight` (of its training rows) and `center`.
        """
        import pandas as pd

        tree, paths, leaves = self._tree, self._tree.paths(), self._tree.leaves()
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

    def predict(self, value: Any) -> int | None:
        """The leaf of one Vector or sequence, or None if it has no available value."""
        row = self._one_row(value, nonzero=self._metric == "cosine")
        if row is None:
            return None
        return int(leaf_of(self._tree, self._tree.leaves(), self._metric, row)[0])

    def _transform(self, dataset: DataFrame) -> DataFrame:
        prediction, path = self._value(self.predictionCol), self._value(self.pathCol)
        refuse_existing(dataset, prediction, "predictionCol")
        columns = replace(self._columns(), nonzero=self._metric == "cosine", bounded=True)
        leaves = self._tree.leaves()
        kernel = partial(leaf_of, self._tree, leaves, self._metric)
        found = map_rows(dataset, columns, self.numFeatures, kernel, T.IntegerType())
        clustered = dataset.select("*", nominal(found, prediction, len(leaves)))
        if not path:
            return clustered
        refuse_existing(clustered, path, "pathCol")
        paths = self._tree.paths()
        # As SQL text, the table of paths takes one call to the JVM however many leaves there are.
        listed = ", ".join(f"array({', '.join(map(str, paths[leaf]))})" for leaf in leaves)
        table = F.expr(f"CAST(array({listed}) AS array<array<int>>)")
        return clustered.withColumn(path, F.element_at(table, column(prediction) + 1))

    def _state(self) -> State:
        attributes = {"metric": self._metric, "featureNames": self._feature_names}
        return State(self._tree._asdict(), attributes)

    def _restore(self, state: State) -> None:
        self._tree, self._metric = Tree(**state.arrays), state.attributes["metric"]
        self._feature_names = state.attributes["featureNames"]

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

    def _fit(self, dataset: DataFrame) -> HierarchicalClusteringModel:
        inner = self._inner()
        with inner._open(dataset, partial(check_range_width, self._range())) as source:
            source.refuse_absent_features()
            tree = source.data.run(self._plan(source.data.profile))
        model = self.copy()._copyValues(HierarchicalClusteringModel()._resetUid(self.uid))
        model._tree, model._metric = tree, inner._geometry().metric
        model._feature_names = source.feature_names
        return model

    def _range(self) -> range:
        return range(2, self._value(self.maxK) + 1)

    def _plan(self, profile: Profile) -> Plan[Tree]:
        index, ks = self._value(self.metricName), self._range()
        if index == "ch":
            check_ch_weight(profile, ks[-1], is_decisive=True)
        chooser = chooser_for(self._inner(), ks, index)
        chooser = replace(chooser, least_weight=self._value(self.minClusterSize))
        return grow_tree(chooser, profile, self._value(self.maxDepth))
