"""Plots of measured data: the fitted curves, the residuals, and what was learned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from studies.records.record import Record
from studies.records.wording import bounded, heading, with_unit
from studies.report.canvas import ACCENT, BLUE, GREY, PALE, literal, panels
from studies.report.maps import draw_frame
from studies.report.plots import FEW_DOTS, Panel, Plot, PlotSeries, about, column

#: Standard normal residuals stay within this, but for one in twenty.
_USUAL = 2.0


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
        axes.fill_between(plot["band_times"], low, high, color=PALE, label="90% of the prior")
        axes.plot(plot["band_times"], median, color=GREY, lw=1)
        times, values = plot["times"], np.array(plot["values"], float)
        size = 4 if len(times) <= FEW_DOTS else 1.6
        axes.plot(times, values, "o", ms=size, mew=0, color=BLUE, label="as read")
        axes.set_title(literal(plot["name"], 70), loc="left")
        axes.set(ylabel=with_unit("", unit))
        if not row:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
        if not plots[row + 1 :] or "band" not in plots[row + 1]:
            axes.set_xlabel(_abscissa(plot, units))
    figure.suptitle(literal(title, 90))
    return figure


def _abscissa(record: Record, units: Record) -> str:
    return heading("time", units.get("time")) if record["has_times"] else "number of the reading"


def _unit(units: Record, kind: str | None) -> str | None:
    return units.get("readings", {}).get(kind)


def curves(record: Record, units: Record) -> Plot | None:
    """Plot each sensor's readings over its fitted curve, and its residuals beside them."""
    times, label, shown = record["times"], _abscissa(record, units), list[Panel]()
    for sensor in record["sensors"]:
        fitted = PlotSeries("dots", times, sensor["fitted"], ACCENT, "fitted")
        if record["has_times"] and len(times) > 1:
            fitted = fitted._replace(style="line")
        readings = [PlotSeries("dots", times, sensor["readings"], BLUE, "measured"), fitted]
        residuals = [PlotSeries("dots", times, sensor["residuals"], GREY, "single readings")]
        if sensor["sums"]:
            middles, sums = np.transpose(sensor["sums"])
            residuals.append(PlotSeries("joined", middles, sums, ACCENT, "blocks"))
        unit = heading(sensor.get("kind") or "reading", _unit(units, sensor.get("kind")))
        zone, is_first = (-_USUAL, _USUAL), not shown
        shown += [
            Panel(readings, label, unit.replace("_", " "), sensor["name"], has_legend=is_first),
            Panel(residuals, label, "", "its whitened residuals", has_legend=is_first, zone=zone),
        ]
    return Plot(shown, 2, 2.2) if shown else None


def marginals(rows: Sequence[Record], units: Record) -> Plot:
    """Plot each parameter's prior against its posterior, and beside that the posterior alone."""
    shown = list[Panel]()
    for row in rows:
        name = heading(row["parameter"], units.get("parameters", {}).get(row["parameter"]))
        prior, posterior = _histogram(row, "prior", PALE), _histogram(row, "posterior", BLUE)
        shown += [
            Panel([prior, posterior], name, None, has_legend=not shown),
            Panel([posterior], name, None, has_legend=not shown),
        ]
    return Plot(shown, 2, 1.5)


def _histogram(row: Record, key: str, colour: str) -> PlotSeries:
    edges, heights = (np.repeat(row[key][part], 2) for part in ("edges", "heights"))
    return PlotSeries("area", edges, np.pad(heights, 1), colour, key)


def foretold(rows: Sequence[Record]) -> Plot:
    """Plot the deviation that each quantity was expected to keep, and the one that it has."""
    before = column(rows, "prior_sd")
    series = [
        _paired(rows, "posterior_sd", "error", "foretold", -1, before),
        _paired(rows, "sd", "sd_error", "found", 1, before),
    ]
    label = "standard deviation after the test, as a share of that before"
    return Plot([Panel(series, label, rows=[row["name"] for row in rows], is_share=True)])


def information(rows: Sequence[Record]) -> Plot:
    """Plot the information that each experiment gave beside what it was expected to."""
    series = [
        _paired(rows, "expected", "error", "expected", -1),
        _paired(rows, "gained", "", "gained", 1),
    ]
    label = "information about all parameters (nats)"
    return Plot([Panel(series, label, rows=[row["name"] for row in rows])])


def _paired(
    rows: Sequence[Record], key: str, error: str, name: str, side: int, scale: Any = 1.0
) -> PlotSeries:
    """Return the bars on one side of each row. Without the key `error` they have no bound."""
    values, places = column(rows, key) / scale, np.arange(len(rows)) + 0.19 * side
    tips = [f"{row['name']}\n{name}: {bounded(row.get(key), row.get(error))}" for row in rows]
    spread, colour = about(values, column(rows, error) / scale), GREY if side < 0 else ACCENT
    return PlotSeries("bars", values, places, colour, name, spread, tips, width=0.36)
