"""The command's default answer on real labelled tables, beside the textbook recipe and kmodes."""

from __future__ import annotations

import argparse
import io
import json
import math
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

from jobs.benchmarks.common import print_table, public_table
from sparkproto.cli.main import main as command
from sparkproto.core.arrays import Array

TABLES = (
    *("breast_w", "colic", "dermatology", "ecoli", "heart_c", "iris", "mushroom", "pendigits"),
    *("penguins", "segment", "thy", "wine"),
    *("college", "crabs", "hawks", "leaves", "oils", "olive", "possum", "satellite", "seeds"),
    *("splice", "tissue", "wholesale"),
)
#: Those with categories that are also given to kmodes, which cannot start on all the others.
MIXED = ("colic", "heart_c", "mushroom", "penguins")
#: Tables that had no part in choosing the defaults.
OTHERS = {"breast cancer": datasets.load_breast_cancer, "digits": datasets.load_digits}


def labelled(name: str) -> tuple[pd.DataFrame, Array]:
    if name in OTHERS:
        return OTHERS[name](return_X_y=True, as_frame=True)
    table = public_table(f"tables/{name}")
    return table.drop(columns="label"), table["label"].to_numpy()


def ours(table: pd.DataFrame, *flags: str) -> tuple[int, Array]:
    """The k and the clusters of `sparkproto cluster`, with -1 for a row that has none."""
    with tempfile.TemporaryDirectory() as name, redirect_stdout(io.StringIO()):
        given, output = Path(name, "table.csv"), Path(name, "out")
        table.to_csv(given, index=False)
        if command(["cluster", str(given), *flags, "--quiet", "--output", str(output)]):
            raise SystemExit("the command failed")
        summary = json.loads((output / "summary.json").read_text())
        clusters = pd.read_csv(output / "rows.csv")[summary["clusterColumn"]]
    return summary["k"], clusters.fillna(-1).to_numpy(int)


def _standardised(table: pd.DataFrame) -> Array:
    numbers = table.select_dtypes("number")
    return ((numbers - numbers.mean()) / numbers.std()).fillna(0).to_numpy(float)


def textbook(table: pd.DataFrame) -> tuple[int, Array]:
    """Standardise, one-hot, fill with means, and take the k-means with the best silhouette."""
    hot = [pd.get_dummies(table[name]) for name in table.select_dtypes(exclude="number")]
    x = np.hstack([_standardised(table), *hot]).astype(float)
    ks = range(2, min(math.isqrt(len(x)), 25) + 1)
    fits = {k: KMeans(k, n_init=10, random_state=0).fit_predict(x) for k in ks}
    best = max(ks, key=lambda k: silhouette_score(x, fits[k], sample_size=3000, random_state=0))
    return best, fits[best]


def modes(table: pd.DataFrame, k: int) -> Array:
    """k-prototypes on standardised numbers, or k-modes if there are none. A hole is a level."""
    from kmodes.kmodes import KModes
    from kmodes.kprototypes import KPrototypes

    numbers, text = _standardised(table), table.select_dtypes(exclude="number")
    codes = np.column_stack([pd.factorize(text[name])[0] for name in text])
    if not numbers.shape[1]:
        return KModes(k, random_state=0).fit_predict(codes)
    places = list(range(codes.shape[1]))
    return KPrototypes(k, random_state=0).fit_predict(
        np.hstack([codes, numbers]), categorical=places
    )


def report(title: str, header: list[str], rows: dict[str, list[float]]) -> None:
    """`header` has "k" above each number of clusters; the other columns are scores."""
    means = np.mean(list(rows.values()), axis=0)
    lines = [
        [
            name,
            *(
                value if head == "k" else f"{value:.2f}"
                for head, value in zip(header, row, strict=True)
            ),
        ]
        for name, row in rows.items()
    ]
    last = ["" if head == "k" else f"{mean:.3f}" for head, mean in zip(header, means, strict=True)]
    print_table(f"{title}: adjusted Rand index", ["table", *header], [*lines, ["mean", *last]])


def with_k_chosen(name: str, is_noisy: bool = False) -> list[float]:
    table, classes = labelled(name)
    table = with_noise(table) if is_noisy else table
    found = ours(table), textbook(table)
    return [figure for k, labels in found for figure in (k, adjusted_rand_score(classes, labels))]


def with_noise(table: pd.DataFrame) -> pd.DataFrame:
    """With two shuffled copies of each column, which have its values and say nothing."""
    random = np.random.default_rng(0)
    copies = {
        f"{name} ({copy})": random.permutation(table[name]) for copy in "ab" for name in table
    }
    return pd.concat([table, pd.DataFrame(copies, table.index)], axis=1)


def with_true_k(name: str) -> list[float]:
    table, classes = labelled(name)
    k = len(set(classes))
    found = ours(table, "--k", str(k), "--method", "kmeans")[1], modes(table, k)
    return [k, *(adjusted_rand_score(classes, labels) for labels in found)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    names = parser.parse_args().tables
    mixed = [name for name in names if name in MIXED]
    if mixed:
        rows = {name: with_true_k(name) for name in mixed}
        report("The true k", ["k", "TableEncoder and KMeans", "kmodes"], rows)
    for title, listed in (("The defaults", names), ("Other tables", OTHERS)):
        rows = {name: with_k_chosen(name) + with_k_chosen(name, is_noisy=True) for name in listed}
        heads = ("sparkproto", "textbook", "sparkproto, with noise", "textbook, with noise")
        report(title, [cell for head in heads for cell in ("k", head)], rows)


if __name__ == "__main__":
    main()
