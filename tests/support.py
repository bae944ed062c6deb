"""Data and naive reference computations that the tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance.metrics import CITYBLOCK, COSINE, EUCLIDEAN
from sparkproto.spark.persistence import read_model
from sparkproto.spark.reading.source import Source
from sparkproto.spark.storage import LocalStorage

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPARKPROTO_DATA") or ROOT.parent / "shared" / "data")


def public_table(name):
    path = DATA / f"{name}.csv.gz"
    if not path.exists():
        pytest.skip(f"the public data set {name} is not here; see SPARKPROTO_DATA")
    return pd.read_csv(path)


def labelled_set(name, scaled=True):
    """The rows, on [-1, 1] if `scaled`, and the mean of each class."""
    table = public_table(name)
    labels = table.pop("label").to_numpy()
    x = table.to_numpy(float)
    if scaled:
        x = 2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1
    return x, np.array([x[labels == label].mean(axis=0) for label in np.unique(labels)])


def blobs(rows=300, width=3, k=3, missing=0.0, spread=6.0, seed=0):
    """Gaussian clusters. Every row keeps at least one value."""
    random = np.random.default_rng(seed)
    centers = spread * random.normal(size=(k, width))
    x = centers[np.arange(rows) % k] + random.normal(size=(rows, width))
    holes = random.random(x.shape) < missing
    holes[np.arange(rows), random.integers(width, size=rows)] = False
    x[holes] = np.nan
    return x


def local(x, weights=None, parts=1):
    """A dataset of `parts` blocks."""
    block = Block.of(x, weights)
    return LocalDataset(
        *(block.take(rows) for rows in np.array_split(np.arange(len(block)), parts))
    )


def naive_distances(x, centers, metric):
    x, centers = np.asarray(x)[:, None, :], np.asarray(centers)[None]
    if metric == COSINE:
        seen = np.where(np.isnan(x), 0, centers)
        norms = np.sqrt(np.nansum(x**2, axis=2) * (seen**2).sum(axis=2))
        return 1 - np.nansum(x * centers, axis=2) / norms
    if metric == CITYBLOCK:
        return np.nansum(np.abs(x - centers), axis=2)
    squares = np.nansum((x - centers) ** 2, axis=2)
    return np.sqrt(squares) if metric == EUCLIDEAN else squares


def naive_cost(x, centers, metric, weights=1.0):
    return float((naive_distances(x, centers, metric).min(axis=1) * weights).sum())


def cells(column):
    """With None for a missing one, which pandas 3 holds as NaN in text."""
    return [None if pd.isna(cell) else cell for cell in column]


def ordered(centers):
    centers = np.asarray(centers)
    return centers[np.lexsort(centers.T[::-1])]


def frame_of(spark, x, partitions=3, **columns):
    """Columns `x0`, `x1`, ... with null in the holes, and any others given."""
    table = pd.DataFrame(x, columns=names_of(x)).assign(**columns)
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    kinds = {"f": "double", "i": "long", "b": "boolean", "O": "string"}
    schema = ", ".join(f"`{name}` {kinds[dtype.kind]}" for name, dtype in table.dtypes.items())
    return spark.createDataFrame(rows, schema).repartition(partitions)


def names_of(x):
    return [f"x{j}" for j in range(np.shape(x)[1])]


def fit_locally(estimator, x, weights=None, parts=1):
    """Run a clustering estimator's plan on all the rows, whatever `outliers` is, without Spark."""
    data = local(x, weights, parts)
    return data.run(estimator.fit_plan(data.profile, estimator._num_clusters(), {}))


def model_of(estimator, x, weights=None, parts=1):
    """Fit a clustering estimator or selector as a whole, outliers included, without Spark."""
    names = [f"x{j}" for j in range(x.shape[1])]
    return estimator.fit_source(Source(local(x, weights, parts), "local", names, 0, 0.0))


def load_locally(path):
    return read_model(LocalStorage(), str(path))


def save_locally(model, path):
    """One of our stages, or a pipeline of them as Spark lays it out."""
    if hasattr(type(model), "_state"):
        return model.write().local().save(path)
    for place, stage in enumerate(model.stages):
        save_locally(stage, f"{path}/stages/{place}_{stage.uid}")
    params = {"stageUids": [stage.uid for stage in model.stages], "language": "Python"}
    metadata = {"class": "pyspark.ml.pipeline.PipelineModel", "uid": model.uid, "paramMap": params}
    LocalStorage().write_line(f"{path}/metadata", json.dumps(metadata))


def cache_folders(spark):
    return list(Path(spark.conf.get("spark.local.dir")).rglob("sparkproto-*"))


def persisted(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs().keySet().toArray())
