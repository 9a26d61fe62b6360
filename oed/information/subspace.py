"""The few combinations of many Gaussian coordinates that the model depends on.

They are the leading singular vectors of Jacobians at random points (Constantine's active
subspace). A standard normal is the same in any rotated frame, so the other combinations can be
held at zero, and the rest of the estimator meets a small problem. What that costs is measured on
further points.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import linalg

from oed.arrays import Array, next_power_of_two
from oed.problem.definition import Discretized
from oed.problem.prior import Chart, Prior
from oed.problem.proposal import Proposal
from oed.problem.tilted import TiltedPrior
from oed.response.forward import Experiment, TrueModel
from oed.response.sampling import draw, unseen_share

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


class Subspace:
    """An experiment in fewer coordinates. Those that are not Gaussian are all kept.

    Attributes
    ----------
    experiment : Experiment
        The reduced one.
    error, unseen : float
        From the last `check`: the bound on the change in the EIG, and the share of the prior that
        its points could all have missed.
    """

    def __init__(self, full: Experiment, jacobians: Array) -> None:
        prior, self._full = full.prior, full
        # Parameters of interest and nuisance parameters must keep coordinates of their own.
        sides = slice(prior.n_interest), slice(prior.n_interest, None)
        allowance = _DROPPED_SHARE * full.run.aim / 2
        bases = [_leading(jacobians[side], prior.gaussian[side], allowance) for side in sides]
        self._basis = basis = linalg.block_diag(*bases)
        gaussian = ~basis[:, ~prior.gaussian].any(axis=1)
        breaks = {int(basis[:, axis].argmax()): places for axis, places in prior.breaks.items()}
        chart = Chart(gaussian, len(bases[0]), lambda x: prior.theta(x @ basis), breaks)
        reduced = Prior([chart], prior.n_parameters, prior.cut)
        self.experiment = dataclasses.replace(full, prior=reduced, memo={})
        self.dimension, self.error, self.unseen = len(basis), math.inf, 1.0
        self._checked: tuple[float | None, int] | None = None

    @property
    def note(self) -> str:
        """The shortcut, in words."""
        count = self._full.prior.dimension
        return f"{self.dimension} combinations of the prior's {count} coordinates are kept"

    def theta(self, x: Array, random: np.random.Generator) -> Array:
        """Return all parameters at `x`, with the dropped combinations drawn from their prior."""
        prior, basis = self._full.prior, self._basis
        scores = random.normal(size=(*x.shape[:-1], prior.dimension))
        return prior.theta(scores + (x - scores @ basis.T) @ basis)

    def check(self, h: float | None, thorough: bool = True) -> float:
        """Measure and return `error` at resolution `h`. Collective.

        The signal moves by d when the dropped part of a point is put back. The part of d that is
        odd in it has mean zero given the kept part, and so acts at second order only.
        """
        model, run = TrueModel(self._full, h), self._full.run
        count = min(next_power_of_two(_CHECKS_PER_TOL / run.aim), _MOST_CHECKS)
        count = count if thorough and not model.expensive else _FEW_CHECKS
        if self._checked == (h, count):
            return self.error
        proposal = Proposal(self._full.prior)
        x, weights = draw(proposal, count, run.settings.seed, "subspace check")
        kept = x @ self._basis.T @ self._basis
        signals = model.solve(np.concatenate([kept, x, 2 * kept - x])).signals
        centre, *sides = np.split(signals, 3)
        moves = (sides - centre) * np.sqrt(model.likelihood.metric(centre))
        whole = weights @ np.square(moves).sum(axis=2).mean(axis=0)
        even = weights @ np.square(moves.mean(axis=0)).sum(axis=1)
        self.error = float(math.sqrt(even * min(model.width, self.dimension)) + whole)
        self.unseen, self._checked = unseen_share(proposal, count), (h, count)
        return self.error


def find_subspace(experiment: Experiment, thorough: bool = True) -> Subspace | None:
    """Return a subspace if the coordinates are many, and half of them or fewer do. Collective."""
    prior, run, family = experiment.prior, experiment.run, experiment.problem.model
    if prior.n_gaussian <= MANY_COORDINATES or not run.settings.surrogate:
        return None
    if isinstance(prior, TiltedPrior):  # Its tilt depends on the other combinations too.
        return None
    h = run.settings.h or (family.coarsest if isinstance(family, Discretized) else None)
    model, best = TrueModel(experiment, h), None
    bases, _ = draw(Proposal(prior), _MAX_JACOBIANS, run.settings.seed, "subspace")
    steps = _STEP * np.vstack([np.zeros(prior.dimension), np.diag(prior.gaussian)[prior.gaussian]])
    jacobians: list[Array] = []
    while len(jacobians) < _MAX_JACOBIANS:
        new = bases[len(jacobians) :][: max(len(jacobians), 1)]
        if not model.affords(2 * (len(new) * len(steps) + 3 * _FEW_CHECKS)):
            break
        for base in new:
            signals = model.solve(base + steps).signals
            slopes = (signals[1:] - signals[0]) * np.sqrt(model.likelihood.metric(signals[:1]))
            jacobians.append(np.zeros((prior.dimension, min(slopes.shape))))
            # Only the products of its rows matter, so a long record leaves a square factor.
            jacobians[-1][prior.gaussian] = np.linalg.qr(slopes.T / _STEP, "r").T
        subspace = Subspace(experiment, np.hstack(jacobians) / math.sqrt(len(jacobians)))
        if subspace.dimension > prior.dimension / 2:
            break
        accepted = _ACCEPTED_SHARE * run.aim
        if subspace.check(h, False) <= accepted and subspace.check(h, thorough) <= accepted:
            return subspace
        if subspace.dimension > _WORKABLE:
            break
        best = subspace
    return best if prior.dimension > _WORKABLE else None


def _leading(jacobians: Array, gaussian: Array, allowance: float) -> Array:
    """Return orthonormal rows: the axes that are not Gaussian, and the leading combinations."""
    rows = np.eye(len(gaussian))[~gaussian]
    if not gaussian.any():
        return rows
    vectors, slopes, _ = np.linalg.svd(jacobians[gaussian], full_matrices=False)
    count = max(int(np.sum(np.cumsum(slopes[::-1] ** 2) > allowance)), 1)
    combinations = np.zeros((count, len(gaussian)))
    combinations[:, gaussian] = vectors[:, :count].T
    return np.vstack([combinations, rows])
