"""What `alignedTo` needs of an earlier model, and what it reports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sparkproto.kernels.arrays import Array
from sparkproto.kernels.clustering.numbering import Numbering

if TYPE_CHECKING:
    import pandas as pd


def in_feature_order(centers: Array, names: Sequence[str], wanted: Sequence[str]) -> Array:
    """An earlier model's centers on the `wanted` features, with a hole in any that it lacks.

    As in `transform`, features may have been renamed as long as none has moved.
    """
    places = {name: at for at, name in enumerate(names)}
    shared = [at for at, name in enumerate(wanted) if name in places]
    if len(names) == len(wanted) and all(names[at] == wanted[at] for at in shared):
        return centers
    if not shared or any(name.endswith("[0]") for name in (names[0], wanted[0])):
        raise ValueError(
            f"this model has {len(wanted)} features, but the earlier one has {len(names)}, and "
            "their names do not say which are the same"
        )
    mapped = np.full((len(centers), len(wanted)), np.nan)
    mapped[:, shared] = centers[:, [places[wanted[at]] for at in shared]]
    return mapped


def alignment_table(numbering: Numbering) -> pd.DataFrame:
    import pandas as pd

    gone = len(numbering.gone)
    table = {
        "cluster": np.concatenate([numbering.numbers, numbering.gone]),
        "status": [*np.where(np.isnan(numbering.moved), "new", "kept").tolist(), *["gone"] * gone],
        "moved": np.concatenate([numbering.moved, np.full(gone, np.nan)]),
    }
    return pd.DataFrame(table).sort_values("cluster", ignore_index=True)
