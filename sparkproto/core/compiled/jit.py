"""How a loop is compiled: on its first call, for one signature, on one thread, and cached."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, wraps
from importlib import resources
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, ClassVar, Protocol, TypeAlias, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target

from sparkproto.core.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])


def _flat(kind: Any, readonly: bool = True) -> Any:
    return types.Array(kind, 1, "C", readonly=readonly)


# A loop takes flat arrays. Those that it only reads may be read-only, as a cached block's are.
Doubles: TypeAlias = Annotated[Array, _flat(types.float64)]
Floats: TypeAlias = Annotated[Array, _flat(types.float32)]
Rows: TypeAlias = Doubles  #: or floats
Ints: TypeAlias = Annotated[Array, _flat(types.int32)]
Longs: TypeAlias = Annotated[Array, _flat(types.int64)]
Keys: TypeAlias = Annotated[Array, _flat(types.uint64)]
OutDoubles: TypeAlias = Annotated[Array, _flat(types.float64, False)]
OutFloats: TypeAlias = Annotated[Array, _flat(types.float32, False)]
OutInts: TypeAlias = Annotated[Array, _flat(types.int32, False)]
OutLongs: TypeAlias = Annotated[Array, _flat(types.int64, False)]
OutKeys: TypeAlias = Annotated[Array, _flat(types.uint64, False)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# The caller allocates, so the loops go without Numba's runtime and its counting of references.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class Weighted(Protocol):
    """What a loop needs of a block, which itself calls the loops."""

    @property
    def values(self) -> Any: ...
    @property
    def weights(self) -> Array: ...
    @property
    def complete(self) -> bool: ...
    @property
    def width(self) -> int: ...
    def __len__(self) -> int: ...


class Norm(Protocol):
    """What a loop needs of a metric."""

    is_absolute: ClassVar[bool]
    takes_root: ClassVar[bool]


def flat(array: Array, kind: Any = np.float64) -> Array:
    """`array` as a loop takes it, which for a block's arrays needs no copy."""
    return np.ascontiguousarray(array, kind).ravel()


def flat_rows(values: Array) -> Array:
    return flat(values, np.float32 if values.dtype.char == "f" else np.float64)


def flat_labels(labels: Array, rows: int, groups: int) -> Array:
    """A loop checks no index, so a wrong label must not reach it."""
    if len(labels) != rows or (rows and not 0 <= labels.min() <= labels.max() < groups):
        raise IndexError(f"each of {rows} rows needs a label from 0 to {groups - 1}")
    return flat(labels, np.int32)


def step(function: F) -> F:
    """A part of a loop, which only compiled code calls."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def loop(function: F) -> F:
    """A loop that Python calls. Its annotations are its signature.

    `Rows` may come first, and each of its two types gets machine code of its own.
    """

    @cache
    def built(is_single: bool) -> Any:
        hints = get_type_hints(function, include_extras=True)
        kinds = [hints[name] for name in inspect.signature(function).parameters]
        kinds[0] = Floats if is_single else kinds[0]
        signature = tuple(_SCALARS.get(kind) or kind.__metadata__[0] for kind in kinds)
        named = FunctionType(function.__code__, function.__globals__)
        named.__qualname__ += f"_{'single_' if is_single else ''}{_build_digest()}"
        try:
            return _through_cache(named, signature)
        except (OSError, RuntimeError):  # No folder can hold the cache.
            return numba.njit(signature, nogil=True, **_OPTIONS)(named)

    @wraps(function)
    def call(*args: Any) -> Any:
        return built(args[0].itemsize == 4)(*args)

    return cast(F, call)


def _through_cache(function: FunctionType, signature: tuple[Any, ...]) -> Any:
    """Numba runs whatever its files hold, so they are deleted unless they match their checksum."""
    dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    folder = Path(dispatcher.stats.cache_path)
    name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
    pattern = f"{name}-*.nb[ic]"
    checksum = folder / f"{name}.sha256"
    is_sound = checksum.exists() and checksum.read_bytes() == _digest(folder.glob(pattern))
    if not is_sound:
        for file in folder.glob(pattern):
            file.unlink(missing_ok=True)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_misses or not is_sound:
        with suppress(OSError):  # Another process is replacing the files, and will sum them.
            checksum.write_bytes(_digest(folder.glob(pattern)))
    return dispatcher


def _digest(files: Iterable[Any]) -> bytes:
    ordered = sorted(files, key=lambda file: file.name)
    return hashlib.sha256(b"".join(file.read_bytes() for file in ordered)).digest()


@cache
def _build_digest() -> str:
    """Of all that the machine code depends on, to name its files.

    Numba would miss a change to a step in another file. It also numbers the files of one name
    without a lock, so two kinds of processor that shared a name could get each other's code.
    """
    sources = _digest(file for file in resources.files(__package__).iterdir() if file.is_file())
    processor = cpu_target.target_context.codegen().magic_tuple()
    build = (sources, processor, numba.__version__, sys.implementation.cache_tag)
    return hashlib.sha256(repr(build).encode()).hexdigest()[:16]
