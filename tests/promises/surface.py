"""Describes the public surface: what a program written against a release may rely on.

A release promises only the names that its user docs show. `python -m tests.promises.surface` prints
those as JSON. A release adds that output to `tests/fixtures/surface`, under the name of its commit,
and the file is never changed again.
"""

import argparse
import inspect
import json
import re

from pyspark.ml.param import Params

import sparkproto
from sparkproto.cli.arguments import parser
from tests.support import ROOT


def surface():
    return {
        "exports": {name: _export(getattr(sparkproto, name)) for name in sparkproto.__all__},
        "commands": _commands(),
    }


def documented(described, pages):
    """The part of a `surface` whose names the text of `pages` shows as code or in a heading."""
    code = re.findall(r"(?ms)^```.*?^```|`[^`]+`|^#[^\n]*", "\n".join(pages))
    shown = set(re.findall(r"--[\w-]+|\w+", " ".join(code)))

    def only_shown(named):
        return {name: value for name, value in named.items() if name in shown}

    exports = {
        name: {part: only_shown(of) if isinstance(of, dict) else of for part, of in parts.items()}
        for name, parts in only_shown(described["exports"]).items()
    }
    commands = {name: only_shown(flags) for name, flags in described["commands"].items()}
    return {"exports": exports, "commands": commands}


def user_docs():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    return [page.read_text() for page in pages if page.name != "architecture.md"]


def _export(value):
    if not isinstance(value, type):
        return {"arguments": _arguments(value)}
    members = dict.fromkeys(f.name for f in getattr(value, "__dataclass_fields__", {}).values())
    for base in reversed(value.__mro__):
        if base.__module__.startswith("sparkproto."):
            members |= {name: _arguments(member) for name, member in vars(base).items()}
    described = {"members": {n: members[n] for n in sorted(members) if not n.startswith("_")}}
    if issubclass(value, Params) and not inspect.isabstract(value):
        made = value()
        described["params"] = {
            p.name: made.getOrDefault(p) if made.hasDefault(p) else None for p in made.params
        }
        # A parameter's constructor keyword and accessors follow from its name.
        derived = {"setParams", *described["params"]}
        derived |= {verb + n[0].upper() + n[1:] for n in derived for verb in ("get", "set")}
        for name in derived:
            described["members"].pop(name, None)
    return described


def _arguments(member):
    """Each argument as `name`, `name=` if it is optional, with `*` first if it is keyword-only."""
    if not inspect.isfunction(member):
        return None
    return [
        ("*" if p.kind is p.KEYWORD_ONLY else "") + p.name + ("" if p.default is p.empty else "=")
        for p in inspect.signature(member).parameters.values()
    ]


def _commands():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: list(action.choices or [])
            for action in command._actions
            for flag in action.option_strings
        }
        for name, command in commands.choices.items()
    }


if __name__ == "__main__":
    print(json.dumps(documented(surface(), user_docs()), indent=1))
