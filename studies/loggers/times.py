"""A column of times, and where another moment lies in it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from oed import InputError
from studies.errors import warn
from studies.loggers.cells import MOMENT, CellError, tidy
from studies.loggers.clock import DAY, HOUR, Clock, read_clock

EPOCH_SECONDS = (1e9, 5e9)
"""This century in seconds since 1970, or since 1904 as LabVIEW counts."""

_TICKS = (1.0, 1e3, 1e6, 1e9)
_SINCE_1904, _FROM_1904_TO_1970 = 3.2e9, 2_082_844_800
_LEAST_ZONE = 900


def epoch_ticks(low: float, high: float) -> float | None:
    """Return the ticks in a second, if these are the ends of a record of a computer's clock."""
    # A century of readings would be no record of a clock, but a study of something slow.
    first, last = EPOCH_SECONDS
    return next((n for n in _TICKS if first * n <= low <= high < min(last * n, 1.1 * low)), None)


def epoch_clock(count: float, ticks: float) -> Clock:
    """Return the moment that a computer's clock means by ``count``."""
    if count > _SINCE_1904 * ticks:
        count -= _FROM_1904_TO_1970 * ticks
    day, rest = divmod(count, DAY * ticks)
    return Clock(rest / ticks, dict.fromkeys((True, False), int(day)), 0)


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows.

    Attributes
    ----------
    values
        Elapsed numbers as they stand, or a clock's seconds since its first row. A gap is NaN.
    start
        What the clock showed in the first row, if it is a clock.
    """

    values: np.ndarray
    start: Clock | None = None

    @property
    def is_clock(self) -> bool:
        """Whether the column holds clock times, dates, or a computer's count since an epoch."""
        return self.start is not None

    def offset_from(self, other: Times) -> float | None:
        """Return the seconds from the first row of another clock to the first row of this one."""
        return self.start.since(other.start) if self.start and other.start else None

    def locate(self, moment: str | float) -> float:
        """Return the place of a number or a clock's text among `values`.

        Beside a clock, a number that is no count since an epoch is seconds after the first row.
        """
        text = tidy(str(moment))
        if self.start and MOMENT.fullmatch(text):
            return self._place(_read_moment(text, self.start), self.start, text)
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            wanted = (
                "a clock. Write a time like 14:05:09, or like 2026-01-31 14:05:09"
                if self.start
                else "elapsed times. Give the number that it held at that moment"
            )
            raise InputError(f"cannot find {text!r} in a column of {wanted}.")
        if self.start and (ticks := epoch_ticks(number, number)):
            return self._place(epoch_clock(number, ticks), self.start, text)
        return number

    def _place(self, clock: Clock, start: Clock, text: str) -> float:
        seconds = clock.since(start)
        if not (clock.days or start.days) and max(clock.time, start.time) >= start.period:
            seconds = clock.time - start.time  # a duration, which never starts again
        elif not (clock.days and start.days) and abs(seconds) > start.period / 24:
            end, later = float(np.nanmax(self.values)), seconds % start.period
            if later + start.period <= end:
                raise InputError(
                    f"the clock shows {text!r} more than once. Give the seconds after the first "
                    "row, or add the date if the file has dates."
                )
            if later - end < start.period - later:
                seconds = later
        is_zone_open = clock.zone is not None and start.zone is None
        if (is_zone_open or (clock.zone is None and start.zone == 0)) and (
            abs(seconds) >= _LEAST_ZONE
        ):
            warn(
                f"only one of {text!r} and the file's clock has a time zone, so both are taken to "
                f"be in it. That puts it {seconds:g} s after the first row. Write it as the file "
                "would, or give those seconds."
            )
        return seconds


def _read_moment(text: str, start: Clock) -> Clock:
    """Read a time in the manner of the clock that begins at ``start``."""
    try:
        _, clock = read_clock([text], "mm:ss" if start.period == HOUR else "hh:mm")
    except CellError as error:
        raise InputError(f"{text!r} {error}") from None
    shared = {order: day for order, day in clock.days.items() if order in start.days}
    return clock._replace(days=shared or clock.days)
