"""Sorting by counting, in linear time.

NumPy's own sort takes 60 ns a value on processors where AVX-512 partitions slowly, such as Zen 4.
Its sorting networks for short rows take 2 ns, and counting gets the values near enough for those.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from sparkproto.kernels.arrays import Array

_FEW = 1024
_WINDOW = 256
_MOST_COMPARED = 48  # Past this many bounds a binary search is faster than comparing with each.


def by_range(values: Array, bounds: Array) -> tuple[Array, Array]:
    """An order that groups `values` by range, and where each range starts and the last one ends.

    Each of the ascending `bounds` is the top of a range, and one more lies above. NaN comes last.
    """
    tops = np.append(bounds, np.inf)
    if len(values) < _FEW or len(tops) > _MOST_COMPARED:
        cells = tops.searchsorted(values)
    else:
        cells = np.full(len(values), len(tops), dtype=np.uint8)
        for top in tops:
            cells -= (values <= top).view(np.uint8)
    order, edges = _by_cell(cells, len(tops) + 1)
    return order, edges[:-1]


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """An order that sorts `values`, which are finite float64, and the sorted values."""
    count = len(values)
    if count < _FEW:
        order = values.argsort()
        return order, values[order]
    index_bits = count.bit_length()
    cell_bits = min(index_bits - 2, 16)
    keys = _positions(values, 63 - index_bits)
    order = _by_cell(keys >> (63 - index_bits - cell_bits), 1 << cell_bits)[0]
    # A value's position shares an integer with its index, so that one sort moves both.
    keys = keys.take(order)
    keys <<= index_bits
    keys |= order
    for start in (0, _WINDOW // 2):  # Any cell of up to half a window lies whole in one of them.
        end = count - (count - start) % _WINDOW
        keys[start:end].reshape(-1, _WINDOW).sort(axis=1)
        keys[end:].sort()
    keys &= (1 << index_bits) - 1
    values = values.take(keys)
    if (values[1:] < values[:-1]).any():  # A cell was crowded, or two values shared a position.
        mend = values.argsort(kind="stable")  # Takes linear time when nearly all is in order.
        return keys.take(mend), values.take(mend)
    return keys, values


def _positions(values: Array, bits: int) -> Array:
    """Where each value lies between the least and the greatest, as an integer of `bits` bits."""
    shares = values / 2  # The gap between whole values could overflow.
    shares -= shares.min()
    shares /= shares.max() or 1.0
    shares *= 0.999 * 2.0**bits
    return shares.astype(np.int64)


def _by_cell(cells: Array, count: int) -> tuple[Array, Array]:
    """A stable order by cell, and the `count` + 1 edges of the cells."""
    if len(cells) < _FEW:
        order = cells.argsort(kind="stable")
        return order, cells[order].searchsorted(np.arange(count + 1))
    # Transposing a sparse matrix is a counting sort, which NumPy lacks.
    rows = np.arange(len(cells) + 1, dtype=np.int32)
    entries = np.ones(len(cells), dtype=bool), cells.astype(np.int32), rows
    columns = sparse.csr_array(entries, shape=(len(cells), count)).tocsc()
    return columns.indices.astype(np.intp), columns.indptr
