"""The output fields that choose a row's cluster from its distances, as `transform` does.

PMML's own choice is the nearest center. It leaves ties to rounding, does not protect a small
cluster, and may give a cluster to a row that has no value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sparkproto.kernels.clustering.priors import MOST, ORDINARY, SMALL
from sparkproto.kernels.distance.to_centers import TIE
from sparkproto.ml.scoring.pmml_fields import Fields, apply, mapped, node

_FAR = 1e300  #: in place of the distance to a cluster that has no claim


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
