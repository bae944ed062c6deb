"""What `alignedTo` needs of an earlier model, and what it reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkproto.cluster.matching import Numbering, Partners, partners
from sparkproto.columns.table_encoding import Numbers
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.distance.metrics import Metric
from sparkproto.spark.settings import real


class Space(NamedTuple):
    """A model's centers, and what they mean."""

    centers: Array  #: (k, features)
    metric: Metric
    names: Sequence[str]  #: of the features
    scales: Mapping[str, Any] | None  #: as `TableEncoding.scales` gives them, if they are known


def recognised(now: Space, before: Space, max_distance: Any, may_rename: bool = True) -> Partners:
    """The clusters that are partners in the scaling of both models, with distances in `now`'s.

    One scaling is not enough: a column that it shrinks or logs may be what separated the clusters.
    """
    farthest = np.inf if max_distance is None else real(0)("maxDistance", max_distance)
    found = partners(now.centers, _carried_over(before, now, may_rename), now.metric)
    back = partners(before.centers, _carried_over(now, before, may_rename), before.metric)
    is_confirmed = back.places[found.places] == np.arange(len(now.centers))
    return found.only(is_confirmed & (found.distances <= farthest))


def _carried_over(source: Space, target: Space, may_rename: bool) -> Array:
    """One model's centers as another's features, through the original units if they are known."""
    centers, _, names, scales = source
    new_names, new_scales = target.names, target.scales
    if not scales or not new_scales or (names, scales) == (new_names, new_scales):
        return _in_feature_order(centers, names, new_names, may_rename)
    has_levels = any(scales["levelOf"]) or any(new_scales["levelOf"])
    if has_levels:  # The commonest spelling of a level names it, and may have changed.
        names, new_names = ([name.lower() for name in listed] for listed in (names, new_names))
    values = Numbers.from_arrays(scales).invert(centers)
    values = _in_feature_order(values, names, new_names, may_rename and not has_levels)
    is_new_level = np.array([bool(of) and of in scales["levelOf"] for of in new_scales["levelOf"]])
    values = np.where(is_new_level & np.isnan(values), 0.0, values)
    return Numbers.from_arrays(new_scales).apply(Block.of(values))


def _in_feature_order(
    centers: Array, names: Sequence[str], wanted: Sequence[str], may_rename: bool
) -> Array:
    """The centers on the `wanted` features, with a hole in any that they lack.

    As in `transform`, features may have been renamed as long as none has moved.
    """
    places = {name: at for at, name in enumerate(names)}
    shared = [at for at, name in enumerate(wanted) if name in places]
    is_unmoved = len(names) == len(wanted) and all(names[at] == wanted[at] for at in shared)
    if is_unmoved and (may_rename or len(shared) == len(wanted)):
        return centers
    if not shared or (may_rename and any(n.endswith("[0]") for n in (names[0], wanted[0]))):
        raise ValueError(
            f"this model has {len(wanted)} features, but the earlier one has {len(names)}, and "
            "their names do not say which are the same"
        )
    mapped = np.full((len(centers), len(wanted)), np.nan)
    mapped[:, shared] = centers[:, [places[wanted[at]] for at in shared]]
    return mapped


def alignment_table(numbering: Numbering) -> pd.DataFrame:
    gone = len(numbering.gone)
    present = np.where(np.isnan(numbering.moved), "new", "kept").tolist()
    table = {
        "cluster": np.concatenate([numbering.numbers, numbering.gone]),
        "status": present + ["gone"] * gone,
        "moved": np.concatenate([numbering.moved, np.full(gone, np.nan)]),
    }
    return pd.DataFrame(table).sort_values("cluster", ignore_index=True)
