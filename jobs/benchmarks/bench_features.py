"""Each feature through each interface, on a small and a large table, beside its peer or floor.

The tables are Parquet files of made-up customers, which pandas holds in memory and Spark does not
cache. Each interface has a process of its own, and each run of the command starts a new one. Rows
that Spark gives go to a sink that does nothing, and the command writes its own. Every call is
warmed up on the small table.
"""

from __future__ import annotations

import argparse
import multiprocessing
import pickle
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pyspark.ml import PipelineModel
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

import sparkproto as sp
from jobs.benchmarks.bench_analysis import mllib_pipeline
from jobs.benchmarks.common import bare_scan, print_table, python, start_spark, timed

Calls: TypeAlias = dict[str, Callable[[], Any]]

SEGMENT_SHARES = (0.35, 0.25, 0.2, 0.12, 0.08)
K = len(SEGMENT_SHARES)
NUMBERS = ["spend", "basket", "visits", "returns", "age", "tenure", "discount", "rating"]
LEVELS = {"channel": 3, "payment": 5, "department": 12, "plan": 2}
CLUSTERED = [*NUMBERS, *LEVELS]
REGIONS = 4
REFERENCES = 100
#: A call is run up to three times, but not again once it has had these seconds.
SECONDS_FOR_REPEATS = 1.0

#: For each line, what the peers run, or else the line that it is to be read against.
LINES = {
    "read": "the floor: every cell is read",
    "pass": "the floor: every row reaches Python",
    "fit": "an encoding and k-means, for one given k",
    "transform": "the same pipeline",
    "SQL": "our `transform`",
    "scorer": "our `transform`",
    "explain": "our `transform`",
    "profile": "the pipeline and a group-by",
    "rules": "the pipeline and a tree of ten leaves",
    "report": "our `profile` and `rules`",
    "drift": "our `pass`",
    "update": "our `pass`",
    "refit": "our `fit`",
    "merge": "our `pass`",
    "split": "our `fit`",
    "groups": f"our `fit`, for each of {REGIONS} groups",
    "ranking": "SciPy's `kruskal`; ranks by SQL windows",
    "MLM fit": "Nyström features and a ridge",
    "MLM transform": "the same",
    "save": "pickle; MLlib's pipeline",
    "load": "the same",
}


def customers(rows: int) -> pd.DataFrame:
    """Amounts, counts, shares, ratings and categories of five segments, with 3% missing."""
    fixed, random = np.random.default_rng(7), np.random.default_rng([7, rows])
    segment = random.choice(K, rows, p=SEGMENT_SHARES)
    z = (1.4 * fixed.normal(size=(K, 8))[segment] + random.normal(size=(rows, 8))).T
    table = pd.DataFrame(
        {
            "spend": np.exp(5 + 0.6 * z[0]).round(2),
            "basket": np.exp(3 + 0.3 * z[1]).round(2),
            "visits": random.poisson(np.exp(2 + 0.4 * z[2])),
            "returns": random.poisson(np.exp(0.4 * z[3])),
            "age": (45 + 6 * z[4]).round(),
            "tenure": (900 + 120 * z[5]).round(),
            "discount": (1 / (1 + np.exp(1 - 0.5 * z[6]))).round(3),
            "rating": (3 + 0.6 * z[7]).round().clip(1, 5),
        }
    )
    for name, count in LEVELS.items():
        usual, other = fixed.integers(count, size=K)[segment], random.integers(count, size=rows)
        names = np.array([f"{name} {number}" for number in range(count)], object)
        table[name] = names[np.where(random.random(rows) < 0.5, usual, other)]
    return table.mask(random.random(table.shape) < 0.03).assign(
        region=random.integers(REGIONS, size=rows),
        revenue=np.exp(5 + 0.6 * z[0] + 0.2 * z[2]).round(2),
        segment=segment,
    )


def library_calls(frame: Any, use: Callable[[Any], Any], saved: str) -> Calls:
    """What pandas and Spark share. `use` computes all the rows of a result."""
    analysis = sp.AutoClustering(featuresCols=CLUSTERED)
    model = analysis.fit(frame)
    model.write().overwrite().save(saved)
    ranker = sp.KruskalWallisRanker(featuresCols=NUMBERS, labelCol="segment")
    machine = sp.MLMRegressor(featuresCols=NUMBERS, labelCol="revenue", numReferences=REFERENCES)
    learn = cache(partial(machine.fit, frame))

    def learn_anew() -> None:
        learn.cache_clear()
        learn()

    return {
        "fit": lambda: analysis.fit(frame),
        "transform": lambda: use(model.transform(frame)),
        "SQL": lambda: run_sql(model.toSql, frame),
        "explain": lambda: use(model.explain(frame)),
        "profile": lambda: model.profile(frame, ["revenue"]),
        "rules": lambda: model.rules(frame),
        "report": lambda: model.report(frame, ["revenue"]).html,
        "drift": lambda: model.drift(frame),
        "update": lambda: model.update(frame),
        "refit": lambda: model.refit(frame),
        "merge": lambda: model.merge([0, 1], frame=frame),
        "split": lambda: model.split(frame, 0),
        "groups": lambda: sp.GroupedClustering(analysis, ["region"]).fit(frame),
        "ranking": lambda: ranker.fit(frame),
        "MLM fit": learn_anew,
        "MLM transform": lambda: use(learn().transform(frame)),
        "save": lambda: model.write().overwrite().save(saved),
        "load": lambda: sp.AutoClusteringModel.load(saved),
    }


def run_sql(written: Callable[[str], str], frame: Any) -> None:
    """DuckDB runs the expression on a pandas frame."""
    if isinstance(frame, pd.DataFrame):
        import duckdb

        duckdb.from_df(frame).select(written("duckdb")).fetchnumpy()
    else:
        bare_scan(frame.withColumn("prediction", F.expr(written("spark"))))


def in_pandas(file: Path, saved: str) -> Calls:
    table = pd.read_parquet(file)
    calls = library_calls(table, len, saved)
    scorer = sp.load_scorer(saved)
    return {"read": lambda: pd.read_parquet(file), "scorer": lambda: scorer.predict(table)} | calls


def in_spark(connect: bool, file: Path, saved: str) -> Calls:
    def drop(batches: Iterable[Any]) -> Iterator[Any]:
        return (batch.select(["region"]).slice(0, 0) for batch in batches)

    frame = session(connect).read.parquet(str(file))
    return {
        "read": lambda: bare_scan(frame),
        "pass": lambda: bare_scan(frame.mapInArrow(drop, "region long")),
    } | library_calls(frame, bare_scan, saved)


@cache
def session(connect: bool) -> SparkSession:
    return start_spark("4g", connect)


def as_command(file: Path, saved: str) -> Calls:
    def command(*words: object) -> Callable[[], None]:
        return partial(python, "-m", "sparkproto", *words)

    model, columns = ["--model", saved], ["--columns", *CLUSTERED]
    output = ["--output", f"{saved} output", "--overwrite"]
    command("cluster", file, *columns, "--output", saved, "--overwrite")()
    return {
        "read": partial(python, "-c", f"import pandas; pandas.read_parquet({str(file)!r})"),
        "fit": command("cluster", file, *columns, *output),
        "transform": command("predict", file, *model, *output),
        "explain": command("explain", file, *model, *output),
        "profile": command("profile", file, *model, "--totals", "revenue"),
        "rules": command("rules", file, *model),
        "report": command("report", file, *model, "--totals", "revenue", *output),
        "drift": command("drift", file, *model),
        "update": command("update", file, *model, *output),
        "refit": command("cluster", file, "--continue-from", saved, *output),
        "merge": command("merge", file, *model, "--clusters", 0, 1, *output),
        "split": command("split", file, *model, "--cluster", 0, *output),
        "groups": command("cluster", file, *columns, "--by", "region", *output),
    }


def in_scikit_learn(file: Path, saved: str) -> Calls:
    from scipy import stats
    from sklearn import cluster, compose, impute, kernel_approximation, linear_model, tree
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    table = pd.read_parquet(file)
    encoder = compose.make_column_transformer(
        (make_pipeline(impute.SimpleImputer(), StandardScaler()), NUMBERS),
        (OneHotEncoder(sparse_output=False), list(LEVELS)),
    )
    model = make_pipeline(encoder, cluster.KMeans(K, random_state=0)).fit(table)
    machine = make_pipeline(
        impute.SimpleImputer(),
        StandardScaler(),
        kernel_approximation.Nystroem(n_components=REFERENCES, random_state=0),
        linear_model.Ridge(),
    )

    def rules() -> None:
        x = encoder.transform(table)
        tree.DecisionTreeClassifier(max_leaf_nodes=10).fit(x, model[-1].predict(x))

    def ranking() -> None:
        for name in NUMBERS:
            stats.kruskal(*(own.dropna() for _, own in table.groupby("segment")[name]))

    return {
        "fit": lambda: model.fit(table),
        "transform": lambda: model.predict(table),
        "profile": lambda: table.groupby(model.predict(table))["revenue"].agg(["size", "sum"]),
        "rules": rules,
        "ranking": ranking,
        "MLM fit": lambda: machine.fit(table[NUMBERS], table["revenue"]),
        "MLM transform": lambda: machine.predict(table[NUMBERS]),
        "save": lambda: Path(saved).write_bytes(pickle.dumps(model)),
        "load": lambda: pickle.loads(Path(saved).read_bytes()),
    }


def in_mllib(file: Path, saved: str) -> Calls:
    frame = session(False).read.parquet(str(file))
    fit = cache(partial(mllib_pipeline(NUMBERS, LEVELS, K).fit, frame))

    def fit_anew() -> None:
        fit.cache_clear()
        fit()

    def scored() -> DataFrame:
        return fit().transform(frame).select(*frame.columns, "prediction")

    def ranking() -> None:
        """One query has a window for each column, so that they share the cores."""
        sums = []
        for name in NUMBERS:
            rank = F.rank().over(Window.orderBy(name)).alias("rank")
            ranked = frame.dropna(subset=name).select("segment", rank)
            sums.append(ranked.groupBy("segment").agg(F.count("rank"), F.sum("rank")))
        reduce(lambda first, second: first.union(second), sums).collect()

    return {
        "fit": fit_anew,
        "transform": lambda: bare_scan(scored()),
        "profile": lambda: scored().groupBy("prediction").sum("revenue").collect(),
        "ranking": ranking,
        "save": lambda: fit().write().overwrite().save(saved),
        "load": lambda: PipelineModel.load(saved),
    }


COLUMNS: dict[str, Callable[[Path, str], Calls]] = {
    "pandas": in_pandas,
    "Spark": partial(in_spark, False),
    "Connect": partial(in_spark, True),
    "command": as_command,
    "scikit-learn": in_scikit_learn,
    "MLlib": in_mllib,
}


def median_seconds(call: Callable[[], Any]) -> float:
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < SECONDS_FOR_REPEATS:
        seconds.append(timed(call, 1)[0])
    return statistics.median(seconds)


def measure(column: str, files: Sequence[Path], lines: Sequence[str]) -> list[dict[str, float]]:
    """For each file, the seconds of those `lines` that the column has."""
    warnings.simplefilter("ignore")
    results: list[dict[str, float]] = []
    for file in files:
        calls = COLUMNS[column](file, f"{file} {column}")
        seconds = {}
        for line in filter(calls.__contains__, lines):
            if not results and column != "command":
                calls[line]()
            seconds[line] = median_seconds(calls[line])
            print(f"{column}, {file.name}, {line}: {seconds[line]:.2f} s", file=sys.stderr)
        results.append(seconds)
    return results


def write_file(folder: str, rows: int) -> Path:
    file = Path(folder, f"{rows}.parquet")
    customers(rows).to_parquet(file, row_group_size=100_000)
    return file


def rounded(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 0.01:
        return "< 0.01"
    return f"{seconds:.2f}" if seconds < 1 else f"{seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1500, 500_000])
    parser.add_argument("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    parser.add_argument("--lines", nargs="+", choices=LINES, default=list(LINES))
    given = parser.parse_args()
    results = []
    with tempfile.TemporaryDirectory() as folder:
        files = [write_file(folder, rows) for rows in given.rows]
        for column in given.columns:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results.append(process.submit(measure, column, files, given.lines).result())
    for at, rows in enumerate(given.rows):
        table = [
            [line, *(rounded(column[at].get(line)) for column in results), LINES[line]]
            for line in given.lines
        ]
        title = f"Seconds for {rows:,} rows of {len(CLUSTERED)} mixed columns"
        print_table(title, ["feature", *given.columns, "peer or floor"], table)


if __name__ == "__main__":
    main()
