"""What each cluster looks like, feature by feature."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from sparkproto.core.messages import UnseenLevelWarning, muted
from sparkproto.ranking.quartiles import column_profiles
from sparkproto.spark.reading.source import open_source
from sparkproto.spark.shared_params import ReadsGroupedColumns


def cluster_profile(
    frame: DataFrame,
    *,
    featuresCol: str = "features",
    featuresCols: Sequence[str] | None = None,
    labelCol: str = "prediction",
    weightCol: str | None = None,
    engine: str = "auto",
    handleInvalid: str = "error",
    categoricalCols: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The exact weighted quartiles and the share missing, for each cluster and feature.

    The result has the columns `cluster feature q1 median q3 missing`, in order of label and then
    as the features were given. The quartiles are in the units of the columns read, so name the
    unscaled ones; they are NaN where a cluster has no value. `missing` is a share of the cluster's
    weight, and counts rows that have no value at all. The arguments are `KruskalWallisRanker`'s.

    With categories among `featuresCols`, there are two more columns: `level`, the commonest in the
    cluster, and `shares`, a dict from each level to its share of the weight that has one.
    """
    reader = ReadsGroupedColumns(
        featuresCol=featuresCol,
        featuresCols=featuresCols,
        labelCol=labelCol,
        weightCol=weightCol,
        engine=engine,
        handleInvalid=handleInvalid,
        categoricalCols=categoricalCols,
    )
    with (
        muted(UnseenLevelWarning),
        reader.open_with_levels(frame, keep_empty=True) as rows,
        open_source(rows.frame, rows.columns, reader.getEngine()) as source,
    ):
        names, levels = source.feature_names, rows.columns.levels
        plan = column_profiles(rows.groups, len(names), rows.columns.level_counts(names))
        found, tables = source.data.run(plan)
    used = np.flatnonzero(~np.isnan(found.missing[:, 0]))
    table: dict[str, Any] = {
        "cluster": [rows.labels[group] for group in used for _ in names],
        "feature": names * len(used),
        **{name: values[used].ravel() for name, values in found._asdict().items()},
    }
    if tables:
        named = {at: counts.named_shares(levels[names[at]].names) for at, counts in tables.items()}
        shares = [named[at][g] if at in named else None for g in used for at in range(len(names))]
        table |= {
            "level": [(s and max(s, key=s.__getitem__)) or None for s in shares],
            "shares": shares,
        }
    return pd.DataFrame(table)
