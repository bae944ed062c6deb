"""Whatever the user docs of a release showed is still there."""

import inspect
import json

import pytest

import sparkproto
from tests.promises.surface import documented, surface
from tests.support import ROOT

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in sorted((ROOT / "tests" / "fixtures" / "surface").glob("*.json"))
}
TODAY = surface()

#: docs/changelog.md gives the upgrade step for each.
NEW_DEFAULTS = {("AutoClustering", "method"): "auto", ("AutoClusteringModel", "method"): "auto"}


def released(part):
    return [
        pytest.param(name, described, id=f"{release}-{name}")
        for release, recorded in RELEASES.items()
        for name, described in recorded[part].items()
    ]


def accepts_calls_to(new, old):
    """Whether every call that the arguments `old` allowed still binds the same way."""
    positional = [name for name in old if not name.startswith("*")]
    keeps_order = all(now in (was, f"{was}=") for was, now in zip(positional, new, strict=False))
    is_kept = all({name, f"{name}="} & {*new, *(f"*{now}" for now in new)} for name in old)
    return keeps_order and is_kept and all(name in old or name.endswith("=") for name in new)


@pytest.mark.parametrize(
    ("new", "is_accepted"),
    [
        (["a", "b=", "c=", "*d="], True),
        (["a=", "b=", "d="], True),
        (["a", "*d="], False),
        (["a", "c=", "b=", "*d="], False),
        (["a", "b", "*d="], False),
        (["a", "b=", "*d=", "*e"], False),
    ],
)
def test_the_comparison_of_arguments(new, is_accepted):
    assert accepts_calls_to(new, ["a", "b=", "*d="]) == is_accepted


def test_a_release_promises_only_the_names_that_its_docs_show():
    page = "## KMeans\n\nSet `k` or `--k`, whatever the seed.\n\n```python\nKMeans.read()\n```\n"
    promised = documented(TODAY, [page])
    assert promised["exports"] == {"KMeans": {"members": {"read": None}, "params": {"k": 2}}}
    assert promised["commands"]["cluster"] == {"--k": []}


@pytest.mark.parametrize(("name", "old"), released("exports"))
def test_an_export_keeps_its_members_arguments_and_defaults(name, old):
    new = TODAY["exports"][name]
    if "arguments" in old:
        assert accepts_calls_to(new["arguments"], old["arguments"])
    for member, arguments in old.get("members", {}).items():
        assert member in new["members"]
        assert arguments is None or accepts_calls_to(new["members"][member], arguments), member
    cls = getattr(sparkproto, name)
    for param, default in old.get("params", {}).items():
        assert new["params"][param] == NEW_DEFAULTS.get((name, param), default), param
        assert inspect.signature(cls).bind(**{param: default})
        assert all(hasattr(cls, verb + param[0].upper() + param[1:]) for verb in ("get", "set"))


@pytest.mark.parametrize(("command", "flags"), released("commands"))
def test_a_command_keeps_its_flags_and_their_choices(command, flags):
    for flag, choices in flags.items():
        assert set(choices) <= set(TODAY["commands"][command][flag]), flag
