"""A clustering model, with the stages before it, as a PMML 4.4 `ClusteringModel`.

PMML's own choice is the nearest center. It leaves ties to rounding, does not protect a small
cluster, and may give a cluster to a row that has no value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

import sparkproto
from sparkproto.cluster.model import ClusteringModel
from sparkproto.cluster.shares import MOST, ORDINARY, SMALL
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.kinds.kinds import Order
from sparkproto.columns.projection import RandomProjectionModel
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.distance.to_centers import TIE
from sparkproto.core.messages import option
from sparkproto.export.pmml_fields import Fields, apply, mapped, node, number
from sparkproto.ranking.ranker import KruskalWallisRankerModel
from sparkproto.spark.row_step import RowStep

_FAR = 1e300  #: in place of the distance to a cluster that has no claim


_MEASURES = {"sqeuclidean": "squaredEuclidean", "euclidean": "euclidean", "cityblock": "cityBlock"}


class Assignment:
    """`names` are the fields of the model's features, and `available` counts their values."""

    def __init__(self, model: Any, names: Sequence[str], available: str, fields: Fields) -> None:
        self._model, self._names, self._fields = model, names, fields
        self._outputs: list[Element] = []
        self._available = available

    def output(self, prediction: str) -> Element:
        model, prices = self._model, self._model._prices
        distances = [
            self._add(f"distance({cluster})", feature="affinity", value=cluster)
            for cluster in model._numbers
        ]
        tie = TIE if prices is None or prices.anchors is None else 0.0
        place = self._let("nearest", self._first_least(dict(enumerate(distances)), tie))
        if model._geometry().metric == "cityblock" and not model._tie:
            place = self._unless_tied(place, distances)
        if model._shares is not None and prices is None:
            for small in np.flatnonzero(model._shares < SMALL * model._shares.max()).tolist():
                moved = apply(
                    "if", apply("equal", place, small), self._claim(small, distances), place
                )
                place = self._let(f"after({model._numbers[small]})", moved)
        numbers = mapped(place, {str(at): str(n) for at, n in enumerate(model._numbers)}, "integer")
        described = {"optype": "categorical", "dataType": "integer", "feature": "transformedValue"}
        last = node("OutputField", numbers, name=prediction, **described)
        return node("Output", *self._outputs, last)

    def _unless_tied(self, place: str, distances: Sequence[str]) -> str:
        """An invalid result for a tie, which a model of release 0.1.0 leaves to rounding."""
        last = self._first_least({-at: name for at, name in enumerate(distances)}, TIE)
        is_alone = apply("equal", apply("+", place, last), 0)
        return self._let("untied", apply("if", is_alone, place, apply("/", 0, 0)))

    def _claim(self, small: int, distances: Sequence[str]) -> Element:
        """As `labels_by_shares`: where a row goes that is nearest to this small cluster."""
        model, metric = self._model, self._model._geometry().metric
        reach = model._usual * ORDINARY ** (2 if metric == "sqeuclidean" else 1)
        # PMML scales a distance up by the share of the fields that are missing.
        scale = apply("/", len(self._names), self._available)
        scale = apply("sqrt", scale) if metric == "euclidean" else scale
        claims = {}
        for large in np.flatnonzero(model._shares[small] < SMALL * model._shares).tolist():
            squares = (model._centers[large] - model._centers[small]) ** 2
            hidden = [
                apply("if", apply("isMissing", self._names[at]), squares[at], 0)
                for at in np.flatnonzero(squares).tolist()
            ]
            has_claim = apply(
                "and",
                apply("lessOrEqual", distances[large], apply("*", scale, reach[large])),
                apply("greaterThan", apply("sum", 0, 0, *hidden), MOST * squares.sum()),
            )
            claims[large] = self._let("claim", apply("if", has_claim, distances[large], _FAR))
        is_claimed = apply("lessThan", apply("min", _FAR, *claims.values()), _FAR)
        return apply("if", is_claimed, self._first_least(claims, TIE), small)

    def _first_least(self, scores: Mapping[int, str], tie: float) -> Element:
        """The least key of a score within the share `tie` of the least."""
        bound = self._let("bound", apply("*", apply("min", _FAR, *scores.values()), 1 + tie))
        last = max(scores)
        keys = (apply("if", apply("lessOrEqual", s, bound), at, last) for at, s in scores.items())
        return apply("min", last, *keys)

    def _let(self, name: str, expression: Element) -> str:
        """It is missing for a row that has no value."""
        guarded = apply("if", apply("greaterThan", self._available, 0), expression)
        return self._add(name, guarded, feature="transformedValue")

    def _add(self, name: str, *expression: Element, **attributes: Any) -> str:
        name = self._fields.unused(name)
        attributes |= {"optype": "continuous", "dataType": "double", "isFinalResult": "false"}
        self._outputs.append(node("OutputField", *expression, name=name, **attributes))
        return name


def document(stages: Sequence[Any], steps: Sequence[RowStep]) -> str:
    *before, model = stages
    _refuse_inexpressible(model)
    prediction = model.getPredictionCol()
    fields = Fields([prediction, *(name for step in steps for name in _input_names(step))])
    vectors: dict[str, list[str]] = {}
    for stage, step in zip(before, steps, strict=False):
        derived = _derived(stage, step, fields, vectors)
        vectors[step.outputs[0].name] = derived
    names = fields.unless_emptied(_read(steps[-1], fields, vectors), model._rule.codes)
    available = fields.count_available(names)
    output = Assignment(model, names, available, fields).output(prediction)
    # An evaluator cannot measure a row without any value. The output gives that row no cluster.
    filled = apply("if", apply("greaterThan", available, 0), names[0], 0)
    names = [fields.derive(f"filled({names[0]})", filled), *names[1:]]
    names, weights, centers = _with_prices(model, names, fields)
    if prediction in fields.inputs:
        raise ValueError(f"predictionCol {prediction!r} is also the name of an input")
    data = [fields.described(name) for name in fields.inputs]
    clustering = node(
        "ClusteringModel",
        node("MiningSchema", *(node("MiningField", name=name) for name in fields.inputs)),
        output,
        node("LocalTransformations", *fields.derived),
        node("ComparisonMeasure", node(_MEASURES[model._geometry().metric]), kind="distance"),
        *(
            node("ClusteringField", field=name, fieldWeight=number(weight))
            for name, weight in zip(names, weights, strict=True)
        ),
        *map(_cluster, model._numbers, centers),
        modelName=type(model).__name__,
        functionName="clustering",
        modelClass="centerBased",
        numberOfClusters=len(centers),
    )
    root = node(
        "PMML",
        node("Header", node("Application", name="sparkproto", version=sparkproto.__version__)),
        node("DataDictionary", *data, numberOfFields=len(data)),
        clustering,
        xmlns="http://www.dmg.org/PMML-4_4",
        version="4.4",
    )
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _refuse_inexpressible(model: Any) -> None:
    name = type(model).__name__
    if not isinstance(model, ClusteringModel):
        raise _refusal(name, "the last stage must be a clustering model with one set of centers")
    metric = model._geometry().metric
    if metric not in _MEASURES:
        raise _refusal(f"{name} with {metric} distance", "PMML has no such measure")
    if model._prices is not None and metric != "sqeuclidean":
        raise _refusal(f"{name} with size limits", "PMML can hold the prices of KMeans only")


def _refuse_kinds(encoding: TableEncoding) -> None:
    if encoding.numbers.rows != "none":
        what = f"model with {option('rowScaling', encoding.numbers.rows)}"
        raise _refusal(what, "scale the rows beforehand")
    for name, kind in encoding.kinds.items():
        if not isinstance(kind, Order):
            advice = f"declare it a number or a category in {option('kinds')}"
            raise _refusal(f"model with the {kind.name} column {name!r}", advice)


def _refusal(what: str, why: str) -> ValueError:
    return ValueError(f"a {what} cannot be exported to PMML: {why}")


def _input_names(step: RowStep) -> Sequence[str]:
    features = step.columns.features
    return step.columns.fitted if isinstance(features, str) else features


def _read(step: RowStep, fields: Fields, vectors: dict[str, list[str]]) -> list[str]:
    """A step's features. PMML has no vectors, so one that no stage makes is read entry by entry."""
    features = step.columns.features
    if isinstance(features, str) and features in vectors:
        return vectors[features]
    return [fields.read(name, step.columns.coded.get(name)) for name in _input_names(step)]


def _derived(stage: Any, step: RowStep, fields: Fields, vectors: dict[str, list[str]]) -> list[str]:
    if isinstance(stage, Encodes):
        _refuse_kinds(stage._encoding)
    names = _read(step, fields, vectors)
    if isinstance(stage, Encodes):
        return fields.encoded(names, stage._encoding)
    if isinstance(stage, RandomProjectionModel):
        return fields.projected(names, stage._projection, stage.getOutputCol())
    if isinstance(stage, KruskalWallisRankerModel):
        return [names[at] for at in stage.selectedFeatures]
    raise _refusal(type(stage).__name__, "only stages that prepare features may come first")


def _with_prices(model: Any, names: list[str], fields: Fields) -> tuple[list[str], Array, Array]:
    """The fields, their weights and the centers. A price is a squared gap in one more field."""
    weights, centers, prices = np.ones(len(names)), model._centers, model._prices
    if prices is None:
        return names, weights, centers
    if prices.anchors is not None:
        names = names + [fields.derive(f"ties({name})", name) for name in names]
        weights = np.concatenate([weights, prices.tie_weight * weights])
        centers = np.hstack([centers, prices.anchors])
    gaps = np.sqrt(prices.amounts - prices.amounts.min())
    return [*names, fields.derive("price", 0)], np.append(weights, 1), np.c_[centers, gaps]


def _cluster(cluster: int, center: Array) -> ElementTree.Element:
    values = node("Array", text=" ".join(map(number, center)), n=len(center), type="real")
    return node("Cluster", values, id=cluster)
