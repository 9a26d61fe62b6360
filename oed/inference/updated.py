"""A posterior in the place of a prior."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from oed.inference.approximation import Approximation
from oed.inference.discrepancy import UNBOUNDED, Discrepancy
from oed.inference.measurement import Measurement
from oed.inference.processes import approximate
from oed.information.setup import choose_family, start_run
from oed.parallel.fingerprint import fingerprint
from oed.parallel.team import disagreement
from oed.problem.definition import is_expensive
from oed.problem.marginals import Marginal
from oed.problem.parameters import Parameters
from oed.problem.prior import Prior
from oed.problem.runs import Columns
from oed.run import Run
from oed.settings import Settings, interest_columns
from oed.solves.dispatch import dispatched

#: The means are good to this many posterior deviations for each nat of `tol`.
_DEVIATIONS_PER_NAT = 2.0

#: The error in the posterior's shape that an EIG may be able to bear, per nat of its tolerance.
#: Each estimate measures the effect, and asks for a closer fit only if it needs one.
_SHAPE_PER_NAT = 1.5

_Interest = tuple[int, ...] | None


class Updated(Parameters):
    """The stated prior, given `measurements`. Nothing is computed until it is needed.

    What is computed is kept, so the measurements are fitted once for all later designs. It depends
    on the arguments alone, not on what was asked before.

    Attributes
    ----------
    earlier : Updated or None
        What the prior was before the last measurements, if that was a posterior too.
    """

    def __init__(
        self, before: Parameters, measurements: Sequence[Measurement], settings: Settings
    ) -> None:
        self.blocks, self.count, self.n_gaussian = before.blocks, before.count, before.count
        self.columns = Columns(self.count)
        self.earlier = before if isinstance(before, Updated) else None
        self.measurements: tuple[Measurement, ...] = (*before.measurements, *measurements)
        self.settings = settings
        self._approximations: dict[tuple[_Interest, int], Approximation] = {}
        self._priors: dict[tuple[_Interest, float, float], Prior] = {}

    def __repr__(self) -> str:
        count = len(self.measurements)
        return f"<the posterior after {count} experiment{'s' * (count > 1)}>"

    def prepare(self, run: Run, cut: float) -> Prior:
        """Return the posterior for the interest of `run`. Its tails are not cut. Collective."""
        return self.as_prior(run, interest_columns(run.settings))

    def as_prior(self, run: Run, wanted: Sequence[int] | None) -> Prior:
        """Return the posterior as exactly as `run` needs it, with the `wanted` parameters first.

        Under a stated limit, the solves that this takes count as those of `run`, and may be half
        of what that has left.
        """
        run.settings.refuse_exclusion("measured data")
        interest, stated = self._key(wanted), run.settings.max_evaluations
        self.agree(run)
        shape = _SHAPE_PER_NAT * (run.fit_tol or run.aim)
        if (key := (interest, run.aim, shape)) in self._priors:
            return self._priors[key]
        self.prior(interest)  # It refuses an interest that the prior does not have.
        most = stated and max((stated - run.spent().evaluations) // 2, 1)
        own, kept = self.start(run, most), dict(self._approximations)
        halvings = math.log2(usual_goal(self.settings).mean / shape)
        for stage in range(max(math.ceil(halvings), 0) + 2):
            approximation = self.approximate(interest, own, stage)
            if sum(error.shape for error in approximation.errors.values()) <= shape:
                break
        leading = interest if self._are_independent else None
        prior = approximation.as_prior(self.blocks, own, run.aim, leading)
        if stated:
            run.count(own.spent().evaluations)
        if most and prior.ratio and "max_evaluations" in prior.ratio.remedy:
            self._approximations = kept  # A later call may have a higher limit.
        else:
            self._priors[key] = prior
        return prior

    def start(self, outer: Run, max_evaluations: int | None = None) -> Run:
        """Return a run for work on this posterior, with its own seed, and limits unless given."""
        expensive = any(is_expensive(measurement.problem) for measurement in self.measurements)
        most = max_evaluations or self.settings.max_evaluations
        settings = dataclasses.replace(self.settings, max_evaluations=most)
        return start_run(settings, outer.team, outer.progress, expensive)

    def approximate(
        self, interest: Sequence[int] | None, run: Run, stage: int = 0
    ) -> Approximation:
        """Return the posterior in coordinates that suit `interest`. Collective.

        Stage 0 meets the `usual_goal`, and stage 1 meets its figure for the means with any
        function of theta. Each later one is twice as good, and builds on the one before.
        """
        key = None if self._are_independent else self._key(interest)
        goal = usual_goal(self.settings)
        if (key, stage) not in self._approximations:
            if stage:
                before = self.approximate(key, run, stage - 1)
                goal = UNBOUNDED._replace(shape=goal.mean / 2 ** (stage - 1))
            else:
                is_free = self.settings.h is None
                measurements = [
                    dataclasses.replace(
                        one, problem=dispatched(choose_family(one.problem, is_free), self.settings)
                    )
                    for one in self.measurements
                ]
                before = approximate(measurements, self, self.prior(key), run)
            self._approximations[key, stage] = before.refined(goal, run)
        return self._approximations[key, stage].within(run)

    def agree(self, run: Run) -> None:
        """Refuse ranks with different data, and let none skip work that others will join in."""
        if run.team.size > 1:
            stated = [[one.design, one.data] for one in self.measurements]
            kept = list(self._approximations), list(self._priors)
            states = run.team.gather((fingerprint([stated, self.settings]), kept))
            for rank, (digest, theirs) in enumerate(states):
                if digest != states[0][0]:
                    raise disagreement(rank, "data")
                if theirs != kept:
                    self._approximations, self._priors = {}, {}

    @property
    def _are_independent(self) -> bool:
        """Whether each parameter has its own coordinate, so that one fit serves any interest."""
        return all(isinstance(block, Marginal) for block in self.blocks)

    def _key(self, interest: Sequence[int] | None) -> _Interest:
        is_all = interest is None or sorted(interest) == list(range(self.count))
        return None if is_all else tuple(sorted(interest or ()))


def usual_goal(settings: Settings) -> Discrepancy:
    """Return the errors that `infer`'s tolerance allows."""
    assert settings.tol is not None
    return Discrepancy(math.inf, 1.0, _DEVIATIONS_PER_NAT, _DEVIATIONS_PER_NAT).scaled(settings.tol)
