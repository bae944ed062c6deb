"""What every estimator that ends in a set of prototypes shares."""

from __future__ import annotations

import time
import warnings
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, TypeVar

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from sparkproto.algorithms.clustering.refine import Fit
from sparkproto.dataset import Plan
from sparkproto.engine.reading.source import Source
from sparkproto.kernels.statistics.moments import Profile
from sparkproto.ml.base.shared_params import (
    MAX_PROTOTYPE_VALUES,
)
from sparkproto.ml.clustering.model import ClusteringModel, ClusteringParams

M = TypeVar("M", bound=ClusteringModel)


class ClusteringEstimator(ClusteringParams, Estimator[M]):
    """Opens the rows, runs the subclass's plan, and wraps the result in a model."""

    _model_class: ClassVar[type[ClusteringModel]]

    @abstractmethod
    def _plan(self, profile: Profile, k: int, timings: dict[str, float]) -> Plan[Fit]:
        """Cluster rows with this profile into `k` clusters, noting the time of each stage."""

    def _num_clusters(self) -> int:
        return self._value(self.k)

    def _check_width(self, k: int, width: int) -> None:
        if k * width > MAX_PROTOTYPE_VALUES:
            raise ValueError(
                f"k × features is {k:,} × {width:,}, past the limit of {MAX_PROTOTYPE_VALUES:,} "
                "values; lower k, or reduce the features with RandomProjection"
            )

    def _fit(self, dataset: DataFrame) -> M:
        started, k, timings = time.perf_counter(), self._num_clusters(), dict[str, float]()
        with self._open(dataset, partial(self._check_width, k)) as source:
            source.refuse_absent_features()
            fit = source.data.run(self._plan(source.data.profile, k, timings))
        if len(fit.centers) < k:
            warnings.warn(
                f"k is {k}, but the data has only {len(fit.centers)} distinct rows to tell apart, "
                "so the model has that many clusters",
                stacklevel=3,
            )
        timings["total"] = time.perf_counter() - started
        return self._model(fit, source, dataset, timings)

    def _model(self, fit: Fit, source: Source, frame: DataFrame, timings: dict[str, float]) -> M:
        model: Any = self._copyValues(self._model_class()._resetUid(self.uid))
        return model._summarised(fit, source, frame, timings)
