"""Runs clustering estimators in memory, where only the result counts and Spark would add time."""

from __future__ import annotations

from typing import Any

from sparkproto.cluster.refine import Fit
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Dataset, LocalDataset


def in_memory(x: Array) -> LocalDataset:
    return LocalDataset(Block.of(x))


def fit_on(data: Dataset, estimator: Any) -> Fit:
    """The estimator's fit on rows that are already open. `data.passes` then counts its passes."""
    data.passes = 0
    return data.run(estimator._whole_plan(data.profile, {}))[0]
