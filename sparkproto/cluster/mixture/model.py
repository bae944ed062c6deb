"""MixtureModel, its parameters and its summary."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkproto.cluster.assignment import Assignment, cluster_totals, usual_distances
from sparkproto.cluster.lloyd import HasSampling
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.cluster.mixture.classes import COVARIANCES, Classes
from sparkproto.cluster.mixture.em import Estimate
from sparkproto.cluster.mixture.fit import Figures
from sparkproto.cluster.model import ClusteringModel, ClusteringParams
from sparkproto.cluster.outliers.policy import Outliers
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.refine import Fit
from sparkproto.cluster.summary import ClusteringSummary
from sparkproto.columns.encoder import TableEncoderModel
from sparkproto.columns.params import HasMissingCodes, outlier_policy
from sparkproto.core.dataset import Dataset
from sparkproto.spark.persistence import State
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.frames import Frame, adapt, is_pandas
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import Source
from sparkproto.spark.row_step import RowStep
from sparkproto.spark.settings import Setting, any_names, integer, one_of, real, setting

if TYPE_CHECKING:
    from typing_extensions import Self

#: The Vector between a model's own encoder and its classes.
ENCODED = "sparkproto mixture features"
OUTLIERS_DOC = (
    '"auto" keeps a row that lies far from all the others out of the fit, and "keep" does not'
)


class MixtureParams(HasMissingCodes, ClusteringParams):
    covariance: Setting[str] = setting(
        'of the numbers within a class: "diagonal" (uncorrelated), "shared" (one matrix for all '
        'the classes), "full" (one for each), or "auto" for the one with the lowest BIC',
        one_of("auto", *COVARIANCES),
        default="auto",
    )
    categoricalCols: Setting[list[str] | None] = setting(
        "columns to take as categories whatever their type, as text always is; they need not be "
        "in featuresCols",
        any_names,
        default=None,
    )
    maxIter: Setting[int] = setting("the most iterations of EM", integer(0), default=500)
    tol: Setting[float] = setting(
        "stop when the mean log-likelihood of a row rises by no more than this",
        real(0),
        default=1e-6,
    )
    numRestarts: Setting[int] = setting(
        "starts from prototypes that are tried on a sample, beside three for tilted classes",
        integer(1),
        default=5,
    )
    outliers: Setting[str | float] = setting(OUTLIERS_DOC, outlier_policy, default="auto")
    sampleSize: Setting[int | str] = vars(HasSampling)["sampleSize"]

    def _listed(self) -> list[str]:
        return list(dict.fromkeys([*(self.getFeaturesCols() or ()), *self._categorical()]))

    def _categorical(self) -> list[str]:
        return self.getCategoricalCols() or []

    def input_columns(self) -> Columns:
        columns = super().input_columns()
        return replace(columns, features=self._listed()) if self._categorical() else columns

    def _on_encoded(self) -> Self:
        """A copy that reads what its encoder makes."""
        return self.copy().setParams(featuresCols=None, categoricalCols=None, featuresCol=ENCODED)


class _LaterFigures:
    """Takes its pass over the rows when it is first asked, as `LaterTotals` does."""

    def __init__(self, rows: Dataset, assignment: ByLikelihood) -> None:
        self._rows: Dataset | None = rows
        self._assignment = assignment
        self._found: dict[str, float] | None = None

    def __call__(self) -> dict[str, float]:
        if self._found is None:
            if self._rows is None:
                raise RuntimeError("read the summary's log-likelihood before the model is pickled")
            classes, rule = self._assignment.classes, self._assignment.rule
            self._found = self._rows.aggregate(Figures.of, classes, rule).criteria(classes)
            self._rows = None
        return self._found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}


@dataclass(frozen=True)
class MixtureSummary(ClusteringSummary):
    """The figures of a mixture's fit, on all the rows but the outliers.

    `objectiveHistory` is the negative log-likelihood, and the costs are sums of `distanceCol`.
    After a fit on a sample, the first figure that is read takes one pass over the training frame.
    """

    _figures: _LaterFigures = field(repr=False, compare=False)

    @property
    def logLikelihood(self) -> float:
        """The sum over the rows of the weight times the log of the density."""
        return self._figures()["logLikelihood"]

    @property
    def numParameters(self) -> int:
        """Those that are free."""
        return int(self._model.fitted_classes.parameters)

    @property
    def bic(self) -> float:
        """-2 `logLikelihood` + `numParameters` log n. Lower is better.

        Weights that are all whole numbers count rows. Others are first scaled to a mean of 1.
        """
        return self._figures()["bic"]

    @property
    def aic(self) -> float:
        """The same with a charge of 2 for each parameter."""
        return self._figures()["aic"]

    @property
    def entropy(self) -> float:
        """The relative entropy: 1 if every row's class is certain, and 0 if all are as likely."""
        return self._figures()["entropy"]

    @property
    def classShares(self) -> list[float]:
        """See `MixtureModel.classShares`."""
        return self._model.classShares

    @property
    def classes(self) -> pd.DataFrame:
        """See `MixtureModel.classes`."""
        return self._model.classes


class MixtureModel(MixtureParams, ClusteringModel):
    """The result of `Mixture.fit`. A row goes to its likeliest class, given the values that it has.

    `distanceCol` is the squared Mahalanobis distance, to which a category adds twice the log odds
    of the class's likeliest level against the row's. A center holds means and levels' shares.
    """

    def _initialise(self) -> None:
        super()._initialise()
        self._encoder: TableEncoderModel | None = None

    @property
    def _fitted(self) -> Any:
        """The assignment of the fit, which merges and splits wrap."""
        return getattr(self.assignment, "base", self.assignment)

    @property
    def fitted_classes(self) -> Classes:
        """In the order of the fit."""
        return self._fitted.classes

    @property
    def _in_order(self) -> Classes:
        return self.fitted_classes.only(self._fitted.numbers.argsort())

    @property
    def covarianceType(self) -> str:
        """The one that was fitted: "diagonal", "shared" or "full"."""
        return self.fitted_classes.covariance

    @property
    def classShares(self) -> list[float]:
        """The probability of each of `clusterNumbers`, before a row's values are seen."""
        return self._in_order.shares.tolist()

    @property
    def covariances(self) -> list[pd.DataFrame]:
        """For each of `clusterNumbers`, the covariance matrix of the numbers, by their names."""
        variables = self.fitted_classes.variables
        names, units = np.take(self.featureNames, variables.numbers), variables.unit
        squares = np.outer(units[variables.numbers], units[variables.numbers])
        return [pd.DataFrame(own * squares, names, names) for own in self._in_order.matrices]

    @property
    def classes(self) -> pd.DataFrame:
        """By class, the mean of each number and the probability of each level, as `sex=female`."""
        classes = self._in_order
        table, levels = classes.centers, classes.variables.levels
        table[:, levels] = classes.probabilities
        numbers = np.sort(self._fitted.numbers)
        return pd.DataFrame(table, pd.Index(numbers, name="cluster"), self.featureNames)

    def computeLogLikelihood(self, dataset: Frame) -> float:
        """The weighted sum over all the rows of `dataset`, such as held-out ones, with outliers."""
        rule = OutlierRule(codes=self.assignment.rule.codes)
        with self.open_rows(dataset, self.check_width) as source:
            return source.data.aggregate(Figures.of, self.fitted_classes, rule).log_likelihood

    @property
    def stages(self) -> list[Any]:
        """If the model reads categories itself, their encoder and a model of what that makes."""
        if self._encoder is None:
            raise AttributeError("this model has no stages, since it encodes no categories")
        reading = {"featuresCols": self._listed(), "handleInvalid": self.getHandleInvalid()}
        model = self._on_encoded()
        model._encoder = None
        return [self._encoder.copy().setParams(**reading), model]

    def row_step(self) -> RowStep:
        if self._encoder:
            encoder, model = self.stages
            return model.row_step().after(encoder.row_step())
        return super().row_step()

    def open_rows(
        self, frame: Frame, check_width: Callable[[int], None] = lambda _: None
    ) -> AbstractContextManager[Source]:
        if self._encoder:
            encoder, model = self.stages
            return model.open_rows(encoded(encoder, adapt(frame, "evaluated")), check_width)
        return super().open_rows(frame, check_width)

    def representatives(self, frame: Frame, n: int = 5) -> Frame:
        """See `ClusteringModel.representatives`."""
        if self._encoder:
            encoder, model = self.stages
            found = model.representatives(encoder.transform(frame), n)
            return found.drop(columns=ENCODED) if is_pandas(found) else found.drop(ENCODED)
        return super().representatives(frame, n)

    def predict(self, value: Any) -> int | None:
        """The class of one row, in the order of `featuresCols` and then `categoricalCols`."""
        if self._encoder and value is not None:
            encoder, model = self.stages
            row = pd.DataFrame([list(value)], columns=self._listed())
            return model.predict(encoder.transform(row)[ENCODED][0])
        return super().predict(value)

    def _state(self) -> State:
        state = super()._state().adding({}, covariance=self.covarianceType)
        return replace(state, children={"encoder": self._encoder} if self._encoder else {})

    def _restore(self, state: State) -> None:
        encoder: Any = state.children.get("encoder")
        self._encoder = encoder
        super()._restore(state)

    def _restored(self, state: State, **fields: Any) -> Assignment:
        classes = Classes.from_arrays(state.arrays, state.attributes["covariance"])
        return ByLikelihood.of(classes, super()._restored(state, **fields))

    def fit_to(
        self,
        estimate: Estimate,
        rule: OutlierRule,
        source: Source,
        frame: Frame | None,
        timings: dict[str, float],
    ) -> Self:
        """Take on an `estimate` from the rows of `source` that the `rule` keeps. Two passes."""
        assignment = replace(ByLikelihood.of(estimate.classes), rule=rule)
        sizes, weights, costs = source.data.aggregate(cluster_totals, assignment)
        history = tuple(-own for own in estimate.history)
        fit = Fit(assignment.centers, sizes[0], weights[0], (costs[0].sum(),), True, costs[0])
        outliers = Outliers(rule, sizes[1], weights[1], float(costs[1].sum()))
        self._encoder = getattr(source, "encoder", None)
        self._feature_names, self._scales = source.feature_names, source.scales
        usual = usual_distances(costs[0], weights[0])
        self._assignment = replace(assignment, usual=usual, column_of=self._column_of)
        figures = _LaterFigures(source.whole or source.data, assignment)
        if not source.whole:
            figures()
        plain = self._summary_of(fit, outliers, source, frame, timings)
        known = {own.name: getattr(plain, own.name) for own in fields(plain)}
        known |= {"objectiveHistory": list(history), "initialCost": history[0]}
        known |= {"numIter": len(history) - 1, "converged": estimate.converged}
        self._summary = MixtureSummary(**known, _figures=figures)
        return self


def encoded(encoder: TableEncoderModel, rows: Rows) -> Rows:
    return encoder.row_step().on(rows) if isinstance(rows, pa.Table) else encoder.transform(rows)
