"""Plots of measured data: the fitted curves, the residuals, and what was learned."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from studies.records.record import Record
from studies.report.canvas import ACCENT, BLUE, GREY, literal, panels
from studies.report.maps import draw_frame

#: Up to this many readings are drawn as large dots.
_FEW = 100

#: Standard normal residuals stay within this, but for one in twenty.
_USUAL = 2.0

_PANELS_IN_A_ROW = 3


def frame(picture: Record) -> Figure:
    """Draw a camera's frame, and its residuals beside it."""
    figure, (left, right) = panels(2, 3.8)
    draw_frame(left, picture, "readings", literal(picture["label"]), cmap="inferno")
    limits = {"vmin": -2 * _USUAL, "vmax": 2 * _USUAL}
    draw_frame(right, picture, "residuals", "whitened residuals", cmap="RdBu_r", **limits)
    return figure


def curves(record: Record) -> Figure | None:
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
        axes.set_xlabel("time" if record["has_times"] else "number of the reading")
    return figure


def marginals(rows: Sequence[Record]) -> Figure:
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
        whole.set_title(literal(rows[index]["parameter"], 32), loc="left")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right", ncols=2)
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
