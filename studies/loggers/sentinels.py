"""The numbers that loggers write in place of a reading that failed."""

from __future__ import annotations

import numpy as np

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(3, 11) for part in range(7)]
_EIGHTS = [888.8, 888.88, 888.888, 8888, 8888.8, 8888.88, 88888]
_INTEGER_LIMITS = [32767, 32768, 3276.7, 3276.8, 65535, 6553.5, 2**31 - 1, 2**31, 2**32 - 1]
MARKS = np.array([*_NINES, *_EIGHTS, *_INTEGER_LIMITS, 6999, 7999])
"""With either sign."""

PLAUSIBLE_MARKS = np.array([999, -99, -99.9, -99.99, -127, 327.67, -327.68])
"""These are often true readings, so they must be `PLAUSIBLE_FACTOR` times any other."""

PLAUSIBLE_FACTOR = 3.0

HUGE = 1e30
"""Beyond this lie the marks of SCPI instruments, and the limits of floating-point types."""

JUMP = 10.0
"""A mark is this many usual steps away from both its neighbours."""


def find_sentinels(values: np.ndarray) -> np.ndarray:
    """Return where a column holds a known mark that cannot be one of its readings."""
    sizes, is_finite = np.abs(values), np.isfinite(values)
    is_plausible, is_huge = np.isin(values, PLAUSIBLE_MARKS), is_finite & (sizes >= HUGE)
    is_mark = np.isin(sizes, MARKS) & ~is_plausible
    is_suspect = is_mark | is_plausible | is_huge
    if not is_suspect.any():
        return is_suspect
    rows = np.flatnonzero(is_finite & ~is_suspect)
    if not rows.size:
        return is_mark | (is_huge & (np.unique(sizes[is_huge]).size == 1))
    readings, largest = values[rows], sizes[rows].max()
    found = is_huge & (sizes > 1e6 * largest)
    found |= is_plausible & (sizes > PLAUSIBLE_FACTOR * largest) & (largest > 0)
    marks = values[is_mark]
    low, high = readings.min(), readings.max()
    outside = np.maximum(low - marks, marks - high)
    is_far = outside > np.maximum((high - low) / 2, np.abs(marks) / 5)
    has_other_sign = outside > 0.9 * np.abs(marks)
    after = np.searchsorted(rows, np.flatnonzero(is_mark))
    neighbours = readings[np.clip([after - 1, after], 0, rows.size - 1)]
    step = np.quantile(np.abs(np.diff(readings)), 0.9) if rows.size > 1 else np.inf
    jumps = np.abs(neighbours - marks).min(axis=0) > np.maximum(JUMP * step, np.abs(marks) / 20)
    is_between = (neighbours.min(axis=0) < marks) & (marks < neighbours.max(axis=0))
    found[is_mark] = is_far | has_other_sign | (jumps & ~is_between)
    return found
