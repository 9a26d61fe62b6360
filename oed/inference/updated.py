"""A posterior in the place of a prior."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence

from oed.inference.approximation import Approximation
from oed.inference.discrepancy import Discrepancy
from oed.inference.measurement import Measurement
from oed.inference.transport import as_prior
from oed.information.setup import choose_family, start_run
from oed.parallel.fingerprint import fingerprint
from oed.parallel.team import disagreement
from oed.problem.definition import Problem, is_expensive
from oed.problem.parameters import Parameters
from oed.problem.prior import Prior
from oed.run import Run
from oed.settings import Settings
from oed.solves.dispatch import dispatched

#: The error in the posterior's shape that an EIG can bear, per nat of its tolerance.
_SHAPE_PER_NAT = 0.2

_Interest = tuple[int, ...] | None


class Updated(Parameters):
    """The stated prior, given `measurements`. Nothing is computed until it is needed.

    What is computed is kept, and depends on the arguments alone, not on what was asked before.

    Attributes
    ----------
    earlier : Updated or None
        What the prior was before the last measurements, if that was a posterior too.
    """

    def __init__(
        self, before: Parameters, measurements: Sequence[Measurement], settings: Settings
    ) -> None:
        self.blocks, self.count, self.n_gaussian = before.blocks, before.count, before.count
        self.earlier = before if isinstance(before, Updated) else None
        self.measurements: tuple[Measurement, ...] = (
            *(self.earlier.measurements if self.earlier else ()),
            *measurements,
        )
        self.settings = settings
        self._first: dict[_Interest, Approximation] = {}
        self._priors: dict[tuple[_Interest, float], Prior] = {}

    def __repr__(self) -> str:
        count = len(self.measurements)
        return f"<the posterior after {count} experiment{'s' * (count > 1)}>"

    def prepare(self, run: Run, cut: float) -> Prior:
        """Return the posterior, as exactly as `run` needs it. Its tails are not cut. Collective."""
        run.settings.refuse_exclusion("measured data")
        key = self._key(run.settings.interest), run.aim
        self.agree(run)
        if key not in self._priors:
            own = self.start(run)
            goal = Discrepancy(_SHAPE_PER_NAT * run.aim, math.inf)
            self._priors[key] = as_prior(self.approximate(key[0], goal, own), own, run.aim)
        return self._priors[key]

    def start(self, outer: Run) -> Run:
        """Return a run for work on this posterior, with its own seed and limits."""
        is_dear = any(is_expensive(measurement.problem) for measurement in self.measurements)
        return start_run(self.settings, outer.team, outer.progress, is_dear)

    def approximate(
        self, interest: Sequence[int] | None, goal: Discrepancy, run: Run
    ) -> Approximation:
        """Return the posterior in coordinates that suit `interest`, within `goal`. Collective."""
        key, is_free = self._key(interest), self.settings.h is None
        if key not in self._first:
            measurements = [
                dataclasses.replace(
                    one, problem=dispatched(choose_family(one.problem, is_free), self.settings)
                )
                for one in self.measurements
            ]
            first = Approximation(measurements, self.prior(key), run)
            first.refine(usual_goal(self.settings), run)
            self._first[key] = first
        refined = copy.copy(self._first[key])
        refined.refine(goal, run)
        return refined

    def agree(self, run: Run) -> None:
        """Refuse ranks with different data, and let none skip work that others will join in."""
        if run.team.size > 1:
            stated = [[one.design, one.data] for one in self.measurements]
            kept = list(self._first), list(self._priors)
            states = run.team.gather((fingerprint([stated, self.settings]), kept))
            for rank, (digest, theirs) in enumerate(states):
                if digest != states[0][0]:
                    raise disagreement(rank, "data")
                if theirs != kept:
                    self._first, self._priors = {}, {}

    def _key(self, interest: Sequence[int] | None) -> _Interest:
        is_all = interest is None or sorted(interest) == list(range(self.count))
        return None if is_all else tuple(sorted(interest or ()))


def usual_goal(settings: Settings) -> Discrepancy:
    """Return what the model's resolution and its stand-in may take of `infer`'s tolerance."""
    assert settings.tol is not None
    return Discrepancy(settings.tol, 0.6 * settings.tol)


def update(problem: Problem, measurements: Sequence[Measurement], settings: Settings) -> Problem:
    """Return `problem` with its prior given the `measurements`."""
    return dataclasses.replace(problem, prior=Updated(problem.parameters, measurements, settings))
