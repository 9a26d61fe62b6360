"""The resolutions that a plan may use: what each leaves of the EIG, and what reaching it takes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oed.forward.model import Experiment
from oed.information.levels import Levels
from oed.rates import fit_rate
from oed.refinement import Remainder
from oed.run import Cost, Run
from oed.settings import Settings

#: The paper's estimator does not extrapolate, so the finest level's own bound must be within this
#: share of the tolerance.
_SHARE = 0.5

#: The margin on a coarser level's distance from the finest, which is a sample's.
_MARGIN = 1.1

#: Steps below this are the rounding of single-precision sums.
_ROUNDING = 1e-6

#: Steps that shrink at a lower rate than this show no convergence.
SLOWEST_RATE = 0.2


class LevelEstimate(NamedTuple):
    """The EIG at `h` and the bound on its error, and all that a run spends to judge it."""

    h: float
    value: float
    bound: float
    cost: Cost
    seconds: float


class RecordedLevels(Levels):
    """Levels that record each bound on the way, and end at `most` unless no bound holds yet."""

    def __init__(self, experiment: Experiment, resolutions: Sequence[float], most: float) -> None:
        self._most = most
        self._judged: dict[int, tuple[float, Cost, float]] = {}
        super().__init__(experiment, resolutions)

    @classmethod
    def measure(
        cls, experiment: Experiment, resolutions: Sequence[float], reach: float, most: float
    ) -> tuple[RecordedLevels, list[LevelEstimate], Remainder]:
        """Refine to h = `reach` at least, and on as the tolerance needs. Collective.

        The remainder is the part of the last bound that no level lowers, and its cause.
        """
        with _enough_replicates(run := experiment.run):
            self = cls(experiment, resolutions, most)
            while resolutions[self.depth - 1] > reach * (1 + 1e-9) and self.extend():
                pass
            _, bound, cause, _ = self.converge(_SHARE * run.aim, extrapolate=False)
            values = self.samples.mean(axis=1).tolist()
        own = self._judged[self.depth][0] if math.isfinite(bound) else math.inf
        self._note(own)
        unjudged = math.inf, Cost(0, 0), 0.0
        levels = [
            LevelEstimate(h, value, *self._judged.get(depth, unjudged))
            for depth, (h, value) in enumerate(zip(resolutions, values, strict=False), start=1)
        ]
        return self, levels, Remainder(0.0, bound - own if math.isfinite(own) else 0.0, cause)

    def extend(self) -> bool:
        """Add the next level, unless a law can foresee it."""
        has_bound = math.isfinite(self._judged.get(self.depth, (math.inf,))[0])
        return (self.depth < max(self._most, self._needed) or not has_bound) and super().extend()

    def is_enough(self, remainder: Remainder) -> bool:
        """Record the bound, and tell whether it is within the target."""
        self._note(remainder.bound)
        return bool(remainder.bound <= self._target)

    def _look_ahead(self) -> int:
        """Spare a pilot the costly levels that it only foresees. A run judges them again."""
        return self.depth if self.law.gamma and self.depth >= self._most else super()._look_ahead()

    def _note(self, bound: float) -> None:
        run = self._experiment.run
        self._judged[self.depth] = float(bound), run.spent(), run.seconds_again()


def fit_eta(levels: Sequence[LevelEstimate]) -> float | None:
    """Return the rate of the steps between levels, as `refine` fits it, if they have one."""
    steps = abs(np.diff([level.value for level in levels]))
    if len(steps) < 2 or not steps.all() or steps.max() < _ROUNDING:
        return None
    return fit_rate([level.h for level in levels[1:]], steps).rate


def needed_levels(
    levels: Sequence[LevelEstimate], tol: float, eta: float | None, count: float
) -> list[LevelEstimate]:
    """Return those of the first `count` levels that a run for `tol` would solve.

    Past the measured ones, the error falls as h^eta. Their costs are left as the last one's.
    """
    chosen = list(levels)
    converges = len(levels) > 1 and eta is not None and eta >= SLOWEST_RATE
    while converges and _SHARE * tol < chosen[-1].bound < math.inf and len(chosen) < count:
        (before, last), shrink = chosen[-2:], 2.0 ** -(eta or 0)
        value = last.value + shrink * (last.value - before.value)
        chosen.append(last._replace(h=last.h / 2, value=value, bound=shrink * last.bound))
    enough = (index for index, level in enumerate(chosen) if level.bound <= _SHARE * tol)
    return chosen[: next(enough, len(chosen)) + 1]


def bounds_by_h(levels: Sequence[LevelEstimate]) -> dict[float, float]:
    """Return the bound on the error at each of the last three h, as the last level shows it."""
    last = levels[-1]
    return {one.h: _MARGIN * abs(one.value - last.value) + last.bound for one in levels[-3:]}


@contextmanager
def _enough_replicates(run: Run) -> Iterator[None]:
    """Lend `run` the default number of replicates: one alone cannot tell the levels from noise."""
    settings, constant = run.settings, run.interval_constant
    run.settings = replace(settings, replicates=max(settings.replicates, Settings().replicates))
    try:
        yield
    finally:
        run.settings, run.interval_constant = settings, constant
