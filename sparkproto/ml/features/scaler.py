"""A scaler that leaves holes as holes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.sql import DataFrame

from sparkproto.algorithms.features import scaling
from sparkproto.algorithms.features.scaling import Scaling
from sparkproto.algorithms.outliers.far_values import far_values, profiled
from sparkproto.dataset import Plan, viewing
from sparkproto.engine.reading.source import Source
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.outliers.missing_codes import Codes
from sparkproto.kernels.statistics.moments import Profile
from sparkproto.ml.base.persistence import Saveable, State
from sparkproto.ml.base.row_step import RowStep
from sparkproto.ml.base.settings import Setting, one_of, real, setting, text
from sparkproto.ml.base.shared_params import KnowsFeatures, ReadsRows
from sparkproto.ml.outliers.params import warn_of_codes


class _ScalerParams(ReadsRows, Saveable):
    method: Setting[str] = setting(
        '"minmax" (onto [min, max]), "standard" (mean 0, standard deviation 1) or "robust" '
        "(median 0, interquartile range 1)",
        one_of("minmax", "standard", "robust"),
        default="minmax",
    )
    min: Setting[float] = setting("the lower end of the minmax range", real(), default=-1.0)
    max: Setting[float] = setting("the upper end of the minmax range", real(), default=1.0)
    outliers: Setting[str] = setting(
        '"keep", or "auto": values far outside their column have no say in its scale and stay far, '
        "and codes for missing values, such as -999, become holes",
        one_of("auto", "keep"),
        default="keep",
    )
    outputCol: Setting[str] = setting(
        "the column of scaled dense Vectors, with NaN in the holes", text, default="scaledFeatures"
    )


class AvailableDataScalerModel(_ScalerParams, KnowsFeatures, Model):
    """The result of `AvailableDataScaler.fit`."""

    def _initialise(self) -> None:
        self._scaling = Scaling(*np.empty((3, 0)))
        self._codes = Codes()
        self._feature_names: list[str] = []

    def inverseTransform(self, points: Any) -> Array:
        """Scaled points in their original units: one point, or a list such as the centers."""
        scaled = np.array(
            [p.toArray() if hasattr(p, "toArray") else p for p in points], dtype=float
        )
        if scaled.shape[-1] != self.numFeatures:
            raise ValueError(
                f"the scaler has {self.numFeatures} features, but a point has {scaled.shape[-1]}"
            )
        return self._scaling.invert(scaled)

    def _row_kernel(self) -> Callable[[Block], Array]:
        """From a block to its scaled rows, (n, d). It can be pickled, and needs no Spark."""
        return partial(self._codes.before, self._scaling.apply)

    def _row_step(self) -> RowStep:
        output, columns = self._value(self.outputCol), replace(self._columns(), keep_empty=True)
        kernel, names = self._row_kernel(), self._feature_names
        return RowStep.to_vectors(columns, self.numFeatures, kernel, output, names)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._row_step().with_vectors(dataset)

    def _state(self) -> State:
        arrays = self._scaling._asdict() | self._codes.arrays()
        return State(arrays, {"featureNames": self._feature_names})

    def _restore(self, state: State) -> None:
        self._scaling = Scaling(*(state.arrays[name] for name in Scaling._fields))
        self._codes = Codes.from_arrays(state.arrays)
        self._feature_names = state.attributes["featureNames"]


class AvailableDataScaler(_ScalerParams, Estimator[AvailableDataScalerModel]):
    """Scales each feature by weighted statistics of its available values.

    Holes stay holes, where MLlib's StandardScaler spreads one NaN over its whole column. The
    output is dense, since shifting a feature moves its zeros.
    """

    def _fit(self, dataset: DataFrame) -> AvailableDataScalerModel:
        self._range()
        with self._open(dataset) as source:
            return self._fit_source(source)

    def _range(self) -> tuple[float, float]:
        low, high = self._value(self.min), self._value(self.max)
        if low >= high:
            raise ValueError(f"min must be below max, but they are {low} and {high}")
        return low, high

    def _fit_source(self, source: Source) -> AvailableDataScalerModel:
        source.refuse_absent_features()
        with np.errstate(over="ignore", invalid="ignore"):
            learnt, codes = source.data.run(self._plan(source.data.profile))
        if not (np.isfinite(learnt).all() and (learnt.unit > 0).all()):
            raise ValueError(
                f"the values are too large to scale by {self._value(self.method)}: their spread "
                'overflows. Divide the features first, or set outliers="auto" if few are so large'
            )
        warn_of_codes(codes, source.feature_names, stacklevel=4)
        model = self._copyValues(AvailableDataScalerModel()._resetUid(self.uid))
        model._scaling, model._codes, model._feature_names = learnt, codes, source.feature_names
        return model

    def _plan(self, profile: Profile) -> Plan[tuple[Scaling, Codes]]:
        if self._value(self.outliers) == "keep":
            return (yield from self._learn(profile)), Codes()
        far = yield from far_values(profile)
        profile = yield from viewing(far.without_far, profiled())
        return (yield from viewing(far.without_far, self._learn(profile))), far.codes

    def _learn(self, profile: Profile) -> Plan[Scaling]:
        plans = {
            "minmax": scaling.minmax(*self._range()),
            "standard": scaling.standard(profile),
            "robust": scaling.robust(profile),
        }
        return plans[self._value(self.method)]
