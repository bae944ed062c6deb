"""The command that writes docs/measurements.md, and the page that it writes into."""

import io
import re
from contextlib import redirect_stdout
from subprocess import CompletedProcess

import pytest

from jobs.benchmarks.common import print_table
from jobs.build_measurements import NOT_MEASURED, PAGE, benchmarks, measure, places
from tests.support import ROOT

TEMPLATE = """Before.
<!-- machine -->
a laptop
<!-- end -->
<!-- first -->
old first
<!-- end -->
Between.
<!-- second -->
old second
<!-- end -->
After.
"""
TABLE = r"""**Of {}**

| fit | s   |
| --- | --- |
| \1  | 2.5 |"""


@pytest.fixture
def page(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(TEMPLATE, "utf-8")
    return path


def printing(name, status=0):
    with redirect_stdout(io.StringIO()) as output:
        print("warming up")
        for title in (name, "more"):
            print_table(f"Of {title}", ["fit", "s"], [[r"\1", 2.5]])
            print("a remark")
    return CompletedProcess([], status, output.getvalue())


def tables_of(name):
    return f"{TABLE.format(name)}\n\n{TABLE.format('more')}"


def test_a_rerun_replaces_its_own_tables_and_nothing_else(page):
    for _ in range(2):
        assert measure(page, ["first"], "a laptop", printing) == []
        assert page.read_text("utf-8") == TEMPLATE.replace("old first", tables_of("first"))


@pytest.mark.parametrize("failure", [printing("first", 1), CompletedProcess([], 0, "no table")])
def test_a_failure_is_reported_and_the_others_still_run(page, failure):
    run = {"first": failure, "second": printing("second")}.get
    assert measure(page, ["first", "second"], "a laptop", run) == ["first"]
    assert page.read_text("utf-8") == TEMPLATE.replace("old second", tables_of("second"))


def test_an_interrupted_run_keeps_what_ended_and_nothing_of_another_machine(page):
    def run(name):
        if name == "second":
            raise KeyboardInterrupt
        return printing(name)

    with pytest.raises(KeyboardInterrupt):
        measure(page, ["first", "second"], "a server", run)
    expected = {"machine": "a server", "first": tables_of("first"), "second": NOT_MEASURED}
    assert places(page.read_text("utf-8")) == expected


def test_each_benchmark_has_one_place_on_the_page_or_is_listed_there():
    text = PAGE.read_text("utf-8")
    listed = re.findall(r"^\| `make bench-(\w+)`", text, re.MULTILINE)
    modules = [path.stem for path in (ROOT / "jobs" / "benchmarks").glob("bench_*.py")]
    assert sorted(f"bench_{name}" for name in (*benchmarks(text), *listed)) == sorted(modules)
    assert text.count("<!--") == 2 * len(places(text))


def test_the_page_is_short():
    assert len(PAGE.read_text("utf-8").splitlines()) <= 300
