"""The command's default answer on real labelled tables, beside the textbook recipe.

It prints the means. `--each` prints every table, two more that had no part in the design, and a
comparison with kmodes at the true k.
"""

from __future__ import annotations

import argparse
import io
import json
import math
import tempfile
from contextlib import redirect_stdout
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

from jobs.benchmarks.common import print_table, public_table
from jobs.benchmarks.more_tables import SMALL_ROWS
from sparkproto.cli.main import main as command
from sparkproto.core.arrays import Array

_NAMES = (
    "breast_w colic dermatology ecoli heart_c iris mushroom pendigits penguins segment thy wine "
    "college crabs hawks leaves oils olive possum satellite seeds splice tissue wholesale"
)
TABLES = _NAMES.split()
#: Those with categories that are also given to kmodes, which cannot start on all the others.
MIXED = ("colic", "heart_c", "mushroom", "penguins")
#: Tables that had no part in choosing the defaults.
OTHERS = {"breast cancer": datasets.load_breast_cancer, "digits": datasets.load_digits}
#: Tables on which two methods' adjusted Rand indices differ by less are counted as ties.
CLEAR_LEAD = 0.05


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


def on_folder(folder: Path, flags: list[str]) -> None:
    """Each CSV file has its class in the column `label`. Small and large tables come apart."""
    small: dict[str, list[float]] = {}
    large: dict[str, list[float]] = {}
    for file in sorted(folder.glob("*.csv")):
        table = pd.read_csv(file)
        classes = table.pop("label")
        found = ours(table, *flags), textbook(table)
        row = [figure for k, own in found for figure in (k, adjusted_rand_score(classes, own))]
        (small if len(table) < SMALL_ROWS else large)[file.stem] = row
    if not (small or large):
        raise SystemExit(f"{folder} has no CSV file")
    parts = {f"Under {SMALL_ROWS} rows": small, f"{SMALL_ROWS} rows or more": large}
    for title, rows in parts.items():
        if rows:
            report(title, ["k", "sparkproto", "k", "textbook"], rows)
    _, own, _, recipe = np.array([*small.values(), *large.values()]).T
    error = np.std(own - recipe) / np.sqrt(max(len(own) - 1, 1))
    print(f"\nAll: {own.mean():.3f} and {recipe.mean():.3f}; the difference is within ±{error:.3f}")


def on_samples(names: list[str]) -> None:
    """Samples of 60 and 150 rows, clean and with one number multiplied by ten."""
    lines = []
    for size, is_mistyped in product((60, 150), (False, True)):
        scores = []
        for table, classes in map(labelled, names):
            random = np.random.default_rng(size)
            drawn = random.permutation(len(table))[:size]
            sample = table.iloc[drawn].reset_index(drop=True)
            numbers = [
                name for name in sample.select_dtypes("number") if sample[name].nunique() > 2
            ]
            if is_mistyped and numbers:
                name = random.choice(numbers)
                sample[name] = sample[name].astype(float)
                sample.loc[random.choice(np.flatnonzero(sample[name].fillna(0))), name] *= 10
            found = (ours(sample, "--method", method)[1] for method in ("auto", "kspatialmedians"))
            scores.append([adjusted_rand_score(classes[drawn], labels) for labels in found])
        lines.append([size, is_mistyped, *(f"{mean:.3f}" for mean in np.mean(scores, axis=0))])
    print_table("Samples: adjusted Rand index", ["rows", "mistyped", "auto", "prototypes"], lines)


def means(names: list[str]) -> None:
    """No time is taken here, so the tables share the cores."""
    lines = []
    for title, is_noisy in (("as they are", False), ("with noise", True)):
        found = Parallel(n_jobs=-1)(delayed(with_k_chosen)(name, is_noisy) for name in names)
        _, own, _, recipe = np.array(found).T
        counts = [np.count_nonzero(lead > CLEAR_LEAD) for lead in (own - recipe, recipe - own)]
        lines.append([title, f"{own.mean():.3f}", f"{recipe.mean():.3f}", *counts])
    header = ["tables", "sparkproto", "textbook", f"we lead by over {CLEAR_LEAD}", "we trail"]
    print_table(f"Mean adjusted Rand index on {len(names)} labelled tables", header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--each", action="store_true", help="a line for each table")
    parser.add_argument("--folder", type=Path, help="other tables, as more_tables.py writes them")
    parser.add_argument("--method", default="auto", help="for the tables in --folder")
    parser.add_argument("--samples", action="store_true", help="small samples of the tables")
    options = parser.parse_args()
    names = options.tables
    if options.folder:
        return on_folder(options.folder, ["--method", options.method])
    if options.samples:
        return on_samples(names)
    if not options.each:
        return means(names)
    mixed = [name for name in names if name in MIXED]
    if mixed:
        rows = {name: with_true_k(name) for name in mixed}
        report("The true k", ["k", "TableEncoder and KMeans", "kmodes"], rows)
    for title, listed in (("The defaults", names), ("Other tables", OTHERS)):
        rows = {name: with_k_chosen(name) + with_k_chosen(name, is_noisy=True) for name in listed}
        heads = ("sparkproto", "textbook", "sparkproto, with noise", "textbook, with noise")
        report(title, [cell for head in heads for cell in ("k", head)], rows)
    return None


if __name__ == "__main__":
    main()
