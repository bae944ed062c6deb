import numpy as np

from sparkproto.spark.passes.shuffle import Stream
from sparkproto.spark.reading.columns import Columns

ROWS = 30_000


def test_the_pieces_of_a_key_meet(spark):
    def by_remainder(block, place):
        values = block.values[:, 0]
        return [(key, values[values % 3 == key]) for key in range(3)]

    def totals(key, pieces):
        return [float(np.concatenate(pieces).sum())]

    stream = Stream.of(spark.range(0, ROWS, 1, 2), Columns(["id"]), width=1)
    found = stream.shuffle(ROWS, by_remainder, totals, 3)[0]
    assert found == [sum(range(key, ROWS, 3)) for key in range(3)]
