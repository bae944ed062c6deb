import numpy as np
import pyarrow as pa
import pytest

from sparkproto.engine.reading.decode import EMPTY, INFINITE, LENGTH, Layout, decode
from sparkproto.kernels.arrays import is_sparse, to_dense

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
