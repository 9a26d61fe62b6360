"""All that sampling a posterior needs: the resolution, a mixture, and a fast likelihood."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.inference import importance
from oed.inference.adaptation import adapt, polish
from oed.inference.discrepancy import UNBOUNDED, Discrepancy, compare
from oed.inference.importance import Draws
from oed.inference.measurement import Measurement
from oed.inference.patches import Patches, fit_patches
from oed.inference.search import find_modes, follow_modes
from oed.inference.target import LogLikelihood, Scores, Target, ladder
from oed.problem.definition import Discretized
from oed.problem.prior import MAX_SCORE, Prior
from oed.problem.samples.mixture import Mixture
from oed.run import Run
from oed.sampling.points import root_key, sobol

#: Points on which levels are compared, for each component up to this many.
_COMPARED, _COMPARED_COMPONENTS = 64, 4

#: A posterior that differs this much from that of its mixture's level gets a new mixture.
_MOVED = 0.4

#: The margin on a series of steps, the ratio below which they show no convergence, and the order
#: that is assumed at most unless one is declared.
_MARGIN, _NO_CONVERGENCE, _USUAL_ORDER = 1.5, 1.15, 2

#: Levels count as equal if this many of their steps are within the goal.
_MANY_STEPS = 100

#: Shares of the goal: for the resolution; that polynomials aim at; and that they may take.
_LEVEL_SHARE, _PATCH_AIM, _PATCH_SHARE = 0.7, 0.1, 0.3

#: A share of the posterior that may lie where the model fails, or the prior is not followed; and
#: the points that are tried again if more does.
_NEGLIGIBLE_MASS, _TRIED_AGAIN = 1e-3, 64


class Approximation:
    """The posterior of `measurements`, to be brought within a goal by `refine`.

    Every method is collective. A shallow copy can be refined without changing the original.

    Attributes
    ----------
    target : Target
        The true likelihood at the finest level so far.
    patches : Patches or None
        What stands in for it, if anything does.
    discretization : Discrepancy
    obstacle : str or None
        Why the resolution is not within the goal.
    """

    def __init__(self, measurements: Sequence[Measurement], prior: Prior, run: Run) -> None:
        self.measurements, self.scores = measurements, Scores(prior)
        self._ladder = ladder(measurements, run.settings.h)
        self._families = [
            measurement.problem.model
            for measurement in measurements
            if isinstance(measurement.problem.model, Discretized) and run.settings.h is None
        ]
        self._targets = [Target(measurements, self.scores, run, self._ladder[0])]
        self.modes = find_modes(self.target)
        self.adapted = adapt(self.target, self.modes)
        self.discretization = UNBOUNDED if self._families else Discrepancy()
        self.obstacle: str | None = None
        self.patches: Patches | None = None
        self._compared: list[Draws] = []
        self._has_tried = False

    @property
    def target(self) -> Target:
        """The true likelihood at the finest level so far."""
        return self._targets[-1]

    @property
    def core(self) -> Mixture:
        """A mixture that is much like the posterior."""
        return self.adapted.core

    @property
    def likelihood(self) -> LogLikelihood:
        """What to sample with."""
        return self.patches or self.target

    @property
    def surrogate(self) -> Discrepancy:
        """The error of `likelihood`."""
        return self.patches.error if self.patches else Discrepancy()

    def floors(self) -> list[tuple[float, str]]:
        """Return the errors that no level can reveal, as the models state them."""
        return [
            one.problem.model.floor(one.design)  # type: ignore[attr-defined]
            for one in self.measurements
            if self._families and getattr(one.problem.model, "floor", None)
        ]

    def doubt(self, drawn: Draws, weights: Array) -> str | None:
        """Return why these draws may not be the posterior, whatever their spread says."""
        run, z, scores = self.target.run, drawn.z, self.scores
        if self.adapted.is_laplace and not self.modes.complete:
            return (
                f"new modes still appeared after {self.modes.starts} climbs, so some may be "
                "missing; narrow the prior, or raise the limits if they ended the search"
            )
        # Where the likelihood has no value though the mixture has much, the model may have failed.
        is_void = np.isneginf(drawn.log_likelihoods).any(axis=1)
        void = z[is_void]
        if len(void) and not self.patches:
            shares = np.exp(importance.log_density(self.core, void) - drawn.log_proposal[is_void])
            if shares.sum() > _NEGLIGIBLE_MASS * len(z):
                nearest = void[np.argsort(-shares, kind="stable")[:_TRIED_AGAIN]]
                run.map("inferring", self.target.insist, [nearest])
        far = np.flatnonzero(np.any(abs(z) > MAX_SCORE + 0.5, axis=1) & (weights > 0))
        outward = z[far] + np.sign(z[far]) * (abs(z[far]) > MAX_SCORE + 0.5)
        is_stuck = np.all(scores.theta(z[far]) == scores.theta(outward), axis=1) if len(far) else []
        if weights[far[is_stuck]].sum() > _NEGLIGIBLE_MASS:
            return (
                f"the data lead beyond {MAX_SCORE:g} deviations of the prior, where it is not "
                "followed; widen the prior"
            )
        return None

    def notes(self) -> list[str]:
        """Return the choices that were made, in words."""
        modes, count = len(self.modes.laplace.share), len(self.core.share)
        notes = [
            f"the posterior was sought by climbs from {self.modes.starts} points; a mode that none "
            "of them leads to could have gone unseen"
        ]
        if self.adapted.is_laplace and modes > 1:
            notes.append(f"the posterior has {modes} peaks, which a mean and an sd describe poorly")
        elif count > 1:
            notes.append(f"the posterior is not Gaussian; a mixture of {count} guides its draws")
        if self.patches:
            notes.append(
                f"an interpolant through {self.patches.nodes} evaluations stands in for the model; "
                f"it was checked on {self.patches.checked} others, where the posterior lies"
            )
        floors = (text for nats, text in self.floors() if 0 < nats < math.inf)
        return notes + [f"not in the errors: {text}" for text in dict.fromkeys(floors)]

    def refine(self, goal: Discrepancy, run: Run) -> None:
        """Choose the level and the polynomials, at the expense of `run`."""
        self._targets = [target.within(run) for target in self._targets]
        level = len(self._targets)
        singular = (text for nats, text in self.floors() if math.isinf(nats))
        self.obstacle = self.obstacle or next(singular, None)
        while not (self.obstacle or self.discretization.is_within(goal.scaled(_LEVEL_SHARE))):
            self.obstacle = self._descend(goal)
        # A stand-in need not be much better than the level that it stands in for.
        coarse = (min(part, _MOVED) for part in self.discretization)
        goal = Discrepancy(*map(max, goal, coarse))
        is_stale = level < len(self._targets) or not self._has_tried
        is_poor = not self.surrogate.is_within(goal.scaled(_PATCH_SHARE))
        if self.target.expensive and run.settings.surrogate and (is_stale or is_poor):
            self._fit_patches(goal)
        elif self.patches:
            self.patches = copy.copy(self.patches)
            self.patches.run = run
        if is_stale and not self.adapted.is_laplace and (self.patches or not self.target.expensive):
            self.adapted = polish(self.likelihood, run, self.adapted, self.modes)
            if self.patches:  # They must be checked where the mixture has now gone.
                self._fit_patches(goal)
        self._has_tried = True

    def _fit_patches(self, goal: Discrepancy) -> None:
        patches = fit_patches(self.target, self.core, goal.scaled(_PATCH_AIM))
        is_usable = patches and patches.error.is_within(goal.scaled(_PATCH_SHARE))
        self.patches = patches if is_usable else None

    def _descend(self, goal: Discrepancy) -> str | None:
        """Add a level and judge it, or return why there is none."""
        run = self.target.run
        count = _COMPARED * min(len(self.core.share), _COMPARED_COMPONENTS)
        if len(self._targets) == len(self._ladder):
            fault = "is not fine enough"
            if math.isinf(self.discretization.shape):
                fault = "shows no convergence yet"
            return f"the finest level of h {fault}; allow a finer h, or fix h"
        if limit := self.target.limit(4 * count):
            return f"{limit.explain()}; raise it"
        try:
            finer = Target(self.measurements, self.scores, run, self._ladder[len(self._targets)])
            compared = self._compared or self._draw(self._targets[-1:], count)
            compared = [*compared, compared[0]._replace(log_likelihoods=finer.solve(compared[0].z))]
        except ResolutionLimit as limit:
            return str(limit)
        self._targets, self._compared = [*self._targets, finer], compared
        if compare(compared[-1], compared[-2].log_likelihoods)[0].shape > _MOVED:
            self.modes = follow_modes(finer, self.modes)
            self.adapted = adapt(finer, self.modes)
            self._compared = self._draw(self._targets[-3:], count)
        self.discretization = self._remainder(goal)
        return None

    def _draw(self, targets: Sequence[Target], count: int) -> list[Draws]:
        """Return the same points of the posterior at each of these levels."""
        first, *others = targets
        u = sobol(root_key(first.run.settings.seed, "levels"), 0, count, first.dimension + 1)[0]
        drawn = importance.draw(first, importance.defended(self.core, with_prior=False), u)
        return [drawn, *(drawn._replace(log_likelihoods=one.solve(drawn.z)) for one in others)]

    def _remainder(self, goal: Discrepancy) -> Discrepancy:
        """Bound the sum of the steps still to come, as the estimator's `Hierarchy` does."""
        pairs = itertools.pairwise(self._compared[-3:])
        *earlier, latest = (compare(fine, coarse.log_likelihoods)[0] for coarse, fine in pairs)
        if latest.shape > _MOVED:
            return UNBOUNDED
        if all(family.halves_error for family in self._families):
            return latest.scaled(_MARGIN)
        if not earlier:
            return UNBOUNDED
        utmost = Discrepancy(*map(max, earlier[0], latest)).scaled(_MANY_STEPS)
        if utmost.is_within(goal.scaled(_LEVEL_SHARE)):
            return utmost
        order = min(family.order or _USUAL_ORDER for family in self._families)
        ratio = min(sum(earlier[0]) / max(sum(latest), 1e-300), 2**order)
        if ratio < _NO_CONVERGENCE:
            return UNBOUNDED
        # A step that is smaller than the rate predicts may be a cancellation, and is not believed.
        step = Discrepancy(*map(max, earlier[0].scaled(1 / ratio), latest))
        return step.scaled(_MARGIN / (ratio - 1))
