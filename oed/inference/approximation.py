"""All that sampling a posterior needs: the resolution, a mixture, and a fast likelihood."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from oed.arrays import Array
from oed.inference import importance
from oed.inference.adaptation import GOOD, adapt, polish
from oed.inference.discrepancy import UNBOUNDED, Discrepancy
from oed.inference.importance import Draws
from oed.inference.levels import PosteriorLevels
from oed.inference.location import Location
from oed.inference.surrogate import SurrogateLikelihood, fit_locally
from oed.inference.target import LogLikelihood, log_prior
from oed.problem.definition import family_of
from oed.problem.prior import MAX_SCORE, Block, Prior
from oed.problem.samples.mixture import GaussianMixture
from oed.run import EvaluationLimit, Run
from oed.sampling.points import seeded_sobol

#: Shares of the goal: for the resolution; that a surrogate aims at; and that it may take.
_LEVEL_SHARE, _SURROGATE_AIM, _SURROGATE_SHARE = 0.8, 0.012, 0.3

#: A surrogate need not be much better than its level, but a larger error than this is not believed.
_ROUGHEST = 0.4

#: A surrogate is fitted anew, at most so many times, if on so many draws of its own posterior the
#: mixture that it was checked on has less than this efficiency, or this mass lies beyond it.
_REFITS, _TRIAL, _COVERING, _ESCAPED = 4, 4096, 0.4, 1e-5

#: A share of the posterior that may lie where the model fails, or the prior is not followed; and
#: the points that are tried again if more does.
_NEGLIGIBLE_MASS, _TRIED_AGAIN = 1e-3, 64

_Result = TypeVar("_Result")


class Approximation(ABC):
    """The posterior that some `levels` describe, to be brought within a goal by `refined`.

    Every method is collective.

    Attributes
    ----------
    surrogate : SurrogateLikelihood or None
        What stands in for the model, if anything does.
    obstacle : str or None
        Why the resolution or the surrogate is not within the goal.
    exhausted : str or None
        The limit that left only a guess at the posterior, if one did.
    """

    #: How many of its draws each replicate begins with, at least.
    first_draws = 128

    def __init__(self, levels: PosteriorLevels) -> None:
        self.levels, self.scores = levels, levels.target.scores
        self.surrogate: SurrogateLikelihood | None = None
        self.discretization = Discrepancy() if levels.law.is_exact else UNBOUNDED
        self._fitted_depth = 0
        self.obstacle: str | None = None
        self.exhausted: str | None = None
        try:
            levels.find_posterior()
        except EvaluationLimit as limit:
            self.exhausted = str(limit)

    @abstractmethod
    def as_prior(
        self, blocks: Sequence[Block], run: Run, tol: float, leading: Sequence[int] | None
    ) -> Prior:
        """Return the posterior as a prior that serves an EIG to `tol`.

        Its first coordinates decide the normal scores `leading`, or else those of interest.
        `blocks` are those of the stated prior.
        """

    @property
    def core(self) -> GaussianMixture:
        """A mixture that is much like the posterior."""
        return self.levels.location.core

    @property
    def likelihood(self) -> LogLikelihood:
        """The likelihood to sample with: the surrogate, if there is one."""
        return _Guess(self) if self.exhausted else self.surrogate or self.levels.target

    @property
    def errors(self) -> dict[str, Discrepancy]:
        """The errors of `likelihood`, by source."""
        own = self.surrogate.error if self.surrogate else Discrepancy()
        return {
            "discretization": self.discretization,
            "surrogate": UNBOUNDED if self.exhausted else own,
        }

    def within(self, run: Run) -> Approximation:
        """Return a copy that can be changed, and whose cost is charged to `run`."""
        other = copy.copy(self)
        other.levels = copy.copy(self.levels)
        other.surrogate = self.surrogate and self.surrogate.within(run)
        other.levels.target = self.levels.target.within(run)
        return other

    def refined(self, goal: Discrepancy, run: Run) -> Approximation:
        """Return a copy with the level and the surrogate for `goal`, at the expense of `run`."""
        other = self.within(run)
        try:
            if not other.exhausted:
                other._refine(goal)
        except EvaluationLimit as limit:
            other.exhausted = str(limit)
        return other

    def sampling_goals(self, goals: Array, spent: Array) -> Array:
        """Return the sampling errors to aim at, where other sources have `spent` so much."""
        return goals

    def sampled(self, sample: Callable[[Approximation], _Result]) -> _Result:
        """Return `sample(self)`. If that passes a limit, take the mixture as the posterior."""
        try:
            return sample(self)
        except EvaluationLimit as limit:
            self.exhausted = str(limit)
            return sample(self)

    def draw(self, proposal: GaussianMixture, u: Array) -> Draws:
        """Return draws from a `proposal` that is like `core`, at these uniform numbers."""
        return importance.draw(self.likelihood, proposal, u)

    def is_remote(self, z: Array) -> Array:
        """Mark the points near which the prior is not followed, or the likelihood extrapolated."""
        return self._is_stuck(z) | self.likelihood.is_remote(z)

    def doubt(self, drawn: Draws, weights: Array) -> str | None:
        """Return why these draws may not be the posterior, whatever their spread says."""
        z, target, modes = drawn.z, self.levels.target, self.levels.location.modes
        if self.exhausted:
            return self.exhausted
        if not modes.complete:
            return (
                f"new modes still appeared after {modes.starts} climbs, so some may be missing; "
                "narrow the prior, or raise max_work and max_evaluations if they ended the search"
            )
        # Where the likelihood has no value though the mixture has much, the model may have failed.
        is_void = np.isneginf(drawn.log_likelihoods).any(axis=1)
        if is_void.any() and not self.surrogate:
            void = z[is_void]
            shares = np.exp(importance.log_density(self.core, void) - drawn.log_proposal[is_void])
            nearest = void[np.argsort(-shares, kind="stable")[:_TRIED_AGAIN]]
            if shares.sum() > _NEGLIGIBLE_MASS * len(z):
                if limit := target.limit(len(nearest)):
                    return f"the model may fail where the posterior lies; {limit.explain()}"
                target.map(target.require_no_failure, nearest)
        if weights[self._is_stuck(z)].sum() > _NEGLIGIBLE_MASS:
            return (
                "the data lead further into the prior's tail than it is followed; widen the prior"
            )
        return None

    def notes(self) -> list[str]:
        """Return the choices that were made, in words."""
        modes, adapted, *_ = self.levels.location
        peaks, count = len(modes.laplace.share), len(self.core.share)
        notes = [
            f"the posterior was sought by climbs from {modes.starts} points; a mode that none "
            "of them leads to could have gone unseen"
        ]
        if not adapted and peaks > 1:
            notes.append(f"the posterior has {peaks} peaks, which a mean and an sd describe poorly")
        elif count > 1:
            notes.append(f"the posterior is not Gaussian; a mixture of {count} guides its draws")
        if self.surrogate:
            notes.append(
                f"{self.surrogate.name} through {self.surrogate.nodes} evaluations stands in for "
                f"the model; it was checked on {self.surrogate.checked} others, in the posterior"
            )
        floors = (text for nats, text in self._floors() if 0 < nats < math.inf)
        return notes + [f"not in the errors: {text}" for text in dict.fromkeys(floors)]

    def _floors(self) -> list[tuple[float, str]]:
        """Return the errors that no level can reveal, as the models state them."""
        target = self.levels.target
        measurements = (one.measurement for one in target.readings)
        stated = ((family_of(one.problem, target.run.settings.h), one) for one in measurements)
        return [family.floor(one.design) for family, one in stated if family and family.floor]

    def _is_stuck(self, z: Array) -> Array:
        """Mark the points far out at which theta is about to stop moving."""
        is_far = abs(z) > MAX_SCORE + 0.5
        marks = is_far.any(axis=1)
        if marks.any():
            outward = (np.sign(z) * is_far)[marks]
            near, far = (self.scores.theta(z[marks] + step * outward) for step in (2, 3))
            marks[marks] = np.all(near == far, axis=1)
        return marks

    def _refine(self, goal: Discrepancy) -> None:
        levels = self.levels
        self.obstacle = next((text for nats, text in self._floors() if math.isinf(nats)), None)
        if not self.obstacle:
            self.discretization, self.obstacle = levels.bound(goal.scaled(_LEVEL_SHARE))
        self._fit(goal)

    def _fit(self, goal: Discrepancy) -> None:
        """Fit a surrogate if the model is expensive, unless the present one meets the `goal`."""
        levels = self.levels
        coarse = (min(np.max(part), _ROUGHEST) for part in self.discretization)
        goal = goal.at_least(Discrepancy(*coarse))
        is_stale, self._fitted_depth = self._fitted_depth < levels.depth, levels.depth
        is_wanted = levels.target.expensive and levels.target.run.settings.surrogate
        is_wanted = is_wanted and levels.location.modes.complete
        if is_wanted and (is_stale or self.errors["surrogate"].share_of(goal) > _SURROGATE_SHARE):
            self.surrogate = None
            self.surrogate = self._fit_surrogate(goal)
            if not self.surrogate and not levels.location.is_tried:
                # The model itself must be sampled, and the mixture has not been tried on it.
                modes = levels.location.modes
                levels.move(Location(modes, adapt(levels.target, modes), is_tried=True))
                self.surrogate = self._fit_surrogate(goal)

    def _fit_surrogate(self, goal: Discrepancy) -> SurrogateLikelihood | None:
        """Return a surrogate that was checked where its own posterior lies, if one will do."""
        levels, aim = self.levels, goal.scaled(_SURROGATE_AIM)
        target, guide, region = levels.target, levels.location.guide, self.core
        accepted = goal.scaled(_SURROGATE_SHARE)
        u = seeded_sobol(_TRIAL, target.dimension + 1, target.run.settings.seed, "trial")
        for _ in range(_REFITS):
            checked, drawn = self.core, levels.points()
            is_usable = guide and not guide.expensive and np.isfinite(drawn.log_likelihoods).all()
            if surrogate := guide.within(target.run) if guide and is_usable else None:
                surrogate.check(drawn)
            if not surrogate or surrogate.error.share_of(aim) > 1:
                surrogate = fit_locally(target, region, drawn, aim, accepted)
            if not surrogate or surrogate.error.shape > _ROUGHEST:
                return None
            # With no solves left to do better, a rough surrogate is still better than a few draws.
            is_poor = surrogate.error.share_of(accepted) > 1
            if is_poor and not (limit := target.limit(_TRIAL)):
                return None
            trial = importance.draw(surrogate, importance.defended(checked), u)
            efficiency = trial.efficiency(importance.heavy_tailed(checked))
            if efficiency < GOOD:
                adapted = polish(surrogate, checked, levels.location.modes)
                levels.location = levels.location._replace(adapted=adapted)
                trial = importance.draw(surrogate, importance.defended(self.core), u)
            is_covered = trial.efficiency(importance.defended(checked, False)) >= _COVERING
            if is_covered and trial.weights()[surrogate.is_remote(trial.z)].sum() < _ESCAPED:
                if is_poor and limit:
                    self.obstacle = self.obstacle or f"{limit.explain()}; raise it"
                return surrogate
            guide, region = None, importance.widen(region if is_covered else self.core, 1.0)
            if not is_covered:
                levels.move(levels.location)
        return None


class _Guess(LogLikelihood):
    """The likelihood that makes an approximation's mixture the posterior. It needs no solves."""

    def __init__(self, approximation: Approximation) -> None:
        target = approximation.levels.target
        super().__init__(target.readings, target.scores, target.run)
        self._location, self.counts = approximation.levels.location, [0] * len(self.readings)

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        log_ratio = importance.log_density(self._location.core, z) - log_prior(z)
        share = (log_ratio + self._location.modes.log_evidence) / len(self.readings)
        return [(share, z[:, :0])] * len(self.readings)
