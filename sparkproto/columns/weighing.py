"""Each column's weight in the distance: the scale of each kind, and then the columns' weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparkproto.columns.balancing import LEAST_STEPS, WIDEST
from sparkproto.columns.kinds import coordinates_of, partners, values_in
from sparkproto.columns.relevance import COUNTING, evidence
from sparkproto.columns.table_encoding import ColumnWeight, TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import Plan, fold, merge
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.moments import Profile

#: The weight of a column that shows no sign of clusters. It still parts rows that tie.
LITTLE = 0.1
#: Several times the rows in which a dependence has to show, and few enough for 16 MB.
_SAMPLE_ROWS, _SAMPLE_VALUES = 5000, 2_000_000
_FAR = 30  # times the distance within which 90% lie: a placeholder such as 9999-12-31, or (0, 0)
_MEASURED = 20  # distinct values; the rows of a table with such a column do not repeat by chance


def weighed(
    encoding: TableEncoding, profile: Profile, finds_relevant: bool, given: Mapping[str, float]
) -> Plan[TableEncoding]:
    """The blocks hold the encoding's `columns`. Kinds and relevance take one pass."""
    weights = {name: ColumnWeight(weight, "given") for name, weight in given.items()}
    finds_relevant = finds_relevant and len(encoding.used) > 1
    if encoding.kinds or finds_relevant:
        size = affordable_rows(profile, _SAMPLE_ROWS, _SAMPLE_VALUES)
        sample, squares = yield fold(_sample_and_squares, size)
        rows = encoding.with_holes(sample.standing_for_all())
        encoding = _with_kinds_scaled(encoding, rows)
        if finds_relevant:
            sampled = sample.bar * (rows.weights - sample.rows.weights).sum()
            observations = profile.weight**2 / (squares + sampled)
            weights = _relevance(encoding, rows, observations, given) | weights
    for name, partner in partners(encoding.kinds).items():
        if name in given and partner not in given:
            weights[partner] = weights[name]
    return encoding.with_weights(weights)


def _sample_and_squares(
    state: tuple[DistinctRows, float] | None, block: Block, size: int
) -> tuple[DistinctRows, float]:
    sample, squares = state or (None, None)
    sample = DistinctRows.fold(sample, block, size, derive_seed(0, "weighing"))
    return sample, merge(squares, float(block.weights @ block.weights))


def _with_kinds_scaled(encoding: TableEncoding, rows: Block) -> TableEncoding:
    """The coordinates of a column share one factor, which makes their variances sum to 1."""
    values, kinds = values_in(rows, encoding.all_kinds), dict(encoding.kinds)
    for name, kind in encoding.kinds.items():
        if (is_known := ~np.isnan(rows.values[:, encoding.columns.index(name)])).any():
            kinds[name] = kind.learnt(values[name][is_known], rows.weights[is_known])
    points, pairs, heights = coordinates_of(kinds, values), partners(kinds), {}
    for name, kind in kinds.items():
        both = [points[own] for own in sorted({name, pairs.get(name, name)})]
        spread = kind.spread or np.sqrt(_variance(np.hstack(both), rows.weights) / len(both))
        heights[name] = float(f"{1 / (max(spread, LEAST_STEPS * kind.step) or 1):.9e}")
    return replace(encoding, kinds=kinds, heights={**encoding.heights, **heights})


def _variance(points: Array, weights: Array) -> float:
    known = ~np.isnan(points).any(axis=1)
    if not known.any():
        return 0.0
    points, weights = points[known] - np.median(points[known], axis=0), weights[known]
    distances = np.linalg.norm(points, axis=1)
    weights = weights * (distances <= (_FAR * np.quantile(distances, 0.9) or np.inf))
    gaps = points - np.average(points, axis=0, weights=weights)
    return float(np.average((gaps**2).sum(axis=1), weights=weights))


def _are_heaps(values: Array) -> bool:
    """Whether a few amounts, such as prices, are modes that no noise has widened.

    The values of a flag, a rating or a count have gaps only because they go in steps of one, or
    from none to some. Amounts could have lain in between, so a gap wider than their spread is real.
    """
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    return len(distinct) > 1 and distinct[0] > 0 and np.diff(distinct).min() > max(1, known.std())


def _standardising(scaled: Array) -> float:
    """The weight that makes up for what the scaling took from a column for having few values."""
    spread = max(np.nanstd(scaled), (np.nanmax(scaled) - np.nanmin(scaled)) / WIDEST)
    return round(float(1 / spread), 1) if 0 < spread < 1 else 1.0


def _relevance(
    encoding: TableEncoding, rows: Block, observations: float, given: Mapping[str, float]
) -> dict[str, ColumnWeight]:
    """A column that the user has silenced is no witness for the others."""
    values = dict(zip(encoding.columns, rows.values.T[..., None], strict=True))
    if encoding.numeric:
        scaled = encoding.scaled_numbers(rows).T[..., None]
        values |= dict(zip(encoding.numeric, scaled, strict=True))
    read = values_in(rows, encoding.all_kinds)
    values |= {name: kind.on_line(read[name]) for name, kind in encoding.kinds.items()}
    names = [name for name in encoding.used if given.get(name, 1)]
    owners = np.repeat(names, [values[name].shape[1] for name in names])
    table, masses = np.hstack([values[name] for name in names]), rows.weights
    if any(len(np.unique(column)) >= _MEASURED for column in table.T):
        # Its copies are one observation, and a heavy row must not be all that the tests see.
        masses = np.minimum(masses, np.quantile(masses, 0.95))
        observations = masses.sum() ** 2 / (masses @ masses)
    found = np.array(evidence(table, np.isin(owners, encoding.categorical), masses, observations))
    has_wide = any(encoding.all_kinds[name].is_wide for name in names)
    if has_wide:  # The axes of one cell bear each other out, which must outvote no other column.
        found = np.where(found == "lone_modes", "modes", found)
    pairs, weights = partners(encoding.kinds), {}
    for name in names:
        own = found[(owners == name) | (owners == pairs.get(name, name))]
        why = next(code for code in (*COUNTING, "lone_modes", "unrelated") if code in own)
        weights[name] = ColumnWeight(1.0 if why in COUNTING else LITTLE, why)
        if has_wide and encoding.all_kinds[name].is_amount and _are_heaps(read[name]):
            weights[name] = ColumnWeight(_standardising(values[name]), "modes")
    if all(own.weight == LITTLE for own in weights.values()):
        return dict.fromkeys(names, ColumnWeight(1.0, "none_stands_out"))
    return weights
