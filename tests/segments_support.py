"""Tables for the tests of names, rules, SQL, drift and refits."""

from functools import cache

import numpy as np
import pandas as pd

from sparkproto import AutoClustering
from tests.support import public_table


def shoppers(rows=600, seed=0, missing=0.0, shares=(0.5, 0.3, 0.2)):
    """Three groups, which differ in two numbers and a category. `noise` says nothing."""
    random = np.random.default_rng(seed)
    group = random.choice(3, rows, p=shares)
    plan = np.where(random.random(rows) < 0.9, group, random.integers(3, size=rows))
    table = pd.DataFrame(
        {
            "spend": random.normal(np.array([100, 160, 220])[group], 10),
            "visits": random.normal(np.array([20, 40, 20])[group], 3),
            "noise": random.normal(size=rows),
            "plan": np.array(["basic", "plus", "pro"])[plan],
        }
    )
    return table.mask(random.random(table.shape) < missing)


@cache
def fitted(**params):
    return AutoClustering(k=3, **params).fit(shoppers())


@cache
def edited(**params):
    """A fit with missing values, and then a split, a merge across it, and a split of that."""
    rows = shoppers(missing=0.1)
    model = AutoClustering(k=4, **params).fit(rows)
    model = model.split(rows, by_spend(model)[-1], 3)
    model = model.merge([by_spend(model)[0], max(model.names)], "odd couple")
    model = model.split(rows, "odd couple")
    return model.merge(list(model.names)[:2])


def by_spend(model):
    """The numbers of the clusters, from the least spend up."""
    return model.centers["spend"].sort_values().index.tolist()


@cache
def _orders():
    return public_table("online_retail").astype({"day": "datetime64[ns]"})


def customers(last_day, returns=True):
    """From the orders of the 270 days up to that one."""
    orders, end = _orders(), pd.Timestamp(last_day)
    orders = orders if returns else orders[orders["amount"] > 0]
    own = orders[orders["day"].between(end - pd.Timedelta(days=269), end)].groupby("customer_id")
    return pd.DataFrame(
        {
            "recency": (end - own["day"].max()).dt.days,
            "orders": own.size(),
            "spend": own["amount"].sum(),
            "products": own["products"].mean(),
            "country": own["country"].first(),
        }
    )


KINDS = {
    "size": "order:S,M,L,XL",
    "likes": "tags",
    "joined": "date",
    "seen": "date",
    "hour": "cycle:24",
    "clock": "cycle:24",
    "day": "cycle:7",
    "lat": "latitude",
    "lon": "longitude",
}


def every_kind(rows=600, seed=0, missing=0.0):
    """Three groups, which each of the `KINDS` tells apart a little."""
    random = np.random.default_rng(seed)
    group = random.integers(3, size=rows)

    def near(step, spread):
        return step * group + random.normal(0, spread, rows)

    def moments(days):
        return pd.Series(pd.Timestamp("2023-12-01") + pd.to_timedelta(days, "D")).dt.round("s")

    tags = np.array(["art", "Party", "c++", "Äpfel", "golf"])
    likes = random.random((rows, 5)) < 0.25 + 0.5 * (np.arange(5) % 3 == group[:, None])
    table = pd.DataFrame(
        {
            "size": np.array(["S", "M", "L", "XL"])[near(1, 0.8).round().clip(0, 3).astype(int)],
            "likes": ["; ".join(tags[own]) or None for own in likes],
            "joined": moments(near(60, 50)).dt.date,
            "seen": moments(near(1, 1)).astype("datetime64[us]"),
            "hour": near(8, 4).round() % 24,
            "clock": moments(near(0.3, 0.2)).dt.strftime("%H:%M"),
            "day": moments(near(2, 1.5)).dt.day_name().str[:3],
            "lat": 50 + near(2, 2),
            "lon": (178 + near(3, 3) + 180) % 360 - 180,
        }
    )
    return table.mask(random.random(table.shape) < missing)


@cache
def of_every_kind():
    return AutoClustering(k=4, kinds=KINDS, columnWeights={"size": 2}).fit(every_kind())


def profiles(rows=600, seed=0, missing=0.0):
    """Three shapes of spending, at sizes that differ far more."""
    random = np.random.default_rng(seed)
    shapes = np.array([[6, 2, 2], [2, 6, 2], [2, 2, 6]])[random.integers(3, size=rows)]
    x = random.lognormal(3, 1.5, (rows, 1)) * random.gamma(10 * shapes)
    return pd.DataFrame(x, columns=["food", "rent", "fun"]).mask(random.random(x.shape) < missing)
