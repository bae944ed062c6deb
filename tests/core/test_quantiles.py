import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sparkproto.core import quantiles as module
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.moments import deviations

SHAPES = {
    "normal": lambda random, size: random.normal(size=size),
    "tied": lambda random, size: random.integers(-1, 3, size).astype(float),
    "heavy": lambda random, size: random.standard_cauchy(size) ** 3,
    "offset": lambda random, size: 1e9 + random.normal(size=size),
    "zeros": lambda random, size: random.normal(1, 1, size) * (random.random(size) < 0.6),
}


def labels_of(block):
    return block.extras["group"]


def solve(values, groups, weights, near, level):
    block = Block.of(values, weights, {"group": groups})
    data = LocalDataset(*(block.take(part) for part in np.array_split(np.arange(len(block)), 3)))
    spread = data.aggregate(lambda rows: deviations(rows, labels_of(rows), near))
    return data.run(module.quantiles(labels_of, near, spread, level)), data.passes - 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("most_listed", [0, 1 << 20])
@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from(sorted(SHAPES)),
    rows=st.integers(1, 300),
    level=st.sampled_from([0.5, 0.5, 0.25, 0.75]),
    scale=st.sampled_from([1, 0.1, 1e7]),
)
def test_equal_numpy_on_repeated_rows(form, most_listed, seed, shape, rows, level, scale):
    random = np.random.default_rng(seed)
    x = SHAPES[shape](random, (rows, 3))
    x[random.random(x.shape) < 0.2] = np.nan
    groups, counts = random.integers(2, size=rows), random.integers(1, 4, rows)
    near = random.normal(size=(2, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_MAX_LISTED", most_listed)
        found, _ = solve(form(x), groups, counts * scale, near, level)
    for (group, feature), value in np.ndenumerate(found):
        column = np.repeat(x[groups == group, feature], counts[groups == group])
        column = column[~np.isnan(column)]
        if len(column):
            expected = np.quantile(column, level, method="averaged_inverted_cdf")
            assert value == pytest.approx(expected, rel=1e-14, abs=1e-15)
        else:
            assert value == near[group, feature]


def test_a_large_group_is_narrowed_not_collected(monkeypatch):
    listed, runs = [], module.WindowCounts.runs

    def counting(census, windows):
        listed.append(sum(len(values) for _, values, _ in census.listed))
        return runs(census, windows)

    monkeypatch.setattr(module.WindowCounts, "runs", counting)
    x = np.random.default_rng(0).exponential(size=(400_000, 2))
    found, passes = solve(x, np.zeros(len(x), int), None, np.full((1, 2), 5.0), 0.5)
    np.testing.assert_array_equal(found[0], np.median(x, axis=0))
    assert max(listed) < 2000
    assert passes <= 4
