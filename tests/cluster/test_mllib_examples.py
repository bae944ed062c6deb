"""The examples in the docstrings of the installed PySpark, run on our classes."""

import doctest

import numpy as np
import pytest
from pyspark.ml import clustering, evaluation

import sparkproto

pytestmark = pytest.mark.slow


class ClusteringEvaluator(sparkproto.ClusterValidityEvaluator):
    """What docs/from-mllib.md gives as the counterpart of MLlib's evaluator."""

    def __init__(self):
        super().__init__(metricName="silhouette")


class Recorder(doctest.DocTestRunner):
    def __init__(self):
        super().__init__(verbose=False, optionflags=doctest.ELLIPSIS)
        self.differences = []

    def report_failure(self, out, test, example, got):
        self.differences.append((example.want.strip(), got.strip()))

    def report_unexpected_exception(self, out, test, example, exc_info):
        raise exc_info[1]


def differences(kinds, spark, folder, **names):
    """What the examples of `kinds` expect and what they print, wherever the two differ."""
    text = "\n\n".join(kind.__doc__ for kind in kinds)
    names = {"spark": spark, "temp_path": str(folder), "__name__": __name__, **names}
    examples = doctest.DocTestParser().get_doctest(text, names, "examples", None, 0)
    runner = Recorder()
    with np.printoptions(legacy="1.13"):  # as PySpark's own runner has it
        assert runner.run(examples).attempted > 10
    return runner.differences


def test_the_examples_of_kmeans_and_its_model(spark, tmp_path):
    kinds = clustering.KMeans, clustering.KMeansModel
    ours = {"KMeans": sparkproto.KMeans, "KMeansModel": sparkproto.KMeansModel}
    # One example prints the number of a cluster, which either library is free to choose.
    assert differences(kinds, spark, tmp_path, **ours) in ([], [("0", "1")])


def test_the_examples_of_the_evaluator(spark, tmp_path):
    kinds = [evaluation.ClusteringEvaluator]
    found = differences(kinds, spark, tmp_path, ClusteringEvaluator=ClusteringEvaluator)
    # With weights, a row of weight 2.5 has 1.5 copies of itself as neighbours here, none in MLlib.
    assert [(expected, round(float(got), 4)) for expected, got in found] == [("0.9079...", 0.9292)]
