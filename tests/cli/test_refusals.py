"""Bad input gets one line and a status of 2, before Spark starts."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from sparkproto import AutoClustering
from sparkproto.auto.columns.choice import MAX_COLUMNS
from sparkproto.auto.options import METHODS, SCALINGS, SHAPED_METHODS
from sparkproto.cli import arguments
from sparkproto.cli.lazy_spark import LazySpark
from sparkproto.cli.main import main
from sparkproto.io import opening
from sparkproto.io.options import FORMATS
from sparkproto.selection.validity import FINE, INDICES
from tests.io.saving import PENGUINS, TEXT, no_spark, penguins, saved
from tests.support import ROOT


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(LazySpark, "__call__", lambda self: no_spark())
    monkeypatch.chdir(tmp_path)

    def refuse(*words, command="cluster"):
        before = sorted(tmp_path.rglob("*"))
        status = main([command, "--output", "out", *map(str, words)])
        printed = capsys.readouterr()
        assert (status, printed.out, printed.err.count("\n")) == (2, "", 1), printed.err
        assert sorted(tmp_path.rglob("*")) == before
        return printed.err

    return refuse


def wide():
    return pd.DataFrame(np.random.default_rng(0).random((3, MAX_COLUMNS + 1))).add_prefix("x")


@pytest.mark.parametrize("way", ["small.csv", "large.csv", "t.parquet"])
@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (lambda: penguins()[["species", "sex"]], ["--categories", "ignore"], "no numeric column"),
        (penguins, ["--columns", "wing"], "--columns 'wing' is not in the table"),
        (penguins, ["--weight", "w"], "--weight 'w' is not in the table"),
        (lambda: penguins()[:0], [], "no rows"),
        (wide, [], "limit of 2,000"),
    ],
)
def test_an_unusable_table(refusal, monkeypatch, way, table, flags, message):
    if way == "large.csv":
        monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    getattr(table(), "to_parquet" if way.endswith("parquet") else "to_csv")(way, index=False)
    assert message in refusal(way, *flags)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.csv"], "absent.csv: there is no such file"),
        (["empty.csv"], "empty.csv: the file is empty"),
        (["full", "--output", "full/out"], "lies inside the input"),
        (["nothing"], "holds no data"),
        ([PENGUINS, "--k", "0"], "'0' is not a whole number from 1"),
        ([PENGUINS, "--min-k", "5", "--max-k", "3"], "above --max-k"),
        ([PENGUINS, "--method", "dbscan"], "kspatialmedians"),
        ([PENGUINS, "--encoding", "klingon"], "not known"),
        ([PENGUINS, "--header-line", "999"], "that line is empty"),
        ([PENGUINS, "--output", "full"], "pass --overwrite"),
        ([PENGUINS, "--output", "empty.csv", "--overwrite"], "is a file"),
        (["full/rows.csv", "--output", "full", "--overwrite"], "would replace full/rows.csv"),
    ],
)
def test_unusable_arguments(refusal, tmp_path, words, message):
    saved(tmp_path, "empty.csv", "")
    saved(tmp_path, "full/rows.csv", TEXT)
    (tmp_path / "nothing").mkdir()
    assert message in refusal(*words)


def test_predict_checks_the_model_and_its_columns(refusal, tmp_path):
    assert "holds no model" in refusal(PENGUINS, "--model", "fit", command="predict")
    AutoClustering(k=2).fit(pd.DataFrame({"wing": [1.5, 2.5, 9.5]})).write().local().save(
        "fit/model"
    )
    assert "column 'wing' is not in" in refusal(PENGUINS, "--model", "fit", command="predict")


def test_a_name_cannot_steer_the_terminal(refusal, tmp_path):
    saved(tmp_path, "t.csv", "x,\x1b[2Jy\n" + "1.5,2\n" * 9)
    assert "\x1b" not in refusal("t.csv", "--weight", "qqq")


def test_a_refused_flag_does_not_even_import_spark(tmp_path):
    words = ["cluster", str(PENGUINS), "--k", "0", "--output", str(tmp_path / "out")]
    script = (
        f"import sys, sparkproto.cli.main as m; print(m.main({words}), 'pyspark' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "2 False\n"


def test_the_flags_are_the_librarys_and_are_all_documented():
    assert (*INDICES, FINE) == arguments.INDICES
    assert ((*SHAPED_METHODS, *METHODS), SCALINGS, FORMATS) == (
        arguments.METHODS,
        arguments.SCALINGS,
        arguments.FORMATS,
    )
    page = (ROOT / "docs" / "reference" / "command.md").read_text()
    commands = arguments.parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in command._option_string_actions}
    assert [flag for flag in flags - {"-h", "--help"} if f"`{flag}" not in page] == []
