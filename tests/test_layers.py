"""What the import linter cannot see: no plain file of a topic imports one of its estimators."""

import re
import subprocess
import sys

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
