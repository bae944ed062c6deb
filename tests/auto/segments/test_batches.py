import pandas as pd
import pytest

from sparkproto import AutoClusteringModel, FitWarning
from sparkproto.auto.segments.continuing import with_id
from tests.segments_support import fitted, shoppers
from tests.support import save_locally

A, B, C = (shoppers(40, seed) for seed in (1, 2, 3))


def learnt(*batches, model=None):
    model = model or fitted()
    for rows, batch_id in batches:
        model = model.update(rows, 0.9, batchId=batch_id)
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


@pytest.mark.parametrize(("first", "then"), [(A, C), (A[:0], A[:0]), (A, A[:0])])
def test_a_stream_with_a_new_checkpoint_loses_no_batch(first, then):
    batches = [(first, 0), (B, 1), (then, 0), (A, 1)]
    assert_same(learnt(*batches, (A, 1)), learnt(*[(rows, None) for rows, _ in batches]))


def test_other_rows_under_a_seen_id_are_not_skipped_in_silence():
    model = learnt((A, 7))
    with pytest.warns(FitWarning, match="batch 7 was skipped.* add 8 to"):
        assert_same(learnt((B, 7), model=model), model)
    assert learnt((B, 3), model=model).report().summary["updates"]["rows"] == 80


def test_the_record_is_bounded_and_still_knows_the_oldest_ids():
    seen = {}
    for batch_id in range(1000):
        seen = with_id(seen, batch_id, batch_id + 1)
    assert len(seen) == 101
    assert with_id(seen, 0, 1) is with_id(seen, 999, 1000) is None
    with pytest.warns(FitWarning, match="batch 5 was skipped"):
        assert with_id(seen, 5, 6) is None


@pytest.mark.parametrize(("batch_id", "error"), [(-1, ValueError), ("3", TypeError)])
def test_an_id_is_a_count(batch_id, error):
    with pytest.raises(error, match="batchId"):
        learnt((A, batch_id))
