"""A user's program, for spark-submit: `driver_program.py SHARED_FOLDER STEP [ENGINE]`."""

import json
import logging
import sys
import time
from pathlib import Path

from pyspark.ml import Pipeline, PipelineModel
from pyspark.sql import SparkSession

from sparkproto import KMeans, KMedians, KruskalWallisRanker, KSpatialMedians

READS = {"featuresCols": ["x0", "x1", "x2"], "weightCol": "w"}
ENGINES = ("rdd", "dataframe")


def clusterers(**params):
    return [
        KSpatialMedians(k=3, predictionCol="spatial", **READS, **params),
        long_fit(predictionCol="medians", **params),
    ]


def long_fit(**params):
    """From a poor start, so that every pass changes the model."""
    return KMedians(k=4, initMode="random", maxIter=3, tol=0, **READS, **params)


def cache_folders_of_workers(spark):
    def look(_):
        return [str(path) for path in Path("/tmp").glob("spark-*/**/sparkproto-*")]

    return spark.sparkContext.parallelize(range(8), 8).flatMap(look).collect()


def use_the_library(spark, shared):
    rows, found = spark.read.parquet(f"{shared}/rows"), {}
    for engine in ENGINES:
        Pipeline(stages=clusterers(engine=engine)).fit(rows).save(f"{shared}/{engine}/model")
        loaded = PipelineModel.load(f"{shared}/{engine}/model")
        loaded.transform(rows).write.parquet(f"{shared}/{engine}/rows")
        ranking = KruskalWallisRanker(labelCol="group", engine=engine, **READS).fit(rows).ranking
        found[engine] = {
            "centers": [[list(c) for c in stage.clusterCenters()] for stage in loaded.stages],
            "statistics": ranking.sort_values("feature")["statistic"].tolist(),
        }
    found["cacheFolders"] = cache_folders_of_workers(spark)
    try:
        KMeans().save("/tmp/unshared")
    except Exception as error:
        found["unshared"] = f"{type(error).__name__}: {error}"
    return found


def fit_with_a_pause(spark, shared, engine):
    def pause(record):
        if "iteration 1," in record.getMessage():
            print("The fit is paused", flush=True)
            while not (shared / "resume").exists():
                time.sleep(0.1)

    logger = logging.getLogger("sparkproto.cluster.refine")
    logger.setLevel(logging.INFO)
    logger.addFilter(pause)
    model = long_fit(engine=engine).fit(spark.read.parquet(f"{shared}/rows"))
    return {
        "centers": [list(center) for center in model.clusterCenters()],
        "sizes": model.summary.clusterSizes,
        "cacheFolders": cache_folders_of_workers(spark),
    }


if __name__ == "__main__":
    folder, step = Path(sys.argv[1]), globals()[sys.argv[2]]
    with SparkSession.builder.getOrCreate() as session:
        (folder / "found.json").write_text(json.dumps(step(session, folder, *sys.argv[3:])))
