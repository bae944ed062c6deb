"""The pipeline that a run saves: an encoder or a scaler, if any, and then a clustering model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyspark.ml import PipelineModel

from sparkproto.cli.job.chain import Features
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.features.levels import Levels
from sparkproto.kernels.outliers.missing_codes import Codes
from sparkproto.ml.clustering.model import ClusteringModel
from sparkproto.ml.features.encoder import TableEncoderModel
from sparkproto.ml.features.scaler import AvailableDataScalerModel

Preparer = TableEncoderModel | AvailableDataScalerModel | None


@dataclass(frozen=True)
class Stages:
    preparer: Preparer
    model: ClusteringModel

    @classmethod
    def of(cls, pipeline: Any) -> Stages:
        *first, last = getattr(pipeline, "stages", None) or [None]
        preparer = first[0] if first else None
        if (
            len(first) > 1
            or not isinstance(preparer, Preparer)
            or not isinstance(last, ClusteringModel)
        ):
            raise ValueError(
                "the model was not written by `sparkproto cluster`; load it with PipelineModel.load"
            )
        return cls(preparer, last)

    @property
    def pipeline(self) -> PipelineModel:
        return PipelineModel([stage for stage in (self.preparer, self.model) if stage is not None])

    @property
    def columns(self) -> list[str]:
        """The names of the values that the first stage takes."""
        return (self.preparer or self.model).featureNames

    @property
    def packed(self) -> str | None:
        """The Vector or array column that holds those values, unless each has a column."""
        first = self.preparer or self.model
        return None if first.getFeaturesCols() else first.getFeaturesCol()

    @property
    def levels(self) -> Mapping[str, Levels]:
        if isinstance(self.preparer, TableEncoderModel):
            return self.preparer._encoding.levels
        return {}

    @property
    def numeric(self) -> list[str]:
        return [name for name in self.columns if name not in self.levels]

    @property
    def logged(self) -> list[str]:
        return (
            self.preparer._encoding.logged if isinstance(self.preparer, TableEncoderModel) else []
        )

    @property
    def features(self) -> Features:
        return features_of(self.preparer, len(self.columns))

    @property
    def sources(self) -> Array:
        """(features,) the place in `columns` that each feature comes from."""
        if isinstance(self.preparer, TableEncoderModel):
            return self.preparer._encoding.sources
        return np.arange(len(self.columns))

    @property
    def codes(self) -> Codes:
        """The values that are taken to mean "missing", by their places in `columns`."""
        if isinstance(self.preparer, TableEncoderModel):
            features, values = self.preparer._encoding.numbers.codes
            places = np.flatnonzero([name not in self.levels for name in self.columns])
            return Codes(places[features], values)
        return self.preparer._codes if self.preparer else self.model._norms.rule.codes

    @property
    def numbers(self) -> list[int]:
        """The cluster number of each prototype."""
        return list(self.model.clusterNumbers)

    def centers(self) -> Array:
        """(k, numeric columns) in their own units."""
        centers = np.array(self.model.clusterCenters())
        return self.preparer.inverseTransform(centers) if self.preparer else centers

    def shares(self) -> dict[str, Array]:
        """For each category, (k, levels) the shares that the prototypes stand for."""
        if not isinstance(self.preparer, TableEncoderModel):
            return {}
        return self.preparer._encoding.shares_of(np.array(self.model.clusterCenters()))


def is_bounded(is_scaled: bool, outliers: str | float) -> bool:
    """Whether huge values are invalid. Only a scaling in which they have a say shrinks them."""
    return not is_scaled or outliers != "keep"


def features_of(preparer: Preparer, width: int) -> Features:
    if isinstance(preparer, TableEncoderModel):
        return Features(width, preparer._encoding.apply)
    return Features(width, preparer._row_kernel() if preparer else None)
