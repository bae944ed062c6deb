"""The commands: from flags to calls of the library, and from its results to files and lines."""

from __future__ import annotations

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import sparkproto
from sparkproto.cli.console import Console, printable, show
from sparkproto.cli.flags import ANALYSIS, READING, as_flag
from sparkproto.cli.lazy_spark import LazySpark
from sparkproto.cli.output import ROWS, OutputFolder, is_uri

_RESULTS = (*ROWS, "model", "summary.json", "report.html")
_REPORTING = ("totals", "idCol", "labels")
#: The rows get these if a flag asks for them, or did when the model was saved.
_OPTIONAL_COLUMNS = {
    "nameCol": "cluster_name",
    "probabilityCol": "probability",
    "coverageCol": "coverage",
}
#: At its peak, a command on the driver takes about twice the memory of the table, and these more.
_USUAL_COPIES = 2
_COPIES = {"profile": 3, "drift": 3, "report": 3, "update": 4, "migration": 4, "explain": 10}


@dataclass(frozen=True)
class Run:
    """One invocation."""

    arguments: Namespace
    console: Console
    spark: LazySpark
    cleanup: ExitStack

    def given(self, names: Sequence[str]) -> dict[str, Any]:
        return {n: value for n in names if (value := getattr(self.arguments, n, None)) is not None}

    def output(self, entries: Sequence[str]) -> OutputFolder:
        output = OutputFolder(self.arguments.output, entries, self.arguments.overwrite, self.spark)
        if self.arguments.format != "table":
            output.refuse_to_replace(self.arguments.file)
        return output

    def results(self, entries: Sequence[str] = _RESULTS) -> OutputFolder:
        if not (find_spec("matplotlib") and find_spec("jinja2")):
            raise ValueError("the report needs two libraries here; pip install matplotlib jinja2")
        return self.output(entries)

    def table(self, path: str | None = None, **more: Any) -> Any:
        """The input, or the table at `path` as the same flags read it."""
        if self.spark.is_submitted:
            self.spark()  # A cluster manager fails an application that starts no session.
        self.spark.work_share = self._work_share(more.get("like"))
        path = self.arguments.file if path is None else path
        table = sparkproto.open_table(path, self.spark, **self.given(READING), **more)
        return self.cleanup.enter_context(table)

    def _work_share(self, model: Any) -> float:
        """How large a table the driver has room for, against one that is fitted on a sample."""
        command = self.arguments.command
        takes_all = bool(self.given(["sampleSize", "minSize", "maxSize", "groupCols"]))
        if model is not None and command != "predict":
            is_limited = bool(model.getMinSize() or model.getMaxSize())
            takes_all = is_limited or model.getSampleSize() != "auto"
        if takes_all or getattr(self.arguments, "output_format", None) == "csv":
            return 0.0
        return _USUAL_COPIES / _COPIES.get(command, _USUAL_COPIES)

    def load(self, given: str, flag: str) -> Any:
        """The model of an earlier run. Spark starts only for a URI."""
        path = _model_path(given)
        if not is_uri(path) and not _is_model(path):
            raise ValueError(f"{flag} {given} holds no model; name the --output of a cluster run")

        def loaded(kind: Any) -> Any:
            reader = kind.read()
            return (reader.session(self.spark()) if is_uri(path) else reader.local()).load(path)

        try:
            by_group = loaded(sparkproto.GroupedClusteringModel)
        except ValueError:
            return loaded(sparkproto.AutoClusteringModel)
        if self.arguments.command != "predict" or self.arguments.names is not None:
            raise ValueError(
                f"{flag} {given} has a model for each group, which only a plain predict takes"
            )
        return by_group

    def model(self, given: str | None = None, flag: str = "--model") -> Any:
        """The same, as this run's flags would have it."""
        model = self.load(self.arguments.model if given is None else given, flag)
        return self.named(model.setParams(**self.given(["handleInvalid"])))

    def named(self, model: Any) -> Any:
        names = getattr(self.arguments, "names", None)
        return model if names is None else model.withNames(names)

    def write_rows(
        self, model: Any, table: Any, output: OutputFolder, explains: bool = False
    ) -> tuple[str, int]:
        """The entry's name and its rows. The model is left with the names of the new columns."""
        names = {"predictionCol": "cluster", "distanceCol": "distance"}
        analysis = model.getEstimator() if model.hasParam("estimator") else model
        if analysis.getOutliers() != "keep":
            names["outlierCol"] = "outlier"
        for param, name in _OPTIONAL_COLUMNS.items():
            was_saved = model.hasParam(param) and model.isDefined(param)
            if was_saved or getattr(self.arguments, param, False):
                names[param] = name
        model.setParams(**{param: table.unused_name(name) for param, name in names.items()})
        rows = model.explain(table) if explains else model.transform(table)
        kind = self.arguments.output_format or ("csv" if rows.is_text else "parquet")
        is_one = rows.is_text and kind == "csv" and not is_uri(output.folder)
        write = partial(rows.write, format=kind, one_file=is_one)
        entry = f"rows.{kind}"
        if rows.is_held and is_uri(output.folder):
            output.copy_in(entry, write)
        else:
            output.write_in(entry, write)
        return entry, rows.count

    def write_results(self, fit: Callable[[Any], Any], table: Any, output: OutputFolder) -> None:
        with output.staged():
            model = fit(table)
            self.console.say("Writing the results")
            entry, _ = self.write_rows(model, table, output)
            output.write_model(model)
            report = self.write_report(model, table, output)
        written = f"Wrote report.html, {entry}, summary.json and model to {output.folder}"
        _show([*report.lines, written])

    def write_report(self, model: Any, table: Any, output: OutputFolder) -> Any:
        asked = self.given(_REPORTING)
        if self.arguments.command == "report" or asked.keys() & {"totals", "idCol"}:
            asked["frame"] = table
        report = model.report(**asked)
        output.write_text("report.html", report.html)
        text = json.dumps(report.summary, indent=2, ensure_ascii=False, allow_nan=False)
        output.write_text("summary.json", text + "\n")
        return report

    def tell(self, figures: Any, lines: Sequence[str]) -> None:
        _show(json.dumps(figures, indent=2).split("\n") if self.arguments.json else lines)


def cluster(run: Run) -> None:
    output, previous, last = run.results(), run.arguments.previous, run.arguments.continueFrom
    if last is not None:
        given = run.given([*ANALYSIS, "previous", "groupCols"])
        if extra := [as_flag(name) for name in given if name != "handleInvalid"]:
            raise ValueError(f"--continue-from keeps the earlier settings; drop {extra[0]}")
        model = run.model(last, "--continue-from")
        return run.write_results(model.refit, run.table(like=model), output)
    estimator = sparkproto.AutoClustering(**run.given(ANALYSIS))
    if keys := run.arguments.groupCols:
        if extra := [*map(as_flag, run.given(["previous", "names", *_REPORTING]))]:
            raise ValueError(f"{extra[0]} is for one model, and cannot go with --by")
        return run.write_results(
            sparkproto.GroupedClustering(estimator, keys).fit, run.table(), output
        )
    earlier = previous and run.load(previous, "--align-to")

    def fit(table: Any) -> Any:
        model = estimator.fit(table)
        return run.named(model.alignedTo(earlier, previous) if earlier else model)

    return run.write_results(fit, run.table(), output)


def report(run: Run) -> None:
    model, output = run.model(), run.results(["summary.json", "report.html"])
    table = run.table(like=model)
    with output.staged():
        lines = run.write_report(model, table, output).lines
    _show([*lines, f"Wrote report.html and summary.json to {output.folder}"])


def update(run: Run) -> None:
    model, output = run.model(), run.results()
    run.write_results(partial(model.update, **run.given(["decay"])), run.table(like=model), output)


def predict(run: Run, explains: bool = False) -> None:
    model, output = run.model(), run.output(ROWS)
    if _model_path(run.arguments.model) == _model_path(output.folder):
        raise ValueError("--output is the model's own folder; choose another")
    table = run.table(like=model)
    with output.staged():
        entry, count = run.write_rows(model, table, output, explains)
    _show([f"Wrote {count:,} rows with their clusters to {output.folder}/{entry}"])


def explain(run: Run) -> None:
    predict(run, explains=True)


def merge(run: Run) -> None:
    clusters, name = run.arguments.clusters, run.arguments.into
    _edit(run, lambda model, table: model.merge(clusters, name, table))


def split(run: Run) -> None:
    _edit(run, lambda model, table: model.split(table, run.arguments.cluster, **run.given(["k"])))


def _edit(run: Run, edit: Callable[[Any, Any], Any]) -> None:
    """The names come afterwards, so that they may be those of the new clusters."""
    model, output = run.load(run.arguments.model, "--model"), run.results()
    model.setParams(**run.given(["handleInvalid"]))
    run.write_results(lambda table: run.named(edit(model, table)), run.table(like=model), output)


def compare(run: Run) -> None:
    model, other = run.model(), run.model(run.arguments.other, "--other")
    _tell_flows(run, lambda: model.compare(other, run.table(like=model)))


def migration(run: Run) -> None:
    def counted() -> Any:
        before, after = run.table(run.arguments.before), run.table()
        return sparkproto.migration(before, after, **run.given(["keyCol", "totals", "clusterCol"]))

    _tell_flows(run, counted)


def _tell_flows(run: Run, count: Callable[[], Any]) -> None:
    page = run.arguments.html
    if page and os.path.lexists(page) and not run.arguments.overwrite:
        raise ValueError(f"--html {page} already exists; pass --overwrite to replace it")
    found = count()
    if page:
        found.save(page)
    moved = None if math.isnan(found.moved) else found.moved
    figures = {"moved": moved, "new": found.new, "lost": found.lost, "flows": _records(found.flows)}
    run.tell(figures, repr(found).split("\n"))


def inspect(run: Run) -> None:
    _show(sparkproto.AutoClustering(**run.given(ANALYSIS)).inspect(run.table()).lines())


def profile(run: Run) -> None:
    model = run.model()
    found = model.profile(run.table(like=model), **run.given(["totals", "words"])).reset_index()
    shares = {name: "{:.1%}".format for name in found if name.endswith("share")}
    lines = found.to_string(index=False, formatters=shares, float_format="{:,.2f}".format)
    run.tell(_records(found), lines.split("\n"))


def rules(run: Run) -> None:
    model, lines = run.model(), []
    found = model.rules(run.table(like=model), **run.given(["maxRules"]))
    for (number, name), own in found.groupby(["cluster", "name"]):
        lines.append(f"Cluster {number}: {name}")
        for rule in own.itertuples():
            figures = f"precision {rule.precision:4.0%}, recall {rule.recall:4.0%}"
            lines.append(f"  {figures}: {rule.condition}")
    run.tell(_records(found), lines)


def sql(run: Run) -> None:
    text = run.model().toSql(**run.given(["dialect"]), names=run.arguments.names is not None)
    if sys.stdout.isatty():
        _show(text.split("\n"))
    else:  # A file must get every character of a column's name.
        print(text)


def drift(run: Run) -> None:
    model = run.model()
    found = model.drift(run.table(like=model))
    tables = {name: _records(getattr(found, name).reset_index()) for name in ("shares", "columns")}
    figures = {name: getattr(found, name) for name in ("drifted", "psi", "misfits")}
    run.tell(figures | tables, found.lines)


def _records(table: Any) -> Any:
    return json.loads(table.to_json(orient="records", double_precision=15))


def _model_path(given: str) -> str:
    """The model in a folder of results, or the model's own folder."""
    given = given.rstrip("/")
    if is_uri(given):
        return given if given.endswith("/model") else f"{given}/model"
    return os.path.realpath(given if _is_model(given) else os.path.join(given, "model"))


def _is_model(folder: str) -> bool:
    parts = ("stages", "records", "sparkproto-saving")  # A killed save leaves it in the last.
    return any(os.path.isdir(os.path.join(folder, part)) for part in parts)


def _show(lines: Sequence[str]) -> None:
    show("".join(printable(line) + "\n" for line in lines), sys.stdout)
