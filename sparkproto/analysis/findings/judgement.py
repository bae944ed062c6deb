"""The verdict's figures, as the findings keep them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparkproto.algorithms.validation.verdict import Trust


def verdict_figures(trust: Trust) -> dict[str, Any]:
    """What the findings' totals, and so summary.json, say beside the verdict."""
    return {
        "meanStability": trust.mean_stability,
        "stabilityBar": trust.bar,
        "closeCall": trust.is_close_call,
        "verdictHeld": trust.is_held,
    }


def rejudged(findings: Mapping[str, Any]) -> dict[str, Any]:
    """Saved findings of format 3, whose verdict also rested on a figure that was not kept."""
    clusters = findings["clusters"]
    keys = ("size", "weight", "stability", "group")
    sizes, weights, stability, group = (np.array([own[key] for own in clusters]) for key in keys)
    trust = Trust(sizes, weights, stability, group, findings["totals"].get("closeCall", False))
    flags = zip(clusters, trust.stable.tolist(), strict=True)
    return {
        **findings,
        "verdict": trust.verdict,
        "totals": findings["totals"] | verdict_figures(trust),
        "clusters": [cluster | {"stable": flag} for cluster, flag in flags],
    }
