"""A clustering model, with the stages before it, as a PMML 4.4 `ClusteringModel`.

PMML's own choice is the nearest center. It leaves ties to rounding, knows no prices, does not
protect a small cluster, and may give one to a row without a value. So output fields choose it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import sparkproto
from sparkproto.cluster.assignment import Assignment
from sparkproto.cluster.model import ClusteringModel
from sparkproto.columns.encoding_model import Encodes
from sparkproto.columns.projection import RandomProjectionModel
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.messages import option
from sparkproto.core.writer import Term, Writer
from sparkproto.export.pmml_fields import Fields, apply, mapped, node, number
from sparkproto.ranking.ranker import KruskalWallisRankerModel
from sparkproto.spark.row_step import RowStep

_FUNCTIONS = {
    "=": "equal",
    "<": "lessThan",
    "<=": "lessOrEqual",
    ">": "greaterThan",
    "least": "min",
    "missing": "isMissing",
}


class _PmmlWriter(Writer):
    """Writes output fields. `available` is the field that counts the values of the `features`."""

    def __init__(
        self, assignment: Assignment, features: Sequence[str], available: str, fields: Fields
    ) -> None:
        self.features, self._available, self._fields = features, available, fields
        self.outputs: list[Element] = []
        # PMML scales a distance up by the share of the fields that are missing.
        known = apply("/", available, len(features))
        share = self.let(apply("sqrt", known) if assignment.metric.takes_root else known)
        scaled = [self._add(feature="affinity", value=cluster) for cluster in assignment.numbers]
        self._distances = [self.let(apply("*", distance, share)) for distance in scaled]

    def let(self, term: Term) -> str:
        """It is missing for a row that has no value."""
        guarded = apply("if", apply("greaterThan", self._available, 0), term)
        return self._add(guarded, feature="transformedValue")

    def call(self, function: str, *arguments: Term) -> Term:
        if function == "+":
            return apply("sum", 0, 0, *arguments)
        if function == "square":
            return apply("pow", *arguments, 2)
        if function == "least" and len(arguments) == 1:
            return arguments[0]
        return apply(_FUNCTIONS.get(function, function), *arguments)

    def choose(self, branches: Sequence[tuple[Term, Term]], otherwise: Term) -> Term:
        if len(branches) > 16:  # In halves, since evaluators limit the depth of an expression.
            first, rest = branches[: len(branches) // 2], branches[len(branches) // 2 :]
            is_first = apply("or", *(test for test, _ in first))
            return apply("if", is_first, self.choose(first, 0), self.choose(rest, otherwise))
        for test, value in reversed(branches):
            otherwise = apply("if", test, value, otherwise)
        return otherwise

    def zero_if_missing(self, feature: Term, term: Term) -> Term:
        return apply("if", apply("isMissing", feature), 0, term)

    def refusing(self, test: Term, why: str, term: Term) -> Term:
        """PMML has no messages. A division by zero makes the result invalid."""
        return self.let(apply("if", test, apply("/", 0, 0), term))

    def distances(self) -> list[Term]:
        return self._distances

    def _add(self, *expression: Element, **attributes: Any) -> str:
        name = self._fields.unused(f"step({len(self.outputs)})")
        attributes |= {"optype": "continuous", "dataType": "double", "isFinalResult": "false"}
        self.outputs.append(node("OutputField", *expression, name=name, **attributes))
        return name


def _output(assignment: Assignment, writer: _PmmlWriter, prediction: str) -> Element:
    table = {str(place): str(cluster) for place, cluster in enumerate(assignment.numbers)}
    numbers = mapped(assignment.written(writer), table, "integer")
    described = {"optype": "categorical", "dataType": "integer", "feature": "transformedValue"}
    last = node("OutputField", numbers, name=prediction, **described)
    return node("Output", *writer.outputs, last)


def document(stages: Sequence[Any], steps: Sequence[RowStep]) -> str:
    *before, model = stages
    measure = _measure(model)
    assignment, prediction = model.assignment, model.getPredictionCol()
    fields = Fields([prediction, *(name for step in steps for name in _input_names(step))])
    vectors: dict[str, list[str]] = {}
    for stage, step in zip(before, steps, strict=False):
        derived = _derived(stage, step, fields, vectors)
        vectors[step.outputs[0].name] = derived
    names = fields.unless_emptied(_read(steps[-1], fields, vectors), assignment.rule.codes)
    available = fields.count_available(names)
    output = _output(assignment, _PmmlWriter(assignment, names, available, fields), prediction)
    # An evaluator cannot measure a row without any value. The output gives that row no cluster.
    filled = apply("if", apply("greaterThan", available, 0), names[0], 0)
    names = [fields.derive(f"filled({names[0]})", filled), *names[1:]]
    if prediction in fields.inputs:
        raise ValueError(f"predictionCol {prediction!r} is also the name of an input")
    data = [fields.described(name) for name in fields.inputs]
    clustering = node(
        "ClusteringModel",
        node("MiningSchema", *(node("MiningField", name=name) for name in fields.inputs)),
        output,
        node("LocalTransformations", *fields.derived),
        node("ComparisonMeasure", node(measure), kind="distance"),
        *(node("ClusteringField", field=name) for name in names),
        *map(_cluster, assignment.numbers, assignment.centers),
        modelName=type(model).__name__,
        functionName="clustering",
        modelClass="centerBased",
        numberOfClusters=len(assignment.centers),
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


def _measure(model: Any) -> str:
    name = type(model).__name__
    if not isinstance(model, ClusteringModel):
        raise _refusal(name, "the last stage must be a clustering model with one set of centers")
    metric = model.assignment.metric
    if not metric.pmml_name:
        raise _refusal(f"{name} with {metric.name} distance", "PMML has no such measure")
    return metric.pmml_name


def _refuse_row_scaling(encoding: TableEncoding) -> None:
    if encoding.numbers.rows != "none":
        what = f"model with {option('rowScaling', encoding.numbers.rows)}"
        raise _refusal(what, "scale the rows beforehand")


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
        _refuse_row_scaling(stage.table_encoding)
    names = _read(step, fields, vectors)
    if isinstance(stage, Encodes):
        return fields.encoded(names, stage.table_encoding)
    if isinstance(stage, RandomProjectionModel):
        return fields.projected(names, stage.random_matrix, stage.getOutputCol())
    if isinstance(stage, KruskalWallisRankerModel):
        return [names[at] for at in stage.selectedFeatures]
    raise _refusal(type(stage).__name__, "only stages that prepare features may come first")


def _cluster(cluster: int, center: Array) -> ElementTree.Element:
    values = node("Array", text=" ".join(map(number, center)), n=len(center), type="real")
    return node("Cluster", values, id=cluster)
