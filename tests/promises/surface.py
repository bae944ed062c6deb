"""Describes the public surface: what a program written against a release may rely on.

`python -m tests.promises.surface` prints it as JSON. A release adds that output to
`tests/fixtures/surface`, under the name of its commit, and the file is never changed again.
"""

import argparse
import inspect
import json

from pyspark.ml.param import Params

import sparkproto
from sparkproto.cli.arguments import parser


def surface():
    return {
        "exports": {name: _export(getattr(sparkproto, name)) for name in sparkproto.__all__},
        "commands": _commands(),
    }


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
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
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
    print(json.dumps(surface(), indent=1))
