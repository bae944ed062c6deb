"""Words for clusters that are known only by their centers: the pieces of a split, finer choices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.spark.html import as_written

_MIN_GAP_SHARE = 0.5  #: of a center's widest gap, below which a column hardly sets it apart


class Contrast(NamedTuple):
    column: str
    brief: str
    figure: str = ""  #: the center's value, where the words do not give it


def contrasts(encoding: TableEncoding, centers: Array) -> list[list[Contrast]]:
    """For each of the (k, features) `centers`, where it differs from the others, the most first."""
    others = (centers.sum(axis=0) - centers) / (len(centers) - 1)
    values = dict(zip(encoding.numeric, encoding.values_of(centers).T, strict=True))
    values |= encoding.shares_of(centers) | encoding.kind_points(centers)

    def contrast(source: int, place: int) -> Contrast:
        name, features = encoding.columns[source], encoding.sources == source
        height = encoding.heights.get(name) or 1.0
        own, rest = centers[:, features] / height, others[:, features] / height
        brief, figure = encoding.all_kinds[name].contrasts(name, values[name], own, rest)[place]
        return Contrast(name, brief, figure if isinstance(figure, str) else as_written(figure))

    found = []
    for place, gaps in enumerate(centers - others):
        lengths = np.sqrt(np.bincount(encoding.sources, gaps**2))
        order = np.argsort(-lengths, kind="stable")
        wide = order[lengths[order] >= _MIN_GAP_SHARE * lengths.max()]
        found.append([contrast(source, place) for source in wide])
    return found
