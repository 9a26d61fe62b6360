"""Tables on whether a design can be built: its constraints, its leeway, and what a cost buys."""

from __future__ import annotations

import math
from typing import Any

from studies.records.record import Record
from studies.records.tables import MOST_ROWS, TextTable
from studies.records.wording import (
    OFF_CORNERS,
    bounded,
    brief,
    cost_unit,
    design_unit,
    figure,
    heading,
    is_undecided,
    plainly,
    seeks_cheapest,
    unit_of,
)

_ENDS = {"loss": "", "bounds": "the range ends"}
_LIMITED = {
    "max_temperature": "temperature",
    "sensor_spacing": "length",
    "corner_clearance": "length",
}


def all_tables(record: Record) -> list[TextTable]:
    """Return those of the three that a record has."""
    return [*constraints(record), *leeway(record), *front(record)]


def stated_limits(row: Record) -> list[Record]:
    """Return a design's checks, without the one that a search adds by itself."""
    return [check for check in row.get("constraints", ()) if check["name"] != OFF_CORNERS]


def constraints(record: Record) -> list[TextTable]:
    """Return how the leading design stands against each constraint."""
    checks = stated_limits((record.get("designs") or [record])[0])
    rows = [
        [
            heading(check["name"], _unit(record, check["name"])),
            bounded(check["value"], check["error"])
            if check["error"] != 0
            else figure(check["value"], 6),
            _limit(check),
            verdict(check),
        ]
        for check in checks
    ]
    caption = "A limit holds only if it does so at the far end of the bound."
    caption *= any(check["error"] != 0 for check in checks)
    return (
        [TextTable(["constraint", "value", "limit", ""], rows, (0, 2, 3), caption)] if rows else []
    )


def leeway(record: Record) -> list[TextTable]:
    """Return how far each variable of a search's winner may stray."""
    rows = [
        [
            heading(row["variable"], design_unit(record, row["variable"])),
            _short(row["value"]),
            _end(row["value"], row["low"], row["below"]),
            _end(row["value"], row["high"], row["above"]),
        ]
        for row in record.get("leeway", ())
    ]
    price = "loses under 0.05 nats on the search's samples"
    price = "adds under 5% to the cost" if seeks_cheapest(record) else price
    caption = f"Within these, moving one variable {price}, and breaks no constraint."
    return [TextTable(["leeway of", "best", "from", "to"], rows, range(4), caption)] if rows else []


def front(record: Record) -> list[TextTable]:
    """Return the best design at each cost, with what it adds to the one before."""
    offers = () if seeks_cheapest(record) else record.get("front", ())[:MOST_ROWS]
    rows = [
        [
            figure(row["cost"], 6),
            bounded(row["value"], row["error"]),
            _gain(row, before) if index else "",
            row["name"] if row["converged"] else f"{row['name']} (not converged)",
        ]
        for index, (before, row) in enumerate(zip([*offers[:1], *offers], offers, strict=False))
    ]
    return (
        [TextTable([cost_label(record), "EIG (nats)", "gain", "best design"], rows, (3,))]
        if rows
        else []
    )


def cost_label(record: Record) -> str:
    """Return the heading of a cost, with the study's unit."""
    return heading("cost", cost_unit(record))


def _unit(record: Record, constraint: str) -> str | None:
    kind, _, quantity = constraint.partition(" of ")
    if kind == "precision":
        return unit_of(record, "parameters", quantity)
    return unit_of(record, _LIMITED.get(constraint.split()[0]))


def _gain(row: Record, before: Record) -> str:
    errors = row["error"], before["error"]
    return bounded(row["value"] - before["value"], None if None in errors else sum(errors))


def verdict(check: Record) -> str:
    """Return how a design stands against one constraint."""
    if check["holds"]:
        return "holds, and limits the choice" if check["binds"] else "holds"
    return "not known to hold" if is_undecided(check) else "broken"


def _limit(check: Record) -> str:
    side = "at_most" if check["at_least"] is None else "at_least"
    share = f" on {check['probability'] * 100:g}% of the prior" if check["probability"] else ""
    return f"{side.replace('_', ' ')} {check[side]:g}{share}"


def _end(value: Any, end: Any, reason: str) -> str:
    """Return an end of a leeway; of a position, with its distance."""
    is_point = isinstance(end, list) and all(isinstance(x, float) for x in (*end, *value))
    is_point = is_point and len(end) == len(value) <= 3
    away = f"{math.dist(value, end):.2g} away" if is_point else ""
    remark = "; ".join(filter(None, (away, _ENDS.get(reason, plainly(reason)))))
    return f"{_short(end)} ({remark})" if remark else _short(end)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else brief(value)
