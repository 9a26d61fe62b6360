"""A column of clock times and dates as seconds since its first row."""

from __future__ import annotations

import datetime
import re

import numpy as np

from studies.loggers.cells import MOMENT, CellError, is_gap

MINUTE, HOUR, DAY = 60, 3600, 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ISO = "Write times like 2026-01-31 14:05:09, or as seconds."


def read_clock(cells: list[str], heading: str) -> np.ndarray:
    """Return the seconds from the first tidy cell to each, with NaN for a gap.

    ``heading`` is the text above the column, which may say whether ``12:30`` has hours.
    """
    rows = np.array([row for row, cell in enumerate(cells) if not is_gap(cell)])
    try:
        elapsed = _elapsed([cells[row] for row in rows], heading)
    except CellError as error:
        raise CellError(int(rows[error.row]), str(error)) from None
    seconds = np.full(len(cells), np.nan)
    seconds[rows] = elapsed
    return seconds


def _elapsed(cells: list[str], heading: str) -> np.ndarray:
    counts_minutes = _counts_minutes(cells, heading)
    # Whole seconds and their fractions are kept apart, so that a date costs no digits.
    whole, fractions = np.empty(len(cells)), np.empty(len(cells))
    dates: list[str | None] = []
    for row, cell in enumerate(cells):
        if not (moment := MOMENT.fullmatch(cell)):
            raise CellError(row, f"is not a date or a time like those around it. {_ISO}")
        dates.append(moment["date"])
        if bool(dates[0]) != bool(dates[-1]):
            raise CellError(row, f"is not written like {cells[0]!r} above it. {_ISO}")
        whole[row] = _time_of_day(moment, counts_minutes, row)
        fractions[row] = float(f"0.{moment['fraction'] or 0}")
    if dates[0]:
        whole = _with_dates(whole, [date or "" for date in dates])
    else:
        whole = _unwrapped(whole, HOUR if counts_minutes else DAY)
    elapsed = (whole - whole[0]) + (fractions - fractions[0])
    if (back := np.flatnonzero(np.diff(elapsed) < 0)).size:
        raise CellError(
            back[0] + 1,
            f"is earlier than {cells[back[0]]!r} above it. Sort the rows from oldest to newest; "
            "if the clock was set back, or shows 12 hours without AM and PM, use elapsed seconds.",
        )
    return elapsed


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
    seconds = first * HOUR + second * MINUTE + third
    if zone:
        offset = int(zone[1:3]) * HOUR + int(zone[3:].lstrip(":") or 0) * MINUTE
        seconds -= offset if zone[0] == "+" else -offset
    return seconds


def _unwrapped(times: np.ndarray, period: int) -> np.ndarray:
    """Add a period wherever the clock goes back by more than half of one."""
    return times + period * np.cumsum(np.diff(times, prepend=times[0]) < -period / 2)


def _with_dates(times: np.ndarray, dates: list[str]) -> np.ndarray:
    """Add the days, taking 01/02/2026 in the one order that the whole column allows."""
    readings, failures = [], []
    for day_first in (True, False):
        days = {date: _day_number(date, day_first) for date in set(dates)}
        if None in days.values():
            failures.append(next(row for row, date in enumerate(dates) if days[date] is None))
        else:
            readings.append(times + DAY * np.array([days[date] for date in dates]))
    if not readings:
        raise CellError(max(failures), f"is not a date like those above it. {_ISO}")
    steps = [np.diff(reading) for reading in readings]
    if np.array_equal(steps[0], steps[-1]):
        return readings[0]
    # A record that runs through midnight in one order would pause for a month in the other.
    for reading, step in zip(readings, steps, strict=True):
        if np.all(np.abs(step) < DAY):
            return reading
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
        return datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day)).toordinal()
    except ValueError:
        return None
