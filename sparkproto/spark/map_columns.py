"""A map from the same keys to doubles in each row, for an Arrow table and for pandas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from sparkproto.core.arrays import Array
from sparkproto.spark.row_results import to_arrow


class DictDtype(pd.ArrowDtype):
    def __str__(self) -> str:
        """What `to_parquet` notes. pandas could not read back a file that noted a struct's name."""
        return "object"

    @classmethod
    def construct_array_type(cls) -> type[DictArray]:
        return DictArray


class DictArray(pd.arrays.ArrowExtensionArray):
    """Each cell is a dict, which is only made when it is read."""

    @property
    def dtype(self) -> DictDtype:
        return DictDtype(super().dtype.pyarrow_dtype)


def as_dicts(keys: Sequence[str], found: Array | pa.Array, kept: Array) -> DictArray:
    """`found` has the values for each of the `kept` rows, as a matrix or as nullable lists."""
    values, is_filled = _filled(found, kept, len(keys))
    structs = pa.StructArray.from_arrays(list(np.ascontiguousarray(values.T)), keys)
    return DictArray(to_arrow(structs, is_filled))


def as_maps(keys: Sequence[str], found: Array | pa.Array, kept: Array) -> pa.Array:
    """As `as_dicts`."""
    values, is_filled = _filled(found, kept, len(keys))
    offsets = np.arange(len(values) + 1, dtype=np.int32) * len(keys)
    repeated = pa.array(keys).take(np.tile(np.arange(len(keys)), len(values)))
    return to_arrow(pa.MapArray.from_arrays(offsets, repeated, values.ravel()), is_filled)


def _filled(found: Array | pa.Array, kept: Array, width: int) -> tuple[Array, Array]:
    """The values of the rows that have some, and a mask of those rows."""
    if isinstance(found, np.ndarray):
        return found, kept
    is_filled = kept.copy()
    is_filled[kept] = np.asarray(found.is_valid())
    return np.asarray(found.flatten()).reshape(-1, width), is_filled
