"""The hot loops as machine code, and when they run. Each has a NumPy twin that is its reference.

The size of the table decides, and never the state of a cache or a clock. The two forms of a loop
round their sums differently, so the same fit must always take the same one.

The modules with the loops import Numba, so they are loaded on first use:
`compiled.assign.nearest(...)`.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from sparkproto.core.arrays import Matrix, is_sparse

if TYPE_CHECKING:
    from sparkproto.core.compiled import assign, keys, pairs, sparse, sums

__all__ = ["assign", "is_large", "is_on", "keys", "pairs", "sparse", "sums", "switched", "takes"]

_logger = logging.getLogger(__name__)

#: The environment variable that overrules the size: "always" or "never".
SETTING = "SPARKPROTO_COMPILE"
# Below both of these, NumPy ends a fit in less time than the loops take to compile.
_LARGE_ROWS = 100_000
_LARGE_VALUES = 1_000_000  # for a table of few, wide rows

_is_wanted = ContextVar("is_wanted", default=False)


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")


def is_large(rows: int, values: int) -> bool:
    """Whether work on so many rows, which hold so many values, repays loading the loops."""
    return rows >= _LARGE_ROWS or values >= _LARGE_VALUES


@contextmanager
def switched(on: bool) -> Iterator[None]:
    """If `on`, this thread takes the compiled loops until leaving, for small samples too."""
    token = _is_wanted.set(on or _is_wanted.get())
    try:
        yield
    finally:
        _is_wanted.reset(token)


def is_on() -> bool:
    setting = _setting()
    return (_is_wanted.get() if setting == "auto" else setting == "always") and _has_numba()


def takes(values: Matrix) -> bool:
    """Whether the loops for dense rows do the work on these."""
    return is_on() and not is_sparse(values) and values.size > 0


@cache
def _setting() -> str:
    setting = os.environ.get(SETTING) or "auto"
    if setting not in ("auto", "always", "never"):
        raise ValueError(f'{SETTING} must be "auto", "always" or "never", but is {setting!r}')
    return setting


@cache
def _has_numba() -> bool:
    try:
        from numba import config
    except (ImportError, OSError) as error:  # Numba also refuses a NumPy that is too new for it.
        _logger.info("NumPy does the work, since Numba cannot be imported: %s", error)
        return False
    return not vars(config)["DISABLE_JIT"]
