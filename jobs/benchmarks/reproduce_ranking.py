"""The Kruskal–Wallis rankings of Iris and of clustered PISA students, under every method."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np

from jobs.benchmarks.common import print_table, public_table, to_unit_range
from sparkproto import KSpatialMedians
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.core.moments import LABEL, Groups
from sparkproto.ranking.feature_order import Entrants, standings, tau_distance
from sparkproto.ranking.kruskal_wallis import METHODS, kruskal_wallis
from sparkproto.spark.passes.scatter_gather import in_memory


def iris(runs: int = 10) -> None:
    table = public_table("iris")
    labels = table.pop("label").to_numpy(float)
    leads = dict.fromkeys(METHODS, 0)
    for seed in range(runs):
        weights = np.random.default_rng(seed).integers(5, 26, len(table))
        data = LocalDataset(Block.of(table.to_numpy(), weights, {LABEL: labels}))
        for method in METHODS:
            shuffle = partial(in_memory, data.blocks)
            groups = Groups(np.unique(labels))
            effect = kruskal_wallis(data, shuffle, groups, method, seed=seed).effect.mean(axis=1)
            leads[method] += bool(effect[2:].min() > effect[:2].max())
    title = f"Iris, {runs} draws of weights from 5 to 25"
    print_table(title, ["method", "both petal features lead"], leads.items())


def pisa() -> None:
    table = public_table("pisa2003_be_students")
    weight = "W_FSTUWT"
    features = [name for name in table.columns if name not in (weight, "WVARSTRR")]
    clustered = [name for name in features if name.startswith("ST") or name == "ESCS"]
    table = table.dropna(how="all", subset=clustered)
    weights = table[weight].to_numpy()
    scaled = to_unit_range(table[clustered].to_numpy(float))
    data = LocalDataset(Block.of(scaled, weights))
    centers = data.run(KSpatialMedians(k=4, outliers="keep").fit_plan(data.profile, 4, {})).centers
    labels = np.nansum((scaled[:, None] - centers) ** 2, axis=2).argmin(axis=1).astype(float)

    data = LocalDataset(Block.of(table[features].to_numpy(float), weights, {LABEL: labels}))
    shuffle = partial(in_memory, data.blocks)
    groups = Groups(np.unique(labels))
    entrants = Entrants.of(features, {"PV1MATH": [f for f in features if f.startswith("PV")]})
    found = {
        m: standings(entrants.average(kruskal_wallis(data, shuffle, groups, m)), "effect", 0.95)
        for m in METHODS
    }
    order = {method: found[method]["rank"].argsort().tolist() for method in METHODS}
    population, analytic, bootstrap = found.values()
    rows = [
        [
            entrants.names[j],
            "yes" if entrants.names[j] in clustered else "no",
            population["n"][j],
            f"{population['effect'][j]:.3f}",
            population["rank"][j],
            analytic["rank"][j],
            "{} ({}–{})".format(*(bootstrap[c][j] for c in ("rank", "rankLow", "rankHigh"))),
        ]
        for j in order["population"]
    ]
    header = ["feature", "clustered", "n", "effect", *METHODS]
    print_table(f"PISA 2003, {len(table)} Belgian students in 4 clusters", header, rows)
    distances = [
        [f"{a}, {b}", f"{tau_distance(order[a], order[b]):.3f}"]
        for a, b in combinations(METHODS, 2)
    ]
    print_table("Kendall's tau distance", ["methods", "distance"], distances)


if __name__ == "__main__":
    iris()
    pisa()
