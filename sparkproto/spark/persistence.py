"""Saving and loading: JSON and Parquet, and never pickle.

    metadata/        one line of JSON: Spark ML's usual fields, `formatVersion`, `attributes`,
                     and the shape, type and checksum of each array
    data/            the arrays, flattened, as Parquet rows of (name, chunk, values)
    params/<name>/   each parameter that is itself an estimator
    children/<name>/ each model that this one holds
    stages/          the models that it applies in turn, laid out so that PipelineModel loads them
    records/         the models of many groups, as Parquet rows of bytes

The metadata is written last. `model_folder.py` says how a save takes the place of an older one.

All formats have this layout. A higher number tells an older reader to refuse the folder, since
that reader would ignore state that changes predictions.
"""

from __future__ import annotations

import json
import os
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pyspark.ml import PipelineModel
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

from sparkproto.core.arrays import Array
from sparkproto.core.cells.names import is_uri
from sparkproto.spark.model_folder import read_whole, replace_model
from sparkproto.spark.settings import Component
from sparkproto.spark.storage import FileStorage, LocalStorage, MemoryStorage, Storage, storage_of

FORMAT_VERSION = 4  #: what a save writes, and the highest that loads
_CHUNK_VALUES = 1 << 16  # of an array in one Parquet row: 512 KB
_PIPELINES = ("pyspark.ml.pipeline.PipelineModel", "org.apache.spark.ml.PipelineModel")
_TUNED = ("CrossValidatorModel", "TrainValidationSplitModel")

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")
S = TypeVar("S", bound="Saveable")


@dataclass(frozen=True)
class State:
    """What a model has learnt."""

    arrays: dict[str, Array] = field(default_factory=dict)  #: floats, or integers below 2⁵³
    attributes: dict[str, Any] = field(default_factory=dict)  #: anything that JSON can hold
    children: dict[str, Saveable] = field(default_factory=dict)
    stages: Sequence[Any] = ()
    records: Sequence[bytes] = ()  #: they come back in any order

    def adding(self, arrays: dict[str, Array], **attributes: Any) -> State:
        return replace(self, arrays=self.arrays | arrays, attributes=self.attributes | attributes)


class Saveable(Component, MLWritable, MLReadable):
    """Parameters are saved as they are. A model also overrides `_state` and `_restore`."""

    #: Whether `save` and `load` start Spark if none runs, rather than use the local disk.
    _starts_spark = True

    def _state(self) -> State:
        return State()

    def _restore(self, state: State) -> None:
        pass

    def _upgrade_params(self, saved: dict[str, Any]) -> dict[str, Any]:
        """The saved parameters, with today's value in place of any that is no longer accepted."""
        return saved

    def _upgrade(self, version: int, state: State) -> State:
        """Say what a folder of an older format means. Overrides call `super()` too.

        It runs after the saved parameters are set, and `_restore` gets its result. A parameter
        that the older format lacked has today's default, unless this calls `_setDefault`.
        """
        return state

    def write(self) -> _Writer:
        """A writer, for `write().overwrite().save(path)`."""
        return _Writer(self)

    @classmethod
    def read(cls: type[S]) -> _Reader[S]:
        """A reader, for `read().load(path)`."""
        return _Reader(cls)

    @classmethod
    def _read(cls: type[S], storage: Storage, path: str) -> S:
        return read_stage(storage, path, cls)


class _OwnSession:
    """Spark 3.5 would start a classic session here, even when a Connect one is active."""

    _sparkSession: SparkSession | None
    _is_local = False

    def local(self) -> Self:
        """Use this machine's disk, and no JVM."""
        self._is_local = True
        return self

    def _storage(self, kind: type[Saveable], path: str) -> FileStorage:
        is_idle = not (kind._starts_spark or self._sparkSession or is_uri(path) or _running())
        return LocalStorage() if self._is_local or is_idle else storage_of(self.sparkSession)

    @property
    def sparkSession(self) -> SparkSession:
        return self._sparkSession or _running() or SparkSession.builder.getOrCreate()


class _Writer(_OwnSession, MLWriter):
    def __init__(self, instance: Saveable) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str) -> None:
        path = os.fspath(path)
        if not path:
            raise ValueError("the path is empty; name a folder for the model")
        storage = self._storage(type(self._instance), path)
        # All of it is made first, so that what cannot be saved fails before a file is touched.
        contents = dict(_contents(self._instance, storage.spark_version))
        parts = {folder.partition("/")[0] for folder in contents}
        write = partial(_write, storage, contents)
        replace_model(storage, path, parts, write, self.shouldOverwrite)


class _Reader(_OwnSession, MLReader[S]):
    def __init__(self, expected: type[S]) -> None:
        super().__init__()
        self._expected = expected

    def load(self, path: str) -> S:
        storage = self._storage(self._expected, os.fspath(path))
        return read_whole(storage, os.fspath(path), partial(self._expected._read, storage))


def _contents(
    instance: Saveable, spark_version: str, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Each folder of files and what it holds, in the order of writing."""
    state = instance._state()
    values = {param.name: value for param, value in instance._paramMap.items()}
    nested = {name: value for name, value in values.items() if isinstance(value, Saveable)}
    uids = [stage.uid for stage in state.stages]
    values |= {"stageUids": uids, "language": "Python"} if uids else {}
    metadata = json.dumps(
        {
            "class": _class_name(type(instance)),
            "timestamp": int(time.time() * 1000),
            "sparkVersion": spark_version,
            "uid": instance.uid,
            "formatVersion": FORMAT_VERSION,
            "paramMap": {name: value for name, value in values.items() if name not in nested},
            "defaultParamMap": {p.name: value for p, value in instance._defaultParamMap.items()},
            "attributes": state.attributes,
            "arrays": {name: _describe(array) for name, array in state.arrays.items()},
            "params": sorted(nested),
            "children": sorted(state.children),
        }
        | ({"records": _describe_records(state.records)} if state.records else {})
    )
    for stage, folder in zip(state.stages, _stage_folders(uids), strict=True):
        yield from _contents(stage, spark_version, f"{prefix}{folder}/")
    if state.arrays:
        chunks = [
            (
                name,
                start // _CHUNK_VALUES,
                array.ravel()[start : start + _CHUNK_VALUES].astype(float),
            )
            for name, array in state.arrays.items()
            for start in range(0, array.size, _CHUNK_VALUES)
        ]
        yield f"{prefix}data", chunks
    if state.records:
        yield f"{prefix}records", state.records
    for folder, members in (("params", nested), ("children", state.children)):
        for name, member in members.items():
            yield from _contents(member, spark_version, f"{prefix}{folder}/{name}/")
    yield f"{prefix}metadata", metadata


def _write(storage: Storage, contents: dict[str, Any], path: str) -> None:
    writers: dict[str, Callable[[str, Any], None]] = {
        "data": storage.write_chunks,
        "records": storage.write_records,
        "metadata": storage.write_line,
    }
    for folder, content in contents.items():
        writers[folder.rpartition("/")[2]](f"{path}/{folder}", content)


def packed(instance: Saveable) -> bytes:
    """What `save` writes, as one string of bytes."""
    storage = MemoryStorage()
    _write(storage, dict(_contents(instance, storage.spark_version)), "")
    return storage.packed()


def unpacked(content: bytes) -> Any:
    return read_stage(MemoryStorage(content), "", Saveable)


def load_local_model(path: str) -> Any:
    """What `read_model` takes, or a tuned model's best, from the local disk."""
    storage = LocalStorage()

    def read(folder: str) -> Any:
        while read_metadata(storage, folder)["class"].rpartition(".")[2] in _TUNED:
            folder += "/bestModel"
        return read_model(storage, folder)

    return read_whole(storage, path, read)


def read_model(storage: Storage, path: str) -> Any:
    """One of our stages, or a `PipelineModel` of them. Any other stage is refused by name."""
    metadata = read_metadata(storage, path)
    if metadata["class"] in _PIPELINES:
        return PipelineModel(_stages(storage, path, metadata))._resetUid(metadata["uid"])
    if not metadata["class"].startswith("sparkproto."):
        raise ValueError(
            f"{path} holds a {metadata['class']}, which cannot be loaded without Spark; "
            "only sparkproto's own stages can"
        )
    return read_stage(storage, path, Saveable)


def read_stage(storage: Storage, path: str, expected: type[S]) -> S:
    metadata = read_metadata(storage, path)
    version = metadata.get("formatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this sparkproto reads up to "
            f"{FORMAT_VERSION}; upgrade sparkproto"
        )
    instance = _class_of(metadata["class"], expected, path)()
    try:
        instance._resetUid(metadata["uid"])
        instance._setDefault(**metadata["defaultParamMap"])
        params = instance._upgrade_params(dict(metadata["paramMap"]))
        stages = []
        if params.pop("stageUids", None) and params.pop("language"):
            stages = _stages(storage, path, metadata)
        instance.setParams(**params, **_members(storage, path, "params", metadata))
        arrays = _arrays(storage, path, metadata["arrays"])
        children = _members(storage, path, "children", metadata)
        state = State(
            arrays, metadata["attributes"], children, stages, _records(storage, path, metadata)
        )
        if metadata["formatVersion"] < FORMAT_VERSION:
            state = instance._upgrade(metadata["formatVersion"], state)
        instance._restore(state)
    except (AttributeError, KeyError, TypeError) as error:
        raise damaged(path, f"its metadata is incomplete ({error!r})") from error
    return instance


def read_metadata(storage: Storage, path: str) -> dict[str, Any]:
    lines = _read_part(storage.read_lines, path, "metadata")
    try:
        metadata = json.loads(lines[0])
        metadata["class"] = str(metadata["class"])
    except (IndexError, KeyError, TypeError, ValueError):
        raise damaged(path, "its metadata is not a model's JSON") from None
    return metadata


def _class_of(name: str, expected: type[S], path: str) -> type[S]:
    """Only classes that we export, or that the caller named: a folder cannot import code."""
    if name == _class_name(expected):
        return expected
    package, _, short = name.partition(".")
    if package == "sparkproto" and short in import_module(package).__all__:
        found = getattr(import_module(package), short)
        if isinstance(found, type) and issubclass(found, expected):
            return found
    wanted = "stage" if expected is Saveable else expected.__name__
    raise ValueError(f"{path} holds a {name}, not a sparkproto {wanted}")


def _members(storage: Storage, path: str, folder: str, metadata: dict[str, Any]) -> dict[str, Any]:
    names = metadata[folder]
    if not all(str(name).isidentifier() for name in names):
        raise damaged(path, "its metadata names parts outside the folder")
    return {name: read_stage(storage, f"{path}/{folder}/{name}", Saveable) for name in names}


def _stages(storage: Storage, path: str, metadata: dict[str, Any]) -> list[Any]:
    try:
        uids = metadata["paramMap"]["stageUids"]
        inside = all(os.path.basename(uid) == uid for uid in [metadata["uid"], *uids])
    except (KeyError, TypeError) as error:
        raise damaged(path, f"its metadata is incomplete ({error!r})") from None
    if not inside:
        raise damaged(path, "its metadata names parts outside the folder")
    return [read_model(storage, f"{path}/{folder}") for folder in _stage_folders(uids)]


def _stage_folders(uids: list[str]) -> list[str]:
    digits = len(str(len(uids)))
    return [f"stages/{index:0{digits}}_{uid}" for index, uid in enumerate(uids)]


def _arrays(storage: Storage, path: str, listed: dict[str, dict[str, Any]]) -> dict[str, Array]:
    if not listed:
        return {}
    chunks = sorted(_read_part(storage.read_chunks, path, "data"), key=lambda chunk: chunk[:2])
    arrays: dict[str, Array] = {}
    for name, described in listed.items():
        flat = np.concatenate([np.empty(0), *(values for of, _, values in chunks if of == name)])
        if flat.size != np.prod(described["shape"]) or _checksum(flat) != described["crc32"]:
            raise damaged(path, f"the array {name!r} does not match its checksum")
        kind = {"f": np.float64, "i": np.int64, "b": np.bool_}[described["kind"]]
        arrays[name] = flat.reshape(described["shape"]).astype(kind)
    return arrays


def _records(storage: Storage, path: str, metadata: dict[str, Any]) -> list[bytes]:
    if "records" not in metadata:
        return []
    records = _read_part(storage.read_records, path, "records")
    if _describe_records(records) != metadata["records"]:
        raise damaged(path, "its records do not match their checksum")
    return records


def _describe_records(records: Sequence[bytes]) -> dict[str, int]:
    return {"count": len(records), "crc32Sum": sum(map(zlib.crc32, records))}


def _running() -> SparkSession | None:
    try:
        return SparkSession.getActiveSession() or SparkSession.active()
    except RuntimeError:
        return None


def _class_name(cls: type) -> str:
    """Our classes are saved under their public names, so that their modules are free to move."""
    is_ours = cls.__module__.startswith("sparkproto.")
    return f"{'sparkproto' if is_ours else cls.__module__}.{cls.__name__}"


def _describe(array: Array) -> dict[str, Any]:
    kind = array.dtype.kind.replace("u", "i")
    return {"shape": list(array.shape), "kind": kind, "crc32": _checksum(array)}


def _checksum(array: Array) -> int:
    # Spark may rewrite the bits of NaN and of -0.0.
    canonical = np.where(np.isnan(array), np.inf, array + 0.0)
    return zlib.crc32(canonical.astype("<f8").tobytes())


def damaged(path: str, cause: str) -> ValueError:
    return ValueError(f"{path} is not a complete sparkproto model: {cause}")


def _read_part(read: Callable[[str], T], path: str, part: str) -> T:
    try:
        return read(f"{path}/{part}")
    except Exception as error:  # The type depends on the file system and the session.
        cause = str(error).strip().partition("\n")[0][:200]
        raise damaged(path, f"its {part} cannot be read ({cause})") from None
