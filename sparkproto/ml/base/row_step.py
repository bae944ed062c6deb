"""What a model does to each row, said once for `transform` and for scoring without Spark."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import types as T

from sparkproto.engine.reading.columns import Columns, refuse_existing
from sparkproto.engine.rows.arrow_results import RowKernel
from sparkproto.engine.rows.map_rows import map_rows, with_vectors
from sparkproto.kernels.arrays import Array


@dataclass(frozen=True)
class RowStep:
    columns: Columns
    width: int
    kernel: RowKernel
    #: From the kernel's result to an array for each of the model's output columns.
    outputs: Callable[[Any], dict[str, Array]]
    #: The names of the entries of each output column that is a Vector of features.
    features: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def to_vectors(
        cls, columns: Columns, width: int, kernel: RowKernel, output: str, features: Sequence[str]
    ) -> RowStep:
        return cls(columns, width, kernel, lambda vectors: {output: vectors}, {output: features})

    def over(self, frame: DataFrame, result_type: T.DataType) -> Column:
        return map_rows(frame, self.columns, self.width, self.kernel, result_type)

    def with_vectors(self, frame: DataFrame) -> DataFrame:
        """The whole `transform` of a step that `to_vectors` made."""
        ((output, features),) = self.features.items()
        refuse_existing(frame, output, "outputCol")
        return with_vectors(frame, output, self.over(frame, T.ArrayType(T.DoubleType())), features)
