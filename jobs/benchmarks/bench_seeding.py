"""The seeding modes on very wide rows: their time, and the cost that they lead to."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from jobs.benchmarks.common import (
    CHUNK_ROWS,
    gaussians,
    print_table,
    start_spark,
    timed,
    vector_frame,
)
from jobs.benchmarks.plans import fit_on
from sparkproto import KMeans
from sparkproto.cluster.geometry import Means
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block, rebatch
from sparkproto.core.dataset import Dataset, LocalDataset


def smooth(width: int) -> Callable[[int], Array]:
    """Chunks of rows with no clear clusters, whose variance falls with the axis as in images."""

    def chunk(index: int) -> Array:
        axes = (
            np.random.default_rng(0).normal(size=(200, width)) / np.arange(1, 201)[:, None] ** 0.7
        )
        return np.random.default_rng([1, index]).normal(size=(CHUNK_ROWS, 200)) @ axes

    return chunk


def seed_only(data: Dataset, mode: str, k: int) -> Array:
    data.passes = 0
    seeder = KMeans(initMode=mode)._seeder(data.profile.width)
    return data.run(seeder(Means(), data.profile, k, 0))


def compare_times(data: Dataset, engine: str, k: int, modes: list[str], repeats: int) -> None:
    """The modes take turns, so that a slow spell of the machine falls on all of them."""
    seconds: dict[str, list[float]] = {mode: [] for mode in modes}
    passes = {}
    for _ in range(1 + repeats):  # The first turn warms up.
        for mode in modes:
            seconds[mode].append(timed(partial(seed_only, data, mode, k), 1)[0])
            passes[mode] = data.passes
            print(f"{mode}: {seconds[mode][-1]:.1f} s", flush=True)
    results = [(mode, passes[mode], float(np.median(seconds[mode][1:]))) for mode in modes]
    print_table(
        f"Seeding on the {engine} engine, without reading",
        ["initMode", "passes", "seconds", f"times as fast as {modes[0]}"],
        [(*result, results[0][2] / result[2]) for result in results],
    )


def compare_costs(data: Dataset, k: int, modes: list[str]) -> None:
    fits = [fit_on(data, KMeans(k=k, initMode=mode)) for mode in modes]
    print_table(
        f"Cost, against that of {modes[0]} at convergence",
        ["initMode", "seeded", "converged", "iterations"],
        [
            (mode, *(f"{fit.costs[at] / fits[0].cost - 1:+.2%}" for at in (0, -1)), fit.iterations)
            for mode, fit in zip(modes, fits, strict=True)
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--width", type=int, default=3072)
    parser.add_argument("--k", type=int, default=400)
    parser.add_argument("--data", choices=["mixture", "smooth"], default="mixture")
    parser.add_argument("--modes", nargs="+", default=["k-means||", "srpk-means||", "auto"])
    parser.add_argument("--engine", choices=["local", "rdd", "dataframe"], default="local")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["time", "cost"])
    given = parser.parse_args()
    chunk = (gaussians if given.data == "mixture" else smooth)(given.width)
    print(f"{given.rows:,} × {given.width:,} ({given.data}), k = {given.k}")
    with ExitStack() as cleanup:
        data: Dataset
        if given.engine == "local":
            chunks = (Block.of(chunk(index)) for index in range(given.rows // CHUNK_ROWS))
            data = LocalDataset(*rebatch(chunks, 1 << 22))  # as the local engine cuts them
        else:
            frame = vector_frame(cleanup.enter_context(start_spark()), given.rows, chunk)
            data = cleanup.enter_context(KMeans(engine=given.engine).open_rows(frame)).data
        if given.only != "cost":
            compare_times(data, given.engine, given.k, given.modes, given.repeats)
        if given.only != "time":
            compare_costs(data, given.k, given.modes)


if __name__ == "__main__":
    main()
