"""The data of the two figures that only ``explore.js`` draws: the moving field, and two designs."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from studies.records.buildability import stated_limits, value_of, verdict
from studies.records.outcomes import is_feasible
from studies.records.record import Record
from studies.records.wording import bounded, cost_label, rounded, spelled
from studies.report import maps
from studies.report.canvas import ACCENT, BLUE
from studies.report.charts import EIG, tip

#: A field is rounded to so many steps of its scale.
_STEPS = 9999

_MOST_DESIGNS = 40


def film(field: Record, sensors: Sequence[Record], units: Record) -> Record:
    """Return the field at each saved time. It is first shown at its peak."""
    values, points = np.array(field["values"]), np.array(field["points"])
    low, high = maps.scale(values)
    step, peaks = (high - low) / _STEPS or 1.0, np.abs(values).max(axis=1)
    # A held temperature is the peak at every time, and one of the early ones shows most.
    ties = np.flatnonzero(peaks >= (1 - 1e-6) * peaks.max())
    decimals = 2 - math.floor(math.log10(step * _STEPS))

    def on_scale(value: float) -> str:
        return rounded(round(value, decimals) + 0.0, 6)

    return {
        "kind": "field",
        "key": list(map(on_scale, np.linspace(low, high, 3))),
        "points": points.T,
        "triangles": np.transpose(field["triangles"]),
        "frames": np.rint((values - low) / step).astype(int),
        "scale": [low, high, step],
        "colours": [[x, to_hex(colormaps["inferno"](x))] for x in np.linspace(0, 1, 17)],
        "titles": [
            f"{maps.moment(time, units)}: from {on_scale(one.min())} to {on_scale(one.max())}"
            for time, one in zip(field["times"], values, strict=True)
        ],
        "first": ties[len(ties) // 8],
        "quantity": maps.quantity(field, units),
        "length": units.get("length"),
        "view": maps.facing_peak(points, values) if points.shape[1] == 3 else None,
        "sensors": _marks(sensors),
    }


def comparison(records: Iterable[Record]) -> Record | None:
    """Return the designs that these results of one problem have estimated, if they are several."""
    found: dict[str, tuple[Record, Record]] = {}
    for record in records:
        for row in _estimated(record):
            design = {key: value for key, value in row["design"].items() if key != "name"}
            found.setdefault(json.dumps(design, sort_keys=True), (row, record))
    listed = list(found.values())[:_MOST_DESIGNS]
    if len(listed) < 2:
        return None
    return {
        "kind": "comparison",
        "designs": [_describe(row, record) for row, record in listed],
        "gaps": [[_gap(a, b, ours is theirs) for b, theirs in listed] for a, ours in listed],
        "axis": EIG,
        "colours": [ACCENT, BLUE],
    }


def _estimated(record: Record) -> list[Record]:
    if record["command"] == "sweep":
        return list(record["designs"])
    rows = [record, record.get("baseline"), *record.get("front", ())]
    rows += [
        pick | {"name": f"the first {count} of the selection"}
        for count, pick in enumerate(record.get("picks", ()), start=1)
    ]
    return [{"name": "the study's own design"} | row for row in rows if row]


def _describe(row: Record, record: Record) -> Record:
    design, units = row["design"], record.get("units")
    facts = {key: spelled(key, value, units) for key, value in design.items() if key != "name"}
    for check in stated_limits(row):
        facts[f"limit: {check['name']}"] = f"{value_of(check)}; {verdict(check)}"
    if "cost" in row:
        facts[cost_label(record)] = rounded(row["cost"], 6)
    facts[EIG] = bounded(row["value"], row["error"]) + ", not converged" * (not row["converged"])
    first = maps.runs_of(record, design)[0]
    return {
        "name": row["name"] + " (infeasible)" * (not is_feasible(row)),
        "facts": list(facts.items()),
        "value": row["value"],
        "error": row["error"],
        "tip": tip(row),
        "sensors": _marks(maps.placed(first) if maps.has_specimen(record) else ()),
    }


def _gap(a: Record, b: Record, is_one_run: bool) -> str:
    """Say how far `a` is ahead of `b`. A sweep has paired each design with its best."""
    gap, error = a["value"] - b["value"], None
    if is_one_run and 1 in (a.get("rank"), b.get("rank")):
        gap = b["difference"] - a["difference"]
        error = (b if a["rank"] == 1 else a)["difference_error"]
    elif None not in (a["error"], b["error"]):
        error = a["error"] + b["error"]
    if error is None:
        return "These two cannot be ranked, for lack of a bound."
    if abs(gap) <= error:
        return f"These two cannot be told apart: A less B is {bounded(gap, error)} nats."
    return f"{'A' if gap > 0 else 'B'} teaches more, by {bounded(abs(gap), error)} nats."


def _marks(sensors: Sequence[Record]) -> Record:
    return {
        "points": [
            {"at": one["point"], "tip": f"{number}: {one['label']}"}
            for number, one in enumerate(sensors, start=1)
            if one["point"]
        ],
        "numbers": [{"at": point, "text": text} for point, text in maps.numbers(sensors).items()],
        "outlines": [np.transpose(one["outline"]) for one in sensors if "outline" in one],
    }
