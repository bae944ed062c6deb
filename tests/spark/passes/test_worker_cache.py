import os
import uuid
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from sparkproto.core.block import Block
from sparkproto.spark.passes.worker_cache import WorkerCache
from tests.support import blobs


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    return WorkerCache(uuid.uuid4().hex, limit=100_000)


def test_blocks_and_memos_come_back_and_are_removed(cache, tmp_path):
    x = blobs(500, missing=0.1)
    saved = cache.write([Block.of(x), Block.of(sparse.csr_array(x), extras={"y": np.arange(500)})])
    dense, packed = cache.read(saved)
    np.testing.assert_array_equal(dense.values, x)
    np.testing.assert_array_equal(packed.values.toarray(), x)
    assert packed.extras["y"][-1] == 499
    dense.memo.put("slot", [1, 2])
    assert [block.memo.get("slot") for block in cache.read(saved)] == [[1, 2], None]
    assert Path(saved.path).parent.stat().st_mode & 0o777 == 0o700
    cache.remove([])
    assert not list(tmp_path.iterdir())
    assert cache.read(saved) is None


def test_the_limit_holds_for_blocks_and_memos(cache, tmp_path):
    assert cache.write([Block.of(blobs(1000))] * 5) is None
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    (block,) = cache.read(cache.write([Block.of(blobs(10))]))
    for slot in "ab":
        block.memo.put(slot, bytes(60_000))
    assert block.memo.get("a") is not None
    assert block.memo.get("b") is None


def test_a_cut_file_or_an_open_folder_is_a_miss(cache):
    first, second = (cache.write([Block.of(blobs(10))]) for _ in range(2))
    os.truncate(first.path, 100)
    assert cache.read(first) is None
    Path(second.path).parent.chmod(0o777)
    assert cache.read(second) is None


def test_only_our_own_folder_is_ever_removed(cache, tmp_path):
    (tmp_path / "other").mkdir()
    assert cache.remove([str(tmp_path / "other")]) == set()
    assert (tmp_path / "other").exists()
