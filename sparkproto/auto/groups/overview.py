"""The report that compares the groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import sparkproto
from sparkproto.auto.report.report import Report
from sparkproto.core.messages import counted, listing
from sparkproto.spark.html import render, shortened

_MOST_GROUPS = 500  #: that the page lists
_VERDICTS = {
    "groups": "distinct groups",
    "segments": "segments of a continuum",
    "unstable": "not to be relied on",
    "few rows": "too few rows to tell",
}


class Overview(Report):
    """What `GroupedClusteringModel.report` returns."""

    def __init__(self, keys: Sequence[str], groups: Sequence[dict[str, Any]]) -> None:
        self._keys, self._groups = list(keys), groups
        rows = sum(group["rows"] for group in groups)
        self.summary = {
            "by": self._keys,
            "rows": rows,
            "groups": list(groups),
            "version": sparkproto.__version__,
        }

    @property
    def lines(self) -> list[str]:
        lines = [f"{self._title}, from {counted(self.summary['rows'], 'row')}"]
        for label, counts in self._counts().items():
            lines.append(f"{label}: {listing([f'{what} ({n:,})' for what, n in counts], 8)}")
        return lines

    @property
    def table(self) -> Any:
        raise AttributeError("each group has its own segments; see modelFor(...).report().table")

    @property
    def _title(self) -> str:
        return f"{counted(len(self._groups), 'group')} by {', '.join(self._keys)}"

    def _counts(self) -> dict[str, list[tuple[Any, int]]]:
        """How many groups have each answer."""
        fitted = [group for group in self._groups if "k" in group]
        verdicts = (group["verdict"] for group in fitted if "verdict" in group)
        counts = {
            "Status": Counter(group["status"] for group in self._groups).most_common(),
            "Clusters": sorted(Counter(group["k"] for group in fitted).items()),
            "Verdict": Counter(
                _VERDICTS.get(verdict, verdict) for verdict in verdicts
            ).most_common(),
            "Columns that matter": Counter(
                n for group in fitted for n in group.get("columns", ())
            ).most_common(),
        }
        return {label: found for label, found in counts.items() if found}

    @cached_property
    def _fragment(self) -> str:
        # If some must be left out, the odd and the largest are the ones to see.
        order = sorted(
            self._groups, key=lambda group: (group["status"] == "fitted", -group["rows"])
        )
        wanted = {id(group) for group in order[:_MOST_GROUPS]}
        cells = [self._cells(group) for group in self._groups if id(group) in wanted]
        heads = [head for head in cells[0] if any(own[head] != "" for own in cells)]
        return render(
            "auto/groups/overview.html",
            title=self._title,
            summary=self.summary,
            counts=self._counts(),
            header=[head for _, head in heads],
            rows=[[own[head] for head in heads] for own in cells],
        )

    def _cells(self, group: dict[str, Any]) -> dict[tuple[int, str], Any]:
        verdict = group.get("verdict", "")
        cells = [
            *zip(
                self._keys,
                ("(missing)" if v is None else str(v) for v in group["key"]),
                strict=True,
            ),
            ("rows", group["rows"]),
            ("k", group.get("k", "–")),
            ("verdict", _VERDICTS.get(verdict, verdict)),
            ("columns that matter", ", ".join(shortened(group.get("columns", []), 28))),
            ("note", group["reason"][:200]),
        ]
        return {(at, head): cell for at, (head, cell) in enumerate(cells)}
