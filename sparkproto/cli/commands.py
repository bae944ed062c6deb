"""The commands. Each checks all that it can before it imports or starts Spark."""

from __future__ import annotations

import json
import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

from sparkproto import __version__
from sparkproto.cli import column_choice, saved_runs
from sparkproto.cli.column_choice import Choice, Wishes
from sparkproto.cli.column_names import listing
from sparkproto.cli.lazy_spark import LazySpark
from sparkproto.cli.output import ROWS, Output
from sparkproto.cli.progress import Progress, printable
from sparkproto.cli.recipe import Recipe
from sparkproto.tables.opening import open_table
from sparkproto.tables.options import ReadOptions
from sparkproto.tables.table import Column, Contents, Table, decimal_marks, note_conventions

if TYPE_CHECKING:
    from sparkproto.cli.job.inputs import Rows
    from sparkproto.cli.job.stages import Stages
    from sparkproto.kernels.features.levels import Levels

_RESULTS = (*ROWS, "model", "summary.json", "report.html")


class Reading(NamedTuple):
    rows: Rows
    contents: Contents
    choice: Choice
    levels: dict[str, Levels]  #: of the categorical columns in use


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

    @property
    def is_fitting(self) -> bool:
        """Only then are the rows used often enough to repay a cache."""
        return bool(self.arguments.command == "cluster")

    def output(self, entries: Sequence[str]) -> Output:
        output = Output(self.arguments.output, entries, self.arguments.overwrite, self.spark)
        if self.arguments.format != "table":
            output.refuse_to_replace(self.arguments.file)
        return output

    def open(
        self, check: Callable[[list[Column]], object], reading: ReadOptions
    ) -> tuple[Table, Contents]:
        """Read the input. `check` sees its first rows, where that can save starting Spark."""
        with _about(self.arguments.file):
            table = open_table(self.arguments.file, reading, self.spark)
        first = None if table.is_small else table.preview()
        if first is not None:
            check(first)
        if not table.is_small:
            self.spark()
            self.progress.say(f"Reading {self.arguments.file}")
        with _about(self.arguments.file):
            if self.is_fitting and not table.is_small and not table.row_groups():
                table.cache(self.cleanup)
            return table, table.contents()

    def rows(self, table: Table, contents: Contents, numeric: set[str]) -> Rows:
        from sparkproto.cli.job.inputs import FetchedRows, HeldRows, SparkRows
        from sparkproto.engine import session

        if table.is_small:
            if self.spark.is_submitted:
                self.spark()  # A cluster manager fails an application that starts no session.
            return HeldRows(table.arrow(contents.columns, numeric), not table.is_typed)
        if groups := table.row_groups():
            groups = replace(groups, marks=decimal_marks(contents.columns, numeric))
            as_frame = partial(table.frame, contents.columns, numeric)
            return FetchedRows(self.spark(), groups, contents.rows, as_frame)
        frame = table.frame(contents.columns, numeric)
        if self.is_fitting and not session.is_cached(frame):
            frame = session.keep(frame, self.cleanup)[0]
        return SparkRows(frame, contents.rows)

    def write(self, rows: Rows, stages: Stages, names: Sequence[str], output: Output) -> str:
        from sparkproto.cli.job.labelling import write_labelled

        given = self.arguments
        return write_labelled(rows, stages, names, given.skip_invalid, given.output_format, output)

    def choose(self) -> Reading:
        wishes = self.options(Wishes)
        table, contents = self.open(partial(column_choice.check_early, wishes=wishes), self.reading)
        choice = column_choice.choose(contents, wishes)
        rows = self.rows(table, contents, choice.numeric)
        names = [column.name for column in choice.used if column.name in choice.categorical]
        weight = choice.weight.name if choice.weight else None
        levels = rows.levels(names, weight, self.arguments.missing)
        # As a reason in a list, "it holds free text" is "free text".
        unfit = {n: re.sub(r"^it \w+ ", "", why) for n in names if (why := levels[n].unfit)}
        choice = choice.without(unfit)
        for name in (name for name, why in unfit.items() if why != "constant"):
            self.progress.note(f"{name!r} was left out, as {levels[name].unfit}")
        note_conventions(choice.used, self.reading)
        return Reading(rows, contents, choice, {n: levels[n] for n in names if n not in unfit})


def cluster(run: Run) -> None:
    if find_spec("matplotlib") is None:
        raise ValueError("the report needs matplotlib on this machine; pip install matplotlib")
    recipe, output, progress = run.options(Recipe), run.output(_RESULTS), run.progress
    earlier = None
    if recipe.align_to is not None:
        path = saved_runs.model_path(recipe.align_to, "--align-to")
        with _about(recipe.align_to):
            earlier = saved_runs.load(path, run.spark)
    rows, contents, choice, levels = run.choose()
    weight = choice.weight.numbers.total if choice.weight else contents.rows
    recipe = recipe.for_rows(contents.rows, weight)

    from sparkproto.cli.job import fitting
    from sparkproto.cli.job.summary import summarise
    from sparkproto.cli.report import page
    from sparkproto.cli.report.digest import digest
    from sparkproto.ml.base.local_models import save_locally

    with output.staged():
        for line in _describe(contents, choice):
            progress.say(line)
        result = fitting.run(rows, choice, levels, recipe, earlier, progress, run.cleanup)
        progress.say("Writing the results")
        stages, names = result.stages, [column.name for column in choice.clustered]
        rows_entry = run.write(rows, stages, names, output)
        output.write_folder("model", partial(save_locally, stages.pipeline))
        summary = {
            "input": run.arguments.file,
            "rows": contents.rows,
            **summarise(result, choice, recipe),
            "notes": progress.notes,
            "version": __version__,
        }
        output.write_text("report.html", page.render(summary, result))
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        output.write_text("summary.json", text + "\n")
    _show(digest(summary))
    _show([f"Wrote report.html, {rows_entry}, summary.json and model to {output.folder}"])


def predict(run: Run) -> None:
    path, output = saved_runs.model_path(run.arguments.model, "--model"), run.output(ROWS)
    if path == saved_runs.model_path(output.folder):
        raise ValueError("--output is the model's own folder; choose another")
    on_record = saved_runs.columns_on_record(path)
    reading = replace(run.reading, categorical=on_record.categorical, numeric=on_record.numeric)
    check = partial(column_choice.find_for_model, names=on_record.names)
    table, contents = run.open(check, reading)
    check(contents.columns)
    with _about(run.arguments.model):
        stages = saved_runs.load(path, run.spark)
    used = column_choice.find_for_model(
        contents.columns, [stages.packed] if stages.packed else stages.columns
    )
    if stages.packed and used[0].kind not in ("vector", "array"):
        raise ValueError(f"the model takes {stages.packed!r} as a Vector or array, which it is not")
    numbers = column_choice.numbers_for_model(
        contents.columns, [] if stages.packed else stages.numeric, on_record.units
    )
    note_conventions(numbers, run.reading)
    rows = run.rows(table, contents, column_choice.as_numbers(contents, numbers))
    with output.staged():
        run.progress.say(f"Assigning {contents.rows:,} rows")
        entry = run.write(rows, stages, [column.name for column in used], output)
    _show([f"Wrote {contents.rows:,} rows with their clusters to {output.folder}/{entry}"])


def inspect(run: Run) -> None:
    _, contents, choice, levels = run.choose()
    lines = _describe(contents, choice)
    numbers = [c for c in choice.used if c.name not in levels and c.name != choice.packed]
    width = max(len(name) for name in ["column", *(column.name for column in choice.used)])
    if numbers:
        lines += ["", f"{'column':<{width}} {'missing':>9} {'least':>12} {'mean':>12} {'most':>12}"]
    for column in numbers:
        found = column.numbers
        values = " ".join(f"{v:12.7g}" for v in (found.low, found.total / found.count, found.high))
        lines.append(f"{column.name:<{width}} {contents.rows - found.count:9,} {values}")
    lines += ["", f"{'column':<{width}} levels"] if levels else []
    for name, counted in levels.items():
        shares = [
            f"{n} {share:.0%}" for n, share in zip(counted.names, counted.shares, strict=True)
        ]
        lines.append(f"{name:<{width}} {listing(shares, 8)}")
    _show(lines)


def _describe(contents: Contents, choice: Choice) -> list[str]:
    def named(columns: Sequence[Column]) -> str:
        return listing([column.name for column in columns], 40)

    lines = [f"{contents.rows:,} rows. Columns to cluster on: {named(choice.clustered)}"]
    if categorical := [column for column in choice.used if column.name in choice.categorical]:
        lines.append(f"Taken as categories: {named(categorical)}")
    if choice.explained:
        lines.append(f"Ranked only: {named(choice.explained)}")
    if choice.weight:
        lines.append(f"Weight: {choice.weight.name}")
    by_reason = defaultdict(list)
    for name, why in choice.left_out.items():
        by_reason[why].append(name)
    return lines + [f"Left out ({why}): {listing(names, 40)}" for why, names in by_reason.items()]


@contextmanager
def _about(source: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _show(lines: Sequence[str]) -> None:
    print(*map(printable, lines), sep="\n", flush=True)
