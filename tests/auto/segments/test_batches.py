import pandas as pd
import pytest

from sparkproto import AutoClusteringModel, FitWarning
from sparkproto.auto.segments.continuing import with_id
from tests.segments_support import fitted, shoppers
from tests.support import save_locally

A, B, C = (shoppers(40, seed) for seed in (1, 2, 3))


def learnt(*batches, model=None, stream=None):
    model = model or fitted()
    for rows, batch_id in batches:
        model = model.update(rows, 0.9, batchId=batch_id, streamId=stream)
    return model


def assert_same(model, other):
    pd.testing.assert_frame_equal(model.centers, other.centers)
    assert model.report().summary.get("updates") == other.report().summary.get("updates")


def test_a_repeated_batch_counts_once_after_a_save_too(tmp_path):
    save_locally(learnt((A, 0), (A, 0), (B, 1)), tmp_path / "m")
    loaded = AutoClusteringModel.read().local().load(str(tmp_path / "m"))
    again = learnt((B[::-1], 1), (A, 0), (B, 2), model=loaded)
    assert_same(again, learnt((A, None), (B, None), (B, None)))
    assert again.report().summary["updates"]["rows"] == 120


def test_the_ids_last_through_a_refit():
    refitted = learnt((A, 0), (B, 1)).refit(pd.concat([shoppers(), A, B]))
    assert_same(learnt((B, 1), model=refitted), refitted)


def test_two_streams_lose_no_batch():
    model = fitted()
    for rows, batch_id, stream in [
        (A, 0, "web"),
        (B, 0, "shop"),
        (B, 1, "web"),
        (C, 1, "shop"),
    ] * 2:
        model = learnt((rows, batch_id), model=model, stream=stream)
    assert_same(model, learnt((A, None), (B, None), (B, None), (C, None)))


@pytest.mark.parametrize("batch_id", [0, 7])
def test_other_rows_under_a_seen_id_are_refused_and_each_way_out_works(batch_id):
    model = learnt((A, batch_id))
    with pytest.raises(ValueError, match=r"retry, pass streamId='default'.* a new streamId"):
        learnt((B, batch_id), model=model)
    with pytest.warns(FitWarning, match="counts once"):
        assert_same(learnt((B, batch_id), model=model, stream="default"), model)
    assert_same(learnt((B, batch_id), model=model, stream="new"), learnt((A, None), (B, None)))


@pytest.mark.parametrize("stream", [None, "web"])
def test_a_new_checkpoint_under_the_old_name_is_refused(stream):
    with pytest.raises(ValueError, match="each new checkpoint, a streamId of its own"):
        learnt((A, 0), (B, 1), (C, 0), stream=stream)


def test_a_batch_that_was_empty_counts_when_it_comes_again_with_rows():
    assert_same(learnt((A[:0], 0), (A, 0), (A[:0], 0)), learnt((A, None)))


def test_the_record_is_bounded_and_takes_no_forgotten_id_for_a_new_one():
    seen = {}
    for batch_id in range(1000):
        seen = with_id(seen, batch_id, batch_id + 1, None)
    assert len(seen) == 100
    assert with_id(seen, 900, 901, None) is with_id(seen, 999, 1000, None) is None
    with pytest.raises(ValueError, match="up to batch 999"):
        with_id(seen, 5, 6, None)


@pytest.mark.parametrize(("batch_id", "error"), [(-1, ValueError), ("3", TypeError)])
def test_an_id_is_a_count(batch_id, error):
    with pytest.raises(error, match="batchId"):
        learnt((A, batch_id))
