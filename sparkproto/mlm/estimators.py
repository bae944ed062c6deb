"""The minimal learning machine: regression and classification from distances to reference rows."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np
from pyspark.ml import Estimator, Model
from pyspark.ml.linalg import DenseVector
from pyspark.sql import types as T

from sparkproto.core.arrays import Array
from sparkproto.core.messages import FitWarning, warn
from sparkproto.core.progress import progress_bar
from sparkproto.mlm.machine import (
    Classification,
    Regression,
    Training,
    fit_classification,
    fit_regression,
)
from sparkproto.mlm.references import MAX_REFERENCES, MODES, reference_count
from sparkproto.spark.persistence import Saveable, State
from sparkproto.spark.reading.expressions import typed
from sparkproto.spark.reading.frames import Frame, adapt
from sparkproto.spark.reading.labels import TargetKind, labelled, open_targets, target_kind
from sparkproto.spark.reading.source import Source, open_source
from sparkproto.spark.row_step import DOUBLES, Output, RowStep
from sparkproto.spark.settings import Setting, one_of, real, setting, text
from sparkproto.spark.shared_params import (
    HasPrediction,
    HasSeed,
    KnowsFeatures,
    ReadsRows,
    check_prototype_values,
)


def _count_or_share(name: str, value: Any) -> int | float:
    number = real(0, ends="(]")(name, value)
    if number <= 1 and not isinstance(value, int | np.integer):
        return number
    if number != int(number):
        raise ValueError(f"{name} must be a whole number or a fraction up to 1.0, but is {value}")
    return reference_count(int(number), rows=0)


class _MLMParams(ReadsRows, HasPrediction, HasSeed, Saveable):
    numReferences: Setting[int | float | None] = setting(
        f"the number of reference rows, at most {MAX_REFERENCES}, or a fraction of the rows (1.0 "
        "is all of them); by default a tenth of the rows, but between 20 and 500, and at most half "
        "if values are missing",
        _count_or_share,
        default=None,
    )
    referenceMode: Setting[str] = setting(
        f"how the references are chosen: {', '.join(MODES)}", one_of(*MODES), default="maximin"
    )
    regParam: Setting[float] = setting(
        "the ridge penalty that is added to the mean squared error of the distances, in the "
        "features' squared units",
        real(0),
        default=0.0,
    )
    labelCol: Setting[str] = setting(
        "the column to predict; rows with a null or NaN in it are left out", text, default="label"
    )


class _ClassifierParams(_MLMParams):
    rawPredictionCol: Setting[str] = setting(
        'a Vector with a score for each of the model\'s classes, or "" for none; a score is near 1 '
        "for the row's class and near 0 for the others, but is no probability",
        text,
        default="rawPrediction",
    )


class _MLMModel(_MLMParams, KnowsFeatures, Model):
    def _initialise(self) -> None:
        self._machine: Regression | Classification
        self._feature_names: list[str] = []

    @property
    def referencePoints(self) -> Array:
        """(K, numFeatures): rows of the training data, with means for their missing values."""
        return self._machine.references.copy()

    def _state_with(self, **attributes: Any) -> State:
        arrays = {part.name: getattr(self._machine, part.name) for part in fields(self._machine)}
        return State(arrays, {"featureNames": self._feature_names, **attributes})

    def __repr__(self) -> str:
        shape = f"numReferences={len(self._machine.references)}, numFeatures={self.numFeatures}"
        return f"{type(self).__name__}: uid={self.uid}, {shape}"


class MLMRegressionModel(_MLMModel):
    """The result of `MLMRegressor.fit`. A prediction is a double, Vector or array, as the label."""

    def _initialise(self) -> None:
        super()._initialise()
        self._machine: Regression = Regression(*np.empty((3, 0, 0)))
        self._kind: TargetKind = "number"

    @property
    def referenceTargets(self) -> Array:
        """The target of each reference: (K,) for a numeric label, otherwise (K, outputs)."""
        targets = self._machine.targets.copy()
        return targets[:, 0] if self._kind == "number" else targets

    def predict(self, value: Any) -> float | DenseVector | list[float] | None:
        """The prediction for one Vector or sequence, or None if it has no available value."""
        if (row := self._one_row(value)) is None:
            return None
        found = self._machine.predict(row)[0].tolist()
        return {"number": found[0], "vector": DenseVector(found), "array": found}[self._kind]

    def row_step(self) -> RowStep:
        name, machine, is_number = self.getPredictionCol(), self._machine, self._kind == "number"
        output = Output("predictionCol", name, {"": T.DoubleType() if is_number else DOUBLES})
        if self._kind == "vector":
            entries = [f"{name}[{index}]" for index in range(machine.targets.shape[1])]
            output = replace(output, features=entries)
        kernel = machine.predict_number if is_number else machine.predict
        return RowStep(self.input_columns(), self.numFeatures, kernel, [output])

    def _state(self) -> State:
        return self._state_with(labelKind=self._kind)

    def _restore(self, state: State) -> None:
        self._machine, self._kind = Regression(**state.arrays), state.attributes["labelKind"]
        self._feature_names = state.attributes["featureNames"]


class MLMClassificationModel(_ClassifierParams, _MLMModel):
    """The result of `MLMClassifier.fit`. A prediction is a string or a double, as the label."""

    def _initialise(self) -> None:
        super()._initialise()
        self._machine: Classification = Classification(*np.empty((3, 0, 0)))
        self._classes: list[Any] = []

    @property
    def classes(self) -> list[float] | list[str]:
        """The labels seen in training, ascending, which is the order of the raw prediction."""
        return list(self._classes)

    @property
    def numClasses(self) -> int:
        return len(self._classes)

    def predict(self, value: Any) -> float | str | None:
        """The class of one Vector or sequence, or None if it has no available value."""
        row = self._one_row(value)
        return None if row is None else self._classes[self._machine.predict(row)["index"][0]]

    def row_step(self) -> RowStep:
        classes, raw = self._classes, self._value(self.rawPredictionCol)
        is_text = isinstance(classes[0], str)
        is_index = not is_text and classes[0] >= 0 and classes[-1] < 2**31 - 1  # as MLlib's are
        found = Output("predictionCol", self._value(self.predictionCol), {"index": T.IntegerType()})
        found = replace(found, categories=int(classes[-1]) + 1 if is_index else 0)
        scores = Output("rawPredictionCol", raw, {"scores": DOUBLES}, features=[*map(str, classes)])
        found = found.listed(classes, T.StringType() if is_text else T.DoubleType())
        outputs = [scores, found] if raw else [found]
        return RowStep(self.input_columns(), self.numFeatures, self._machine.predict, outputs)

    def _state(self) -> State:
        return self._state_with(classes=self._classes)

    def _restore(self, state: State) -> None:
        self._machine, self._classes = Classification(**state.arrays), state.attributes["classes"]
        self._feature_names = state.attributes["featureNames"]


class _MLMEstimator(_MLMParams):
    def _training(self, source: Source) -> Training:
        """The settings of the fit, once they are known to suit these rows."""
        source.refuse_absent_features()
        wanted, profile = self._value(self.numReferences), source.data.profile
        count = min(reference_count(wanted, profile.rows), profile.rows)
        cause = f"references × features is {count:,} × {profile.width:,}"
        check_prototype_values(count * profile.width, cause, "lower numReferences")
        source.refuse_unsendable(count)
        return Training(wanted, self.getReferenceMode(), self.getRegParam(), self.getSeed())

    def _hand_over(
        self, model: _MLMModel, machine: Regression | Classification, source: Source
    ) -> None:
        wanted, count = self._value(self.numReferences), len(machine.references)
        if isinstance(wanted, int) and count < wanted:
            warn(
                FitWarning,
                f"numReferences is {wanted}, but the data has only {count} distinct rows, so the "
                "model has that many references",
            )
        profile = source.data.profile
        if not profile.complete and 2 * count > profile.rows and not self.getRegParam():
            warn(
                FitWarning,
                "the features have missing values and most rows are references, so predictions "
                "for new rows can be far off; lower numReferences or set regParam",
            )
        self._copyValues(model._resetUid(self.uid))
        model._machine, model._feature_names = machine, source.feature_names


class MLMRegressor(_MLMEstimator, Estimator[MLMRegressionModel]):
    """Learns a linear map from a row's distances to reference rows to its target's distances.

    The label is a number, or a Vector or array of them. Scale the features first, and the outputs
    too if there are several: distances mix their units.

    >>> frame = spark.createDataFrame([(x, 2.0 * x) for x in range(9)], "x int, label double")
    >>> model = MLMRegressor(featuresCols=["x"], numReferences=3).fit(frame)
    >>> round(model.predict([2.5]), 6)
    5.0
    """

    @progress_bar()
    def _fit(self, dataset: Frame) -> MLMRegressionModel:
        rows, label, model = adapt(dataset), self._value(self.labelCol), MLMRegressionModel()
        with open_targets(rows, self.input_columns(), label, self._value(self.engine)) as source:
            plan = fit_regression(source.data.profile, self._training(source))
            machine = source.data.run(plan)
        self._hand_over(model, machine, source)
        model._kind = target_kind(rows, label)
        return model


class MLMClassifier(_ClassifierParams, _MLMEstimator, Estimator[MLMClassificationModel]):
    """Estimates a row's distance to each class from its distances to reference rows.

    The label holds whole numbers, booleans or strings. Scale the features first.

    >>> frame = spark.createDataFrame([(0, "low"), (1, "low"), (9, "high")], "x int, label string")
    >>> MLMClassifier(featuresCols=["x"]).fit(frame).predict([8])
    'high'
    """

    @progress_bar()
    def _fit(self, dataset: Frame) -> MLMClassificationModel:
        frame, label, model = adapt(dataset), self._value(self.labelCol), MLMClassificationModel()
        sort, kind = typed(frame, label, "labelCol")
        if sort not in ("number", "boolean", "text"):
            raise ValueError(
                f"labelCol {label!r} must hold whole numbers, booleans or strings, but is {kind}; "
                "cast it first"
            )
        with labelled(frame, self.input_columns(), label) as rows:
            classes = [_as_class(found, label) for found in rows.labels]
            with open_source(rows.frame, rows.columns, self._value(self.engine)) as source:
                plan = fit_classification(source.data.profile, rows.groups, self._training(source))
                machine, present = source.data.run(plan)
        self._hand_over(model, machine, source)
        model._classes = [classes[index] for index in present]
        return model


def _as_class(value: Any, label: str) -> float | str:
    """MLlib's evaluators want a double."""
    if isinstance(value, str):
        return value
    if value != int(value) or abs(value) > 2**53:
        raise ValueError(
            f"labelCol {label!r} holds {value}, but a numeric class must be a whole number up to "
            "2⁵³; cast it to a string, or use MLMRegressor for a continuous label"
        )
    return float(value)
