"""A load's factor in time, and the knots between which parabolas follow it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fem.formulas import Formula, Values
from fem.formulas.tabulated import KnotGrid, find_grids, typical
from fem.keys import AXES, TIME, require
from fem.loads.schedules import Breaks, Schedule
from fem.loads.switching import PRECISION, enclose, find_switching_times
from meshes.simplex import Floats, basis
from oed.errors import InputError

#: Two times this close, relative to their size, are one.
SIMULTANEOUS = 1e-9

#: Of the parabolas, relative to the load's peak: below the error of the reduced basis.
_TOLERANCE = 2e-7

#: A smaller step, relative to the peak, is only a bend.
_JUMP = 1e3 * _TOLERANCE

#: Samples keep this far from a switch, relative to its time.
_MARGIN = 8 * PRECISION

#: Where each interval is sampled, and the parabolas through its ends and its middle.
_SHARES = np.linspace(0, 1, 17)
_PARABOLAS = basis(2, np.column_stack([1 - _SHARES, _SHARES]))[:, [0, 2, 1]]

_FIRST_KNOTS = np.concatenate([[0], 4.0 ** np.arange(-15, -3), np.arange(1, 65) / 64])
_MAX_KNOTS = 2_000_000

#: A load has changed, for the mesh and for the coarsest steps, by these shares of its range.
_NOTICED, _STEPPED = 0.05, 0.5

#: With plasticity or creep, a step ends at each corner that stands out by this share of the range.
_CORNER = 0.01

#: The share of a change that may fall outside the steps which are set off for it.
_TAIL = 1e-5


@dataclass(frozen=True, eq=False)
class History:
    """A schedule's factor times a formula in t, at each of some `points` if it has x, y or z."""

    key: str
    schedule: Schedule
    formula: Formula
    points: Floats

    @cached_property
    def names(self) -> frozenset[str]:
        """The names, besides time and position, that it depends on."""
        return (self.formula.names | self.schedule.timing_names) - {TIME, *AXES}

    @cached_property
    def grids(self) -> list[KnotGrid]:
        """The grids of the random processes in it."""
        return list(find_grids(self.formula))

    @cached_property
    def steady(self) -> History:
        """The history with each process at a constant value, which time steps are planned for.

        Such steps serve every draw of the processes, if they also end at the grids' knots.
        """
        if not self.grids:
            return self
        rest = typical(self.formula)
        return replace(self, formula=rest if TIME in rest.names else Formula(1.0))

    def __call__(self, t: Floats, values: Values) -> Floats:
        """Return the values at times that are not jumps: (times, points)."""
        return self._formula_at(t, values) * self.schedule.factor(t, values)[:, None]

    def by_row(self, t: Floats, values: Values, first: Values) -> Floats:
        """Return the values for rows with the timing of the `first`: (rows, times, points)."""
        rows = {name: np.reshape(values[name], (-1, 1, 1)) for name in self.names}
        return self._formula_at(t, rows) * self.schedule.factor(t, first)[:, None]

    def breaks(self, end: float, values: Values) -> Breaks:
        """Return the jumps and the bends between 0 and `end`, each ascending."""
        found = [self.schedule.breaks(end, values)]
        if TIME in self.formula.names:
            found.append(self._follow(end, values))
        joined = (np.unique(np.concatenate(times)) for times in zip(*found, strict=True))
        return Breaks(*(times[(times > 0) & (times < end)] for times in joined))

    def major_bends(self, breaks: Breaks, end: float, values: Values) -> Floats:
        """Return the few bends that time steps must not pass over."""
        times, travel = self.travel(breaks, end, values)
        crossings = np.flatnonzero(np.diff(travel // _STEPPED))
        major = np.union1d(crossings, crossings + 1)
        # Where nearly all of a change comes in a small part of an interval, that part is set off.
        ends = np.union1d(major, [0, len(times) - 1])
        changes = np.diff(travel[ends])
        first = np.searchsorted(travel, travel[ends[:-1]] + _TAIL * changes, "right") - 1
        last = np.searchsorted(travel, travel[ends[1:]] - _TAIL * changes).clip(max=len(times) - 1)
        is_sudden = (changes > _TAIL) & (8 * (times[last] - times[first]) < np.diff(times[ends]))
        return times[np.union1d(major, [first[is_sudden], last[is_sudden]])]

    def corners(self, breaks: Breaks, end: float, values: Values) -> Floats:
        """Return the bends between which it is nearly straight (Douglas and Peucker, 1973)."""
        times = np.union1d(np.append(breaks.jumps, breaks.bends), [0, end])
        before = self(np.maximum(times * (1 - _MARGIN), _MARGIN * times[1]), values)
        after = self(np.maximum(times * (1 + _MARGIN), _MARGIN * times[1]), values)
        least = _CORNER * np.ptp(np.vstack([before, after]), axis=0).max()
        spans = list(pairwise(np.searchsorted(times, np.union1d(breaks.jumps, [0, end]))))
        found = []
        for first, last in spans:
            shares = (times[first + 1 : last, None] - times[first]) / (times[last] - times[first])
            chord = after[first] + shares * (before[last] - after[first])
            gaps = np.abs(before[first + 1 : last] - chord).max(axis=1)
            if gaps.max(initial=0.0) > least:
                found.append(corner := first + 1 + int(gaps.argmax()))
                spans += [(first, corner), (corner, last)]
        return times[sorted(found)]

    def travel_between(self, events: Floats, breaks: Breaks, values: Values) -> Floats:
        """Return the `travel` from each event to the next."""
        return np.diff(np.interp(events, *self.travel(breaks, events[-1], values)))

    def delay(self, readings: Floats, values: Values) -> float:
        """Return the shortest time from a change of the load to one of the `readings` after 0."""
        breaks = self.breaks(readings[-1], values)
        jumps = np.append(0, breaks.jumps)
        last_jump = jumps[np.searchsorted(jumps, readings * (1 - SIMULTANEOUS)) - 1]
        times, travel = self.travel(breaks, readings[-1], values)
        travel += 1e-12 * times / times[-1]  # Makes it invertible.
        last_change = np.interp(np.interp(readings, times, travel) - _NOTICED, travel, times)
        return float((readings - np.maximum(last_jump, last_change)).min())

    def travel(self, breaks: Breaks, end: float, values: Values) -> tuple[Floats, Floats]:
        """Return knots, and the total variation up to each, without jumps and over the range."""
        times = np.union1d(np.append(breaks.jumps, breaks.bends), [0, end])
        starts, stops = (self(times[:-1] + at * np.diff(times), values) for at in (0.01, 0.99))
        both = np.vstack([starts, stops])
        span = np.ptp(both, axis=0).max() + _TOLERANCE * np.abs(both).max() + math.ulp(0)
        # Between knots that only rounding sets apart, a sample may fall beyond the jump.
        changes = np.abs(stops - starts).max(axis=1) * (np.diff(times) > _MARGIN * times[1:])
        return times, np.append(0, np.cumsum(changes)) / span

    def _formula_at(self, t: Floats, values: Values) -> Floats:
        at = {**values, TIME: t[:, None], **dict(zip(AXES, self.points.T, strict=False))}
        result = self.formula(at) * np.ones((len(t), len(self.points)))
        if not np.isfinite(result).all():
            require(self.key, self.formula, at)
        return result

    def _follow(self, end: float, values: Values) -> Breaks:
        """Quarter each interval between the switches until a parabola fits it.

        What never fits is a jump, as is a switch with different values on its two sides.
        """
        where = {**values, **dict(zip(AXES, self.points.T[..., None], strict=False))}
        switches = find_switching_times(self.formula, where, end, _MAX_KNOTS)
        if switches is None:
            raise self._too_often()
        switches = switches[switches < end * (1 - _MARGIN)]
        knots = join(np.concatenate([[0], switches, [end]]), end * _FIRST_KNOTS)
        starts, widths = knots[:-1], np.diff(knots)
        jumps, bends, peak = [], [], 0.0
        while len(starts):
            bends.append(starts)
            if sum(map(len, bends)) > _MAX_KNOTS:
                raise self._too_often()
            first, last = starts * (1 + _MARGIN), (starts + widths) * (1 - _MARGIN)
            f = self._formula_at(np.linspace(first, last, len(_SHARES), axis=1).ravel(), values)
            f = f.reshape(len(starts), len(_SHARES), -1)
            misfits = np.abs(f - _PARABOLAS @ f[:, :: len(_SHARES) // 2]).max(axis=(1, 2))
            peak = max(peak, np.abs(f).max())
            # The samples could all miss a peak, or all fall on the same phase of a wave.
            found = enclose(self.formula, where, first, last)
            may_hide = found.is_steep & ~(found.high <= found.low + _TOLERANCE * peak)
            is_open = (misfits > _TOLERANCE * peak) | may_hide.any(axis=(1, 2))
            is_tiny = widths < 0.1 * SIMULTANEOUS * (starts + SIMULTANEOUS * end)
            jumps.append(starts[is_tiny & (misfits > _JUMP * peak)])
            starts, widths = starts[is_open & ~is_tiny], widths[is_open & ~is_tiny] / 4
            starts = (starts[:, None] + widths[:, None] * np.arange(4)).ravel()
            widths = np.repeat(widths, 4)
        before, after = (
            self._formula_at(switches * (1 + by), values) for by in (-_MARGIN, _MARGIN)
        )
        times = np.concatenate(
            [*jumps, switches[np.abs(after - before).max(axis=1) > _JUMP * peak]]
        )
        return Breaks(times[times > SIMULTANEOUS**2 * end], np.concatenate(bends))

    def _too_often(self) -> InputError:
        return InputError(
            f'{self.key} = "{self.formula}" changes too often to be followed up to the last '
            "reading. Give a periodic switch as { value, until, period }, or use its mean value",
            key=self.key,
        )


def join(nodes: Floats, others: Floats) -> Floats:
    """Add to the ascending `nodes` those `others` that are not simultaneous with one."""
    if not len(others):
        return nodes
    following = np.searchsorted(nodes, others * (1 - SIMULTANEOUS)).clip(0, len(nodes) - 1)
    return np.union1d(nodes, others[nodes[following] > others * (1 + SIMULTANEOUS)])
