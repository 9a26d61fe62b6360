"""Find the times at which a formula switches, by bisection with interval arithmetic."""

from __future__ import annotations

import numpy as np

from fem.formulas import Formula, Values
from fem.formulas.ranges import FormulaRange, RangeSurvey
from fem.keys import TIME
from meshes.simplex import Floats

PRECISION = 1e-13
"""Of the time of a switch, relative to that time."""


def enclose(formula: Formula, values: Values, starts: Floats, stops: Floats) -> FormulaRange:
    """Return a formula's range in each interval: (intervals, points, 1), if `values` has points."""
    times = np.column_stack([starts, stops])[:, None]
    return RangeSurvey({**values, TIME: times}, [TIME])(formula)


def find_switching_times(formula: Formula, values: Values, end: float, most: int) -> Floats | None:
    """Return the times up to `end` at which it may jump or bend, or None if they pass `most`."""
    starts, stops, found = np.zeros(1), np.full(1, end), [np.empty(0)]
    while len(starts):
        if len(starts) > most:
            return None
        is_broken = np.asarray(enclose(formula, values, starts, stops).is_broken)
        is_open = np.broadcast_to(is_broken, (len(starts), *is_broken.shape[1:]))
        is_open = is_open.reshape(len(starts), -1).any(axis=1)
        is_found = stops - starts <= PRECISION * np.maximum(stops, PRECISION * end)
        found.append(stops[is_open & is_found])
        # A few intervals are split many ways at once, which saves rounds.
        starts, stops = starts[is_open & ~is_found], stops[is_open & ~is_found]
        knots = np.linspace(starts, stops, 1 + (32 if len(starts) < 100 else 2), axis=1)
        starts, stops = knots[:, :-1].ravel(), knots[:, 1:].ravel()
    times = np.sort(np.concatenate(found))
    return times[(np.diff(times, prepend=0) > 4 * PRECISION * times) & (times > PRECISION * end)]
