"""A kernel's results as Arrow arrays, with nulls for the rows it never saw. Runs on executors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.spark.reading.decode import Layout, decode

#: The most features that are made at once from a batch's columns. A category may make a hundred.
_MOST_MADE = 1 << 22
#: Takes a block, which may be empty, and returns one result a row. A struct is a dict of them.
RowKernel: TypeAlias = Callable[[Block], Any]


def run_kernel(
    batch: pa.RecordBatch, layout: Layout, skip_invalid: bool, keyed: bool, kernel: RowKernel
) -> tuple[Any, Array]:
    """The kernel's results for the rows that count, and a mask of those rows."""
    if layout.expansion and len(batch) > (step := max(_MOST_MADE // layout.width, 1)):
        if not layout.expansion.skip_invalid:  # So that the error counts all the rows.
            read = layout.expansion.layout
            read.refuse_invalid(decode(batch, read, keyed=False).left_out)
        runs = (batch[start : start + step] for start in range(0, len(batch), step))
        results, masks = zip(
            *(run_kernel(run, layout, skip_invalid, keyed, kernel) for run in runs), strict=True
        )
        return _joined(results), np.concatenate(masks)
    block, kept, left_out = decode(batch, layout, keyed)
    if left_out and not skip_invalid:
        layout.refuse_invalid(left_out)
    return kernel(block), kept


def _joined(results: Sequence[Any]) -> Any:
    if isinstance(results[0], dict):
        return {key: _joined([result[key] for result in results]) for key in results[0]}
    return (pa.concat_arrays if isinstance(results[0], pa.Array) else np.concatenate)(results)


def picked(kernel: RowKernel, keys: Sequence[str], block: Block) -> Any:
    """These of a kernel's results, or the only one by itself. A lone result has the key ""."""
    found = kernel(block)
    found = found if isinstance(found, dict) else {"": found}
    return found[keys[0]] if len(keys) == 1 else {key: found[key] for key in keys}


def to_arrow(result: Any, kept: Array) -> pa.Array:
    if isinstance(result, dict):
        fields = [to_arrow(part, kept) for part in result.values()]
        return pa.StructArray.from_arrays(fields, list(result))
    if isinstance(result, np.ndarray) and result.ndim == 2:
        offsets = np.arange(len(result) + 1, dtype=np.int32) * result.shape[1]
        result = pa.ListArray.from_arrays(offsets, result.ravel())
    elif isinstance(result, np.ndarray):
        result = pa.array(result)
    return result if kept.all() else result.take(pa.array(np.cumsum(kept) - 1, mask=~kept))
