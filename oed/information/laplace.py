"""Inner points aimed at each posterior's modes: the scheme for small noise."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.information import mixture
from oed.information.evidence import Outer
from oed.information.fresh import FreshLoop
from oed.information.modes import Posteriors, add_diagonal, pick_starts, solve
from oed.nested.loop import Tile, blocks
from oed.response.response import Response
from oed.run import Cost
from oed.sampling.points import sobol, uniform

_MAX_EFFORT = 64


class LaplaceLoop(FreshLoop):
    """Importance sampling from Laplace approximations, on scrambled Sobol' points.

    The modes are found from the data alone, starting at the local maxima of the posterior over
    a pool of prior points. So the own theta stays a fair test of whether all were found.

    Parameters
    ----------
    effort : int
        Multiplies the size of the pool and the number of starts.
    """

    name = "Laplace importance sampling"
    averaged = wide_outer = False
    inner_block = 4

    def __init__(
        self, response: Response, stream: tuple[str, ...], given: int = 0, effort: int = 1
    ) -> None:
        super().__init__(response, stream, given)
        self.effort = effort
        # A pool that depends on the outer theta is paid for by every outer point.
        self._pool_size = effort * (next_power_of_two(8 * self.free.dimension) if given else 256)
        self._starts = 3 * effort
        self._pool = self._pool_signals = self._neighbours = np.empty(0)

    def entries(self) -> int:
        """Return roughly how many numbers describe one outer point and its mixture."""
        return super().entries() + 2 * (self.free.dimension + 1) ** 2

    def applied_to(self, response: Response) -> LaplaceLoop:
        """Return a new loop with these random numbers for another response."""
        return LaplaceLoop(response, self.stream, self.given, self.effort)

    def stronger(self) -> LaplaceLoop | None:
        """Return a loop with a larger pool and more starts."""
        if self.effort >= _MAX_EFFORT:
            return None
        return LaplaceLoop(self.response, (*self.stream, "again"), self.given, 4 * self.effort)

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, with a typical search for the modes."""
        outer = self.run.settings.replicates * n_outer
        searched = 2 * self._starts * (self.free.dimension + 1) + self._pool_size * bool(self.given)
        sampling = super().cost(n_outer, n_inner + searched)
        scoring = outer * self._pool_size * (5 + self.response.width)
        return Cost(sampling.work + scoring, sampling.evaluations)

    def prepare(self, n_inner: int) -> None:
        """Lay out the pool, once."""
        if len(self._pool):
            return
        from scipy import spatial  # Slow to import, and most runs never get here.

        dimension = self.free.dimension
        u = sobol(self.keys("pool", range(1)), 0, self._pool_size, dimension)
        self._pool = np.ascontiguousarray(self.free.sample_wide(u)[0])
        nearest = min(2 * dimension + 1, self._pool_size)
        self._neighbours = spatial.KDTree(u[0]).query(u[0], nearest)[1][:, 1:].copy()
        if not self.given:
            parts = np.array_split(self._pool, 8)
            self._pool_signals = np.concatenate(self.run.map("mapping modes", self.response, parts))

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments of `tile`, and fit a mixture to each posterior."""
        outer = self.simulate(tile)
        x, signal, data = outer.x, outer.signal, outer.data

        def signals(owner: Array, free: Array) -> Array:
            self.run.charge(free[..., 0].size * (300 + 10 * self.response.width))
            return self.response(self.complete(x[owner], free))

        posteriors = Posteriors(signals, self.response.likelihood, self.free, data)
        modes = posteriors.climb(*self._find_starts(tile, x, data))
        mixtures = mixture.build_mixtures(modes, len(x))
        own_x = x[:, self.given :]
        own_weight = self._log_weight(mixtures, own_x[:, None])[:, 0]
        control = self._control(own_x, *posteriors.linearize(np.arange(len(x)), own_x, signal))
        return outer._replace(own_weight=own_weight, control=control, proposals=mixtures)

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return draws from the mixtures; the first Sobol' coordinate picks the component."""
        u = np.ascontiguousarray(self.unit_points(tile, start, stop, self.free.dimension + 1))
        x = self.free.sample(u[..., 1:])
        mixture.draw(outer.proposals, self.free.bound, u, x)
        return x, self._log_weight(outer.proposals, x)

    @property
    def _draw_work(self) -> int:
        return 60 + 80 * self.free.dimension

    def _log_weight(self, mixtures: mixture.Mixtures, x: Array) -> Array:
        log_prior = self.free.log_shape(x) + self.free.log_peak
        ratio = mixture.density(mixtures, self.free.bound, np.ascontiguousarray(x), log_prior)
        return np.asarray(-np.log(ratio + mixture.PRIOR_SHARE))

    def _find_starts(self, tile: Tile, x: Array, data: Array) -> tuple[Array, Array]:
        """Return the owner and the position of each start."""
        response, log_prior = self.response, self.free.log_shape(self._pool)
        owners, picks = [], []
        for start, stop in blocks(0, len(x), self._pool_size * response.width):
            if self.given:
                signals = response(self.complete(x[start:stop], self._pool[None]))
            else:
                signals = self._pool_signals[None]
            scores = response.likelihood.log_density(data[start:stop], signals) + log_prior
            self.run.charge(scores.size * (5 + response.width))
            owner, pick = pick_starts(scores, self._neighbours, self._starts)
            owners.append(owner + start)
            picks.append(pick)
        owner = np.concatenate(owners)
        # Starts are moved a little, or outer points that share one would repeat its solves.
        nudge = uniform(self.point_keys("nudge", tile), 0, 1, self.free.dimension)[owner, 0]
        return owner, self._pool[np.concatenate(picks)] * (1 - 1e-3 * nudge)

    def _control(self, x: Array, score: Array, fisher: Array) -> Array:
        """Return the part of the information that a linear model owes to the noise.

        Given theta, the score has mean zero and the Fisher information as its covariance, so
        this has mean zero for any model.
        """
        prior_precision = np.where(self.free.gaussian, 1.0, 3.0)  # One over the variance.
        precision = add_diagonal(fisher, prior_precision)
        step = solve(precision, score)
        trace = np.einsum("nii->n", np.linalg.solve(precision, fisher))
        return np.asarray(np.einsum("nd,nd->n", step, prior_precision * x - score / 2) + trace / 2)
