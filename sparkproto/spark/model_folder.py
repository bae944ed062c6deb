"""A model's folder: where in it the model is, and how a save replaces that model and no more.

Object stores and Spark Connect cannot rename a folder. All that a save asks of a storage is that
a single file appears whole, and goes at once. A model counts from when its one file of metadata
appears, and `replace_model` takes these steps:

    the step                                               what loads after it
    1. note the parts to be touched in SAVING/parts        the old model
    2. write a spare of the new model to SAVING/model      the old model
    3. remove the old metadata                             the spare
    4. remove the other old parts, and write the new ones  the spare
    5. write the new metadata                              the new model
    6. remove SAVING                                       the new model

Step 2 is left out if there is no model in place: either there is nothing to lose, or the spare of
a save that was killed stands in. The note lets the next save tell that one's leftovers from a
user's own folder called `data`.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TypeVar

from sparkproto.spark.storage import FileStorage

T = TypeVar("T")

SAVING = "sparkproto-saving"
_SPARE = f"{SAVING}/model"
_NOTES = f"{SAVING}/parts"
_OWN_PARTS = frozenset({"metadata", "data", "records", "params", "children", "stages"})
_TUNING_PARTS = frozenset({"estimator", "evaluator", "bestModel", "subModels"})


def read_whole(storage: FileStorage, path: str, read: Callable[[str], T]) -> T:
    """Call `read` with the folder that holds `path`'s model, again if a save overtakes it."""
    found = _find(storage, path)
    while True:
        try:
            model = read(found[0])
        except ValueError:
            if (now := _find(storage, path)) == found:
                raise
        else:
            if (now := _find(storage, path)) == found:
                return model
        found = now


def _find(storage: FileStorage, path: str) -> tuple[str, list[str]]:
    """The model's folder, and the name of its metadata's file, which no two saves share."""
    for place in (path, f"{path}/model"):  # The command keeps its model in `model`.
        for folder in (place, f"{place}/{_SPARE}"):
            if names := _metadata_files(storage, folder):
                return folder, names
    return path, []


def _metadata_files(storage: FileStorage, folder: str) -> list[str]:
    return sorted(filter(_is_part_file, storage.file_names(f"{folder}/metadata")))


def _is_part_file(name: str) -> bool:
    return name.startswith("part-")


def replace_model(
    storage: FileStorage,
    path: str,
    parts: Collection[str],
    write: Callable[[str], None],
    overwrite: bool,
) -> None:
    """Put a model at `path`. `write` makes its `parts` in a given folder, the metadata last."""
    old_parts = set[str]()
    is_in_place = False
    if present := storage.file_names(path):
        if present == [path.rstrip("/").rpartition("/")[2]]:
            raise FileExistsError(f"{path} is a file, and a model is a folder; choose another path")
        folder, has_model = _find(storage, path)
        if not overwrite and (has_model or not storage.file_names(f"{path}/{SAVING}")):
            raise FileExistsError(
                f"{path} already exists; use write().overwrite().save(path) to replace it"
            )
        if folder not in (path, f"{path}/{_SPARE}") and storage.file_names(f"{path}/summary.json"):
            # The command's output, whose model must stay where `--model` and its next run look.
            return replace_model(storage, f"{path}/model", parts, write, overwrite)
        is_in_place = bool(has_model) and folder == path
        old_parts = _parts_in_place(storage, path) if is_in_place else _noted_parts(storage, path)
        _refuse_other_files(storage, path, old_parts, parts)

    note = json.dumps(sorted({*old_parts, *parts}))
    if is_in_place:
        storage.remove(f"{path}/{SAVING}")
        try:
            storage.write_line(f"{path}/{_NOTES}", note)
            write(f"{path}/{_SPARE}")
        except BaseException:
            with suppress(Exception):  # The first error is the one to show.
                storage.remove(f"{path}/{SAVING}")
            raise
    else:
        storage.write_line(f"{path}/{_NOTES}", note)
    for part in sorted(old_parts, key=lambda part: (part != "metadata", part)):
        storage.remove(f"{path}/{part}")
    write(path)
    storage.remove(f"{path}/{SAVING}")


def _parts_in_place(storage: FileStorage, path: str) -> set[str]:
    """What the metadata says that its model has, whether it is ours or one of Spark's."""
    try:
        metadata = json.loads(storage.read_lines(f"{path}/metadata")[0])
        kind = str(metadata["class"])
        params = metadata["paramMap"]
    except (IndexError, KeyError, TypeError, ValueError):
        return set()
    if "formatVersion" in metadata:
        has = {name for name in ("records", "params", "children") if metadata.get(name)}
        has |= {"data"} if metadata.get("arrays") else set()
    elif ".tuning." in kind:
        has = set(_TUNING_PARTS)
    else:
        has = {"data"} if kind.endswith("Model") and "stageUids" not in params else set()
    return has | ({"metadata", "stages"} if "stageUids" in params else {"metadata"})


def _noted_parts(storage: FileStorage, path: str) -> set[str]:
    """What the saves that were killed here may have left."""
    if not storage.file_names(f"{path}/{_NOTES}"):
        return set()
    noted = {part for line in storage.read_lines(f"{path}/{_NOTES}") for part in json.loads(line)}
    return noted & (_OWN_PARTS | _TUNING_PARTS)  # A folder cannot have anything else deleted.


def _refuse_other_files(
    storage: FileStorage, path: str, old_parts: Collection[str], new_parts: Collection[str]
) -> None:
    """A part is removed as a whole, so it must hold nothing but the old model's files."""
    for part in sorted({*old_parts, *new_parts}):
        names = storage.file_names(f"{path}/{part}")
        others = [name for name in names if part not in old_parts or not _is_part_file(name)]
        if others:
            raise FileExistsError(
                f"a model needs {path}/{part} for itself, but {min(others)} there is no part of a "
                "model that can be read; move it away, or choose another path"
            )
