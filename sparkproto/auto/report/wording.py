"""The sentences that the report and the terminal share, and the result in a few lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparkproto.auto.report.shapes import shape_sentence
from sparkproto.auto.segments.histograms import Measure
from sparkproto.auto.segments.rule_tree import Condition
from sparkproto.columns.kinds import Kind
from sparkproto.core.cells.levels import spelled
from sparkproto.core.messages import counted, joined, option
from sparkproto.selection.trust import STABLE, as_shown
from sparkproto.spark.html import number, shortened

#: Hennig's (2007) outer bands for the mean Jaccard similarity.
_HIGHLY_STABLE, _UNSTABLE = 0.85, 0.6
_MAX_LISTED_CLUSTERS = 50  # About a terminal's height.
_MAX_LISTED_SETS = 6  #: of overlapping clusters, in one sentence


def marked_in(summary: dict[str, Any]) -> str:
    """Where to find the outliers."""
    name = summary["outlierColumn"]
    return f"marked in the column {name!r}" if name else f"marked if {option('outlierCol')} is set"


def criterion(index: str) -> str:
    return "the fine silhouette" if index == "fine" else index


def clusters_named(numbers: list[int], noun: str = "cluster") -> str:
    return f"{noun}{'s' if len(numbers) > 1 else ''} {joined(numbers)}"


def standing(summary: dict[str, Any], place: int) -> str:
    """How far one cluster can be trusted."""
    score, number = as_shown(summary["stability"][place]), summary["clusterNumbers"][place]
    if summary["verdict"] == "few rows":
        return f"Stability {score:.2f}, on too few rows to go by."
    if summary["stable"][place]:
        word = "Highly stable" if score >= _HIGHLY_STABLE else "Stable"
    else:
        word = "Unstable" if score < _UNSTABLE else "Not quite stable"
    (group,) = (group for group in summary["groups"] if number in group)
    others = [other for other in group if other != number]
    if not others:
        return f"{word} ({score:.2f}). It stands apart."
    neighbours = clusters_named(others) if len(others) <= 2 else "its neighbours"
    return f"{word} ({score:.2f}). It overlaps {neighbours}."


def verdict(summary: dict[str, Any]) -> tuple[str, str]:
    """A headline, and the figures that it follows from."""
    if summary["verdict"] == "one cluster":
        return headline(summary), f"Pass {option('k', 'auto')} to look for groups."
    if summary["verdict"] == "few rows":
        sentences = [
            "With under ten rows a cluster, a gap cannot be told from chance. Add rows, or take "
            "the clusters as a description of these rows alone."
        ]
    else:
        sentences = [gaps(summary), _stability(summary), _resampling(summary)]
    if summary["verdict"] == "unstable":
        sentences.append(_what_to_try(summary))
    if summary["closeCall"]:
        sentences.append(_close_call(summary))
    return headline(summary), " ".join(sentences)


def headline(summary: dict[str, Any], noun: str = "clusters") -> str:
    kind, lost = summary["verdict"], _lost(summary)
    if kind == "one cluster":
        return "All the rows are in one cluster."
    if kind == "few rows":
        return f"There are too few rows to tell whether these {noun} are real."
    if kind == "unstable":
        return f"Do not rely on these {noun}{' as a whole' if any(summary['stable']) else ''}."
    if kind == "segments":
        return f"These are {'' if lost else 'useful '}segments of a continuum, not distinct groups."
    distinct = [group for group in summary["groups"] if len(group) == 1 and group[0] not in lost]
    if len(distinct) == summary["k"]:
        return "These are distinct groups."
    return "Some of these are distinct groups." if distinct else "These lie in distinct groups."


def _lost(summary: dict[str, Any]) -> list[int]:
    scores = zip(summary["clusterNumbers"], summary["stability"], strict=True)
    return [number for number, score in scores if as_shown(score) < _UNSTABLE]


def _stability(summary: dict[str, Any]) -> str:
    mean, bar = summary["meanStability"], summary["stabilityBar"]
    return f"The mean stability is {mean:.2f}, and {bar:.2f} is needed."


def _resampling(summary: dict[str, Any]) -> str:
    """Which clusters come back. It names the exceptions to the verdict."""
    flags = dict(zip(summary["clusterNumbers"], summary["stable"], strict=True))
    stable, lost = [number for number in flags if flags[number]], _lost(summary)
    if not stable:
        return "The clusters change when the rows are resampled."
    if len(stable) == len(flags):
        return "The clusters come back when the rows are resampled."
    if summary["verdict"] == "unstable":
        verb = "comes" if len(stable) == 1 else "come"
        return f"Only {clusters_named(stable)} {verb} back when the rows are resampled."
    sentences = []
    if loose := [number for number in flags if not flags[number] and number not in lost]:
        sentences.append(f"Resampling brings back {clusters_named(loose)} only in part.")
    if lost:
        sentences.append(
            f"Do not rely on {clusters_named(lost)}, which resampling does not bring back."
        )
    return " ".join(sentences)


def _close_call(summary: dict[str, Any]) -> str:
    if summary["stabilityBar"] != STABLE:
        return (
            "This is a close call, so the earlier verdict stands; a first fit would "
            f"need {STABLE:.2f}."
        )
    if summary["verdictHeld"]:
        return "This is a close call, so the earlier verdict stands."
    return "This is a close call: slightly different rows could get another verdict."


def gaps(summary: dict[str, Any], noun: str = "cluster") -> str:
    """Which clusters stand apart, and which overlap."""
    groups = summary["groups"]
    if len(groups) == 1:
        return f"The {noun}s overlap, so a row near a border could belong to either side."
    touching = [group for group in groups if len(group) > 1]
    if not touching:
        return f"There is a gap between every two {noun}s."
    apart = [group[0] for group in groups if len(group) == 1]
    text = f"The {summary['k']} {noun}s form {len(groups)} separate sets."
    if apart:
        verb = "stands" if len(apart) == 1 else "stand"
        text = f"{clusters_named(apart, noun).capitalize()} {verb} apart."
    first = f"{clusters_named(touching[0], noun).capitalize()} overlap"
    sets = [first, *map(joined, touching[1:_MAX_LISTED_SETS])]
    rest = ", and others" if len(touching) > _MAX_LISTED_SETS else ""
    return f"{text} {'; so do '.join(sets)}{rest}."


def _what_to_try(summary: dict[str, Any]) -> str:
    if len(summary["groups"]) == summary["k"]:
        # Clusters that each hold several groups stand apart, but can be put together in many ways.
        larger = option("maxK" if summary["index"] else "k")
        return f"The table may hold more than {summary['k']} groups; try a larger {larger}."
    if summary["separated"]:
        return f"Try {option('k', len(summary['groups']))}."
    steps = [f"cluster on fewer, related columns ({option('featuresCols')})"]
    if summary["k"] > 2:
        steps.insert(0, f"ask for fewer clusters ({option('k')})")
    if summary["categoricalColumns"] and summary["columns"]:
        steps.append(f"use the categories only to explain ({option('categories', 'explain')})")
    return f"The table may hold no groups. To check, {joined(steps, 'or')}."


def in_words(label: str, measure: Measure, condition: Condition, has_holes: bool) -> str:
    """One condition of a rule. It is empty if all rows pass."""
    kind, (low, high, _, takes_missing) = measure.kind, condition
    if kind.is_nominal:
        return _among(label, condition, kind, has_holes)
    if kind.edges is not None:  # A flag, whose one range has its words.
        ((words, _),) = kind.ranges(measure.part, [])
        return f"{label} {words}: {'yes' if low >= 0 else 'no'}"
    label = kind.measure_name(label, measure.part)
    if measure.among:
        label += " as a share of the row" if measure.is_share else " less the row's mean"
    if low >= high:
        return f"{label} is missing"
    ends = [kind.edge_shown(end) if np.isfinite(end) else None for end in (low, high)]
    above, up_to = (spelled(end) if isinstance(end, float) else end for end in ends)
    if above is None and up_to is None:
        return "" if takes_missing else f"{label} is known"
    bounds = [f"{word} {end}" for word, end in (("above", above), ("up to", up_to)) if end]
    words = f"{label} {', '.join(bounds)}"
    return f"{words}, or missing" if takes_missing and has_holes else words


def _among(label: str, condition: Condition, kind: Kind, has_holes: bool) -> str:
    names = kind.named_codes
    codes = np.array([*names], int)
    passes = condition.passes(codes.astype(float))
    is_negated = condition.takes_missing if has_holes else 2 * passes.sum() > len(passes)
    listed = [names[code] for code in codes[passes != is_negated]]
    if not listed:
        return ""
    if not is_negated:
        return f"{label} is {joined(listed, 'or')}"
    negation = "not" if len(listed) == 1 else "none of"
    return f"{label} is {negation} {joined(listed)}{kind.or_unasked}"


def history(summary: dict[str, Any]) -> list[str]:
    """A sentence each on the sample, on the last refit, and on the updates since."""
    lines = []
    if sampled := summary.get("sampledRows"):
        lines.append(
            f"The sizes, the cost and the number of outliers count all the rows. The other figures "
            f"come from a sample of {sampled:,}."
        )
    if refit := summary.get("refit"):
        lines.append(f"The refit gave {refit['relabelled']:.1%} of its rows another cluster.")
    if updates := summary.get("updates"):
        lines.append(
            f"Updates have since moved the centers, with {updates['rows']:,} new rows; the other "
            "figures are from before."
        )
    return lines


def digest(summary: dict[str, Any]) -> list[str]:
    how = f", chosen by {criterion(summary['index'])}" if summary["index"] else ""
    lines = [f"{counted(summary['k'], 'cluster')}{how}; cost {number(summary['cost'])}"]
    lines.append(" ".join(verdict(summary)))
    if "covariance" in (summary.get("shapes") or {}):
        lines.append(shape_sentence(summary["shapes"]))
    if summary["closeK"]:
        lines.append(f"Nearly as good: k = {joined(summary['closeK'], 'or')}")
    lines += [*_table(summary), *history(summary)]
    if found := summary["alignment"]:
        changes = [f"; {word}: {joined(found[word])}" for word in ("new", "gone") if found[word]]
        lines.append(f"Numbered like {found['previous']}{''.join(changes)}")
    measured = [row for row in summary["ranking"] if row["effect"] is not None]
    best = [f"{row['feature']} ({row['effect']:.2f})" for row in measured[:5]]
    if best:
        lines.append(f"Best separated by: {', '.join(best)}")
    if summary["numOutliers"]:
        listed = "; the report lists the worst" if summary["worstOutliers"] else ""
        lines.append(f"{counted(summary['numOutliers'], 'outlier')}, {marked_in(summary)}{listed}")
    return lines


def _table(summary: dict[str, Any]) -> list[str]:
    """Each cluster's size and stability, and its center in the best-ranked columns."""
    clustered = [*summary["columns"], *summary["categoricalColumns"], *summary["columnKinds"]]
    ranked = [row["feature"] for row in summary["ranking"] if row["feature"] in clustered]
    names = (ranked or clustered)[:4]
    rows = [["cluster", "rows", "stability", *shortened(names, 20)]]
    for place, size in enumerate(summary["clusterSizes"][:_MAX_LISTED_CLUSTERS]):
        facts = str(summary["clusterNumbers"][place]), number(size)
        values = (_center(summary, place, name) for name in names)
        rows.append([*facts, f"{summary['stability'][place]:.2f}", *values])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    named = zip(rows, ["name", *summary["names"]], strict=False)
    return ["  ".join([*map(str.rjust, row, widths), name]) for row, name in named]


def _center(summary: dict[str, Any], place: int, name: str) -> str:
    if name in summary["columns"]:
        return number(summary["centers"][place][summary["columns"].index(name)])
    if name in summary["kindCenters"]:
        value = summary["kindCenters"][name][place]
        return number(value) if isinstance(value, float) else shortened([value or "–"], 20)[0]
    shares = summary["categoryShares"][name][place]
    if not shares:
        return "–"
    level = max(shares, key=shares.get)
    short = dict(zip(shares, shortened(list(shares), 14), strict=True))
    return f"{short[level]} {shares[level]:.0%}"
