"""The parameters of an analysis."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

from sparkproto.cluster.lloyd import HasSampling, KMeans, KMedians, KSpatialMedians, LloydParams
from sparkproto.cluster.model import ClusteringParams, HasCertaintyCols
from sparkproto.columns.params import RELEVANCE_DOC, HasColumnRoles, HasMissingCodes, HasOutlierCols
from sparkproto.columns.table_encoding import SCALINGS
from sparkproto.core.cells.levels import spelled
from sparkproto.selection.validity import FINE, INDICES
from sparkproto.spark.persistence import Saveable
from sparkproto.spark.settings import Setting, any_names, integer, one_of, setting, text
from sparkproto.spark.shared_params import HasFeatures, HasPrediction, HasSeed, ReadsRows

METHODS = {"kspatialmedians": KSpatialMedians, "kmedians": KMedians, "kmeans": KMeans}
#: These start from spatial medians, and go on to a mixture if it fits better, or in any case.
SHAPED_METHODS = ("auto", "mixture")
MAX_K = 25  #: more segments than anybody reads; each k adds to the time of the search


def _name(name: str, value: Any) -> str:
    """pandas numbers the columns that have no name."""
    return str(value) if isinstance(value, numbers.Integral) else text(name, value)


def _names(name: str, value: Any) -> list[str]:
    is_list = hasattr(value, "__iter__") and not isinstance(value, str)
    return any_names(name, [_name(f"each of {name}", item) for item in value] if is_list else value)


def spellings(name: str, value: Any) -> list[str]:
    listed = [value] if isinstance(value, str | numbers.Real) else value
    if not hasattr(listed, "__iter__") or isinstance(listed, dict):
        raise TypeError(f"{name} must be a list of texts or numbers, but is {value!r}")
    return [(spelled(item) or str(item)).strip() for item in listed]


class AnalysisParams(
    HasColumnRoles,
    HasSampling,
    HasMissingCodes,
    HasCertaintyCols,
    HasPrediction,
    HasOutlierCols,
    HasSeed,
    Saveable,
):
    _starts_spark = False

    minK: Setting[int] = setting("the fewest clusters to try", integer(2), default=2)
    maxK: Setting[int | None] = setting(
        f"the most clusters to try; if unset, {MAX_K} or the square root of the rows if that is "
        "less",
        integer(2),
        default=None,
    )
    metricName: Setting[str] = setting(
        "what chooses k, as in KSelector", one_of(*INDICES, FINE), default=FINE
    )
    featuresCols: Setting[Sequence[str] | None] = setting(
        "the columns to cluster on, or one Vector or array column; if unset, all but identifiers, "
        "dates, free text and constants",
        _names,
        default=None,
    )
    excludeCols: Setting[Sequence[str] | None] = setting(
        "columns not to cluster on", _names, default=None
    )
    explainCols: Setting[Sequence[str] | None] = setting(
        "columns to rank and profile, but not to cluster on", _names, default=None
    )
    categoricalCols: Setting[Sequence[str] | None] = setting(
        "columns whose numbers are codes for categories", _names, default=None
    )
    categories: Setting[str] = setting(
        'whether to "cluster" on the categories that are not named, only "explain" by them, or '
        '"ignore" them',
        one_of("cluster", "explain", "ignore"),
        default="cluster",
    )
    weightCol: Setting[str | None] = setting(vars(ReadsRows)["weightCol"].doc, _name, default=None)
    missingValues: Setting[Sequence[Any] | None] = setting(
        'texts or numbers that mean "missing", such as -999, beside the usual ones; an empty list '
        "says that nothing but null does, and switches both kinds of guess off",
        spellings,
        default=None,
    )
    missingSpellings: Setting[str] = setting(
        '"auto" reads texts such as "N/A" and "?" in a category as missing, and "none" as levels',
        one_of("auto", "none"),
        default="auto",
    )
    decimal: Setting[str | None] = setting(
        'the decimal mark of numbers that are given as text, "." or ","; if unset, it is detected',
        one_of(".", ","),
        default=None,
    )
    method: Setting[str] = setting(
        '"auto" finds prototypes, and gives them shapes if those fit better; "mixture" always '
        'does; "kspatialmedians", "kmedians" and "kmeans" keep round clusters',
        one_of(*SHAPED_METHODS, *METHODS),
        default="auto",
    )
    scaling: Setting[str] = setting(
        "of the numbers, as in TableEncoder", one_of(*SCALINGS), default="auto"
    )
    relevance: Setting[str] = setting(RELEVANCE_DOC, one_of("auto", "equal"), default="auto")
    outliers: Setting[str | float] = vars(LloydParams)["outliers"]
    incompleteRows: Setting[str] = setting(
        '"shares" keeps a row out of a small cluster if it lacks what sets that cluster apart, and '
        '"nearest" gives every row its nearest center',
        one_of("shares", "nearest"),
        default="shares",
    )
    handleInvalid: Setting[str] = vars(HasFeatures)["handleInvalid"]
    distanceCol: Setting[str | None] = vars(ClusteringParams)["distanceCol"]
