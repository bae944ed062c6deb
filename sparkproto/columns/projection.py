"""A random projection that takes holes, and never makes sparse rows dense."""

from __future__ import annotations

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.sql import DataFrame

from sparkproto.columns.random_matrix import Projection
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.row_step import Output, RowStep
from sparkproto.spark.settings import Setting, integer, real, setting, text
from sparkproto.spark.shared_params import HasSeed, KnowsFeatures, ReadsRows


class _ProjectionParams(ReadsRows, HasSeed, Saveable):
    outputDim: Setting[int] = setting(
        "the length of the output; a squared distance changes by about √(2 / outputDim) of itself",
        integer(1, 10_000),
        default=40,
    )
    density: Setting[float] = setting(
        "the share of the matrix that is not zero; Achlioptas has 1 and 1/3",
        real(0, 1, "(]"),
        default=1.0,
    )
    outputCol: Setting[str] = setting(
        "the column of projected dense Vectors", text, default="projectedFeatures"
    )


class RandomProjectionModel(_ProjectionParams, KnowsFeatures, Model):
    """The result of `RandomProjection.fit`."""

    def _initialise(self) -> None:
        self.random_matrix = Projection(np.empty(0), 1, 1.0, 0)
        self._feature_names: list[str] = []

    def row_step(self) -> RowStep:
        output, projection = self._value(self.outputCol), self.random_matrix
        names = [f"{output}[{index}]" for index in range(projection.dim)]
        vectors = Output.vectors(output, names)
        return RowStep(self.input_columns(), self.numFeatures, projection.apply, [vectors])

    def _state(self) -> State:
        used = self.random_matrix
        shape = {"dim": used.dim, "density": used.density, "seed": used.seed}
        return State({"mean": used.mean}, {**shape, "featureNames": self._feature_names})

    def _restore(self, state: State) -> None:
        shape = {name: state.attributes[name] for name in ("dim", "density", "seed")}
        self.random_matrix = Projection(state.arrays["mean"], **shape)
        self._feature_names = state.attributes.get("featureNames") or [  # Format 1 has none.
            f"{self._value(self.featuresCol)}[{j}]" for j in range(len(self.random_matrix.mean))
        ]


class RandomProjection(_ProjectionParams, Estimator[RandomProjectionModel]):
    """Centres the features and multiplies them by a random matrix of signs.

    Euclidean distances are roughly kept. `fit` learns only the weighted means of the available
    values. A missing value is projected as its feature's mean, so the output is complete.

    >>> frame = spark.createDataFrame([([0.0, 1.0, 2.0],), ([4.0, None, 0.0],)], ["features"])
    >>> model = RandomProjection(outputDim=2).fit(frame)
    >>> len(model.transform(frame).head().projectedFeatures)
    2
    """

    def _fit(self, dataset: DataFrame) -> RandomProjectionModel:
        with self.open_rows(dataset) as source:
            source.refuse_absent_features()
            mean = source.data.profile.mean
        model = self._copyValues(RandomProjectionModel()._resetUid(self.uid))
        model.random_matrix = Projection(
            mean, self._value(self.outputDim), self._value(self.density), self._value(self.seed)
        )
        model._feature_names = source.feature_names
        return model
