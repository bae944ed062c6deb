import numpy as np
import pytest
from scipy import sparse

from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.moments import LABEL, Groups
from sparkproto.ranking import quartiles as module
from tests.ranking_support import repeated_quartiles


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("sampled", [3, 2000])
def test_the_quartiles_are_exact_however_well_the_sample_guesses(monkeypatch, form, sampled):
    monkeypatch.setattr(module, "_PILOT_ROWS", sampled)
    random, rows = np.random.default_rng(0), 30_000
    columns = [random.lognormal(size=rows), random.integers(4, size=rows), random.normal(size=rows)]
    x = np.column_stack(columns)
    x[random.random(x.shape) < 0.1] = np.nan
    labels, counts = random.choice(3, rows, p=[0.9, 0.099, 0.001]), random.integers(1, 4, rows)
    block = Block.of(form(x), counts, {LABEL: labels})
    data = LocalDataset(*(block.take(part) for part in np.array_split(np.arange(rows), 4)))
    found = data.run(module.quartiles(Groups(np.arange(3))))
    for group in range(3):
        expected = repeated_quartiles(x[labels == group], counts[labels == group])
        np.testing.assert_allclose(np.array(found[:3])[:, group], expected)
