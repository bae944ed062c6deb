"""Free text that explains the clusters: its telling words name them, and its cells show them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as T

from sparkproto.auto.findings import Findings, Record
from sparkproto.auto.segments.words import count_words
from sparkproto.auto.stages import Stages
from sparkproto.cluster.typical_rows import Candidates
from sparkproto.core.arrays import Array
from sparkproto.core.cells.levels import MOST_CHARACTERS, spelled
from sparkproto.core.cells.types import PLAIN, sort_of
from sparkproto.core.disclosure import MIN_ROWS
from sparkproto.core.messages import UnseenLevelWarning, muted
from sparkproto.spark.reading.categories import some_rows
from sparkproto.spark.reading.held import HeldRows, Rows, as_arrow
from sparkproto.spark.row_step import Output

_MOST_TEXTS = 30_000  #: A cluster of 1% then has 300, which show its words.
#: The words are saved with the model. One that fewer of a cluster's texts have may be a name.
_FEWEST_TEXTS = 2 * MIN_ROWS
_WORDS_A_NAME, _TYPICAL_TEXTS, _BATCH_ROWS = 3, 3, 5000


def with_texts(
    findings: Findings, stages: Stages, rows: Rows, names: Sequence[str], key: str | None = None
) -> Findings:
    """With the words of the columns `names` first among each cluster's traits.

    The texts themselves go only into the `typical` rows, which a saved model does not keep.
    Those have their `id` from the column `key`, if one is named.
    """
    if not names:
        return findings
    shown = list(findings.typical[0]["values"]) if findings.typical else []
    inputs = dict.fromkeys([*names, *stages.columns.inputs, *filter(None, [key])])
    held = HeldRows.of(some_rows(rows, [*inputs], _MOST_TEXTS))
    labels, distances, kept = _scored(stages, held)
    cells = {
        name: as_arrow(held.find(name, "explainCols")).filter(kept)
        for name in (*names, *(name for name in shown if name in inputs))
    }
    k, words = len(findings.clusters), {}
    for name in names:
        batches = pa.table([labels, cells[name]], ["place", "text"]).to_batches(_BATCH_ROWS)
        words[name] = count_words(k, batches).telling(_FEWEST_TEXTS)
    clusters = [
        _described(cluster, {name: own[place] for name, own in words.items()}, stages)
        for place, cluster in enumerate(findings.clusters)
    ]
    cells = {name: own for name, own in cells.items() if sort_of(own.type) in PLAIN}
    order = np.lexsort((distances, np.asarray(cells[names[0]].is_null())))
    ids = as_arrow(held.find(key, "idCol")).filter(kept) if key else None
    typical = [
        {"cluster": place, "values": {name: _shown(own[row]) for name, own in cells.items()}}
        | ({} if ids is None else {"id": spelled(ids[row].as_py()) or None})
        for place in range(k)
        for row in order[labels[order] == place][:_TYPICAL_TEXTS]
    ]
    return replace(findings, clusters=clusters, typical=typical)


def _scored(stages: Stages, rows: HeldRows) -> tuple[Array, Array, Array]:
    """The place and the remoteness of each row that has a cluster, and a mask of those rows."""
    outputs = [Output(key, key, {key: T.DoubleType()}) for key in ("cluster", "remoteness")]
    step = replace(
        stages.row_step(), kernel=Candidates(stages.assignment.by_place), outputs=outputs
    )
    with muted(UnseenLevelWarning):
        found, kept = step.on_held(rows)
    return found["cluster"], found["remoteness"], kept


def _described(cluster: Record, words: dict[str, list[str]], stages: Stages) -> Record:
    """The words take the place of a trait that is only a number, such as an embedding's region."""
    found = {name: own for name, own in words.items() if own}
    if not found:
        return cluster | {"words": words}
    opaque = {name for name, kind in stages.encoding.kinds.items() if kind.is_opaque}
    columns = dict(zip(cluster["traits"], cluster.get("traitColumns", ()), strict=False))
    dropped = {trait for trait, name in columns.items() if name in opaque}
    lines = [f"{name} mentions {', '.join(own)}" for name, own in found.items()]
    lines += [
        line for line in cluster["description"].split("; ") if columns and line not in dropped
    ]
    name, first = next(iter(found.items()))
    traits = {"/".join(first[:_WORDS_A_NAME]): name}
    traits |= {trait: own for trait, own in columns.items() if trait not in dropped}
    told = {"traits": [*traits], "traitColumns": [*traits.values()], "words": words}
    return cluster | told | {"description": "; ".join(lines)}


def _shown(cell: pa.Scalar) -> Any:
    value = cell.as_py()
    if value is None or value != value:
        return None
    return float(value) if sort_of(cell.type) == "number" else str(value)[:MOST_CHARACTERS]
