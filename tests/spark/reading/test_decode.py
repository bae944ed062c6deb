from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from sparkproto.core.arrays import is_sparse, to_dense
from sparkproto.spark.reading.decode import EMPTY, HEAVY, HUGE, INFINITE, LENGTH, Layout, decode

NAN = np.nan


@pytest.mark.parametrize("as_sparse", [False, True])
def test_dense_sparse_and_null_vectors_in_one_sliced_batch(as_sparse):
    batch = pa.RecordBatch.from_pydict(
        {
            "values": [[9.0], [1.0, None, 3.0], [5.0, NAN], [], [], [1.0], [np.inf, 0.0, 0.0]],
            "indices": [[2], [], [0, 2], [], [], [], []],
            "size": [3, None, 3, 3, None, None, None],
        }
    ).slice(1)
    block, kept, left_out = decode(batch, Layout("vector", ("v",), width=3, sparse=as_sparse))
    assert is_sparse(block.values) == as_sparse
    np.testing.assert_array_equal(to_dense(block.values), [[1, NAN, 3], [5, 0, NAN], [0, 0, 0]])
    assert kept.tolist() == [True, True, True, False, False, False]
    assert left_out == {(EMPTY, None): 1, (LENGTH, None): 1, (INFINITE, None): 1}


def test_invalid_rows_are_named_by_column_and_cause():
    batch = pa.RecordBatch.from_pydict(
        {
            "values": [[1.0, 1.0], [1.0, -np.inf], [1.0, 1.0], [1.0, 1.0], [np.inf, 1.0]],
            "weight": [2.0, 1.0, -1.0, None, 0.0],
        }
    )
    layout = Layout("columns", ("a", "b"), width=2, weight="w")
    block, _, left_out = decode(batch, layout)
    assert block.weights.tolist() == [2]
    with pytest.raises(
        ValueError, match=r"'b' has 1 row with an infinite.*negative.*missing.*skip"
    ):
        layout.refuse_invalid(left_out)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_rows_whose_weighted_squares_overflow_are_invalid_where_distances_are_taken(as_sparse):
    rows = [[1e149, NAN], [0.0, -1e200], [1e149, 0.0], [0.0, 0.0], [3.0, 4.0], [np.inf, 1e200]]
    batch = pa.RecordBatch.from_pydict({"values": rows, "weight": [1, 1, 1e20, 1e308, 1e200, 1]})
    layout = Layout("array", ("v",), width=2, sparse=as_sparse, weight="w")
    assert decode(batch, layout).left_out == {(INFINITE, None): 1}
    _, kept, left_out = decode(batch, replace(layout, bounded=True))
    assert kept.tolist() == [True, False, False, False, True, False]
    assert left_out == {(INFINITE, None): 1, (HUGE, None): 1, (HEAVY, None): 2}
