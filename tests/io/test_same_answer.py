"""A table's answer depends neither on its format, nor on its size, nor on its Unicode form."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.io import in_spark, json_lines, large_text, on_driver, opening
from tests.io.saving import no_spark

WORDS = ["Åbo", "Évry", "Eze", "Zürich", "São Tomé", "Ax", "None", "a, b", 'the "old"', "Çeşme"]


def made(seed):
    """Three groups in columns of every kind, in a random order, with missing values."""
    random = np.random.default_rng(seed)
    rows = int(random.integers(40, 90))
    group, words = random.integers(3, size=rows), random.permutation(WORDS)
    table = pd.DataFrame(
        {
            "größe": (4 * group + random.normal(size=rows)).round(random.integers(1, 5)) + 0.0,
            "amount": (900 * group + random.normal(600, 99, rows)).round(2),
            "visits": random.poisson(3 + 4 * group).astype(float),
            "région": words[2 * group + random.integers(2, size=rows)],
            "plan": random.choice(words[6:], rows),
            "day": random.choice(pd.date_range("1961-01-01", "2030-01-01").date, rows),
        }
    )
    table = table.mask(random.random(table.shape) < random.choice([0, 0.08]))
    return table.where(table.notna(), None)[random.permutation(table.columns)]


def decomposed(table, every=1):
    def spelt(text):
        return unicodedata.normalize("NFD", text) if isinstance(text, str) else text

    table = table.copy()
    for name in ("région", "plan"):
        table.loc[::every, name] = table[name].map(spelt)
    return table.rename(columns=spelt)


def as_json(table, path):
    days = table["day"].map(str, na_action="ignore")
    table.assign(day=days).to_json(path, orient="records", lines=True, force_ascii=False)


def in_parts(table, path):
    path.mkdir()
    for number, rows in enumerate((table[:25], table[25:])):
        rows.to_csv(path / f"{number}.csv", index=False)


def labelled(writer):
    return lambda t, path: getattr(pytest.importorskip("pyreadstat"), writer)(t, str(path))


WRITERS = {
    "t.csv": lambda table, path: table.to_csv(path, index=False),
    "t.tsv.gz": lambda table, path: table.to_csv(path, sep="\t", index=False, na_rep="N/A"),
    "comma.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "wide.txt": lambda table, path: table.to_csv(path, encoding="utf-16", index=False),
    "nfd.csv": lambda table, path: decomposed(table).to_csv(path, index=False),
    "mixed.parquet": lambda table, path: decomposed(table, every=2).to_parquet(path),
    "t.parquet": lambda table, path: table.to_parquet(path, row_group_size=30),
    "t.jsonl": as_json,
    "delta": lambda table, path: pytest.importorskip("deltalake").write_deltalake(path, table),
    "t.xlsx": lambda table, path: table.to_excel(path, index=False),
    "t.sav": labelled("write_sav"),
    "t.dta": labelled("write_dta"),
    "parts": in_parts,
}
ALWAYS_HELD = ["t.xlsx", "t.sav", "t.dta"]


def composed(value):
    """A level is shown as its file spells it, which looks the same in either form."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def answer(data):
    """The summary's findings, and the model."""
    model = sp.AutoClustering(k=3).fit(data)
    summary = model.report().summary
    keys = ("columns", "categoricalColumns", "columnsLeftOut", "clusterSizes", "descriptions")
    return {key: composed(str(summary[key])) for key in keys}, model


def assert_same(table, folder, names, spark=no_spark):
    expected, model = answer(table)
    assert expected["columnsLeftOut"] == str({"day": "dates"})
    for name in names:
        WRITERS[name](table, folder / name)
        with sp.open_table(folder / name, spark) as opened:
            found, other = answer(opened)
        assert found == expected, name
        pd.testing.assert_frame_equal(
            other.centers.apply(lambda c: c.map(composed)), model.centers, obj=name
        )
        assert other.transform(table).equals(model.transform(table)), name


def seeds(quick, count):
    return [pytest.param(s, marks=[pytest.mark.slow] * (s >= quick)) for s in range(count)]


pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore")]


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_in_every_format(tmp_path, seed):
    assert_same(made(seed), tmp_path, [name for name in WRITERS if name != "parts"])


@pytest.mark.parametrize("seed", seeds(0, 2))
def test_past_every_size_at_which_the_reading_changes(spark, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(opening, "DRIVER_BYTES", 0)
    monkeypatch.setattr(on_driver, "WIDE", 2)
    monkeypatch.setattr(in_spark, "WIDE", 2)
    monkeypatch.setattr(json_lines, "_HEAD_BYTES", 1000)
    monkeypatch.setattr(large_text, "_HEAD_BYTES", 1000)
    assert_same(made(seed), tmp_path, [n for n in WRITERS if n not in ALWAYS_HELD], spark)


@pytest.mark.parametrize("seed", range(2))
def test_whether_the_levels_are_held_dense_or_sparse(monkeypatch, seed):
    expected, model = answer(table := made(seed))
    monkeypatch.setattr("sparkproto.auto.views._SPARSE_WIDTH", 0)
    monkeypatch.setattr("sparkproto.auto.views._SPARSE_LEVELS", 0)
    monkeypatch.setattr("sparkproto.spark.reading.decode.BLOCK_VALUES", 100)
    monkeypatch.setattr("sparkproto.spark.reading.decode._LEAST_CODED_VALUES", 100)
    whole = model.transform(table)
    monkeypatch.setattr("sparkproto.spark.row_results._MOST_MADE", 100)
    found, other = answer(table)
    assert found == expected
    pd.testing.assert_frame_equal(other.centers, model.centers)
    assert other.transform(table).equals(whole)
