import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.distance.metrics import EUCLIDEAN
from sparkproto.core.moments import LABEL, Groups
from sparkproto.mlm import references
from sparkproto.mlm.machine import Training, fit_classification, fit_regression
from sparkproto.mlm.references import MODES
from tests.support import blobs, naive_distances


def labelled(x, y, weights=None, parts=3):
    block = Block.of(x, weights, {LABEL: np.asarray(y, float)})
    return LocalDataset(*map(block.take, np.array_split(np.arange(len(block)), parts)))


def regression(x, y, *training, weights=None):
    data = labelled(x, y, weights)
    return data.run(fit_regression(data.profile, Training(*training)))


def classification(x, y, *training, weights=None):
    data, groups = labelled(x, y, weights), Groups(np.unique(y).astype(float))
    return data.run(fit_classification(data.profile, groups, Training(*training)))[0]


def problem(rows=200, outputs=1, missing=0.0, seed=0):
    random = np.random.default_rng(seed)
    x = blobs(rows, missing=missing, spread=1, seed=seed)
    y = np.sin(np.nan_to_num(x) @ random.normal(size=(3, outputs)) / 2)
    return x, y + 0.05 * random.normal(size=y.shape)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize("ridge", [0.0, 0.01])
def test_the_coefficients_are_those_of_a_dense_solve(outputs, missing, ridge, monkeypatch):
    monkeypatch.setattr(references, "_CANDIDATE_ROWS", 300)
    x, y = problem(7000, outputs, missing)
    weights = np.random.default_rng(0).lognormal(size=len(x))
    machine = regression(x, y, 25, "k-means++", ridge, weights=weights)
    filled = np.where(np.isnan(x), np.ma.average(np.ma.masked_invalid(x), 0, weights), x)
    np.testing.assert_allclose(machine.targets, y[cdist(machine.references, filled).argmin(axis=1)])
    roots = np.sqrt(weights / weights.sum())[:, None]
    left = np.r_[roots * naive_distances(x, machine.references, EUCLIDEAN), ridge**0.5 * np.eye(25)]
    right = np.r_[roots * cdist(y, machine.targets), np.zeros((25, 25))]
    expected = np.linalg.lstsq(left, right, rcond=None)[0]
    np.testing.assert_allclose(machine.coefficients, expected, atol=1e-8)


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([0.0, 0.2]))
def test_with_every_row_a_reference_the_training_rows_come_back(seed, outputs, missing):
    x, y = problem(30, outputs, missing, seed)
    found = regression(x, y, 1.0).predict(Block.of(x))
    np.testing.assert_allclose(found, y, atol=1e-6)


def test_rows_that_nearly_coincide_are_told_apart_where_normal_equations_fail():
    random = np.random.default_rng(0)
    x = random.random((100, 2))
    x, y = np.r_[x, x + 1e-7], random.random(200)
    assert np.linalg.cond(cdist(x, x)) ** 2 > 1e17
    np.testing.assert_allclose(regression(x, y, 1.0).predict_number(Block.of(x)), y, atol=1e-5)


def test_rows_that_differ_by_rounding_act_as_repeats():
    x, y = problem(50)
    twins = np.r_[x, np.nextafter(x, 9)]
    found = regression(twins, np.r_[y, y], 1.0).predict(Block.of(x + 0.1))
    np.testing.assert_allclose(found, regression(x, y, 1.0).predict(Block.of(x + 0.1)), atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_repeated_rows_act_as_weights_and_their_scale_does_not_matter(mode):
    (x, y), counts = problem(60, 2), 1 + np.arange(60) % 4
    repeated = regression(np.repeat(x, counts, 0), np.repeat(y, counts, 0), 0.3, mode, 1e-3)
    weighted = regression(x, y, 0.3, mode, 1e-3, weights=1e6 * counts)
    np.testing.assert_allclose(repeated.predict(Block.of(x)), weighted.predict(Block.of(x)))


def test_copies_that_disagree_give_their_reference_the_weighted_mean():
    x, y = np.array([[0.0], [1], [2], [1]]), [0, 4, 10, 8]
    machine = regression(x, y, 1.0, weights=[1, 3, 1, 1])
    assert dict(np.c_[machine.references, machine.targets]) == {0: 0, 1: 5, 2: 10}
    np.testing.assert_allclose(machine.predict_number(Block.of(x)), [0, 5, 10, 5], atol=1e-9)


@pytest.mark.parametrize("value", [0.0, 0.1, [1e9 + 0.1, -3.0]])
def test_a_constant_target_is_predicted_exactly(value):
    x = np.repeat(blobs(40), 3, axis=0)
    found = regression(x, [value] * len(x), 10).predict(Block.of(50 * x))
    assert (found == value).all()


def test_one_distinct_row_gives_the_mean_or_the_heaviest_class():
    x, probe = np.ones((4, 2)), Block.of(np.array([[1.0, 1], [5, 0]]))
    assert regression(x, [1, 2, 3, 6]).predict_number(probe).tolist() == [3, 3]
    assert classification(x, [0, 1, 1, 2]).predict(probe)["index"].tolist() == [1, 1]


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(scale, offset):
    x, y = problem()
    moved = regression(scale * x + offset, scale * y + offset, 30)
    found = (moved.predict(Block.of(scale * x + offset)) - offset) / scale
    np.testing.assert_allclose(found, regression(x, y, 30).predict(Block.of(x)), atol=1e-5)


def test_sparse_rows_give_the_same_machine():
    x, y = problem(missing=0.1)
    x[np.abs(x) < 0.3] = 0
    found = regression(sparse.csr_array(x), y, 30).predict(Block.of(sparse.csr_array(x)))
    np.testing.assert_allclose(found, regression(x, y, 30).predict(Block.of(x)), atol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("features", "label"), [(1e200, 1), (1, 1e200)])
def test_overflow_is_named(features, label):
    x, y = problem()
    with pytest.raises(ValueError, match="overflow"):
        regression(features * x, label * y, 10)


def test_the_class_is_that_of_the_nearest_reference_in_the_space_of_one_hot_targets():
    x, y = blobs(spread=1), np.arange(300) % 3
    machine, probes = classification(x, y, 40), blobs(500, spread=1, seed=1)
    rows, hot = cdist(machine.references, x).argmin(axis=1), np.eye(3)[y]
    mapping = np.linalg.lstsq(cdist(x, x[rows]), cdist(hot, hot[rows]), rcond=None)[0]
    distances, found = cdist(probes, x[rows]) @ mapping, machine.predict(Block.of(probes))
    np.testing.assert_array_equal(found["index"], y[rows][distances.argmin(axis=1)])
    np.testing.assert_allclose(found["scores"][:, y[rows]], 1 - distances / 2**0.5, atol=1e-9)


def test_a_label_that_few_rows_have_is_still_predicted():
    x = np.linspace(0, 1, 400)[:, None]
    references = regression(x, np.zeros(400)).references
    widest = x[np.abs(x - references.T).min(axis=1).argmax(), 0]
    y = 5.0 * (np.abs(x[:, 0] - widest) < 0.01)  # No reference has it.
    predicted = regression(x, y).predict_number(Block.of(x))
    assert predicted[y > 0].max() > 2.5 > 0.5 > np.abs(predicted[abs(x[:, 0] - widest) > 0.2]).max()


def test_few_incomplete_rows_are_not_all_references_by_default():
    x, y = problem(220, missing=0.3)
    errors = [
        np.abs(regression(x[:20], y[:20], count).predict(Block.of(x[20:])) - y[20:]).mean()
        for count in (None, 20)
    ]
    assert errors[0] < errors[1] / 1.5
