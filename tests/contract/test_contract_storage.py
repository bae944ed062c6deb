"""Every stage on frames that come straight from storage, with nothing between the read and it."""

import functools

import numpy as np
import pytest
from chispa import assert_approx_df_equality
from pyspark.ml import Estimator, Pipeline
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparkproto as sp
from sparkproto.core.distance.metrics import EUCLIDEAN
from sparkproto.spark import session
from tests.contract.test_contract import EVALUATORS, STAGES, X, fitted
from tests.support import naive_distances, names_of, public_table

pytestmark = pytest.mark.filterwarnings("ignore:the best k")

STORES = ("parquet", "orc", "table", "stream")
FORMS = ("vector", "array", "columns")
QUICK = {(sp.KMeans, "parquet", "vector"), (sp.KMeans, "orc", "vector")}


def cases(kinds, stores):
    """KMeans meets every pair of a store and a form. Any other class meets each at least once."""
    return [
        pytest.param(
            *(kind, store, form),
            id=f"{kind.__name__}-{store}-{form}",
            marks=() if (kind, store, form) in QUICK else pytest.mark.slow,
        )
        for turn, kind in enumerate(kinds)
        for place, store in enumerate(stores)
        for form in (FORMS if kind is sp.KMeans else [FORMS[(turn + place) % 3]])
    ]


@pytest.fixture(scope="module")
def frame(spark):
    """The features in all three forms, so that a Vector is carried along where it is not read."""
    plain = ", ".join(f"{name} double" for name in names_of(X))
    schema = spark.createDataFrame([], f"id long, w double, label double, {plain}").schema
    schema.add("array", T.ArrayType(T.DoubleType())).add("vector", VectorUDT()).add("group", "long")
    rows = []
    for i, row in enumerate(X):
        cells = [None if np.isnan(value) else value for value in row.tolist()]
        vector = Vectors.dense(row) if i % 2 else Vectors.sparse(len(row), dict(enumerate(row)))
        rows.append((i, 1.0 + i % 4, i % 3 * 1.0, *cells, cells, vector, i % 7 % 3))
    cached = spark.createDataFrame(rows, schema).coalesce(1).cache()
    yield cached
    cached.unpersist()


@pytest.fixture(scope="module")
def read(spark, frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")

    @functools.cache
    def stored(store):
        path = str(folder / store)
        if store == "table":
            frame.write.partitionBy("group").saveAsTable("stored_rows", path=path)
            return spark.table("stored_rows")
        if store == "stream":
            frame.write.parquet(path)
            return spark.readStream.schema(frame.schema).parquet(path)
        frame.write.format(store).save(path)
        return spark.read.format(store).load(path)

    yield stored
    spark.sql("DROP TABLE IF EXISTS stored_rows")


@pytest.fixture(scope="module")
def model_of(frame):
    return functools.cache(lambda kind: fitted(STAGES[kind](), frame))


def reading(stage, form):
    if form == "columns" or not stage.hasParam("featuresCol"):
        return stage
    if isinstance(stage, sp.Mixture | sp.MixtureModel):  # Its category needs a column of its own.
        return stage
    return stage.copy().setParams(featuresCols=None, featuresCol=form)


def flat(result):
    """In the order of the ids, with a column for each entry: chispa compares only plain floats."""
    columns = []
    for field in result.schema.fields:
        values = F.col(field.name)
        if isinstance(field.dataType, VectorUDT):
            values = F.unwrap_udt(values)["values"]
        elif isinstance(field.dataType, T.StructType):  # ORC gives a Vector back as its fields.
            values = values["values"]
        elif not isinstance(field.dataType, T.ArrayType):
            columns.append(values)
            continue
        columns.append(F.size(values).alias(f"{field.name} size"))
        columns += [F.get(values, j).alias(f"{field.name} {j}") for j in range(X.shape[1])]
    return result.select(*columns).coalesce(1).sortWithinPartitions("id")


def assert_same(found, expected):
    assert_approx_df_equality(
        flat(found), flat(expected), 1e-6, ignore_nullable=True, allow_nan_equality=True
    )


@pytest.mark.parametrize(("kind", "store", "form"), cases(STAGES, STORES[:3]))
def test_a_stage_fits_and_transforms_stored_rows(frame, read, model_of, kind, store, form):
    model = fitted(reading(STAGES[kind](), form), read(store))
    assert_same(model.transform(read(store)), reading(model_of(kind), form).transform(frame))


@pytest.mark.parametrize(
    ("kind", "store", "form"),
    cases([kind for kind in STAGES if issubclass(kind, Estimator)], ["stream"]),
)
def test_a_model_transforms_a_stream(spark, frame, read, model_of, kind, store, form, tmp_path):
    model, output = reading(model_of(kind), form), str(tmp_path / "out")
    writer = model.transform(read(store)).writeStream.trigger(availableNow=True)
    writer.start(output, "parquet", checkpointLocation=str(tmp_path / "state")).awaitTermination()
    assert_same(spark.read.parquet(output), model.transform(frame))


@pytest.mark.parametrize(("kind", "store", "form"), cases(EVALUATORS, STORES[:3]))
def test_an_evaluator_scores_stored_rows(frame, read, kind, store, form):
    found = reading(EVALUATORS[kind](), form).evaluate(read(store))
    assert found == pytest.approx(EVALUATORS[kind]().evaluate(frame))


@pytest.mark.slow
def test_what_needs_a_batch_says_so_to_a_stream(read):
    for make in (*STAGES.values(), *EVALUATORS.values()):
        stage = make()
        verb = next(name for name in ("fit", "evaluate", "transform") if hasattr(stage, name))
        with pytest.raises(ValueError, match="batch"):
            getattr(stage, verb)(read("stream"))


@pytest.mark.slow
def test_a_vector_that_only_the_scan_has_does_no_harm(frame, read, model_of):
    to_array = session.ml_functions(frame).vector_to_array
    found, expected = (
        reading(model_of(sp.KMeans), "array").transform(
            rows.select("id", to_array("vector").alias("array"))
        )
        for rows in (read("parquet"), frame)
    )
    assert_same(found, expected)


def test_transform_leaves_pruning_and_push_down_alone(read, model_of, capsys):
    found = model_of(sp.KMeans).transform(read("parquet"))
    found.where("id = 5").select("prediction").explain("formatted")
    plan = capsys.readouterr().out
    assert "EqualTo(id,5)" in plan
    assert "ReadSchema: struct<id:bigint,x0:double,x1:double,x2:double>" in plan
    assert "Exchange" not in plan


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rows left out")
def test_a_pipeline_on_the_pisa_schools_in_parquet(spark, tmp_path):
    table = public_table("pisa2012_schools").drop(columns=["CNT", "SCHOOLID"])
    weights, x = table.pop("W_FSCHWT").to_numpy(), table.to_numpy(float)
    rows = [(i, w, Vectors.dense(x[i])) for i, w in enumerate(weights.tolist())]
    spark.createDataFrame(rows, ["id", "w", "answers"]).write.parquet(str(tmp_path / "schools"))
    schools = spark.read.parquet(str(tmp_path / "schools"))
    scaler = sp.AvailableDataScaler(featuresCol="answers", outputCol="features", weightCol="w")
    medians = sp.KSpatialMedians(k=4, weightCol="w")
    model = Pipeline(stages=[scaler, medians]).fit(schools)
    found = np.array([row.prediction for row in sorted(model.transform(schools).collect())], float)

    low, high = np.nanmin(x, axis=0), np.nanmax(x, axis=0)
    scaled, is_empty = 2 * (x - low) / (high - low) - 1, np.isnan(x).all(axis=1)
    distances = naive_distances(scaled, model.stages[-1].clusterCenters(), EUCLIDEAN)
    np.testing.assert_array_equal(found, np.where(is_empty, np.nan, distances.argmin(axis=1)))
    assert np.bincount(found[~is_empty].astype(int), minlength=4).min() > 100
