import numpy as np
import pytest

from sparkproto import (
    ClusterValidityEvaluator,
    KMeans,
    KMedians,
    KMediansModel,
    KSelector,
    KSelectorModel,
)
from sparkproto.selection.validity import INDICES
from tests.support import ROOT, blobs, frame_of, names_of

X = blobs(90, width=8, missing=0.1)


def test_the_best_model_and_its_scores(spark, engine):
    frame = frame_of(spark, X, w=np.arange(90) % 2 + 1.0)
    shared = {"featuresCols": names_of(X), "weightCol": "w", "predictionCol": "c"}
    estimator = KMedians(k=7, engine=engine, **shared)
    model = KSelector(estimator=estimator, maxK=4).fit(frame)
    assert (model.bestK, model.bestModel.getK(), estimator.getK()) == (3, 3, 7)
    assert isinstance(model.bestModel, KMediansModel)
    summary, scores = model.bestModel.summary, model.scores
    assert (summary.clusterWeights, summary.engine) == ([45, 45, 45], engine)
    assert (scores.index.name, list(scores.index), tuple(scores)) == ("k", [2, 3, 4], INDICES)
    assert model.suggestions["db"] == scores["db"].idxmin()
    assert model.suggestions["ch"] == scores["ch"].idxmax()
    evaluator = ClusterValidityEvaluator(distanceMeasure="cityblock", **shared)
    assert evaluator.evaluateAll(model.transform(frame)) == pytest.approx(dict(scores.loc[3]))


def test_it_warns_at_the_top_of_the_range_and_of_too_few_rows(spark):
    with pytest.warns(UserWarning, match="is 3, the top of the range"):
        KSelector(featuresCols=names_of(X), maxK=3).fit(frame_of(spark, X))
    few = frame_of(spark, [[0.0], [1.0], [5.0]] * 2)
    with pytest.warns(UserWarning, match="only 2 of k = 2…25"):
        assert KSelector(featuresCols=["x0"]).fit(few).bestK == 3
    with pytest.raises(ValueError, match="too few distinct rows"):
        KSelector(featuresCols=["x0"], minK=4).fit(few)


def test_shared_parameters_come_from_the_estimator_unless_set_on_the_selector():
    estimator = KMeans(featuresCols=["a"], weightCol="w", seed=5, predictionCol="p")
    selector = KSelector(estimator=estimator, featuresCol="v", seed=0)
    for settled in (selector, selector.inner_estimator()):
        assert (settled.getFeaturesCol(), settled.getFeaturesCols()) == ("v", None)
        assert (settled.getSeed(), settled.getWeightCol(), settled.getPredictionCol()) == (
            0,
            "w",
            "p",
        )
    assert (estimator.getFeaturesCols(), estimator.getSeed()) == (["a"], 5)


def test_a_copy_has_its_own_estimator_which_param_maps_reach():
    estimator = KMeans(maxIter=3)
    selector = KSelector(estimator=estimator)
    copied = selector.copy({estimator.maxIter: 9, selector.maxK: 4})
    assert (copied.getEstimator().getMaxIter(), copied.getMaxK()) == (9, 4)
    selector.copy().getEstimator().setMaxIter(1)
    assert estimator.getMaxIter() == 3
    other = KMedians()
    swapped = selector.copy({selector.estimator: other, other.tol: 0.5}).getEstimator()
    assert (type(swapped), swapped.getTol()) == (KMedians, 0.5)


def test_bad_parameters_are_refused_before_any_row_is_read():
    with pytest.raises(TypeError, match="must be a sparkproto estimator"):
        KSelector(estimator=KSelector())
    with pytest.raises(ValueError, match="minK must be 2 or more"):
        KSelector(minK=1).fit(None)
    with pytest.raises(ValueError, match="above maxK"):
        KSelector(minK=5, maxK=4).fit(None)
    with pytest.raises(ValueError, match="initialCenters fix k"):
        KSelector(estimator=KMeans(initialCenters=[[0], [1]])).fit(None)


def test_a_model_of_format_1_keeps_loading(spark):
    model = KSelectorModel.load(ROOT / "tests" / "fixtures" / "format1" / "KSelectorModel")
    assert (model.bestK, model.suggestions["wg"], list(model.scores.index)) == (2, 2, [2, 3])
    assert model.scores["kce"][2] == pytest.approx(2 * 8)
    frame = frame_of(spark, [[0.0], [21.0]], partitions=1)
    assert model.transform(frame, {model.predictionCol: "a"}).columns == ["x0", "a"]
    assert model.transform(frame, {model.getEstimator().distanceCol: "d"}).columns[-1] == "d"
    assert sorted(row["prediction"] for row in model.transform(frame).collect()) == [0, 1]
