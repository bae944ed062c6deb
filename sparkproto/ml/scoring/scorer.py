"""Scoring rows with a saved model in this process, by the kernels of `transform`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.ml import PipelineModel

from sparkproto.engine.reading.decode import Layout, admit
from sparkproto.kernels.arrays import Array
from sparkproto.ml.base.local_models import load_locally, saved_class
from sparkproto.ml.base.row_step import RowStep
from sparkproto.ml.scoring.local_rows import LocalRows
from sparkproto.ml.selection.selector import KSelectorModel

_TUNED = ("CrossValidatorModel", "TrainValidationSplitModel")


def load_scorer(path: str | os.PathLike[str], **params: Any) -> Scorer:
    """A scorer that needs no JVM, from a folder on the local disk.

    The folder holds one of our models, a `PipelineModel` of them, a tuned model whose best is such,
    or the command's output. `params` are set on the last stage, as in `distanceCol="distance"`.
    """
    folder = Path(os.fspath(path).removeprefix("file://"))
    if not folder.is_dir():
        remote = "; copy it to the local disk first" if "://" in os.fspath(path) else ""
        raise FileNotFoundError(f"{os.fspath(path)} is not a folder{remote}")
    if not (folder / "metadata").exists() and (folder / "model").is_dir():
        folder /= "model"
    while saved_class(folder).rpartition(".")[2] in _TUNED:
        folder /= "bestModel"
    return Scorer(load_locally(folder), **params)


class Scorer:
    """A fitted model or pipeline for rows in memory, as `load_scorer` returns it."""

    def __init__(self, model: Any, **params: Any) -> None:
        self._stages = list(_flattened(model))
        if not self._stages:
            raise ValueError("the pipeline has no stage")
        if params:
            self._stages[-1] = self._stages[-1].copy().setParams(**params)
        self._steps: list[RowStep] = [stage._row_step() for stage in self._stages]
        self._layouts = [_layout(step) for step in self._steps]
        self._inputs, made = list[str](), list[str]()
        for step, layout in zip(self._steps, self._layouts, strict=True):
            self._inputs += [n for n in layout.names if n not in made and n not in self._inputs]
            made += _applied(step, layout, np.empty((0, step.width)), np.zeros(0), {})
        #: Vectors of features that only lead to a later stage.
        self._hidden = {layout.names[0] for layout in self._layouts if layout.kind != "columns"}
        self._outputs = pd.Index([name for name in made if name not in self._hidden])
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
        rows, results = LocalRows(table, self._inputs, self._is_packed), []
        for step, layout in zip(self._steps, self._layouts, strict=True):
            if layout.kind == "columns":
                values, lengths = rows.listed(layout.names, step.columns.coded), None
            elif not rows.has(layout.names[0]) and _has_all(rows, step.columns.fitted):
                # The model was fitted on a Vector that was assembled from these columns.
                values, lengths = rows.listed(step.columns.fitted, {}), None
            else:
                values, lengths = rows.packed(layout)
            if lengths is None:
                lengths = np.full(rows.count, layout.width)
            for name, (found, kept) in _applied(step, layout, values, lengths, rows.added).items():
                if name not in self._hidden:
                    results.append(_as_column(found, kept))
        index = pd.RangeIndex(rows.count) if rows.index is None else rows.index
        # The constructor's checks would take a third of the time of one row.
        return pd.DataFrame._from_arrays(results, self._outputs.view(), index, None, False)

    def to_pmml(self, path: str | os.PathLike[str] | None = None) -> str:
        """A PMML 4.4 document that gives each row's cluster. It is also written to any `path`.

        A model that PMML cannot express is refused by name.
        """
        from sparkproto.ml.scoring.pmml import document

        text = document(self._stages, self._steps)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    def __repr__(self) -> str:
        return f"Scorer({', '.join(type(stage).__name__ for stage in self._stages)})"


def _flattened(model: Any) -> Iterator[Any]:
    if isinstance(model, PipelineModel):
        for stage in model.stages:
            yield from _flattened(stage)
    elif isinstance(model, KSelectorModel):
        yield model._configured(model.bestModel)
    elif hasattr(type(model), "_row_step"):
        yield model
    else:
        advice = "; fit it, and save the model" if hasattr(model, "fit") else ""
        raise ValueError(f"a {type(model).__name__} cannot score rows without Spark{advice}")


def _layout(step: RowStep) -> Layout:
    columns, features = step.columns, step.columns.features
    if not isinstance(features, str) and len(features) != step.width:
        raise ValueError(
            f"the model has {step.width} features, but featuresCols lists {len(features)}"
        )
    return Layout(
        "vector" if isinstance(features, str) else "columns",
        (features,) if isinstance(features, str) else tuple(features),
        step.width,
        nonzero=columns.nonzero,
        keep_empty=columns.keep_empty,
        bounded=columns.bounded,
    )


def _has_all(rows: LocalRows, names: Any) -> bool:
    return bool(names) and all(map(rows.has, names))


def _applied(
    step: RowStep, layout: Layout, values: Any, lengths: Array, added: dict[str, Array]
) -> dict[str, tuple[Array, Array]]:
    """Each output column of a step for the rows that it keeps, with the mask of those rows.

    The numeric ones are also put in `added`, for all the rows, where later stages find them.
    """
    block, kept, left_out = admit(values, lengths, layout, keyed=False)
    if left_out and not step.columns.skip_invalid:
        layout.refuse_invalid(left_out)
    outputs = step.outputs(step.kernel(block))
    for name, found in outputs.items():
        if found.dtype.kind in "biuf":
            added[name] = _spread(found, kept, np.nan, np.float64)
    return {name: (found, kept) for name, found in outputs.items()}


def _spread(found: Array, kept: Array, fill: Any, kind: Any) -> Array:
    if len(found) == len(kept):
        return found
    whole = np.full((len(kept), *found.shape[1:]), fill, dtype=kind)
    whole[kept] = found
    return whole


def _as_column(found: Array, kept: Array) -> Any:
    if found.ndim == 2:
        rows = np.empty(len(found), dtype=object)
        for at, row in enumerate(found):
            rows[at] = row
        found = rows
    if found.dtype.kind in "fO":
        return _spread(found, kept, np.nan if found.dtype.kind == "f" else None, found.dtype)
    nullable = pd.arrays.BooleanArray if found.dtype.kind == "b" else pd.arrays.IntegerArray
    return nullable(_spread(found, kept, 0, found.dtype), ~kept)
