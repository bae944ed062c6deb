"""Finding and loading the model of an earlier run."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sparkproto.tables.files import is_uri, literal
from sparkproto.tables.table import GetSpark

if TYPE_CHECKING:
    from sparkproto.cli.job.stages import Stages


def model_path(given: str, flag: str | None = None) -> str:
    """The model in a folder of results, or the model's own folder. A `flag` must name one."""
    given = given.rstrip("/")
    if is_uri(given):
        return given if given.endswith("/model") else f"{given}/model"
    if os.path.isdir(os.path.join(given, "stages")):
        return os.path.realpath(given)
    if flag and not os.path.isdir(os.path.join(given, "model", "stages")):
        raise ValueError(f"{flag} {given} holds no model; name the --output of a cluster run")
    return os.path.realpath(os.path.join(given, "model"))


@dataclass(frozen=True)
class Record:
    """What a run's summary says of the columns that it clustered."""

    numeric: list[str] = field(default_factory=list)  #: or the one Vector or array column
    categorical: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return self.numeric + self.categorical


def columns_on_record(model: str) -> Record:
    """From the summary beside the model, if there is one. Only the model has the last word."""
    if os.path.basename(model) != "model":
        return Record()
    try:
        with open(os.path.join(model, os.pardir, "summary.json"), encoding="utf-8") as file:
            summary = json.load(file)
        if packed := summary.get("featuresColumn"):
            return Record([str(packed)])
        return Record(
            list(map(str, summary["columns"])),
            list(map(str, summary.get("categoricalColumns", []))),
            dict(summary.get("columnUnits", {})),
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return Record()


def load(path: str, spark: GetSpark) -> Stages:
    """Spark starts only for a URI."""
    from pyspark.ml import PipelineModel

    from sparkproto.cli.job.stages import Stages
    from sparkproto.ml.base.local_models import load_locally

    if not is_uri(path):
        return Stages.of(load_locally(path))
    try:
        return Stages.of(PipelineModel.read().session(spark()).load(literal(path)))
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is not a saved PipelineModel ({error!r})") from None
