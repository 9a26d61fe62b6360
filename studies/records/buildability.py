"""Tables on whether a design can be built: its constraints, its leeway, and what a cost buys."""

from __future__ import annotations

import math
from typing import Any

from studies.records.outcomes import best_of, is_undecided, seeks_cheapest
from studies.records.record import Record
from studies.records.tables import MOST_ROWS, TextTable
from studies.records.wording import (
    OFF_CORNERS,
    bounded,
    brief,
    cost_label,
    design_unit,
    difference,
    heading,
    plainly,
    probability,
    rounded,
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


def value_of(check: Record) -> str:
    """Return the value that a constraint limits, with its bound unless it is exact."""
    value, error = check["value"], check["error"]
    return rounded(value, 6) if error == 0 else bounded(value, error)


def verdict(check: Record) -> str:
    """Return how a design stands against one constraint."""
    if check["holds"]:
        return "holds, and limits the choice" if check["binds"] else "holds"
    return "not known to hold" if is_undecided(check) else "broken"


def constraints(record: Record) -> list[TextTable]:
    """Return how the leading design stands against each constraint."""
    if not (checks := stated_limits(best_of(record))):
        return []
    rows = [[_name(record, x["name"]), value_of(x), _limit(x), verdict(x)] for x in checks]
    caption = "A limit holds only if it does so at the far end of the bound."
    caption *= any(check["error"] != 0 for check in checks)
    return [TextTable(["constraint", "value", "limit", ""], rows, (0, 2, 3), caption)]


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
    if seeks_cheapest(record) or not (offers := record.get("front", [])[:MOST_ROWS]):
        return []
    columns = {
        cost_label(record): [rounded(one["cost"], 6) for one in offers],
        "EIG (nats)": [bounded(one["value"], one["error"]) for one in offers],
        "gain": ["", *map(difference, offers[1:], offers)],
        "best design": [
            one["name"] + " (not converged)" * (not one["converged"]) for one in offers
        ],
    }
    return [TextTable.of_columns(columns, (3,))]


def _name(record: Record, constraint: str) -> str:
    """Return the name of a constraint with the unit of what it limits."""
    kind, _, quantity = constraint.partition(" of ")
    path = ("parameters", quantity) if kind == "precision" else (_LIMITED.get(kind.split()[0]),)
    return heading(constraint, unit_of(record, *path))


def _limit(check: Record) -> str:
    side = "at_most" if check["at_least"] is None else "at_least"
    share = f" on {probability(check['probability'])} of the prior" if check["probability"] else ""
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
