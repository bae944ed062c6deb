import ast
import inspect
import subprocess
import sys

import numpy as np
import pytest
from pyspark import keyword_only
from pyspark.ml.param.shared import HasThreshold

import sparkproto
from sparkproto import KMeans, KSpatialMedians
from sparkproto.spark.settings import setting, text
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


class Seven(KMeans):
    tag = setting("a parameter of the subclass", text, default="new")

    def __init__(self, **values):
        super().__init__(k=7, **values)


def test_a_subclass_keeps_its_own_constructor_and_hands_it_down():
    class Heir(Seven):
        pass

    for kind in (Seven, Heir):
        assert (kind().getK(), kind().getTag()) == (7, "new")
        assert kind(tag="set", maxIter=3).copy().getTag() == "set"


def test_a_subclass_in_the_style_of_mllib():
    class Tuned(KMeans, HasThreshold):
        @keyword_only
        def __init__(self, *, k=7):
            super().__init__()
            self._setDefault(k=7)
            self.setParams(**self._input_kwargs)

        @keyword_only
        def setParams(self, *, k=7):
            self.calls = getattr(self, "calls", 0) + 1
            return self._set(**self._input_kwargs)

    tuned = Tuned().setSeed(4)
    assert (tuned.getK(), tuned.getSeed(), tuned.getThreshold(), tuned.calls) == (7, 4, 0.5, 1)
    assert Tuned(k=3).getK() == 3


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
        "import sys, sparkproto.spark.passes.tasks, sparkproto.cluster.fit;"
        "print([name for name in ('pyspark', 'pandas') if name in sys.modules])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )
