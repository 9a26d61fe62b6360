"""The steps from one reading to the next, with the loads on each, in either time scheme."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fem.formulas import Values
from fem.loads.history import SIMULTANEOUS, History, join
from meshes.simplex import Floats, Indices
from oed.errors import ResolutionLimit

MAX_STEPS = 20_000_000

#: Runs with 1, 2 and so on up to this many times the steps give an error of this order.
_EXTRAPOLATED = 4

_FIRST_WEIGHT = 2.0  # The interval from a jump gets the steps of one that spans a factor e**2.

#: The share of an `Sdirk` step that each stage is implicit for.
STAGE = 1 - math.sqrt(0.5)

#: At its coarsest it takes so many steps for each factor e of the time since a jump, and for a
#: change of a load by its whole range.
_PER_AGE, _PER_RANGE = 6.0, 28.0

#: From a jump to the next event it takes so many, whose ends grow like this power of their number.
_AFTER_JUMP, _GRADING = 8.0, 3

#: Of a long record, about so many readings end a step.
_MOST_READ = 32

# Loads are sampled inside the steps only, so it never matters which side a jump belongs to.
_GAUSS = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
_TO_POWERS = np.linalg.inv(np.vander(_GAUSS, increasing=True))


class Euler(NamedTuple):
    """About ``1 / h**2`` implicit Euler steps, in a family that starts at h = `coarsest`."""

    h: float
    coarsest: float

    @property
    def multiple(self) -> float:
        """How many times the coarsest level's steps it takes."""
        return (self.coarsest / self.h) ** 2

    @classmethod
    def extrapolated(cls, multiple: int, coarsest: float) -> list[tuple[Euler, float]]:
        """Return step sequences, with their weights in Richardson's extrapolation to no step."""
        counts = range(1, _EXTRAPOLATED + 1)
        weights = np.linalg.inv(np.vander(1 / np.array(counts), increasing=True))[0]
        sequences = (cls(coarsest / math.sqrt(multiple * count), coarsest) for count in counts)
        return list(zip(sequences, weights.tolist(), strict=True))


class Sdirk(NamedTuple):
    """Steps of Alexander's (1977) L-stable method of second order, each of two implicit stages.

    Extrapolation would magnify the kinks of yielding and melting, and this does without it.

    Attributes
    ----------
    multiple
        Of the coarsest level's steps.
    has_rates
        Whether time matters, or only the order of the loads.
    """

    multiple: int
    has_rates: bool


TimeScheme: TypeAlias = Euler | Sdirk


class Timeline(NamedTuple):
    """Steps, and each load on each step as a parabola in the share of the step that has passed.

    Attributes
    ----------
    steps : (steps,)
    loads : (steps, 3, loads)
        The coefficients, lowest power first. After `for_rows` they have a first axis of rows.
    readings : (readings,)
        How many steps come before each.
    is_exact
        Whether the steps are to be integrated exactly, or else by implicit Euler.
    is_staged
        Whether they are instead the stages of `Sdirk` steps, in pairs.
    early : (readings,) or None
        By what share of the step before it each reading comes early, if any does.
    """

    steps: Floats
    loads: Floats
    readings: Indices
    is_exact: bool
    is_staged: bool = False
    early: Floats | None = None

    @property
    def rules(self) -> Floats:
        """Each step's start, end, span and carry. Both stages have the ends of their whole step.

        A quantity changes by its last change times the carry, plus its rate times the span.
        """
        ends = self.steps.cumsum()
        rules = np.column_stack([np.append(0, ends)[:-1], ends, self.steps, 0 * ends])
        if self.is_staged:
            rules[::2, 1] = ends[1::2]
            rules[1::2] = rules[::2] + np.array([0, 0, 0, 1 / STAGE - 2])
        return rules

    @property
    def weights(self) -> Floats:
        """The time for which the rate at each step's end counts in the end."""
        return self.steps.reshape(-1, 2)[:, ::-1].ravel() if self.is_staged else self.steps

    @property
    def loads_when_read(self) -> Floats:
        """The loads just before each reading, which are zero at t = 0: (readings, loads)."""
        return np.insert(self.loads.sum(axis=-2), 0, 0.0, axis=-2)[..., self.readings, :]

    def for_rows(self, histories: Sequence[History], values: Values, first: Values) -> Timeline:
        """Return these steps with the loads of each row, which differ where they hold a process."""
        inside, start = _inside(np.append(0, self.steps.cumsum())), 0
        loads = self.loads
        for history in histories:
            own = slice(start, start := start + len(history.points))
            if history.grids:
                samples = history.by_row(inside, values, first)
                loads = loads * np.ones((len(samples), 1, 1, 1))
                powers = np.tensordot(samples.reshape(loads[..., own].shape), _TO_POWERS, (2, 1))
                loads[..., own] = powers.swapaxes(2, 3)
        return self._replace(loads=loads)

    @property
    def doses(self) -> Floats:
        """The integral of each load over time, as the scheme takes it."""
        return self.weights @ (
            np.array([1, 1 / 2, 1 / 3] if self.is_exact else [1, 1, 1]) @ self.loads
        )


def plan(
    histories: Sequence[History],
    times: Floats,
    values: Values,
    scheme: TimeScheme | None,
    pushes: Sequence[bool] | None = None,
    needed: Floats | None = None,
) -> Timeline:
    """Return the timeline for readings at `times`. Without `scheme`, it is exact.

    For a body that yields or creeps, `pushes` tells which loads are mechanical. Such a body
    remembers its path, so steps end at the loads' corners, and ramp up their jumps. If only
    some times are `needed` as the ends of `Sdirk` steps, a long record is read between them.
    """
    is_staged = isinstance(scheme, Sdirk)
    needed = needed if is_staged and len(times) > 2 * _MOST_READ else None
    nodes, jumps = np.zeros(1), np.zeros(0)
    if times[-1] > 0:
        nodes, jumps = _place_steps(histories, times, values, scheme, bool(pushes), needed)
    steps, inside = np.diff(nodes), _inside(nodes)
    samples = np.hstack([np.empty((len(inside), 0)), *(one(inside, values) for one in histories)])
    loads = _TO_POWERS @ samples.reshape(len(steps), 3, samples.shape[1])
    readings, early = np.searchsorted(nodes, times), None
    if needed is not None:
        readings = np.searchsorted(nodes, times * (1 - SIMULTANEOUS))
        early = (nodes[readings] - times) / steps[readings - 1]
    timeline = Timeline(steps, loads, readings, scheme is None, is_staged, early)
    if not (scheme and pushes and len(steps)):
        return timeline
    is_pushed = np.repeat(pushes, [len(one.points) for one in histories])
    firsts = np.unique(np.searchsorted(nodes, jumps * (1 - 2 * SIMULTANEOUS)))
    return _ramp_jumps(timeline, firsts[firsts < len(steps)], is_pushed, scheme.multiple)


def _place_steps(
    histories: Sequence[History],
    times: Floats,
    values: Values,
    scheme: TimeScheme | None,
    has_history: bool,
    needed: Floats | None,
) -> tuple[Floats, Floats]:
    """Return zero and the ends of all steps; and the times at which a load jumps."""
    end = times[-1]
    loads = [(one.steady, one.steady.breaks(end, values)) for one in histories]
    jumps = np.concatenate([[0.0], *(breaks.jumps for _, breaks in loads)])
    bent = [(one, breaks) for one, breaks in loads if len(breaks.bends)]
    found = [
        one.major_bends(breaks, end, values) if scheme else breaks.bends for one, breaks in bent
    ]
    if scheme and has_history:
        found += [one.corners(breaks, end, values) for one, breaks in bent]
    bends = np.unique(np.concatenate([[], *found]))
    knots = np.concatenate([[], *(grid.axes[0] for one in histories for grid in one.grids)])
    read = times if needed is None else np.append(_thin(times, jumps), needed)
    events = reduce(join, (np.union1d(read, [0.0]), jumps, bends, np.unique(knots[knots < end])))
    if isinstance(scheme, Sdirk):
        travels = (one.travel_between(events, breaks, values) for one, breaks in loads)
        most = np.max([0 * events[1:], *travels], axis=0)
        return _plan_stages(events, jumps, bends, most, scheme), jumps
    return plan_steps(events, jumps, bends, scheme) if scheme else events, jumps


def _inside(nodes: Floats) -> Floats:
    return (nodes[:-1, None] + np.diff(nodes)[:, None] * _GAUSS).ravel()


def _thin(times: Floats, jumps: Floats) -> Floats:
    """Return evenly many of the `times`, and more of those that follow a jump."""
    stride = math.ceil(len(times) / _MOST_READ)
    after = (
        np.searchsorted(times, jumps, "right")[:, None] - 1 + 4 ** np.arange(math.log(stride, 4))
    )
    kept = np.append(after, np.arange(len(times) - 1, 0, -stride)).astype(np.int64)
    return times[kept[kept < len(times)]]


def _ramp_jumps(timeline: Timeline, firsts: Indices, is_pushed: Any, multiple: float) -> Timeline:
    """Put pairs of steps that take no time before those `firsts` at which a force jumps."""
    steps, loads, readings = timeline[:3]
    before = np.vstack([0 * loads[:1, 0], loads.sum(axis=1)])
    jumps = (loads[firsts, 0] - before[firsts]) * is_pushed
    sizes = (np.abs(jumps) / np.maximum(np.abs(before).max(axis=0), 1e-300)).max(axis=1)
    counts = 2 * np.ceil(np.ceil(_PER_RANGE / 2 * sizes.clip(max=2) - 1e-3) * multiple - 1e-6)
    which, passed = _spread(counts)
    added = np.zeros((len(which), *loads.shape[1:]))
    added[:, 0] = before[firsts[which]] + (passed + 1 / counts[which])[:, None] * jumps[which]
    return timeline._replace(
        steps=np.insert(steps, firsts[which], 0.0),
        loads=np.insert(loads, firsts[which], added, axis=0),
        readings=readings + np.searchsorted(firsts[which], readings),
    )


def _plan_stages(
    events: Floats, jumps: Floats, bends: Floats, travels: Floats, scheme: Sdirk
) -> Floats:
    """Return the ends of all stages. The loads change by `travels` between the `events`."""
    lengths, (is_first, growths) = np.diff(events), _growths(events, jumps, bends)
    in_time = np.where(is_first, _AFTER_JUMP, _PER_AGE * growths) * scheme.has_rates
    counts = np.rint(np.maximum(in_time, _PER_RANGE * travels) + 1e-6).clip(1) * scheme.multiple
    if 2 * counts.sum() > MAX_STEPS:
        raise ResolutionLimit(f"this level needs more than {MAX_STEPS:,} time steps", key="h")
    interval, passed = _spread(counts)
    if scheme.has_rates:
        logarithmic = np.expm1(growths[interval] * passed) / np.expm1(growths)[interval]
        passed = np.where(is_first[interval], passed**_GRADING, logarithmic)
    ends = np.append(events[interval] + lengths[interval] * passed, events[-1])
    return np.append(np.column_stack([ends[:-1], ends[:-1] + STAGE * np.diff(ends)]), ends[-1])


def _growths(events: Floats, jumps: Floats, bends: Floats) -> tuple[Floats, Floats]:
    """Return whether each interval starts at a jump, and the logarithm of its growth in age."""
    starts, lengths, jumps = events[:-1], np.diff(events), np.sort(jumps)
    ages = starts - jumps[np.searchsorted(jumps, starts * (1 + 2 * SIMULTANEOUS), "right") - 1]
    # Between its last two bends a load has changed much, which may be as good as a jump.
    ages = np.minimum(
        ages, starts - np.append([0, 0], bends)[np.searchsorted(bends, starts, "right")]
    )
    is_first = ages <= 2 * SIMULTANEOUS * starts
    # In the first interval after a jump, it is the age plus the length that is log-spaced.
    return is_first, np.log1p(lengths / np.where(is_first, lengths, ages))


def _spread(counts: Floats) -> tuple[Indices, Floats]:
    """Return each step's interval, and the share of that one's steps that come before it."""
    interval = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    shares = (np.arange(len(interval)) - (counts.cumsum() - counts)[interval]) / counts[interval]
    return interval, shares


def plan_steps(events: Floats, jumps: Floats, bends: Floats, scheme: Euler) -> Floats:
    """Return times that hold the `events`, log-spaced from the latest change of a load.

    The counts are fixed at the coarsest level and depend on the ratios of the times only. So
    halving h multiplies each by exactly 4, and scaling the times scales the whole grid.
    """
    starts, lengths = events[:-1], np.diff(events)
    is_first, growths = _growths(events, jumps, bends)
    weights = np.round(np.where(is_first, _FIRST_WEIGHT, growths), 6)
    counts = np.rint(weights / weights.sum() / scheme.coarsest**2).clip(1)
    counts = np.ceil(counts * scheme.multiple - 1e-6).clip(1)
    if counts.sum() > MAX_STEPS:
        least = scheme.h * math.sqrt(counts.sum() / MAX_STEPS)
        raise ResolutionLimit(
            f"h = {scheme.h:g} needs {counts.sum():,.0f} time steps, and the limit is "
            f"{MAX_STEPS:,}. Use h = {least:.2g} or more, or leave h free",
            key="h",
        )
    interval, shares = _spread(counts)
    passed = np.expm1(growths[interval] * shares) / np.expm1(growths)[interval]
    return np.append(starts[interval] + lengths[interval] * passed, events[-1])
