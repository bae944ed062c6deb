"""A line on each cluster, from the values and categories that most set it apart."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sparkproto.ml.display.html import as_written

if TYPE_CHECKING:
    from sparkproto.cli.job.findings import Findings

_MOST_TRAITS = 4
#: A trait needs this lean, and this share of the lean of the cluster's strongest.
_LEAST_LEAN, _LEAST_SHARE = 0.15, 0.5


class _Trait(NamedTuple):
    #: From 0 to 1: Somers' D against the other clusters, which for a level is the gap in its share.
    lean: float
    text: str


def describe(findings: Findings, place: int) -> str:
    """For the cluster at `place` among the prototypes."""
    if findings.ranking is None:
        return "All the rows."
    traits = sorted(_traits(findings, place), key=lambda trait: -round(trait.lean, 9))
    least = max(_LEAST_LEAN, _LEAST_SHARE * traits[0].lean) if traits else 0.0
    chosen = [trait.text for trait in traits[:_MOST_TRAITS] if trait.lean >= least]
    return "; ".join(chosen) if chosen else "Near the middle in every column"


def _traits(findings: Findings, place: int) -> list[_Trait]:
    profile, traits = findings.profile, []
    # A column says less about a cluster whose rows mostly lack it.
    own = profile[profile["cluster"] == profile["cluster"].unique()[place]]
    present = dict(zip(own["feature"], 1 - own["missing"], strict=True))
    for name, (levels, counts) in findings.levels.items():
        lean, shares = present[name] * counts.lean()[place], counts.shares()[place]
        best = int(lean.argmax())
        if lean[best] > 0:
            traits.append(_Trait(lean[best], f"{name} is {levels[best]} ({shares[best]:.0%})"))
    for name, leans in findings.leans.items():
        lean, median = present[name] * leans[place], findings.medians[name][place]
        if not np.isnan(median):
            word = "high" if lean > 0 else "low"
            traits.append(_Trait(abs(lean), f"{word} {name} (median {as_written(median)})"))
    return traits
