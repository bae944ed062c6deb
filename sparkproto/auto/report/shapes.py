"""What a report says of the choice between round clusters and a mixture."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sparkproto.core.messages import counted, option

_COVARIANCES = {
    "diagonal": "with a size and a spread for each",
    "shared": "with one shared, tilted shape",
    "full": "with a tilted shape for each",
}
_WHY_ROUND = {
    "round": "shapes fit no better",
    "same rows": "shapes would move hardly any row",
    "one cloud": "one cloud fits the rows as well as a mixture of several does",
    "continuum": "the classes of a mixture would overlap too much to be told apart",
    "size limits": "a mixture has no size limits",
    "column weights": "a mixture would ignore the columns' weights",
    "distance asked": "the options given call for the plain distance",
    "too wide": "the table is too wide for shapes",
    "coordinates": "a column has several coordinates, which a Gaussian does not suit",
}


def shape_sentence(shapes: Mapping[str, Any]) -> str:
    """From what the fit recorded under "shapes"."""
    why = shapes["why"]
    if why in _WHY_ROUND:
        return f"The clusters are round, since {_WHY_ROUND[why]}."
    classes = "1 class" if shapes["k"] == 1 else f"{shapes['k']} classes"
    found = f"The fit found {classes} of a mixture {_COVARIANCES[shapes['covariance']]}"
    if why == "asked":
        return f"{found}, as was asked."
    prototypes = counted(shapes["prototypeK"], "round cluster")
    reasons = {
        "shapes": f"they fit better than round clusters (BIC lower by {shapes['gain']:,.0f}), and "
        f"move {shapes['moved']:.0%} of the rows",
        "overlap": f"the {prototypes} that came first only cut them into pieces",
        "missed": f"the {prototypes} that came first missed them",
    }
    undo = option("method", "kspatialmedians")
    return f"{found}, since {reasons[why]}; {undo} keeps round clusters."
