"""The parameters that say what each column is, how much it counts, and which values are far."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from sparkproto.columns.kinds import declared, listed
from sparkproto.columns.missing_codes import Codes
from sparkproto.columns.scaling import ROW_SCALINGS
from sparkproto.core.messages import MissingCodeWarning, listing, option, warn
from sparkproto.spark.settings import Check, Component, Setting, one_of, real, setting, text

RELEVANCE_DOC = (
    '"auto" gives little weight to a column that has one mode and is unrelated to all the others; '
    '"equal" gives every column the same'
)


OUTLIERS_DOC = (
    'which rows move no center: "auto" finds the strays, a share in [0, 0.5) trims '
    'that much of the weight, and "keep" uses every row'
)


def _by_column(check: Check) -> Check:
    def check_each(name: str, value: Any) -> dict[str, Any]:
        if not hasattr(value, "items"):
            raise TypeError(f"{name} must be a dict by column name, but is {value!r}")
        keys = (
            str(k) if isinstance(k, Integral) else text(f"each key of {name}", k)
            for k, _ in value.items()
        )
        return {
            key: check(f"{option(name)} for {key!r}", own)
            for key, (_, own) in zip(keys, value.items(), strict=True)
        }

    return check_each


def _kind(name: str, value: Any) -> str:
    spec = text(name, value)
    try:
        declared(spec)
    except ValueError as error:
        raise ValueError(f"{name} is {spec!r}, but {error}") from None
    return spec


class HasColumnRoles(Component):
    relevance: Setting[str] = setting(RELEVANCE_DOC, one_of("auto", "equal"), default="equal")
    columnWeights: Setting[Mapping[str, float] | None] = setting(
        "by column, the factor of its scaled values, from 0 up; it wins over relevance",
        _by_column(real(0, 1e12)),
        default=None,
    )
    kinds: Setting[Mapping[str, str] | None] = setting(
        f"by column, what it is: {listed()}",
        _by_column(_kind),
        default=None,
    )
    rowScaling: Setting[str] = setting(
        'cluster the numeric columns by their shape and not by their size: as each one\'s "share" '
        "of the row's total, less the row's mean (\"center\"), or also divided by the row's "
        'standard deviation ("standard"); or "none"',
        one_of(*ROW_SCALINGS),
        default="none",
    )


def outlier_policy(name: str, value: Any) -> str | float:
    if isinstance(value, str) and value in ("auto", "keep"):
        return str(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) < 0.5:
        return float(value)
    raise ValueError(f'{name} must be "auto", "keep" or a share in [0, 0.5), but is {value!r}')


class HasMissingCodes(Component):
    missingCodes: Setting[str | None] = setting(
        '"auto" reads a number such as -999 as missing if it lies far outside its column and its '
        'rows are otherwise ordinary; "none" does not, and is the default under outliers="keep"',
        one_of("auto", "none"),
        default=None,
    )

    def finds_codes(self) -> bool:
        return self.getMissingCodes() == "auto" or not (
            self.getMissingCodes() or self.getOutliers() == "keep"
        )


class HasOutlierCols(Component):
    outlierCol: Setting[str | None] = setting(
        'a column that says whether a row is an outlier; under outliers="keep" none is',
        text,
        default=None,
    )
    scoreCol: Setting[str | None] = setting(
        "a column for each row's distance to its center, as a multiple of the usual distance in "
        "that cluster",
        text,
        default=None,
    )


def warn_of_codes(codes: Codes, feature_names: Sequence[str]) -> None:
    if found := codes.by_value(feature_names):
        places = "; ".join(f"{code:.15g} in {listing(names, 10)}" for code, names in found.items())
        warn(
            MissingCodeWarning,
            "these values lie far outside their columns and are taken for codes that mean "
            f'"missing": {places}. Replace them by null if they are, or set missingCodes="none" if '
            "they are real",
        )
