"""The hot loops as machine code, for large tables. Each has a NumPy twin that is its reference.

`is_on()` says whether to call them. The modules with the loops import Numba, so they are loaded
on first use: `compiled.assign.nearest(...)`.
"""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from sparkproto.core.compiled.switch import is_large, is_on, switched, takes

if TYPE_CHECKING:
    from sparkproto.core.compiled import assign, keys, pairs, sparse, sums

__all__ = [
    "assign",
    "is_large",
    "is_on",
    "keys",
    "pairs",
    "sparse",
    "sums",
    "switched",
    "takes",
]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
