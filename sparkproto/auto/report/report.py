"""The report on any fitted model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from sparkproto.auto.findings import Findings, examine, features_of, records
from sparkproto.auto.new_rows import Explained, explained_in, opened, rows_of
from sparkproto.auto.report.identifiers import with_identifiers
from sparkproto.auto.report.page import Page, comparison_of
from sparkproto.auto.report.summary import record_of, summarise
from sparkproto.auto.report.wording import digest
from sparkproto.auto.segments.merged_findings import WITHHELD
from sparkproto.auto.segments.names import names_of, titles_of
from sparkproto.auto.segments.profile import profile_of
from sparkproto.auto.segments.rules import rules_for, tested_in
from sparkproto.auto.stages import Stages
from sparkproto.auto.texts import with_texts
from sparkproto.core.cells.names import places_of
from sparkproto.core.messages import (
    LeftOutWarning,
    UnseenLevelWarning,
    announce,
    collected,
    counted,
    listing,
    muted,
    option,
)
from sparkproto.core.progress import progress_bar
from sparkproto.export.scorer import flattened
from sparkproto.io.frames import column_labels, how_read, text_columns
from sparkproto.io.table import Table
from sparkproto.spark.html import render
from sparkproto.spark.reading.categories import count_spellings
from sparkproto.spark.reading.expressions import typed
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.settings import any_names, text
from sparkproto.spark.shared_params import usable_levels

_RULES_PER_CLUSTER, _MAX_RULES = 2, 30  # Further rules each cover a few rows in a hundred.


class Report:
    """The segments, and below them the evidence. See `sparkproto.report`.

    `titles` are the names that the page shows, if they do not follow from these `findings`.
    """

    def __init__(
        self,
        stages: Stages,
        findings: Findings,
        record: Mapping[str, Any],
        titles: Mapping[int, str] | None = None,
    ) -> None:
        numbers = stages.assignment.numbers.tolist()
        self._findings, self._record = findings.numbered(numbers), record
        self._titles = titles or titles_of(numbers, findings, record)
        names = list(names_of(numbers, findings, record).values())
        self.summary = summarise(stages, self._findings, {**record, "names": names})

    @property
    def lines(self) -> list[str]:
        return digest(self.summary)

    @property
    def table(self) -> pd.DataFrame:
        """The page's segments against the whole: `column level statistic cluster value low high`.

        The whole has no `cluster`. `low` and `high` are the 95% interval of a mean or a share, and
        the quartiles around a median.
        """
        clusters = [*self.summary["clusterNumbers"], None]
        rows = [
            (row["column"], row["level"], row["statistic"], cluster, *cell)
            for row in comparison_of(self.summary, self._findings)["rows"]
            for cluster, cell in zip(clusters, row["cells"], strict=True)
        ]
        names = ["column", "level", "statistic", "cluster", "value", "low", "high"]
        return pd.DataFrame(rows, columns=names).astype({"cluster": "Int64"})

    @property
    def html(self) -> str:
        """One page, with no script and no outside link."""
        return render("auto/report/document.html", title=self._title, fragment=self._fragment)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `html` to a file on this machine."""
        Path(path).write_bytes(self.html.encode("utf-8", "replace"))

    @property
    def _title(self) -> str:
        segments = counted(self.summary["k"], "segment")
        name = PurePosixPath(self.summary["input"]).name
        return f"{segments} in {name}" if name else segments

    @cached_property
    def _fragment(self) -> str:
        if not (find_spec("matplotlib") and find_spec("jinja2")):
            raise ValueError("the report needs two libraries here; pip install matplotlib jinja2")
        page = Page(self.summary, self._findings, self._titles, self._record["costs"])
        return page.render(self._title)

    def _repr_html_(self) -> str:
        return self._fragment

    def __repr__(self) -> str:
        return "\n".join(self.lines)


def report(
    model: Any,
    frame: Any,
    *,
    explainCols: Sequence[str] = (),
    totals: Sequence[str] | None = None,
    idCol: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> Report:
    """The report on how a fitted model clusters the rows of a Spark or pandas `frame`.

    `model` is any of our clustering models, a `KSelector`'s, an `AutoClustering`'s, or a pipeline
    or tuned model that ends in one. Columns are shown as they are before an encoder or scaler that
    comes right before it. `explainCols` are ranked and profiled too. The model's weights apply.
    `totals`, `idCol` and `labels` are as in `AutoClusteringModel.report`.

    The result shows itself in a notebook. It has `html`, `save(path)`, `table`, `summary` (as the
    command's summary.json) and `lines` (the command's digest).
    """
    before, stages = Stages.ending(flattened(model))
    described = column_labels(frame)
    for stage in before:
        frame = stage.transform(frame)
    rows = rows_of(stages, frame)
    weight, own = stages.model.input_columns().weight, stages.encoding.columns
    extra = [name for name in any_names("explainCols", explainCols) if name not in own]
    counts = count_spellings(rows, text_columns(rows, extra), weight)
    texts = [name for name, count in counts.items() if count.is_prose]
    levels = usable_levels(rows, [name for name in counts if name not in texts], weight)
    explained = Explained({n: levels.get(n) for n in extra if n not in texts}, levels, {}, texts)
    last = model
    while hasattr(last, "stages") or hasattr(getattr(last, "bestModel", None), "stages"):
        last = getattr(last, "bestModel", last).stages[-1]
    record = record_of(stages, last)
    record |= {"names": getattr(model, "names", {}), "labels": described}
    record["roles"] |= {name: ["explained", "", None] for name in extra}
    with collected(record["notes"]):
        findings = _examined(stages, rows, explained, idCol)
    record = _with_labels(record, labels, findings, frame)
    return _on_rows(stages, findings, record, frame, totals, idCol, findings)


def own_report(
    stages: Stages,
    fitted: Findings | None,
    record: Mapping[str, Any],
    missing: Sequence[str],
    data: Any,
    totals: Sequence[str] | None,
    key: str | None,
    labels: Mapping[str, str] | None,
) -> Report:
    """See `AutoClusteringModel.report`. `fitted` are the findings of the fit."""
    if data is None:
        if totals or key is not None:
            asked = option("totals" if totals else "idCol")
            raise ValueError(f"{asked} needs the rows; give the table too, as in report(frame)")
        assert fitted is not None
        return Report(stages, fitted, _with_labels(record, labels, fitted, None))
    notes = [note for note in record["notes"] if note != WITHHELD]
    # A close call that a refit gave to the earlier verdict goes the same way here.
    held = fitted.verdict if fitted and fitted.totals.get("verdictHeld") else None
    with collected(notes):
        rows, explained = explained_in(stages, record["roles"], data, missing)
        findings = _examined(stages, rows, explained, key, held)
    read = {} if isinstance(data, Table) else next(iter(how_read(data).values()), {})
    told = {"input": data.source if isinstance(data, Table) else read.get("source", "")}
    told |= {"notes": notes, "labels": record.get("labels", {}) | column_labels(data)}
    record = {name: value for name, value in record.items() if name != "updates"}
    record = _with_labels(record | told, labels, findings, data)
    return _on_rows(stages, findings, record, data, totals, key, fitted)


@progress_bar()
def _examined(
    stages: Stages, rows: Rows, explained: Explained, key: str | None, earlier: str | None = None
) -> Findings:
    if key is not None:
        typed(rows, text("idCol", key), "idCol")
    announce("Describing the clusters in these rows")
    with opened(stages, rows, explained.readers, stages.sampling) as source:
        features = features_of(source, stages.features)
        levels = {**stages.encoding.levels, **explained.levels}
        findings, _ = examine(source, features, levels, stages, explained.kinds, earlier)
    if key is not None:
        with muted(UnseenLevelWarning):
            findings = with_identifiers(findings, stages, rows, explained, key)
    return with_texts(findings, stages, rows, explained.texts, key)


@progress_bar()
def _on_rows(
    stages: Stages,
    findings: Findings,
    record: Mapping[str, Any],
    data: Any,
    totals: Sequence[str] | None,
    key: str | None,
    named: Findings | None,
) -> Report:
    """With the totals and the rules. The clusters keep the names that they have by `named`."""
    numbers = stages.assignment.numbers.tolist()
    summed = any_names("totals", () if totals is None else totals)
    names = names_of(numbers, named, record)
    told: dict[str, Any] = {"rows": findings.rows, "idColumn": key, "names": names}
    with muted(LeftOutWarning, UnseenLevelWarning):  # The first look at the rows has given them.
        if summed:
            table = profile_of(stages, names, data, summed, ())
            table = table.astype(object).where(table.notna(), None)
            told["totals"] = {
                name: {"amounts": [*table[f"{name} total"]], "shares": [*table[f"{name} share"]]}
                for name in summed
            }
        if len(numbers) > 1 and not stages.packed and tested_in(stages, rows_of(stages, data)):
            announce("Finding the rules")
            most = min(_RULES_PER_CLUSTER * len(numbers), _MAX_RULES)
            rules = rules_for(stages, names, data, most, record["labels"])
            told["rules"] = records(rules.drop(columns="name"))
    return Report(stages, findings, {**record, **told}, titles_of(numbers, named, record))


def _with_labels(
    record: Mapping[str, Any], given: Any, findings: Findings, data: Any
) -> dict[str, Any]:
    """The `given` labels win. They may be those of a larger table, as long as one is of this."""
    if given is None:
        return {"labels": {}, **record}
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise TypeError(f"labels must be a dict from a column's name to its label, not {given!r}")
    present = [c.name for c in data.contents().columns] if isinstance(data, Table) else []
    present += map(str, getattr(data, "columns", ()))
    known = list(dict.fromkeys([*findings.names, *record["roles"], *present]))
    found = {
        known[at]: label for name, label in given.items() for at in places_of(str(name), known)
    }
    if given and not found:
        raise ValueError(
            f"{option('labels')} names none of the columns, which are {listing(known, 12)}"
        )
    return {**record, "labels": record.get("labels", {}) | found}
