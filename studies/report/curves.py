"""The EIG as a function of the numbers in a design."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from studies.errors import join
from studies.records.record import Record
from studies.records.wording import brief, design_unit, heading, is_feasible, with_unit
from studies.report.canvas import ACCENT, BLUE, literal, panels
from studies.report.charts import column

_MOST_PANELS, _MOST_CURVES = 3, 5
_EIG = "expected information gain (nats)"


def sweep_curves(record: Record) -> Figure | None:
    """Draw the EIG against each number that varies while the rest of the design stays.

    The designs are ranked, so the curves that are kept are those through the best ones.
    """
    rows = record["designs"]
    flat = [dict(_leaves(row["design"])) for row in rows]
    families = {key: _families(key, flat) for key in _varying_numbers(flat)[: 4 * _MOST_PANELS]}
    keys = [key for key, found in families.items() if found][:_MOST_PANELS]
    if not keys:
        return None
    figure, row_of_axes = panels(len(keys), 4, sharey=True)
    for key, axes in zip(keys, row_of_axes, strict=True):
        firsts = [flat[family[0]] for family in families[key]]
        others = [other for other in _varying(firsts) if other != key]
        for family, first in zip(families[key], firsts, strict=True):
            family.sort(key=lambda index: flat[index][key])
            members = [rows[index] for index in family]
            label = ", ".join(
                f"{other} = {with_unit(brief(first.get(other)), design_unit(record, other))}"
                for other in others
            )
            axes.errorbar(
                [flat[index][key] for index in family],
                column(members, "value"),
                column(members, "error"),
                fmt="o-" if len(family) <= 40 else "-",
                markersize=3.5,
                elinewidth=0.5,
                color=None if others else BLUE,
                label=literal(label, 40),
            )
        if others:
            axes.legend(fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
        values = [design[key] for design in flat if _is_number(design.get(key))]
        _finish(axes, heading(key, design_unit(record, key)), values)
        if is_feasible(rows[0]) and any(0 in family for family in families[key]):
            _mark_best(axes, flat[0][key], rows[0]["value"])
    row_of_axes[0].set_ylabel(_EIG)
    return figure


def search_history(record: Record) -> Figure | None:
    """Draw every design that a search tried, against its first few free numbers."""
    flat = [dict(_leaves(row["design"])) for row in record["history"]]
    if not (keys := _varying_numbers(flat)[:_MOST_PANELS]):
        return None
    figure, row_of_axes = panels(len(keys), 3.4, sharey=True)
    winner = dict(_leaves(record["design"]))
    for key, axes in zip(keys, row_of_axes, strict=True):
        tried = [design[key] for design in flat]
        axes.plot(tried, column(record["history"], "value"), ".", color=BLUE, alpha=0.5)
        _finish(axes, heading(key, design_unit(record, key)), tried)
        _mark_best(axes, winner[key], record["value"])
    row_of_axes[0].set_ylabel(_EIG)
    return figure


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each number or word in a design, with a name such as ``strain_sensors[0].x``."""
    if isinstance(value, dict):
        for key, entry in value.items():
            if path or key != "name":
                yield from _leaves(entry, path if key == "position" and path else join(path, key))
    elif isinstance(value, list):
        is_point = re.search(r"_sensors\[\d+\]$", path) and len(value) <= 3
        for index, entry in enumerate(value):
            yield from _leaves(entry, join(path, "xyz"[index] if is_point else index))
    else:
        yield path, value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _varying(flat: Sequence[Record]) -> list[str]:
    keys = dict.fromkeys(key for design in flat for key in design)
    return [key for key in keys if len({design.get(key) for design in flat}) > 1]


def _varying_numbers(flat: Sequence[Record]) -> list[str]:
    """Return the numbers that vary, plain keys before the entries of lists."""
    keys = (key for key in _varying(flat) if any(_is_number(design.get(key)) for design in flat))
    return sorted(keys, key=lambda key: "[" in key)


def _families(key: str, flat: Sequence[Record]) -> list[list[int]]:
    """Return the sets of designs that differ in ``key`` alone, and are enough for a curve."""
    families = defaultdict(list)
    for index, design in enumerate(flat):
        if _is_number(design.get(key)):
            families[frozenset(item for item in design.items() if item[0] != key)].append(index)
    enough = min(3, len(flat))
    curves = (one for one in families.values() if len({flat[i][key] for i in one}) >= enough)
    return list(curves)[:_MOST_CURVES]


def _finish(axes: Any, key: str, values: Sequence[float]) -> None:
    # Values that crowd at the low end were spaced in the logarithm.
    ordered = sorted(set(values))
    if (
        ordered[0] > 0
        and ordered[-1] > 20 * ordered[0]
        and ordered[len(ordered) // 2] < ordered[-1] / 3
    ):
        axes.set_xscale("log")
    axes.set_xlabel(literal(key))
    axes.grid(True)


def _mark_best(axes: Any, x: float, value: float) -> None:
    axes.plot(x, value, "*", color=ACCENT, markersize=14, markeredgecolor="white", zorder=5)
