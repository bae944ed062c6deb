import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist

from sparkproto.mlm.multilateration import ReferenceTargets, bisect, cubic_root, newton


def residuals(y, targets, distances):
    return ((y - targets) ** 2).sum(axis=1) - distances**2


def cost(y, targets, distances):
    return (residuals(y, targets, distances) ** 2).sum()


def best_of_scipy(targets, distances):
    corners = itertools.product([-3.0, 3.0], repeat=targets.shape[1])
    fits = [
        least_squares(residuals, start, args=(targets, distances), method="lm", ftol=1e-15)
        for start in corners
    ]
    return min(fits, key=lambda fit: fit.cost).x


@pytest.mark.parametrize("outputs", [1, 2, 3])
@pytest.mark.parametrize("noise", [0.05, 0.5, 5.0])
def test_the_solvers_agree_with_scipy(outputs, noise):
    random = np.random.default_rng(outputs)
    targets = random.normal(size=(9, outputs))
    distances = cdist(random.normal(size=(12, outputs)), targets)
    distances += noise * random.normal(size=distances.shape)
    for found, row in zip(ReferenceTargets.of(targets).locate(distances), distances, strict=True):
        expected = best_of_scipy(targets, row)
        assert cost(found, targets, row) <= cost(expected, targets, row) * (1 + 1e-12)
        np.testing.assert_allclose(found, expected, atol=1e-3)


@given(st.integers(0, 999), st.integers(1, 30), st.sampled_from([1e-100, 1e-9, 1.0, 1e100]))
def test_exact_distances_give_the_point_at_any_scale(seed, outputs, scale):
    random = np.random.default_rng(seed)
    targets, points = random.normal(size=(40, outputs)), random.normal(size=(5, outputs))
    found = ReferenceTargets.of(scale * (targets + 1e3)).locate(scale * cdist(points, targets))
    np.testing.assert_allclose(found / scale - 1e3, points, atol=1e-9)


@pytest.mark.parametrize(
    ("p", "b", "root"),
    [(0, 0, 0), (0, -8, -2), (-4, 0, 2), (-3, 2, 2), (-7, -6, -3), (1e8, 1e-8, 1e-16)],
)
def test_the_cubic_at_its_edges(p, b, root):
    found = cubic_root(np.array([p], float), np.array([b], float))
    np.testing.assert_allclose(found, root, rtol=1e-14)


def test_a_local_minimum_is_not_taken_for_the_global_one():
    p, b = np.array([[1.0, -4.0]]), np.array([[0.0, 0.5]])
    roots = np.sort(np.roots([1, 0, -4, -0.5]))
    stuck, solved = newton(p, b, np.array([[0.0, -1.9]]))
    np.testing.assert_allclose(stuck, [[0, roots[0]]], atol=1e-12)
    assert not solved.any()
    np.testing.assert_allclose(bisect(p, b), [[0, roots[2]]], atol=1e-12)


def test_newton_and_bisection_agree_wherever_newton_succeeds():
    random = np.random.default_rng(0)
    p, b = random.normal(size=(2, 500, 4))
    found, solved = newton(p, b, np.sign(b))
    assert solved.mean() > 0.9
    np.testing.assert_allclose(found[solved], bisect(p, b)[solved], atol=1e-10)


def test_symmetric_anchors_give_one_of_the_equally_good_points():
    targets = np.array([[2.0, 0], [-2, 0], [0, 1], [0, -1]])
    found = ReferenceTargets.of(targets).locate(np.full((1, 4), 3.0))
    np.testing.assert_allclose(np.abs(found), [[0, np.sqrt(5.5)]], atol=1e-9)


def test_solutions_stay_in_the_space_that_the_anchors_span():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 20))
    targets = np.c_[a, b, a + b, np.full(20, 1e9 + 0.1)]
    found = ReferenceTargets.of(targets).locate(5 + random.random((30, 20)))
    np.testing.assert_allclose(found[:, 2], found[:, 0] + found[:, 1], atol=1e-12)
    assert (found[:, 3] == 1e9 + 0.1).all()
