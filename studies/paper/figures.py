"""The figures of the examples, each drawn from the plain data that is saved beside it."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from oed.nested.pilot import FITTED_SIZES
from studies.records.record import Record
from studies.report.canvas import ACCENT, BLUE, GREY, panels

_COLOURS = (BLUE, ACCENT, "#3d8f5f", "#8a5fb0", "#c49a1a", "#444444")
_MARKERS = "os^vD<"
_CURVES = (
    ("outer variance", "N", "n_outer", "outer_variance"),
    ("inner variance", "M", "n_inner", "inner_variance"),
    ("bias", "M", "n_inner", "bias"),
)


def pilots(data: Record) -> Figure:
    """Draw the three curves of each named pilot, with the theory's slope."""
    figure, row = panels(3, 3.8)
    for axes, (title, letter, sizes, curve) in zip(row, _CURVES, strict=True):
        for index, (name, pilot) in enumerate(data.items()):
            axes.loglog(pilot[sizes], pilot[curve], label=name, **_style(index))
        lowest = min(data.values(), key=lambda pilot: pilot[curve][-1])
        span, values = (np.array(lowest[key][-FITTED_SIZES:], float) for key in (sizes, curve))
        _guide(axes, span, min(values * span**3) / 10 / span**3, "rate 3")
        axes.set_xscale("log", base=2)
        _finish(axes, letter, title)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def constants(data: Record) -> Figure:
    """Draw the constants against the quantity that ``data["against"]`` names."""
    figure, (axes,) = panels(1, 3.6, 5.2)
    for index, (name, values) in enumerate(data["constants"].items()):
        axes.loglog(data["values"], values, label=name, **_style(index))
    _tick(axes, data["values"])
    _finish(axes, data["against"], "constants, with the rates held at 3")
    axes.legend()
    return figure


def work(data: Record) -> Figure:
    """Draw the planned work against the tolerance, with the paper's exponents."""
    figure, (axes,) = panels(1, 4, 8)
    for index, (name, curve) in enumerate(data["curves"].items()):
        tolerances, amounts = ([plan[key] for plan in curve["plans"]] for key in ("tol", "work"))
        axes.loglog(tolerances, amounts, label=f"{name}: {curve['exponent']:.2f}", **_style(index))
    for dashes, (name, exponent) in zip(("--", ":"), data["paper"].items(), strict=False):
        plans = data["curves"][name]["plans"]
        span = np.array([plan["tol"] for plan in plans])
        line = plans[0]["work"] / 10 * (span / span[0]) ** -float(Fraction(exponent))
        _guide(axes, span, line, f"the paper's exponent {exponent}", dashes)
    _finish(axes, "TOL", data["work"])
    axes.xaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside right center", title="fitted exponent")
    return figure


def errors(data: Record) -> Figure:
    """Draw the error of every run against its tolerance, and count those outside it."""
    figure, row = panels(len(data), 3.6, min(9.6, 1 + 4.2 * len(data)), sharey=True)
    for axes, (name, checks) in zip(row, data.items(), strict=True):
        tolerances = [check["tol"] for check in checks]
        for check in checks:
            tol, sizes = check["tol"], np.abs(check["errors"])
            spread = tol * np.geomspace(0.94, 1.06, len(sizes))
            colours = np.where(sizes > tol, ACCENT, BLUE)
            axes.scatter(spread, sizes, s=6, c=colours, alpha=0.6, linewidths=0)
            count = str(check["outside"])
            top = (tol, max(tol, sizes.max()))
            axes.annotate(count, top, (0, 6), textcoords="offset points", ha="center", c=ACCENT)
        span = np.array([min(tolerances) / 1.3, max(tolerances) * 1.3])
        _guide(axes, span, span, "error = TOL")
        axes.set(xscale="log", yscale="log")
        _tick(axes, tolerances)
        _finish(axes, "TOL", name.replace(", ", ",\n"))
    row[0].set_ylim(min(tolerances) * 1e-3, 2 * row[0].get_ylim()[1])
    row[0].set_ylabel("error of each run; count outside TOL")
    row[0].legend(loc="lower right")
    return figure


def refinement(data: Record) -> Figure:
    """Draw the error of the EIG and the cost of a direct solve against h."""
    figure, (left, right) = panels(2, 3.4, 8)
    h, values, seconds = (
        np.array([level[key] for level in data["levels"]]) for key in ("h", "value", "seconds")
    )
    left.loglog(h, abs(values - data["limit"]), **_style(0))
    right.loglog(h, seconds, **_style(1))
    _finish(left, "h", f"distance of the EIG from its limit: eta = {data['eta']:.2f}")
    _finish(right, "h", f"seconds for a direct solve: gamma = {data['gamma']:.2f}")
    for axes in (left, right):
        _tick(axes, h, [f"1/{1 / step:g}" for step in h])
    return figure


def _style(index: int) -> dict[str, Any]:
    # Open markers keep curves that coincide apart.
    marker = {"marker": _MARKERS[index], "markersize": 4, "markerfacecolor": "none"}
    return marker | {"color": _COLOURS[index], "linewidth": 1}


def _guide(axes: Any, x: np.ndarray, y: np.ndarray, label: str, dashes: str = "--") -> None:
    axes.plot(x, y, dashes, color=GREY, linewidth=1.2, label=label)


def _tick(axes: Any, values: Any, labels: Sequence[str] | None = None) -> None:
    axes.set_xticks(values, labels or [f"{value:g}" for value in values])
    axes.xaxis.set_minor_locator(NullLocator())


def _finish(axes: Any, x_label: str, title: str) -> None:
    axes.set(xlabel=x_label, title=title)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(True)
