"""Saves a small model of each kind, with what it predicts, as the fixtures of a format.

`python -m tests.promises.recording tests/fixtures/formatN` does so once for each format. The folder
is never changed again. Only public names are used, so the script also runs on an older release.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.ml import Pipeline
from pyspark.ml.tuning import CrossValidator
from pyspark.sql import SparkSession

import sparkproto as sp
from sparkproto.cli.main import main

SCHEMA = "x0 double, x1 double, kind string, flag boolean, at timestamp_ntz, day date"
NEW_ROWS = pd.DataFrame(
    {
        "x0": [0.5, 12.0, None, 21.0, 999.0],
        "x1": [3.0, 110.0, 220.0, -9999.0, 5.0],
        "kind": ["a", "B", "new", None, "a"],
        "flag": [True, False, True, False, True],
        "at": pd.to_datetime([f"2024-03-04 {hour:02}:30" for hour in (1, 9, 17, 23, 12)]),
        "day": pd.to_datetime(["2024-01-01", "2024-01-02"] * 2 + ["2024-01-01"]).date,
    }
)


def frame_of(spark, table, schema=SCHEMA):
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    rows = [[v.to_pydatetime() if isinstance(v, pd.Timestamp) else v for v in row] for row in rows]
    return spark.createDataFrame(rows, schema).coalesce(1)


def training_rows():
    """Three groups, of which the last is small, with a few holes, a code and a typo."""
    random = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [70, 70, 8])
    count = len(group)
    table = pd.DataFrame(
        {
            "x0": (10 * group + random.normal(size=count)).round(2),
            "x1": (100 * group + 10 * random.normal(size=count)).round(1),
            "kind": np.array(["a", "B", "c"])[group],
            "flag": (group == 1) ^ (random.random(count) < 0.05),
            "at": pd.Timestamp("2024-03-01")
            + pd.to_timedelta(24 * random.integers(9, size=count) + 8 * group + 1, "h")
            + pd.to_timedelta(random.integers(90, size=count), "min"),
            "day": pd.to_datetime(["2024-01-01", "2024-01-02"] * (count // 2)).date,
        }
    )
    table.loc[[3, 80], "x0"], table.loc[[5, 6, 90], "x1"], table.loc[9, "x0"] = None, -9999, 900
    return table


def models(spark, table):
    frame, both = frame_of(spark, table), {"featuresCols": ["x0", "x1"]}
    plain = frame.where("x1 > -9999 AND x0 < 900")
    scored = {"k": 3, "distanceCol": "distance", "outlierCol": "outlier", "scoreCol": "score"}
    learning = {"featuresCols": ["x0", "x1"], "numReferences": 8}
    encoder = sp.TableEncoder(featuresCols=["x0", "x1", "kind"])
    evaluator = sp.ClusterValidityEvaluator(**both)
    tuned = sp.KMeans(**both)
    grid = [{tuned.k: 2}, {tuned.k: 3}]
    limited = sp.KMedians(maxSize=60, **both, **scored).fit(plain)
    yield "AlignedWithLimits", limited.alignedTo(sp.KMedians(k=4, **both).fit(plain))
    yield "KMeansModel", sp.KMeans(probabilityCol="p", **both, **scored).fit(plain)
    yield "KMediansModel", sp.KMedians(**both, **scored).fit(frame)
    yield "KSpatialMediansModel", sp.KSpatialMedians(**both, **scored).fit(frame)
    yield "KMeansStarModel", sp.KMeansStar(k=3, **both).fit(plain)
    yield "RecursivePartitionKMeansModel", sp.RecursivePartitionKMeans(k=3, **both).fit(plain)
    mixture = sp.Mixture(featuresCols=["x0", "x1", "kind"], covariance="full", **scored)
    yield "MixtureModel", mixture.setProbabilityCol("p").fit(frame)
    yield "KSelectorModel", sp.KSelector(maxK=4, **both).fit(plain)
    yield "HierarchicalClusteringModel", sp.HierarchicalClustering(maxK=3, **both).fit(plain)
    yield "AvailableDataScalerModel", sp.AvailableDataScaler(**both).fit(frame)
    yield "TableEncoderModel", encoder.fit(frame)
    yield "RandomProjectionModel", sp.RandomProjection(outputDim=1, **both).fit(plain)
    yield "KruskalWallisRankerModel", sp.KruskalWallisRanker(labelCol="kind", **both).fit(plain)
    yield "MLMRegressionModel", sp.MLMRegressor(labelCol="x0", **learning).fit(plain)
    labelled = plain.selectExpr("*", "double(flag) AS label")
    yield "MLMClassificationModel", sp.MLMClassifier(**learning).fit(labelled)
    yield "PipelineModel", Pipeline(stages=[encoder, sp.KMeans(**scored)]).fit(frame)
    validator = CrossValidator(estimator=tuned, estimatorParamMaps=grid, evaluator=evaluator)
    yield "CrossValidatorModel", validator.setNumFolds(2).setSeed(0).fit(plain)

    analysis = sp.AutoClustering(k=3, excludeCols=["at", "day"], distanceCol="distance")
    first = analysis.fit(table)
    yield "AutoClusteringModel", first
    later = first.withNames({0: "First"}).refit(table[10:]).update(table[:30], 0.9)
    yield "AnalysisPutToWork", later.alignedTo(first).setNameCol(None)
    yield "AnalysisWithShapes", analysis.copy().setMethod("mixture").fit(table)
    timed = sp.AutoClustering(k=3, kinds={"at": "cycle:24", "kind": "order:a,B,c"})
    yield "AnalysisWithTimes", timed.setParams(excludeCols=["day"], probabilityCol="p").fit(table)
    yield "GroupedClusteringModel", sp.GroupedClustering(analysis, ["day"]).fit(table)
    yield "GroupsOfKMeans", sp.GroupedClustering(sp.KMeans(**both), ["flag", "day"]).fit(plain)


def record(spark, folder):
    table, new, found = training_rows(), frame_of(spark, NEW_ROWS), {}

    def keep(name, predicted):
        added = predicted.drop(columns=NEW_ROWS.columns, errors="ignore")
        cells = {c: [np.ravel(np.array(v, float)).tolist() for v in added[c]] for c in added}
        found[name] = json.loads(json.dumps(cells).replace("NaN", "null"))

    for name, model in models(spark, table):
        model.save(str(folder / name))
        keep(name, pd.DataFrame([row.asDict() for row in model.transform(new).collect()]))
    with tempfile.TemporaryDirectory() as scratch:
        old, fresh, out = (f"{scratch}/{name}" for name in ("old.csv", "new.csv", "out"))
        weighed = table.assign(x0=table["x0"].map("{} kg".format, na_action="ignore"))
        weighed[["x0", "x1", "kind"]].to_csv(old, index=False)
        NEW_ROWS.to_csv(fresh, index=False)
        saved = folder / "CommandOutputWithUnits"
        assert main(["cluster", old, "--k", "3", "--output", str(saved)]) == 0
        assert main(["predict", fresh, "--model", str(saved), "--output", out]) == 0
        keep(saved.name, pd.read_csv(f"{out}/rows.csv"))
        (saved / "report.html").unlink()
        for file in (file for file in saved.rglob("*") if file.suffix in (".json", ".txt")):
            file.write_text(file.read_text().replace(f"{scratch}/", ""))
    for file in [*folder.rglob(".*.crc"), *folder.rglob("_SUCCESS")]:
        file.unlink()
    (folder / "predictions.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Path(sys.argv[1]).mkdir()
    local = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false"}
    builder = SparkSession.builder.master("local[1]").config(map=local)
    record(builder.config("spark.sql.shuffle.partitions", 1).getOrCreate(), Path(sys.argv[1]))
