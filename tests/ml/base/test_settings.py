import ast
import inspect
import subprocess
import sys

import numpy as np
import pytest

import sparkproto
from sparkproto import KMeans, KSpatialMedians
from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("k", 0),
        ("k", 2.5),
        ("k", True),
        ("tol", -1),
        ("tol", np.nan),
        ("relaxation", 2),
        ("initMode", "best"),
        ("featuresCols", "x"),
        ("featuresCols", []),
        ("initialCenters", [[1], [1, 2]]),
        ("initialCenters", [[np.nan]]),
    ],
)
def test_a_bad_value_is_refused_by_name_however_it_is_set(name, value):
    estimator = KSpatialMedians()
    for attempt in (
        lambda: KSpatialMedians(**{name: value}),
        lambda: getattr(estimator, f"set{name[0].upper()}{name[1:]}")(value),
        lambda: estimator.copy({estimator.getParam(name): value}),
    ):
        with pytest.raises((ValueError, TypeError), match=name):
            attempt()


def test_constructors_have_real_keyword_only_signatures():
    assert inspect.signature(KMeans).parameters["tol"].default == 1e-4
    with pytest.raises(TypeError):
        KMeans(3)
    with pytest.raises(TypeError, match="KMeans has no parameter 'clusters'"):
        KMeans(clusters=3)


def test_a_copy_is_independent():
    first = KMeans(k=np.int64(3))
    second = first.copy({first.k: 5}).setSeed(9)
    assert (first.getK(), first.getSeed(), second.getK(), second.getSeed()) == (3, 0, 5, 9)
    assert "k: the number of clusters (default: 2, current: 3)" in first.explainParams()


def test_the_stub_lists_what_the_package_exports():
    stub = ast.parse((ROOT / "sparkproto" / "__init__.pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    listed = {alias.name: node.module for node in imports for alias in node.names}
    assert listed == {name: getattr(sparkproto, name).__module__ for name in sparkproto.__all__}


def test_the_core_imports_neither_spark_nor_pandas():
    code = (
        "import sys, sparkproto.engine.passes.tasks, sparkproto.algorithms.clustering.fit;"
        "print([name for name in ('pyspark', 'pandas') if name in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )
