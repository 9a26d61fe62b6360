"""Numbers, units and designs as text, for the terminal and the report alike."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from oed.internal import round_up

if TYPE_CHECKING:
    from studies.records.record import Record

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

#: Other numbers are written with a power of ten.
_PLAIN_POWERS = range(-4, 7)

#: A rounded number below this is ``730``, and not ``7.3e+02``.
_IN_FULL = 1e5

OFF_CORNERS = "room beside corners"
"""The name of the constraint that a search adds by itself. Its value means nothing to a reader."""


def printable(text: str) -> str:
    """Spell out the characters with which a user's text could command a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def describe(design: Record, keys: Sequence[str], units: Record | None = None) -> str:
    """Return some keys of a design in a line, rounded for reading. `units` are a record's."""
    return ", ".join(f"{key} = {spelled(key, design[key], units)}" for key in keys if key in design)


def spelled(key: str, value: Any, units: Record | None) -> str:
    """Return the value of a design's key with its unit, or each of its runs with theirs."""
    if key == "runs" and isinstance(value, list) and all(isinstance(x, dict) for x in value):
        runs = (describe(run, list(run), units) for run in value)
        return f"[{', '.join(f'{{{run}}}' for run in runs)}]"
    return with_unit(brief(value), (units or {}).get("design", {}).get(key))


def with_unit(number: str, unit: str | None) -> str:
    """Return the text of a number, followed by its unit if it has one."""
    return f"{number} {unit}" if unit not in (None, "1") else number


def heading(quantity: str, unit: str | None) -> str:
    """Return the name of a column or an axis, with its unit if it has one."""
    return f"{quantity} ({unit})" if unit not in (None, "1") else quantity


def unit_of(record: Record, *path: str | None) -> str | None:
    """Return an entry of a record's ``units``, if it has any."""
    found: Any = record.get("units", {})
    for key in path:
        found = (found or {}).get(key)
    return found or None


def design_unit(record: Record, path: str) -> str | None:
    """Return the unit of a number in a design, by a path such as ``strain_sensors[0].x``."""
    path = re.sub(r"^runs\[\d+\]\.", "", path)
    is_place = re.search(r"_sensors\[\d+\](\.[xyz]| in [xyz])?$|\.(pitch|window|min|max)\b", path)
    return unit_of(record, "length") if is_place else unit_of(record, "design", path.split("[")[0])


def brief(value: Any) -> str:
    """Return a value as a study file would spell it, to six digits."""
    if isinstance(value, list):
        return f"[{', '.join(map(brief, value))}]"
    if isinstance(value, dict):
        return f"{{{describe(value, list(value))}}}"
    return f"{value:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def bounded(value: float | None, error: float | None) -> str:
    """Return a value to the digits that its bound supports. Rounding only widens the interval."""
    if value is None or error is None:
        return f"{rounded(value, 6)} (no bound)"
    if error == 0:
        return f"{value:.6g} ± 0"
    power = math.floor(math.log10(max(abs(value), error)))
    if value and power not in _PLAIN_POWERS:
        parts = bounded(value / 10**power, error / 10**power).split(" ± ")
        return " ± ".join(f"{part}e{power:+03d}" for part in parts)
    decimals = min(1 - math.floor(math.log10(error)), 12)
    shown = round(value, decimals) + 0.0
    bound = math.ceil((error + abs(shown - value)) * 10**decimals) / 10**decimals
    return " ± ".join(f"{number:.{max(decimals, 0)}f}" for number in (shown, bound))


def difference(one: Record, other: Record) -> str:
    """Return one estimate less another, with the sum of their bounds."""
    errors = one["error"], other["error"]
    return bounded(one["value"] - other["value"], None if None in errors else sum(errors))


def mean_and_interval(posterior: Record) -> list[str]:
    """Return a mean and the ends of its interval, to the digits that its deviation supports."""
    values, sd = (posterior["mean"], *posterior["interval"]), posterior["sd"]
    size = max(map(abs, values))
    digits = 3 + math.floor(math.log10(size / sd)) if size and sd else 6
    return [f"{x:.{min(max(digits, 3), 15)}g}" for x in values]


def rounded(value: float | None, digits: int = 3) -> str:
    """Return a number to some significant digits, or a dash for none."""
    if value is None:
        return "-"
    if isinstance(value, int):
        return f"{value:,}"
    text = f"{value:.{digits}g}"
    return f"{float(text):g}" if "e+" in text and abs(float(text)) < _IN_FULL else text


def rounded_up(bound: float | None, digits: int = 2) -> str:
    """Return a bound as `rounded` does, but never a smaller one."""
    return rounded(bound and round_up(bound, digits), digits)


def percent(sd: float | None, median: float | None, digits: int = 3) -> str:
    """Return a deviation as a share of a median, or nothing where that has no meaning."""
    return f"{rounded(100 * sd / abs(median), digits)}%" if sd is not None and median else ""


def probability(share: float) -> str:
    """Return ``99.9%`` for 0.999."""
    return f"{share * 100:g}%"


def resolution(h: float) -> str:
    """Return ``1/16`` for 0.0625."""
    return f"1/{round(1 / h)}" if h < 1 and math.isclose(1 / h, round(1 / h)) else f"{h:.4g}"


def duration(seconds: float) -> str:
    """Return a time in the largest unit of which it has two or more."""
    units = ("years", 365 * 86400), ("days", 86400), ("h", 3600), ("min", 60)
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("s", 1))
    return f"{rounded(seconds / size, 2)} {name}"


def cost_unit(record: Record) -> str | None:
    """Return the label that a study gives its cost, or else the unit of its formula."""
    return record["study"]["cost"].get("unit") or unit_of(record, "cost")


def cost_label(record: Record) -> str:
    """Return the heading of a cost, with the study's unit."""
    return heading("cost", cost_unit(record))


def plainly(constraint: str) -> str:
    """Return the name of a constraint for a reader."""
    return "the need to keep sensors off corners" if constraint == OFF_CORNERS else constraint
