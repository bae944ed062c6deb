"""A kernel's results as Arrow arrays, with nulls for the rows it never saw. Runs on executors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sparkproto.engine.reading.decode import Layout, decode
from sparkproto.kernels.block import Block

#: Takes a block, which may be empty, and returns one result a row. A struct is a dict of them.
RowKernel: TypeAlias = Callable[[Block], Any]


def apply_to_batch(
    batch: pa.RecordBatch, layout: Layout, skip_invalid: bool, keyed: bool, kernel: RowKernel
) -> pa.Array:
    block, kept, left_out = decode(batch, layout, keyed)
    if not skip_invalid:
        layout.refuse_invalid(left_out)
    places = None if kept.all() else pa.array(np.cumsum(kept) - 1, mask=~kept)
    return _to_arrow(kernel(block), places)


def _to_arrow(result: Any, places: pa.Array | None) -> pa.Array:
    if isinstance(result, dict):
        fields = [_to_arrow(part, places) for part in result.values()]
        return pa.StructArray.from_arrays(fields, list(result))
    if isinstance(result, np.ndarray) and result.ndim == 2:
        offsets = np.arange(len(result) + 1, dtype=np.int32) * result.shape[1]
        result = pa.ListArray.from_arrays(offsets, result.ravel())
    elif isinstance(result, np.ndarray):
        result = pa.array(result)
    return result if places is None else result.take(places)
