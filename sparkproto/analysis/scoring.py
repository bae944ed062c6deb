"""Giving the rows of a frame or a file their clusters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa

from sparkproto.analysis.opening import refuse_other_units, rows_of_table
from sparkproto.analysis.stages import Stages
from sparkproto.engine.reading.expressions import refuse_existing
from sparkproto.engine.reading.rows import Rows
from sparkproto.engine.rows.map_rows import row_based
from sparkproto.ml.base.row_step import RowStep
from sparkproto.ml.scoring.scorer import Scorer
from sparkproto.tables.frames import is_pandas, require_either_frame
from sparkproto.tables.table import Table
from sparkproto.tables.writing import OutputRows


def transformed(stages: Stages, data: Any) -> Any:
    """See `AutoClusteringModel.transform`."""
    if not isinstance(data, Table):
        require_either_frame(data)
        refuse_other_units(stages, data)
    return with_clusters(stages.listed, stages.row_step(), partial(rows_of_table, stages), data)


def with_clusters(model: Any, step: RowStep, rows_of: Callable[[Table], Rows], data: Any) -> Any:
    """`data` with the outputs of `step`, which is that of the `model` or list of stages."""
    if isinstance(data, Table):
        labelled = data.extended(lambda table: with_outputs(rows_of(table), step))
        is_text = data.is_small and not data.is_typed
        return OutputRows(labelled, data.contents().rows, is_text, data.carried_types)
    require_either_frame(data)
    if not is_pandas(data):
        return step.on_frame(row_based(data))
    for output in step.outputs:
        refuse_existing(list(map(str, data.columns)), output.name, output.param)
    result = data.copy(deep=False)
    for name, values in Scorer(model).predict(data).items():
        result[name] = values.array
    return result


def with_outputs(rows: Rows, step: RowStep) -> Rows:
    return step.on_table(rows) if isinstance(rows, pa.Table) else step.on_frame(row_based(rows))
