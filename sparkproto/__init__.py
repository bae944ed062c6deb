"""Prototype-based clustering for Spark ML, on data with missing values, outliers and weights.

The names here and the command line are the whole public interface. They load on first use, so an
executor, which needs only the numerical core, never imports `pyspark.ml`.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_EXPORTS = {
    "analysis.estimator": ["AutoClustering"],
    "analysis.groups.estimator": ["GroupedClustering"],
    "analysis.groups.model": ["GroupedClusteringModel"],
    "analysis.model": ["AutoClusteringModel"],
    "analysis.reading": ["open_table", "read_table"],
    "analysis.reporting": ["report"],
    "messages": [
        *("SparkprotoWarning", "ReadingWarning", "LeftOutWarning", "MissingCodeWarning"),
        *("UnseenLevelWarning", "FitWarning", "option_names"),
    ],
    "kernels.validation.matching": ["centroid_index", "matched_prototype_distance"],
    "ml.clustering.lloyd": [
        "KMeans",
        "KMeansModel",
        "KMedians",
        "KMediansModel",
        "KSpatialMedians",
        "KSpatialMediansModel",
    ],
    "ml.validation.evaluators": ["ClusterValidityEvaluator", "ExternalValidityEvaluator"],
    "ml.validation.trust": ["cluster_stability"],
    "ml.sampling.balanced_folds": ["BalancedFolds"],
    "ml.selection.hierarchy": ["HierarchicalClustering", "HierarchicalClusteringModel"],
    "ml.variants.kmeans_star": ["KMeansStar", "KMeansStarModel"],
    "ml.learning.mlm": [
        "MLMClassificationModel",
        "MLMClassifier",
        "MLMRegressionModel",
        "MLMRegressor",
    ],
    "ml.display.plots": [
        "plot_clusters",
        "plot_convergence",
        "plot_missingness",
        "plot_profiles",
        "plot_ranking",
        "plot_scores",
    ],
    "ml.explaining.profiles": ["cluster_profile"],
    "ml.features.encoder": ["TableEncoder", "TableEncoderModel"],
    "ml.features.projection": ["RandomProjection", "RandomProjectionModel"],
    "ml.clustering.model": ["ClusteringModel"],
    "ml.ranking.ranker": [
        "KruskalWallisRanker",
        "KruskalWallisRankerModel",
        "kendall_tau_distance",
    ],
    "ml.variants.rpkm": ["RecursivePartitionKMeans", "RecursivePartitionKMeansModel"],
    "ml.features.scaler": ["AvailableDataScaler", "AvailableDataScalerModel"],
    "ml.scoring.scorer": ["load_scorer"],
    "ml.selection.selector": ["KSelector", "KSelectorModel"],
    "ml.clustering.summary": ["ClusteringSummary", "KMeansSummary"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
