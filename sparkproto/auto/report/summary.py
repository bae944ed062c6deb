"""The figures of an analysis, as summary.json has them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sparkproto
from sparkproto.auto.columns.inspection import columns_table
from sparkproto.auto.findings import Findings, records
from sparkproto.auto.stages import Stages
from sparkproto.core.messages import Reason
from sparkproto.selection.selector import KSelectorModel

_UNLISTED = ("costs", "roles", "baseline", "batches")


def record_of(stages: Stages, fitted: Any) -> dict[str, Any]:
    """As JSON, how the stages were made, as far as they and the `fitted` last stage tell."""
    model, preparer, encoding = stages.model, stages.preparer, stages.encoding
    levels, kinds = encoding.levels, {name: kind.spec for name, kind in encoding.all_kinds.items()}
    selector = fitted if isinstance(fitted, KSelectorModel) else None
    fit: Any = model.summary if getattr(model, "hasSummary", False) else None
    names = [stages.packed] if stages.packed else encoding.columns
    roles: dict[str, list[Any]] = {
        name: ["clustered", kinds.get(name, "number"), encoding.weights.get(name), None]
        for name in names
    }
    roles |= {name: ["left out", "text", [v.unfit]] for name, v in levels.items() if v.unfit}
    scale = preparer and (
        preparer.getScaling() if preparer.hasParam("scaling") else preparer.getMethod()
    )
    return {
        "input": "",
        "converged": fit and fit.converged,
        "index": selector and selector.getMetricName(),
        "scores": records(selector.scores.reset_index()) if selector else [],
        "suggestions": selector.suggestions if selector else {},
        "closeK": selector.alternatives if selector else [],
        "finerChoices": [],
        "alignment": None,
        "scale": scale or "none",
        "notes": [],
        "version": sparkproto.__version__,
        "costs": fit.objectiveHistory if fit else [],
        "roles": roles,
    }


def method_of(model: Any) -> str:
    return type(model).__name__.removesuffix("Model").lower()


def alignment_of(stages: Stages, previous: str) -> dict[str, Any]:
    table: Any = stages.model.alignment
    new, gone, kept = (table[table["status"] == status] for status in ("new", "gone", "kept"))
    return {
        "previous": previous,
        "new": new["cluster"].tolist(),
        "gone": gone["cluster"].tolist(),
        "moved": records(kept[["cluster", "moved"]].rename(columns={"moved": "distance"})),
    }


def summarise(stages: Stages, findings: Findings, record: Mapping[str, Any]) -> dict[str, Any]:
    """The `findings` are numbered."""
    model, encoding, roles = stages.model, stages.encoding, record["roles"]
    groups: dict[int, list[int]] = {}
    for cluster in findings.clusters:
        groups.setdefault(cluster["group"], []).append(cluster["cluster"])

    order = model.assignment.numbers.argsort()
    clustered = columns_table(roles).query("role == 'clustered'")

    def each(key: str) -> list[Any]:
        return [cluster[key] for cluster in findings.clusters]

    return {
        "input": record["input"],
        "rows": record["rows"],
        "k": len(findings.clusters),
        "columns": encoding.numeric,
        "categoricalColumns": encoding.categorical,
        "logScaledColumns": encoding.logged,
        "columnUnits": {name: found.unit for name, found in encoding.formats.items() if found.unit},
        "columnKinds": {name: kind.spec for name, kind in encoding.kinds.items()},
        "columnWeights": clustered["weight"].to_dict(),
        "columnReasons": clustered["reason"].to_dict(),
        "rowScaling": encoding.numbers.rows,
        "verdict": findings.verdict,
        "separated": len(groups) > 1,
        "clusterNumbers": each("cluster"),
        "clusterSizes": each("size"),
        "clusterWeights": each("weight"),
        "stability": each("stability"),
        "stable": each("stable"),
        "groups": list(groups.values()),
        "descriptions": each("description"),
        "centers": encoding.values_of(stages.centers)[order].tolist(),
        "kindCenters": encoding.kind_values(stages.centers[order]),
        "categoryShares": {
            name: [own[name] for own in each("shares")] for name in each("shares")[0]
        },
        **findings.totals,
        "worstOutliers": findings.worst,
        "ranking": findings.ranking,
        **{
            "labels": {},
            "totals": {},
            "rules": [],
            "idColumn": None,
            "shapes": None,
            "finerChoices": [],
        },
        **{key: value for key, value in record.items() if key not in _UNLISTED},
        "method": method_of(model),
        **{name: model.value_of(name) for name in ("outliers", "minSize", "maxSize", "seed")},
        "weight": model.value_of("weightCol"),
        "featuresColumn": stages.packed,
        "explained": [name for name in findings.names if roles.get(name, [""])[0] == "explained"],
        "columnsLeftOut": {name: str(Reason(*why)) for name, (*_, why) in roles.items() if why},
        "clusterColumn": model.value_of("predictionCol"),
        "distanceColumn": model.value_of("distanceCol"),
        "outlierColumn": model.value_of("outlierCol"),
    }
