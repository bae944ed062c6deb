"""Write docs/reference/api.md from the declared parameters and the docstrings: `make api-docs`."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import sparkproto
from sparkproto.spark.settings import Setting, _settings_of

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference" / "api.md"
#: A parameter that at least this many estimators declare alike is described only once.
_SHARED_BY = 3
_INTRODUCTION = """\
# API reference

<!-- Written by `make api-docs` from the code. Edit the docstrings, not this page. -->

Everything here is imported from `sparkproto`. Constructors take keywords only. Each parameter `x`
has `getX` and `setX`, and `setParams`, `explainParams`, `copy`, `save` and `load` work as in MLlib.
A model has its estimator's parameters. The examples assume a session named `spark`."""


def render() -> str:
    public = {name: getattr(sparkproto, name) for name in sparkproto.__all__}
    classes = [member for member in public.values() if inspect.isclass(member)]
    warnings = [cls for cls in classes if issubclass(cls, Warning)]
    classes = [cls for cls in classes if cls not in warnings]
    classes.sort(key=lambda cls: (_is_result(cls), cls.__name__))
    stages = [cls for cls in classes if not _is_result(cls)]
    counts = Counter(declared for cls in stages for declared in map(_row, _settings(cls)))
    shared: dict[str, str] = {}  # By name, in its most common wording.
    for row, count in counts.most_common():
        if count >= _SHARED_BY:
            shared.setdefault(row.split("`")[1], row)
    functions = [member for member in public.values() if inspect.isfunction(member)]
    parts = [_INTRODUCTION, f"{_contents([*classes, *functions])} · [Warnings](#warnings)"]
    parts += ["## Shared parameters", _table(sorted(shared.values()))]
    parts += ["## Estimators, transformers and evaluators"]
    parts += [part for cls in stages for part in _stage(cls, set(shared.values()))]
    parts += ["## Models and summaries"]
    parts += [part for cls in classes[len(stages) :] for part in _result(cls)]
    parts += ["## Functions"]
    for function in functions:
        call = f"```python\n{function.__name__}{_signature(function)}\n```"
        parts += [f"### {function.__name__}", call, _prose(function)]
    parts += ["## Warnings", _warnings(warnings)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _is_result(cls: type) -> bool:
    return cls.__name__.endswith(("Model", "Summary"))


def _settings(cls: type) -> list[Setting[Any]]:
    return list(_settings_of(cls).values())


def _contents(members: Iterable[Any]) -> str:
    return " · ".join(_link(member) for member in members)


def _link(member: Any) -> str:
    return f"[{member.__name__}](#{member.__name__.lower()})"


def _stage(cls: type, shared: set[str]) -> Iterator[str]:
    yield from (f"### {cls.__name__}", _prose(cls))
    own = [_row(declared) for declared in _settings(cls) if _row(declared) not in shared]
    yield _table(own) if own else ""
    common = [f"`{declared.name}`" for declared in _settings(cls) if _row(declared) in shared]
    yield f"[Shared parameters](#shared-parameters): {', '.join(common)}." if common else ""
    yield _members(cls)


def _result(cls: type) -> Iterator[str]:
    yield from (f"### {cls.__name__}", _prose(cls))
    for base in filter(_is_public, cls.__mro__[1:]):
        yield f"It has all that {_link(base)} has."
    yield _members(cls)


def _warnings(classes: list[type]) -> str:
    """The base class comes first."""
    rows = (
        f"| `{cls.__name__}` | `{cls.__mro__[1].__name__}` | {_cell(cls.__doc__ or '')} |"
        for cls in sorted(classes, key=lambda cls: len(cls.__mro__))
    )
    return "\n".join(["| Class | Base | Meaning |", "|---|---|---|", *rows])


def _is_public(cls: type) -> bool:
    return getattr(sparkproto, cls.__name__, None) is cls


def _members(cls: type) -> str:
    """Those of the class and its private bases, but for accessors and what Spark defines."""
    described = {name for base in cls.__mro__[1:] if _is_public(base) for name in dir(base)}
    rows = {}
    if dataclasses.is_dataclass(cls):
        remarks = dict(re.findall(r"^ +(\w+): .*#: (.*)", inspect.getsource(cls), re.MULTILINE))
        rows = {f.name: (f.name, remarks.get(f.name, "")) for f in dataclasses.fields(cls)}
    for base in (base for base in cls.__mro__ if base.__module__.startswith("sparkproto.")):
        for name, member in vars(base).items():
            if name in described or re.match("[gs]et[A-Z]|read$|write$|copy$|params$", name):
                continue
            if isinstance(member, property | cached_property):
                rows.setdefault(name, (name, member.__doc__ or ""))
            elif inspect.isfunction(member):
                rows.setdefault(name, (name + _signature(member), member.__doc__ or ""))
    public = [row for name, row in rows.items() if _is_for_users(name)]
    lines = [f"| `{shown}` | {_cell(doc)} |" for shown, doc in public if doc]
    plain = ", ".join(f"`{shown}`" for shown, doc in public if not doc)
    table = "\n".join(["| Member | Meaning |", "|---|---|", *lines]) if lines else ""
    return f"{table}\n\nIt also has {plain}.".lstrip() if plain else table


def _is_for_users(name: str) -> bool:
    """Users' names are in camelCase. The others serve the rest of the package."""
    return "_" not in name and name != "assignment"


def _signature(function: Any) -> str:
    listed = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"')


def _row(declared: Setting[Any]) -> str:
    default = "" if declared.default is None else f"`{declared.default!r}`".replace("'", '"')
    return f"| `{declared.name}` | {_cell(default)} | {_cell(declared.doc)} |"


def _table(rows: Iterable[str]) -> str:
    return "\n".join(["| Parameter | Default | Meaning |", "|---|---|---|", *rows])


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def _prose(member: Any) -> str:
    paragraphs = inspect.cleandoc(member.__doc__ or "").split("\n\n")
    return "\n\n".join(f"```pycon\n{p}\n```" if p.startswith(">>>") else p for p in paragraphs)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
