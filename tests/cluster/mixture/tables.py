"""Generated tables, each with its true groups."""

import numpy as np
import pandas as pd


def named(values):
    return pd.DataFrame(values).add_prefix("x")


def tilted(rows=300, groups=3, along=5.0, seed=0):
    """Parallel groups, 4 apart and 0.5 across, turned by 45°."""
    random, group = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    x = random.normal(size=(len(group), 2)) * [along, 0.5] + np.outer(group, [0, 4])
    return named(x @ np.array([[1, 1], [-1, 1]]) / 2**0.5), group


def mixed(rows=300, missing=0.0, seed=0):
    """Three groups, each with its own covariance of four numbers, and a category."""
    random, group = np.random.default_rng(seed), np.arange(rows) % 3
    x = np.einsum("np,npq->nq", random.normal(size=(rows, 4)), random.normal(size=(3, 4, 4))[group])
    table = named((x + 3 * random.normal(size=(3, 4))[group]) * [1, 10, 0.1, 1000])
    usual = np.where(random.random(rows) < 0.7, group, random.integers(3, size=rows))
    table["plan"] = np.array(["free", "plus", "pro"])[usual]
    is_missing = random.random(table.shape) < missing
    return table.mask(is_missing & ~is_missing.all(axis=1, keepdims=True)), group


def answers(rows=600, seed=0):
    """Three latent classes that answer seven questions by 0, 1 or 2, and skip a tenth."""
    random = np.random.default_rng(seed)
    group = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    usual = (group[:, None] * np.array([1, 1, 1, 2, 2, 2, 1]) + np.arange(7)) % 3
    x = np.where(random.random(usual.shape) < 0.55, usual, random.integers(3, size=usual.shape))
    return named(np.where(random.random(x.shape) < 0.1, np.nan, x)), group
