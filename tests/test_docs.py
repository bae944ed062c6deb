"""The manual's examples print what it shows, and all that it points to exists.

`tests/doc_pages.py` says how to write an example, and how to refresh its output.
"""

import ast
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jobs import build_api_docs
from tests import doc_pages
from tests.support import ROOT, ordered

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(DOCS.rglob("*.md"))]
GUIDE = [*sorted((DOCS / "guide").glob("*.md")), DOCS / "from-mllib.md"]
LAYERS = "core|spark|columns|cluster|ranking|mlm|selection|io|export|auto|cli"
#: What a page may name, and the file that must then exist. A path may leave out `sparkproto/`.
NAMED_FILES = {
    r"(?<![\w/.-])((?:sparkproto|tests|jobs|docs|docker|examples|\.ci)/[\w/.*-]*[\w*])": "{}",
    rf"`((?:{LAYERS})/[\w/.*]*)": "sparkproto/{}",
    r"-m jobs\.benchmarks\.(\w+)": "jobs/benchmarks/{}.py",
    r"make bench-([a-z_]+)": "jobs/benchmarks/bench_{}.py",
}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def read(path):
    return path.read_text(encoding="utf-8")


def check_cluster_a_table(found):
    model, local = found["model"], found["local"]
    assert (model.k, model.verdict) == (3, "groups")
    pd.testing.assert_frame_equal(local.centers, model.centers)
    assert found["loaded"].report().summary == model.report().summary
    assert any("-999" in note for note in found["noted"].notes)


def check_pipelines(found):
    assert sum(found["clusters"].summary.clusterSizes) == 342
    assert 4500 < found["centers"][:, 3].max() < 5500  # A Gentoo's mass.
    assert found["selection"].bestK == 2


def check_from_mllib(found):
    np.testing.assert_array_equal(found["new"].clusterCenters(), found["old"].clusterCenters())


#: What must hold of a page's names, whatever a refresh writes into it.
CHECKS = {
    DOCS / "guide" / "cluster-a-table.md": check_cluster_a_table,
    DOCS / "guide" / "pipelines.md": check_pipelines,
    DOCS / "from-mllib.md": check_from_mllib,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rows left out")
@each(sorted({*GUIDE, *CHECKS}))
def test_the_examples_print_what_is_shown(page, spark, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"spark": spark}
    with doc_pages.working_in(spark, tmp_path):
        current = doc_pages.with_outputs(read(page), names, str(page))
    if request.config.getoption("refresh_docs"):
        page.write_text(current, encoding="utf-8")
    assert read(page) == current, f"if this is right, run `make guide-outputs PAGE={page.stem}`"
    if page in CHECKS:
        CHECKS[page](names)


@each(GUIDE)
def test_a_guide_page_opens_with_an_example_and_its_output(page):
    text = read(page)
    opening = doc_pages.examples(text.partition("\n## ")[0])
    assert any(example.shown for example in opening)
    for example in doc_pages.examples(text):
        parse = ast.parse if example.language == "python" else doc_pages.commands
        assert parse(example.code)


def test_stale_missing_and_needless_outputs_are_replaced():
    def page(*outputs):
        codes = ("x = 2\nprint(x)", "print(x + 1)", "x += 2")
        shown = [f"\n```text\n{output}\n```\n" if output else "" for output in outputs]
        blocks = [f"```python\n{c}\n```\n{s}" for c, s in zip(codes, shown, strict=True)]
        return "\nThen:\n\n".join([*blocks, "<!-- not run: it fails -->\n```python\n1 / 0\n```\n"])

    assert doc_pages.with_outputs(page("9", "", "4"), {}) == page("2", "3", "")
    with pytest.raises(ValueError, match="pip is not run"):
        doc_pages.with_outputs("```sh\npip --version\n```\n", {})


def test_links_and_anchors_lead_somewhere():
    broken = []
    for page in PAGES:
        for link in doc_pages.links(read(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in doc_pages.anchors(read(target))):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


def test_the_files_that_the_docs_name_exist():
    absent = [
        f"{page.relative_to(ROOT)}: {name}"
        for page in PAGES
        for pattern, path in NAMED_FILES.items()
        for name in re.findall(pattern, read(page))
        if not any(ROOT.glob(path.format(name)))
    ]
    assert absent == []


def test_the_pages_that_the_code_names_exist():
    sources = [ROOT / "Makefile", ROOT / "pyproject.toml", *(ROOT / "docker").glob("*.yaml")]
    sources += [path for top in ("sparkproto", "jobs") for path in (ROOT / top).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"\bdocs/[\w/-]+\.md", read(path))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_pages_say_missing_value_and_name_no_commit():
    banned = r"\b[Hh]oles?\b|\b(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{7}\b"
    pages = [page for page in (*PAGES, DOCS / "databricks_notebook.py") if page.stem != "glossary"]
    assert [(page.name, word) for page in pages for word in re.findall(banned, read(page))] == []


def test_the_api_reference_is_current():
    assert build_api_docs.PAGE.read_text() == build_api_docs.render(), "run `make api-docs`"


@pytest.mark.slow
def test_the_databricks_notebook(spark, tmp_path):
    source = (DOCS / "databricks_notebook.py").read_text()
    assert source.startswith("# Databricks notebook source\n")
    widgets = SimpleNamespace(text=lambda *_: None, get={"model_path": str(tmp_path / "m")}.get)
    names = {
        "spark": spark,
        "dbutils": SimpleNamespace(widgets=widgets),
        "display": lambda frame: frame.head(5),
    }
    shown = []
    for cell in source.split("# COMMAND ----------"):
        statements = ast.parse(cell).body
        last = statements.pop() if statements and isinstance(statements[-1], ast.Expr) else None
        exec(compile(ast.Module(statements, []), "cell", "exec"), names)
        value = last and eval(ast.unparse(last), names)
        shown += [getattr(value, m)() for m in ("_repr_png_", "_repr_html_") if hasattr(value, m)]
    assert [type(output) for output in shown if output] == [str] * 5 + [bytes] * 2
    model, segments = names["model"], [[260, 6, 20], [180, 16, 35], [100, 6, 50]]
    centers = model.centers[names["features"]].to_numpy()
    np.testing.assert_allclose(ordered(centers)[::-1], segments, atol=1.5)
    assert model.columns.loc["id", "role"] == "left out"
    assert model.ranking["feature"].iloc[-1] == "age"
    np.testing.assert_allclose([row["count"] for row in names["sizes"].collect()], 2000, atol=20)
