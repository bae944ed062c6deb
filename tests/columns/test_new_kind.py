"""A new kind of column is one class, and one line that registers it."""

from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd
import pytest

import sparkproto as sp
from sparkproto.cli.main import main
from sparkproto.columns.kinds import KINDS, Kind
from sparkproto.core.sql import case

pytestmark = pytest.mark.filterwarnings("ignore::sparkproto.SparkprotoWarning")


@dataclass(frozen=True)
class Stars(Kind):
    """A rating that is written as a row of asterisks."""

    name = "stars"

    @classmethod
    def found_in(cls, count):
        return None if "".join(count.listed).strip("*") else cls()

    def parse(self, spellings):
        return [np.nan if text.strip("*") else len(text) for text in spellings]

    def shown(self, value):
        return "*" * round(value)

    def sql_parse(self, sql, text):
        return sql.dialect.double(
            case([(sql.dialect.has_match(text, "^[*]+$"), f"length({text})")])
        )


def reviews(counts=(1, 2, 2, 3, 8, 9, 9, 10)):
    return pd.DataFrame({"rating": ["*" * count for count in counts] * 30})


@pytest.fixture
def model():
    KINDS.append(Stars)
    yield sp.AutoClustering(k=2).fit(reviews())
    KINDS.remove(Stars)


def test_it_is_found_fitted_and_reported(model):
    assert model.columns["kind"]["rating"] == "stars"
    assert "'rating' was read as stars" in model.notes[0]
    assert sorted(model.centers["rating"]) == ["**", "*" * 9]
    assert sorted(model.names.values()) == ["rating near **", "rating near " + "*" * 9]
    assert "rating near **" in model.report().html


def test_it_drifts(model):
    assert not model.drift(reviews()).drifted
    assert model.drift(reviews((1, 1, 1, 10))).columns["where"]["rating"] == "above *"


def test_it_is_saved_scored_and_written_as_sql(model, tmp_path):
    model.write().local().save(tmp_path / "model")
    rows = reviews((4, 7))[:2]
    expected = model.centers["rating"].sort_values().index.tolist()
    assert sp.load_scorer(tmp_path / "model").predict(rows)["prediction"].tolist() == expected
    query = f"SELECT {model.toSql('duckdb')} FROM rows"
    assert [cluster for (cluster,) in duckdb.sql(query).fetchall()] == expected
    with pytest.raises(ValueError, match="stars column 'rating' cannot be exported to PMML"):
        sp.load_scorer(tmp_path / "model").to_pmml()


def test_its_rules_pick_its_rows(model, spark):
    rules, frame = model.rules(reviews()), spark.createDataFrame(reviews())
    for cluster, condition in zip(rules["cluster"], rules["condition"], strict=True):
        picked = frame.where(condition).toPandas()
        assert model.transform(picked)["prediction"].tolist() == [cluster] * 120


def test_the_command_takes_it_and_lists_it(model, tmp_path, capsys):
    reviews().to_csv(path := str(tmp_path / "t.csv"), index=False)
    assert main(["inspect", path, "--kind", "rating=stars"]) == 0
    assert main(["inspect", path, "--kind", "rating=moons"]) == 2
    assert " or stars" in capsys.readouterr().err
