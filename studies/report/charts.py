"""Plots of rankings, error budgets, refinement and shrinkage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from studies.records.buildability import cost_label
from studies.records.record import Record
from studies.records.tables import remaining
from studies.records.wording import figure as rounded
from studies.records.wording import is_feasible, resolution
from studies.report.canvas import ACCENT, BLUE, GREY, literal, panels

_MOST_BARS = 15


def column(rows: Sequence[Record], key: str) -> np.ndarray:
    """Return one number of each row; a missing one is NaN, which is not drawn."""
    return np.array([row.get(key) for row in rows], dtype=float)


def ranking(record: Record) -> Figure:
    """Draw the leading designs, and how far each is behind the best on the same samples."""
    rows = record["designs"][:_MOST_BARS]
    figure, (values, gaps) = panels(2, 1 + 0.3 * len(rows), sharey=True, width_ratios=[3, 2])
    for place, row in enumerate(rows):
        colour = ACCENT if place == 0 or row["tied"] else BLUE
        colour = colour if is_feasible(row) else GREY
        face = colour if row["converged"] else "white"
        style = {
            "color": colour,
            "markerfacecolor": face,
            "fmt": "o",
            "capsize": 4,
            "markersize": 4,
        }
        values.errorbar(row["value"], place, xerr=row["error"], **style)
        gaps.errorbar(row["difference"], place, xerr=row["difference_error"], **style)
        if row["error"] is None:
            values.annotate("no bound", (row["value"], place), (6, 2), textcoords="offset points")
    _label_rows(
        values, [("" if is_feasible(row) else "infeasible: ") + row["name"] for row in rows]
    )
    values.set_xlabel("expected information gain (nats)")
    gaps.set_xlabel("behind the best (nats)")
    gaps.axvline(0, color=GREY, linewidth=1, zorder=1)
    for axes in (values, gaps):
        axes.grid(True)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def picks(record: Record) -> Figure:
    """Draw the information after each added candidate, with that candidate's share."""
    rows = record["picks"][:_MOST_BARS]
    figure, (axes,) = panels(1, 1 + 0.36 * len(rows))
    values, gains = column(rows, "value"), column(rows, "gain")
    axes.barh(range(len(rows)), values - gains, 0.6, color=GREY)
    errors = column(rows, "error")
    axes.barh(range(len(rows)), gains, 0.6, left=values - gains, color=ACCENT, xerr=errors)
    _label_rows(axes, [f"+ {row['name']}" for row in rows])
    axes.set_xlabel("expected information gain (nats)")
    return figure


def front(record: Record) -> Figure:
    """Draw the best information that each cost buys."""
    costs, values, errors = (column(record["front"], key) for key in ("cost", "value", "error"))
    figure, (axes,) = panels(1, 3.4, 7)
    # Only the designs that were found are known to exist, so the curve is level between them.
    axes.step(costs, values, where="post", color=GREY, zorder=1)
    axes.errorbar(costs, values, errors, fmt="o", color=BLUE, capsize=4, markersize=5)
    axes.set(xlabel=literal(cost_label(record)), ylabel="expected information gain (nats)")
    axes.grid(True)
    return figure


def budget(estimate: Record) -> Figure:
    """Draw the parts of the error bound against the tolerance."""
    parts = estimate["budget"] | {"total": estimate["error"]}
    figure, (axes,) = panels(1, 2.3, 7)
    colours = [BLUE] * (len(parts) - 1) + [ACCENT]
    bars = axes.barh(range(len(parts)), [part or 0 for part in parts.values()], 0.6, color=colours)
    labels = ["unknown" if part is None else rounded(part, 2) for part in parts.values()]
    axes.bar_label(bars, labels, padding=3)
    if estimate["tol"]:
        axes.axvline(estimate["tol"], color=GREY, linestyle="--", label="tolerance")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    _label_rows(axes, [source.replace("_", " ") for source in parts])
    axes.set(xlabel="error bound (nats)", xmargin=0.12, xlim=(0, None))
    return figure


def refinement(record: Record) -> Figure:
    """Draw the change of the EIG from level to level, and the cost of a solve."""
    levels = record["levels"]
    h, values = column(levels, "h"), column(levels, "value")
    figure, (error, cost) = panels(2)
    changes = np.abs(np.diff(values))
    if changes.any():
        error.loglog(
            h[:-1], np.where(changes > 0, changes, np.nan), "o", color=BLUE, label="measured"
        )
        if (eta := record["eta"]) and record["constant"]:
            fit = abs(record["constant"]) * np.abs(np.diff(h**eta))
            error.loglog(h[:-1], fit, color=GREY, zorder=1, label=f"fit, eta = {eta:.2f}")
        error.legend()
    error.set_ylabel("change of the EIG on halving h (nats)")
    solver = "direct" if levels[0]["dofs"] else "model"
    for prefix, name, colour in (("", solver, BLUE), ("reduced_", "reduced", ACCENT)):
        if levels[0][f"{prefix}seconds"]:
            label = f"{name}, gamma = {rounded(record[f'{prefix}gamma'])}"
            cost.loglog(h, column(levels, f"{prefix}seconds"), "o-", color=colour, label=label)
            cost.legend()
    cost.set_ylabel("seconds per solve")
    for axes, ticks in ((error, h[:-1]), (cost, h)):
        axes.set(xlabel="h", xscale="log")
        axes.set_xticks(ticks, list(map(resolution, ticks)))
        axes.set_xticks([], minor=True)
        axes.grid(True)
    return figure


def shrinkage(details: Record) -> Figure:
    """Draw the share of each parameter's prior deviation that is expected to remain."""
    rows = details["shrinkage"][: 2 * _MOST_BARS]
    figure, (axes,) = panels(1, 1 + 0.34 * len(rows), 7)
    left = np.array([remaining(row) for row in rows], dtype=float)
    errors = column(rows, "error") / column(rows, "prior_sd")
    axes.barh(range(len(rows)), 1, 0.6, color="#dde3ea")
    axes.barh(range(len(rows)), np.nan_to_num(left), 0.6, color=BLUE, xerr=np.nan_to_num(errors))
    _label_rows(axes, [row["parameter"] for row in rows])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("standard deviation after the experiment, as a share of that before")
    return figure


def _label_rows(axes: Any, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), list(map(literal, names)), fontsize=9)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
