"""Each cluster's share of the rows and of any total, and the words that mark its texts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import types as T

from sparkproto.auto.new_rows import opened, rows_of
from sparkproto.auto.segments.baseline import labelling
from sparkproto.auto.segments.histograms import cluster_sums
from sparkproto.auto.segments.words import WordCount, count_words
from sparkproto.auto.stages import Stages
from sparkproto.core.cells.names import places_of
from sparkproto.core.dataset import once, scan, viewing
from sparkproto.core.messages import LeftOutWarning, UnseenLevelWarning, counted, muted, warn
from sparkproto.spark import session
from sparkproto.spark.passes.engines import Reducer
from sparkproto.spark.reading.expressions import column, resolve, typed
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.row_step import Output

_PLACE = "sparkproto place"
_BATCH_ROWS = 10_000  #: whose words are held at once, as in a batch from Spark


def profile_of(
    stages: Stages, names: Mapping[int, str], data: Any, totals: Sequence[str], texts: Sequence[str]
) -> pd.DataFrame:
    encoding, k = stages.encoding, len(stages.centers)
    read = [] if stages.packed else encoding.columns
    own = {name: read[found[0]] for name in totals if (found := places_of(name, read))}
    if others := [name for name, known in own.items() if not encoding.all_kinds[known].is_amount]:
        raise ValueError(f"the model does not read {others[0]!r} as a number, so it has no total")
    extra = [name for name in dict.fromkeys(totals) if name not in own]
    rows = rows_of(stages, data, extra)
    for role, asked in (("totals", extra), ("words", texts)):
        for name in asked:
            typed(rows, name, role)
    with opened(stages, rows, dict.fromkeys(extra)) as source:
        whole = source.data.profile
        found = source.data.run(viewing(labelling(stages), once(scan(cluster_sums, k))))
    if found is None:
        raise ValueError("no row has a value to cluster on")
    sizes, weights, sums = found
    if empty := whole.rows - sizes.sum():
        warn(LeftOutWarning, f"left out: {counted(empty, 'row')} without a value to cluster on")
    numbers = pd.Index(stages.assignment.numbers, name="cluster")
    table = {"name": numbers.map(names), "rows": sizes, "share": weights / weights.sum()}
    for name in totals:
        amounts = sums[:, source.feature_names.index(own.get(name, name))]
        share = amounts / (amounts.sum() or np.nan)
        table |= {f"{name} total": amounts, f"{name} share": share}
    for name in texts:
        table[f"{name} words"] = [
            ", ".join(words) for words in _words(stages, rows, name).telling()
        ]
    return pd.DataFrame(table, numbers).sort_index()


def _words(stages: Stages, rows: Rows, name: str) -> WordCount:
    place = Output("predictionCol", _PLACE, {"cluster": T.IntegerType()})
    kernel = stages.assignment.by_place.kernel(["cluster"])
    count = partial(count_words, len(stages.centers))
    step = replace(stages.row_step(), kernel=kernel, outputs=[place])
    with muted(UnseenLevelWarning):  # The totals have warned of them.
        rows = step.on(rows)
    if isinstance(rows, pa.Table):
        texts = as_arrow(HeldRows.of(rows).find(name, "words"))
        return count(pa.table([rows[_PLACE], texts], ["place", "text"]).to_batches(_BATCH_ROWS))
    selected = rows.select(column(_PLACE), resolve(rows, name, "words")[0].cast("string"))
    spark = rows.sparkSession
    with session.described(spark, "counting the words"):
        tasks = session.task_slots(spark)
        return Reducer(spark, tasks).reduce(selected.coalesce(tasks), count) or count(())
