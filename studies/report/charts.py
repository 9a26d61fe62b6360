"""Plots of rankings, error budgets, refinement and shrinkage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from studies.records.outcomes import is_feasible, standing
from studies.records.record import Record
from studies.records.tables import budget_parts, remaining
from studies.records.wording import bounded, cost_label, heading, resolution, rounded, rounded_up
from studies.report.canvas import ACCENT, BLUE, GREY, PALE, panels
from studies.report.plots import Panel, Plot, PlotSeries, about, column

EIG = "expected information gain (nats)"

_MOST_BARS = 15


def tip(row: Record, value: str = "value", error: str = "error") -> str:
    """Return what the page says of an estimate: whose it is, and its value with its bound."""
    return f"{row['name']}\n{bounded(row[value], row[error])} nats"


def ranking(record: Record) -> Plot:
    """Plot the leading designs, and how far each is behind the best on the same samples."""
    rows = record["designs"][:_MOST_BARS]

    def dot(place: int, row: Record, value: str, error: str) -> PlotSeries:
        colour = ACCENT if place == 0 or row["tied"] else BLUE
        return PlotSeries(
            "dots",
            [row[value]],
            [place],
            colour if is_feasible(row) else GREY,
            spread=about([row[value]], [row[error]]),
            tips=[f"{tip(row, value, error)}\n{standing(row)}"],
            marks=["no bound"] * (row[error] is None and value == "value"),
            is_hollow=not row["converged"],
        )

    names = [("" if is_feasible(row) else "infeasible: ") + row["name"] for row in rows]
    values, gaps = (
        [dot(place, row, *keys) for place, row in enumerate(rows)]
        for keys in (("value", "error"), ("difference", "difference_error"))
    )
    behind = Panel(gaps, "behind the best (nats)", rows=names, rule=0)
    return Plot([Panel(values, EIG, rows=names), behind], shares_y=True)


def picks(record: Record) -> Plot:
    """Plot the information after each added candidate, with that candidate's share."""
    rows = record["picks"][:_MOST_BARS]
    values, places = column(rows, "value"), range(len(rows))
    before, spread = values - column(rows, "gain"), about(values, column(rows, "error"))
    tips = [
        f"{tip(row)}, of which it adds {bounded(row['gain'], row['gain_error'])}" for row in rows
    ]
    series = [
        PlotSeries("bars", before, places, GREY, tips=tips),
        PlotSeries("bars", values, places, ACCENT, spread=spread, tips=tips, start=before),
    ]
    return Plot([Panel(series, EIG, rows=[f"+ {row['name']}" for row in rows])])


def front(record: Record) -> Plot:
    """Plot the best information that each cost buys."""
    costs, values, errors = (column(record["front"], key) for key in ("cost", "value", "error"))
    tips = [f"{tip(row)}\nat a cost of {rounded(row['cost'], 6)}" for row in record["front"]]
    # Only the designs that were found are known to exist, so the curve is level between them.
    series = [
        PlotSeries("line", costs.repeat(2)[1:], values.repeat(2)[:-1], GREY, tips=[""]),
        PlotSeries("dots", costs, values, spread=about(values, errors), tips=tips),
    ]
    return Plot([Panel(series, cost_label(record), EIG)])


def budget(estimate: Record) -> Plot:
    """Plot the parts of the error bound against the tolerance."""
    parts = budget_parts(estimate)
    series = [
        PlotSeries(
            "bars",
            [part or 0],
            [place],
            ACCENT if name == "total" else BLUE,
            marks=["unknown" if part is None else rounded_up(part)],
        )
        for place, (name, part) in enumerate(parts.items())
    ]
    label = "error bound (nats)" + "; the line is the tolerance" * bool(estimate["tol"])
    return Plot([Panel(series, label, rows=list(parts), rule=estimate["tol"])])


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
            error.loglog(h[:-1], fit, color=GREY, zorder=1, label=f"fit, eta = {rounded(eta)}")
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


def listed(spreads: Record) -> list[Record]:
    """Return deviations by name as the rows that `shrinkage` takes."""
    return [row | {"parameter": name} for name, row in spreads.items()]


def if_known(record: Record) -> Plot | None:
    """Plot a design's EIG if each nuisance parameter were known beforehand."""
    rows = [row | {"name": name} for name, row in record["if_known"].items()]
    rows = sorted(rows, key=lambda row: -row["value"])[:_MOST_BARS]
    values, tips = column(rows, "value"), list(map(tip, rows))
    spread = about(values, column(rows, "error"))
    dots = PlotSeries("dots", values, range(len(rows)), spread=spread, tips=tips)
    label, names = "EIG if it were known (nats); the line is without", [x["name"] for x in rows]
    return Plot([Panel([dots], label, rows=names, rule=record["value"])]) if rows else None


def intervals(record: Record) -> Plot | None:
    """Plot each parameter's posterior mean with its interval."""
    shown = [
        Panel(
            [PlotSeries("dots", [one["mean"]], [0], spread=np.reshape(one["interval"], (2, 1)))],
            heading(name, one.get("unit")),
            rows=[""],
        )
        for name, one in list(record["parameters"].items())[:_MOST_BARS]
    ]
    return Plot(shown) if shown else None


def shrinkage(spreads: Sequence[Record]) -> Plot:
    """Plot the share of each quantity's prior deviation that is expected to remain."""
    rows = spreads[: 2 * _MOST_BARS]
    left, places = np.array([remaining(row) for row in rows], dtype=float), range(len(rows))
    spread = about(left, column(rows, "error") / column(rows, "prior_sd"))
    tips = [
        f"{row['parameter']}\nbefore: {rounded(row['prior_sd'])}\n"
        f"after: {bounded(row['posterior_sd'], row['error'])}"
        for row in rows
    ]
    series = [
        PlotSeries("bars", np.ones(len(rows)), places, PALE, tips=tips),
        PlotSeries("bars", left, places, spread=spread, tips=tips),
    ]
    label = "standard deviation after the test, as a share of that before"
    return Plot([Panel(series, label, rows=[row["parameter"] for row in rows], is_share=True)])
