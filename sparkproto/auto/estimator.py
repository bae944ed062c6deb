"""AutoClustering: from a table to its clusters, and what they mean."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyspark.ml import Estimator

from sparkproto.auto import fitting
from sparkproto.auto.columns.categories import settle_columns
from sparkproto.auto.columns.choice import Selection, check_early
from sparkproto.auto.columns.inspection import Inspection
from sparkproto.auto.model import AutoClusteringModel
from sparkproto.auto.notes import note_columns
from sparkproto.auto.options import MAX_K, AnalysisParams
from sparkproto.core.messages import collected
from sparkproto.core.progress import progress_bar
from sparkproto.io.frames import as_table
from sparkproto.io.table import Wish, note_conventions
from sparkproto.selection.selector import k_range
from sparkproto.spark.settings import Setting, integer, setting


def _k(name: str, value: Any) -> int | str:
    return "auto" if isinstance(value, str) and value == "auto" else integer(1)(name, value)


class AutoClustering(AnalysisParams, Estimator[AutoClusteringModel]):
    """The whole analysis as one stage: it chooses the columns and k, clusters, judges and explains.

    It does what `sparkproto cluster` does, with the same defaults and the same answer. `fit` takes
    a Spark DataFrame, a pandas frame (then no JVM starts), or the result of `open_table`. Whatever
    it had to guess is given as a warning, and is kept in the model's `notes`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"spend": [1, 2, 3, 4, 21, 22, 23, 24], "plan": [*"aaaabbbb"]})
    >>> model = AutoClustering().fit(table)
    >>> model.k, sorted(model.centers["plan"])
    (2, ['a', 'b'])
    """

    k: Setting[int | str] = setting(
        'the number of clusters, or "auto" to choose it', _k, default="auto"
    )

    def inspect(self, frame: Any) -> Inspection:
        """What `fit` would do with each column, and what the columns hold, without fitting.

        The result has `columns`, as the model has, and prints as `sparkproto inspect` does.
        """
        with self._inspected(frame, []) as found:
            return found

    @progress_bar()
    def _fit(self, dataset: Any) -> AutoClusteringModel:
        k_range(self.getMinK(), self.getMaxK() or self.getMinK())
        self.size_limits()
        notes: list[str] = []
        with self._inspected(dataset, notes) as found:
            stages, findings, record = fitting.fit(self, found)
        model = self._copyValues(AutoClusteringModel()._resetUid(self.uid))
        options = found.table.options
        model.setParams(
            missingValues=options.missing or self.getMissingValues(), decimal=options.decimal
        )
        model._stages, model._findings, model._record = stages, findings, record | {"notes": notes}
        return model

    def _wish(self, selection: Selection) -> Wish:
        k = (self.getMaxK() or MAX_K) if self.getK() == "auto" else self.getK()
        size_for, seed = partial(self.sample_size_for, k), self.getSeed()
        return Wish(size_for, seed, selection.weight, selection.leaves_out, self.takes_sample())

    @contextmanager
    def _inspected(self, data: Any, notes: list[str]) -> Iterator[Inspection]:
        selection = Selection(
            self.getFeaturesCols() or (),
            self.getExcludeCols() or (),
            self.getExplainCols() or (),
            self.getWeightCol(),
            self.getHandleInvalid() == "skip",
            self.getCategoricalCols() or (),
            self.getCategories(),
            self.getKinds() or {},
            self.getColumnWeights() or {},
        )
        missing, guesses = self.getMissingValues(), self.getMissingSpellings() == "auto"
        table = as_table(data, missing or (), self.getDecimal(), guesses and missing != [])
        notes += table.notes
        with table, collected(notes):
            if (first := table.preview()) is not None:  # This may save starting Spark.
                check_early(first, selection)
            table.prepare(self._wish(selection))
            choice, levels = settle_columns(table, selection, data)
            found = Inspection(table, choice, levels)
            numbers = [column for column in choice.used if found.kinds[column.name].is_amount]
            note_conventions(numbers, table.options)
            note_columns(table, choice)
            yield found
