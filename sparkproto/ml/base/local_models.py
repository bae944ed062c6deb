"""Saving and loading our stages, and pipelines of them, on the local disk with no JVM.

The folders are those of `save` and `load`: a pipeline has the layout of Spark's `PipelineModel`.
"""

from __future__ import annotations

import json
import os
from typing import Any

from pyspark.ml import PipelineModel

from sparkproto.ml.base import persistence
from sparkproto.ml.base.persistence import Saveable
from sparkproto.ml.base.storage import LocalStorage

_STORAGE = LocalStorage()
_PIPELINE = "pyspark.ml.pipeline.PipelineModel"


def save_locally(
    model: Saveable | PipelineModel, path: str | os.PathLike[str], overwrite: bool = False
) -> None:
    _refuse_foreign(model)
    _write(model, os.fspath(path), overwrite)


def load_locally(path: str | os.PathLike[str]) -> Any:
    """One of our stages, or a `PipelineModel` of them. Any other stage is refused by name."""
    path = os.fspath(path)
    metadata = persistence.read_metadata(_STORAGE, path)
    if metadata["class"] in (_PIPELINE, "org.apache.spark.ml.PipelineModel"):
        stages = [load_locally(folder) for folder in _listed_stages(path, metadata)]
        return PipelineModel(stages)._resetUid(metadata["uid"])
    if not metadata["class"].startswith("sparkproto."):
        raise ValueError(
            f"{path} holds a {metadata['class']}, which cannot be loaded without Spark; "
            "only sparkproto's own stages can"
        )
    return persistence.read_stage(_STORAGE, path, Saveable)


def saved_class(path: str | os.PathLike[str]) -> str:
    """The full name of the class that a folder holds."""
    return persistence.read_metadata(_STORAGE, os.fspath(path))["class"]


def _refuse_foreign(model: Any) -> None:
    if isinstance(model, PipelineModel):
        for stage in model.stages:
            _refuse_foreign(stage)
    elif not isinstance(model, Saveable):
        raise TypeError(f"a {type(model).__name__} cannot be saved without Spark")


def _write(model: Any, path: str, overwrite: bool = False) -> None:
    if isinstance(model, Saveable):
        persistence.write_stage(_STORAGE, model, path, overwrite)
        return
    persistence.claim(_STORAGE, path, overwrite)
    uids = [stage.uid for stage in model.stages]
    for stage, folder in zip(model.stages, _stage_folders(path, uids), strict=True):
        _write(stage, folder)
    metadata = {
        **persistence.spark_fields(_STORAGE, _PIPELINE, model.uid),
        "paramMap": {"stageUids": uids, "language": "Python"},
        "defaultParamMap": {},
    }
    _STORAGE.write_line(f"{path}/metadata", json.dumps(metadata))


def _listed_stages(path: str, metadata: dict[str, Any]) -> list[str]:
    try:
        uids = metadata["paramMap"]["stageUids"]
        inside = all(os.path.basename(uid) == uid for uid in [metadata["uid"], *uids])
    except (KeyError, TypeError) as error:
        raise persistence.damaged(path, f"its metadata is incomplete ({error!r})") from None
    if not inside:
        raise persistence.damaged(path, "its metadata names parts outside the folder")
    return _stage_folders(path, uids)


def _stage_folders(path: str, uids: list[str]) -> list[str]:
    digits = len(str(len(uids)))
    return [f"{path}/stages/{index:0{digits}}_{uid}" for index, uid in enumerate(uids)]
