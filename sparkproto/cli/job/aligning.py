"""Numbering a run's clusters like an earlier run's, across the two runs' scalings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sparkproto.cli.job.stages import Stages
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block


def aligned(stages: Stages, earlier: Stages) -> Stages:
    before = earlier.model
    centers = _in_the_space_of(stages, earlier)
    if np.isnan(centers).all():
        raise ValueError("--align-to names a run that was clustered on none of these columns")
    model = stages.model._aligned(centers, before.clusterNumbers, before._numbers_issued)
    return replace(stages, model=model)


def _in_the_space_of(stages: Stages, earlier: Stages) -> Array:
    """The earlier prototypes as today's features, with holes in the columns that they lack."""
    known, width = earlier.centers(), len(stages.columns)
    values = np.full((len(known), width), np.nan)
    for name, column in zip(earlier.numeric, known.T, strict=True):
        if name in stages.numeric:
            values[:, stages.columns.index(name)] = column
    centers = _encoded(stages, values)
    for name, shares in earlier.shares().items():
        if name in stages.levels:
            # A level's features, weighted by its share. One that is gone adds nothing.
            place, levels = stages.columns.index(name), earlier.levels[name].names
            rows = np.full((len(levels), width), np.nan)
            rows[:, place] = stages.levels[name].codes(pa.array(levels))
            own = stages.sources == place
            centers[:, own] = shares @ np.nan_to_num(_encoded(stages, rows)[:, own])
    return centers


def _encoded(stages: Stages, values: Array) -> Array:
    encode = stages.features.encode
    return encode(Block.of(values)) if encode else values
