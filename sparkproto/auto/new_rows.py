"""New rows as a fitted analysis reads them: opened for a pass, or given their clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import types as T

from sparkproto.auto.columns.choice import require_numbers
from sparkproto.auto.segments.names import name_output
from sparkproto.auto.stages import Stages
from sparkproto.cluster.explanation import Explainer
from sparkproto.cluster.lloyd import HasSampling
from sparkproto.columns.encoder import whole_kinds
from sparkproto.columns.kinds import Declared, Kind
from sparkproto.core.cells.levels import Levels
from sparkproto.core.cells.names import find, places_of, unused_name
from sparkproto.core.cells.numbers import NumberFormat, missing_levels
from sparkproto.core.cells.types import Reader
from sparkproto.io.frames import as_rows, how_read
from sparkproto.io.table import PACKED, Column, Table, note_conventions
from sparkproto.io.writing import OutputRows
from sparkproto.spark.reading.categories import count_levels, count_spellings
from sparkproto.spark.reading.columns import Columns
from sparkproto.spark.reading.frames import names_in, require_either_frame
from sparkproto.spark.reading.held import Rows
from sparkproto.spark.reading.source import Source, open_source
from sparkproto.spark.row_step import Output, RowStep
from sparkproto.spark.sample.opening import open_streamed_sample


def rows_of(stages: Stages, data: Any, numeric: Sequence[str] = ()) -> Rows:
    """The rows of a frame or a file. Its weights and the `numeric` columns are numbers too."""
    if isinstance(data, Table):
        weight = stages.model.input_columns().weight
        return rows_of_table(stages, data, [*numeric, *filter(None, [weight])])
    rows = as_rows(data)
    refuse_other_units(stages, data)
    return rows


class Explained(NamedTuple):
    """The columns that are described, but not clustered on."""

    readers: Mapping[str, Reader | None]  #: of them all; None for a number
    levels: Mapping[str, Levels]
    kinds: Mapping[str, Kind]
    texts: Sequence[str] = ()  #: free text, which has no reader


def explained_in(
    stages: Stages, roles: Mapping[str, Any], data: Any, missing: Sequence[str]
) -> tuple[Rows, Explained]:
    """The rows of `data`, and those of the fit's explained columns that they have."""
    is_table = isinstance(data, Table)
    present = (
        [c.name for c in data.contents().columns] if is_table else getattr(data, "columns", ())
    )
    specs = {
        name: kind
        for name, (role, kind, *_) in roles.items()
        if role == "explained" and kind != "empty" and places_of(name, [*map(str, present)])
    }
    texts = [name for name, kind in specs.items() if kind == "text"]
    numbers, categories, others = Declared.of({n: specs[n] for n in specs if n not in texts})
    rows, blanks = rows_of(stages, data, list(numbers)), (*missing_levels(), *missing)
    counted = count_levels(rows, categories, stages.model.input_columns().weight, blanks)
    levels = {name: found for name, found in counted.items() if found.names}
    kinds = {name: replace(kind, missing=blanks) for name, kind in others.items()}
    # What the fit's rows showed of a kind, such as its common tags, was not kept.
    kinds |= whole_kinds(rows, kinds, None)
    for name, count in count_spellings(rows, [n for n in kinds if not kinds[n].parts]).items():
        kinds[name] = kinds[name].settled(name, count)
    kinds = {name: kind for name, kind in kinds.items() if kind.parts}
    return rows, Explained({**dict.fromkeys(numbers), **levels, **kinds}, levels, kinds, texts)


def columns_read(stages: Stages, others: Mapping[str, Reader | None]) -> Columns:
    """What `opened` reads."""
    read, weight = stages.columns, stages.model.input_columns().weight
    like = replace(next(iter(stages.encoding.formats.values()), NumberFormat()), unit=None)
    extra = {name: reader or like for name, reader in others.items()}
    columns = replace(
        read, weight=weight, keep_empty=True, nonzero=False, coded={**read.coded, **extra}
    )
    return (
        replace(columns, appended=list(extra))
        if stages.packed
        else replace(columns, features=[*read.features, *extra])
    )


@contextmanager
def opened(
    stages: Stages,
    rows: Rows,
    others: Mapping[str, Reader | None] | None = None,
    sampling: HasSampling | None = None,
) -> Iterator[Source]:
    """The model's columns as they are before its encoding, and then the `others`.

    Those without a reader hold numbers, with the model's decimal mark and missing values. Under
    `sampling`, a large table gives a sample, and the caller has to take a pass over its `whole`.
    """
    columns, extra = columns_read(stages, others or {}), list(others or ())

    def check_width(width: int) -> None:
        stages.listed[0].check_width(width - len(extra))

    if sampling and sampling.takes_sample():
        width = stages.listed[0].numFeatures + len(extra)
        size, seed = sampling.sample_size_for(len(stages.centers), width), stages.model.getSeed()
        opening = open_streamed_sample(rows, columns, width, size, seed, check_width)
    else:
        opening = open_source(rows, columns, check_width=check_width)
    with opening as source:
        yield replace(source, feature_names=[*stages.encoding.columns, *extra])


def refuse_other_units(stages: Stages, frame: Any) -> None:
    """`read_table` takes the unit off the numbers, and notes it on the frame."""
    read = how_read(frame)
    for name, written in stages.encoding.formats.items():
        written.refuse_other_unit(name, read.get(name, {}).get("unit"))


def _holds_booleans(column: Column) -> bool:
    words = {word.lower() for word in column.numbers.words}
    return column.stores == "text" and bool(words) and words <= {"true", "false"}


def rows_of_table(stages: Stages, table: Table, extra: Sequence[str] = ()) -> Rows:
    """The `extra` columns are read as numbers, beside those of the model."""
    encoding, packed = stages.encoding, stages.packed

    def found_in(columns: list[Column]) -> dict[str, Column]:
        names = [packed] if packed else encoding.columns
        found = {name: find(columns, name, "the model's column") for name in names}
        return found | {name: find(columns, name, "the column") for name in extra}

    if (first := table.preview()) is not None:  # This may save starting Spark.
        found_in(first)
    contents = table.contents()
    used = found_in(contents.columns)
    if packed and used[packed].stores not in PACKED:
        raise ValueError(f"the model takes {packed!r} as a Vector or array, which it is not")
    numbers = {name: used[name] for name in [*([] if packed else encoding.numeric), *extra]}
    with_words = {name for name, own in encoding.formats.items() if own.skips_words}
    numbers = {name: column for name, column in numbers.items() if name not in with_words}
    # The model's own formats read true and false as 1 and 0.
    numbers = {n: c for n, c in numbers.items() if n in extra or not _holds_booleans(c)}
    for name, column in numbers.items():
        if column.stores != "empty":  # New rows may lack a feature altogether.
            require_numbers(column)
        if name in encoding.formats:
            encoding.formats[name].refuse_other_unit(column.name, column.format().unit)
    spelt = {used[name].name for name, kind in encoding.kinds.items() if not kind.takes_numbers}
    spelt |= {used[n].name for n in encoding.categorical if encoding.levels[n].parts_equal_numbers}
    # A level that is a number is found under any spelling but that with a decimal comma.
    commas = {used[n].name for n in encoding.categorical if used[n].mark == ","}
    carried = contents.as_numbers(list(numbers.values())) | (commas & contents.plain_numbers())
    rows = table.rows(carried - spelt)
    if not table.is_kept:  # Otherwise these are the rows that were just fitted.
        note_conventions(list(numbers.values()), table.options)
        # What the executors warn of stays in their logs.
        levels = (
            {}
            if table.is_small
            else {used[name].name: encoding.levels[name] for name in encoding.categorical}
        )
        for name, count in count_spellings(rows, list(levels)).items():
            levels[name].warn_of_unseen(name, {text: n for text, (_, n) in count.listed.items()})
    return rows


def transformed(stages: Stages, data: Any, step: RowStep | None = None) -> Any:
    """See `AutoClusteringModel.transform`. A `step` takes the place of the stages' own."""
    if not isinstance(data, Table):
        require_either_frame(data)
        refuse_other_units(stages, data)
    return with_clusters(step or stages.row_step(), partial(rows_of_table, stages), data)


def explained(stages: Stages, names: Mapping[int, str] | None, data: Any) -> Any:
    """See `AutoClusteringModel.explain`. With `names`, the runner-up's is given too."""
    if isinstance(data, Table):
        taken = [column.name for column in data.contents().columns]
    else:
        require_either_frame(data)
        taken = names_in(data)
    step, assignment, encoding = stages.row_step(), stages.assignment, stages.encoding
    if len(assignment.centers) < 2:
        raise ValueError("the model has one cluster, so no row has a runner-up; split it first")
    columns, starts = encoding.used, np.unique(encoding.sources, return_index=True)[1]
    rest = [unused_name("(cluster size)", columns)] if assignment.has_rest else []
    added = [Output("", "runnerUp", {"runnerUp": T.IntegerType()})]
    if names:
        added.append(replace(name_output("runnerUpName", names), results=added[0].results))
    added += [
        Output("", "lead", {"lead": T.DoubleType()}),
        Output.maps("reasons", [*columns, *rest]),
        Output.maps("outlierReasons", columns),
    ]
    taken += [output.name for output in step.outputs]
    outputs = [*step.outputs, *(replace(own, name=unused_name(own.name, taken)) for own in added)]
    kernel = Explainer(assignment, step.kernel, starts, bool(rest))
    return transformed(stages, data, replace(step, kernel=kernel, outputs=outputs))


def with_clusters(step: RowStep, rows_of: Callable[[Table], Rows], data: Any) -> Any:
    """A frame or a file's table with the outputs of `step`."""
    if not isinstance(data, Table):
        return step.on(data)
    labelled = data.extended(lambda table: step.on(rows_of(table)))
    is_text = data.is_small and not data.is_typed
    return OutputRows(labelled, data.contents().rows, is_text, data.carried_types)
