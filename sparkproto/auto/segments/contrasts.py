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
    found = []
    for place, gaps in enumerate(centers - others):
        lengths = np.sqrt(np.bincount(encoding.sources, gaps**2))
        order = np.argsort(-lengths, kind="stable")
        wide = order[lengths[order] >= _MIN_GAP_SHARE * lengths.max()]
        found.append([_contrast(encoding, source, centers, others, place) for source in wide])
    return found


def _contrast(
    encoding: TableEncoding, source: int, centers: Array, others: Array, place: int
) -> Contrast:
    name, features = encoding.columns[source], encoding.sources == source
    own, rest = centers[:, features], others[:, features]
    if name in encoding.kinds:
        values, height = encoding.kind_points(centers)[name], encoding.heights[name]
        traits = encoding.kinds[name].traits(name, values, own / height, rest / height)
        return Contrast(name, *traits[place])
    gaps = own[place] - rest[place]
    if name in encoding.levels:
        return Contrast(name, f"{name} is {encoding.levels[name].names[gaps.argmax()]}")
    value = encoding.values_of(centers[place])[encoding.numeric.index(name)]
    side = "higher" if gaps[0] > 0 else "lower"
    return Contrast(name, f"{side} {name}", as_written(float(f"{value:.3g}")))
