"""The report's plots, for notebooks.

Each returns a matplotlib Figure that a notebook shows when it ends a cell. pyplot is not used, so
nothing piles up in its list of open figures. Pass `ax` to draw on axes of your own.
"""

from __future__ import annotations

import base64
import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparkproto.auto.report.scatter_plane import (
    Density,
    Grid,
    Picture,
    clustering_model,
    is_near,
    picture_of,
)
from sparkproto.cluster.mixture.model import MixtureModel
from sparkproto.core.arrays import Array
from sparkproto.selection.validity import LARGER_IS_BETTER
from sparkproto.spark.html import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

MOST_PROFILES, MOST_MISSING = 12, 15  #: the features that those plots show
DENSITY_SHARES = np.array([0.3, 0.6, 0.9])
_MAX_NAMED = 14  #: clusters in a legend, which is as many as have a colour of their own
_MAX_MARKS = 100  # More clusters would hide each other.
_BLUE, _RED, GREY = "#3b6ea5", "#c8452f", "#8a8f98"
#: The first seven are Okabe and Ito's, which stay apart under colour blindness.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8ae25"]
_COLOURS += ["#7b52ab", "#8c564b", "#5f6b76", "#17becf", "#e7298a", "#66a61e", "#1b3a6b"]


def plot_clusters(
    model: Any, frame: DataFrame, *, sampleSize: int = 2000, seed: int = 0, ax: Axes | None = None
) -> Figure:
    """A uniform sample of `frame` in two dimensions, by cluster, with the numbered centers.

    `model` is a clustering model, a fitted KSelector, or a PipelineModel that ends in either.
    More than two features are projected on the plane that best separates the centers.
    """
    return draw_clusters(picture_of(model, frame, sampleSize, seed), ax)


def draw_clusters(
    picture: Picture, ax: Axes | None = None, names: Mapping[int, str] | None = None
) -> Figure:
    points, labels, centers, axes = map(np.asarray, picture[:4])
    numbers = picture.numbers or range(len(centers))
    figure, ax = new_axes(ax, 6.4, 4.6)
    scatter_rows(ax, points, [numbers[label] for label in labels])
    add_legend(figure, names or {})
    low, high = _frame(ax, points[is_near(points)], centers, numbers, axes)
    beyond = int(((points < low) | (points > high)).any(axis=1).sum())
    title = f"{len(points):,} rows" + (f", of which {beyond} off the chart" if beyond else "")
    ax.set_title(title, size=9, loc="right", color=GREY)
    return figure


def scatter_rows(ax: Axes, points: Array, clusters: Sequence[int]) -> None:
    area, colours = float(np.clip(8000 / len(points), 7, 24)), list(map(colour, clusters))
    across, up = points.T
    ax.scatter(across, up, s=area, c=colours, alpha=0.55, linewidths=0, rasterized=True)


def draw_density(density: Density, names: Mapping[int, str] | None = None) -> Figure:
    centers = np.asarray(density.centers)
    numbers = density.numbers or range(len(centers))
    figure, ax = new_axes(None, 6.4, 4.6)
    grids = zip(numbers, density.grids[:_MAX_MARKS], strict=False)
    shaded = [shade_grid(ax, Grid(*grid), number) for number, grid in grids if grid is not None]
    _frame(ax, np.vstack([centers, *shaded]), centers, numbers, density.axes)
    add_legend(figure, names or {})
    return figure


def shade_grid(ax: Axes, grid: Grid, cluster: int) -> Array:
    """Nested regions that hold the `DENSITY_SHARES` of a cluster. Returns (n, 2) points in them."""
    from matplotlib.colors import to_rgba

    across, up, heights = grid.smoothed()
    ordered = np.sort(heights, axis=None)[::-1]
    levels = np.unique(ordered[ordered.cumsum().searchsorted(ordered.sum() * DENSITY_SHARES)])
    shades = [to_rgba(colour(cluster), alpha) for alpha in (0.16, 0.38, 0.62)]
    ax.contourf(across, up, heights, [*levels, 2 * ordered[0]], colors=shades)
    ax.contour(across, up, heights, levels[:1], colors=colour(cluster), linewidths=0.7)
    inside = np.nonzero(heights >= levels[0])
    return np.column_stack([across[inside[1]], up[inside[0]]])


def add_legend(figure: Figure, names: Mapping[int, str]) -> None:
    """The clusters' names below the figure, which grows to hold them."""
    from matplotlib.patches import Patch

    if not 0 < len(names) <= _MAX_NAMED:
        return
    texts = plain_labels([f"{number}: {name}" for number, name in names.items()], 72)
    across = min(max(int(11 * figure.get_figwidth() // (max(map(len, texts)) + 6)), 1), len(texts))
    width, height = figure.get_size_inches()
    room = 0.23 * math.ceil(len(texts) / across) + 0.15
    figure.set_size_inches(width, height + room)
    share = room / (height + room)
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
    marks = [Patch(color=colour(number)) for number in names]
    figure.legend(marks, texts, loc="lower left", ncols=across, frameon=False, handlelength=1)


def _frame(
    ax: Axes, points: Array, centers: Array, numbers: Sequence[int], names: Any
) -> tuple[Array, Array]:
    """Mark the centers, and fit the axes to them and the `points`. Returns the two corners."""
    for number, (x, y) in zip(numbers, centers[:_MAX_MARKS], strict=False):
        box = {"boxstyle": "circle,pad=0.3", "fc": "white", "ec": colour(number), "lw": 2}
        ax.text(x, y, str(number), ha="center", va="center", size=9, weight="bold", bbox=box)
    shown = np.vstack([points, centers])
    margin = np.where(np.ptp(shown, axis=0) > 0, 0.06 * np.ptp(shown, axis=0), 1)
    low, high = shown.min(axis=0) - margin, shown.max(axis=0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=_plain(names[0], 70), ylabel=_plain(names[1], 70))
    return low, high


def plot_scores(model: Any) -> Figure:
    """Each validity index against k, with the k that it favours marked, for a fitted KSelector."""
    selector = getattr(model, "stages", [model])[-1]
    if not hasattr(type(selector), "suggestions"):
        raise TypeError(f"expected a fitted KSelector, but got a {type(selector).__name__}")
    return draw_scores(
        selector.scores, selector.suggestions, selector.getMetricName(), selector.bestK
    )


def draw_scores(scores: pd.DataFrame, suggestions: dict[str, int], deciding: str, k: int) -> Figure:
    from matplotlib.ticker import MaxNLocator

    scores = scores.replace([np.inf, -np.inf], np.nan)
    count = len(suggestions)
    figure, panels = _panels(count, math.ceil(count / 2), 2.0, 11.2 / math.ceil(count / 2))
    deciding_first = sorted(suggestions, key=lambda name: name != deciding)
    for ax, index in zip(panels, deciding_first, strict=True):
        best = suggestions[index]
        ax.axvline(k, color=GREY, lw=1, ls=":")
        ax.plot(scores.index, scores[index], ".-", color=_BLUE, lw=1.2, ms=4)
        ax.plot([best], [scores[index][best]], "o", color=_RED)
        sense = "highest" if LARGER_IS_BETTER.get(index) else "lowest"
        weight = "bold" if index == deciding else "normal"
        ax.set_title(f"{index}: {sense} at k = {best}", size=9.5, weight=weight)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.ticklabel_format(axis="y", scilimits=(-3, 4))
        ax.yaxis.get_offset_text().set(size=7, x=-0.2)
    return figure


def plot_ranking(
    ranking: Any, *, top: int = 20, labels: Mapping[str, str] | None = None, ax: Axes | None = None
) -> Figure:
    """The effect of the `top` features, for a fitted KruskalWallisRanker or its `ranking`.

    `labels` has what to call a feature, by its name.
    """
    table = getattr(ranking, "ranking", ranking)
    _require(table, ("feature", "effect"), "a fitted KruskalWallisRanker or its ranking")
    table = table.head(top)
    figure, ax = new_axes(ax, 4.8, 0.9 + 0.185 * max(len(table), 8))
    bars = ax.barh(range(len(table)), table["effect"], color=_BLUE, height=0.7)
    ax.bar_label(bars, fmt="%.2f", size=8, padding=3)
    ax.set_yticks(range(len(table)), _feature_labels(table["feature"], labels))
    ax.set(xlim=(0, 1.15 * max(table["effect"].max(), 0.01)), ylim=(len(table) - 0.4, -0.6))
    ax.set_xlabel("effect (0: alike in all clusters, 1: fully apart)")
    return figure


def plot_profiles(
    profile: pd.DataFrame,
    *,
    features: Any = None,
    top: int = MOST_PROFILES,
    names: Mapping[Any, str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Each cluster's median and quartiles, a panel a feature, from `cluster_profile`.

    `features` says which to show and in what order, such as `ranking["feature"]`. `names` and
    `labels` have what to call a cluster and a feature.
    """
    _require(profile, ("cluster", "feature", "q1", "median", "q3"), "the result of cluster_profile")
    chosen, clusters = _chosen(profile, features)[:top], list(profile["cluster"].unique())
    figure, panels = _panels(len(chosen), 4, 0.95 + 0.17 * min(len(clusters), 25))
    colours = [colour(int(c) if isinstance(c, np.integer) else i) for i, c in enumerate(clusters)]
    for ax, name, title in zip(panels, chosen, _feature_labels(chosen, labels), strict=True):
        rows = profile[profile["feature"] == name].set_index("cluster").reindex(clusters)
        places = np.arange(len(clusters))
        ax.hlines(places, rows["q1"], rows["q3"], colors=colours, lw=6, alpha=0.45)
        ax.scatter(rows["median"], places, c=colours, s=30, zorder=3)
        step = math.ceil(len(clusters) / 25)
        is_leftmost = panels.index(ax) % 4 == 0
        ticks = _cluster_labels(clusters, names if is_leftmost else None)
        ax.set_yticks(places[::step], ticks[::step])
        ax.set_ylim(len(clusters) - 0.4, -0.6)
        ax.set_title(title, size=10)
        ax.locator_params(axis="x", nbins=4)
    return figure


def plot_missingness(
    profile: pd.DataFrame,
    *,
    top: int = MOST_MISSING,
    names: Mapping[Any, str] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Each cluster's share missing, for the features that lack most, from `cluster_profile`.

    `names` and `labels` have what to call a cluster and a feature.
    """
    _require(profile, ("cluster", "feature", "missing"), "the result of cluster_profile")
    shares = profile.pivot(index="feature", columns="cluster", values="missing")
    order = shares.mean(axis=1).sort_values(ascending=False, kind="stable")
    shares = 100 * shares.loc[order[order > 0].index[:top]]
    figure, ax = new_axes(ax, 6.4, 1.8 + 0.22 * len(shares))
    if shares.empty:
        ax.text(0.5, 0.5, "No value is missing", ha="center", color=GREY, transform=ax.transAxes)
        ax.set_axis_off()
        return figure
    values = shares.to_numpy()
    most = max(float(values.max()), 10)
    mesh = ax.pcolormesh(values, cmap="Oranges", vmin=0, vmax=most, edgecolors="white", lw=0.5)
    step = math.ceil(len(shares.columns) / 15)
    columns, rows = np.arange(len(shares.columns))[::step], np.arange(len(shares))
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if names else {}
    ax.set_xticks(columns + 0.5, _cluster_labels(shares.columns[::step], names), **slant)
    ax.set_yticks(rows + 0.5, _feature_labels(shares.index, labels))
    ax.set(xlabel="cluster", ylim=(len(shares), 0))
    if len(shares.columns) <= 12:  # Narrower cells have no room for a figure.
        for (i, j), value in np.ndenumerate(values):
            text = f"{value:.1f}" if 0 < value < 1 else f"{value:.0f}"
            shade = "white" if value > 0.6 * most else "black"
            ax.text(j + 0.5, i + 0.5, text, ha="center", va="center", size=8, color=shade)
    figure.colorbar(mesh, ax=ax, label="% missing")
    return figure


def plot_convergence(model: Any, *, ax: Axes | None = None) -> Figure:
    """The cost on all the rows, from the seeds to the result, for a model that has its summary.

    For a mixture, it is the negative log-likelihood.
    """
    found = clustering_model(model)
    return draw_convergence(found.summary.objectiveHistory, isinstance(found, MixtureModel), ax)


def draw_convergence(costs: list[float], is_mixture: bool, ax: Axes | None = None) -> Figure:
    from matplotlib.ticker import MaxNLocator

    figure, ax = new_axes(ax, 5.2, 3.6)
    ax.plot(range(len(costs)), costs, "o-", color=_BLUE, ms=4)
    # At least a hundredth of the cost, so that a change in the last digits looks as flat as it is.
    margin = max(0.1 * (max(costs) - min(costs)), 0.005 * abs(max(costs))) or 1
    measure = "negative log-likelihood" if is_mixture else "cost"
    ax.set(xlabel="iteration", ylabel=measure, ylim=(min(costs) - margin, max(costs) + margin))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return figure


def image(figure: Figure) -> str:
    """As a data URI. Text stays text in the SVG, so the browser's fonts draw any script."""
    import matplotlib

    drawn = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # Glyphs that matplotlib's own font lacks.
        figure.savefig(drawn, format="svg", dpi=180, metadata={"Date": None})
    svg = re.sub(r"<!DOCTYPE.*?>", "", drawn.getvalue(), count=1, flags=re.DOTALL)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode("utf-8", "replace")).decode()


def colour(cluster: int) -> str:
    return _COLOURS[cluster % len(_COLOURS)]


def _plain(text: Any, most: int = 28) -> str:
    """matplotlib reads text between dollar signs as a formula, and SVG has no control codes."""
    line = re.sub(r"[\x00-\x1f\x7f]", " ", str(text))
    return (line if len(line) <= most else line[: most - 1] + "…").replace("$", r"\$")


def plain_labels(names: Any, most: int = 28) -> list[str]:
    """Short, and different where the names differ."""
    return [_plain(name, len(name)) for name in shortened([str(name) for name in names], most)]


def _feature_labels(features: Any, labels: Mapping[str, str] | None) -> list[str]:
    return plain_labels([(labels or {}).get(name, name) for name in features])


def _cluster_labels(clusters: Any, names: Mapping[Any, str] | None) -> list[str]:
    return [_plain(f"{c} {names.get(c, '')}", 26) if names else _plain(c, 12) for c in clusters]


def _require(table: Any, columns: tuple[str, ...], expected: str) -> None:
    if type(table).__module__.startswith("pyspark.pandas"):
        raise TypeError(
            f"expected {expected}, but got pandas-on-Spark; convert it with to_pandas()"
        )
    if not hasattr(table, "iloc") or not set(columns) <= set(getattr(table, "columns", ())):
        raise TypeError(f"expected {expected}, a pandas table with {', '.join(columns)}")


def _chosen(profile: pd.DataFrame, features: Any) -> list[str]:
    known = list(profile["feature"].unique())
    names = known if features is None else [features] if isinstance(features, str) else [*features]
    if not names or not set(names) <= set(known):
        unknown = ", ".join(repr(name) for name in names if name not in known)
        raise ValueError(f"features must name some of the profile's features, not [{unknown}]")
    return names


@cache
def _figure_class() -> type[Figure]:
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Shows itself even where pyplot's inline backend was never switched on."""

        def _repr_png_(self) -> bytes:
            image = io.BytesIO()
            self.savefig(image, format="png", dpi=110)
            return image.getvalue()

    return NotebookFigure


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=8.5, color=GREY)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(9)
    return ax


def new_axes(ax: Axes | None, width: float, height: float) -> tuple[Any, Axes]:
    if ax is None:
        ax = _styled(_figure_class()(figsize=(width, height), layout="constrained").subplots())
    return ax.figure, ax


def _panels(
    count: int, across: int, height: float, width: float = 2.8
) -> tuple[Figure, list[Axes]]:
    down = math.ceil(count / across)
    figure = _figure_class()(figsize=(width * across, height * down))
    figure.set_layout_engine("constrained", h_pad=0.09, w_pad=0.09)
    return figure, [_styled(figure.add_subplot(down, across, i + 1)) for i in range(count)]
