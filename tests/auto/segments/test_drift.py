import re
from datetime import timedelta

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from sparkproto import AutoClustering, AutoClusteringModel
from sparkproto.auto.segments.histograms import shift_between
from tests.segments_support import by_spend, customers, every_kind, fitted, of_every_kind, shoppers
from tests.support import save_locally


def test_the_index_and_the_test_are_the_textbook_ones():
    old, new = np.array([5000, 3000, 2000, 0]), np.array([4400, 3100, 2100, 0])
    a, b = old[:3] / old.sum(), new[:3] / new.sum()
    found = shift_between(old, new)
    assert found.psi == pytest.approx((b - a) @ np.log(b / a), rel=1e-3)
    expected = chi2_contingency([old[:3], new[:3]], lambda_="log-likelihood")[1]
    assert found.p == pytest.approx(expected)


@pytest.mark.parametrize(("fitted_rows", "rows"), [(2000, 2000), (2000, 30), (80, 2000)])
def test_fresh_samples_seldom_raise_an_alarm(fitted_rows, rows):
    model = AutoClustering(k=3).fit(shoppers(fitted_rows, missing=0.05))
    alarms = sum(model.drift(shoppers(rows, seed, 0.05)).drifted for seed in range(1, 101))
    print(f"{alarms} false alarms")
    assert alarms <= 5


@pytest.mark.parametrize("name", ["spend", "visits", "noise"])
def test_half_a_standard_deviation_is_caught_by_the_saved_model(name, tmp_path):
    save_locally(fitted(), str(tmp_path / "m"))
    model, rows = AutoClusteringModel.read().local().load(str(tmp_path / "m")), shoppers(2000, 1)
    rows[name] += rows[name].std() / 2
    found = model.drift(rows)
    assert found.drifted
    assert found.columns.query("drifted").index.tolist() == [name]
    where, observed = found.columns.loc[name, ["where", "observed"]]
    assert observed == pytest.approx((rows[name] > float(where.removeprefix("above "))).mean())
    assert f"{name} moved" in repr(found)


def test_real_customers():
    rows = customers("2011-11-30").sample(frac=1, random_state=0)
    model, rest = AutoClustering(k=5).fit(rows[2000:]), rows[:2000]
    assert sum(model.drift(rest.sample(500, random_state=n)).drifted for n in range(100)) <= 5
    for name in ("recency", "orders", "spend", "products"):
        shifted = rest.assign(**{name: rest[name] + rest[name].std() / 2})
        assert model.drift(shifted).columns.query("drifted").index.tolist() == [name]


def test_the_shares_of_the_clusters():
    model, rows = fitted(), shoppers(2000, 1, shares=(0.2, 0.3, 0.5))
    found, labels = model.drift(rows), model.transform(rows)["prediction"]
    np.testing.assert_allclose(found.shares["observed"], labels.value_counts().sort_index() / 2000)
    np.testing.assert_allclose(
        found.shares["expected"][by_spend(model)], [0.5, 0.3, 0.2], atol=0.05
    )
    assert found.drifted
    assert found.psi > 0.4


def test_rows_that_fit_nowhere_are_caught_though_no_column_moved():
    rows = shoppers(2000, 1)
    rows["visits"] = np.random.default_rng(0).permutation(rows["visits"])
    found = fitted().drift(rows)
    assert found.drifted
    assert found.misfits > 0.05
    assert not found.columns["drifted"].any()


def test_missing_values_and_unseen_levels_are_drift():
    rows = shoppers(1000, 1)
    rows.loc[:299, ["spend", "plan"]] = None, "gold"
    moved = fitted().drift(rows).columns.query("drifted")
    assert moved["where"].to_dict() == {"spend": "missing", "plan": "missing or unseen"}
    rows = shoppers(5000, 1, missing=0.1)
    assert set(fitted().drift(rows).columns["where"]) == {"missing", "missing or unseen"}
    assert fitted().drift(rows.iloc[:0].reindex(rows.index)).misfits == 1


def test_weights_count_in_the_shares_but_their_unit_is_no_evidence():
    rows = shoppers(40, 1).assign(w=1e6)
    model = AutoClustering(k=3, weightCol="w").fit(shoppers().assign(w=np.arange(600) % 2 + 1))
    assert not model.drift(rows).drifted
    rows = shoppers(2000, 1)
    assert model.drift(rows.assign(w=np.where(rows["spend"] > 200, 5, 1))).drifted


def test_each_kind_of_column_is_told_in_its_own_form():
    rows = every_kind(2000, 1)
    assert not of_every_kind().drift(rows).drifted
    rows["joined"] += timedelta(days=60)
    rows.loc[:999, "size"], rows["likes"] = "XL", rows["likes"] + "; golf"
    where = of_every_kind().drift(rows).columns.query("drifted")["where"].to_dict()
    assert re.fullmatch(r"after 2024-\d\d-\d\d", where.pop("joined"))
    assert where == {"size": "above L", "likes": "has golf"}
