"""Importance sampling for a process that the model is not linear in, on the model itself.

No polynomial follows hundreds of coordinates, and no search can afford their Jacobians. The data
inform only a subspace (Cui and others, 2014), so the inner points follow a Gaussian at the
posterior's mode there, and the prior in all other directions. The subspace and the slopes only aim
the points: they come from the coarsest level, and their errors cost efficiency and not accuracy.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, Keys, previous_power_of_two
from oed.forward.model import ForwardModel
from oed.nested.loop import Tile
from oed.response.interface import AbstractResponse
from oed.run import Cost
from oed.sampling.normal import normal_scores
from oed.sampling.points import sobol
from oed.schemes.evidence import Outer
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.task import Task

#: The subspace comes from the Jacobians at so many points and their mirror images.
_PAIRS, _STEP = 2, 1e-4

#: The directions that are left to the prior hold this share of the information.
_UNINFORMED = 5e-4

#: Unless a limit on evaluations is stated, a run spends at most this share of the default one. It
#: then has an inner point for every so many directions, since those are solved on a finer level.
_SPENT, _DIRECTIONS_EACH = 0.25, 8


class _Subspace(NamedTuple):
    """Orthonormal `directions` in the free normal scores, and the `models` that give slopes.

    Attributes
    ----------
    resolved
        The mean share of the prior's variance along them that the data take away, as a matrix.
    has_fold
        Whether two Jacobians are opposed, so that unlike processes may give like data.
    fits
        What `Informed._fit` gave for each experiment so far, by its key. Finer levels take it over,
        so they need no slopes, and their differences are on the very same points.
    """

    models: list[ForwardModel]
    directions: Array
    resolved: Array
    has_fold: bool
    fits: dict[int, tuple[Array, Array, float]]


def _antithetic(keys: Keys, start: int, stop: int, dimension: int) -> Array:
    """Return Sobol' points, each followed by its mirror image. Most of the variance is odd."""
    rows = np.arange(start, stop)
    u = sobol(keys, start // 2, (stop + 1) // 2, dimension)[:, rows // 2 - start // 2]
    return np.where(rows[:, None] % 2, 1 - u, u)


class Informed(FreshPrior):
    """Each proposal is found from near the experiment's own theta, so a second mode is not sought.

    The scheme gives up where the model's Jacobians show a fold, which such a mode needs.
    """

    name = "importance sampling in the informed subspace"
    preferred, averaged, weighted = True, False, False
    first_outer, first_inner, inner_block = 2, 4, 4
    posterior_outer, posterior_points, draws_posterior = 4, 32, True
    outer_points = inner_points = staticmethod(_antithetic)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._found, run = _subspace(task), self.run
        centre = self.response.prior.from_scores(np.zeros((1, self.response.prior.dimension)))
        (self._offset,) = run.map("slopes", lambda x: self.response(x) - self._coarse(x), [centre])
        if not run.settings.max_evaluations and math.isfinite(run.evaluation_limit):
            count = max(len(self._found.directions) // _DIRECTIONS_EACH, 2 * self.first_inner)
            self.max_inner = previous_power_of_two(count)
            each = self.cost(1, self.max_inner).evaluations
            self.max_outer = previous_power_of_two(
                max(int(_SPENT * run.evaluation_limit / each), 2)
            )

    @staticmethod
    def suits(task: Task) -> bool:
        """Tell whether no other scheme could serve, and this one can. Collective."""
        response = task.response
        is_suited = response.prior.is_wide and response.likelihood.is_regular
        return is_suited and not _subspace(task).has_fold

    def sizes_to_see(self, points: int) -> tuple[int, int]:
        """Ask for no more points: the result says what share of the prior they could miss."""
        return 1, 1

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, with the slopes of each experiment."""
        return super().cost(n_outer, n_inner + len(self._found.directions) + 3)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Grow, and remember the new fits on every rank."""
        super().extend(n_outer, n_inner)
        for tile, (outer, _) in self._kept.items():
            fits = zip(*outer.proposals, outer.control, strict=True)
            self._found.fits.update(zip(self.point_keys("fits", tile).tolist(), fits, strict=True))

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        """Yield draws from the proposals themselves, which take no solves."""
        x, log_weight = self.draw_inner(tile, outer, 0, self.posterior_points)
        yield outer, x, 0 * log_weight

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments of `tile`, and fit a Gaussian to each posterior."""
        outer, found = self.simulate(tile), self._found
        informed = self._scores(outer.x) @ found.directions.T
        fits = [
            found.fits.get(key) or self._fit(outer.take(np.array([row])))
            for row, key in enumerate(self.point_keys("fits", tile).tolist())
        ]
        modes, factors, control = map(np.array, zip(*fits, strict=True))
        outer = outer._replace(proposals=(modes, factors), control=control)
        return outer._replace(own_weight=self._log_weight(outer, informed[:, None])[:, 0])

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return draws from the prior, with their informed part from the proposals."""
        (modes, factors), directions = outer.proposals, self._found.directions
        normals = normal_scores(
            self.unit_points(tile, outer, start, stop, len(directions) + self.free.dimension)
        )
        first, scores = np.split(normals, [len(directions)], axis=2)
        informed = modes[:, None] + np.linalg.solve(
            factors.swapaxes(1, 2), first.swapaxes(1, 2)
        ).swapaxes(1, 2)
        scores = scores + (informed - scores @ directions.T) @ directions
        return self.free.from_scores(scores), self._log_weight(outer, informed)

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return none: the points are too few to fit any."""
        return []

    def _coarse(self, x: Array) -> Array:
        return np.hstack([model(x) for model in self._found.models])

    def _scores(self, x: Array) -> Array:
        return self.free.scores(x[:, self.given :])

    def _fit(self, outer: Outer) -> tuple[Array, Array, float]:
        """Return one posterior's mode, the factor of its precision, and its control variate."""
        found, likelihood = self._found, self.response.likelihood
        directions, scores = found.directions, self._scores(outer.x)
        own = directions @ scores[0]

        def solve(others: Array) -> Array:
            return self._coarse(self.complete(outer.x, self.free.from_scores(others)[None])[0])

        # The last point has the opposite part outside the subspace.
        steps = np.vstack([0 * scores, _STEP * directions, 2 * (own @ directions - scores)])
        signals = solve(scores + steps)
        slopes, outside = (signals[1:-1] - signals[0]) / _STEP, (signals[0] - signals[-1]) / 2
        outside += (outer.signal - signals[0] - self._offset)[0]  # What only this level sees.
        weighted = slopes * likelihood.metric(outer.signal)
        fisher, noise = weighted @ slopes.T, likelihood.score(outer.data, outer.signal)[0]
        inverse = np.linalg.inv(precision := fisher + np.eye(len(fisher)))
        step = inverse @ ((pull := slopes @ noise) - own)
        moved = outer.signal + solve(scores + step @ directions) - signals[0]
        score = likelihood.score(outer.data, moved)[0]
        step = step + inverse @ (slopes @ score - own - step)  # One more Gauss-Newton step.
        # What the noise adds to a linear model's information. Its mean is zero in any model.
        control = pull @ inverse @ (own - pull / 2 - weighted @ outside) + noise @ outside
        control += np.vdot(inverse, fisher) / 2
        is_exact = likelihood.exact_scores(outer.signal.shape[1]).all()
        # In a linear model, this much of the information is owed to theta.
        excess = own @ found.resolved @ own - np.trace(found.resolved)
        return own + step, np.linalg.cholesky(precision), float(control * is_exact + excess / 2)

    def _log_weight(self, outer: Outer, informed: Array) -> Array:
        modes, factors = outer.proposals
        normals = (informed - modes[:, None]) @ factors
        volumes = np.log(factors.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
        return np.asarray(np.sum(normals**2 - informed**2, axis=2) / 2 - volumes)


def _subspace(task: Task) -> _Subspace:
    """Return the one that all levels of the task's experiments share. Collective."""
    experiments = task.response.experiments
    known, key = experiments[0].subspaces, (task.given, *map(id, experiments))
    if key not in known:
        known[key] = _find_subspace(task.response, task.given)
    return known[key]  # type: ignore[no-any-return]


def _find_subspace(response: AbstractResponse, given: int) -> _Subspace:
    """Return the leading eigenvectors of the mean Fisher information. Collective."""
    prior = response.prior
    models = [ForwardModel(one, one.first_h, whole=True) for one in response.experiments]
    steps = _STEP * np.insert(np.eye(prior.dimension)[given:], 0, 0.0, axis=0)
    points, jacobians = prior.scores(response.validation.x[:_PAIRS]), []
    for scores in (*points, *-points):
        x = prior.from_scores(scores + steps)
        signals = np.hstack([one.solve(x).signals for one in models])
        scale = np.sqrt(response.likelihood.metric(signals[:1]))
        jacobians.append((signals[1:] - signals[0]) * scale / _STEP)
    variances, axes = np.linalg.eigh(np.mean([one @ one.T for one in jacobians], axis=0))
    gains = np.log1p(variances).cumsum()
    directions = axes.T[::-1][: max(int(np.sum(gains > _UNINFORMED * gains[-1])), 1)]
    slopes, unit = [directions @ one for one in jacobians], np.eye(len(directions))
    inverses = [np.linalg.inv(unit + one @ one.T) for one in slopes]
    pairs = itertools.combinations(range(len(slopes)), 2)
    turns = (np.linalg.eigvals(inverses[i] @ (unit + slopes[i] @ slopes[j].T)) for i, j in pairs)
    has_fold = any(one.real.min() <= 0 for one in turns)
    return _Subspace(models, directions, unit - np.mean(inverses, axis=0), has_fold, {})
