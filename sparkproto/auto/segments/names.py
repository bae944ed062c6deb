"""The clusters' names: the user's own, or else a few words on what sets each apart."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pyspark.sql import types as T

from sparkproto.auto.findings import Findings
from sparkproto.core.messages import listing
from sparkproto.spark.html import shortened
from sparkproto.spark.row_step import Output

_LABEL_CHARACTERS = 40  # A questionnaire's label is a whole question.
NAME_TRAITS = 2  #: in a name, unless it takes more to tell two clusters apart


def names_of(
    numbers: Sequence[int], findings: Findings | None, record: Mapping[str, Any]
) -> dict[int, str]:
    """By number. `numbers` and the `findings` are in the order of the fit."""
    kept = record.get("names", {})
    found = [c.get("traits") for c in findings.clusters] if findings else [None] * len(numbers)
    names = _suggested(dict(zip(numbers, found, strict=True)))
    given = {int(n): name for n, name in kept.items() if int(n) in names}
    # A new cluster may have the traits that another's name was once made of.
    names |= {n: f"{name} ({n})" for n, name in names.items() if name in given.values()}
    return dict(sorted((names | given).items()))


def titles_of(
    numbers: Sequence[int], findings: Findings | None, record: Mapping[str, Any]
) -> dict[int, str]:
    """The `names_of` as a page shows them, with the record's labels for the columns."""
    # After a refit or an edit, a name may have the traits of another cluster.
    clusters = [own for own in findings.clusters if "traitColumns" in own] if findings else []
    known = {
        key: [item for own in clusters for item in own[key]] for key in ("traits", "traitColumns")
    }
    return {
        number: with_labels(name, known, record.get("labels", {}))
        for number, name in names_of(numbers, findings, record).items()
    }


def with_labels(text: str, cluster: Mapping[str, Any], labels: Mapping[str, str]) -> str:
    """A name or a description in which each of the cluster's traits has its column's label."""
    columns = cluster.get("traitColumns", ())
    short = shortened([labels.get(name, name) for name in columns], _LABEL_CHARACTERS)
    labelled = {
        trait: _replaced(trait, {column: label}, count=1)
        for trait, column, label in zip(cluster.get("traits") or (), columns, short, strict=False)
        if column in labels
    }
    return _replaced(text, labelled) if labelled else text


def _replaced(text: str, new: Mapping[str, str], count: int = 0) -> str:
    """With whole phrases replaced, so that `x1` leaves `x10` alone."""
    phrases = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))
    return re.sub(rf"(?<!\S)(?:{phrases})(?![^\s,;:])", lambda old: new[old[0]], text, count=count)


def checked(names: Any, numbers: Sequence[int]) -> dict[str, str]:
    """A user's names as the record keeps them, which is JSON."""
    if not isinstance(names, Mapping):
        raise TypeError(f"names must be a dict from a cluster's number to its name, not {names!r}")
    for number, name in names.items():
        if not isinstance(number, Integral) or isinstance(number, bool) or number not in numbers:
            known = listing([str(n) for n in sorted(numbers)], 30)
            raise ValueError(f"there is no cluster {number!r} to name; the clusters are {known}")
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise ValueError(f"the name of cluster {number} must be some text, but is {name!r}")
    return {str(int(number)): str(name) for number, name in names.items()}


def name_output(column: str, names: Mapping[int, str]) -> Output:
    by_number = [names.get(number, "") for number in range(max(names) + 1)]
    output = Output("nameCol", column, {"cluster": T.IntegerType()})
    # As text and not as objects, so that Arrow knows the type when no row has a cluster.
    return replace(output.listed(by_number, T.StringType()), in_memory=np.array(by_number).take)


def _suggested(traits: Mapping[int, Sequence[str] | None]) -> dict[int, str]:
    """No two are the same. A cluster's traits are None if the model did not keep them."""
    counts = dict.fromkeys(traits, NAME_TRAITS)
    while True:
        chosen = {n: frozenset((own or ())[: counts[n]]) for n, own in traits.items()}
        uses = Counter(chosen.values())
        short = [
            n for n, own in traits.items() if uses[chosen[n]] > 1 and len(own or ()) > counts[n]
        ]
        if not short:
            break
        counts |= {n: counts[n] + 1 for n in short}
    names = {}
    for n, own in traits.items():
        name = ", ".join(own[: counts[n]]) if own else "average"
        if own is None:
            name = f"cluster {n}"
        elif uses[chosen[n]] > 1:
            name += f" ({n})"
        names[n] = name
    return names
