import shutil
from glob import glob

import numpy as np
import pytest

from sparkproto.engine.reading.columns import Columns
from sparkproto.engine.shuffle.spark_jobs import Stream
from tests.support import cache_folders

ROWS = 30_000


@pytest.fixture
def stream(spark):
    yield Stream.of(spark.range(0, ROWS, 1, 2), Columns(["id"]), width=1)
    assert not cache_folders(spark)


def by_remainder(block, place):
    values = block.values[:, 0]
    return [(key, values[values % 3 == key]) for key in range(3)]


def totals(key, pieces):
    return [float(np.concatenate(pieces).sum())]


EXPECTED = [sum(range(key, ROWS, 3)) for key in range(3)]


@pytest.mark.parametrize("megabytes", [0, 100])
def test_pieces_meet_with_and_without_the_worker_cache(spark, stream, megabytes):
    def totals_and_files(key, pieces):
        return totals(key, pieces), len(glob(f"{root}/**/sparkproto-*/*", recursive=True))

    root = spark.conf.get("spark.local.dir")
    spark.conf.set("spark.sparkproto.workerCacheMB", megabytes)
    try:
        (found, files), _ = stream.shuffle(ROWS, by_remainder, totals_and_files, 3)
    finally:
        spark.conf.unset("spark.sparkproto.workerCacheMB")
    assert found == EXPECTED
    assert bool(files) == bool(megabytes)


def test_lost_pieces_are_shuffled_again(spark, stream, tmp_path):
    def scatter_then_lose(block, place):
        yield from by_remainder(block, place)
        for folder in glob(f"{root}/**/sparkproto-*", recursive=True):
            shutil.rmtree(folder, ignore_errors=True)
            (tmp_path / "lost").touch()

    root = spark.conf.get("spark.local.dir")
    assert stream.shuffle(ROWS, scatter_then_lose, totals, 3)[0] == EXPECTED
    assert (tmp_path / "lost").exists()


def test_a_failed_shuffle_leaves_no_files(stream):
    with pytest.raises(Exception, match="ZeroDivisionError"):
        stream.shuffle(ROWS, by_remainder, lambda key, pieces: 1 / 0, 3)
