"""The steps from one reading to the next, with the loads on each, in either time scheme."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem.formulas import Values
from fem.loads.history import SIMULTANEOUS, History, join
from meshes.simplex import Floats, Indices
from oed.errors import ResolutionLimit

MAX_STEPS = 20_000_000

#: Runs with 1, 2 and so on up to this many times the steps give an error of this order.
_EXTRAPOLATED = 4

_FIRST_WEIGHT = 2.0  # The interval from a jump gets the steps of one that spans a factor e**2.

# Loads are sampled inside the steps only, so it never matters which side a jump belongs to.
_GAUSS = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
_TO_POWERS = np.linalg.inv(np.vander(_GAUSS, increasing=True))


class Euler(NamedTuple):
    """About ``1 / h**2`` implicit Euler steps, in a family that starts at h = `coarsest`."""

    h: float
    coarsest: float

    @classmethod
    def extrapolated(cls, multiple: int, coarsest: float) -> list[tuple[Euler, float]]:
        """Return step sequences, with the weights that cancel the first terms of their errors."""
        counts = range(1, _EXTRAPOLATED + 1)
        weights = np.linalg.inv(np.vander(1 / np.array(counts), increasing=True))[0]
        sequences = (cls(coarsest / math.sqrt(multiple * count), coarsest) for count in counts)
        return list(zip(sequences, weights.tolist(), strict=True))


class Timeline(NamedTuple):
    """Steps, and each load on each step as a parabola in the share of the step that has passed.

    Attributes
    ----------
    steps : (steps,)
    loads : (steps, 3, loads)
        The coefficients, lowest power first.
    readings : (readings,)
        How many steps come before each.
    is_exact
        Whether the steps are to be integrated exactly, or else by implicit Euler.
    """

    steps: Floats
    loads: Floats
    readings: Indices
    is_exact: bool

    @property
    def loads_when_read(self) -> Floats:
        """The loads just before each reading, which are zero at t = 0: (readings, loads)."""
        ends = np.vstack([np.zeros((1, self.loads.shape[2])), self.loads.sum(axis=1)])
        return ends[self.readings]

    @property
    def doses(self) -> Floats:
        """The integral of each load over time, as the scheme takes it."""
        return self.steps @ (
            np.array([1, 1 / 2, 1 / 3] if self.is_exact else [1, 1, 1]) @ self.loads
        )


def plan(
    histories: Sequence[History], times: Floats, values: Values, euler: Euler | None
) -> Timeline:
    """Return the timeline for readings at `times`. Without `euler`, it is exact."""
    end = times[-1]
    breaks = [history.breaks(end, values) for history in histories if end > 0]
    bends = [
        history.major_bends(own, end, values) if euler and len(own.bends) else own.bends
        for history, own in zip(histories, breaks, strict=False)
    ]
    jumps = np.concatenate([[0.0], *(own.jumps for own in breaks)])
    every_bend = np.unique(np.concatenate([[], *bends]))
    nodes = join(join(np.union1d(times, [0.0]), jumps), every_bend)
    if euler and end > 0:
        nodes = plan_steps(nodes, jumps, every_bend, euler)
    steps = np.diff(nodes)
    inside = (nodes[:-1, None] + steps[:, None] * _GAUSS).ravel()
    samples = np.hstack([np.empty((len(inside), 0)), *(one(inside, values) for one in histories)])
    loads = _TO_POWERS @ samples.reshape(len(steps), 3, samples.shape[1])
    return Timeline(steps, loads, np.searchsorted(nodes, times), euler is None)


def plan_steps(events: Floats, jumps: Floats, bends: Floats, euler: Euler) -> Floats:
    """Return times that hold the `events`, log-spaced from the latest change of a load.

    The counts are fixed at the coarsest level and depend on the ratios of the times only. So
    halving h multiplies each by exactly 4, and scaling the times scales the whole grid.
    """
    starts, lengths, jumps = events[:-1], np.diff(events), np.sort(jumps)
    ages = starts - jumps[np.searchsorted(jumps, starts * (1 + 2 * SIMULTANEOUS), "right") - 1]
    # Between its last two bends a load has changed much, which may be as good as a jump.
    ages = np.minimum(
        ages, starts - np.append([0, 0], bends)[np.searchsorted(bends, starts, "right")]
    )
    is_first = ages <= 2 * SIMULTANEOUS * starts
    # In the first interval after a jump, it is the age plus the length that is log-spaced.
    growths = np.log1p(lengths / np.where(is_first, lengths, ages))
    weights = np.round(np.where(is_first, _FIRST_WEIGHT, growths), 6)
    counts = np.rint(weights / weights.sum() / euler.coarsest**2).clip(1)
    counts = np.ceil(counts * (euler.coarsest / euler.h) ** 2 - 1e-6).clip(1)
    if counts.sum() > MAX_STEPS:
        least = euler.h * math.sqrt(counts.sum() / MAX_STEPS)
        raise ResolutionLimit(
            f"h = {euler.h:g} needs {counts.sum():,.0f} time steps, and the limit is "
            f"{MAX_STEPS:,}. Use h = {least:.2g} or more, or leave h free",
            key="h",
        )
    interval = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    shares = (np.arange(len(interval)) - (counts.cumsum() - counts)[interval]) / counts[interval]
    passed = np.expm1(growths[interval] * shares) / np.expm1(growths)[interval]
    return np.append(starts[interval] + lengths[interval] * passed, events[-1])
