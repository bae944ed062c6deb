"""The clusters' names: the user's own, or else a few words on what sets each apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from pyspark.sql import types as T

from sparkproto.auto.findings import Findings
from sparkproto.core.messages import listing
from sparkproto.spark.row_step import Output

_TRAITS = 2  #: in a name, unless it takes more to tell two clusters apart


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
    counts = dict.fromkeys(traits, _TRAITS)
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
