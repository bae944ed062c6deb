"""A scaler that leaves missing values missing."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.params import HasMissingCodes, warn_of_codes
from sparkproto.columns.table_encoding import (
    NumberOptions,
    TableEncoding,
    learn_numbers,
)
from sparkproto.core.arrays import Array
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.reading.source import Source
from sparkproto.spark.settings import Setting, one_of, real, setting, text
from sparkproto.spark.shared_params import ReadsRows, as_points


class _ScalerParams(ReadsRows, HasMissingCodes, Saveable):
    method: Setting[str] = setting(
        '"minmax" (onto [min, max]), "standard" (mean 0, standard deviation 1) or "robust" '
        "(median 0, interquartile range 1)",
        one_of("minmax", "standard", "robust"),
        default="minmax",
    )
    min: Setting[float] = setting("the lower end of the minmax range", real(), default=-1.0)
    max: Setting[float] = setting("the upper end of the minmax range", real(), default=1.0)
    outliers: Setting[str] = setting(
        '"keep", or "auto": values far outside their column do not set its scale, and stay far',
        one_of("auto", "keep"),
        default="keep",
    )
    outputCol: Setting[str] = setting(
        "the column of scaled dense Vectors, with NaN where a value is missing",
        text,
        default="scaledFeatures",
    )


class AvailableDataScalerModel(_ScalerParams, Encodes):
    """The result of `AvailableDataScaler.fit`."""

    def inverseTransform(self, points: Any) -> Array:
        """Scaled points in their original units: one point, or a list such as the centers."""
        return self.table_encoding.values_of(as_points(points, self.numFeatures, "the scaler"))


class AvailableDataScaler(_ScalerParams, Estimator[AvailableDataScalerModel]):
    """Scales each feature by weighted statistics of its available values.

    A missing value stays missing, where MLlib's StandardScaler spreads one NaN over its whole
    column. The output is dense, since shifting a feature moves its zeros.
    """

    def _fit(self, dataset: DataFrame) -> AvailableDataScalerModel:
        self._range()
        with self.open_rows(dataset) as source:
            return self.fit_source(source)

    def _range(self) -> tuple[float, float]:
        low, high = self._value(self.min), self._value(self.max)
        if low >= high:
            raise ValueError(f"min must be below max, but they are {low} and {high}")
        return low, high

    def fit_source(self, source: Source) -> AvailableDataScalerModel:
        source.refuse_absent_features()
        with np.errstate(over="ignore", invalid="ignore"):
            resists_far, profile = self.getOutliers() == "auto", source.data.profile
            options = NumberOptions(
                self.getMethod(), resists_far, self.finds_codes(), self._range()
            )
            learnt = source.data.run(learn_numbers(profile, options, np.arange(profile.width)))
        if not (np.isfinite(learnt.scaling).all() and (learnt.scaling.unit > 0).all()):
            raise ValueError(
                f"the values are too large to scale by {self._value(self.method)}: their spread "
                'overflows. Divide the features first, or set outliers="auto" if few are so large'
            )
        warn_of_codes(learnt.codes, source.feature_names)
        model = self._copyValues(AvailableDataScalerModel()._resetUid(self.uid))
        return model.with_encoding(TableEncoding(tuple(source.feature_names), learnt))
