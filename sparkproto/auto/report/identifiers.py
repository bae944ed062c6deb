"""The example rows of a whole table, each with its value in a column of identifiers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from sparkproto.auto.examples import Examples
from sparkproto.auto.findings import Findings
from sparkproto.auto.new_rows import Explained, columns_read
from sparkproto.auto.stages import Stages
from sparkproto.auto.views import Labelling, Results, draw_examples
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import spelled
from sparkproto.core.dataset import DerivedDataset, new_slot
from sparkproto.spark import session
from sparkproto.spark.passes.engines import StreamedDataset
from sparkproto.spark.reading.expressions import column, resolve
from sparkproto.spark.reading.frames import with_column
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.reading.source import ROW

_ID = "sparkproto id"


def with_identifiers(
    findings: Findings, stages: Stages, rows: Rows, explained: Explained, name: str
) -> Findings:
    """The `findings` with new example rows, each of which has its `id` from the column `name`.

    A pass carries only numbers, so a row goes with a number that leads back to its identifier.
    """
    numbered, names, by_place = _numbered(rows, name), findings.names, stages.assignment.by_place
    columns = replace(columns_read(stages, explained.readers), extras={ROW: ROW})
    kernels: list[Results] = [Candidates(by_place), by_place.kernel()]
    view = Labelling(stages.features, kernels, stages.encoding.with_holes, new_slot())
    data = DerivedDataset(
        DerivedDataset(StreamedDataset(numbered, columns, len(names)), _keyed), view
    )
    drawn = data.aggregate(draw_examples, len(stages.centers), stages.model.getSeed())
    levels = {**stages.encoding.levels, **explained.levels}
    examples = Examples(drawn, stages, names, levels, {**explained.kinds, **stages.encoding.kinds})
    clusters = findings.clusters
    shares = {
        own: [cluster["shares"][own] for cluster in clusters] for own in clusters[0]["shares"]
    }
    typical = examples.typical([row["feature"] for row in findings.ranking] or names)
    worst = examples.worst(shares)
    numbers = [int(n) for top in (*drawn.typical, drawn.worst) for n in top.rows.extras[ROW]]
    found = _looked_up(numbered, name, numbers)
    listed = [
        row | {"id": found.get(n)} for row, n in zip([*typical, *worst], numbers, strict=True)
    ]
    worst = listed[len(typical) :]
    if not isinstance(rows, pa.Table):  # Spark's rows have no order.
        worst = [row | {"row": None} for row in worst]
    return replace(findings, typical=listed[: len(typical)], worst=worst)


def _keyed(block: Block) -> Block:
    """A stream leaves out the keys, by which equal rows are shown only once."""
    return Block.of(block.values, block.weights, block.extras)


def _numbered(rows: Rows, name: str) -> Rows:
    if isinstance(rows, pa.Table):
        return with_column(rows, ROW, np.arange(1.0, len(rows) + 1))
    text = resolve(rows, name, "idCol")[0].cast("string")
    # 53 bits, which a double holds exactly. As bytes, no collation makes two texts equal.
    number = F.shiftrightunsigned(F.xxhash64(text.cast("binary")), 11).cast("double")
    return rows.withColumns({_ID: text, ROW: number})


def _looked_up(numbered: Rows, name: str, numbers: Collection[int]) -> Mapping[int, str | None]:
    if isinstance(numbered, pa.Table):
        cells = as_arrow(HeldRows.of(numbered).find(name, "idCol"))
        values = {number: cells[number - 1].as_py() for number in numbers}
        return {
            n: spelled(v) if isinstance(v, float) else str(v)
            for n, v in values.items()
            if v is not None
        }
    wanted = numbered.where(column(ROW).isin([float(number) for number in numbers]))
    with session.described(numbered.sparkSession, "looking up the example rows"):
        found = wanted.groupBy(column(ROW)).agg(F.first(column(_ID))).collect()
    return {int(number): text for number, text in found}
