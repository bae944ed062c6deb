"""Scoring rows with a saved model in this process, by the kernels of `transform`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import Model

from sparkproto.columns.encoding_model import Encodes
from sparkproto.core.cells.names import is_uri, local_path
from sparkproto.selection.selector import KSelectorModel
from sparkproto.spark.persistence import load_local_model
from sparkproto.spark.reading.frames import as_column, spread
from sparkproto.spark.reading.held import held_rows
from sparkproto.spark.row_step import RowStep
from sparkproto.spark.shared_params import KnowsFeatures

_TUNED = ("CrossValidatorModel", "TrainValidationSplitModel")


def load_scorer(path: str | os.PathLike[str], **params: Any) -> Scorer:
    """A scorer that needs no JVM, from a folder on the local disk.

    The folder holds one of our models, a `PipelineModel` of them, a tuned model whose best is such,
    or the command's output. `params` are set on the last stage, as in `distanceCol="distance"`.
    """
    folder = Path(local_path(os.fspath(path)))
    if not folder.is_dir():
        remote = "; copy it to the local disk first" if is_uri(local_path(os.fspath(path))) else ""
        raise FileNotFoundError(f"{os.fspath(path)} is not a folder{remote}")
    return Scorer(load_local_model(str(folder)), **params)


class Scorer:
    """A fitted model or pipeline for rows in memory, as `load_scorer` returns it."""

    def __init__(self, model: Any, **params: Any) -> None:
        self._stages = flattened(model)
        if not self._stages:
            raise ValueError("the pipeline has no stage")
        for stage in self._stages:
            if not isinstance(stage, KnowsFeatures):
                advice = "; fit it, and save the model" if hasattr(stage, "fit") else ""
                kind = type(stage).__name__
                raise ValueError(f"a {kind} cannot score rows without Spark{advice}")
        if params:
            self._stages[-1] = self._stages[-1].copy().setParams(**params)
        self._steps: list[RowStep] = [stage.row_step() for stage in self._stages]
        self._joined_steps = _joined(self._stages, self._steps)
        self._inputs, made = list[str](), list[str]()
        for step in self._steps:
            self._inputs += [n for n in step.layout.names if n not in (*made, *self._inputs)]
            made += [output.name for output in step.outputs]
        #: Vectors of features that only lead to a later stage.
        self._hidden = {s.layout.names[0] for s in self._steps if s.layout.kind != "columns"}
        self._is_packed = len(self._inputs) == 1 and self._inputs[0] in self._hidden

    @property
    def inputCols(self) -> list[str]:
        """The columns that `predict` reads, in the order in which a NumPy row holds them."""
        return list(self._inputs)

    def predict(self, table: Any) -> pd.DataFrame:
        """The columns that `transform` would add, but for the Vectors that a later stage reads.

        `table` is a pandas frame, an Arrow table or a dict, with the `inputCols` by name; or one
        row or many, as a NumPy array, a SciPy sparse matrix or a list. The result has a pandas
        frame's index, and a missing value wherever `transform` gives null.
        """
        rows, index = held_rows(table, self._inputs, self._is_packed)
        results = {}
        for step in self._joined_steps:
            read = step.columns
            is_vector = isinstance(read.features, str) and not read.made_by
            is_absent = is_vector and not rows.has(str(read.features))
            if is_absent and read.fitted and all(map(rows.has, read.fitted)):
                # The model was fitted on a Vector that was assembled from these columns.
                step = replace(step, columns=replace(read, features=read.fitted))
            outputs, kept = step.on_held(rows)
            for name, found in outputs.items():
                if found.dtype.kind in "biuf":
                    rows.added[name] = spread(found, kept, np.nan, np.float64)
                if name not in self._hidden:
                    results[name] = as_column(found, kept)
        return pd.DataFrame(results, index, copy=False)

    def to_pmml(self, path: str | os.PathLike[str] | None = None) -> str:
        """A PMML 4.4 document that gives each row's cluster. It is also written to any `path`.

        A model that PMML cannot express is refused by name.
        """
        from sparkproto.export.pmml import document

        text = document(self._stages, self._steps)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def toSql(self, dialect: str = "spark") -> str:
        """One SQL expression on the raw columns that gives each row's cluster.

        `dialect` is "spark", "duckdb" or "postgresql". A model that it cannot express is refused.
        """
        from sparkproto.export.sql import expression

        return expression(self._stages, self._steps, dialect)

    def __repr__(self) -> str:
        return f"Scorer({', '.join(type(stage).__name__ for stage in self._stages)})"


def _joined(stages: Sequence[Any], steps: Sequence[RowStep]) -> list[RowStep]:
    """With an encoder inside the last step, if that alone reads it, so that no Vector is held."""
    if len(steps) < 2 or not isinstance(stages[-2], Encodes) or steps[-1].columns.appended:
        return list(steps)
    *before, encoding, last = steps
    is_read = last.columns.features == encoding.outputs[0].name
    # An encoder of a Vector may have to read the columns that it was assembled from.
    can_join = is_read and not isinstance(encoding.columns.features, str)
    return [*before, last.after(encoding)] if can_join else list(steps)


def flattened(model: Any) -> list[Any]:
    """The stages that a model applies in turn, with a selector or a tuned model as its best."""
    if isinstance(model, KSelectorModel):
        return flattened(model.with_shared_params(model.bestModel))
    if type(model).__name__ in _TUNED:
        return flattened(model.bestModel)
    stages = model if isinstance(model, list) else None
    stages = getattr(model, "stages", None) if isinstance(model, Model) else stages
    return [model] if stages is None else [part for stage in stages for part in flattened(stage)]
