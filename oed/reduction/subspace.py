"""The few combinations of many Gaussian coordinates that the model depends on.

They are the leading singular vectors of Jacobians at random points (Constantine's active
subspace). A standard normal is the same in any rotated frame, so the other combinations can be
held at zero, and the rest of the estimator meets a small problem. What that costs is measured on
further points. No Jacobian at a typical point shows a threshold in the prior's tails, so the check
probes those too, and a probe that is an outlier gives the next Jacobian.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from oed.arrays import Array, next_power_of_two
from oed.forward.model import Experiment, ForwardModel
from oed.problem.prior import SURPRISAL, Chart, Prior
from oed.problem.proposal import Proposal
from oed.sampling.points import seeded_sobol
from oed.validation.sampling import draw, unseen_share

#: Up to this many Gaussian coordinates, the schemes and the interpolant do well as they are.
MANY_COORDINATES = 16

#: The schemes can work with this many. Beyond it a subspace is taken even if its error is large.
_WORKABLE = 128

#: Shares of the tolerance: for the directions that the Jacobians show and that are dropped, and
#: for the error that the check then finds.
_DROPPED_SHARE, _ACCEPTED_SHARE = 0.02, 0.2

#: Jacobians are doubled up to this number. Small steps keep curvature out of them.
_MAX_JACOBIANS, _STEP = 32, 1e-5

#: Points of the check: at first and for an expensive model; else per 1 / tol, and at most.
_FEW_CHECKS, _CHECKS_PER_TOL, _MOST_CHECKS = 64, 16, 2**14

#: Probes have scores this many times the prior's. In any direction, one of them is then very
#: likely to pass a threshold on 3e-4 of the prior.
_PROBES, _PROBE_SCALE = 64, 2.2

#: A probe is an outlier if the dropped combinations move it by this many noise deviations, and by
#: this many times what they move the median point of the check.
_DISTINCT, _SURPRISING = 3.0, 100.0

#: The Jacobian at such a probe counts as for this share of the prior. This many are tried.
_PROBE_SHARE, _MAX_SURPRISES = 0.01, 8


class Subspace:
    """Fewer coordinates for the experiments of one run. Those that are not Gaussian are all kept.

    Attributes
    ----------
    error, unseen : float
        From the last `check`: the bound on the change in the EIG, and the share of the prior that
        its points could all have missed.
    outlier : array or None
        A probe of that check at which the dropped combinations matter.
    """

    def __init__(self, experiments: Sequence[Experiment], jacobians: Array) -> None:
        self._experiments, self._prior = experiments, experiments[0].prior
        prior = self._prior
        # Parameters of interest and nuisance parameters must keep coordinates of their own.
        sides = slice(prior.n_interest), slice(prior.n_interest, None)
        allowance = _DROPPED_SHARE * experiments[0].run.aim / 2
        rotated = _rotated(prior)
        bases = [_leading(jacobians[side], rotated[side], allowance) for side in sides]
        self._basis = basis = linalg.block_diag(*bases)
        gaussian = ~basis[:, ~prior.gaussian].any(axis=1)
        breaks = {int(basis[:, axis].argmax()): places for axis, places in prior.breaks.items()}
        chart = Chart(gaussian, len(bases[0]), lambda x: prior.theta(x @ basis), breaks)
        ratio = (whole := prior.ratio) and whole._replace(log=lambda x: whole.log(x @ basis))
        self._reduced = Prior([chart], prior.n_parameters, prior.cut, ratio, prior.chain_error)
        self._reduced.linear = basis[:, prior.linear].any(axis=1)
        self.dimension, self.error, self.unseen = len(basis), math.inf, 1.0
        self.outlier: Array | None = None
        self._checked: tuple[list[float | None], bool] | None = None

    def reduce(self, experiment: Experiment) -> Experiment:
        """Return `experiment` in the coordinates that are kept."""
        return dataclasses.replace(experiment, prior=self._reduced, memo={})

    @property
    def note(self) -> str:
        """The shortcut, in words."""
        count = self._prior.dimension
        return f"{self.dimension} combinations of the prior's {count} coordinates are kept"

    def theta(self, x: Array, random: np.random.Generator) -> Array:
        """Return all parameters at `x`, with the dropped combinations drawn from their prior."""
        prior, basis = self._prior, self._basis
        scores = random.normal(size=(*x.shape[:-1], prior.dimension))
        return prior.theta(scores + (x - scores @ basis.T) @ basis)

    def check(self, resolutions: list[float | None], thorough: bool) -> float:
        """Measure and return `error`, with each experiment at its resolution. Collective."""
        if self._checked != (resolutions, thorough):
            self.outlier = None
            models = map(ForwardModel, self._experiments, resolutions)
            errors, shares = zip(*(self._check(model, thorough) for model in models), strict=True)
            self.error, self.unseen = sum(errors), max(shares)
            self._checked = resolutions, thorough
        return self.error

    def _check(self, model: ForwardModel, thorough: bool) -> tuple[float, float]:
        """Return the error, and the unseen share, for one model.

        The signal moves by d when the dropped part of a point is put back. The part of d that is
        odd in it has mean zero given the kept part, and so acts at second order only.
        """
        run = model.run
        count = min(next_power_of_two(_CHECKS_PER_TOL / run.aim), _MOST_CHECKS)
        count = count if thorough and not model.expensive else _FEW_CHECKS
        proposal, most = Proposal(self._prior), run.settings.max_unseen
        while thorough and unseen_share(proposal, count) > (most or 1) and count < _MOST_CHECKS:
            if not model.affords(4 * 3 * 2 * count):  # Three solves a point, of a quarter.
                break
            count *= 2
        x, weights = draw(proposal, count, run.settings.seed, "subspace check")
        kept = x @ self._basis.T @ self._basis
        signals = model.solve(np.concatenate([kept, x, 2 * kept - x])).signals
        centre, *sides = np.split(signals, 3)
        moves = (sides - centre) * np.sqrt(model.likelihood.metric(centre))
        whole = weights @ np.square(moves).sum(axis=2).mean(axis=0)
        even = weights @ np.square(moves.mean(axis=0)).sum(axis=1)
        error = math.sqrt(even * min(model.width, self.dimension)) + whole
        unseen = unseen_share(proposal, count)
        if self._has_outlier(model, np.median(np.linalg.norm(moves, axis=2))):
            error += unseen * SURPRISAL
        return float(error), unseen

    def _has_outlier(self, model: ForwardModel, usual: float) -> bool:
        """Probe the tails, and keep the probe that moves most if it is an `outlier`."""
        prior, seed = self._prior, model.run.settings.seed
        scores = special.ndtri(seeded_sobol(_PROBES, prior.dimension, seed, "subspace probes"))
        x = prior.from_scores((_PROBE_SCALE * scores).clip(-prior.cut, prior.cut))
        points = np.concatenate([x @ self._basis.T @ self._basis, x])
        centre, whole = np.split(model.solve(points, forgiving=True).signals, 2)
        works = np.isfinite(centre[:, 0] + whole[:, 0])
        moves = (whole - centre)[works] * np.sqrt(model.likelihood.metric(centre[works]))
        lengths = np.linalg.norm(moves, axis=1)
        if is_far := lengths.max(initial=0) > max(_DISTINCT, _SURPRISING * usual):
            self.outlier = x[works][lengths.argmax()]
        return bool(is_far)


def find_subspace(experiments: Sequence[Experiment], thorough: bool) -> Subspace | None:
    """Return a subspace if the coordinates are many, and half of them or fewer do. Collective."""
    prior, run = experiments[0].prior, experiments[0].run
    if prior.n_gaussian <= MANY_COORDINATES or prior.is_wide or not run.settings.surrogate:
        return None
    if prior.ratio and not prior.linear.any():  # It depends on the other combinations too.
        return None
    if run.settings.failures == "exclude":  # No gradient shows where the model fails.
        return None
    h = [experiment.first_h for experiment in experiments]
    models = list(map(ForwardModel, experiments, h))
    if not all(model.likelihood.is_regular for model in models):  # Noise deviations mean nothing.
        return None
    bases, _ = draw(Proposal(prior), _MAX_JACOBIANS, run.settings.seed, "subspace")
    steps = _STEP * np.vstack([np.zeros(prior.dimension), np.diag(prior.gaussian)[prior.gaussian]])
    best: Subspace | None = None
    typical: list[Array] = []
    rare: list[Array] = []
    while True:
        outlier = best.outlier if best else None
        new = bases[len(typical) :][: max(len(typical), 1)] if outlier is None else [outlier]
        count = len(new) * len(steps) + 3 * _FEW_CHECKS + 2 * _PROBES
        is_over = not len(new) or len(rare) == _MAX_SURPRISES
        if is_over or not models[0].affords(2 * len(models) * count):
            break
        found = [np.hstack([_jacobian(model, x + steps) for model in models]) for x in new]
        (typical if outlier is None else rare).extend(found)
        weighted = [one / math.sqrt(len(typical)) for one in typical]
        weighted += [one * math.sqrt(_PROBE_SHARE) for one in rare]
        subspace = Subspace(experiments, np.hstack(weighted))
        if subspace.dimension > prior.dimension / 2:
            break
        accepted = _ACCEPTED_SHARE * run.aim
        if subspace.check(h, False) <= accepted and subspace.check(h, thorough) <= accepted:
            return subspace
        # No slope shows a jump.
        is_jump = best and outlier is not None and subspace.dimension <= best.dimension
        if is_jump or subspace.dimension > _WORKABLE:
            break
        best = subspace
    return best if prior.dimension > _WORKABLE else None


def _rotated(prior: Prior) -> Array:
    """Mark the coordinates that are combined. Linear ones are not mixed with others."""
    return prior.linear if prior.linear.any() else prior.gaussian


def _jacobian(model: ForwardModel, points: Array) -> Array:
    """Return a row for each coordinate, from a point and its steps along the Gaussian ones."""
    signals = model.solve(points).signals
    slopes = (signals[1:] - signals[0]) * np.sqrt(model.likelihood.metric(signals[:1])) / _STEP
    jacobian = np.zeros((model.prior.dimension, min(slopes.shape)))
    # Only the products of the rows matter, so a long record leaves a square factor.
    jacobian[model.prior.gaussian] = np.linalg.qr(slopes.T, "r").T
    return jacobian


def _leading(jacobians: Array, gaussian: Array, allowance: float) -> Array:
    """Return orthonormal rows: the leading combinations of the `gaussian` axes, and the others."""
    rows = np.eye(len(gaussian))[~gaussian]
    if not gaussian.any():
        return rows
    vectors, slopes, _ = np.linalg.svd(jacobians[gaussian], full_matrices=False)
    count = max(int(np.sum(np.cumsum(slopes[::-1] ** 2) > allowance)), 1)
    combinations = np.zeros((count, len(gaussian)))
    combinations[:, gaussian] = vectors[:, :count].T
    return np.vstack([combinations, rows])
