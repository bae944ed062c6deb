"""The stages that an analysis fits: an encoder or a scaler, if any, and then a clustering model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sparkproto.auto.views import Features
from sparkproto.cluster.alignment import Space, recognised
from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.lloyd import HasSampling
from sparkproto.cluster.outliers.judging import AssignsClusters
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.table_encoding import Numbers, TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.messages import option
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.row_step import RowStep


@dataclass(frozen=True)
class Stages:
    preparer: Encodes | None
    model: AssignsClusters

    @classmethod
    def ending(cls, stages: list[Any]) -> tuple[list[Any], Stages]:
        """The stages before the last one or two, and those."""
        *before, last = stages or [None]
        if not isinstance(last, AssignsClusters):
            raise TypeError(
                "expected a fitted clustering model of sparkproto, or a pipeline that ends in one, "
                f"but got a {type(last).__name__}"
            )
        preparer = before[-1] if before else None
        if (
            isinstance(preparer, Encodes)
            and preparer.getOutputCol() == last.input_columns().features
        ):
            return before[:-1], cls(preparer, last)
        return before, cls(None, last)

    @property
    def listed(self) -> list[Any]:
        return [stage for stage in (self.preparer, self.model) if stage is not None]

    @cached_property
    def encoding(self) -> TableEncoding:
        if self.preparer:
            return self.preparer.table_encoding
        unchanged = Numbers.unchanged(self.model.numFeatures)._replace(
            codes=self.assignment.rule.codes
        )
        return TableEncoding(tuple(self.model.featureNames), unchanged)

    @property
    def columns(self) -> Columns:
        """What the first stage reads."""
        return (self.preparer or self.model).input_columns()

    @property
    def packed(self) -> str | None:
        """The Vector or array column that holds the values, unless each has a column."""
        features = self.columns.features
        return features if isinstance(features, str) else None

    @property
    def features(self) -> Features:
        return Features(len(self.encoding.columns), self.encoding.apply if self.preparer else None)

    @property
    def assignment(self) -> Assignment:
        return self.model.assignment

    @property
    def centers(self) -> Array:
        """(k, features) in the order of the fit."""
        return self.assignment.centers

    @property
    def sampling(self) -> HasSampling:
        """How many rows a look at the clusters needs."""
        if isinstance(self.model, HasSampling):
            return self.model
        return HasSampling().setSampleSize(self.model.value_of("sampleSize"))

    def with_assignment(self, assignment: Assignment) -> Stages:
        """The summary of the fit does not describe these clusters, and goes."""
        model: Any = self.model
        return replace(self, model=model.with_assignment(assignment).with_summary(None))

    def row_step(self) -> RowStep:
        step = self.model.row_step()
        return step.after(self.preparer.row_step()) if self.preparer else step

    def aligned(self, earlier: Stages, max_distance: float | None) -> Stages:
        """With the clusters numbered like the `earlier` ones, compared in the original units."""
        if not set(self.encoding.columns) & set(earlier.encoding.columns):
            raise ValueError(f"{option('previous')} was clustered on none of these columns")
        found = recognised(self._space, earlier._space, max_distance, may_rename=False)
        return replace(self, model=self.model.numbered_like(found, earlier.assignment))

    @property
    def _space(self) -> Space:
        metric, encoding = self.assignment.metric, self.encoding
        return Space(self.centers, metric, encoding.feature_names, encoding.scales())
