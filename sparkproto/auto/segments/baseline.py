"""What a model keeps of its training rows, to tell later whether new rows are like them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sparkproto.auto.segments.histograms import (
    Measure,
    Measuring,
    bin_edges,
    histograms,
    weight_moments,
)
from sparkproto.auto.stages import Stages
from sparkproto.auto.views import Labelling
from sparkproto.cluster.assignment import RESULTS
from sparkproto.columns.table_encoding import TableEncoding
from sparkproto.core.arrays import Array
from sparkproto.core.block import Block
from sparkproto.core.dataset import (
    Dataset,
    LocalDataset,
    Plan,
    fold,
    new_slot,
    once,
    scan,
    together,
    viewing,
)
from sparkproto.core.draws import DistinctRows, affordable_rows
from sparkproto.core.hashing import derive_seed
from sparkproto.core.quantiles import columns_of, quantile_place

#: Enough to give a decile to a fifth of a percent, and few enough for 16 MB.
_SAMPLE_ROWS, _SAMPLE_VALUES = 20_000, 2_000_000
_FITTING = 0.99  #: of the training rows' weight lies near enough to its center to fit


def labelling(stages: Stages, wanted: tuple[str, ...] = ("cluster",)) -> Labelling:
    """The view of the rows that have a cluster."""
    kernel = stages.assignment.by_place.kernel(wanted)
    return Labelling(stages.features, [kernel], stages.encoding.with_holes, new_slot())


def measures_of(encoding: TableEncoding) -> list[Measure]:
    kinds = enumerate(encoding.all_kinds.values())
    return [Measure(at, kind, part) for at, kind in kinds for part in range(kind.measures)]


def _measuring(stages: Stages) -> Measuring:
    return Measuring(labelling(stages, RESULTS), measures_of(stages.encoding))


def sample_of(data: Dataset) -> Plan[DistinctRows]:
    size = affordable_rows(data.profile, _SAMPLE_ROWS, _SAMPLE_VALUES)
    return once(fold(DistinctRows.fold, size, derive_seed(0, "segments")))


def baseline_of(data: Dataset, stages: Stages) -> dict[str, Any]:
    """As JSON, the bins of `shares_in`, and the shares in them. One pass draws a sample.

    `data` has the table's own values.
    """
    plans: list[Any] = [sample_of(data), once(scan(weight_moments))]
    drawn, (weight, squares) = data.run(together(plans))
    sample: Block = drawn.standing_for_all()
    view = _measuring(stages)
    rows = view(sample)
    columns = zip(view.measures, columns_of(rows, range(rows.width)), strict=True)
    edges = [measure.kind.edges or bin_edges(values) for measure, values in columns]
    scores = np.nan_to_num(rows.extras["score"])
    order = scores.argsort()
    reach = scores[order[quantile_place(rows.weights[order], _FITTING)]] if len(rows) else 0.0
    # The margin keeps rounding from deciding about the rows that lie right at the reach.
    bins = {"reach": float(min(reach, 1e300) * (1 + 1e-6)), "edges": edges}
    shares = shares_in(LocalDataset(sample), stages, bins)[0]
    count = min(weight**2 / squares, np.inf if drawn.is_whole else len(sample))
    return bins | {"rows": float(count), "shares": [part.tolist() for part in shares]}


def shares_in(data: Dataset, stages: Stages, bins: Mapping[str, Any]) -> tuple[list[Array], float]:
    """The `histograms` as shares of the weight, and the effective number of rows.

    A row without any value lacks every column, fits nowhere, and has one more cluster to itself.
    """
    k, view = len(stages.centers), _measuring(stages)
    counting = viewing(view, once(scan(histograms, k, bins["reach"], bins["edges"])))
    found, (weight, squares) = data.run(together([counting, once(scan(weight_moments))]))
    clusters, *others = found or map(np.zeros, [k, 2, *(len(e) + 2 for e in bins["edges"])])
    shares = [part / weight for part in (np.append(clusters, 0.0), *others)]
    for part in shares:
        part[-1] += max(round(1 - part.sum(), 12), 0.0)
    return shares, weight**2 / squares
