"""A clustering model, with the stages before it, as a PMML 4.4 `ClusteringModel`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

import sparkproto
from sparkproto.algorithms.features.table_encoding import TableEncoding
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.features.kinds import Order
from sparkproto.messages import option
from sparkproto.ml.base.row_step import RowStep
from sparkproto.ml.clustering.model import ClusteringModel
from sparkproto.ml.features.encoding import Encodes
from sparkproto.ml.features.projection import RandomProjectionModel
from sparkproto.ml.ranking.ranker import KruskalWallisRankerModel
from sparkproto.ml.scoring.pmml_assignment import Assignment
from sparkproto.ml.scoring.pmml_fields import Fields, apply, node, number

_MEASURES = {"sqeuclidean": "squaredEuclidean", "euclidean": "euclidean", "cityblock": "cityBlock"}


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
