"""The two samplers, on tables that a plain sample gets wrong."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sparkproto.spark import session
from sparkproto.spark.sample.odds import STANDS_FOR, Odds
from sparkproto.spark.sample.of_frame import FrameSampler
from sparkproto.spark.sample.of_table import HeldSampler

ROWS, SIZE = 100_000, 3000


@pytest.fixture(params=["held", pytest.param("spark", marks=pytest.mark.spark)])
def draw(request, tmp_path_factory):
    def in_memory(table, weight=None, seed=0):
        names = [name for name in table if name != weight]
        sampler = HeldSampler(pa.Table.from_pandas(table), names, weight)
        places, stands_for = sampler.sample(Odds.of(sampler.census(), SIZE), seed)
        return table.iloc[places].assign(n=stands_for)

    def in_spark(table, weight=None, seed=0):
        folder = tmp_path_factory.mktemp("rows")
        for part, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
            table.iloc[rows].to_parquet(folder / f"{part}.parquet", index=False)
        frame = request.getfixturevalue("spark").read.parquet(str(folder))
        sampler = FrameSampler(frame, [name for name in table if name != weight], weight)
        sample = sampler.sample(Odds.of(sampler.census(), SIZE), seed).collect()
        return pd.DataFrame(sample, columns=sample[0].__fields__).rename(columns={STANDS_FOR: "n"})

    return in_memory if request.param == "held" else in_spark


def normal(rows=ROWS):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), columns=["x", "y"])


def mean_of(sample, values):
    return np.average(values, weights=sample["n"])


def test_sorted_rows_with_a_long_tail_keep_their_sums(draw):
    table = np.exp(normal()).sort_values("x")
    sample = draw(table)
    assert len(sample) == pytest.approx(SIZE, rel=0.15)
    assert sample["n"].sum() == pytest.approx(ROWS, rel=0.06)
    assert set(table["x"][-20:]) <= set(sample["x"])
    assert mean_of(sample, sample["x"]) == pytest.approx(table["x"].mean(), rel=0.06)


def test_far_rows_heavy_rows_and_rare_cells_are_all_drawn(draw):
    table = normal().assign(w=1.0, level=np.resize(["a", "b", "c"], ROWS), seldom=np.nan)
    table["typed"], table["x"] = table["y"].round(2).astype(str), table["x"] + 1e9
    table.loc[:29, "x"] += 60
    table.loc[30, "x"] = 1e15  # A typo must not hide them.
    table.loc[40:44, "w"] = ROWS / 10
    table.loc[50:52, "seldom"] = 1.0
    table.loc[ROWS - 1, "level"], table.loc[ROWS - 2, "typed"] = "z", "900,5"
    table.loc[60:69, "w"] = 0.0
    sample = draw(table, "w")
    assert (sample["x"] > 1e9 + 30).sum() == 31
    assert sample["n"][sample["w"] > 1].tolist() == [1.0] * 5
    assert sample["seldom"].count() == 3
    assert ((sample["level"] == "z").sum(), (sample["typed"] == "900,5").sum()) == (1, 1)
    assert sample["w"].min() > 0
    assert len(sample) < 1.2 * SIZE


def test_twelve_distinct_rows_keep_their_exact_counts(draw):
    counts = [ROWS - 11_002, *[1100] * 10, 2]
    sample = draw(pd.DataFrame({"x": np.repeat([0, *range(-5, 0), *range(2, 7), 1], counts)}))
    assert sorted(sample.groupby("x")["n"].sum().round(6)) == sorted(counts)
    assert (sample["x"] == 0).mean() == pytest.approx(counts[0] / ROWS, abs=0.01)


@pytest.mark.slow
def test_few_distinct_rows_with_many_weights_are_sampled(draw):
    table = pd.DataFrame({"x": np.arange(ROWS) % 12, "w": np.linspace(1, 2, ROWS)})
    sample = draw(table, "w")
    assert len(sample) < 1.2 * SIZE
    assert sample["n"] @ sample["w"] == pytest.approx(1.5 * ROWS, rel=0.06)


@pytest.mark.slow
def test_a_huge_constant_does_not_make_the_rows_look_like_copies(draw):
    sample = draw(normal().assign(stamp=1.7e30))
    assert SIZE / 2 < sample["x"].nunique() == len(sample) < 2 * SIZE
    assert sample["n"].sum() == pytest.approx(ROWS, rel=0.06)


def test_a_row_that_is_half_of_the_table_keeps_its_share(draw):
    table = normal()
    table[::2] = 0.0
    sample = draw(table)
    is_zero = sample["x"] == 0
    assert sample["n"][is_zero].sum() == pytest.approx(ROWS / 2)
    assert sample["n"][~is_zero].sum() == pytest.approx(ROWS / 2, rel=0.1)


@pytest.mark.slow
def test_a_far_and_much_repeated_row_with_many_weights_does_not_flood_the_sample(draw):
    table = normal().assign(w=np.linspace(1, 2, ROWS), level="usual")
    table.loc[::2, ["x", "y", "level"]] = 50.0, 50.0, "odd"
    sample = draw(table, "w")
    assert len(sample) < 1.5 * SIZE
    assert sample["n"][sample["x"] == 50].sum() == pytest.approx(ROWS / 2, rel=0.1)


def test_rows_with_ten_copies_each_give_as_many_distinct_rows_as_were_asked_for(draw):
    sample = draw(pd.concat([normal(ROWS // 5)] * 10))
    assert sample["x"].nunique() == pytest.approx(SIZE, rel=0.15)
    assert sample["n"].sum() == pytest.approx(2 * ROWS, rel=0.06)


@pytest.mark.parametrize("repeated", [0, pytest.param(ROWS // 3, marks=pytest.mark.slow)])
def test_neither_order_nor_the_unit_of_the_weights_matters(draw, repeated):
    table = normal().assign(w=np.resize([1.0, 2.5, 7.0], ROWS), third=1 / 3)
    table.loc[:repeated, ["x", "y"]] = 0.5
    other = table.sample(frac=1, random_state=0).assign(w=lambda rows: rows["w"] * 1e-3)
    first, second = (draw(rows, "w").sort_values(["x", "w"]) for rows in (table, other))
    np.testing.assert_array_equal(first["x"], second["x"])
    np.testing.assert_allclose(first["n"], second["n"], rtol=1e-9)


@pytest.mark.slow
def test_another_seed_draws_other_rows(draw):
    first, second = (set(draw(normal(), seed=seed)["x"]) for seed in (0, 1))
    assert len(first & second) < SIZE / 5


@pytest.mark.parametrize("width", [3, pytest.param(300, marks=pytest.mark.slow)])
def test_an_array_with_one_far_entry_is_drawn(draw, width):
    values = np.random.default_rng(0).normal(size=(ROWS // 5, width))
    values[:5, 1], values[5:10, 2] = 500, np.nan
    sample = draw(pd.DataFrame({"v": list(values)}))
    assert sum(row[1] == 500 for row in sample["v"]) == 5
    assert sample["n"].sum() == pytest.approx(ROWS / 5, rel=0.06)


@pytest.mark.parametrize("are_flags", [False, True])
def test_arrays_that_look_alike_at_a_glimpse_are_hashed_whole(
    spark, tmp_path, monkeypatch, are_flags
):
    values = np.random.default_rng(0).normal(size=(ROWS // 5, 40))
    values = (values > 0).astype(float) if are_flags else values
    pd.DataFrame({"v": list(values)}).to_parquet(tmp_path / "rows.parquet")
    queries, collect = [], session.collect_arrow
    monkeypatch.setattr(session, "collect_arrow", lambda q: queries.append(q) or collect(q))
    odds = Odds.of(FrameSampler(spark.read.parquet(str(tmp_path)), ["v"], width=40).census(), SIZE)
    assert not odds.counts_copies
    assert len(queries) == (2 if are_flags else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "texts", "arrays"),
    [(16, 0, 0), (30, 0, 0), (60, 0, 0), (90, 0, 0), (0, 8, 0), (0, 40, 0), (16, 8, 0), (0, 0, 1)],
)
def test_no_method_on_all_the_rows_is_too_long_for_the_jvm_to_compile(
    spark, tmp_path, monkeypatch, numbers, texts, arrays
):
    if not session.has_context(spark):
        pytest.skip("this session has no SparkContext")
    columns = ["double(id)"] * numbers + ["string(id)"] * texts + ["array(double(id))"] * arrays
    written = spark.range(3).selectExpr(*(f"{own} AS x{at}" for at, own in enumerate(columns)))
    written.write.parquet(str(tmp_path / "rows"))
    frame, queries = spark.read.parquet(str(tmp_path / "rows")), []
    sampler, collect = FrameSampler(frame, frame.columns), session.collect_arrow
    monkeypatch.setattr(session, "collect_arrow", lambda q: queries.append(q) or collect(q))
    far = dict.fromkeys(range(sampler.census().means.shape[1]), (1.0, 1.0))
    odds = Odds(9, 0.1, 0.1, 0.1, 1.0, far, [], {}, 1.0, [], False)
    # What a caller selects from the sample has to be in a later stage.
    long_sum = " + ".join(f"sin(`{STANDS_FOR}` + {at})" for at in range(60))
    for query in (queries[0], sampler.sample(odds, 0).selectExpr(long_sum, "*")):
        stages = query._jdf.queryExecution().debug().codegenToSeq()
        described = [stages.apply(at) for at in range(stages.size())]
        sizes = [
            own._3().maxMethodCodeSize()
            for own in described
            if "Scan" in own._1() and "Shuffle" not in own._1() and "SIN" not in own._1()
        ]
        assert 0 < max(sizes) < 8000
