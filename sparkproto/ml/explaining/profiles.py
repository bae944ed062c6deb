"""What each cluster looks like, feature by feature."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from pyspark.sql import DataFrame

from sparkproto.algorithms.explaining.quartiles import quartiles
from sparkproto.engine.reading.source import open_source
from sparkproto.ml.base.shared_params import ReadsGroups

if TYPE_CHECKING:
    import pandas as pd


def cluster_profile(
    frame: DataFrame,
    *,
    featuresCol: str = "features",
    featuresCols: Sequence[str] | None = None,
    labelCol: str = "prediction",
    weightCol: str | None = None,
    engine: str = "auto",
    handleInvalid: str = "error",
) -> pd.DataFrame:
    """The exact weighted quartiles and the share missing, for each cluster and feature.

    The result has the columns `cluster feature q1 median q3 missing`, in order of label and then
    as the features were given. The quartiles are in the units of the columns read, so name the
    unscaled ones; they are NaN where a cluster has no value. `missing` is a share of the cluster's
    weight, and counts rows that have no value at all. The arguments are `KruskalWallisRanker`'s.
    """
    import pandas as pd

    reader = ReadsGroups(
        featuresCol=featuresCol,
        featuresCols=featuresCols,
        labelCol=labelCol,
        weightCol=weightCol,
        engine=engine,
        handleInvalid=handleInvalid,
    )
    with (
        reader._labelled(frame, keep_empty=True) as rows,
        open_source(rows.frame, rows.columns, reader.getEngine()) as source,
    ):
        found = source.data.run(quartiles(rows.groups))
    used, names = np.flatnonzero(~np.isnan(found.missing[:, 0])), source.feature_names
    return pd.DataFrame(
        {
            "cluster": [rows.labels[group] for group in used for _ in names],
            "feature": names * len(used),
            **{name: values[used].ravel() for name, values in found._asdict().items()},
        }
    )
