"""A clustering model, with the encoder or scaler before it, as one SQL expression."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparkproto.cluster.model import ClusteringModel
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.scaling import ROUNDING
from sparkproto.core.arrays import Array
from sparkproto.core.messages import option
from sparkproto.core.sql import DIALECTS, DUCKDB, SPARK, Expression, case, number, total
from sparkproto.core.writer import Term, Writer
from sparkproto.export.sql_features import ByLevel, Feature, any_of, encoded, read, without_codes
from sparkproto.export.sql_holes import HoleSolver
from sparkproto.ranking.ranker import KruskalWallisRankerModel
from sparkproto.spark.row_step import RowStep
from sparkproto.spark.settings import one_of

#: Below it, a distance did not overflow.
_FINITE = "1e308"
#: DuckDB multiplies faster than it raises to a power, but plans the products in quadratic time.
_MAX_PRODUCTS = 300
#: The functions, beside a sum, that are worked out for each level as the SQL is written.
_ON_LEVELS: dict[str, np.ufunc] = {
    "-": np.subtract,
    "*": np.multiply,
    "abs": np.abs,
    "square": np.square,
}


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
    if not model.assignment.metric.pmml_name:
        raise _refusal(model, f"{model.assignment.metric.name} distance is not offered")
    vectors: dict[str, Sequence[Feature]] = {}
    no_flags = _no_flags(stages, steps)
    for stage, step in zip(before, steps, strict=False):
        values = _inputs(sql, stage, step, vectors, no_flags)
        if isinstance(stage, Encodes):
            vectors[step.outputs[0].name] = encoded(sql, values, stage.table_encoding)
        elif isinstance(stage, KruskalWallisRankerModel):
            vectors[step.outputs[0].name] = [values[at] for at in stage.selectedFeatures]
        else:
            raise _refusal(stage, "only an encoder, a scaler or a ranker may come first")
    writer = _SqlWriter(sql, model, _inputs(sql, model, steps[-1], vectors, no_flags))
    place, numbers = model.assignment.written(writer), model.assignment.numbers.tolist()
    results = numbers if names is None else [sql.dialect.text(names[n]) for n in numbers]
    result = case((f"{place} = {at}", result) for at, result in enumerate(results))
    result = case([(writer.is_valid, result)])
    return sql.whole(result, is_text=names is not None, is_whole=names is None)


def _refusal(stage: Any, why: str) -> ValueError:
    return ValueError(f"this {type(stage).__name__} cannot be written as SQL: {why}")


def _no_flags(stages: Sequence[Any], steps: Sequence[RowStep]) -> set[str]:
    """The columns that cannot have been booleans, since a center lies outside 0 to 1 in them."""
    columns, centers = steps[0].columns, stages[-1].assignment.centers
    names = columns.fitted if isinstance(columns.features, str) else columns.features
    if len(stages) == 2 and isinstance(stages[0], Encodes):
        encoding = stages[0].table_encoding
        now = dict(zip(encoding.columns, names, strict=False))
        names = [now.get(name, name) for name in encoding.numeric]
        centers = encoding.values_of(centers)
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
    vectors: dict[str, Sequence[Feature]],
    no_flags: Collection[str],
) -> Sequence[Feature]:
    """A Vector that no stage makes is read from the columns that it was assembled from."""
    columns = step.columns
    if not isinstance(columns.features, str):
        return read(sql, columns.features, columns, no_flags)
    if columns.features in vectors:
        return vectors[columns.features]
    if any(name.startswith(f"{columns.features}[") for name in columns.fitted):
        raise _refusal(stage, f"it reads the Vector or array {columns.features!r}, not columns")
    return read(sql, columns.fitted, columns, no_flags)


class _SqlWriter(Writer):
    def __init__(self, sql: Expression, model: ClusteringModel, given: Sequence[Feature]) -> None:
        assignment = model.assignment
        self._sql = sql
        self._column = model.getPredictionCol()
        self.features = given
        if (known := without_codes(sql, given, assignment.rule.codes)) != list(given):
            is_empty = sql.let(f"{any_of(known)} IS NULL")  # It then keeps its codes.
            self.features = [
                value if value is code else sql.let(case([(is_empty, code)], value))
                for code, value in zip(given, known, strict=True)
            ]
        multiplies = sql.dialect is DUCKDB and assignment.centers.size <= _MAX_PRODUCTS
        self._square = "{0} * {0}" if multiplies else "power({0}, 2)"
        self._assignment = assignment
        self._distances = [self._distance_to(assignment.centers[0])]
        has_value = f"{any_of(self.features)} IS NOT NULL"
        #: A row gets no cluster if it has no value, or too large a one.
        self.is_valid = sql.let(f"{has_value} AND {self._distances[0]} < {_FINITE}")

    def let(self, term: Term) -> str:
        return self._sql.let(_text(term))

    def call(self, function: str, *arguments: Term) -> Term:
        if function == "+":
            return total([_text(term) for term in _added_by_category(arguments)])
        first, *others = arguments
        if isinstance(first, ByLevel) and all(isinstance(other, float) for other in others):
            if function == "missing":
                return f"{first.code} IS NULL"
            if function in _ON_LEVELS:
                return replace(first, values=_ON_LEVELS[function](first.values, *others))
        texts = [_text(argument) for argument in arguments]
        if function == "square":
            return self._square.format(*texts)
        if function == "sqrt" and isinstance(first, float):
            # PostgreSQL takes a literal for a decimal, whose digits would double in each product.
            texts = [self._sql.dialect.double(texts[0])]
        if function == "missing":
            return f"{texts[0]} IS NULL"
        if function == "least" and len(texts) == 1:  # Spark's takes two or more.
            return texts[0]
        if function in ("abs", "sqrt", "ln", "least"):
            return f"{function}({', '.join(texts)})"
        return f"({f' {function.upper()} '.join(texts)})"

    def choose(self, branches: Sequence[tuple[Term, Term]], otherwise: Term) -> str:
        return case(((test, _text(value)) for test, value in branches), _text(otherwise))

    def zero_if_missing(self, feature: Term, term: Term) -> Term:
        if isinstance(term, ByLevel):
            return replace(term, values=np.append(term.values[:-1], 0.0))
        return f"coalesce({term}, 0)"

    def refusing(self, test: Term, why: str, term: Term) -> Term:
        self._sql.refuse(f"{self.is_valid} AND {test}", self._column, why)
        return term

    def hole_solver(self, numbers: Sequence[Term], precisions: Array) -> HoleSolver | None:
        return HoleSolver(self._sql, numbers, precisions) if self._sql.dialect is SPARK else None

    def distances(self) -> list[Term]:
        """They are written when first asked for, which a mixture never does."""
        rest = self._assignment.centers[len(self._distances) :]
        self._distances += map(self._distance_to, rest)
        return self._distances

    def _distance_to(self, center: Array) -> str:
        return self.let(self._assignment.metric.written(self, center))


def _added_by_category(terms: Sequence[Term]) -> list[Term]:
    """Terms of the same sum, with one for each category."""
    others, sums = [], dict[str, ByLevel]()
    for term in terms:
        if not isinstance(term, ByLevel):
            others.append(term)
        elif term.code in sums:
            sums[term.code] = replace(term, values=sums[term.code].values + term.values)
        else:
            sums[term.code] = term
    return [*others, *sums.values()]


def _text(term: Term) -> str:
    return number(term) if isinstance(term, float) else str(term)
