"""report.html: one page with no script and no link to anything outside it."""

from __future__ import annotations

import base64
import io
import re
import warnings
from html import escape
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from sparkproto.cli.column_choice import listing
from sparkproto.cli.job import Result
from sparkproto.cli.recipe import METHODS
from sparkproto.ml.display import plots
from sparkproto.ml.display.html import number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CLUSTERS, _MOST_FEATURES = 50, 40
_SCALES = {
    "minmax": "scaled to the range −1 to 1",
    "standard": "scaled to mean 0 and standard deviation 1",
    "robust": "scaled to median 0 and interquartile range 1",
    "none": "not scaled",
}
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1d2430;background:#fff;max-width:1120px;
margin:0 auto;padding:24px 28px 48px;overflow-wrap:anywhere}
h1{font-size:26px;margin:0}h2{font-size:18px;margin:26px 0 2px}p{margin:2px 0 10px;color:#4a5361}
img{max-width:100%;display:block}.pair{display:flex;flex-wrap:wrap;gap:0 28px}
.pair>section{flex:1 1 400px;min-width:0}.pair>.wide{flex-grow:5}
.pair>.table{flex-basis:auto}
.clusters{display:flex;flex-wrap:wrap;gap:10px;margin-top:14px}
.cluster{flex:1 1 250px;background:#f5f6f8;border-left:5px solid;border-radius:4px;padding:8px 12px}
.cluster p{margin:2px 0 0;font-size:13.5px}.scroll{overflow-x:auto}
table{border-collapse:collapse;font-size:13.5px;font-variant-numeric:tabular-nums}
th,td{padding:3px 14px;text-align:right;border-bottom:1px solid #e3e6ea;white-space:nowrap}
th:first-child,td:first-child{text-align:left;padding-left:0}ul{margin:4px 0;padding-left:20px}
"""


def render(summary: dict[str, Any], result: Result) -> str:
    name = PurePosixPath(summary["input"]).name
    title = escape(f"{_count(summary['k'], 'cluster')} in {name}")
    order = [row["feature"] for row in summary["ranking"]] or summary["columns"]
    parts = [
        f"<h1>{title}</h1><p>{escape(_lead(summary))}</p>",
        _cards(summary, result, order),
        _pair(_picture(summary, result), _ranking(result)),
        _choice_of_k(summary, result),
        _section(
            "Cluster profiles",
            "The median (dot) and the middle half (bar) of each cluster, in the original units, "
            "for the best-ranked features.",
            _image(plots.plot_profiles(result.profile, features=order), "Quartiles by cluster"),
        ),
        _pair(_missingness(result), _convergence(result)),
        _pair(
            _section("Prototypes", "In the original units.", _centers(summary, order), "table"),
            _section("How the table was read", "", _reading(summary)),
        ),
    ]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def digest(summary: dict[str, Any]) -> list[str]:
    """The result in a few lines, for the terminal."""
    how = f", chosen by {summary['index']}" if summary["index"] else ""
    lines = [f"{_count(summary['k'], 'cluster')}{how}; cost {number(summary['cost'])}"]
    names = _clustered(summary, [row["feature"] for row in summary["ranking"]])[:4]
    places = [summary["columns"].index(name) for name in names]
    rows = [["cluster", "rows", *(name[:20] for name in names)]] + [
        [str(i), number(size), *(number(summary["centers"][i][j]) for j in places)]
        for i, size in enumerate(summary["clusterSizes"][:_MOST_CLUSTERS])
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines += ["  ".join(map(str.rjust, row, widths)) for row in rows]
    best = [f"{row['feature']} ({row['effect']:.2f})" for row in summary["ranking"][:5]]
    return lines + ([f"Best separated by: {', '.join(best)}"] if best else [])


def _lead(summary: dict[str, Any]) -> str:
    weighted = f", weighted by {summary['weight']}" if summary["weight"] else ""
    return (
        f"{_count(summary['rows'], 'row')}{weighted}. {METHODS[summary['method']]} on "
        f"{_count(len(summary['columns']), 'column')}, {_SCALES[summary['scale']]}."
    )


def _cards(summary: dict[str, Any], result: Result, order: list[str]) -> str:
    """Each cluster's size, and the features on which it is the highest or lowest of all."""
    medians = result.profile.pivot(index="cluster", columns="feature", values="median")
    total, cards = sum(summary["clusterWeights"]), []
    for index, size in enumerate(summary["clusterSizes"][:_MOST_CLUSTERS]):
        share = summary["clusterWeights"][index] / total
        facts = f"{_count(size, 'row')}, {share:.1%}{' of the weight' if summary['weight'] else ''}"
        traits = ""
        for word, extreme in (("Highest", medians.max()), ("Lowest", medians.min())):
            holders = medians[order[:12]].eq(extreme[order[:12]])
            alone = holders.columns[holders.sum() == 1] if len(medians) > 1 else []
            own = [name for name in alone if index in holders.index and holders[name][index]]
            traits += f"<p>{word} in {escape(', '.join(own[:3]))}</p>" if own else ""
        cards.append(
            f'<div class="cluster" style="border-color:{plots.colour(index)}">'
            f"<strong>Cluster {index}</strong> &nbsp;{facts}{traits}</div>"
        )
    return f'<div class="clusters">{"".join(cards)}</div>'


def _picture(summary: dict[str, Any], result: Result) -> str:
    figure = plots.plot_clusters(result.pipeline, result.rows, seed=summary["seed"])
    units = "" if summary["scale"] == "none" else ", in scaled units"
    where = " on the plane that best separates them" if len(summary["columns"]) > 2 else ""
    text = f"A sample of the rows around the numbered prototypes{where}{units}."
    return _section("The clusters", text, _image(figure, "The rows by cluster"), "wide")


def _ranking(result: Result) -> str:
    if result.ranking is None:
        return _section("What separates them", "With one cluster there is nothing to rank.", "")
    figure = plots.plot_ranking(result.ranking)
    text = "The share of each feature's variation in rank that lies between clusters."
    return _section("What separates them", text, _image(figure, "The feature ranking"))


def _choice_of_k(summary: dict[str, Any], result: Result) -> str:
    if result.selector is None:
        return _section("The number of clusters", "It was given. --k auto compares a range.", "")
    k, votes = summary["k"], list(summary["suggestions"].values())
    text = (
        f"The {summary['index']} index chose k = {k} (dotted line), and {votes.count(k)} of the "
        f"{len(votes)} indices favour it. Where they disagree, try their values with --k."
    )
    figure = plots.plot_scores(result.selector)
    return _section("The number of clusters", text, _image(figure, "Each index against k"))


def _missingness(result: Result) -> str:
    text = "Holes are skipped, never filled in. Check that they do not gather in one cluster."
    figure = plots.plot_missingness(result.profile)
    return _section("Missing values", text, _image(figure, "The share missing by cluster"))


def _convergence(result: Result) -> str:
    fit = result.model.summary
    text = (
        f"From seeds found on a sample, the fit {'converged' if fit.converged else 'was stopped'} "
        f"after {_count(fit.numIter, 'iteration')}, at a cost of {number(fit.trainingCost)}."
    )
    return _section("Convergence", text, _image(plots.plot_convergence(result.model), "The cost"))


def _centers(summary: dict[str, Any], order: list[str]) -> str:
    centers, names = summary["centers"][:_MOST_CLUSTERS], _clustered(summary, order)
    rows = [
        [name, *(center[summary["columns"].index(name)] for center in centers)]
        for name in names[:_MOST_FEATURES]
    ]
    shown = table(["feature", *(f"cluster {i}" for i in range(len(centers)))], rows)
    is_cut = len(names) > _MOST_FEATURES or summary["k"] > _MOST_CLUSTERS
    return f'<div class="scroll">{shown}</div>' + ("<p>summary.json has the rest.</p>" * is_cut)


def _reading(summary: dict[str, Any]) -> str:
    left_out = [f"{name} ({why})" for name, why in summary["columnsLeftOut"].items()]
    lists = {
        "Clustered on": summary["columns"],
        "Ranked only": summary["explained"],
        "Left out": left_out,
    }
    items = [f"{label}: {listing(names, 100)}" for label, names in lists.items() if names]
    items += [note[0].upper() + note[1:] for note in summary["notes"]]
    items.append(f"sparkproto {summary['version']}, seed {summary['seed']}")
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _clustered(summary: dict[str, Any], order: list[str]) -> list[str]:
    return [name for name in order if name in summary["columns"]] or summary["columns"]


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _section(title: str, text: str, body: str, kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{title}</h2><p>{escape(text)}</p>{body}</section>'


def _pair(left: str, right: str) -> str:
    return f'<div class="pair">{left}{right}</div>'


def _image(figure: Figure, description: str) -> str:
    """Text stays text in the SVG, so the browser's fonts draw any script."""
    import matplotlib

    image = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # Glyphs that matplotlib's own font lacks.
        figure.savefig(image, format="svg", dpi=180, metadata={"Date": None})
    svg = re.sub(r"<!DOCTYPE.*?>", "", image.getvalue(), count=1, flags=re.DOTALL)
    data = base64.b64encode(svg.encode("utf-8", "replace")).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
