"""A mixed table, and pipelines fitted to it without Spark."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml import PipelineModel

from sparkproto import TableEncoder
from sparkproto.core.cells.levels import LevelCount
from sparkproto.export.scorer import Scorer
from sparkproto.spark.reading.source import Source
from tests.support import ROOT, blobs, local, model_of

FIXTURES = ROOT / "tests" / "fixtures" / "format1"
NUMERIC, CATEGORICAL = ["x0", "x1", "spent"], ["colour", "shop", "member"]


def mixed_table(rows=240, seed=0):
    """Holes, a code for missing, a long tail, spellings, numbers as codes, and a far row."""
    random, group = np.random.default_rng(seed), np.arange(rows) % 3
    x = blobs(rows, 2, missing=0.1, spread=2.0) + 0.3 * random.normal(size=(rows, 2))
    x[::23, 0], x[5] = -999, [400, -300]
    colours = np.array([["red", " RED"], ["Green", "green "], ["blue", None]], dtype=object)
    noisy = np.where(random.random(rows) < 0.3, random.integers(3, size=rows), group)
    table = {
        "spent": np.where(random.random(rows) < 0.1, np.nan, random.lognormal(group, 1.2)),
        "colour": colours[noisy, random.integers(2, size=rows)],
        "shop": random.choice([10, 20, 35], rows),
        "member": random.random(rows) < 0.2 + 0.3 * group,
    }
    return pd.DataFrame(x, columns=NUMERIC[:2]).assign(**table)


def new_rows():
    """Like `mixed_table`, with levels that it lacks."""
    table = mixed_table(seed=1)
    table.loc[::7, "colour"], table.loc[::11, "shop"] = "mauve", 99
    return table


def encoded_pipeline(estimator, table):
    source = Source(local(table[NUMERIC].to_numpy()), "local", NUMERIC, 0, 0.0)
    levels = {name: LevelCount.of(pa.array(table[name])).levels() for name in CATEGORICAL}
    encoder = TableEncoder(featuresCols=NUMERIC, categoricalCols=CATEGORICAL)
    return followed_by(estimator, encoder.fit_source(source, levels), table)


def followed_by(estimator, stage, table):
    x = np.stack(Scorer(stage).predict(table)[stage.getOutputCol()])
    return PipelineModel([stage, quietly_fitted(estimator.setFeaturesCol(stage.getOutputCol()), x)])


def quietly_fitted(estimator, x):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model_of(estimator, x)
