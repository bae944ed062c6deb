"""The charts for particular data: curves, places, and how finer clusterings nest."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sparkproto.auto.report.plots import (
    GREY,
    add_legend,
    colour,
    new_axes,
    plain_labels,
    scatter_rows,
    shade_grid,
)
from sparkproto.auto.report.scatter_plane import Grid, is_near

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BANDS = 5  # More would hide each other.
_MAX_TICKS = 8  # More labels would run together on a phone.


def draw_curves(profile: pd.DataFrame, columns: Sequence[str], names: Mapping[int, str]) -> Figure:
    """Each cluster's median over the `columns`, with its middle half as a band."""
    figure, ax = new_axes(None, 5.6, 3.2)
    places = np.arange(len(columns))
    for number in names:
        own = profile[profile["cluster"] == number].set_index("feature").reindex(columns)
        ax.plot(places, own["median"], color=colour(number), lw=2.2)
        if len(names) <= _MAX_BANDS:
            ax.fill_between(places, own["q1"], own["q3"], color=colour(number), alpha=0.13, lw=0)
    step = math.ceil((len(columns) - 1) / _MAX_TICKS)
    ticks = plain_labels(columns[::step], 14)
    ax.set_xticks(places[::step], ticks)
    if sum(map(len, ticks)) > 60:  # About the characters that fit across.
        ax.tick_params(axis="x", labelrotation=25)
    ax.set_xlim(0, len(columns) - 1)
    ax.grid(axis="y", color="#e3e6ea")
    ax.tick_params(labelsize=10)
    add_legend(figure, names)
    return figure


def draw_places(found: Mapping[str, Any], names: Mapping[int, str]) -> Figure:
    """A `Picture` or a `Density` of degrees east and north, with one scale for both directions."""
    figure, ax = new_axes(None, 5.4, 4.4)
    numbers = found["numbers"]
    if "points" in found:
        points = np.array(found["points"])
        scatter_rows(ax, points, [numbers[place] for place in found["labels"]])
        shown = points[is_near(points)]
        if beyond := len(points) - len(shown):
            ax.set_title(f"{beyond} far places may be off the map", size=9, loc="right", color=GREY)
    else:
        grids = [(n, grid) for n, grid in zip(numbers, found["grids"], strict=True) if grid]
        shown = np.vstack([found["centers"], *(shade_grid(ax, Grid(*g), n) for n, g in grids)])
    low, high = shown.min(axis=0), shown.max(axis=0)
    middle, size = (low + high) / 2, 1.1 * (high - low)
    # A degree of longitude shrinks towards the poles. The bound keeps a polar map drawable.
    shrinking = max(math.cos(math.radians(middle[1])), 0.1)
    size = np.maximum(size, [size[1] / shrinking, size[0] * shrinking / 2.2]).clip(1e-4)
    left, bottom = middle - size / 2
    ax.set(xlim=(left, left + size[0]), ylim=(max(bottom, -90), min(bottom + size[1], 90)))
    ax.set_aspect(1 / shrinking)
    figure.set_figheight(0.6 + min(4.7 * size[1] / (size[0] * shrinking), 4.0))
    ax.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    ax.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
    ax.locator_params(nbins=5)
    ax.grid(color="#e3e6ea")
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=10)
    add_legend(figure, names)
    return figure


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):.8g}°{sides[int(value < 0)] if value % 180 else ''}"


def part_name(k: int, place: int) -> str:
    return f"{k}{chr(ord('a') + place)}"


def draw_nesting(
    choices: Sequence[Mapping[str, Any]], numbers: Sequence[int], names: Mapping[int, str]
) -> Figure:
    """The flows from the clusters, whose `numbers` are by place, through the `finer_choices`."""
    from matplotlib.colors import to_rgb

    figure, ax = new_axes(None, 6.4, 3.3)
    ax.set_axis_off()
    gap, width = 0.05, 0.36
    ease = np.linspace(0, 1, 30)
    bend = ease**2 * (3 - 2 * ease)

    def nodes(x: int, shares: Any, colours: Any, titles: Sequence[str]) -> Any:
        tops = np.cumsum(shares + gap) - shares - gap * (len(shares) + 1) / 2
        ax.bar(x, shares, width, tops, color=colours)
        for top, share, title in zip(tops, shares, titles, strict=True):
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0}
            ax.text(x, top + share / 2, title, ha="center", va="center", size=10, bbox=box)
        ax.text(x, -0.14, f"{len(shares)} segments", ha="center", size=10.5)
        return tops

    colours = np.array([to_rgb(colour(number)) for number in numbers])
    shares = np.sum([part["from"] for part in choices[0]["parts"]], axis=0)
    tops = nodes(0, shares, colours, [str(number) for number in numbers])
    for x, choice in enumerate(choices, 1):
        flows = np.array([part["from"] for part in choice["parts"]])
        shares = flows.sum(axis=1)
        mixed = (flows @ colours / np.maximum(shares, 1e-9)[:, None]).clip(0, 1)
        ends = nodes(x, shares, mixed, [part_name(choice["k"], at) for at in range(len(shares))])
        starts = tops + flows.cumsum(axis=0) - flows
        arrivals = ends[:, None] + flows.cumsum(axis=1) - flows
        across = x - 1 + width / 2 + (1 - width) * ease
        for to, origin in np.argwhere(flows > 0):
            edge = starts[to, origin] + (arrivals[to, origin] - starts[to, origin]) * bend
            style = {"color": colours[origin], "alpha": 0.3, "lw": 0}
            ax.fill_between(across, edge, edge + flows[to, origin], **style)
        tops, colours = ends, mixed
    ax.set(ylim=(1.12, -0.22), xlim=(-0.35, len(choices) + 0.35))
    add_legend(figure, names)
    return figure
