"""The findings after a merge, without the rows. A figure that cannot be joined is withheld."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sparkproto.auto.findings import Findings, Record, verdict_figures
from sparkproto.auto.report.rearranging import merged_comparison
from sparkproto.auto.report.scatter_plane import Grid, Picture, binned
from sparkproto.core.arrays import Array
from sparkproto.selection.stability import merged_trust
from sparkproto.selection.trust import Trust

#: The note of a model with such findings, until it is given the rows.
WITHHELD = (
    "the merged cluster's medians and the columns' effects are left out until merge or report is "
    "given a table, and the ranking keeps its earlier order"
)


def merged_findings(findings: Findings, places: Sequence[int]) -> Findings:
    """The other clusters keep their order, and the merged one comes last."""
    clusters = findings.clusters
    kept = [place for place in range(len(clusters)) if place not in places]
    now = dict.fromkeys(places, len(kept)) | {old: new for new, old in enumerate(kept)}
    keys = ("size", "weight", "stability", "group")
    sizes, weights, stability, group = (np.array([own[key] for own in clusters]) for key in keys)
    trust = merged_trust(Trust(sizes, weights, stability, group, earlier=findings.verdict), places)
    listed = [*(clusters[place] for place in kept), _cluster(findings, places)]
    for place, cluster in enumerate(listed):
        listed[place] = cluster | {
            "cluster": place,
            "size": int(trust.sizes[place]),
            "weight": float(trust.weights[place]),
            "stability": float(trust.stability[place]),
            "stable": bool(trust.stable[place]),
            "group": int(trust.group[place]),
        }

    def moved(records: list[Record]) -> list[Record]:
        return [record | {"cluster": now[record["cluster"]]} for record in records]

    return replace(
        findings,
        verdict=trust.verdict,
        totals=findings.totals | verdict_figures(trust),
        clusters=listed,
        ranking=[row | {"effect": None, "statistic": None} for row in findings.ranking],
        profile=moved(
            [r for r in findings.profile if r["cluster"] in kept] + _profile(findings, places)
        ),
        typical=sorted(moved(findings.typical), key=lambda record: record["cluster"]),
        worst=moved(findings.worst),
        picture=_picture(findings.picture, now, sizes, weights),
        places=findings.places and _picture(findings.places, now, sizes, weights),
        comparison=merged_comparison(findings.comparison, places),
    )


def _present(findings: Findings, places: Sequence[int], name: str) -> Array:
    """The weight that has a value in this column, in each of the clusters."""
    missing = {r["cluster"]: r["missing"] or 0.0 for r in findings.profile if r["feature"] == name}
    return np.array([findings.clusters[at]["weight"] * (1 - missing.get(at, 0.0)) for at in places])


def _cluster(findings: Findings, places: Sequence[int]) -> Record:
    parts = [findings.clusters[place] for place in places]
    traits = [t for t in parts[0].get("traits") or () if all(t in p["traits"] for p in parts)]
    columns = dict(
        zip(parts[0].get("traits") or (), parts[0].get("traitColumns", ()), strict=False)
    )

    def shares(name: str) -> dict[str, float]:
        tables = [part["shares"][name] for part in parts]
        weights = np.where([bool(table) for table in tables], _present(findings, places, name), 0)
        if not weights.any():
            return {}
        levels = dict.fromkeys(level for table in tables for level in table)
        return {
            level: float(np.average([table.get(level, 0.0) for table in tables], weights=weights))
            for level in levels
        }

    return {
        "description": "; ".join(traits) or "Merged from clusters with no trait in common",
        "traits": traits,
        "traitColumns": [columns[trait] for trait in traits if trait in columns],
        "shares": {name: shares(name) for name in parts[0]["shares"]},
    }


def _profile(findings: Findings, places: Sequence[int]) -> list[Record]:
    """Quartiles cannot be had from those of the parts."""
    weight = sum(findings.clusters[place]["weight"] for place in places)
    records = []
    for record in findings.profile:
        if record["cluster"] == places[0]:
            present = _present(findings, places, record["feature"]).sum()
            missing = max(1 - present / weight, 0.0) if weight else None
            records.append(record | {"q1": None, "median": None, "q3": None, "missing": missing})
    return records


def _picture(picture: Record, now: Mapping[int, int], sizes: Array, weights: Array) -> Record:
    """`now` has the new place of each old one."""
    last = max(now.values())
    places = [old for old, new in now.items() if new == last]
    shares = weights[places] if weights[places].any() else None
    center = np.average(np.take(picture["centers"], places, axis=0), axis=0, weights=shares)
    centers = [*np.delete(picture["centers"], places, axis=0).tolist(), center.tolist()]
    if "points" in picture:
        return picture | {"centers": centers, "labels": [now[old] for old in picture["labels"]]}
    points, masses = [center], [1e-9]
    for place in places:
        if picture["grids"][place] is not None:
            corner, cell, permille = Grid(*picture["grids"][place])
            points += list(corner + (np.argwhere(permille) + 0.5) * cell)
            masses += list(weights[place] * np.extract(permille, permille))
    cells = Picture(np.array(points), np.zeros(len(points)), center[None], picture["axes"])
    rows = int(sizes[places].sum()) if len(points) > 1 else 0
    grid = binned(cells._replace(weights=np.array(masses)), [rows]).grids[0]
    grids = [own for place, own in enumerate(picture["grids"]) if place not in places]
    return picture | {"centers": centers, "grids": [*grids, grid]}
