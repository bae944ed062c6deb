"""GroupedClustering: a model for each country, shop or device."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.ml import Estimator

from sparkproto.auto.estimator import AutoClustering
from sparkproto.auto.groups.fitting import fit_groups, rows_of_file
from sparkproto.auto.groups.in_spark import collation_of
from sparkproto.auto.groups.model import GroupedClusteringModel, GroupedParams
from sparkproto.auto.groups.routing import Key, KeyType
from sparkproto.columns.encoder import zone_of
from sparkproto.columns.kinds import Declared
from sparkproto.core.cells.names import find_all, folded_name
from sparkproto.core.cells.types import holds_of
from sparkproto.core.messages import LeftOutWarning, option, warn
from sparkproto.core.progress import progress_bar
from sparkproto.io.frames import as_rows, as_table
from sparkproto.io.table import Table
from sparkproto.spark.reading.expressions import sort_in
from sparkproto.spark.reading.frames import is_pandas
from sparkproto.spark.reading.held import Rows


def key_types(rows: Rows, names: Sequence[str], keys: Collection[Key]) -> list[KeyType]:
    """For each of the named columns, in which the fit found these `keys`."""
    types = []
    for at, name in enumerate(names):
        sort = sort_in(rows, name, "groupCols")
        collation = "" if isinstance(rows, pa.Table) else collation_of(rows, name) or ""
        holds = holds_of({key[at].lower() for key in keys} - {""})
        # Looking for offsets in text takes a pass, and a time has a colon.
        may_be_times = sort != "text" or any(":" in key[at] for key in keys)
        zone = zone_of(rows, name) if may_be_times else None
        ignores_case = not {"LCASE", "CI"}.isdisjoint(collation.upper().split("_"))
        types.append(KeyType(sort, holds, zone, ignores_case))
    return types


class GroupedClustering(GroupedParams, Estimator[GroupedClusteringModel]):
    """Fits `estimator` to each group of rows that share their values in `groupCols`.

    Small groups are fitted inside Spark's tasks, many to a task, and large ones on the distributed
    engine. An odd group never fails the fit: the model's `groups` says what became of it. `fit`
    takes what `AutoClustering.fit` takes.

    >>> import pandas as pd
    >>> from sparkproto import KMeans
    >>> table = pd.DataFrame({"shop": [*"aaaabbbb"], "x": [1, 2, 8, 9, 10, 20, 80, 90]})
    >>> model = GroupedClustering(KMeans(featuresCols=["x"]), ["shop"]).fit(table)
    >>> sorted(float(center[0]) for center in model.modelFor("b").clusterCenters())
    [15.0, 85.0]
    """

    def __init__(self, estimator: Any = None, groupCols: Any = None, **params: Any) -> None:
        GroupedParams.__init__(self, estimator=estimator, groupCols=groupCols, **params)

    @progress_bar()
    def _fit(self, dataset: Any) -> GroupedClusteringModel:
        if not (keys := self.getGroupCols()):
            raise ValueError(f"GroupedClustering needs {option('groupCols')}")
        inner, table = self._configured(self.inner_estimator().copy()), as_table(dataset)
        if isinstance(dataset, Table):
            columns = table.contents().columns
            keys = [column.name for column in find_all(columns, keys, "groupCols")]
            kinds = inner.value_of("kinds") or {}
            labels = [*keys, *(inner.value_of("categoricalCols") or ())]
            labels += Declared.of(kinds).categories
            rows = rows_of_file(table, labels, inner.value_of("excludeCols") or ())
            marks = {folded_name(column.name): column.mark for column in columns}
            options = replace(table.options, marks=marks, blanks=table.blanks())
        elif isinstance(inner, AutoClustering) and not is_pandas(dataset):
            # As a lone analysis has them, with each field of a struct as a column.
            rows, options = table.frame(()), table.options
        else:
            rows, options = as_rows(dataset, mark=inner.value_of("decimal") or "."), table.options
        model = self._copyValues(GroupedClusteringModel()._resetUid(self.uid))
        model.setParams(estimator=inner, groupCols=keys)
        records, spellings = fit_groups(inner, keys, rows, options, dataset)
        groups = model._with_records(records).groups
        model._with_keys(key_types(rows, keys, model._records), spellings)
        if reasons := Counter(groups["reason"][groups["status"] == "skipped"]):
            commonest, skipped = reasons.most_common(1)[0][0], sum(reasons.values())
            if skipped == len(groups):
                raise ValueError(f"no group can be clustered: {commonest}")
            warn(
                LeftOutWarning,
                f"{skipped:,} of {len(groups):,} groups got no model, and their rows no cluster; "
                f"the commonest reason is: {commonest}",
            )
        return model
