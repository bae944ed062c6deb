"""Groups that are not round, and what `method="auto"` makes of them."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import sparkproto as sp
from tests.cluster.mixture.tables import mixed, named, tilted

pytestmark = pytest.mark.usefixtures("no_pictures")


def analysed(table, group, **params):
    model = sp.AutoClustering(**params).fit(table)
    return model, adjusted_rand_score(group, model.transform(table)["prediction"])


def why(model):
    return model.report().summary["shapes"]["why"]


def uneven(seed):
    random, group = np.random.default_rng(seed), np.repeat([0, 1], [1500, 100])
    spread = np.where(group, 0.4, 1)[:, None]
    return named(random.normal(size=(1600, 2)) * spread + np.outer(group, [4.5, 0])), group


def profiles(seed):
    random, group = np.random.default_rng(seed), np.arange(600) % 3
    signs = np.array([[1, 1, 1, -1, -1, -1], [-1, 1, -1, 1, -1, 1], [1, -1, -1, -1, 1, 1]])
    common = random.normal(size=(600, 1))
    return named(common + 0.45 * signs[group] + 0.25 * random.normal(size=(600, 6))), group


def broken_line(seed):
    random, group = np.random.default_rng(seed), np.arange(800) % 4
    corners, along = np.array([[0, 0], [3, 6], [6, 0], [9, 6], [12, 0]]), random.random((800, 1))
    x = corners[group] * (1 - along) + corners[group + 1] * along
    return named(x + 0.05 * random.normal(size=x.shape)), group


def wide(seed):
    random, group = np.random.default_rng(seed), np.arange(10) % 3
    x = random.normal(size=(10, 1000))
    x[:, :150] += 2 * random.normal(size=(3, 150))[group]
    return named(x), group


CASES = {
    "three parallel": lambda seed: tilted(seed=seed),
    "two parallel": lambda seed: tilted(groups=2, along=8, seed=seed),
    "small beside large": uneven,
    "profiles under a factor": profiles,
    "broken line": broken_line,
    "ten wide rows": wide,
}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("case", CASES)
def test_groups_that_are_not_round_are_found(case, seed):
    table, group = CASES[case](seed)
    model, score = analysed(table, group)
    assert model.k == len(set(group))
    assert score > 0.9
    # The pieces of the broken line meet at its corners.
    without_gaps = {"ten wide rows": "few rows", "broken line": "segments"}
    assert model.verdict == without_gaps.get(case, "groups")


def test_ten_wide_rows_at_a_given_k():
    assert analysed(*wide(2), k=3)[1] == 1


@pytest.mark.parametrize(
    ("readers", "books", "most"),
    [(300, 300, 30), pytest.param(800, 2000, 80, marks=pytest.mark.slow)],
)
def test_readers_are_grouped_by_taste_and_not_by_how_much_they_read(readers, books, most):
    random, group = np.random.default_rng(0), np.arange(readers) % 4
    x = np.zeros((readers, books), dtype=int)
    for row, taste in zip(x, group, strict=True):
        odds = np.where(np.arange(books) % 4 == taste, 8, 1)
        row[random.choice(books, random.integers(5, most + 1), False, odds / odds.sum())] = 1
    model, score = analysed(named(x), group)
    assert (model.k, score > 0.8) == (4, True)
    assert any('rowScaling="none"' in note for note in model.notes)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("rows", "correlation"), [(30, 0.6), (86, 0.4)])
def test_a_few_rows_of_related_ratings_all_count(rows, correlation, seed):
    random = np.random.default_rng(seed)
    common, own = random.normal(size=(rows, 1)), random.normal(size=(rows, 8))
    x = np.clip(np.rint(3 + correlation**0.5 * common + (1 - correlation) ** 0.5 * own), 1, 5)
    table = named(x)
    encoder = sp.TableEncoder(featuresCols=[*table], relevance="auto").fit(table)
    assert set(encoder.weights.values()) == {1}


def test_an_index_that_only_rises_gives_a_few_segments():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"shop": random.choice([f"s{n}" for n in range(30)], 900)})
    table["paid"] = random.choice(["cash", "card"], 900)
    assert sp.AutoClustering(method="kspatialmedians").fit(table).k > 20
    model = sp.AutoClustering().fit(table)
    assert model.k <= 5
    assert model.verdict != "groups"
    assert any("a few segments were chosen" in note for note in model.notes)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", [np.asarray, np.exp])
def test_one_cloud_has_no_distinct_groups(shape, seed):
    random, width = np.random.default_rng(seed), 2 + 2 * seed
    mixing = np.eye(width) + 0.4 * random.normal(size=(width, width))
    model = sp.AutoClustering().fit(named(shape(0.6 * random.normal(size=(600, width)) @ mixing)))
    assert model.verdict != "groups"


def test_round_groups_keep_their_prototypes():
    group = np.arange(300) % 3
    table = named(np.random.default_rng(0).normal(size=(300, 3)) + 8 * np.eye(3)[group])
    model, score = analysed(table, group)
    assert (score, type(model.stages[-1])) == (1, sp.KSpatialMediansModel)
    assert type(sp.AutoClustering(k=3, method="mixture").fit(table).stages[-1]) is sp.MixtureModel


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"maxSize": 200}, "size limits"),
        ({"columnWeights": {"x0": 2}}, "column weights"),
        ({"scaling": "none"}, "distance asked"),
        ({"kinds": {"x0": "cycle:100"}}, "coordinates"),
    ],
)
def test_shapes_do_not_undo_what_the_user_asked(params, reason):
    model = sp.AutoClustering(k=3, **params).fit(tilted(60)[0])
    assert (why(model), type(model.stages[-1])) == (reason, sp.KSpatialMediansModel)


def test_a_mixture_that_is_asked_for_refuses_what_it_would_ignore():
    with pytest.raises(ValueError, match="a mixture has no size limits"):
        sp.AutoClustering(k=3, method="mixture", maxSize=100).fit(tilted(60)[0])


def test_a_given_k_and_a_named_method_hold():
    table, group = tilted(100)
    assert analysed(table, group, k=4)[0].k == 4
    assert analysed(table, group, k=3)[1] > 0.9
    assert analysed(table, group, k=3, method="kspatialmedians")[1] < 0.6


def test_neither_weights_for_copies_nor_a_mistyped_row_changes_the_shapes():
    table, group = tilted(100)
    counts = 1 + np.arange(len(table)) % 3
    weighted = sp.AutoClustering(weightCol="w").fit(table.assign(w=counts))
    copied = sp.AutoClustering().fit(table.loc[table.index.repeat(counts)])
    centers = [model.centers.sort_values("x0").to_numpy() for model in (weighted, copied)]
    np.testing.assert_allclose(*centers, atol=1e-6)
    table.loc[5, "x0"] = 500
    model, score = analysed(table, group, outlierCol="far")
    assert score > 0.97
    assert model.transform(table).query("far").index.tolist() == [5]


@pytest.fixture(scope="module")
def shaped():
    model = sp.AutoClustering().fit(tilted()[0]).withNames({0: "First"})
    assert isinstance(model.stages[-1], sp.MixtureModel)
    return model


def test_the_report_says_what_was_chosen_and_why(shaped):
    report = shaped.report()
    for text in (str(report), report.html):
        assert "3 classes of a mixture with one shared, tilted shape" in text
    assert "It was given" not in report.html


def test_a_refit_keeps_the_classes_and_their_names_and_follows_the_rows(shaped):
    table = tilted(seed=1)[0] + 0.3
    later = shaped.refit(table)
    facts = later.report().summary["refit"]
    assert (later.names[0], later.verdict, facts["freshIsBetter"]) == ("First", "groups", False)
    assert facts["relabelled"] < 0.01
    means = table.groupby(later.transform(table)["prediction"].to_numpy()).mean()
    np.testing.assert_allclose(later.centers, means, atol=0.02)


def test_a_refit_drops_a_class_without_rows(shaped):
    table, group = tilted(seed=1)
    later = shaped.refit(table[group > 0])
    assert sorted(later.alignment["status"]) == ["gone", "kept", "kept"]


def test_an_update_gives_the_classes_of_all_the_rows_so_far(shaped):
    first, batch = tilted()[0], tilted(seed=1)[0] + np.array([2, 2])
    both, later = pd.concat([first, batch]), shaped.update(batch)
    means = both.groupby(shaped.transform(both)["prediction"].to_numpy()).mean()
    np.testing.assert_allclose(later.centers, means, atol=0.02)
    tiny = shaped.update(batch[:1], decay=0)
    assert (tiny.transform(first)["prediction"] == shaped.transform(first)["prediction"]).all()


def test_drift_sees_rows_between_the_classes_and_rules_describe_them(shaped):
    table = tilted(seed=1)[0]
    assert not shaped.drift(table).drifted
    assert shaped.drift(table + np.array([-1.4, 1.4])).misfits > 0.3
    assert set(shaped.rules(table, 30)["cluster"]) == {0, 1, 2}


def test_a_saved_analysis_of_mixed_columns_scores_alike_everywhere(tmp_path):
    table, group = mixed(missing=0.1)
    model, score = analysed(table, group, k=3, method="mixture", probabilityCol="p")
    assert score > 0.8
    model.save(str(tmp_path / "model"))
    new = mixed(missing=0.4, seed=1)[0]
    expected = model.transform(new)
    scored = sp.load_scorer(tmp_path / "model").predict(new)
    np.testing.assert_allclose(np.stack(scored["p"]), np.stack(expected["p"]))
    found = duckdb.connect().register("t", new).sql(f"SELECT {model.toSql('duckdb')} FROM t")
    assert [own for (own,) in found.fetchall()] == expected["prediction"].tolist()


def test_each_group_may_have_its_own_kind_of_model():
    table, group = tilted(100)
    blobs = named(np.random.default_rng(0).normal(size=(300, 2)) + 20 * np.eye(3, 2)[group])
    both = pd.concat([table.assign(shop="a"), blobs.assign(shop="b")])
    found = sp.GroupedClustering(sp.AutoClustering(k=3), ["shop"]).fit(both).transform(both)
    for _, own in found.groupby("shop"):
        assert adjusted_rand_score(group, own["prediction"]) > 0.95


def test_a_mixture_can_be_explained_merged_and_split(shaped):
    table = tilted()[0]
    rows = shaped.explain(table)
    chances = np.sort(np.stack(shaped.copy().setProbabilityCol("p").transform(table)["p"]))
    odds = np.log(chances[:, -1] / chances[:, -2])
    assert rows["lead"].tolist() == pytest.approx(odds)
    assert [sum(own.values()) for own in rows["reasons"]] == pytest.approx(odds)
    edited = shaped.merge([0, 1]).split(table, 2).refit(table).update(table[:50])
    after = edited.transform(table)["prediction"]
    assert (after[rows["prediction"] < 2] == 3).all()
    assert set(after[rows["prediction"] == 2]) == {4, 5}
