"""Prototype-based clustering for Spark ML, on data with missing values, outliers and weights.

The names here and the command line are the whole public interface. They load on first use, so an
executor, which needs only the numerical core, never imports `pyspark.ml`.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_EXPORTS = {
    "auto.estimator": ["AutoClustering"],
    "auto.groups.estimator": ["GroupedClustering"],
    "auto.groups.model": ["GroupedClusteringModel"],
    "auto.model": ["AutoClusteringModel"],
    "auto.reading": ["open_table", "read_table"],
    "auto.report.plots": [
        "plot_clusters",
        "plot_convergence",
        "plot_missingness",
        "plot_profiles",
        "plot_ranking",
        "plot_scores",
    ],
    "auto.report.report": ["report"],
    "auto.segments.flows": ["migration"],
    "cluster.lloyd": [
        "KMeans",
        "KMeansModel",
        "KMedians",
        "KMediansModel",
        "KSpatialMedians",
        "KSpatialMediansModel",
    ],
    "cluster.matching": ["centroid_index", "matched_prototype_distance"],
    "cluster.mixture.estimator": ["Mixture"],
    "cluster.mixture.model": ["MixtureModel", "MixtureSummary"],
    "cluster.model": ["ClusteringModel"],
    "cluster.summary": ["ClusteringSummary", "KMeansSummary"],
    "cluster.variants": [
        "KMeansStar",
        "KMeansStarModel",
        "RecursivePartitionKMeans",
        "RecursivePartitionKMeansModel",
    ],
    "columns.encoder": ["TableEncoder", "TableEncoderModel"],
    "columns.projection": ["RandomProjection", "RandomProjectionModel"],
    "columns.scaler": ["AvailableDataScaler", "AvailableDataScalerModel"],
    "core.messages": [
        "SparkprotoWarning",
        "ReadingWarning",
        "LeftOutWarning",
        "MissingCodeWarning",
        "UnseenLevelWarning",
        "FitWarning",
        "option_names",
    ],
    "core.progress": ["progress_bar"],
    "export.scorer": ["load_scorer"],
    "mlm.estimators": [
        "MLMClassificationModel",
        "MLMClassifier",
        "MLMRegressionModel",
        "MLMRegressor",
    ],
    "ranking.ranker": [
        "KruskalWallisRanker",
        "KruskalWallisRankerModel",
        "cluster_profile",
        "kendall_tau_distance",
    ],
    "selection.balanced_folds": ["BalancedFolds"],
    "selection.evaluators": ["ClusterValidityEvaluator", "ExternalValidityEvaluator"],
    "selection.hierarchy": ["HierarchicalClustering", "HierarchicalClusteringModel"],
    "selection.selector": ["KSelector", "KSelectorModel"],
    "selection.stability": ["cluster_stability"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def _load_pyfunc(path: str) -> Any:
    """MLflow calls it for a model that was logged with `loader_module="sparkproto"`."""
    return __getattr__("load_scorer")(path)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
