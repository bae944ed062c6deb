"""The report on any fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sparkproto.analysis.findings.examining import examine, features_of
from sparkproto.analysis.opening import opened, refuse_other_units
from sparkproto.analysis.reports.report import Report
from sparkproto.analysis.reports.summary import record_of
from sparkproto.analysis.stages import Stages
from sparkproto.messages import collected
from sparkproto.ml.base.settings import any_names
from sparkproto.ml.base.shared_params import usable_levels
from sparkproto.ml.scoring.scorer import Scorer, flattened
from sparkproto.tables.frames import as_rows, is_pandas, text_columns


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
    if before and is_pandas(frame):
        for name, values in Scorer(before).predict(frame).items():
            frame = frame.assign(**{name: values.array})
        rows = as_rows(frame)
    for stage in [] if is_pandas(frame) else before:
        rows = stage.transform(rows)
    weight, own = stages.model._columns().weight, stages.encoding.columns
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
