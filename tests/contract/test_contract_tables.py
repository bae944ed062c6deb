"""Whatever takes a frame tells the owner of another kind of table how to convert it."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest

import sparkproto as sp

#: These look at the model before the table.
NEED_A_FIT = ("AutoClusteringModel", "report", "GroupedClustering", "GroupedClusteringModel")
OTHER_ARGUMENTS = {"model": sp.KMeansModel(), "estimator": sp.KMeans(), "n": 1}


def call_with(function, others, name, table):
    return function(**others, **{name: table})


def entry_points():
    """Each public function and method with an argument `frame` or `dataset`, ready for that one."""
    found = {name: getattr(sp, name) for name in sp.__all__ if name not in NEED_A_FIT}
    for name, kind in list(found.items()):
        if isinstance(kind, type) and hasattr(kind, "explainParams"):
            for method, _ in inspect.getmembers(kind, inspect.isfunction):
                if "_" not in method and method != "fitMultiple":  # It calls fit, lazily.
                    found[f"{name}.{method}"] = getattr(kind(), method)
    for name, function in found.items():
        arguments = inspect.signature(function).parameters if inspect.isroutine(function) else {}
        for table in arguments.keys() & {"frame", "dataset"}:
            others = {key: value for key, value in OTHER_ARGUMENTS.items() if key in arguments}
            yield name, partial(call_with, function, others, table)


ENTRY_POINTS = dict(entry_points())


def test_the_search_finds_every_kind_of_entry_point():
    methods = {"KMeans.fit", "KSelectorModel.transform", "ExternalValidityEvaluator.evaluateAll"}
    assert {"cluster_profile", "plot_clusters", *methods} <= ENTRY_POINTS.keys()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_an_array_is_refused(name):
    for table in (pd.Series([1.0, 2.0]), np.eye(2)):
        with pytest.raises(TypeError, match=r"Spark DataFrame.*pandas\.DataFrame\(data\)"):
            ENTRY_POINTS[name](table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_pandas_on_spark_frame_is_refused(spark):
    try:
        import pyspark.pandas  # noqa: F401
    except (ImportError, AttributeError):
        pytest.skip("this PySpark's pandas API does not support the installed pandas or NumPy")
    spark.conf.set("spark.sql.ansi.enabled", "false")  # Spark 4.0 has no pandas API under ANSI.
    try:
        table = spark.range(3).pandas_api("id")
    finally:
        spark.conf.set("spark.sql.ansi.enabled", "true")
    for call in ENTRY_POINTS.values():
        with pytest.raises(TypeError, match=r"pandas-on-Spark.*to_spark\(\)"):
            call(table)
    with pytest.raises(TypeError, match=r"to_pandas\(\)"):
        sp.plot_profiles(table)
