"""Plots of measured data: the fitted curves, the residuals, and what was learned."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from studies.records.record import Record
from studies.records.wording import heading, with_unit
from studies.report.canvas import ACCENT, BLUE, GREY, literal, panels
from studies.report.maps import draw_frame

#: Up to this many readings are drawn as large dots.
_FEW = 100

#: Standard normal residuals stay within this, but for one in twenty.
_USUAL = 2.0

_PANELS_IN_A_ROW = 3


def frame(picture: Record, units: Record) -> Figure:
    """Draw a camera's frame, and its residuals beside it."""
    figure, (left, right) = panels(2, 3.8)
    label = literal(heading(picture["label"], _unit(units, picture.get("kind"))))
    draw_frame(left, picture, "readings", label, units, cmap="inferno")
    limits = {"vmin": -2 * _USUAL, "vmax": 2 * _USUAL}
    draw_frame(right, picture, "residuals", "whitened residuals", units, cmap="RdBu_r", **limits)
    return figure


def beside_the_prior(title: str, plots: Sequence[Record], units: Record) -> Figure:
    """Draw each sensor's readings over the prior's band, and each last frame beside its median."""
    heights = [1.7 if "band" in plot else 3.2 for plot in plots]
    figure = Figure(figsize=(9.6, 0.7 + sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(plots), 2, height_ratios=heights)
    for row, plot in enumerate(plots):
        unit = _unit(units, plot["kind"])
        if "band" not in plot:
            titles = {"readings": f"read: {plot['label']}", "median": "the prior's median"}
            for side, (key, text) in enumerate(titles.items()):
                axes = figure.add_subplot(grid[row, side], title=literal(text))
                draw_frame(axes, plot, key, with_unit("", unit), units, cmap="inferno")
            continue
        axes, (low, median, high) = figure.add_subplot(grid[row, :]), np.array(plot["band"], float)
        axes.fill_between(plot["band_times"], low, high, color="#dde3ea", label="90% of the prior")
        axes.plot(plot["band_times"], median, color=GREY, lw=1)
        size = 4 if len(plot["times"]) <= _FEW else 1.6
        axes.plot(
            plot["times"],
            np.array(plot["values"], float),
            "o",
            ms=size,
            mew=0,
            color=BLUE,
            label="as read",
        )
        axes.set_title(literal(plot["name"], 70), loc="left")
        axes.set(ylabel=with_unit("", unit))
        if not row:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        if not plots[row + 1 :] or "band" not in plots[row + 1]:
            axes.set_xlabel(
                heading("time", units.get("time")) if plot["has_times"] else "number of the reading"
            )
    figure.suptitle(literal(title, 90))
    return figure


def _unit(units: Record, kind: str | None) -> str | None:
    return units.get("readings", {}).get(kind)


def curves(record: Record, units: Record) -> Figure | None:
    """Draw each sensor's readings over its fitted curve, and its residuals beside them."""
    if not record["sensors"]:
        return None
    sensors, times = record["sensors"], np.array(record["times"], float)
    figure = Figure(figsize=(9.6, 0.7 + 1.55 * len(sensors)), layout="constrained")
    rows = figure.subplots(len(sensors), 2, squeeze=False, sharex=True, width_ratios=[3, 2])
    size = 4 if len(times) <= _FEW else 1.6
    for (left, right), sensor in zip(rows, sensors, strict=True):
        readings, fitted, scores = (
            np.array(sensor[key], float) for key in ("readings", "fitted", "residuals")
        )
        is_curve = record["has_times"] and len(times) > 1
        left.plot(times, fitted, "-" if is_curve else "_", color=ACCENT, lw=1, label="fitted")
        left.plot(times, readings, "o", ms=size, mew=0, color=BLUE, label="measured", zorder=1)
        left.set_title(literal(sensor["name"], 70), loc="left")
        left.set_ylabel(with_unit("", _unit(units, sensor.get("kind"))))
        right.axhspan(-_USUAL, _USUAL, color="#e8ecf0", zorder=0)
        right.plot(times, scores, "o", ms=size, mew=0, color=GREY, label="single readings")
        if sensor["sums"]:
            right.plot(
                *np.transpose(sensor["sums"]), "o-", ms=3, lw=1, color=ACCENT, label="blocks"
            )
    rows[0, 1].set_title("whitened residuals", loc="left")
    for axes in rows[0]:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=2,
            borderaxespad=0,
            fontsize=8,
            handlelength=1,
            columnspacing=0.8,
            borderpad=0.2,
        )
    for axes in rows[-1]:
        axes.set_xlabel(
            heading("time", units.get("time")) if record["has_times"] else "number of the reading"
        )
    return figure


def marginals(rows: Sequence[Record], units: Record) -> Figure:
    """Draw each parameter's prior against its posterior, and below that the posterior alone."""
    across = min(len(rows), _PANELS_IN_A_ROW)
    down = math.ceil(len(rows) / across)
    figure = Figure(figsize=(3.2 * across, 0.3 + 2.5 * down), layout="constrained")
    grid = figure.subplots(2 * down, across, squeeze=False)
    for index in range(down * across):
        whole, close = grid[2 * (index // across) :, index % across][:2]
        if index >= len(rows):
            whole.set_axis_off()
            close.set_axis_off()
            continue
        prior, posterior = rows[index]["prior"], rows[index]["posterior"]
        whole.stairs(prior["heights"], prior["edges"], fill=True, color="#dde3ea", label="prior")
        for axes in (whole, close):
            style = {"fill": True, "facecolor": BLUE, "edgecolor": BLUE, "linewidth": 1}
            axes.stairs(posterior["heights"], posterior["edges"], label="posterior", **style)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
            axes.xaxis.set_major_locator(MaxNLocator(4))
        name = rows[index]["parameter"]
        whole.set_title(
            literal(heading(name, units.get("parameters", {}).get(name)), 32), loc="left"
        )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def information(rows: Sequence[Record]) -> Figure:
    """Draw the information that each experiment gave beside what it was expected to."""
    figure, (axes,) = panels(1, 1.1 + 0.55 * len(rows), 7)
    places = np.arange(len(rows))
    for key, shift, colour in (("expected", -0.19, GREY), ("gained", 0.19, ACCENT)):
        values = np.array([row.get(key) for row in rows], float)
        bars = axes.barh(places + shift, np.nan_to_num(values), 0.36, color=colour, label=key)
        axes.bar_label(bars, ["" if np.isnan(one) else f"{one:.2f}" for one in values], padding=3)
    axes.set_yticks(places, [literal(row["name"], 30) for row in rows], fontsize=9)
    axes.set(xlabel="information about all parameters (nats)", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xmargin(0.1)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return figure
