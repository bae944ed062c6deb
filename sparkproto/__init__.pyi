# What `__init__.py` exports lazily, for editors and type checkers. A test keeps the two in step.
from sparkproto.auto.report.plots import plot_clusters as plot_clusters
from sparkproto.auto.report.plots import plot_convergence as plot_convergence
from sparkproto.auto.report.plots import plot_missingness as plot_missingness
from sparkproto.auto.report.plots import plot_profiles as plot_profiles
from sparkproto.auto.report.plots import plot_ranking as plot_ranking
from sparkproto.auto.report.plots import plot_scores as plot_scores
from sparkproto.auto.segments.flows import migration as migration
from sparkproto.cluster.lloyd import KMeans as KMeans
from sparkproto.cluster.lloyd import KMeansModel as KMeansModel
from sparkproto.cluster.lloyd import KMedians as KMedians
from sparkproto.cluster.lloyd import KMediansModel as KMediansModel
from sparkproto.cluster.lloyd import KSpatialMedians as KSpatialMedians
from sparkproto.cluster.lloyd import KSpatialMediansModel as KSpatialMediansModel
from sparkproto.cluster.matching import centroid_index as centroid_index
from sparkproto.cluster.matching import (
    matched_prototype_distance as matched_prototype_distance,
)
from sparkproto.cluster.mixture.estimator import Mixture as Mixture
from sparkproto.cluster.mixture.model import MixtureModel as MixtureModel
from sparkproto.cluster.mixture.model import MixtureSummary as MixtureSummary
from sparkproto.cluster.model import ClusteringModel as ClusteringModel
from sparkproto.cluster.summary import ClusteringSummary as ClusteringSummary
from sparkproto.cluster.summary import KMeansSummary as KMeansSummary
from sparkproto.cluster.variants import KMeansStar as KMeansStar
from sparkproto.cluster.variants import KMeansStarModel as KMeansStarModel
from sparkproto.cluster.variants import RecursivePartitionKMeans as RecursivePartitionKMeans
from sparkproto.cluster.variants import (
    RecursivePartitionKMeansModel as RecursivePartitionKMeansModel,
)
from sparkproto.columns.encoder import TableEncoder as TableEncoder
from sparkproto.columns.encoder import TableEncoderModel as TableEncoderModel
from sparkproto.columns.projection import RandomProjection as RandomProjection
from sparkproto.columns.projection import RandomProjectionModel as RandomProjectionModel
from sparkproto.columns.scaler import AvailableDataScaler as AvailableDataScaler
from sparkproto.columns.scaler import AvailableDataScalerModel as AvailableDataScalerModel
from sparkproto.core.progress import progress_bar as progress_bar
from sparkproto.export.scorer import load_scorer as load_scorer
from sparkproto.mlm.estimators import MLMClassificationModel as MLMClassificationModel
from sparkproto.mlm.estimators import MLMClassifier as MLMClassifier
from sparkproto.mlm.estimators import MLMRegressionModel as MLMRegressionModel
from sparkproto.mlm.estimators import MLMRegressor as MLMRegressor
from sparkproto.ranking.ranker import KruskalWallisRanker as KruskalWallisRanker
from sparkproto.ranking.ranker import KruskalWallisRankerModel as KruskalWallisRankerModel
from sparkproto.ranking.ranker import cluster_profile as cluster_profile
from sparkproto.ranking.ranker import kendall_tau_distance as kendall_tau_distance
from sparkproto.selection.balanced_folds import BalancedFolds as BalancedFolds
from sparkproto.selection.evaluators import ClusterValidityEvaluator as ClusterValidityEvaluator
from sparkproto.selection.evaluators import (
    ExternalValidityEvaluator as ExternalValidityEvaluator,
)
from sparkproto.selection.hierarchy import HierarchicalClustering as HierarchicalClustering
from sparkproto.selection.hierarchy import (
    HierarchicalClusteringModel as HierarchicalClusteringModel,
)
from sparkproto.selection.selector import KSelector as KSelector
from sparkproto.selection.selector import KSelectorModel as KSelectorModel
from sparkproto.selection.stability import cluster_stability as cluster_stability

__version__: str
__all__: list[str]
from sparkproto.auto.estimator import AutoClustering as AutoClustering
from sparkproto.auto.groups.estimator import GroupedClustering as GroupedClustering
from sparkproto.auto.groups.model import GroupedClusteringModel as GroupedClusteringModel
from sparkproto.auto.model import AutoClusteringModel as AutoClusteringModel
from sparkproto.auto.reading import open_table as open_table
from sparkproto.auto.reading import read_table as read_table
from sparkproto.auto.report.report import report as report
from sparkproto.core.messages import FitWarning as FitWarning
from sparkproto.core.messages import LeftOutWarning as LeftOutWarning
from sparkproto.core.messages import MissingCodeWarning as MissingCodeWarning
from sparkproto.core.messages import ReadingWarning as ReadingWarning
from sparkproto.core.messages import SparkprotoWarning as SparkprotoWarning
from sparkproto.core.messages import UnseenLevelWarning as UnseenLevelWarning
from sparkproto.core.messages import option_names as option_names
