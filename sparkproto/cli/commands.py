"""The commands. Each checks all that it can before it imports or starts Spark."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from importlib.util import find_spec
from typing import Any

from sparkproto import __version__
from sparkproto.cli import column_choice
from sparkproto.cli.column_choice import Choice, Wishes, listing
from sparkproto.cli.lazy_spark import LazySpark
from sparkproto.cli.output import ROWS, Output
from sparkproto.cli.progress import Progress, printable
from sparkproto.cli.recipe import Recipe
from sparkproto.tables.files import is_uri, literal
from sparkproto.tables.opening import open_table
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.table import Column, Contents, Table, note_conventions

_RESULTS = (*ROWS, "model", "summary.json", "report.html")


@dataclass(frozen=True)
class Run:
    """One invocation."""

    arguments: Namespace
    progress: Progress
    spark: LazySpark
    cleanup: ExitStack

    def options(self, kind: Any, **more: Any) -> Any:
        """A record of the arguments that are named like its fields."""
        given = vars(self.arguments)
        return kind(**{f.name: given[f.name] for f in fields(kind) if f.name in given}, **more)

    @property
    def reading(self) -> ReadOptions:
        return self.options(ReadOptions, note=self.progress.note)

    def output(self, entries: Sequence[str]) -> Output:
        output = Output(self.arguments.output, entries, self.arguments.overwrite, self.spark)
        if self.arguments.format != "table":
            output.refuse_to_replace(self.arguments.file)
        return output

    def open(self, check: Callable[[list[Column]], object]) -> tuple[Table, Contents]:
        """Read the input. `check` sees its first rows, where that can save starting Spark."""
        with _about(self.arguments.file):
            table = open_table(self.arguments.file, self.reading, self.spark)
        self.spark.is_brief = table.is_small
        first = table.preview()
        if first is not None:
            check(first)
        if not table.is_small:
            self.spark()
            self.progress.say(f"Reading {self.arguments.file}")
        with _about(self.arguments.file):
            return table, table.contents()

    def choose(self) -> tuple[Table, Contents, Choice]:
        wishes = self.options(Wishes)
        table, contents = self.open(lambda first: column_choice.check_early(first, wishes))
        choice = column_choice.choose(contents, wishes)
        note_conventions(choice.used, self.reading)
        return table, contents, choice

    def write_rows(self, output: Output, table: Table, rows: Any) -> str:
        kind = self.arguments.output_format or ("csv" if table.is_small else "parquet")
        return output.write_rows(rows, kind, as_one_file=table.is_small)


def cluster(run: Run) -> None:
    if find_spec("matplotlib") is None:
        raise ValueError("the report needs matplotlib on this machine; pip install matplotlib")
    recipe, output, progress = run.options(Recipe), run.output(_RESULTS), run.progress
    table, contents, choice = run.choose()
    recipe = recipe.for_rows(contents.rows)
    with output.staged():
        for line in _describe(contents, choice):
            progress.say(line)
        frame = table.frame(contents.columns, choice.numeric)

        from sparkproto.cli import job, report

        result = job.run(frame, choice, recipe, progress, run.cleanup)
        progress.say("Writing the results")
        rows_entry = run.write_rows(output, table, result.rows)
        result.pipeline.write().session(run.spark()).save(output.for_spark("model"))
        summary = {
            "input": run.arguments.file,
            "rows": contents.rows,
            **job.summarise(result, choice, recipe),
            "notes": progress.notes,
            "version": __version__,
        }
        output.write_text("report.html", report.render(summary, result))
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        output.write_text("summary.json", text + "\n")
    _show(report.digest(summary))
    _show([f"Wrote report.html, {rows_entry}, summary.json and model to {output.folder}"])


def predict(run: Run) -> None:
    path, output = _model_path(run.arguments.model), run.output(ROWS)
    if path == _model_path(output.folder, must_exist=False):
        raise ValueError("--output is the model's own folder; choose another")
    needed = _features_on_record(path)
    table, contents = run.open(lambda first: column_choice.find_for_model(first, needed))
    column_choice.for_model(contents.columns, needed)
    with output.staged():
        spark = run.spark()

        from pyspark.ml import PipelineModel

        from sparkproto.cli import job

        with _about(run.arguments.model):
            try:
                pipeline = PipelineModel.read().session(spark).load(literal(path))
            except (KeyError, TypeError) as error:
                raise ValueError(f"it is not a saved PipelineModel ({error!r})") from None
            features = job.features_of(pipeline)
        used = column_choice.for_model(contents.columns, features)
        note_conventions(used, run.reading)
        job.rename_features(pipeline, [c.name for c in used], run.arguments.skip_invalid)
        run.progress.say(f"Assigning {contents.rows:,} rows")
        frame = table.frame(contents.columns, column_choice.as_numbers(contents, used))
        entry = run.write_rows(output, table, job.label(pipeline, frame))
    _show([f"Wrote {contents.rows:,} rows with their clusters to {output.folder}/{entry}"])


def inspect(run: Run) -> None:
    _, contents, choice = run.choose()
    lines, used = _describe(contents, choice), choice.used
    width = max(len(column.name) for column in used)
    lines += ["", f"{'column':<{width}} {'missing':>9} {'least':>12} {'mean':>12} {'most':>12}"]
    for column in used:
        found = column.numbers
        values = " ".join(f"{v:12.7g}" for v in (found.low, found.total / found.count, found.high))
        lines.append(f"{column.name:<{width}} {contents.rows - found.count:9,} {values}")
    _show(lines)


def _describe(contents: Contents, choice: Choice) -> list[str]:
    def named(columns: Sequence[Column]) -> str:
        return listing([column.name for column in columns], 40)

    lines = [f"{contents.rows:,} rows. Columns to cluster on: {named(choice.features)}"]
    if choice.explained:
        lines.append(f"Ranked only: {named(choice.explained)}")
    if choice.weight:
        lines.append(f"Weight: {choice.weight.name}")
    by_reason = defaultdict(list)
    for name, why in choice.left_out.items():
        by_reason[why].append(name)
    return lines + [f"Left out ({why}): {listing(names, 40)}" for why, names in by_reason.items()]


def _model_path(given: str, must_exist: bool = True) -> str:
    """The model in a folder of results, or the model's own folder."""
    given = given.rstrip("/")
    if is_uri(given):
        return given if given.endswith("/model") else f"{given}/model"
    if os.path.isdir(os.path.join(given, "stages")):
        return os.path.realpath(given)
    if must_exist and not os.path.isdir(os.path.join(given, "model", "stages")):
        raise ValueError(f"--model {given} holds no model; name the --output of a cluster run")
    return os.path.realpath(os.path.join(given, "model"))


def _features_on_record(model: str) -> list[str]:
    """From the summary beside the model, if there is one. Only the model has the last word."""
    try:
        with open(os.path.join(model, os.pardir, "summary.json"), encoding="utf-8") as file:
            names = [str(name) for name in json.load(file)["columns"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return names if os.path.basename(model) == "model" else []


@contextmanager
def _about(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _show(lines: Sequence[str]) -> None:
    print(*map(printable, lines), sep="\n", flush=True)
