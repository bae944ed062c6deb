"""The command's output folders of formats 1 and 2, which hold a PipelineModel and no findings."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sparkproto.auto.stages import Stages
from sparkproto.core.cells.numbers import NAME_LIKE, NumberFormat, missing_levels


def stages_in(pipeline: Any, summary: Path) -> Stages:
    """They read a row as the command then did, with the units from its `summary` file."""
    try:
        before, stages = Stages.ending(getattr(pipeline, "stages", []))
    except TypeError:
        raise _foreign(pipeline) from None
    if before:
        raise _foreign(pipeline)
    if not stages.preparer or stages.packed:
        return stages
    old, blanks, units = stages.encoding, tuple(missing_levels((), NAME_LIKE)), _units_in(summary)
    levels = {
        name: own if own.pooled is None else replace(own, missing=blanks)
        for name, own in old.levels.items()
    }
    formats = {name: NumberFormat(unit=units.get(name)) for name in old.numeric}
    encoding = replace(old, levels=levels, formats=formats)
    return Stages(stages.preparer.with_encoding(encoding), stages.model)


def _units_in(summary: Path) -> dict[str, str]:
    """The model may have been moved away from its summary."""
    with suppress(OSError, ValueError, AttributeError):
        return dict(json.loads(summary.read_text("utf-8")).get("columnUnits", {}))
    return {}


def _foreign(found: Any) -> ValueError:
    return ValueError(
        f"the {type(found).__name__} was not saved by AutoClustering or by `sparkproto cluster`; "
        "load it with its own class"
    )
