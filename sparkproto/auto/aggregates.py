"""What an analysis may keep once its rows are out of reach: aggregates, and no row's values."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparkproto.auto.findings import Findings, Record
from sparkproto.auto.report.comparison import coarse_cell
from sparkproto.auto.report.scatter_plane import Picture, binned
from sparkproto.auto.views import PICTURE_ROWS
from sparkproto.core.cells.numbers import MISSING
from sparkproto.core.disclosure import MIN_ROWS, coarsened

#: Text as `repr` writes it, which takes double quotes only around an apostrophe.
_QUOTED = re.compile(r"""(?<![\w=])(?:'(?:[^'\\]|\\.)*'|"[^"]*\w'[^"]*")(?!\w)""")


def findings_without_rows(findings: Findings, clustered: Container[str]) -> Findings:
    """The `clustered` columns are those that the centers describe in any case."""
    if not findings.has_rows:
        return findings
    sizes = [cluster["size"] for cluster in findings.clusters]
    drawn = [size * PICTURE_ROWS // max(sum(sizes), PICTURE_ROWS) for size in sizes]
    totals = findings.totals
    if 0 < totals["numOutliers"] < MIN_ROWS:  # Their part of the cost tells how far out they lie.
        theirs = totals["cost"] - totals["inlierCost"]
        totals = totals | {"cost": totals["inlierCost"] + coarsened(theirs, theirs)}
    clusters = [_cluster(findings, place, clustered) for place in range(len(sizes))]
    if findings.has_exact_medians:
        clusters = [cluster | {"description": _without_figures(cluster)} for cluster in clusters]
    return replace(
        findings,
        totals=totals,
        clusters=clusters,
        profile=[
            _quartiles(found, findings.clusters[found["cluster"]]) for found in findings.profile
        ],
        typical=[],
        worst=[],
        picture=binned(Picture(**findings.picture), drawn)._asdict(),
        places=findings.places and _places(findings.places, sizes),
        comparison=findings.comparison and _comparison(findings.comparison, clustered),
        outlier_shares={},
        has_exact_medians=False,
    )


def record_without_rows(record: Mapping[str, Any], missing: Iterable[str]) -> dict[str, Any]:
    """Only the columns' names and the spellings of a `missing` value are known to be no cells."""
    if not record:
        return {}
    notes = [without_cells(note, [*record["roles"], *missing]) for note in record["notes"]]
    roles = {
        name: [*role, ["text", []] if why and why[0] == "text_like_numbers" else why]
        for name, (*role, why) in record["roles"].items()
    }
    return {**record, "notes": notes, "roles": roles}


def without_cells(message: str, harmless: Iterable[str]) -> str:
    """A message may quote a cell as an example, so all else that it quotes is blanked."""
    kept = {repr(text) for text in (*harmless, *MISSING)}
    return _QUOTED.sub(lambda quoted: quoted[0] if quoted[0] in kept else "'…'", message)


def _cluster(findings: Findings, place: int, clustered: Container[str]) -> Record:
    """Without the shares of an explained column in which few of its rows have a value."""
    cluster = dict(findings.clusters[place])
    # Format 3 has each share's gap to the other clusters, which gives a withheld share away.
    cluster.pop("leans", None)
    counts = {row["column"]: row["counts"][place] for row in findings.comparison.get("rows", ())}
    shares: Record = {
        name: own if name in clustered or counts.get(name, cluster["size"]) >= MIN_ROWS else {}
        for name, own in cluster["shares"].items()
    }
    return cluster | {"shares": shares}


def _places(places: Record, sizes: list[int]) -> Record:
    """Only the points with both degrees count, since many rows may lack a place."""
    picture = Picture(**places)
    return binned(picture, np.bincount(picture.labels, minlength=len(sizes)).tolist())._asdict()


def _comparison(comparison: Record, clustered: Container[str]) -> Record:
    rows, ratings = [], []
    for row in comparison["rows"]:
        kept = _kept(row, clustered)
        cells = [coarse_cell(cell, row["statistic"]) for cell in row["cells"]]
        cells = [cell if keeps else [None] * 3 for cell, keeps in zip(cells, kept, strict=True)]
        gaps = [g if keeps and kept[-1] else 0 for g, keeps in zip(row["gaps"], kept, strict=True)]
        rows.append(row | {"cells": cells, "gaps": gaps})
    for item in comparison["ratings"]:
        pairs = zip(item["shares"], _kept(item, clustered), strict=True)
        ratings.append(item | {"shares": [shares if keeps else [] for shares, keeps in pairs]})
    return comparison | {"rows": rows, "ratings": ratings}


def _kept(row: Record, clustered: Container[str]) -> list[bool]:
    """For each cluster and the whole. The whole less the others would give a withheld figure."""
    *counts, whole = row["counts"]
    tells_none = row["column"] in clustered or not any(0 < count < MIN_ROWS for count in counts)
    return [*(count >= MIN_ROWS for count in counts), whole >= MIN_ROWS and tells_none]


def _without_figures(cluster: Record) -> str:
    """A description has figures only in its traits, which early models did not keep apart."""
    traits = cluster.get("traits")
    return cluster["description"] if traits == [] else "; ".join(traits or ())


def _quartiles(found: Record, cluster: Record) -> Record:
    names = ("q1", "median", "q3")
    if found["median"] is None or round(cluster["size"] * (1 - found["missing"])) < MIN_ROWS:
        return found | dict.fromkeys(names)
    spread = found["q3"] - found["q1"]
    if not spread and cluster["weight"] != cluster["size"]:  # One heavy row may be all three.
        spread = abs(found["median"]) / 10
    return found | {name: coarsened(found[name], spread) for name in names}
