"""The EIG as a function of the numbers in a design."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from studies.errors import join
from studies.records.outcomes import is_feasible
from studies.records.record import Record
from studies.records.wording import brief, design_unit, heading, rounded, with_unit
from studies.report.canvas import ACCENT, BLUE, COLOURS
from studies.report.charts import EIG, tip
from studies.report.plots import Panel, Plot, PlotSeries, about, column

_MOST_PANELS, _MOST_CURVES = 3, 5


def sweep_curves(record: Record) -> Plot | None:
    """Plot the EIG against each number that varies while the rest of the design stays.

    The designs are ranked, so the curves that are kept are those through the best ones.
    """
    rows, panels = record["designs"], []
    flat = [dict(_leaves(row["design"])) for row in rows]
    families = {key: _families(key, flat) for key in _varying_numbers(flat)[: 4 * _MOST_PANELS]}
    for key in [key for key, found in families.items() if found][:_MOST_PANELS]:
        firsts, series = [flat[family[0]] for family in families[key]], []
        others = [other for other in _varying(firsts) if other != key]
        for family, first, colour in zip(families[key], firsts, COLOURS, strict=False):
            family.sort(key=lambda index: flat[index][key])
            members = [rows[index] for index in family]
            label = ", ".join(
                f"{other} = {with_unit(brief(first.get(other)), design_unit(record, other))}"
                for other in others
            )
            x, values = [flat[index][key] for index in family], column(members, "value")
            spread = about(values, column(members, "error"))
            series.append(
                PlotSeries("joined", x, values, colour, label, spread, [*map(tip, members)])
            )
        if is_feasible(rows[0]) and any(0 in family for family in families[key]):
            series.append(_star(flat[0][key], rows[0]))
        panels.append(_panel(series, key, record))
    return Plot(panels, height=3.6, shares_y=True) if panels else None


def search_history(record: Record) -> Plot | None:
    """Plot every design that a search tried, against its first few free numbers."""
    flat = [dict(_leaves(row["design"])) for row in record["history"]]
    winner, values = dict(_leaves(record["design"])), column(record["history"], "value")
    panels = []
    for key in _varying_numbers(flat)[:_MOST_PANELS]:
        x = [design[key] for design in flat]
        tips = [
            f"{key} = {brief(at)}\nabout {rounded(row['value'])} nats (no bound)"
            for at, row in zip(x, record["history"], strict=True)
        ]
        tried = PlotSeries("dots", x, values, BLUE, tips=tips, is_hollow=True)
        panels.append(_panel([tried, _star(winner[key], record)], key, record))
    return Plot(panels, shares_y=True) if panels else None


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


def _panel(series: list[PlotSeries], key: str, record: Record) -> Panel:
    # Values that crowd at the low end were spaced in the logarithm.
    x = sorted({at for one in series for at in one.x})
    is_log = x[0] > 0 and x[-1] > 20 * x[0] and x[len(x) // 2] < x[-1] / 3
    return Panel(series, heading(key, design_unit(record, key)), EIG, is_log=is_log)


def _star(x: float, best: Record) -> PlotSeries:
    return PlotSeries("star", [x], [best["value"]], ACCENT, tips=[tip(best)])
