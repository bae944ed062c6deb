import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline

from sparkproto import KMeans, KSelector, cluster_stability
from sparkproto.selection.stability import trust_in
from sparkproto.spark.session import has_context
from tests.support import blobs, frame_of, local, model_of, names_of


def test_outliers_have_no_say_and_the_passes_are_three():
    x = np.vstack([blobs(spread=20), [[900, 0, 0], [0, -2000, 0]]])
    data = local(x, parts=3)
    trust = trust_in(model_of(KMeans(k=3, outliers="auto"), x), data, refits=3)
    assert trust.sizes.tolist() == [100, 100, 100]
    assert trust.stability.min() > 0.95
    assert data.passes == 3


def test_the_clusters_of_a_model_with_size_limits_are_those_that_it_predicts():
    x = np.random.default_rng(0).normal(size=(200, 2)) + (np.arange(200) < 50)[:, None] * 20
    trust = trust_in(model_of(KMeans(k=2, maxSize=100), x), local(x), refits=2)
    assert trust.sizes.tolist() == [100, 100]
    assert not trust.stable.any()


def test_a_model_is_not_judged_on_outliers_alone():
    with pytest.raises(ValueError, match="every row is an outlier"):
        trust_in(
            model_of(KMeans(k=3, outliers="auto"), blobs(spread=20)), local(blobs(spread=20) + 1e6)
        )


@pytest.mark.parametrize(
    "engine", ["local", *(pytest.param(e, marks=pytest.mark.slow) for e in ("rdd", "dataframe"))]
)
def test_every_engine_gives_the_table_of_the_local_dataset(spark, engine):
    if engine == "rdd" and not has_context(spark):
        pytest.skip("this session has no SparkContext")
    x, weights = blobs(240, spread=20, missing=0.1), np.arange(240) % 4 / 2
    frame = frame_of(spark, x, w=weights)
    estimator = KMeans(k=4, featuresCols=names_of(x), weightCol="w", engine=engine)
    found = cluster_stability(estimator, frame, numResamples=4)

    x, weights = x[weights > 0], weights[weights > 0]
    model = model_of(estimator, x, weights)
    trust = trust_in(model, local(x, weights), refits=4)
    assert sorted(map(len, trust.groups)) == [1, 1, 2]
    expected = {
        "cluster": range(4),
        "size": model.summary.clusterSizes,
        "weight": model.summary.clusterWeights,
        "stability": trust.stability,
        "stable": trust.stable,
        "separated": trust.apart,
        "group": trust.group,
    }
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected))


@pytest.mark.slow
def test_a_selector_and_fitted_models_are_accepted(spark):
    x = blobs(150, spread=20, seed=1)
    frame, selector = frame_of(spark, x), KSelector(featuresCols=names_of(x), maxK=5)
    fitted = selector.fit(frame)
    first, *others = (
        cluster_stability(given, frame, numResamples=2)
        for given in (selector, fitted, fitted.bestModel)
    )
    assert first["size"].tolist() == [50, 50, 50]
    assert all(first.equals(other) for other in others)
    with pytest.raises(TypeError, match="pass the last stage"):
        cluster_stability(Pipeline(stages=[selector]), frame)
    with pytest.raises(ValueError, match="numResamples"):
        cluster_stability(fitted, frame, numResamples=0)
