"""A comparison whose clusters have been renumbered or merged. See `Comparer.compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparkproto.auto.report.comparison import coarse_cell
from sparkproto.core.disclosure import MIN_ROWS

Record = dict[str, Any]
_LISTS = ("cells", "gaps", "shares", "counts", "weights")  #: by cluster, and lastly for the whole


def reordered(comparison: Mapping[str, Any], order: Sequence[int]) -> Record:
    """With the clusters that were at these places, and the whole still last."""

    def moved(row: Record) -> Record:
        return row | {key: [row[key][at] for at in (*order, -1)] for key in _LISTS if key in row}

    return {
        **comparison,
        "rows": list(map(moved, comparison["rows"])),
        "ratings": list(map(moved, comparison["ratings"])),
        "sizes": [comparison["sizes"][at] for at in order],
    }


def merged_comparison(comparison: Mapping[str, Any], places: Sequence[int]) -> Record:
    """The other clusters keep their order, and the merged one comes last. It has no intervals."""
    if not comparison:
        return {}
    sizes = comparison["sizes"]
    extended = {
        **comparison,
        "rows": [_with_union(row, places) for row in comparison["rows"]],
        "ratings": [_with_union(item, places) for item in comparison["ratings"]],
        "sizes": [*sizes, [sum(sizes[at][0] for at in places), None, None]],
    }
    return reordered(extended, [at for at in range(len(sizes) + 1) if at not in places])


def _with_union(row: Record, places: Sequence[int]) -> Record:
    """With one more cluster before the whole."""
    filled = [at for at in places if row["weights"][at]]
    weights = [row["weights"][at] for at in filled]
    union: Record = {key: sum(row[key][at] for at in places) for key in ("counts", "weights")}
    if "shares" in row:
        shares = [row["shares"][at] for at in filled]
        union["shares"] = np.average(shares, 0, weights).tolist() if shares and all(shares) else []
    else:
        union["cells"] = _cell(row, filled)
        gaps = [row["gaps"][at] for at in filled]
        union["gaps"] = 0 if union["cells"][0] is None else float(np.average(gaps, 0, weights))
    return row | {key: [*row[key][:-1], value, row[key][-1]] for key, value in union.items()}


def _cell(row: Record, places: Sequence[int]) -> list[Any]:
    values = [row["cells"][at][0] for at in places]
    if not values or None in values:
        return [None, None, None]
    if row["statistic"] == "median":
        return _median(row, places)
    if len(set(values)) == 1:
        return [values[0], None, None]
    if row["statistic"] == "typical":
        return [None, None, None]
    return [float(np.average(values, 0, [row["weights"][at] for at in places])), None, None]


def _median(row: Record, places: Sequence[int]) -> list[Any]:
    """That of the union lies between those of its parts, which are saved as they would be alone."""
    if min(row["counts"][at] for at in places) < MIN_ROWS:
        return [None, None, None]
    medians = [coarse_cell(row["cells"][at], "median")[0] for at in places]
    lowest, highest = min(medians), max(medians)
    return [lowest, None, None] if lowest == highest else [None, lowest, highest]
