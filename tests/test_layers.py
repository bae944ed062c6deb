"""The rules of the layout that the import linter cannot see."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from sparkproto.columns.kinds import KINDS
from sparkproto.core.distance.metrics import METRICS
from tests.support import ROOT

TOPICS = ("core", "columns", "cluster", "ranking", "mlm", "selection")


def test_all_but_the_estimators_import_without_pyspark_or_pandas():
    estimators = re.findall(r'"(sparkproto\S+) -> \*\*"', (ROOT / "pyproject.toml").read_text())
    files = [path for topic in TOPICS for path in (ROOT / "sparkproto" / topic).rglob("[a-z]*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts) for path in files}
    assert set(estimators) < modules
    refuse = "import sys; sys.modules['pyspark'] = sys.modules['pandas'] = None"
    script = f"{refuse}; import {', '.join(sorted(modules - set(estimators)))}"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_no_modules_import_each_other_in_a_cycle():
    grimp = pytest.importorskip("grimp")  # It comes with the import linter.
    graph = grimp.build_graph("sparkproto", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # Raises for a cycle, and names it.
    assert order.index("sparkproto.core.compiled") < order.index("sparkproto.core.block")


def test_no_topic_reaches_into_the_private_state_of_another():
    owners, uses = defaultdict(set), []
    for path in (ROOT / "sparkproto").glob("*/**/*.py"):
        topic = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(topic)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                if ast.unparse(node.value) not in ("self", "cls", "super()"):
                    uses.append((topic, node.attr, f"{path.name}:{node.lineno}"))
                elif isinstance(node.ctx, ast.Store):
                    owners[node.attr].add(topic)
    assert len(uses) > 50
    del owners["_fields"], owners["_plan"]  # A NamedTuple and Spark's frame have these too.
    foreign = [use for use in uses if owners[use[1]] and use[0] not in owners[use[1]]]
    assert not foreign, "\n".join(map(str, foreign))


def questions_in(*topics):
    """Each comparison, `match` pattern and test of a class as text, with its file."""
    for path in (path for topic in topics for path in (ROOT / "sparkproto" / topic).rglob("*.py")):
        file = path.relative_to(ROOT / "sparkproto").as_posix()
        for node in ast.walk(ast.parse(path.read_text())):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
            if is_call or isinstance(node, ast.Compare | ast.MatchValue | ast.MatchClass):
                yield file, ast.unparse(node)


def asks_for_a_kind(question):
    classes = "|".join(kind.__name__ for kind in KINDS)
    names = "|".join(kind.name for kind in KINDS)
    by_class = rf"(isinstance|type)\(.*\b({classes})\b|^({classes})\("
    by_name = rf"(kinds?(\[.*\])?|\.name|\.spec) (==|!=|in|not in) .*'({names})\b"
    by_mapping = r" in (\{.*\*)?(\w+\.)*(levels|kinds|numeric|categorical)(?![\w.(\[])"
    return bool(re.search(f"{by_class}|{by_name}|{by_mapping}", question))


def test_no_code_asks_which_kind_a_column_is():
    """But for the code that decides it. All other code asks a kind what it is like."""
    deciding = (
        "columns/kinds/",
        "columns/encoder.py",
        "auto/columns/choice.py",
        "auto/columns/categories.py",
    )
    asked = ["name in self.levels", "isinstance(kind, Tags)", "kinds[name] == 'category'"]
    assert all(map(asks_for_a_kind, [*asked, "name not in {*levels, *choice.kinds}"]))
    found = [
        (file, question)
        for file, question in questions_in("columns", "export", "auto", "cli")
        if asks_for_a_kind(question) and not file.startswith(deciding)
    ]
    assert not found, "\n".join(map(str, found))


def test_a_metric_s_name_is_compared_only_where_a_parameter_is_parsed():
    names = "|".join([*METRICS, "squaredEuclidean", "cityBlock"])
    objects = "|".join(name.upper() for name in METRICS)
    classes = "|".join(type(metric).__name__ for metric in METRICS.values())
    pattern = rf"'({names})'|metric\.(pmml_)?name|metric.*\b({objects})\b|\b({classes})\b"
    found = [own for own in questions_in("") if re.search(pattern, own[1])]
    assert found == [("cluster/lloyd.py", "self._value(self.distanceMeasure) == 'cosine'")]
