"""The report on any fitted model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

from sparkproto.auto.findings import Findings, examine, features_of
from sparkproto.auto.new_rows import opened, refuse_other_units
from sparkproto.auto.report.page import Page
from sparkproto.auto.report.summary import record_of, summarise
from sparkproto.auto.report.wording import digest
from sparkproto.auto.segments.names import names_of
from sparkproto.auto.stages import Stages
from sparkproto.core.messages import collected, counted
from sparkproto.export.scorer import flattened
from sparkproto.io.frames import as_rows, text_columns
from sparkproto.spark.html import render
from sparkproto.spark.settings import any_names
from sparkproto.spark.shared_params import usable_levels


class Report:
    """The verdict, each cluster, and the evidence. See `sparkproto.report`."""

    def __init__(self, stages: Stages, findings: Findings, record: Mapping[str, Any]) -> None:
        numbers = stages.assignment.numbers.tolist()
        self._findings, self._record = findings.numbered(numbers), record
        names = list(names_of(numbers, findings, record).values())
        self.summary = summarise(stages, self._findings, {**record, "names": names})

    @property
    def lines(self) -> list[str]:
        return digest(self.summary)

    @property
    def html(self) -> str:
        """One page, with no script and no outside link."""
        return render("auto/report/document.html", title=self._title, fragment=self._fragment)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `html` to a file on this machine."""
        Path(path).write_bytes(self.html.encode("utf-8", "replace"))

    @property
    def _title(self) -> str:
        clusters = counted(self.summary["k"], "cluster")
        name = PurePosixPath(self.summary["input"]).name
        return f"{clusters} in {name}" if name else clusters

    @cached_property
    def _fragment(self) -> str:
        if not (find_spec("matplotlib") and find_spec("jinja2")):
            raise ValueError("the report needs two libraries here; pip install matplotlib jinja2")
        return Page(self.summary, self._findings, self._record["costs"]).render(self._title)

    def _repr_html_(self) -> str:
        return self._fragment

    def __repr__(self) -> str:
        return "\n".join(self.lines)


def report(model: Any, frame: Any, *, explainCols: Sequence[str] = ()) -> Report:
    """The report on how a fitted model clusters the rows of a Spark or pandas `frame`.

    `model` is any of our clustering models, a `KSelector`'s, an `AutoClustering`'s, or a pipeline
    or tuned model that ends in one. Columns are shown as they are before an encoder or scaler that
    comes right before it. `explainCols` are ranked and profiled too. The model's weights apply.

    The result shows itself in a notebook. It has `html`, `save(path)`, `summary` (as the
    command's summary.json) and `lines` (the command's digest).
    """
    before, stages = Stages.ending(flattened(model))
    rows = as_rows(frame)
    refuse_other_units(stages, frame)
    for stage in before:
        rows = stage.transform(rows)
    weight, own = stages.model.input_columns().weight, stages.encoding.columns
    extra = [name for name in any_names("explainCols", explainCols) if name not in own]
    levels = usable_levels(rows, text_columns(rows, extra), weight)
    readers = {name: levels.get(name) for name in extra}
    sampling = stages.sampling
    with collected(notes := list[str]()), opened(stages, rows, readers, sampling) as source:
        features = features_of(source, stages.features)
        findings = examine(source, features, {**stages.encoding.levels, **levels}, stages)[0]
    last = model
    while hasattr(last, "stages") or hasattr(getattr(last, "bestModel", None), "stages"):
        last = getattr(last, "bestModel", last).stages[-1]
    record: dict[str, Any] = record_of(stages, last) | {
        "notes": notes,
        "rows": findings.rows,
    }
    record["names"] = getattr(model, "names", {})
    record["roles"] |= {name: ["explained", "", None] for name in extra}
    return Report(stages, findings, record)
