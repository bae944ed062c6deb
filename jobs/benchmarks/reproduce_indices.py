"""The k that each validity index chooses, beside the published choice.

The published figures are table A1 of Hämäläinen, Jauhiainen and Kärkkäinen, "Comparison of internal
clustering validation indices for prototype-based clustering", Algorithms 10(3), 2017.
"""

from __future__ import annotations

from jobs.benchmarks.common import print_table, public_table, to_unit_range
from sparkproto.cluster.lloyd import KMeans, KMedians, KSpatialMedians
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import LocalDataset
from sparkproto.selection.inner_estimator import chooser_for
from sparkproto.selection.validity import ranked

INDICES = ("kce", "wb", "ch", "db", "pbm", "rt", "wg")
#: For each index, the k chosen under city-block, squared Euclidean and Euclidean distance.
PUBLISHED = {
    "s1": "2,15,2 15,15,15 2,15,2 15,15,15 15,15,15 15,15,15 15,15,15",
    "s2": "2,15,2 2,15,3 2,15,2 15,15,15 15,15,15 15,15,15 15,15,15",
    "s3": "2,15,2 2,15,2 2,15,2 7,13,15 4,15,4 4,4,15 15,15,15",
    "s4": "2,15,2 2,15,3 2,15,2 17,17,15 5,23,5 17,13,15 16,15,16",
    "a1": "2,20,2 2,20,2 2,20,2 20,19,16 6,24,6 2,18,17 20,20,20",
    "unbalance": "5,20,5 5,20,5 5,20,5 8,8,8 5,25,5 8,2,8 8,8,8",
    "sim5d2": "3,5,3 3,5,3 3,3,3 3,3,3 5,16,5 3,3,3 3,3,3",
}


def choices(x: Array) -> list[list[int]]:
    """For each index, the k that it chooses from 2…25 in each geometry, as KSelector would."""
    data = LocalDataset(Block.of(x))
    scores = [
        data.run(chooser_for(estimator, range(2, 26), "wg").choose(data.profile, INDICES)).scores
        for estimator in (kind(outliers="keep") for kind in (KMedians, KMeans, KSpatialMedians))
    ]
    return [[ranked(table, index)[0] for table in scores] for index in INDICES]


def main() -> None:
    rows, agreeing = [], []
    for name, line in PUBLISHED.items():
        table = public_table(name).drop(columns="label", errors="ignore")
        ours = choices(to_unit_range(table.to_numpy(float)))
        cells = []
        for found, published in zip(ours, line.split(), strict=True):
            same = [k == int(theirs) for k, theirs in zip(found, published.split(","), strict=True)]
            cells.append(
                ",".join(f"{k}" if s else f"{k}*" for k, s in zip(found, same, strict=True))
            )
            agreeing += same
        rows += [[name, "paper", *line.split()], ["", "ours", *cells]]
    title = "K chosen from 2…25: city-block, squared Euclidean, Euclidean (* differs)"
    print_table(title, ["set", "source", *INDICES], rows)
    print(f"\n{sum(agreeing)} of {len(agreeing)} cells agree ({sum(agreeing) / len(agreeing):.0%})")


if __name__ == "__main__":
    main()
