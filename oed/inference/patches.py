"""Polynomials that stand in for an expensive likelihood where the posterior lies, one per mode."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csgraph

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.discrepancy import Discrepancy, compare
from oed.inference.importance import Draws
from oed.inference.squares import IMPOSSIBLE, Squares
from oed.inference.target import Target
from oed.problem.prior import MAX_SCORE, Coordinates
from oed.problem.samples.mixture import Mixture
from oed.run import Cost, Limit, Run
from oed.sampling.points import root_key, sobol
from oed.surrogates.interpolant import Interpolant

#: Components belong to one patch if they are within this many of their joint deviations.
_TOUCHING = 4.0

#: A patch is fitted to a region this much wider than its part of the posterior, and gives no
#: likelihood beyond this many of its own deviations.
_WIDTH, _RIM = 1.2, 8.0

_MOST_PATCHES, _MOST_NODES = 32, 3000

#: Points of the check, at least and for each component. They are few, hence a margin on the result.
_CHECKS, _CHECKS_EACH, _MARGIN = 128, 32, 1.5

#: Growth ends if the error has not halved since the nodes were this many times fewer, once there
#: are so many for each coordinate and patch.
_STALLED, _PATIENCE = 3, 40

#: Directions in which the residuals vary by less than this are taken as constant.
_NEGLIGIBLE = 1e-9

_BATCH = 4096


class Patches:
    """A `LogLikelihood` by polynomials. Creating one is collective.

    Attributes
    ----------
    error : Discrepancy
        From the truth, on `checked` points to which nothing was fitted.
    """

    def __init__(self, target: Target, groups: list[Mixture], drawn: Draws, goal: Discrepancy):
        self.run: Run = target.run
        squares = Squares(target, drawn.z)
        self._patches = [_Patch(importance.merge(group), squares) for group in groups]
        self._homes = importance.join(*((1.0, patch.gaussian) for patch in self._patches))
        self.checked, homes = len(drawn.z), self._home(drawn.z)
        history: list[tuple[int, float]] = []
        while True:
            error, parts = compare(drawn, self(drawn.z))
            self.error = error.scaled(_MARGIN)
            history.append((self.nodes, min([error.shape, *(best for _, best in history[-1:])])))
            earlier = [best for nodes, best in history if nodes * _STALLED <= self.nodes]
            is_late = self.nodes > _PATIENCE * target.dimension * len(groups)
            is_stalled = is_late and bool(earlier) and history[-1][1] > earlier[-1] / 2
            if self.error.is_within(goal) or is_stalled or self.nodes > _MOST_NODES:
                break
            blame = np.bincount(homes, parts, len(groups))
            worst = [self._patches[index] for index in np.flatnonzero(blame >= blame.max() / 4)]
            if target.limit(2 * self.nodes) or not sum(patch.grow() for patch in worst):
                break
        for patch in self._patches:
            patch.finish()

    @property
    def nodes(self) -> int:
        """The evaluations that the polynomials pass through."""
        return sum(patch.interpolant.n_nodes for patch in self._patches)

    @property
    def work(self) -> float:
        """The work of one evaluation."""
        return max(patch.work for patch in self._patches)

    def __call__(self, z: Array) -> Array:
        """Return the log likelihood of each measurement."""
        if len(self._patches) == 1:
            return self._patches[0](z)
        homes = self._home(z)
        parts = [patch(z[homes == index]) for index, patch in enumerate(self._patches)]
        return np.concatenate(parts)[np.argsort(np.argsort(homes, kind="stable"))]

    def solve(self, z: Array) -> Array:
        """Return the same, spread over the ranks and counted. Collective."""

        def counted(batch: Array) -> Array:
            self.run.charge(self.work * len(batch))
            return self(batch)

        batches = np.array_split(z, math.ceil(len(z) / _BATCH))
        return np.concatenate(self.run.map("sampling the posterior", counted, batches))

    def limit(self, count: int) -> Limit | None:
        """Return the limit that `count` more points would pass. Collective."""
        return self.run.limit_passed_by(Cost(int(self.work * count), 0))

    def _home(self, z: Array) -> Array:
        return np.asarray(np.argmax(self._homes.log_terms(z), axis=0))


def fit_patches(target: Target, core: Mixture, goal: Discrepancy) -> Patches | None:
    """Return polynomials for a posterior like `core`, which may miss the `goal`. Collective."""
    offsets = core.mean[:, None] - core.mean
    distances = [
        np.einsum("kd,kd->k", row, np.linalg.solve(own + core.covariance, row[..., None])[..., 0])
        for row, own in zip(offsets, core.covariance, strict=True)
    ]
    count, labels = csgraph.connected_components(np.array(distances) < _TOUCHING**2)
    checks = next_power_of_two(max(_CHECKS, _CHECKS_EACH * min(len(labels), _MOST_PATCHES)))
    if count > _MOST_PATCHES or target.limit(2 * checks + 4 * count * target.dimension):
        return None
    u = sobol(root_key(target.run.settings.seed, "patches"), 0, checks, target.dimension + 1)[0]
    drawn = importance.draw(target, importance.defended(core, with_prior=False), u)
    groups = [importance.select(core, labels == label) for label in range(count)]
    return Patches(target, groups, drawn, goal)


class _Patch:
    """An interpolant of `squares`, in the principal axes of one Gaussian."""

    def __init__(self, gaussian: Mixture, squares: Squares) -> None:
        self.gaussian, self._squares = gaussian, squares
        variances, axes = np.linalg.eigh(gaussian.covariance[0])
        sd = _WIDTH * np.sqrt(variances.clip(1e-15 * variances[-1]))
        self._out, self._in = (axes * sd).T, axes / sd
        self._is_constant = squares.is_constant
        self._coefficients: Array = np.empty(0)
        coordinates = Coordinates(np.ones(len(sd), bool), MAX_SCORE)
        self.interpolant = Interpolant(coordinates, np.ones(len(self._is_constant)))
        self._add(self.interpolant.first_terms())

    @property
    def work(self) -> float:
        return 50 + self.interpolant.work(len(self._is_constant))

    def __call__(self, z: Array) -> Array:
        x = (z - self.gaussian.mean[0]) @ self._in
        values = self.interpolant(x, self._coefficients)
        terms = np.where(self._is_constant, values, -(values**2) / 2)
        log_likelihoods = np.add.reduceat(terms, np.flatnonzero(self._is_constant), axis=1)
        log_likelihoods[np.any(abs(x) > _RIM, axis=1)] = -np.inf
        return np.asarray(log_likelihoods)

    def grow(self) -> int:
        """Add terms, and return how many were tried."""
        terms = self.interpolant.propose(max(len(self._in), self.interpolant.n_nodes // 3))
        if terms:
            self._add(terms)
        return len(terms)

    def finish(self) -> None:
        """Rotate each measurement's residuals, which keeps their length, into as few as will do."""
        columns, marks = [], []
        for block in np.split(self._coefficients, np.flatnonzero(self._is_constant)[1:], axis=1):
            left, lengths, _ = np.linalg.svd(block[:, 1:], full_matrices=False)
            columns += [block[:, :1], (left * lengths)[:, lengths > _NEGLIGIBLE]]
            marks += [True] + [False] * columns[-1].shape[1]
        self._coefficients, self._is_constant = np.hstack(columns), np.array(marks)
        del self._squares  # It may hold the basis of a long record.

    def _add(self, terms: list[tuple[int, ...]]) -> None:
        values = self._squares(self.gaussian.mean[0] + self.interpolant.nodes(terms) @ self._out)
        values[values.min(axis=1) < IMPOSSIBLE / 2] = np.nan
        self.interpolant.add(terms, values)
        self._coefficients = self.interpolant.coefficients
