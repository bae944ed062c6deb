from dataclasses import dataclass
from functools import partial

import pytest

from sparkproto.export.scorer import Scorer
from tests.export import databases

_SLOW, _SPARK = pytest.mark.slow, [pytest.mark.spark, pytest.mark.slow]


@dataclass
class Check:
    dialect: str
    evaluate: partial

    def __call__(self, model, rows, column="prediction", **how):
        """Asserts that a model's SQL gives on the rows what `transform` does."""
        expected = (model.predict if isinstance(model, Scorer) else model.transform)(rows)[column]
        assert expected.nunique() > 1
        assert self.scored(model, rows, **how) == databases.as_listed(expected)

    def scored(self, model, rows, **how):
        return self.evaluate(rows, model.toSql(self.dialect, **how))


@pytest.fixture(scope="session")
def postgresql():
    with databases.postgresql() as evaluate:
        yield evaluate


@pytest.fixture(
    params=[
        "duckdb-odd",
        pytest.param("duckdb", marks=_SLOW),
        pytest.param("spark", marks=_SPARK),
        pytest.param("spark-odd", marks=_SPARK),
        pytest.param("postgresql", marks=_SLOW),
        pytest.param("postgresql-odd", marks=_SLOW),
    ]
)
def check(request):
    """Each database, with its default settings and with odd ones."""
    (dialect, _, odd), evaluate = request.param.partition("-"), databases.in_duckdb
    if dialect == "spark":
        evaluate = partial(databases.in_spark, request.getfixturevalue("spark"))
    elif dialect == "postgresql":
        evaluate = request.getfixturevalue("postgresql")
    return Check(dialect, partial(evaluate, is_odd=bool(odd)))
