"""A few conditions on the raw columns that pick out each cluster."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import starmap
from typing import Any

import pandas as pd

from sparkproto.auto.new_rows import opened, rows_of
from sparkproto.auto.report.wording import in_words
from sparkproto.auto.segments.baseline import labelling, measures_of, sample_of
from sparkproto.auto.segments.histograms import Measure, Measuring
from sparkproto.auto.segments.rule_text import RuleWriter
from sparkproto.auto.segments.rule_tree import Condition, fit_rules, rule_totals
from sparkproto.auto.stages import Stages
from sparkproto.core.dataset import DerivedDataset
from sparkproto.core.messages import listing
from sparkproto.spark.reading.expressions import sort_in
from sparkproto.spark.reading.frames import is_pandas
from sparkproto.spark.reading.held import Rows


def tested_in(stages: Stages, rows: Rows) -> list[Measure]:
    """The measures that a rule can test in these rows."""
    return [
        measure._replace(blank=measure.kind.blank, unnamed=tuple(measure.kind.unnamed_codes))
        for measure in measures_of(stages.encoding)
        if measure.kind.has_rules(sort_in(rows, stages.encoding.columns[measure.column]))
    ]


def rules_for(
    stages: Stages,
    names: Mapping[int, str],
    data: Any,
    most: int,
    labels: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Given the columns' `labels`, each rule also has its conditions in `words`."""
    encoding, k, numbers = stages.encoding, len(stages.centers), stages.assignment.numbers
    if stages.packed:
        raise ValueError(f"rules need plain columns, but the model reads {stages.packed!r} whole")
    rows = rows_of(stages, data)
    if not (measures := tested_in(stages, rows)):
        raise ValueError(
            f"rules need plain columns, but the model reads only {listing(encoding.columns, 6)}; "
            "profile gives the words that mark each cluster's texts"
        )
    if (how := encoding.numbers.rows) != "none":  # No threshold on a raw value tells a shape.
        amounts = [measure for measure in measures if measure.kind.is_amount]
        among = tuple(measure.column for measure in amounts)
        measures += [measure._replace(among=among, is_share=how == "share") for measure in amounts]
    counts = {
        at: max(measure.kind.named_codes, default=-1) + 1
        for at, measure in enumerate(measures)
        if measure.kind.is_nominal
    }
    view = Measuring(labelling(stages), measures)
    with opened(stages, rows, sampling=stages.sampling) as source:
        sample = view(source.data.run(sample_of(source.data)).standing_for_all())
        if not len(sample):
            raise ValueError("no row has a value to cluster on")
        rules = fit_rules(sample, counts, most)
        taken, holes = DerivedDataset(source.whole or source.data, view).aggregate(
            rule_totals, rules, k
        )
        if source.whole:
            source.whole.report()
    used = {measures[at]: bool(holes[at]) for rule in rules for at in rule.conditions}
    writer, found = RuleWriter(encoding, rows, used, is_pandas(data)), []
    for (place, conditions), weights in zip(rules, taken, strict=True):
        tests = [test for at, own in conditions.items() for test in writer.tests(measures[at], own)]
        cluster, right = int(numbers[place]), weights[place]
        quality = right / weights.sum(), right / taken[:, place].sum()
        found.append((cluster, names[cluster], " AND ".join(tests) or "true", *quality))
    table = pd.DataFrame(found, columns=["cluster", "name", "condition", "precision", "recall"])
    if labels is not None:

        def words(at: int, condition: Condition) -> str:
            measure, name = measures[at], encoding.columns[measures[at].column]
            return in_words(labels.get(name, name), measure, condition, used[measure])

        table["words"] = [[*filter(None, starmap(words, r.conditions.items()))] for r in rules]
    return table.sort_values(["cluster", "recall"], ascending=[True, False], ignore_index=True)
