"""One description of a plot. Matplotlib draws it here for files and print, and Plotly in the page.

All text is as the user wrote it. Each of the two escapes it in its own way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from studies.records.record import Record
from studies.report.canvas import BLUE, GREY, PALE, literal

#: Up to this many points are drawn as large dots.
FEW_DOTS = 100

#: Inches for each row of a panel, and the characters of a label that an inch holds.
_ROW, _CHARACTERS = 0.34, 14


class PlotSeries(NamedTuple):
    """Points that are drawn alike. A number that is None or NaN is left out.

    Attributes
    ----------
    style
        ``joined`` is dots on a line, and an ``area`` is filled down to zero.
    spread
        The low and the high end of each value: a band about a line, and whiskers otherwise.
    tips
        What the page says of each point, in place of its numbers.
    marks
        Text to print beside each point.
    start, width
        Where each bar begins, and the share of the row that it takes.
    """

    style: Literal["line", "dots", "joined", "star", "area", "bars"]
    x: Any
    y: Any
    colour: str = BLUE
    name: str = ""
    spread: Any = None
    tips: Sequence[str] = ()
    marks: Sequence[str] = ()
    is_hollow: bool = False
    start: Any = 0.0
    width: float = 0.6


class Panel(NamedTuple):
    """One pair of axes.

    Attributes
    ----------
    y_label
        None if the heights have no meaning.
    rows
        Names for y = 0, 1, ... from the top. The values then run along x.
    rule, zone
        A line at this x, and a grey band between these two y.
    """

    series: Sequence[PlotSeries]
    x_label: str = ""
    y_label: str | None = ""
    title: str = ""
    rows: Sequence[str] = ()
    is_log: bool = False
    is_share: bool = False
    has_legend: bool = True
    rule: float | None = None
    zone: tuple[float, float] | None = None


class Plot(NamedTuple):
    """Panels, so many `across`, and each so many inches high unless it has rows."""

    panels: Sequence[Panel]
    across: int = 3
    height: float = 3.2
    shares_y: bool = False


def column(rows: Sequence[Record], key: str) -> np.ndarray:
    """Return one number of each row; a missing one is NaN, which is not drawn."""
    return np.array([row.get(key) for row in rows], dtype=float)


def about(values: Any, errors: Any) -> np.ndarray:
    """Return the `spread` of values that have these bounds."""
    return np.array(values, float) + np.outer([-1, 1], np.array(errors, float))


def draw(plot: Plot) -> Figure:
    """Return the plot as a figure."""
    first, across = plot.panels[0], min(plot.across, len(plot.panels))
    down, width = math.ceil(len(plot.panels) / across), 7.6 if across == 1 else 9.6
    rows = max(len(panel.rows) for panel in plot.panels)
    height = 1.2 + _ROW * rows * 0.6 / first.series[0].width if rows else plot.height
    figure = Figure(figsize=(width, 0.3 + height * down), layout="constrained")
    grid = figure.subplots(down, across, squeeze=False, sharey=plot.shares_y)
    for axes, panel in itertools.zip_longest(grid.flat, plot.panels):
        if panel is None:
            axes.set_axis_off()
            continue
        for series in panel.series:
            _draw_series(axes, series, bool(panel.rows))
        _label(axes, panel, int(_CHARACTERS * width / across) - 8)
        if plot.shares_y:
            axes.label_outer()
    return figure


def _draw_series(axes: Any, series: PlotSeries, has_rows: bool) -> None:
    x, y = np.array(series.x, float), np.array(series.y, float)
    style: dict[str, Any] = {"color": series.colour, "label": literal(series.name, 44)}
    if series.spread is not None:
        low, high = np.array(series.spread, float)
        if series.style == "line":
            axes.fill_between(x, low, high, color=series.colour, alpha=0.2, linewidth=0)
        else:
            values = x if has_rows else y
            whiskers = {"xerr" if has_rows else "yerr": np.abs([values - low, high - values])}
            colour = "black" if series.style == "bars" else series.colour
            axes.errorbar(x, y, **whiskers, fmt="none", color=colour, elinewidth=1, capsize=3)
    if series.style == "bars":
        axes.barh(y, np.nan_to_num(x - series.start), series.width, series.start, **style)
    elif series.style == "area":
        axes.fill_between(x, y, linewidth=1, **style)
    elif series.style == "star":
        axes.plot(x, y, "*", markersize=14, markeredgecolor="white", zorder=5, **style)
    else:
        form = {"line": "-", "dots": "o", "joined": "o-"}[series.style]
        face = "white" if series.is_hollow else series.colour
        size = 4 if len(x) <= FEW_DOTS else 1.2
        axes.plot(x, y, form, markersize=size, markerfacecolor=face, linewidth=1.3, **style)
    for text, point in zip(series.marks, zip(np.nan_to_num(x), y, strict=True), strict=False):
        axes.annotate(text, point, (6, 0), textcoords="offset points", va="center", fontsize=9)
        axes.set_xmargin(0.2)


def _label(axes: Any, panel: Panel, room: int) -> None:
    axes.set_xlabel(literal(panel.x_label, room))
    axes.set_ylabel(literal(panel.y_label or "", 40))
    axes.grid(panel.y_label is not None, which="major")
    if panel.is_log:
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(min(room // 10, 6), steps=[1, 2, 2.5, 5, 10]))
    if panel.is_share:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    if panel.y_label is None:
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
    if panel.rows:
        axes.set_yticks(range(len(panel.rows)), list(map(literal, panel.rows)), fontsize=9)
        axes.set_ylim(len(panel.rows) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.grid(False, axis="y")
    if panel.rule is not None:
        axes.axvline(panel.rule, color=GREY, linestyle="--", linewidth=1, zorder=1)
    if panel.zone:
        axes.axhspan(*panel.zone, color=PALE, alpha=0.6, linewidth=0, zorder=0)
    names, lines = [one.name for one in panel.series if one.name and panel.has_legend], 0
    if names:
        columns = max(room // (min(max(map(len, names)), 44) + 4), 1)
        lines = math.ceil(len(names) / columns)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0)
    axes.set_title(literal(panel.title, room), loc="left", pad=6 + 15 * lines * bool(panel.title))
