"""The notes on what an analysis guessed, each with the way to undo it."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from sparkproto.auto.columns.choice import ColumnChoice
from sparkproto.auto.columns.identifiers import is_named_like_a_key, note_repeats
from sparkproto.auto.columns.inspection import Inspection
from sparkproto.auto.findings import Findings
from sparkproto.auto.stages import Stages
from sparkproto.columns.kinds import Declared
from sparkproto.core.messages import (
    FitWarning,
    LeftOutWarning,
    MissingCodeWarning,
    ReadingWarning,
    counted,
    listing,
    option,
    warn,
)
from sparkproto.io.table import Table

#: The reasons to leave a column out that the user gave, or that have a note of their own.
_UNNOTED = ("excluded", "not_named", "ignored_category", "misfit")
# These decide only whether a note is given, and change no cluster.
_MIN_OUTLIER_SHARE = 0.25  #: of a column's total
_MIN_SHARE_ALONG_SIZE = 0.8  #: of the variance between the centers
_MOST_RATINGS = 11  #: A column with no more values, as 0 to 10, is a scale and no amount.
_FEWEST_ROWS = 20  #: On fewer, a column may agree with the clusters by chance.
_MIN_AGREEMENT = 0.95  #: of the weight, on which a column and the clusters must agree


def note_columns(table: Table, choice: ColumnChoice) -> None:
    by_way = defaultdict(list)
    for name, reason in choice.left_out.items():
        if reason.code not in _UNNOTED:
            by_way[_way_in(reason.code)].append(f"{name!r} ({reason})")
    for way, names in by_way.items():
        warn(LeftOutWarning, f"left out: {listing(names, 12)}; {way}")
    for column in table.contents().columns:
        why, numbers = choice.left_out.get(column.name), column.numbers
        if why and why.code == "identifier" and column.stores == "number" and numbers.whole:
            note_repeats(column.name, numbers.distinct.count, numbers.count)
    for column in choice.features:
        if (
            column.name not in choice.named
            and column.numbers.whole
            and is_named_like_a_key(column.name)
        ):
            warn(
                ReadingWarning,
                f"{column.name!r} has too few values for an identifier, and was read as a "
                f"measurement; if its numbers are codes, pass it in {option('categoricalCols')} "
                f"or {option('excludeCols')}",
            )


def _way_in(code: str) -> str:
    """How to bring in a column that was left out for this reason."""
    if code in ("constant", "empty", "no_values"):
        return "a column needs two values to tell rows apart"
    if code in ("free_text", "unique_levels", "rare_levels"):
        return (
            f"in {option('explainCols')}, a text's words name the clusters; to cluster on it, add "
            "its embedding or group its values into fewer"
        )
    if code in ("text", "text_like_numbers"):
        return f"{option('categories', 'cluster')} takes text as categories"
    if code in ("mixed_units", "text_with_numbers"):
        return (
            f"convert it to numbers in one unit, with its words in {option('missingValues')}, or "
            f"pass it in {option('categoricalCols')}"
        )
    if code in ("packed", "not_numeric"):
        return (
            f"{option('kinds')} takes a list as an embedding or as tags, and a map as counts; "
            "derive a number or a text from any other type"
        )
    return f"{option('featuresCols')} takes any column that it names"


def note_outliers(findings: Findings, choice: ColumnChoice) -> None:
    count, held = findings.totals["numOutliers"], findings.outlier_shares
    amounts = [
        c.name
        for c in choice.features
        if c.numbers.low >= 0 and held.get(c.name, 0) >= _MIN_OUTLIER_SHARE
    ]
    shares = listing([f"{held[name]:.0%} of the total of {name!r}" for name in amounts], 5)
    if count:
        they = "it holds" if count == 1 else "they hold"
        though = f", though {they} {shares}" if amounts else ""
        warn(
            FitWarning,
            f"{counted(count, 'outlier')} moved no center{though}; {option('outliers', 'keep')} "
            "lets every row count",
        )


def note_fit(stages: Stages, choice: ColumnChoice) -> None:
    summary: Any = stages.model.summary
    if not summary.converged:
        warn(FitWarning, f"the fit had not converged after {summary.numIter} iterations")
    declared = Declared.of(choice.scales).numbers
    logged = [n for n in stages.encoding.logged if not (n in declared and declared[n].takes_log)]
    if logged:
        warn(
            ReadingWarning,
            f"read on a log scale, for a long tail: {listing([*map(repr, logged)], 12)}; "
            f"{option('kinds', {logged[0]: 'linear'})} or {option('scaling', 'standard')} does not",
        )
    for code, names in stages.encoding.codes.by_value(stages.encoding.columns).items():
        value = int(code) if code.is_integer() else code
        warn(
            MissingCodeWarning,
            f"{value} lies far outside the other values of {listing(names, 12)}, and was taken "
            f"for a code for a missing value; pass {option('missingValues', [value])} if it is "
            f"one, or {option('missingCodes', 'none')} if it is real",
        )


def note_squeezed(found: Inspection, profile: pd.DataFrame) -> None:
    """Scaling by the whole range lets one far value take nearly all of a column's weight away."""
    by_feature = profile.groupby("feature")
    bulk = by_feature["q3"].max() - by_feature["q1"].min()
    for feature in found.choice.features:
        if 0 < bulk[feature.name] < 0.01 * (feature.numbers.high - feature.numbers.low):
            warn(
                FitWarning,
                f"far values in {feature.name!r} squeeze most of its rows into under 1% of its "
                f"range, so it barely counts; {option('outliers', 'auto')} or "
                f"{option('scaling', 'robust')} avoids that",
            )


def note_sizes(stages: Stages, findings: Findings, choice: ColumnChoice) -> None:
    """The centers of amounts may lie along the line on which all of them grow together."""
    encoding, centers = stages.encoding, stages.centers
    are_amounts = len(choice.features) > 2 and all(
        c.numbers.low >= 0 and not (c.numbers.whole and c.numbers.distinct.count <= _MOST_RATINGS)
        for c in choice.features
    )
    if choice.packed or not are_amounts or encoding.numbers.rows != "none" or len(centers) < 2:
        return
    weights = np.array([cluster["weight"] for cluster in findings.clusters])
    gaps = centers - np.average(centers, axis=0, weights=weights)
    line = np.isin(encoding.columns, encoding.numeric)[encoding.sources]
    if weights @ (gaps @ line) ** 2 / line.sum() > _MIN_SHARE_ALONG_SIZE * weights @ (gaps**2).sum(
        axis=1
    ):
        warn(
            FitWarning,
            "the clusters differ only in size, with all the numbers high or all of them low; "
            f"{option('rowScaling', 'share')} clusters the rows by their shape",
        )


def note_repeated_column(findings: Findings, profile: pd.DataFrame, choice: ColumnChoice) -> None:
    """A column repeats the clusters if each cluster has a value of its own there.

    Several such columns bear each other out, and get no note.
    """
    weights = np.array([cluster["weight"] for cluster in findings.clusters])
    effects = {row["feature"]: row["effect"] for row in findings.ranking}
    rows = sum(cluster["size"] for cluster in findings.clusters)
    if len(choice.clustered) < 2 or not effects or rows < _FEWEST_ROWS:
        return
    repeated = []
    for name in (column.name for column in choice.clustered):
        if name in findings.clusters[0]["shares"]:
            shares = [cluster["shares"][name] for cluster in findings.clusters]
            values = [max(own, key=own.__getitem__, default=None) for own in shares]
            agreed = np.average([max(own.values(), default=0) for own in shares], weights=weights)
        else:
            own = profile[profile["feature"] == name]
            values = own["median"].tolist()
            agreed = effects[name] if (own["q1"] == own["q3"]).all() else 0.0
        if agreed >= _MIN_AGREEMENT and len({*values}) == len(values):
            repeated.append(name)
    if len(repeated) == 1:
        warn(
            FitWarning,
            f"the clusters merely repeat the column {repeated[0]!r}; if it was made from the "
            f"others, pass it in {option('explainCols')}",
        )
