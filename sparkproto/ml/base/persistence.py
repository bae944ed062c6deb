"""Saving and loading: JSON and Parquet through Spark's file systems, and never pickle.

    metadata/        one line of JSON: Spark ML's usual fields, `formatVersion`, `attributes`,
                     and the shape, type and checksum of each array
    data/            the arrays, flattened, as Parquet rows of (name, chunk, values)
    params/<name>/   each parameter that is itself an estimator
    children/<name>/ each model that this one holds

The metadata is written last, so a save that was cut short does not load.
"""

from __future__ import annotations

import json
import os
import time
import zlib
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from sparkproto.kernels.arrays import Array
from sparkproto.ml.base.settings import Component

FORMAT_VERSION = 1
_CHUNK = 1 << 16
_SCHEMA = "name string, chunk int, values array<double>"

S = TypeVar("S", bound="Saveable")


@dataclass(frozen=True)
class State:
    """What a model has learnt."""

    arrays: dict[str, Array] = field(default_factory=dict)  #: floats, or integers below 2⁵³
    attributes: dict[str, Any] = field(default_factory=dict)  #: anything that JSON can hold
    children: dict[str, Saveable] = field(default_factory=dict)


class Saveable(Component, MLWritable, MLReadable):
    """Parameters are saved as they are. A model also overrides `_state` and `_restore`."""

    def _state(self) -> State:
        return State()

    def _restore(self, state: State) -> None:
        pass

    def write(self) -> MLWriter:
        """A writer, for `write().overwrite().save(path)`."""
        return _Writer(self)

    @classmethod
    def read(cls: type[S]) -> MLReader[S]:
        """A reader, for `read().load(path)`."""
        return _Reader(cls)


class _OwnSession:
    """Spark 3.5 would start a classic session here, even when a Connect one is active."""

    _sparkSession: SparkSession | None

    @property
    def sparkSession(self) -> SparkSession:
        return self._sparkSession or SparkSession.getActiveSession() or _any_session()


class _Writer(_OwnSession, MLWriter):
    def __init__(self, instance: Saveable) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str) -> None:
        path, spark, instance = os.fspath(path), self.sparkSession, self._instance
        state = instance._state()
        values = {param.name: value for param, value in instance._paramMap.items()}
        nested = {name: value for name, value in values.items() if isinstance(value, Saveable)}
        metadata = json.dumps(
            {
                "class": _class_name(type(instance)),
                "formatVersion": FORMAT_VERSION,
                "timestamp": int(time.time() * 1000),
                "sparkVersion": spark.version,
                "uid": instance.uid,
                "paramMap": {name: value for name, value in values.items() if name not in nested},
                "defaultParamMap": {
                    p.name: value for p, value in instance._defaultParamMap.items()
                },
                "attributes": state.attributes,
                "arrays": {name: _describe(array) for name, array in state.arrays.items()},
                "params": sorted(nested),
                "children": sorted(state.children),
            }
        )
        self._claim(path)
        if state.arrays:
            rows = [
                (
                    name,
                    start // _CHUNK,
                    array.ravel()[start : start + _CHUNK].astype(float).tolist(),
                )
                for name, array in state.arrays.items()
                for start in range(0, array.size, _CHUNK)
            ]
            spark.createDataFrame(rows, _SCHEMA).coalesce(1).write.parquet(f"{path}/data")
        for folder, members in (("params", nested), ("children", state.children)):
            for name, member in members.items():
                member.write().session(spark).save(f"{path}/{folder}/{name}")
        spark.range(0, 1, 1, 1).select(F.lit(metadata)).write.text(f"{path}/metadata")

    def _claim(self, path: str) -> None:
        """Make `path` an empty folder by writing no rows there, which works over Connect too."""
        nothing = self.sparkSession.range(0, 0, 1, 1).selectExpr("id", "'' AS value")
        writer = nothing.write.partitionBy("id").option("partitionOverwriteMode", "static")
        try:
            writer.mode("overwrite" if self.shouldOverwrite else "error").text(path)
        except AnalysisException as error:
            if "already exists" not in str(error):
                raise
            raise FileExistsError(
                f"{path} already exists; use write().overwrite().save(path) to replace it"
            ) from None


class _Reader(_OwnSession, MLReader[S]):
    def __init__(self, expected: type[S]) -> None:
        super().__init__()
        self._expected = expected

    def load(self, path: str) -> S:
        path = os.fspath(path)
        metadata = self._metadata(path)
        instance = self._class_of(metadata["class"], path)()
        version = metadata.get("formatVersion")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, but this sparkproto reads up to "
                f"{FORMAT_VERSION}; upgrade sparkproto"
            )
        try:
            instance._resetUid(metadata["uid"])
            instance._setDefault(**metadata["defaultParamMap"])
            instance.setParams(**metadata["paramMap"], **self._members(path, "params", metadata))
            arrays = self._arrays(path, metadata["arrays"])
            children = self._members(path, "children", metadata)
            instance._restore(State(arrays, metadata["attributes"], children))
        except (AttributeError, KeyError, TypeError) as error:
            raise _damaged(path, f"its metadata is incomplete ({error!r})") from error
        return instance

    def _metadata(self, path: str) -> dict[str, Any]:
        try:
            lines = self.sparkSession.read.text(f"{path}/metadata").head(1)
        except Exception as error:  # The type depends on the file system and the session.
            raise _damaged(path, f"its metadata cannot be read ({_first_line(error)})") from None
        try:
            metadata = json.loads(lines[0][0])
            metadata["class"] = str(metadata["class"])
        except (IndexError, KeyError, TypeError, ValueError):
            raise _damaged(path, "its metadata is not a model's JSON") from None
        return metadata

    def _class_of(self, name: str, path: str) -> type[S]:
        """Only classes that we export, or that the caller named: a folder cannot import code."""
        if name == _class_name(self._expected):
            return self._expected
        package, _, short = name.partition(".")
        if package == "sparkproto" and short in import_module(package).__all__:
            found = getattr(import_module(package), short)
            if isinstance(found, type) and issubclass(found, self._expected):
                return found
        raise ValueError(f"{path} holds a {name}, not a sparkproto {self._expected.__name__}")

    def _members(self, path: str, folder: str, metadata: dict[str, Any]) -> dict[str, Any]:
        reader = _Reader(Saveable).session(self.sparkSession)
        if not all(str(name).isidentifier() for name in metadata[folder]):
            raise _damaged(path, "its metadata names parts outside the folder")
        return {name: reader.load(f"{path}/{folder}/{name}") for name in metadata[folder]}

    def _arrays(self, path: str, listed: dict[str, dict[str, Any]]) -> dict[str, Array]:
        if not listed:
            return {}
        try:
            rows = self.sparkSession.read.schema(_SCHEMA).parquet(f"{path}/data").collect()
        except Exception as error:
            raise _damaged(path, f"its data cannot be read ({_first_line(error)})") from None
        arrays: dict[str, Array] = {}
        for name, described in listed.items():
            chunks = sorted((row["chunk"], row["values"]) for row in rows if row["name"] == name)
            flat = np.array([value for _, values in chunks for value in values], dtype=float)
            if flat.size != np.prod(described["shape"]) or _checksum(flat) != described["crc32"]:
                raise _damaged(path, f"the array {name!r} does not match its checksum")
            kind = {"f": np.float64, "i": np.int64, "b": np.bool_}[described["kind"]]
            arrays[name] = flat.reshape(described["shape"]).astype(kind)
        return arrays


def _any_session() -> SparkSession:
    try:
        return SparkSession.active()
    except RuntimeError:
        return SparkSession.builder.getOrCreate()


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


def _damaged(path: str, cause: str) -> ValueError:
    return ValueError(f"{path} is not a complete sparkproto model: {cause}")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
