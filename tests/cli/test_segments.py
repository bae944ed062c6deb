import json

import duckdb
import pytest

from sparkproto import AutoClusteringModel, migration, open_table
from sparkproto.cli.arguments import DIALECTS
from sparkproto.cli.main import main
from sparkproto.core import sql
from tests.cli.running import rows_of, run, summary_of
from tests.segments_support import shoppers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With old.csv, its results in `first`, and new.csv, which has decimal commas."""
    folder = tmp_path_factory.mktemp("segments")
    shoppers().to_csv(folder / "old.csv", index=False)
    new().to_csv(folder / "new.csv", index=False, sep=";", decimal=",")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparkproto.auto.report.plots.image", lambda *_: "")
        run(
            "cluster",
            folder / "old.csv",
            "--k",
            3,
            "--name",
            "0=a=b, c",
            "--output",
            folder / "first",
        )
    return folder


def new():
    rows = shoppers(500, 1, 0.05)
    return rows.assign(noise=rows["noise"] + 1, revenue=2.5, comment=rows["plan"] + " words")


def load(folder):
    return AutoClusteringModel.read().local().load(str(folder))


def test_a_nightly_run_continues_in_place(folder, tmp_path, no_pictures):
    first, out = load(folder / "first"), tmp_path / "out"
    run("cluster", folder / "new.csv", "--continue-from", folder / "first", "--output", out)
    expected = first.refit(new())
    assert load(out).centers["noise"].tolist() == pytest.approx(expected.centers["noise"].tolist())
    flags = "--continue-from", out, "--name", "1=b", "--output", out, "--overwrite"
    run("cluster", folder / "new.csv", *flags)
    rows, names = rows_of(out), ["a=b, c", "b", first.names[2]]
    assert summary_of(out)["names"] == names
    assert rows["cluster_name"].tolist() == [names[number] for number in rows["cluster"]]
    assert summary_of(out)["refit"]["relabelled"] < 0.01


def test_update(folder, tmp_path, no_pictures):
    out, flags = tmp_path / "out", ("--model", folder / "first", "--decay", 0.5)
    run("update", folder / "new.csv", *flags, "--output", out)
    expected = load(folder / "first").update(new(), 0.5).centers["noise"].tolist()
    assert load(out).centers["noise"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("command", "flags", "line"),
    [
        ("profile", ["--totals", "revenue", "--words", "comment"], "revenue share"),
        ("rules", ["--max-rules", 4], "Cluster 0: a=b, c"),
        ("drift", [], "noise moved"),
    ],
)
def test_the_answers_are_those_of_the_library(folder, capsys, command, flags, line):
    model, words = load(folder / "first"), [folder / "new.csv", "--model", folder / "first", *flags]
    run(command, *words)
    assert line in capsys.readouterr().out
    run(command, *words, "--json")
    found = json.loads(capsys.readouterr().out)
    expected = {
        "profile": lambda: model.profile(new(), ["revenue"], ["comment"]).reset_index(),
        "rules": lambda: model.rules(open_table(folder / "new.csv"), 4),
        "drift": lambda: model.drift(new()).columns.reset_index(),
    }[command]()
    found = found["columns"] if command == "drift" else found
    assert found == [pytest.approx(row) for row in expected.to_dict("records")]


def test_sql_gives_the_names_that_the_rows_have(folder, capsys):
    assert tuple(sql.DIALECTS) == DIALECTS
    run("sql", "--model", folder / "first", "--dialect", "DuckDB", "--name")
    found = duckdb.from_df(shoppers()).select(capsys.readouterr().out).fetchall()
    assert [name for (name,) in found] == rows_of(folder / "first")["cluster_name"].tolist()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("cluster old.csv --continue-from first --k 4 --output x", "drop --k"),
        ("cluster old.csv --continue-from nowhere --output x", "--continue-from nowhere holds no"),
        ("predict old.csv --model first --name 7=x --output x", "no cluster 7"),
        ("predict old.csv --model first --name Loyal --output x", "as 0=Loyal"),
        ("update old.csv --model first --decay 2 --output x", "decay must be at most 1"),
        ("profile old.csv --model first --totals spent", "did you mean 'spend'"),
        ("sql --model first --dialect mysql", "invalid choice"),
    ],
)
def test_refusals(folder, monkeypatch, capsys, words, message):
    monkeypatch.chdir(folder)
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "x").exists()


def test_from_a_split_and_a_merge_to_a_migration(folder, tmp_path, capsys, no_pictures):
    old, out = folder / "old.csv", tmp_path / "out"
    run(
        "split",
        old,
        "--model",
        folder / "first",
        "--cluster",
        "a=b, c",
        "--name",
        "3=x",
        "--output",
        out,
    )
    run(
        "merge",
        old,
        "--model",
        out,
        "--clusters",
        1,
        4,
        "--totals",
        "spend",
        "--into",
        "y",
        "--output",
        out,
        "--overwrite",
    )
    model = load(folder / "first").split(shoppers(), 0).withNames({3: "x"}).merge([1, 4], "y")
    assert (
        rows_of(out)["cluster_name"].tolist()
        == model.transform(shoppers())["cluster_name"].tolist()
    )
    assert summary_of(out)["names"] == list(model.names.values())
    shares = model.profile(shoppers(), ["spend"])["spend share"].tolist()
    assert summary_of(out)["totals"]["spend"]["shares"] == pytest.approx(shares)
    for seed, kind in enumerate(("csv", "parquet")):
        rows = shoppers(50, seed).assign(id=range(seed, 50 + seed))
        rows.to_csv(tmp_path / "rows.csv", index=False)
        flags = "--model", out, "--output-format", kind, "--output", tmp_path / kind
        run("explain", tmp_path / "rows.csv", *flags)
        reasons = rows_of(tmp_path / kind)["reasons"].map(json.loads if kind == "csv" else dict)
        assert reasons[7] == pytest.approx(model.explain(rows)["reasons"][7])
    capsys.readouterr()
    files, page = (
        (tmp_path / "csv/rows.csv", tmp_path / "parquet/rows.parquet"),
        tmp_path / "m.html",
    )
    run("migration", *files, "--key", "id", "--totals", "spend", "--json", "--html", page)
    told = json.loads(capsys.readouterr().out)
    expected = migration(*(open_table(file) for file in files), "id", ["spend"])
    first, second = (rows_of(tmp_path / kind)["cluster"].to_numpy() for kind in ("csv", "parquet"))
    assert expected.moved == (first[1:] != second[:-1]).mean()
    assert (told["moved"], told["new"], told["lost"]) == (expected.moved, 1, 1)
    assert page.read_text() == expected.html
    assert main(["migration", *map(str, files), "--key", "id", "--html", str(page)]) == 2
    run("compare", old, "--model", folder / "first", "--other", out)
    assert capsys.readouterr().out == f"{load(folder / 'first').compare(model, shoppers())}\n"
