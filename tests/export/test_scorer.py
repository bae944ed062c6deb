import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.linalg import DenseVector, SparseVector
from scipy import sparse

import sparkproto
from sparkproto import KMeans, KSpatialMedians, load_scorer
from sparkproto.core.distance.metrics import SQEUCLIDEAN
from sparkproto.export.scorer import Scorer
from tests.export.pipelines import (
    CATEGORICAL,
    FIXTURES,
    NUMERIC,
    encoded_pipeline,
    mixed_table,
    new_rows,
)
from tests.support import ROOT, blobs, frame_of, model_of, naive_distances, save_locally

RECORDED = json.loads((FIXTURES / "predictions.json").read_text())
EVERYTHING = {"distanceCol": "d", "outlierCol": "far", "scoreCol": "score", "numNearest": 2}


@pytest.fixture(scope="module")
def pipeline():
    return encoded_pipeline(KSpatialMedians(k=3, **EVERYTHING), mixed_table())


def in_spark(spark, table):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return spark.createDataFrame(rows, list(table.columns)).coalesce(1)


def plain(value):
    """A cell of either side as nested lists."""
    value = value.toArray() if hasattr(value, "toArray") else value
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return np.nan if pd.isna(value) else value


def assert_scores_as_transform(model, scorer, frame, table):
    scored = scorer.predict(table)
    expected = model.transform(frame).select(*scored.columns).collect()
    for name in scored.columns:
        for ours, theirs in zip(scored[name], expected, strict=True):
            ours, theirs = plain(ours), plain(theirs[name])
            if isinstance(theirs, str):
                assert ours == theirs
            else:
                assert np.shape(ours) == np.shape(theirs)
                np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
    return scored


def test_a_process_without_java_scores_as_transform_does(spark, pipeline, tmp_path):
    table = new_rows()
    table.loc[9] = [np.nan, np.nan, np.nan, None, 99, True]
    save_locally(pipeline, tmp_path / "model")
    table.to_parquet(tmp_path / "rows.parquet")
    program = (
        "import pandas, sparkproto;"
        "scored = sparkproto.load_scorer('model').predict(pandas.read_parquet('rows.parquet'));"
        "scored.drop(columns='nearest').to_parquet('scored.parquet')"
    )
    no_java = {**os.environ, "PATH": "", "JAVA_HOME": str(tmp_path), "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=no_java, check=True)
    scorer = load_scorer(tmp_path / "model")
    scored = assert_scores_as_transform(pipeline, scorer, in_spark(spark, table), table)
    assert list(scored.columns) == ["prediction", "d", "far", "score", "nearest"]
    assert scored["far"][5]
    assert pd.read_parquet(tmp_path / "scored.parquet").equals(scored.drop(columns="nearest"))


@pytest.mark.slow
def test_every_kind_of_stage_scores_as_it_transforms(spark):
    x = blobs(150, 4, missing=0.1)
    table = pd.DataFrame(x, columns=list("abcd")).assign(label=["u", "v", "w"] * 50)
    table.loc[3, list("abcd")] = np.nan
    frame, s = in_spark(spark, table.assign(y=np.arange(150.0) % 3)), sparkproto
    stages = [
        s.AvailableDataScaler(featuresCols=list("abcd"), outputCol="features"),
        s.KruskalWallisRanker(labelCol="label", numTopFeatures=3),
        s.RandomProjection(outputDim=3),
        s.KSelector(featuresCol="selectedFeatures", maxK=4, numNearest=9, scoreCol="score"),
        s.HierarchicalClustering(predictionCol="leaf", outlierCol="far"),
        s.MLMClassifier(predictionCol="class"),
        s.MLMRegressor(labelCol="y", predictionCol="estimate"),
        s.KMeans(featuresCols=["estimate", "leaf"], predictionCol="again"),
    ]
    model = Pipeline(stages=stages).fit(frame)
    scored = assert_scores_as_transform(model, Scorer(model), frame, table)
    assert {"projectedFeatures", "path", "rawPrediction", "class", "again"} < set(scored.columns)


@pytest.mark.parametrize("name", ["PipelineModel", "CrossValidatorModel", "CommandOutput"])
def test_folders_of_format_1_score_as_they_did(name):
    scored = load_scorer(FIXTURES / name).predict(
        pd.DataFrame(RECORDED["rows"], columns=["x0", "x1"])
    )
    found = scored.to_numpy(float, na_value=np.nan)
    np.testing.assert_allclose(found, np.array(RECORDED[name], float), atol=1e-12)


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*Model")), ids=lambda path: path.name)
def test_every_model_of_format_1_scores_no_rows_and_an_empty_one(folder):
    scorer = load_scorer(folder)
    width = scorer._steps[0].width
    assert scorer.predict(np.empty((0, width))).shape[0] == 0
    scored = scorer.predict([[1.0] * width, [None] * width])
    assert not np.any(pd.isna(plain(scored.iloc[0, -1])))
    assert np.all(pd.isna(plain(scored.iloc[1, -1])))


def test_every_form_of_a_mixed_table_scores_alike(pipeline):
    scorer, table = Scorer(pipeline, numNearest=None), new_rows().head(40).set_axis(range(5, 45))
    assert scorer.inputCols == NUMERIC + CATEGORICAL
    expected = scorer.predict(table)
    assert expected.index.equals(table.index)
    forms = [
        table[table.columns[::-1]].rename(columns=str.upper),
        table.convert_dtypes().astype({"colour": "category"}),
        pa.Table.from_pandas(table),
        table.to_numpy(),
        table.to_numpy().tolist(),
        table.to_dict("list"),
        table.to_dict("records"),
    ]
    for form in forms:
        pd.testing.assert_frame_equal(scorer.predict(form).set_axis(table.index), expected)
    for row in (table.to_numpy()[1], table.iloc[1], table.iloc[1].to_dict()):
        pd.testing.assert_frame_equal(scorer.predict(row).set_axis([6]), expected.loc[[6]])


def test_every_form_of_a_vector_column_scores_alike():
    x = np.maximum(blobs(30, missing=0.2), 0)
    model = model_of(KMeans(k=3, distanceCol="d"), x)
    distances = naive_distances(x, model.clusterCenters(), SQEUCLIDEAN)
    vectors = [SparseVector(3, {j: v for j, v in enumerate(row) if v}) for row in x]
    forms = [
        x,
        np.ma.masked_array(np.nan_to_num(x), np.isnan(x)),
        sparse.csr_matrix(x),
        vectors,
        pd.DataFrame({"features": [DenseVector(x[0]), x[1], list(x[2]), *vectors[3:]]}),
        pa.table({"features": pa.array(x.tolist(), from_pandas=True)}),
        pd.DataFrame(x, columns=model.featureNames),
    ]
    for form in forms:
        scored = Scorer(model).predict(form)
        assert scored["prediction"].tolist() == distances.argmin(axis=1).tolist()
        np.testing.assert_allclose(scored["d"], distances.min(axis=1), atol=1e-9)


@pytest.mark.parametrize("k", [4, 20])
def test_the_nearest_few_are_the_sorted_distances(k):
    x = blobs(60, missing=0.1)
    model = model_of(KMeans(k=k, initialCenters=blobs(k, seed=1), maxIter=0, numNearest=k), x)
    few = np.stack(Scorer(model, nearestCol="few").predict(x)["few"])
    distances = naive_distances(x, model.clusterCenters(), SQEUCLIDEAN)
    np.testing.assert_array_equal(few["cluster"], distances.argsort(axis=1))
    np.testing.assert_allclose(few["distance"], np.sort(distances, axis=1), atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([1.0, 2.0, 3.0], r"reads 2 columns \(x0, x1\), but the rows have 3"),
        ({"x0": [1.0]}, r"'x1' does not exist \(the columns are x0\)"),
        ({"x0": ["1"], "x1": [2.0]}, "'x0' must be numeric"),
        ([[1.0, 2.0], [1.0]], "unequal length"),
        ([np.inf, 1.0], "'x0' has 1 row with an infinite value"),
        ([1e200, 1.0], "too large"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        load_scorer(FIXTURES / "KMeansModel").predict(rows)


def test_invalid_rows_can_be_skipped():
    scorer = load_scorer(FIXTURES / "KMeansModel", handleInvalid="skip")
    assert scorer.predict([[np.inf, 1], [11, 22]])["prediction"].tolist() == [pd.NA, 1]


def test_what_cannot_be_scored_is_named(tmp_path):
    folder = shutil.copytree(FIXTURES / "PipelineModel", tmp_path / "model")
    (file,) = folder.glob("stages/0_*/metadata/part-*")
    file.write_text(json.dumps({"class": "org.apache.spark.ml.feature.PCAModel"}))
    with pytest.raises(ValueError, match="PCAModel"):
        load_scorer(folder)
    with pytest.raises(ValueError, match=r"a KMeans cannot score rows .* fit it"):
        Scorer(PipelineModel([KMeans()]))
    with pytest.raises(FileNotFoundError, match="copy it to the local disk"):
        load_scorer("s3://bucket/model")


def test_a_spark_frame_is_sent_to_transform(spark):
    with pytest.raises(TypeError, match="use the model's transform"):
        load_scorer(FIXTURES / "KMeansModel").predict(frame_of(spark, [[1.0, 2.0]]))
