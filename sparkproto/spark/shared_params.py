"""The parameters that many classes share, and how they open a frame."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyspark.ml import Model

from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.numbers import missing_levels
from sparkproto.core.messages import Reason
from sparkproto.spark.reading.categories import count_levels
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.decode import LARGEST_VALUE
from sparkproto.spark.reading.expressions import is_text
from sparkproto.spark.reading.frames import Frame, adapt, require_either_frame
from sparkproto.spark.reading.labels import LabelledFrame, labelled
from sparkproto.spark.reading.source import ENGINES, Source, open_source
from sparkproto.spark.row_step import RowStep
from sparkproto.spark.settings import (
    Component,
    Setting,
    any_names,
    integer,
    names,
    one_of,
    setting,
    text,
)

#: The most values (k × features) in the prototypes of one fit. Every pass sends them to each
#: executor and gets as many back from each task: 400 MB.
MAX_PROTOTYPE_VALUES = 50_000_000


def check_prototype_values(values: int, cause: str, remedy: str) -> None:
    if values > MAX_PROTOTYPE_VALUES:
        raise ValueError(
            f"{cause}, past the limit of {MAX_PROTOTYPE_VALUES:,} values; {remedy}, or reduce the "
            "features with RandomProjection"
        )


class HasFeatures(Component):
    featuresCol: Setting[str] = setting(
        "a Vector or numeric array column; NaN and null entries are missing values",
        text,
        default="features",
    )
    featuresCols: Setting[Sequence[str] | None] = setting(
        "numeric columns to use in place of featuresCol", names, default=None
    )
    handleInvalid: Setting[str] = setting(
        '"error" or "skip" for rows with an infinite value, another length, or a negative or '
        "missing weight; a skipped row is left out of the fit and transforms to null",
        one_of("error", "skip"),
        default="error",
    )

    def input_columns(self) -> Columns:
        listed = self._value(self.featuresCols)
        if listed and self.isSet(self.featuresCol) and self._value(self.featuresCol) != "features":
            raise ValueError("featuresCol and featuresCols are both set; clear one of them")
        skip = self._value(self.handleInvalid) == "skip"
        fitted = self._feature_names if isinstance(self, KnowsFeatures) else ()
        return Columns(listed or self._value(self.featuresCol), skip_invalid=skip, fitted=fitted)


class ReadsRows(HasFeatures):
    weightCol: Setting[str | None] = setting(
        "a column of row weights: 3 acts as three copies, 0 as an absent row", text, default=None
    )
    engine: Setting[str] = setting(
        '"local" (on the driver), "rdd", "dataframe" (for Spark Connect), or "auto" to choose by '
        "the size of the data and the kind of session",
        one_of(*ENGINES),
        default="auto",
    )

    def input_columns(self) -> Columns:
        return replace(super().input_columns(), weight=self._value(self.weightCol) or None)

    def open_rows(
        self, frame: Frame, check_width: Callable[[int], None] = lambda _: None
    ) -> AbstractContextManager[Source]:
        engine = self._value(self.engine)
        return open_source(frame, self.input_columns(), engine, check_width, self._storage())

    def _storage(self) -> str:
        return "MEMORY_AND_DISK"


class HasSeed(Component):
    seed: Setting[int] = setting("the seed of all random draws", integer(), default=0)


class HasPrediction(Component):
    predictionCol: Setting[str] = setting("the prediction column", text, default="prediction")


class KnowsFeatures(Model):
    """A model that remembers the features it was fitted on, and refuses them in another order."""

    _feature_names: list[str]

    def transform(self, dataset: Frame, params: Any = None) -> Any:
        """`dataset` with the model's columns added: lazy, without a shuffle, valid on streams.

        A pandas frame gives a pandas frame, in which a Vector is an array.
        """
        require_either_frame(dataset)
        return super().transform(dataset, params)

    def _transform(self, dataset: Frame) -> Any:
        return self.row_step().on(dataset)

    def row_step(self) -> RowStep:
        raise NotImplementedError

    def check_width(self, width: int) -> None:
        if width != self.numFeatures:
            raise ValueError(
                f"the model has {self.numFeatures} features, but the rows have {width}"
            )

    @property
    def numFeatures(self) -> int:
        return len(self._feature_names)

    @property
    def featureNames(self) -> list[str]:
        """From the training columns, or the metadata of the training Vector."""
        return list(self._feature_names)

    def _one_row(self, value: Any, nonzero: bool = False) -> Block | None:
        """A Vector or sequence as a block, or None if it has no available value."""
        if value is None:
            return None
        row = np.array(value.toArray() if hasattr(value, "toArray") else value, dtype=float)
        if row.ndim > 1:
            raise ValueError(
                f"predict takes one row, but got a table of {len(row)}; for those, call transform "
                "on a pandas or Spark frame"
            )
        if row.shape != (self.numFeatures,):
            raise ValueError(
                f"the model has {self.numFeatures} features, but the row has {row.size}"
            )
        if np.isinf(row).any():
            raise ValueError("the row has an infinite value")
        if (np.abs(row) > LARGEST_VALUE).any():
            raise ValueError("the row has a value too large for distances (past ±1e150)")
        if np.isnan(row).all():
            return None
        if nonzero and not np.nansum(np.abs(row)):
            raise ValueError("cosine distance is undefined for a row of all zeros")
        return Block.of(row[None])


def as_points(points: Any, width: int, owner: str) -> Array:
    """One point or a list of them, as Vectors or sequences, each with `width` features."""
    found = np.array([p.toArray() if hasattr(p, "toArray") else p for p in points], dtype=float)
    if found.shape[-1] != width:
        raise ValueError(f"{owner} has {width} features, but a point has {found.shape[-1]}")
    return found


class ReadsGroupedColumns(ReadsRows):
    labelCol: Setting[str] = setting(
        "each row's group, as a number or a string; rows with a null are left out",
        text,
        default="prediction",
    )
    categoricalCols: Setting[Sequence[str] | None] = setting(
        "those of featuresCols whose numbers are codes for categories; text is categorical anyway",
        any_names,
        default=None,
    )

    @contextmanager
    def open_with_levels(self, frame: Frame, keep_empty: bool = False) -> Iterator[LabelledFrame]:
        """As `labelled`, with the levels of the categories in the columns' `coded`."""
        frame = adapt(frame)
        listed = self._value(self.featuresCols) or ()
        codes = self._value(self.categoricalCols) or ()
        if stray := sorted(set(codes) - set(listed)):
            raise ValueError(f"categoricalCols lists {stray[0]!r}, which is not in featuresCols")
        names = [name for name in listed if name in codes or is_text(frame, name)]
        columns = replace(
            self.input_columns(), keep_empty=keep_empty, coded=dict.fromkeys(names, Levels())
        )
        with labelled(frame, columns, self._value(self.labelCol)) as rows:
            levels = usable_levels(rows.frame, names, columns.weight)
            yield replace(rows, columns=replace(rows.columns, coded=levels))


def usable_levels(rows: Any, names: Sequence[str], weight: str | None) -> dict[str, Levels]:
    levels = count_levels(rows, names, weight, missing_levels())
    for name, found in levels.items():
        if found.unfit:
            raise no_category(name, Reason(found.unfit))
    return levels


def no_category(name: str, reason: Reason) -> ValueError:
    return ValueError(f"column {name!r} cannot be used as categories ({reason})")
