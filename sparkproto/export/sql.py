"""A clustering model, with the encoder or scaler before it, as one SQL expression."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.shares import MOST, ORDINARY, SMALL
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.scaling import ROUNDING
from sparkproto.core.arrays import Array
from sparkproto.core.distance.to_centers import TIE
from sparkproto.core.messages import option
from sparkproto.core.sql import DIALECTS, DUCKDB, Expression, case, number, total
from sparkproto.export.sql_features import encoded, read, without_codes
from sparkproto.ranking.ranker import KruskalWallisRankerModel
from sparkproto.spark.row_step import RowStep
from sparkproto.spark.settings import one_of

_NEGLIGIBLE = 1e-150  #: PostgreSQL raises an error where a square underflows
_FINITE = "1e308"
_POWER = "power({0}, 2)"
#: DuckDB multiplies faster than it raises to a power, but plans the products in quadratic time.
_MOST_PRODUCTS = 300
_TIED = "is left to rounding for a row between two medians; refit this model of release 0.1.0"


def expression(
    stages: Sequence[Any],
    steps: Sequence[RowStep],
    dialect: str,
    names: Mapping[int, str] | None = None,
) -> str:
    """It gives the cluster's number, or with `names` its name."""
    sql = Expression(DIALECTS[one_of(*DIALECTS)(option("dialect"), dialect)])
    *before, model = stages
    if not isinstance(model, ClusteringModel):
        raise _refusal(model, "the last stage must be a clustering model with one set of centers")
    if model._geometry().metric == "cosine":
        raise _refusal(model, "cosine distance is not offered")
    vectors: dict[str, list[str]] = {}
    no_flags = _no_flags(stages, steps)
    for stage, step in zip(before, steps, strict=False):
        values = _inputs(sql, stage, step, vectors, no_flags)
        if isinstance(stage, Encodes):
            vectors[step.outputs[0].name] = encoded(sql, values, stage._encoding)
        elif isinstance(stage, KruskalWallisRankerModel):
            vectors[step.outputs[0].name] = [values[at] for at in stage.selectedFeatures]
        else:
            raise _refusal(stage, "only an encoder, a scaler or a ranker may come first")
    place = _place(sql, model, _inputs(sql, model, steps[-1], vectors, no_flags))
    numbers = model._numbers.tolist()
    results = numbers if names is None else [sql.dialect.text(names[n]) for n in numbers]
    result = case((f"{place} = {at}", result) for at, result in enumerate(results))
    return sql.whole(result, is_text=names is not None)


def _refusal(stage: Any, why: str) -> ValueError:
    return ValueError(f"this {type(stage).__name__} cannot be written as SQL: {why}")


def _no_flags(stages: Sequence[Any], steps: Sequence[RowStep]) -> set[str]:
    """The columns that cannot have been booleans, since a center lies outside 0 to 1 in them."""
    columns, centers = steps[0].columns, stages[-1]._centers
    names = columns.fitted if isinstance(columns.features, str) else columns.features
    if len(stages) == 2 and isinstance(stages[0], Encodes):
        encoding = stages[0]._encoding
        now = dict(zip(encoding.columns, names, strict=False))
        names, centers = (
            [now.get(name, name) for name in encoding.numeric],
            encoding.values_of(centers),
        )
        if encoding.numbers.rows != "none":
            return set()
    elif len(stages) > 1:
        return set()
    is_outside = (np.abs(centers - 0.5) > 0.5 + ROUNDING).any(axis=0)
    return {name for name, outside in zip(names, is_outside, strict=False) if outside}


def _inputs(
    sql: Expression,
    stage: Any,
    step: RowStep,
    vectors: dict[str, list[str]],
    no_flags: Collection[str],
) -> list[str]:
    """A Vector that no stage makes is read from the columns that it was assembled from."""
    columns = step.columns
    if not isinstance(columns.features, str):
        return read(sql, columns.features, columns, no_flags)
    if columns.features in vectors:
        return vectors[columns.features]
    if any(name.startswith(f"{columns.features}[") for name in columns.fitted):
        raise _refusal(stage, f"it reads the Vector or array {columns.features!r}, not columns")
    return read(sql, columns.fitted, columns, no_flags)


def _place(sql: Expression, model: ClusteringModel, given: Sequence[str]) -> str:
    """As `RowResults.labels`. It is NULL for a row that has no value, or too large a one."""
    metric, prices, x = model._geometry().metric, model._prices, list(given)
    if (known := without_codes(sql, given, model._rule.codes)) != x:
        is_empty = sql.let(f"coalesce({', '.join(known)}) IS NULL")  # It then keeps its codes.
        x = [sql.let(case([(is_empty, a)], b)) for a, b in zip(given, known, strict=True)]
    multiplies = sql.dialect is DUCKDB and model._centers.size <= _MOST_PRODUCTS
    square = "({0}) * ({0})" if multiplies else _POWER
    scores = [_distance(x, center, metric, square) for center in model._centers]
    if prices is not None:
        scores = [f"{d} + {number(price)}" for d, price in zip(scores, prices.amounts, strict=True)]
        for at, anchor in enumerate([] if prices.anchors is None else prices.anchors):
            scores[at] += f" + {number(prices.tie_weight)} * {_distance(x, anchor, 'sqeuclidean')}"
    scores = [sql.let(score) for score in scores]
    tie = TIE if prices is None or prices.anchors is None else 0.0
    is_valid = f"coalesce({', '.join(x)}) IS NOT NULL AND {scores[0]} < {_FINITE}"
    place = sql.let(case([(is_valid, _first_least(sql, dict(enumerate(scores)), tie))]))
    if metric == "cityblock" and tie and not model._tie:  # Rounding decides in `transform`.
        last = _first_least(sql, dict(reversed(list(enumerate(scores)))))
        sql.refuse(f"{place} <> {last}", model.getPredictionCol(), _TIED)
    if model._shares is None or prices is not None:
        return place
    return _by_shares(sql, model, x, scores, place)


def _distance(x: Sequence[str], center: Array, metric: str, square: str = _POWER) -> str:
    term = "abs({})" if metric == "cityblock" else square
    gaps = (
        f"{value} - {number(own)}" if abs(own) > _NEGLIGIBLE else value
        for value, own in zip(x, center, strict=True)
    )
    terms = total([f"coalesce({term.format(gap)}, 0)" for gap in gaps])
    return f"sqrt{terms}" if metric == "euclidean" else terms


def _first_least(sql: Expression, scores: Mapping[int, str], tie: float = TIE) -> str:
    """The key of the first score within the share `tie` of the least. A NULL is passed over."""
    values = list(scores.values())
    least = sql.let(f"least({', '.join(values)})") if len(values) > 1 else values[0]
    bound = f"{least} + {number(tie)} * abs({least})" if tie else least
    return case((f"{score} <= {bound}", at) for at, score in scores.items())


def _by_shares(
    sql: Expression, model: Any, x: Sequence[str], distances: Sequence[str], place: str
) -> str:
    """As `labels_by_shares`."""
    shares, centers = model._shares, model._centers
    reach = model._usual * ORDINARY ** (2 if model._geometry().metric == "sqeuclidean" else 1)
    moves = {}
    for small in np.flatnonzero(shares < SMALL * shares.max()).tolist():
        claims = {}
        for large in np.flatnonzero(shares[small] < SMALL * shares).tolist():
            squares = (centers[large] - centers[small]) ** 2
            hidden = [
                case([(f"{x[at]} IS NULL", number(squares[at]))], 0)
                for at in np.flatnonzero(squares > _NEGLIGIBLE).tolist()
            ]
            tests = f"{distances[large]} <= {number(reach[large])}"
            tests += f" AND {total(hidden)} > {number(MOST * squares.sum())}"
            claims[large] = sql.let(case([(tests, distances[large])]))
        moves[small] = sql.let(f"coalesce({_first_least(sql, claims)}, {small})")
    # A row moves on if its new cluster is small too, and has its turn later. Each move leads to a
    # far larger cluster, so there can be only a few.
    last, most = "-1", np.log(shares[shares > 0].min() / shares.max()) / np.log(SMALL)
    for _ in range(min(int(most) + 1, len(moves))):
        turns = [(f"{place} = {at} AND {last} < {at}", to) for at, to in moves.items()]
        last, place = place, sql.let(case(turns, place))
    return place
