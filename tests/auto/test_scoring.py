"""New rows are read as the fit read its own, whoever scores them."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel

import sparkproto as sp
from sparkproto.cli.main import main
from tests.cli.running import clustered, rows_of, run
from tests.support import blobs, frame_of

pytestmark = pytest.mark.usefixtures("no_pictures")

GROUP = np.arange(40) % 2
NOISE = np.random.default_rng(0).random(40).round(2)


def moved(folder):
    """The model alone, somewhere else."""
    return shutil.copytree(folder / "out" / "model", folder / "elsewhere" / "copy")


def predicted(folder, model, table, *flags):
    table.to_csv(folder / "new.csv", index=False)
    run(
        "predict",
        folder / "new.csv",
        "--model",
        model,
        *flags,
        "--output",
        folder / "new",
        "--overwrite",
    )
    return rows_of(folder / "new")


def scored_everywhere(spark, folder, table):
    """The clusters and distances by the command, the scorer, pandas, Spark and PipelineModel."""
    path, frame = moved(folder), spark.createDataFrame(table).coalesce(1)
    model = sp.AutoClusteringModel.read().local().load(path)
    results = [
        predicted(folder, path, table),
        sp.load_scorer(path).predict(table),
        model.transform(table),
        model.transform(frame).toPandas(),
        PipelineModel(model.stages).transform(frame).select("cluster", "distance").toPandas(),
    ]
    return [found[["cluster", "distance"]].to_numpy(float) for found in results]


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"x": np.where(np.arange(40) < 8, -1, 5 + GROUP + NOISE)}, ["--na=-1"]),
        ({"x": np.where(np.arange(40) < 8, "refused", 5 + GROUP + NOISE)}, ["--na", "refused"]),
        ({"x": [f"{1 + g}.{100 + n}" for n, g in enumerate(GROUP)]}, ["--decimal", ","]),
        ({"x": [f"{1 + g},{100 + n}" for n, g in enumerate(GROUP)]}, ["--decimal", "."]),
        ({"x": [f"{60 + 20 * g + n % 5} kg" for n, g in enumerate(GROUP)]}, []),
    ],
)
def test_missing_values_marks_and_units_travel_with_the_model(spark, tmp_path, columns, flags):
    table = pd.DataFrame({**columns, "y": 10 * GROUP + np.arange(40) % 7})
    expected = clustered(tmp_path, table, "--k", 2, *flags)[1][["cluster", "distance"]]
    for found in scored_everywhere(spark, tmp_path, table):
        np.testing.assert_allclose(found, expected)


def test_another_unit_is_refused(spark, tmp_path, capsys):
    clustered(tmp_path, {"weight": [f"{60 + 20 * g + n % 5} kg" for n, g in enumerate(GROUP)]})
    path, pounds = moved(tmp_path), pd.DataFrame({"weight": ["132 lb", "180 lb"]})
    pounds.to_csv(tmp_path / "lb.csv", index=False)
    model, message = sp.AutoClusteringModel.read().local().load(path), "is in lb, but .* to kg"
    assert (
        main(["predict", f"{tmp_path}/lb.csv", "--model", str(path), "--output", f"{tmp_path}/o"])
        == 2
    )
    assert "is in lb" in capsys.readouterr().err
    for score in (
        lambda: sp.load_scorer(path).predict(pounds),
        lambda: model.transform(sp.read_table(tmp_path / "lb.csv")),
        lambda: model.transform(sp.read_table(tmp_path / "lb.csv", spark)),
        lambda: model.transform(spark.createDataFrame(pounds)).collect(),
    ):
        with pytest.raises(Exception, match=message):
            score()
    scorer = sp.load_scorer(path)
    assert scorer.predict({"weight": "60 kg"}).equals(scorer.predict({"weight": 60}))
    with pytest.raises(ValueError, match="'weight' holds 'heavy', which is not a number"):
        scorer.predict({"weight": "heavy"})
    skipping = model.setHandleInvalid("skip").transform(
        pd.DataFrame({"weight": ["1 lb", "?!", "60kg"]})
    )
    assert skipping["cluster"].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        (np.array(["01", "02"]), np.array([1, 2])),
        (np.array([1, 2]), np.array(["01", "2.0"])),
        (np.array([0.1, 0.7], np.float32), np.array([0.1, 0.7])),
        (np.array([0.1, 0.7]), np.array([0.1, 0.7], np.float32)),
    ],
)
def test_a_number_finds_its_level_however_it_is_spelt(spark, fitted, scored):
    before, after = (pd.DataFrame({"code": values[GROUP]}) for values in (fitted, scored))
    model = sp.AutoClustering(k=2, categoricalCols=["code"]).fit(before)
    expected = model.transform(before)["prediction"].tolist()
    assert model.transform(after)["prediction"].tolist() == expected
    assert (
        model.transform(spark.createDataFrame(after)).toPandas()["prediction"].tolist() == expected
    )
    assert set(expected) == {0, 1}


def test_unseen_levels_get_a_warning(tmp_path, capsys):
    table = pd.DataFrame({"member": np.array(["yes", "no"])[GROUP], "x": GROUP + NOISE})
    clustered(tmp_path, table, "--k", 2)
    new = pd.DataFrame({"member": ["Y", "N", "Y", "yes", "N/A", None], "x": 1.0})
    message = "75% of the values in 'member' were not seen at the fit, such as 'Y'"
    with pytest.warns(sp.UnseenLevelWarning, match=message):
        sp.load_scorer(tmp_path / "out").predict(new)
    predicted(tmp_path, tmp_path / "out", new)
    assert message in capsys.readouterr().err


def test_unseen_levels_in_a_file_that_spark_reads(spark, tmp_path, monkeypatch, capsys):
    clustered(tmp_path, {"member": np.array(["yes", "no"])[GROUP], "x": GROUP + NOISE}, "--k", 2)
    monkeypatch.setattr("sparkproto.io.opening.DRIVER_BYTES", 0)
    predicted(tmp_path, tmp_path / "out", pd.DataFrame({"member": ["Y", "no"], "x": 1.0}))
    assert "50% of the values in 'member'" in capsys.readouterr().err


def test_a_header_with_a_line_break_is_found(spark, tmp_path):
    table = pd.DataFrame({"weekly\nspend": GROUP + NOISE, "y": GROUP - NOISE})
    expected = clustered(tmp_path, table, "--k", 2)[1][["cluster", "distance"]]
    for found in scored_everywhere(spark, tmp_path, table):
        np.testing.assert_allclose(found, expected)


def test_aligning_changes_only_the_numbers(tmp_path):
    flags = ["--method", "kmedians", "--scale", "none", "--k", 2]
    table = {"rating": [1] * 6 + [2] * 2 + [3] * 6}
    plain = clustered(tmp_path / "plain", table, *flags)[1]["cluster"]
    for seed in range(1, 20):
        other = clustered(
            tmp_path / f"{seed}", {"rating": [1, 1, 3, 3 + seed / 99]}, *flags, "--seed", seed
        )[1]
        if other["cluster"][0] != plain[0]:
            break
    summary, rows = clustered(
        tmp_path / "new", table, *flags, "--align-to", tmp_path / f"{seed}/out"
    )
    assert rows["cluster"].tolist() == (1 - plain).tolist()
    assert rows["cluster"].value_counts().sort_index().tolist() == summary["clusterSizes"]
    assert (
        sp.load_scorer(tmp_path / "new/out").predict(table)["cluster"].tolist()
        == rows["cluster"].tolist()
    )


@pytest.mark.parametrize("scaler", [sp.TableEncoder, sp.AvailableDataScaler])
def test_models_behind_different_encoders_are_compared_in_the_original_units(spark, scaler):
    def fitted(*centers):
        x = np.add.outer(centers, np.linspace(-1, 1, 12)).reshape(-1, 1)
        stages = [scaler(featuresCols=["x0"], outputCol="features"), sp.KMeans(k=3)]
        encoder, model = Pipeline(stages=stages).fit(frame_of(spark, x, 1)).stages
        return encoder, model

    def numbered(encoder, model):
        centers = np.rint(encoder.inverseTransform(model.clusterCenters())[:, 0])
        return dict(zip(centers, model.clusterNumbers, strict=True))

    (old_encoder, old), (encoder, new) = fitted(10, 20, 30), fitted(20, 30, 40)
    before, after = numbered(old_encoder, old), numbered(encoder, new.alignedTo(old, 0.3))
    assert after == {20: before[20], 30: before[30], 40: 3}


def test_pmml_is_well_formed_whatever_a_level_holds(tmp_path):
    table = pd.DataFrame({"kind": np.array(["a\vb", "c"])[GROUP], "x": blobs(40, 1, 2)[:, 0]})
    sp.AutoClustering(k=2, missingValues=[-1]).fit(table).write().local().save(tmp_path / "model")
    root = ElementTree.fromstring(sp.load_scorer(tmp_path / "model").to_pmml())
    missing = root.findall(".//{*}DataField[@name='x']/{*}Value[@property='missing']")
    assert [value.get("value") for value in missing] == ["NaN", "-1.0"]
