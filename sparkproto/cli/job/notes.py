"""What the fit found in the table that its owner should know."""

from __future__ import annotations

import numpy as np
import pandas as pd

from sparkproto.cli.column_choice import Choice
from sparkproto.cli.column_names import listing
from sparkproto.cli.job.stages import Stages
from sparkproto.cli.progress import Progress


def note_empty_rows(count: int, progress: Progress) -> None:
    if count == 1:
        progress.note("1 row has no value to cluster on, so it gets no cluster")
    elif count:
        progress.note(f"{count:,} rows have no value to cluster on, so they get no cluster")


def note_codes(stages: Stages, progress: Progress) -> None:
    places, values = stages.codes
    for value in np.unique(values):
        names = [repr(stages.columns[place]) for place in places[values == value]]
        progress.note(
            f"{value:.15g} lies far outside the other values of {listing(names, 12)}, and was "
            f"taken for a code for a missing value; pass --na {value:.15g} if it is one, or "
            "--outliers keep if it is real"
        )


def note_squeezed(choice: Choice, profile: pd.DataFrame, progress: Progress) -> None:
    """Scaling by the whole range lets one far value take nearly all of a column's say away."""
    by_feature = profile.groupby("feature")
    bulk = by_feature["q3"].max() - by_feature["q1"].min()
    for feature in [] if choice.packed else choice.features:
        if 0 < bulk[feature.name] < 0.01 * (feature.numbers.high - feature.numbers.low):
            progress.note(
                f"far values in {feature.name!r} squeeze most of its rows into under 1% of its "
                "range, so it barely counts; --outliers auto or --scale robust avoids that"
            )
