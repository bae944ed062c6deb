"""The library's parameters that the command passes on, and how each is spelled as a flag."""

from __future__ import annotations

import re
import shlex
from typing import Any

#: The arguments of `AutoClustering` and of `open_table`.
ANALYSIS = [
    "k",
    "minK",
    "maxK",
    "metricName",
    "method",
    "scaling",
    "outliers",
    "minSize",
    "maxSize",
    "seed",
    "featuresCols",
    "excludeCols",
    "explainCols",
    "categoricalCols",
    "categories",
    "weightCol",
    "handleInvalid",
    "missingCodes",
    "incompleteRows",
    "relevance",
    "columnWeights",
    "kinds",
    "rowScaling",
    "sampleSize",
]
READING = [
    "format",
    "encoding",
    "delimiter",
    "decimal",
    "headerLine",
    "sheet",
    "rawCodes",
    "keepTotals",
    "missingValues",
    "missingSpellings",
    "categoricalCols",
]
#: The flags that are not the library's name in lower case with hyphens.
_FLAGS = {
    "metricName": "--index",
    "scaling": "--scale",
    "featuresCols": "--columns",
    "excludeCols": "--exclude",
    "explainCols": "--explain",
    "categoricalCols": "--categorical",
    "weightCol": "--weight",
    "missingValues": "--na",
    "previous": "--align-to",
    "groupCols": "--by",
    "names": "--name",
    "columnWeights": "--column-weight",
    "kinds": "--kind",
    "idCol": "--id",
    "labels": "--label",
    "probabilityCol": "--probability",
    "coverageCol": "--coverage",
    "keyCol": "--key",
    "clusterCol": "--cluster-column",
}
#: What is said in other words than a flag and its value, by the name and the value as text.
_PHRASES = {
    ("handleInvalid", "skip"): "--skip-invalid",
    ("headerLine", "0"): "--no-header",
    ("featuresCol", "None"): "column",
}


def as_flag(name: str, value: Any = None) -> str:
    """How the command's user gives one of the library's parameters. See `option_names`."""
    if (name, str(value)) in _PHRASES:
        return _PHRASES[name, str(value)]
    flag = _FLAGS.get(name) or "--" + re.sub("[A-Z]", r"-\g<0>", name).lower()
    if value is None:
        return flag
    if isinstance(value, dict):
        words = [f"{key}={own}" for key, own in value.items()]
    else:
        words = value if isinstance(value, list) else [value]
    return shlex.join([flag, *map(str, words)])
