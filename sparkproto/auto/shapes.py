"""The step of an analysis that turns its prototypes into a mixture, and keeps that up to date."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparkproto.auto.options import AnalysisParams
from sparkproto.auto.stages import Stages
from sparkproto.cluster.assignment import Assignment, cluster_costs, usual_distances
from sparkproto.cluster.lloyd import KSpatialMedians
from sparkproto.cluster.mixture import shaping
from sparkproto.cluster.mixture.assignment import ByLikelihood
from sparkproto.cluster.mixture.classes import Classes
from sparkproto.cluster.mixture.em import Estimate, iterate, updated
from sparkproto.cluster.mixture.model import MixtureModel
from sparkproto.cluster.mixture.search import TRIAL, Search
from sparkproto.cluster.mixture.variables import Variables
from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.outliers.rule import OutlierRule
from sparkproto.cluster.weighted_sample import draw_observations
from sparkproto.columns.missing_codes import profiled
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Dataset, viewing
from sparkproto.core.hashing import derive_seed
from sparkproto.core.messages import FitWarning, announce, muted, option
from sparkproto.selection.validity import FINE
from sparkproto.spark.reading.source import Source

#: The sample on which the choice is made, which takes a few tenths of a second.
_CHOICE_ROWS, _SAMPLED_PER_CLUSTER = 2000, 100
#: Of k × features. The SQL of a larger mixture would pass the length that is allowed.
_MAX_CENTER_VALUES = 6000
#: Why shapes were not tried, by code, for those cases in which `method="mixture"` is refused too.
_REFUSALS = {
    "size limits": ("minSize", "a mixture has no size limits"),
    "column weights": ("columnWeights", "a mixture finds each column's weight itself"),
}


def shaped(
    params: AnalysisParams, prototypes: Stages, features: Source, ks: range | None, min_rows: int
) -> tuple[ClusteringModel, dict[str, Any]]:
    """A mixture or the model of the `prototypes`, and as JSON why. `ks` is None if k was given."""
    model: Any = prototypes.model
    encoding = prototypes.encoding if prototypes.preparer else None
    k = len(prototypes.centers)
    if ks is None or params.getMetricName() != FINE:  # An index that was asked for decides k.
        ks = range(k, k + 1)
    insists = params.getMethod() == "mixture"
    obstacle = _obstacle(params, encoding, model.assignment)
    if insists and obstacle in _REFUSALS:
        name, why = _REFUSALS[obstacle]
        raise ValueError(f"{why}; leave out {option(name)}, or pass {option('method', 'auto')}")
    if obstacle and not insists:
        return model, {"why": obstacle, "prototypeK": k}
    announce("Trying shapes for the clusters")
    sample = _Sample.of(model, features.data)
    variables = Variables.of(sample.rows, features.scales, _muted(encoding), minds_heaps=True)
    search = Search.of(sample.rows, variables, True, 0)
    labels = np.unique(sample.labels, return_inverse=True)[1]
    choice = shaping.choose(search, labels, ks, min_rows, insists)
    told = {"why": choice.why, "prototypeK": k, "gain": float(choice.gain), "moved": choice.moved}
    if choice.estimate is None:
        return model, told
    rule, start = model.assignment.rule, choice.estimate.classes
    estimate = _on_all_rows(features.data, rule, sample, search, start)
    mixture = _model_like(model, estimate, rule, features)
    if not insists and min(mixture.summary.clusterSizes) < min_rows:
        return model, told | {"why": "round"}
    return mixture, told | {"k": len(start), "covariance": start.covariance}


def _obstacle(
    params: AnalysisParams, encoding: TableEncoding | None, own: Assignment
) -> str | None:
    """What the user asked of the distance, or what a Gaussian does not suit."""
    if params.getMinSize() or params.getMaxSize():
        return "size limits"
    if set((params.getColumnWeights() or {}).values()) - {0, 1}:
        return "column weights"
    is_trimmed = not isinstance(params.getOutliers(), str)
    if is_trimmed or params.getScaling() == "none" or params.getIncompleteRows() == "nearest":
        return "distance asked"
    if len(own.centers) == 1:
        return "one cloud"
    if own.centers.size > _MAX_CENTER_VALUES:
        return "too wide"
    if encoding:
        if encoding.numbers.rows != params.getRowScaling():  # It was guessed, for a list of flags.
            return "too wide"
        # Coordinates of one column lie on a curve, or would count as that many columns.
        if any(len(kind.parts) > 1 and not kind.is_nominal for kind in encoding.all_kinds.values()):
            return "coordinates"
    return None


def _muted(encoding: TableEncoding | None) -> Array | None:
    """By feature. A mixture knows no weights, so a column of little weight has no part in it."""
    if encoding is None:
        return None
    quiet = [name for name, own in encoding.weights.items() if own.weight < 1]
    return np.isin(encoding.columns, quiet)[encoding.sources]


class _Sample(NamedTuple):
    rows: Block  #: each is one observation
    labels: Array  #: by the prototypes
    coverage: float  #: the share of the rows that were drawn
    weight: float  #: of all the rows

    @classmethod
    def of(cls, model: ClusteringModel, data: Dataset) -> _Sample:
        """The seed is fixed, so that the same clusters always get the same shapes."""
        plain = model.assignment.by_place
        profile = data.run(viewing(plain.rule.inliers, profiled()))
        weights = data.aggregate(cluster_costs, plain)[1]
        size = max(_CHOICE_ROWS, _SAMPLED_PER_CLUSTER * len(weights))
        plan = draw_observations(profile, plain.places, weights, size, derive_seed(0, "shapes"))
        rows = data.run(viewing(plain.rule.inliers, plan))
        return cls(rows, plain.places(rows), min(size / profile.rows, 1.0), profile.weight)


def _on_all_rows(
    data: Dataset, rule: OutlierRule, sample: _Sample, search: Search, start: Classes
) -> Estimate:
    observation = sample.coverage * sample.weight / search.observations
    family = replace(search.family(start.covariance), smoothing=observation)
    estimate = data.run(viewing(rule.inliers, iterate(family, start, TRIAL)))
    return replace(estimate, converged=True)  # The last of the climb only slides the borders.


def _model_like(model: Any, estimate: Estimate, rule: OutlierRule, features: Source) -> Any:
    mixture = model._copyValues(MixtureModel())
    classes = estimate.classes
    mixture.setParams(k=len(classes), covariance=classes.covariance, maxIter=None, tol=None)
    return mixture.fit_to(estimate, rule, features, None, {})


class Refit(NamedTuple):
    model: MixtureModel  #: numbered by place
    start: Classes  #: the earlier classes that still have rows
    gain: float  #: over `start`, as a share of the variance, which compares with one of a cost
    fresh_gain: float  #: that a fresh fit would have over the `model`


def refitted_mixture(before: MixtureModel, features: Source) -> Refit:
    """EM from the earlier classes. Fresh prototypes give the outliers, and a fit to compare."""
    old, data = before.fitted_classes, features.data
    names = ("k", "seed", "outliers", "missingCodes")
    with muted(FitWarning):
        estimator = KSpatialMedians(**{name: before.value_of(name) for name in names})
        prototypes = estimator.setK(len(old)).fit_source(features)
    rule, sample = prototypes.assignment.rule, _Sample.of(prototypes, data)
    weights = data.aggregate(cluster_costs, replace(before.assignment, rule=rule))[1]
    start = old.only(weights > 0)
    search = Search.of(sample.rows, old.variables, True, 0)
    estimate = _on_all_rows(data, rule, sample, search, start)
    fresh = search.fit(search.start(sample.labels, old.covariance)).log_likelihood
    own = search.fit(estimate.classes).log_likelihood
    columns = max(len(old.variables.numbers) + len(old.variables.starts), 1)

    def as_share(rise: float) -> float:
        return float(-np.expm1(-2 * rise / columns))

    return Refit(
        _model_like(before, estimate, rule, features),
        start,
        as_share((estimate.log_likelihood - estimate.history[0]) / sample.weight),
        as_share((fresh - own) / search.observations),
    )


def updated_mixture(
    old: ByLikelihood, weights: Array, features: Dataset, decay: float
) -> tuple[ByLikelihood, Array]:
    """The assignment after a batch, and the `weights` that its classes then stand for."""
    costs, added = features.aggregate(cluster_costs, old)
    if not added.any():
        return old, weights
    held, profile = decay * weights, features.profile
    plan = updated(old.classes, held, profile.weight / profile.rows)
    classes = features.run(viewing(old.rule.inliers, plan))
    assert old.usual is not None
    usual = usual_distances(held * old.usual + costs, held + added)
    return replace(ByLikelihood.of(classes, old), usual=usual), held + added
