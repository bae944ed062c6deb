"""Writing the table's rows with their clusters."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T

from sparkproto.cli import row_files
from sparkproto.cli.job.arrow_rows import PartWriter, Wanted
from sparkproto.cli.job.inputs import FetchedRows, HeldRows, Rows, SparkRows
from sparkproto.cli.job.stages import Stages, is_bounded
from sparkproto.cli.output import Output
from sparkproto.engine.passes.dataframe import over_parts
from sparkproto.engine.reading.columns import column
from sparkproto.engine.rows.arrow_results import RowKernel
from sparkproto.engine.rows.map_rows import map_rows, row_based, with_derived
from sparkproto.ml.scoring.scorer import Scorer
from sparkproto.tables.files import is_uri
from sparkproto.tables.text.header_rows import unused_name

_TYPES = {"cluster": T.IntegerType(), "distance": T.DoubleType(), "outlier": T.BooleanType()}


def write_labelled(
    rows: Rows,
    stages: Stages,
    names: Sequence[str],
    skip_invalid: bool,
    kind: str | None,
    to: Output,
) -> str:
    """Returns the entry's name. `names` are the table's for the model's input columns.

    The model is left adding `cluster`, `distance` and `outlier`, numbered if the table has those.
    """
    results = ["cluster", "distance"] + ["outlier"] * (stages.model.getOutliers() != "keep")
    added = {result: unused_name(result, rows.names) for result in results}
    stages.model.setParams(
        predictionCol=added["cluster"],
        distanceCol=added["distance"],
        outlierCol=added.get("outlier"),
    )
    for stage in (stages.preparer, stages.model):
        if stage is not None and skip_invalid:
            stage.setHandleInvalid("skip")
    if isinstance(rows, HeldRows):
        kind = kind or ("csv" if rows.is_text_file else "parquet")
        return to.write_held_rows(
            _scored(rows.table, stages, names, added), kind, rows.is_text_file
        )
    wanted, kernel = _scoring(stages, names, added)
    if isinstance(rows, FetchedRows):
        if kind != "csv" and not is_uri(to.folder):
            return to.write_rows(
                partial(_write_parts, rows, wanted, kernel, added), "parquet", rows.count
            )
        rows = rows.in_spark()
    assert isinstance(rows, SparkRows)
    labelled, kind = (
        _transformed(rows, wanted, kernel, len(stages.columns), added),
        kind or "parquet",
    )
    return to.write_rows(partial(row_files.write_parts, labelled, kind), kind, rows.count)


def _scored(
    table: pa.Table, stages: Stages, names: Sequence[str], added: Mapping[str, str]
) -> pa.Table:
    scorer = Scorer(stages.pipeline)
    found = scorer.predict(table.select(names).rename_columns(scorer.inputCols))
    for name in added.values():
        table = table.append_column(name, pa.array(found[name], from_pandas=True))
    return table


def _scoring(
    stages: Stages, names: Sequence[str], added: Mapping[str, str]
) -> tuple[Wanted, RowKernel]:
    """What to read, and the kernel that gives what the pipeline's `transform` would add."""
    model, levels = stages.model, stages.levels
    coded = {
        new: levels[old] for new, old in zip(names, stages.columns, strict=False) if old in levels
    }
    wanted = Wanted([], {}, names[0]) if stages.packed else Wanted(names, coded)
    skips = model.getHandleInvalid() == "skip"
    bounded = is_bounded(stages.preparer is not None, model.getOutliers())
    kernel = partial(stages.features.nullable, model._output_kernel(list(added)))
    return wanted._replace(skip_invalid=skips, bounded=bounded), kernel


def _write_parts(
    rows: FetchedRows, wanted: Wanted, kernel: RowKernel, added: Mapping[str, str], folder: str
) -> None:
    os.makedirs(folder)
    writer = PartWriter(rows.groups, wanted, kernel, added, os.path.abspath(folder))
    over_parts(rows.spark, len(rows.groups.places), writer)
    Path(folder, "_SUCCESS").touch()


def _transformed(
    rows: SparkRows, wanted: Wanted, kernel: RowKernel, width: int, added: Mapping[str, str]
) -> DataFrame:
    """In one trip to Python, and with no Vector between the stages."""
    frame, columns = rows.readable(wanted)
    fields = T.StructType([T.StructField(result, _TYPES[result]) for result in added])

    def outputs(found: Column) -> list[Column]:
        return [found[result].alias(name) for result, name in added.items()]

    frame = row_based(frame)
    labelled = with_derived(frame, map_rows(frame, columns, width, kernel, fields), outputs)
    return labelled.select(*map(column, [*rows.names, *added.values()]))
