"""Plots of a process: its posterior as a curve or a map, and where it has narrowed."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from studies.records.record import Record
from studies.records.wording import heading
from studies.report.canvas import BLUE, PALE, literal, panels
from studies.report.maps import draw_frame

_VARIABLES = {"t": ("time", "time"), "T": ("temperature", "temperature")}
_LEFT = "sd, as a share of the prior's"


def draw(name: str, curve: Record, units: Record) -> Figure:
    """Draw the mean and the band if there are any, and the share of the deviation that is left."""
    figure, row = panels(1 + ("mean" in curve), 3.4, 9.6 if "mean" in curve else 7)
    label = literal(heading(name, units.get("parameters", {}).get(name)))
    left = np.array(curve["sd"], float) / np.array(curve["prior_sd"], float)
    if len(curve["over"]) > 1:
        _draw_map(row[-1], curve, left, _LEFT, units, cmap="viridis", vmin=0, vmax=1)
        if "mean" in curve:
            _draw_map(row[0], curve, np.array(curve["mean"], float), label, units, cmap="inferno")
        return figure
    (variable,), (x,) = curve["over"], curve["axes"]
    quantity, kind = _VARIABLES.get(variable, (variable, "length"))
    row[-1].fill_between(x, left, color=BLUE, alpha=0.8, linewidth=0)
    row[-1].set(ylim=(0, 1.05), ylabel=_LEFT)
    row[-1].yaxis.set_major_formatter(PercentFormatter(1))
    row[-1].set_title(literal(f"where {name} narrows"), loc="left")
    if "mean" in curve:
        row[0].axhspan(*curve["prior_interval"], color=PALE, label="prior")
        band = {"color": BLUE, "alpha": 0.35, "linewidth": 0, "label": "posterior"}
        row[0].fill_between(x, curve["low"], curve["high"], **band)
        row[0].plot(x, curve["mean"], color=BLUE, lw=1)
        row[0].set_ylabel(label)
        row[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    for axes in row:
        axes.set(xlabel=heading(quantity, units.get(kind)), xlim=(x[0], x[-1]))
        axes.locator_params(axis="x", nbins=6)
    return figure


def _draw_map(
    axes: Any, curve: Record, values: Any, label: str, units: Record, **style: Any
) -> None:
    """Draw values on the grid; of a solid, on the middle plane across its shortest side."""
    knots, over = dict(enumerate(curve["axes"])), curve["over"]
    values = values.reshape(list(map(len, knots.values())))
    if len(knots) == 3:
        across = int(np.argmin(values.shape))
        values, cut = values.take(middle := values.shape[across] // 2, across), knots.pop(across)
        axes.set_title(f"at {over[across]} = {cut[middle]:.3g}", loc="left")
    extent = [
        end + side * (x[1] - x[0])
        for x in knots.values()
        for end, side in ((x[0], -0.5), (x[-1], 0.5))
    ]
    picture = {"values": values.T, "extent": extent, "axes": [over[k] for k in knots]}
    draw_frame(axes, picture, "values", label, units, interpolation="bicubic", **style)
