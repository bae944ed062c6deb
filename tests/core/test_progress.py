import io
import logging
import os
import sys
import threading
import time

import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.cli.main import main
from sparkproto.core import progress
from sparkproto.core.messages import announce
from tests.io.saving import PENGUINS
from tests.support import ROOT, blobs

TABLE = pd.DataFrame(blobs(90, 2), columns=["x", "y"]).assign(shop=[*"aaabbb"] * 15)


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        deadline = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.002)


@pytest.fixture
def bars(monkeypatch):
    """Every fit counts as long. The list has an entry for each bar that was made."""
    made, new = [], progress._new_tqdm
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.002)
    monkeypatch.setattr(progress, "_new_tqdm", lambda: made.append(1) or new())
    return made


def terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def test_a_terminal_sees_the_stage_and_the_count_and_then_a_clean_line(bars, monkeypatch):
    screen = terminal(monkeypatch)
    with sp.progress_bar():
        announce("Reading \x1b[2J{a}%s.csv")
        for done in progress.tracked(range(3), "groups"):
            screen.wait_for(f"| {done}/3 groups")
    assert "Reading  [2J{a}%s.csv |" in screen.getvalue()
    assert "\n" not in screen.getvalue()
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()


def test_a_grouped_fit_has_one_bar_and_no_stage_of_a_group(bars, monkeypatch):
    screen = terminal(monkeypatch)
    sp.GroupedClustering(sp.AutoClustering(), ["shop"]).fit(TABLE)
    assert len(bars) == 1
    assert "Scaling" not in screen.getvalue()
    assert "values of k" not in screen.getvalue()


def test_a_log_gets_the_stages_and_no_bar(bars, caplog, capsys):
    with caplog.at_level(logging.INFO, "sparkproto"):
        sp.AutoClustering(k=3).fit(TABLE[["x", "y"]])
    assert "Judging and explaining the clusters" in caplog.messages
    assert (bars, *capsys.readouterr()) == ([], "", "")


def test_a_short_or_a_hidden_fit_has_none(bars, monkeypatch):
    screen = terminal(monkeypatch)
    with sp.progress_bar(shown=False):
        sp.AutoClustering(k=3).fit(TABLE[["x", "y"]])
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 3600)
    sp.AutoClustering(k=3).fit(TABLE[["x", "y"]])
    assert (bars, screen.getvalue()) == ([], "")


def test_a_failed_fit_leaves_no_thread(bars, monkeypatch):
    terminal(monkeypatch)
    with pytest.raises(ValueError, match="nowhere"):
        sp.AutoClustering(featuresCols=["nowhere"]).fit(TABLE)
    assert not [thread for thread in threading.enumerate() if "draw_until" in thread.name]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("flags", [[], ["--quiet"]])
def test_the_command_prints_its_lines_above_the_bar(bars, monkeypatch, tmp_path, flags):
    screen = terminal(monkeypatch)
    assert main(["cluster", str(PENGUINS), "--k", "3", "--output", str(tmp_path), *flags]) == 0
    lines = [line.rpartition("\r")[2] for line in screen.getvalue().split("\n")[:-1]]
    assert all(line.startswith(("[", "note: ")) for line in lines)
    assert any("Writing the results" in line for line in lines) == (not flags)
    assert ("\rWriting the results [" in screen.getvalue()) == (not flags)


@pytest.mark.slow
def test_a_notebook_shows_a_bar_and_no_warning(tmp_path, monkeypatch):
    nbformat, nbclient, _ = map(pytest.importorskip, ("nbformat", "nbclient", "ipykernel"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    code = "import time, sparkproto\nwith sparkproto.progress_bar(): time.sleep({})"
    cells = [nbformat.v4.new_code_cell(code.format(seconds)) for seconds in (0, 5)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    cells = nbclient.execute(notebook, kernel_name="python3", timeout=120).cells
    assert not cells[0].outputs
    assert "Fitting" in str(cells[1].outputs) or "widget" in str(cells[1].outputs)
    assert not [output for output in cells[1].outputs if output.get("name") == "stderr"]
