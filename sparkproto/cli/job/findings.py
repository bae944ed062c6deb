"""What the clusters look like: profiles, the ranking, and rows worth showing, in shared passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparkproto.algorithms.explaining.quartiles import Quartiles, quartiles
from sparkproto.algorithms.features.table_encoding import narrowed
from sparkproto.algorithms.ranking.association import LevelTable, level_tables
from sparkproto.algorithms.ranking.feature_order import standings
from sparkproto.algorithms.ranking.kruskal_wallis import Scores, Shuffle, kruskal_wallis
from sparkproto.cli.job.chain import Labeller, Results, draw_examples, scatter_view
from sparkproto.cli.job.examples import Examples, Row
from sparkproto.cli.job.inputs import Inputs
from sparkproto.cli.job.stages import Stages
from sparkproto.dataset import DerivedDataset, Plan, new_slot, scan, together, viewing
from sparkproto.kernels.arrays import Array
from sparkproto.kernels.block import Block
from sparkproto.kernels.statistics.groups import Groups
from sparkproto.ml.display.scatter_plane import Picture
from sparkproto.ml.explaining.representatives import candidates


class Categories(NamedTuple):
    levels: list[str]
    counts: LevelTable


@dataclass(frozen=True)
class Findings:
    """Whatever has an entry for each cluster is in the order of the prototypes."""

    names: list[str]  #: of the clustered and the explained columns
    ranking: pd.DataFrame | None  #: None for a single cluster
    profile: pd.DataFrame  #: as `cluster_profile` gives it; categories have only `missing`
    medians: dict[str, Array]
    leans: dict[str, Array]  #: Somers' D of each cluster against the others, by numeric column
    levels: dict[str, Categories]
    typical: list[list[Row]]
    worst: list[Row]  #: the worst outliers, as summary.json lists them
    picture: Picture


def explain(inputs: Inputs, stages: Stages, seed: int) -> Findings:
    names, numbers, model = inputs.names, stages.numbers, stages.model
    sizes = {j: len(inputs.levels[n].names) for j, n in enumerate(names) if n in inputs.levels}
    numeric = [j for j in range(len(names)) if j not in sizes]
    groups, narrow = Groups(np.arange(len(numbers))), partial(narrowed, np.array(numeric))
    kernels: list[Results] = [candidates(model), model._row_kernel()]
    labeller = Labeller(stages.features, kernels, stages.codes, new_slot())
    data = DerivedDataset(inputs.source.data, labeller)
    plans: list[Plan[Any]] = [_one_pass(draw_examples, len(numbers), seed)]
    plans += [_one_pass(level_tables, groups, sizes)]
    plans += [viewing(narrow, quartiles(groups))] if numeric else []
    drawn, tables, *spread = data.run(together(plans))

    scores, leans = {j: table.scores() for j, table in tables.items()}, {}
    if numeric and len(numbers) > 1:
        only_labels = replace(labeller, kernels=[model._row_kernel(["cluster"])])
        shuffle = partial(_shuffle_views, inputs.shuffle, [only_labels, narrow])
        found = kruskal_wallis(DerivedDataset(data, narrow), shuffle, groups)
        assert found.lean is not None
        for i, j in enumerate(numeric):
            scores[j] = Scores(
                found.effect[[i]], found.statistic[[i]], found.rows[[i]], found.varies[[i]]
            )
            leans[names[j]] = found.lean[i]
    levels = {names[j]: Categories(list(inputs.levels[names[j]].names), tables[j]) for j in tables}
    usual: dict[str, list[Any]] = dict(
        zip(stages.numeric, stages.centers().T.tolist(), strict=True)
    )
    for name, (level_names, counts) in levels.items():
        usual[name] = [level_names[at] for at in counts.weights.argmax(axis=1)]
    examples = Examples(drawn, stages, names, inputs.levels)
    return Findings(
        names,
        _ranking(names, scores) if len(numbers) > 1 else None,
        _profile(names, numbers, numeric, spread[0] if spread else None, tables),
        {names[j]: spread[0].median[:, i] for i, j in enumerate(numeric)},
        leans,
        levels,
        examples.typical(),
        examples.worst(usual),
        examples.picture(),
    )


def _one_pass(kernel: Callable[..., Any], *arguments: Any) -> Plan[Any]:
    return (yield scan(kernel, *arguments))


def _shuffle_views(
    shuffle: Shuffle,
    views: Sequence[Callable[[Block], Block]],
    scatter: Any,
    gather: Any,
    keys: int,
) -> Any:
    return shuffle(partial(scatter_view, views, scatter), gather, keys)


def _ranking(names: list[str], scores: dict[int, Scores]) -> pd.DataFrame:
    fields = zip(*(scores[j][:4] for j in range(len(names))), strict=True)
    table = standings(Scores(*map(np.concatenate, fields)), "effect", None)
    return pd.DataFrame({"feature": names, **table}).sort_values("rank", ignore_index=True)


def _profile(
    names: list[str],
    numbers: list[int],
    numeric: list[int],
    spread: Quartiles | None,
    tables: dict[int, LevelTable],
) -> pd.DataFrame:
    whole = Quartiles(*np.full((4, len(numbers), len(names)), np.nan))
    for field, found in zip(whole, spread or (), strict=False):
        field[:, numeric] = found
    for place, table in tables.items():
        weight = table.missing + table.weights.sum(axis=1)
        whole.missing[:, place] = table.missing / np.where(weight > 0, weight, np.nan)
    keys = {"cluster": np.repeat(numbers, len(names)), "feature": names * len(numbers)}
    return pd.DataFrame(keys | {name: field.ravel() for name, field in whole._asdict().items()})
