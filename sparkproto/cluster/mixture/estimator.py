"""Mixture, the estimator."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

from sparkproto.cluster.estimator import ClusteringEstimator
from sparkproto.cluster.lloyd import HasSampling
from sparkproto.cluster.mixture.em import Estimate
from sparkproto.cluster.mixture.fit import MixtureRecipe, screened
from sparkproto.cluster.mixture.model import (
    ENCODED,
    OUTLIERS_DOC,
    MixtureModel,
    MixtureParams,
    encoded,
)
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.refine import StopRule
from sparkproto.columns.encoder import TableEncoder, TableEncoderModel
from sparkproto.columns.params import warn_of_codes
from sparkproto.core.dataset import viewing
from sparkproto.core.messages import FitWarning, option, warn
from sparkproto.spark.reading.expressions import is_text
from sparkproto.spark.reading.frames import Frame, adapt
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import Source
from sparkproto.spark.sample.odds import SampleSize
from sparkproto.spark.sample.opening import open_sample
from sparkproto.spark.settings import Setting, one_of, setting

#: A pass carries a covariance matrix for each class, and the driver holds a dense sample.
_MAX_COVARIANCE_VALUES, _MAX_FEATURES = 10_000_000, 10_000
#: Each parameter that is fitted to n rows loses 1 / 2n of a row's log-likelihood. With so many
#: rows for each, that is a hundredth, or under a thousandth of the log-likelihood.
_ROWS_PER_PARAMETER = 50


@dataclass(frozen=True)
class _EncodedSource(Source):
    encoder: TableEncoderModel | None = None


class Mixture(MixtureParams, ClusteringEstimator[MixtureModel]):
    """A mixture of Gaussian numbers and latent-class categories, fitted by EM.

    Classes may be tilted, stretched and of any size. The columns need no scaling, weights count,
    and a missing value is integrated out. The categories are text columns, `categoricalCols`, or
    those in a Vector that a `TableEncoder` made.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"spend": [1, 2, 3, None, 21, 22, 23], "plan": [*"aaaabbb"]})
    >>> model = Mixture(k=2, featuresCols=["spend", "plan"]).fit(table)
    >>> model.classes.round(2).to_dict("list")
    {'spend': [2.0, 22.0], 'plan=a': [1.0, 0.0], 'plan=b': [0.0, 1.0]}
    """

    _model_class = MixtureModel
    outliers: Setting[str | float] = setting(OUTLIERS_DOC, one_of("auto", "keep"), default="auto")

    def fit_plan(self, *_: Any) -> NoReturn:
        raise TypeError("a Mixture is not fitted as a set of centers; call its fit")

    def check_width(self, k: int, width: int) -> None:
        if width > _MAX_FEATURES:
            raise ValueError(
                f"a Mixture takes up to {_MAX_FEATURES:,} features, but there are {width:,}; "
                "reduce them with RandomProjection, or use KMeans"
            )
        if self.getCovariance() in ("shared", "full") and k * width**2 > _MAX_COVARIANCE_VALUES:
            raise ValueError(
                f"{k:,} covariance matrices of {width:,} features are too large; pass "
                f"{option('covariance', 'diagonal')}, or reduce the features with RandomProjection"
            )
        super().check_width(k, width)

    @contextmanager
    def open_to_fit(
        self, frame: Frame, k: int, check_width: Callable[[int], None]
    ) -> Iterator[Source]:
        rows = adapt(frame)
        if self._categorical() or any(is_text(rows, name) for name in self._listed()):
            encoder = self._fitted_encoder(rows)
            with self._on_encoded().open_to_fit(encoded(encoder, rows), k, check_width) as source:
                known = {own.name: getattr(source, own.name) for own in fields(source)}
                encoding = encoder.table_encoding
                known |= {"feature_names": encoding.feature_names, "scales": encoding.scales()}
                yield _EncodedSource(**known, encoder=encoder)
        elif self.getSampleSize() == "all":
            with self.open_rows(rows, check_width) as source:
                yield source
        else:
            how = self.getSeed(), self.getEngine(), check_width, self._storage()
            columns = self.input_columns()
            with open_sample(rows, columns, lambda width: self._size(k, width), *how) as source:
                yield source

    def _size(self, k: int, width: int) -> SampleSize:
        size = HasSampling().setSampleSize(self.getSampleSize()).sample_size_for(k, width)
        if self.getSampleSize() != "auto":
            return size
        is_diagonal = self.getCovariance() == "diagonal"
        parameters = 2 * k * width if is_diagonal else k * width * (width + 3) // 2
        factor = max(_ROWS_PER_PARAMETER * parameters / size.rows, 1)
        return SampleSize(round(factor * size.rows), round(factor * size.above))

    def _fitted_encoder(self, rows: Rows) -> TableEncoderModel:
        """It leaves the numbers as they are, and gives each level a feature of 0 or 1."""
        if self.isSet(self.featuresCol) and self.getFeaturesCol() != "features":
            raise ValueError(
                "categoricalCols goes with featuresCols; to have categories in a Vector, make it "
                "with TableEncoder"
            )
        shared = {name: self.value_of(name) for name in ("weightCol", "handleInvalid", "engine")}
        encoder = TableEncoder(featuresCols=self._listed(), outputCol=ENCODED, **shared)
        encoder.setParams(scaling="none", outliers="keep", relevance="equal")
        model = encoder.setCategoricalCols(self._categorical() or None).fit(rows)
        heights = dict.fromkeys(model.table_encoding.heights, 1.0)
        return model.with_encoding(replace(model.table_encoding, heights=heights))

    def fit_source(self, source: Source, frame: Frame | None = None) -> MixtureModel:
        started, k = time.perf_counter(), self.getK()
        self.check_width(k, source.data.profile.width)
        rule = self.rule_for(source)
        return self.model_of_estimate(self.estimate(source, rule, k), rule, source, frame, started)

    def rule_for(self, source: Source) -> OutlierRule:
        """Which rows are outliers, and which values are codes for a missing one."""
        source.refuse_absent_features()
        finds_strays = self.getOutliers() == "auto"
        plan = screened(source.data.profile, source.scales, finds_strays, self.finds_codes())
        rule = source.data.run(plan)
        warn_of_codes(rule.codes, source.feature_names)
        return rule

    def estimate(self, source: Source, rule: OutlierRule, k: int) -> Estimate:
        stop = StopRule(self.getMaxIter(), self.getTol())
        restarts, seed = self.getNumRestarts(), self.getSeed()
        recipe = MixtureRecipe(self.getCovariance(), stop, restarts, seed, source.scales)
        return source.data.run(viewing(rule.inliers, recipe.fit(k)))

    def model_of_estimate(
        self,
        estimate: Estimate,
        rule: OutlierRule,
        source: Source,
        frame: Frame | None,
        started: float,
    ) -> MixtureModel:
        timings = {"total": source.seconds + time.perf_counter() - started}
        model = self._copyValues(MixtureModel()._resetUid(self.uid))
        model.fit_to(estimate, rule, source, frame, timings)
        _warn_of_fit(self.getK(), estimate, source.data.profile.rows)
        return model


def _warn_of_fit(k: int, estimate: Estimate, rows: int) -> None:
    classes = estimate.classes
    if len(classes) < k:
        warn(
            FitWarning,
            f"k is {k}, but the data has only {len(classes)} distinct rows to tell apart, so the "
            "model has that many classes",
        )
    elif classes.parameters > rows and classes.means.size:
        warn(
            FitWarning,
            f"the model has {classes.parameters:,} parameters for {rows:,} rows, so its likelihood "
            f"and probabilities overstate the fit; lower {option('k')}, use fewer columns, or pass "
            f"{option('covariance', 'diagonal')}",
        )
    if not estimate.converged and len(estimate.history) > 1:
        warn(
            FitWarning,
            f"EM had not converged after {len(estimate.history) - 1} iterations; raise "
            f"{option('maxIter')}",
        )
