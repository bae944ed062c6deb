"""What an analysis may keep once its rows are out of reach: aggregates, and no row's values."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any

from sparkproto.auto.findings import Findings, Record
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
    clusters = [_cluster(cluster, clustered) for cluster in findings.clusters]
    if findings.has_exact_medians:
        clusters = [cluster | {"description": _without_figures(cluster)} for cluster in clusters]
    return replace(
        findings,
        totals=totals,
        clusters=clusters,
        profile=[_quartiles(found, sizes[found["cluster"]]) for found in findings.profile],
        typical=[],
        worst=[],
        picture=binned(Picture(**findings.picture), drawn)._asdict(),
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


def _cluster(cluster: Record, clustered: Container[str]) -> Record:
    if cluster["size"] >= MIN_ROWS:
        return cluster
    return cluster | {
        part: {name: found if name in clustered else {} for name, found in cluster[part].items()}
        for part in ("shares", "leans")
    }


def _without_figures(cluster: Record) -> str:
    """A description has figures only in its traits, which early models did not keep apart."""
    traits = cluster.get("traits")
    return cluster["description"] if traits == [] else "; ".join(traits or ())


def _quartiles(found: Record, rows: int) -> Record:
    names = ("q1", "median", "q3")
    if found["median"] is None or round(rows * (1 - found["missing"])) < MIN_ROWS:
        return found | dict.fromkeys(names)
    return found | {name: coarsened(found[name], found["q3"] - found["q1"]) for name in names}
