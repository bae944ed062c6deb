"""Array types, and the few operations that must tell dense rows from sparse ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
#: Rows as a float64 (n, d) ndarray or a scipy CSR array. NaN marks a hole in both.
Matrix: TypeAlias = Any

# A tile and its products should stay in the processor's cache.
_TILE_VALUES = 96 << 10  # 768 KB
# Up to this many multiplications, OpenBLAS neither repacks the factors nor wakes its threads.
_SMALL_PRODUCT_WORK = 1_000_000


def is_sparse(values: Matrix) -> bool:
    return not isinstance(values, np.ndarray)


def stored(values: Matrix) -> Array:
    """The values held in memory: all of a dense matrix, the stored entries of a sparse one."""
    return values.data if is_sparse(values) else values


def with_stored(values: Matrix, entries: Array) -> Matrix:
    """A matrix of the same shape and sparsity as `values` that holds `entries`."""
    if is_sparse(values):
        return sparse.csr_array((entries, values.indices, values.indptr), shape=values.shape)
    return entries


def to_dense(values: Matrix) -> Array:
    return values.toarray() if is_sparse(values) else values


def stack(parts: Sequence[Matrix]) -> Matrix:
    if any(is_sparse(part) for part in parts):
        return sparse.csr_array(sparse.vstack([sparse.csr_array(part) for part in parts]))
    return np.concatenate(parts)


def split_holes(values: Matrix) -> tuple[Matrix, Matrix]:
    """The values with zero in each hole, and a matrix with 1.0 in each hole."""
    entries = stored(values)
    holes = np.isnan(entries).astype(np.float64)
    return with_stored(values, zero_holes(entries)), with_stored(values, holes)


def zero_holes(entries: Array) -> Array:
    # Masking the bits has no branch to mispredict, and takes a third of the time of np.where.
    bits = entries.view(f"i{entries.itemsize}")
    return (bits * (entries == entries)).view(entries.dtype)


def fill_holes(values: Matrix, fill: Array) -> Matrix:
    """Replace each hole by the entry of `fill`, which is (d,) or, for dense rows, (n, d)."""
    entries = stored(values)
    fill = fill[values.indices] if is_sparse(values) else fill
    return with_stored(values, np.where(np.isnan(entries), fill, entries))


def for_scatter(entries: Array) -> Array:
    """`ufunc.at` is 20 times slower on doubles whose dtype was unpickled, as a block's is."""
    return entries.view(np.float64)


def row_sums(values: Matrix) -> Array:
    return np.asarray(values @ np.ones(values.shape[1]))


def row_squares(values: Matrix) -> Array:
    """The squared norm of each row."""
    if is_sparse(values):
        return row_sums(with_stored(values, values.data**2))
    if values.shape[1] >= 128:  # A call to BLAS for each row, which is three times as fast.
        return (values[:, None] @ values[:, :, None]).ravel()
    return np.einsum("ij,ij->i", values, values)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, in small runs of rows where `right` is small enough for that to pay."""
    run = _SMALL_PRODUCT_WORK // max(right.size, 1)
    if not 64 <= run < len(left):
        return left @ right
    result = np.empty((len(left), right.shape[1]))
    whole = len(left) - len(left) % run
    runs = (whole // run, run, -1)
    np.matmul(left[:whole].reshape(runs), right, out=result[:whole].reshape(runs))
    np.matmul(left[whole:], right, out=result[whole:])
    return result


def smallest(distances: Array) -> tuple[Array, Array]:
    """The place and the value of each row's minimum."""
    labels = distances.argmin(axis=1)
    return labels, distances.ravel()[np.arange(0, distances.size, distances.shape[1]) + labels]


def entry_rows(values: Matrix) -> Array:
    """The row of each stored entry of a sparse matrix."""
    return np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))


def group_sums(values: Matrix, labels: Array, weights: Array, groups: int) -> Array:
    """Weighted sums of the rows with each label, as a dense (groups, d) array."""
    rows, width = values.shape
    if is_sparse(values):
        counts = np.diff(values.indptr)
        cells = np.repeat(labels.astype(np.intp) * width, counts) + values.indices
        sums = np.bincount(cells, values.data * np.repeat(weights, counts), groups * width)
        return sums.astype(np.float64, copy=False).reshape(groups, width)
    # SciPy's checks would take most of the time. The sums that scale a column stay clear of BLAS,
    # whose rounding differs between processors.
    if groups > 1 and rows * groups * (width + 8) <= _SMALL_PRODUCT_WORK:
        members = np.zeros((groups, rows))
        members[labels, np.arange(rows)] = weights
        return members @ values
    return sparse.csc_array((weights, labels, np.arange(rows + 1)), shape=(groups, rows)) @ values


def tiles(rows: int, row_width: int, least: int = 256) -> Iterator[slice]:
    """Cut `rows` rows, each needing `row_width` values of scratch space, into cache-sized runs."""
    step = max(least, _TILE_VALUES // max(row_width, 1))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def rounded_to_bits(values: Array, bits: int) -> Array:
    """To so many significant bits, so that values which differ only by rounding become equal."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2.0**bits), exponents - bits)


def refuse_overflow(cost: float) -> None:
    if not np.isfinite(cost):
        raise ValueError("the distances overflow; scale the features or weights down first")


def middle_of(centers: Array) -> Array:
    """A point among the centers. The median ignores a far center and keeps whole numbers whole."""
    few = centers[:: len(centers) // 16 + 1].copy()
    few.sort(axis=0)
    return few[(len(few) - 1) // 2]
