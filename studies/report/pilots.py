"""The paper's figures of a pilot: its laws, the plans against the tolerance, and their check.

Each takes plain data by the name of a curve, and returns its figure with the numbers in it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from oed.internal import FITTED_SIZES
from studies.records.plans import NAMES
from studies.records.record import Record
from studies.report.canvas import ACCENT, BLUE, COLOURS, GREY, Drawing, panels
from studies.report.plots import column

_MARKERS = "os^vD<"

#: Each law's title, the keys of its sizes and its measurements, and those of its fit.
_LAWS = (
    ("outer variance", "N", "n_outer", "outer_variance", "c1", "beta"),
    ("inner variance", "M", "n_inner", "inner_variance", "c2", "delta"),
    ("bias", "M", "n_inner", "bias", "c3", "delta"),
)
_SIZES = {"n_outer": "outer points N", "n_inner": "inner points M", "h": "resolution h"}

Curves = Mapping[str, Sequence[Record]]


def charts(record: Record) -> dict[str, tuple[Drawing, str]]:
    """Return the charts of a result of ``oed pilot``, each with its description."""
    # A result of an older release has the laws of one method, and nothing else.
    pilots = {NAMES[key]: one for key, one in record.get("pilots", {}).items()} or {"": record}
    found = {"laws": (laws(pilots), "The variances and the bias, with their fitted laws")}
    if "curves" not in record:
        return found
    curves = {NAMES[method]: plans for method, plans in record["curves"].items()}
    exponents = {NAMES[method]: value for method, value in record["exponents"].items()}
    found["sizes"] = sizes(curves), "The best N, M and h against the tolerance"
    found["work"] = work(curves, exponents), "The work against the tolerance"
    checks = {
        name: rows
        for method, name in NAMES.items()
        if (rows := [row for row in record["plans"] if row["method"] == method and row["runs"]])
    }
    if checks:
        found["errors"] = errors(checks), "The error of each run against its tolerance"
    return found


def laws(pilots: Mapping[str, Record]) -> Drawing:
    """Draw the three curves of each pilot, and its laws over the sizes that they were fitted to."""
    figure, row = panels(3, 3.8)
    rows: list[Sequence[Any]] = [("curve", "quantity", "points", "measured", "fitted")]
    for axes, (title, letter, key, curve, constant, excess) in zip(row, _LAWS, strict=True):
        for index, (name, pilot) in enumerate(pilots.items()):
            points, rate = np.array(pilot[key], float), 1 + pilot[excess]
            fitted, style = pilot[constant] * points**-rate, _style(index)
            axes.plot(points, _positive(pilot[curve]), label=name, linestyle="", **style)
            span = slice(-FITTED_SIZES, None)
            label = f"${letter}^{{-{rate:.2f}}}$"
            axes.plot(points[span], fitted[span], color=style["color"], linewidth=1, label=label)
            rows += [(name, title, *x) for x in zip(pilot[key], pilot[curve], fitted, strict=True)]
        axes.set_xscale("log", base=2)
        _finish(axes, letter, title)
        axes.legend(handles=axes.lines[1::2], loc="lower left", handlelength=1.2)
    if any(pilots):
        figure.legend(handles=row[0].lines[::2], loc="outside lower center", ncols=3)
    return Drawing(figure, rows)


def sizes(curves: Curves) -> Drawing:
    """Draw the planned N, M and h against the tolerance."""
    keys = [key for key in _SIZES if key != "h" or _has_levels(curves)]
    figure, row = panels(len(keys), 3.6)
    for axes, key in zip(row, keys, strict=True):
        for index, (name, plans) in enumerate(curves.items()):
            axes.plot(column(plans, "tol"), column(plans, key), label=name, **_style(index))
        axes.set_xscale("log")
        _finish(axes, "TOL", _SIZES[key], base=2)
    figure.legend(handles=row[0].lines, loc="outside lower center", ncols=3)
    return Drawing(figure, _rows(curves, ("tol", *keys, "kappa")))


def work(
    curves: Curves, exponents: Mapping[str, float | None], papers: Mapping[str, str] | None = None
) -> Drawing:
    """Draw the planned work against the tolerance, with its exponents or else the paper's."""
    figure, (axes,) = panels(1, 4, 8)
    slopes = {name: float(Fraction(text)) for name, text in (papers or {}).items()} or exponents
    for index, (name, plans) in enumerate(curves.items()):
        tolerances, amounts = column(plans, "tol"), column(plans, "work")
        label = f"{name}: exponent {exponents[name]:.2f}" if exponents[name] else name
        axes.plot(tolerances, amounts, label=label, **_style(index))
        if plans and (slope := slopes.get(name)):
            line = amounts[-1] / 10 * (tolerances / tolerances[-1]) ** -slope
            label = f"the paper's {papers[name]}" if papers else f"TOL$^{{-{slope:.2f}}}$"
            axes.plot(tolerances, line, ":" if index else "--", color=GREY, label=label)
    axes.set_xscale("log")
    _finish(axes, "TOL", "work $N M h^{-\\gamma}$" if _has_levels(curves) else "work $N M$")
    figure.legend(loc="outside right center")
    return Drawing(figure, _rows(curves, ("tol", "work")))


def errors(checks: Curves) -> Drawing:
    """Draw the error of every run against its tolerance, and count those outside it."""
    figure, row = panels(len(checks), 3.6, min(9.6, 1 + 4.2 * len(checks)), sharey=True)
    rows: list[Sequence[Any]] = [("curve", "tol", "error")]
    tolerances = sorted({check["tol"] for listed in checks.values() for check in listed})
    span = np.array([tolerances[0] / 1.5, tolerances[-1] * 1.5])
    for axes, (name, listed) in zip(row, checks.items(), strict=True):
        for check in listed:
            tol, misses = check["tol"], str(check["misses"])
            lengths = np.maximum(np.abs(check["errors"]), 2e-3 * tolerances[0])
            spread = tol * np.geomspace(0.94, 1.06, len(lengths))
            colours = np.where(lengths > tol, ACCENT, BLUE)
            axes.scatter(spread, lengths, s=6, c=colours, alpha=0.6, linewidths=0)
            top = tol, max(tol, lengths.max())
            axes.annotate(misses, top, (0, 6), textcoords="offset points", ha="center", c=ACCENT)
            rows += [(name, tol, error) for error in check["errors"]]
        axes.plot(span, span, "--", color=GREY, linewidth=1.2, label="error = TOL")
        axes.set_xscale("log")
        axes.set_xticks(tolerances, [f"{tol:g}" for tol in tolerances])
        _finish(axes, "TOL", name.replace(", ", ",\n"))
    row[0].set_ylim(tolerances[0] * 1e-3, 2 * row[0].get_ylim()[1])
    row[0].set_ylabel("error of each run; count outside TOL")
    row[0].legend(loc="lower right")
    return Drawing(figure, rows)


def constants(
    against: str, values: Sequence[float], curves: Mapping[str, Sequence[float]]
) -> Drawing:
    """Draw the constants of several pilots against the quantity in which they differ."""
    figure, (axes,) = panels(1, 3.6, 5.2)
    for index, (name, curve) in enumerate(curves.items()):
        axes.plot(values, curve, label=name, **_style(index))
    axes.set_xscale("log")
    axes.set_xticks(values, [f"{value:g}" for value in values])
    _finish(axes, against, "constants, with the rates held at 3")
    axes.legend()
    return Drawing(figure, [(against, *curves), *zip(values, *curves.values(), strict=True)])


def _has_levels(curves: Curves) -> bool:
    return len({plan["h"] for plans in curves.values() for plan in plans}) > 1


def _positive(values: Sequence[float]) -> np.ndarray:
    return np.where(np.greater(values, 0), values, np.nan)


def _rows(curves: Curves, keys: Sequence[str]) -> list[Sequence[Any]]:
    rows = ([name, *(one[key] for key in keys)] for name, plans in curves.items() for one in plans)
    return [("curve", *keys), *rows]


def _style(index: int) -> dict[str, Any]:
    # Open markers keep curves that coincide apart.
    marker = {"marker": _MARKERS[index], "markersize": 4, "markerfacecolor": "none"}
    return marker | {"color": COLOURS[index], "linewidth": 1}


def _finish(axes: Any, x_label: str, title: str, base: int = 10) -> None:
    axes.set_yscale("log", base=base)
    axes.set(xlabel=x_label, title=title)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_minor_locator(NullLocator())
    axes.grid(True)
