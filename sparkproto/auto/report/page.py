"""The report: the verdict first, then each cluster, then the evidence."""

from __future__ import annotations

from collections import Counter
from html import escape
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

import sparkproto
from sparkproto.auto.findings import Findings
from sparkproto.auto.report import listings, plots
from sparkproto.auto.report.markup import bullets, image, pair, scrolling, section
from sparkproto.auto.report.scatter_plane import Density, Picture
from sparkproto.auto.report.wording import criterion, history, joined, standing, verdict
from sparkproto.core.messages import counted, listing, option
from sparkproto.ranking.quartiles import Quartiles
from sparkproto.spark.html import number

_SCALES = {
    "auto": "standardised",
    "minmax": "scaled to the range −1 to 1",
    "standard": "scaled to mean 0 and standard deviation 1",
    "robust": "scaled to median 0 and interquartile range 1",
    "none": "not scaled",
}


def render(
    summary: dict[str, Any], findings: Findings, costs: list[float]
) -> tuple[str, list[str]]:
    """The title and the parts. `costs` are those of the fit's iterations."""
    profile = pd.DataFrame(findings.profile).astype(dict.fromkeys(Quartiles._fields, float))
    order = [row["feature"] for row in summary["ranking"]] or findings.names
    headline, meaning = verdict(summary)
    parts = [
        f'<div class="verdict {summary["verdict"]}"><strong>{escape(headline)}</strong>'
        f"<p>{escape(meaning)}</p></div><p>{escape(_lead(summary))}</p>",
        _cards(summary),
        pair(_picture(summary, findings), _ranking(findings)),
        listings.alignment(summary),
        _numeric_profiles(
            profile, [name for name in order if name not in summary["categoryShares"]]
        ),
        listings.category_profiles(summary, findings, order),
        listings.typical_rows(summary, findings, order),
        listings.outliers(summary),
        listings.says(summary),
        _choice_of_k(summary),
        pair(_missingness(profile), _convergence(summary, costs)),
        pair(listings.prototypes(summary, order), _reading(summary)),
    ]
    name = PurePosixPath(summary["input"]).name
    return counted(summary["k"], "cluster") + f" in {name}" * bool(name), parts


def _lead(summary: dict[str, Any]) -> str:
    weighted = f", weighted by {summary['weight']}" if summary["weight"] else ""
    numbers, categories = len(summary["columns"]), len(summary["categoricalColumns"])
    kinds = [f"{counted(numbers, 'numeric column')} ({_SCALES[summary['scale']]})"] * bool(numbers)
    kinds += [f"{counted(categories, 'column')} of categories"] * bool(categories)
    others = Counter(spec.partition(":")[0] for spec in summary["columnKinds"].values())
    kinds += [counted(count, f"{kind} column") for kind, count in others.items()]
    text = f"{counted(summary['rows'], 'row')}{weighted}. "
    method = next(
        (name for name in sparkproto.__all__ if name.lower() == summary["method"]), "A model"
    )
    text += f"{method} on {joined(kinds)}."
    if summary["numOutliers"]:
        text += f" {counted(summary['numOutliers'], 'outlier')} had no say."
    if summary["closeK"]:
        text += f" {joined(summary['closeK'], 'or')} clusters would be nearly as good."
    return " ".join([text, *history(summary)])


def _cards(summary: dict[str, Any]) -> str:
    total, cards = sum(summary["clusterWeights"]), []
    for place, cluster in enumerate(summary["clusterNumbers"][: listings.MOST_CLUSTERS]):
        share = f"{summary['clusterWeights'][place] / total:.1%}"
        size = f"{counted(summary['clusterSizes'][place], 'row')}, {share}"
        size += " of the weight" if summary["weight"] else ""
        trust = f"<p>{standing(summary, place)}</p>" if summary["k"] > 1 else ""
        cards.append(
            f'<div class="cluster" style="border-color:{plots.colour(cluster)}">'
            f"<strong>Cluster {cluster}: {escape(summary['names'][place])}</strong><br>{size}"
            f'<p class="description">{escape(summary["descriptions"][place])}</p>'
            f"{trust}</div>"
        )
    return f'<div class="clusters">{"".join(cards)}</div>'


def _picture(summary: dict[str, Any], findings: Findings) -> str:
    units = "" if summary["scale"] == "none" else ", in scaled units"
    others = len(summary["categoricalColumns"]) + len(summary["columnKinds"])
    is_projected = len(summary["columns"]) + 2 * others > 2
    where = " on the plane that best separates them" if is_projected else ""
    if findings.has_rows:
        figure = plots.draw_clusters(Picture(**findings.picture))
        text = f"A sample of the rows around the numbered prototypes{where}{units}."
    else:
        figure = plots.draw_density(Density(**findings.picture))
        shares = joined([f"{share:.0%}" for share in plots.DENSITY_SHARES])
        text = (
            f"Where the rows lie around the numbered prototypes{where}{units}. From dark to light, "
            f"the shades hold about {shares} of a cluster."
        )
        if None in findings.picture["grids"]:
            text += " A cluster of very few rows has no shades."
    return section("The clusters", text, image(figure, "The rows by cluster"), "wide")


def _ranking(findings: Findings) -> str:
    if not findings.ranking:
        return section("What separates them", "With one cluster there is nothing to rank.")
    text = "The share of each column's variation that lies between the clusters."
    figure = plots.plot_ranking(pd.DataFrame(findings.ranking))
    return section("What separates them", text, image(figure, "The feature ranking"))


def _numeric_profiles(profile: pd.DataFrame, best_first: list[str]) -> str:
    shown = set(profile.dropna(subset="median")["feature"])
    names = [name for name in best_first if name in shown]
    if not names:
        return ""
    text = (
        "The median (dot) and the middle half (bar) of each cluster, in the original units, for "
        "the best-ranked columns."
    )
    figure = plots.plot_profiles(profile, features=names)
    return section("Numbers by cluster", text, scrolling(image(figure, "Quartiles by cluster")))


def _choice_of_k(summary: dict[str, Any]) -> str:
    if not summary["index"]:
        how = "It is the earlier model's" if "refit" in summary else "It was given"
        return section("The number of clusters", f"{how}. {option('k', 'auto')} compares a range.")
    k, index = summary["k"], summary["index"]
    votes = [favoured for name, favoured in summary["suggestions"].items() if name != index]
    text = f"k = {k} (dotted line) was chosen by {criterion(index)}. "
    if summary["closeK"]:
        text += (
            f"k = {joined(summary['closeK'], 'or')} is nearly as good; try it with {option('k')}. "
        )
    text += (
        f"Of the {len(votes)} other indices, {votes.count(k) or 'none'} "
        f"favour{'s' * (votes.count(k) < 2)} it too. Most of them lean to k = 2 on real tables."
    )
    scores = pd.DataFrame(summary["scores"]).set_index("k").astype(float)
    figure = image(
        plots.draw_scores(scores, summary["suggestions"], index, k), "Each index against k"
    )
    return section("The number of clusters", text, scrolling(figure))


def _missingness(profile: pd.DataFrame) -> str:
    if not profile["missing"].any():
        return section("Missing values", "No value is missing.")
    text = (
        "Missing values are skipped, never filled in. Check that they do not gather in one cluster."
    )
    figure = plots.plot_missingness(profile)
    return section("Missing values", text, image(figure, "The share missing by cluster"))


def _convergence(summary: dict[str, Any], costs: list[float]) -> str:
    if not costs:  # A loaded model does not keep them.
        return ""
    text = (
        f"From its seeds, the fit {'converged' if summary['converged'] else 'was stopped'} after "
        f"{counted(len(costs) - 1, 'iteration')}. The cost on these rows is "
        f"{number(summary['cost'])}."
    )
    # A line between two points would show nothing.
    figure = image(plots.draw_convergence(costs), "The cost") if len(costs) > 2 else ""
    return section("Convergence", text, figure)


def _reading(summary: dict[str, Any]) -> str:
    lists = {
        "Clustered on the numbers in": summary["columns"],
        "Clustered on the categories in": summary["categoricalColumns"],
        "Clustered as other kinds": [f"{n} ({spec})" for n, spec in summary["columnKinds"].items()],
        "Read on a log scale, for their long tails": summary["logScaledColumns"],
        "Ranked only": summary["explained"],
        "Left out": [f"{name} ({why})" for name, why in summary["columnsLeftOut"].items()],
    }
    items = [f"{label}: {listing(names, 100)}" for label, names in lists.items() if names]
    items += [note[0].upper() + note[1:] for note in summary["notes"]]
    items.append(f"sparkproto {summary['version']}, seed {summary['seed']}")
    return section("How the table was read", "", bullets(items))
