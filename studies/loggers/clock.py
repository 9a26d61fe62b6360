"""A column of clock times and dates as seconds since its first row."""

from __future__ import annotations

import datetime
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from studies.loggers.cells import MOMENT, CellError, is_gap

MINUTE, HOUR, DAY = 60, 3600, 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_ZONE = re.compile(r"\b(?:UTC|GMT) ?([+-]\d\d?(?::?\d\d)?)?")
_ISO = "Write times like 2026-01-31 14:05:09, or as seconds."


class Clock(NamedTuple):
    """What a clock showed at one moment.

    Attributes
    ----------
    time
        The seconds since midnight.
    days
        The days since 1970, with the day first and with the month first, as far as the file
        allows each order. It is empty without a date.
    zone
        The seconds by which it is ahead of UTC, if that is known.
    period
        The seconds after which it starts again, if it has no date.
    """

    time: float
    days: dict[bool, int]
    zone: int | None
    period: int = DAY

    def since(self, other: Clock) -> float:
        """Return the seconds from ``other`` to this. Of several readings, it is the least."""
        seconds = self.time - other.time
        if self.zone is not None and other.zone is not None:
            seconds -= self.zone - other.zone
        if not (self.days and other.days):
            return round(math.remainder(seconds, min(self.period, other.period)), 9)
        pairs = itertools.product(self.days.values(), other.days.values())
        least = min((seconds + DAY * (own - its) for own, its in pairs), key=abs)
        return round(least, 9)


def read_clock(cells: list[str], heading: str) -> tuple[np.ndarray, Clock]:
    """Return the seconds from the first tidy cell to each, with NaN for a gap, and the first.

    ``heading`` is the text above the column. It may name a zone, or say whether ``12:30`` has
    hours.
    """
    rows = np.array([row for row, cell in enumerate(cells) if not is_gap(cell)])
    try:
        elapsed, start = _elapsed([cells[row] for row in rows], heading)
    except CellError as error:
        raise CellError(int(rows[error.row]), str(error)) from None
    seconds = np.full(len(cells), np.nan)
    seconds[rows] = elapsed
    return seconds, start


def _elapsed(cells: list[str], heading: str) -> tuple[np.ndarray, Clock]:
    counts_minutes = _counts_minutes(cells, heading)
    period = HOUR if counts_minutes else DAY
    # Whole seconds and their fractions are kept apart, so that a date costs no digits.
    whole, fractions = np.empty(len(cells)), np.empty(len(cells))
    dates: list[str] = []
    for row, cell in enumerate(cells):
        if not (moment := MOMENT.fullmatch(cell)):
            raise CellError(row, f"is not a date or a time like those around it. {_ISO}")
        dates.append(moment["date"] or "")
        if bool(dates[0]) != bool(dates[-1]):
            raise CellError(row, f"is not written like {cells[0]!r} above it. {_ISO}")
        whole[row] = _time_of_day(moment, counts_minutes, row)
        fractions[row] = float(f"0.{moment['fraction'] or 0}")
    zone = _zone(cells[0])
    time = float(whole[0] + fractions[0]) + (zone or 0)
    whole, days = _with_dates(whole, dates) if dates[0] else (_unwrapped(whole, period), {})
    elapsed = (whole - whole[0]) + (fractions - fractions[0])
    if (back := np.flatnonzero(np.diff(elapsed) < 0)).size:
        raise CellError(
            back[0] + 1,
            f"is earlier than {cells[back[0]]!r} above it. Sort the rows from oldest to newest; "
            "if the clock was set back, or shows 12 hours without AM and PM, use elapsed seconds.",
        )
    if zone is None and (named := _NAMED_ZONE.search(heading)):
        zone = _offset(named[1] or "+00")
    return elapsed, Clock(time, days, zone, period)


def _zone(cell: str) -> int | None:
    if (moment := MOMENT.fullmatch(cell)) and moment["zone"]:
        return _offset(moment["zone"])
    return 0 if cell.upper().endswith(("Z", "UTC", "GMT")) else None


def _offset(zone: str) -> int:
    hours, _, minutes = zone[1:].partition(":")
    seconds = int(hours[:2]) * HOUR + int(minutes or hours[2:] or 0) * MINUTE
    return seconds if zone[0] == "+" else -seconds


def _counts_minutes(cells: list[str], heading: str) -> bool:
    """Tell whether ``12:30`` is minutes and seconds, as against hours and minutes."""
    first = MOMENT.fullmatch(cells[0])
    if not first or any(first[part] for part in ("date", "third", "half", "zone")):
        return False
    if re.search(r"(?i)\b(h+|hours?) ?: ?m", heading):
        return False
    if first["fraction"] or re.search(r"(?i)\b(m+|min) ?: ?s", heading):
        return True
    raise CellError(
        0, "may be hours and minutes, or minutes and seconds. Add (hh:mm) or (mm:ss) to the name."
    )


def _time_of_day(moment: re.Match[str], counts_minutes: bool, row: int) -> int:
    first, second, third = (int(part or 0) for part in moment.group("first", "second", "third"))
    half, zone = moment.group("half", "zone")
    if second >= 60 or third > 60 or (half and first > 12) or (moment["date"] and first > 24):
        raise CellError(row, f"is not a time of day. {_ISO}")
    if not moment["third"] and (counts_minutes or moment["fraction"]):
        if moment["date"]:
            raise CellError(row, f"has a date, but no hours. {_ISO}")
        return first * MINUTE + second
    if half:
        first = first % 12 + (12 if half in "pP" else 0)
    return first * HOUR + second * MINUTE + third - (_offset(zone) if zone else 0)


def _unwrapped(times: np.ndarray, period: int) -> np.ndarray:
    """Add a period wherever the clock goes back by more than half of one."""
    return times + period * np.cumsum(np.diff(times, prepend=times[0]) < -period / 2)


def _with_dates(times: np.ndarray, dates: list[str]) -> tuple[np.ndarray, dict[bool, int]]:
    """Add the days, taking 01/02/2026 in the one order that the whole column allows.

    The first row's day comes too, under each order that gives these times.
    """
    readings, starts, failures = {}, {}, []
    for day_first in (True, False):
        days = {date: _day_number(date, day_first) for date in set(dates)}
        if None in days.values():
            failures.append(next(row for row, date in enumerate(dates) if days[date] is None))
        else:
            numbers = np.array([days[date] for date in dates])
            readings[day_first], starts[day_first] = times + DAY * numbers, int(numbers[0])
    if not readings:
        raise CellError(max(failures), f"is not a date like those above it. {_ISO}")
    steps = [np.diff(reading) for reading in readings.values()]
    if np.array_equal(steps[0], steps[-1]):
        return next(iter(readings.values())), starts
    # A record that runs through midnight in one order would pause for a month in the other.
    for (day_first, reading), step in zip(readings.items(), steps, strict=True):
        if np.all(np.abs(step) < DAY):
            return reading, {day_first: starts[day_first]}
    row = int(np.flatnonzero(steps[0] != steps[1])[0]) + 1
    raise CellError(row, f"may have the day or the month first. {_ISO}")


def _day_number(date: str, day_first: bool) -> int | None:
    first, second, third = re.findall(r"\d+|[a-z]+", date.lower())
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isdigit() and (day_first or "." in date or not second.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        found = datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
        return (found - datetime.date(1970, 1, 1)).days
    except ValueError:
        return None
