import pickle

import numpy as np
import pytest

from sparkproto.spark.passes.parcels import Oversized, Parcel, from_pieces, to_pieces

NOISE = np.random.default_rng(0).random(1_200_000)


def test_results_of_any_size_come_back_in_order_from_small_pieces():
    results = [None, NOISE, "Z", np.zeros(2_000_000), NOISE[:9]]
    pieces = [piece for result in results for piece in to_pieces(result)]
    assert [number for number, _ in pieces] == [0, 0, 1, 2, 0, 0, 0]
    assert max(len(piece) for _, piece in pieces) == 4 << 20
    found = list(from_pieces((number, bytearray(piece)) for number, piece in pieces))
    np.testing.assert_equal(found, results)
    assert found[1].flags.writeable


def test_a_result_past_the_limit_is_kept_back_and_its_size_told():
    pieces = list(to_pieces(NOISE, limit=1 << 20))
    assert sum(len(piece) for _, piece in pieces) < 20
    with pytest.raises(Oversized) as raised:
        list(from_pieces(pieces))
    assert raised.value.size == pytest.approx(NOISE.nbytes, rel=0.01)


def test_a_parcel_of_zeros_is_small_and_arrives_as_its_content():
    sent = pickle.dumps([Parcel(pickle.dumps(np.zeros(2_000_000)))])
    assert len(sent) < 200_000
    np.testing.assert_array_equal(pickle.loads(sent)[0], np.zeros(2_000_000))
