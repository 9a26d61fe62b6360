"""What the schemes that aim their inner points at each posterior have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.nested.controls import MAX_CROSSED
from oed.nested.loop import Tile, blocks
from oed.posterior.modes import Posteriors, neighbour_graph, pick_starts
from oed.posterior.systems import add_diagonal
from oed.run import Cost
from oed.sampling.points import sobol, uniform
from oed.schemes.evidence import Outer
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.task import Task

#: A pool that depends on the outer theta is paid for by every outer point, so it has only this
#: many points for each free coordinate.
_POOL_PER_COORDINATE = 8

#: Each stronger search multiplies the pool and the starts by this, up to a limit.
_EFFORT_STEP, _MAX_EFFORT = 4, 64

#: Points whose posteriors set a control variate. A poor choice costs speed, but not accuracy.
_TYPICAL = 8

#: The interpreter's work on a round of a climb, for each call of the response in it; and
#: that with a likelihood that builds SciPy's distributions anew for every slope.
_CALL_WORK, _SCIPY_CALL_WORK = 50_000, 3_000_000

#: Starts are moved this much, or outer points that share one would repeat its solves.
_NUDGE = 1e-3


class ImportanceSampling(FreshPrior):
    """Inner points from a density that is fitted to each posterior, on scrambled Sobol' points.

    The fit is made from the data alone, starting at the local maxima of the posterior over a pool
    of prior points. So the own theta stays a fair test of whether all modes were found.
    """

    averaged = False
    inner_block = 4

    #: Points of the pool, and how many of its local maxima are climbed from.
    pool, starts = 256, 3

    def __init__(self, task: Task) -> None:
        # Weights would add noise to a nearly constant integrand, unless a regime needs them.
        self.weighted = task.proposal.components is not None
        super().__init__(task)
        own_pool = next_power_of_two(_POOL_PER_COORDINATE * self.free.dimension)
        self._pool_size = task.effort * (own_pool if task.given else self.pool)
        self._starts = task.effort * self.starts
        self._pool = self._pool_signals = self._neighbours = self._informed = np.empty(0)

    @abstractmethod
    def fit(self, outer: Outer, owner: Array, starts: Array) -> Any:
        """Return the `proposals` of the outer points, as plain data, given points to climb from."""

    @abstractmethod
    def log_weight(self, outer: Outer, x: Array) -> Array:
        """Return the log of the prior density over the proposals', at points (n, m, free)."""

    def entries(self) -> int:
        return super().entries() + 2 * (self.free.dimension + 1) ** 2

    def stronger(self) -> ImportanceSampling | None:
        """Return a loop with a larger pool and more starts."""
        stream, effort = f"{self.task.stream} again", _EFFORT_STEP * self.task.effort
        if effort > _MAX_EFFORT:
            return None
        return type(self)(self.task._replace(stream=stream, effort=effort))

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, with a typical search for the modes."""
        outer = self.run.settings.replicates * n_outer
        searched = 2 * self._starts * (self.free.dimension + 1) + self._pool_size * bool(self.given)
        sampling = super().cost(n_outer, n_inner + searched)
        scoring = outer * self._pool_size * (4 + self.term_work)
        return Cost(sampling.work + int(scoring), sampling.evaluations)

    def prepare(self, n_inner: int) -> None:
        """Lay out the pool, once."""
        if len(self._pool):
            return
        u = sobol(self.keys("pool", range(1)), 0, self._pool_size, self.free.dimension)[0]
        self._pool = np.ascontiguousarray(self.proposal.sample(u))
        self._neighbours = neighbour_graph(u)
        if self.response.prior.dimension > MAX_CROSSED:
            (self._informed,) = self.run.map("slopes", self._informed_forms, [_TYPICAL])
        if not self.given:
            parts = np.array_split(self._pool, 8)
            self._pool_signals = np.concatenate(self.run.map("mapping modes", self.response, parts))

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments of `tile`, and fit a proposal to each posterior."""
        outer = self.aim(tile, self.simulate(tile))
        likelihood = self.response.likelihood
        if not (is_exact := likelihood.exact_scores(self.response.width)).any():
            return outer
        own_x = outer.x[:, self.given :]
        information = likelihood.information(outer.signal) * is_exact
        score, fisher, jacobian = self.posteriors(outer).linearize(
            np.arange(len(own_x)), own_x, outer.signal, information
        )
        if not is_exact.all():
            exact = likelihood.score(outer.data, outer.signal) * is_exact
            score = np.einsum("ndk,nk->nd", jacobian, exact)
        control, own_mode = self._linear_model(own_x, score, fisher)
        return outer._replace(control=control, own_mode=own_mode)

    def aim(self, tile: Tile, outer: Outer) -> Outer:
        """Return the experiments with their proposals, and the weights of their own theta."""
        outer = outer._replace(proposals=self.fit(outer, *self._find_starts(tile, outer)))
        own_weight = self.log_weight(outer, outer.x[:, None, self.given :])[:, 0]
        return outer._replace(own_weight=own_weight)

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return the usual controls, and the quadratics in a linear model's information."""
        others = super().controls(tile, outer)
        if not len(self._informed):
            return others
        x = outer.x[:, self.given :]
        means = np.einsum("kdd,d->k", self._informed, self.free.variance)[:, None]
        terms = outer.weight * (np.einsum("knd,nd->kn", x @ self._informed, x) - means)
        return [*others, terms]

    def posteriors(self, outer: Outer) -> Posteriors:
        """Return the posteriors of the free coordinates, given the data of the outer points."""
        call_work = _CALL_WORK if self.response.likelihood.is_regular else _SCIPY_CALL_WORK

        def signals(owner: Array, free: Array) -> Array:
            self.run.charge(call_work + free[..., 0].size * self._step_work)
            return self.response(self.complete(outer.x.take(owner, 0), free))

        return Posteriors(signals, self.response.likelihood, self.free, outer.data)

    @property
    def _draw_work(self) -> int:
        return 60 + (80 + 2 * self.free.dimension) * self.free.dimension

    @property
    def _step_work(self) -> int:
        """The linear algebra that goes with each evaluation in a climb."""
        return 300 + 10 * int(self.term_work) + self.free.dimension**2 // 8

    def _find_starts(self, tile: Tile, outer: Outer) -> tuple[Array, Array]:
        """Return the owner and the position of each start."""
        response, log_prior = self.response, self.free.log_shape(self._pool)
        x, data, owners, picks = outer.x, outer.data, [], []
        entries = response.width if self.given else response.likelihood.pair_entries
        for start, stop in blocks(0, len(x), self._pool_size * entries):
            if self.given:
                signals = response(self.complete(x[start:stop], self._pool[None]))
            else:
                signals = self._pool_signals[None]
            scores = response.likelihood.log_density(data[start:stop], signals) + log_prior
            self.run.charge(scores.size * (4 + self.term_work))
            owner, pick = pick_starts(scores, self._neighbours, self._starts)
            owners.append(owner + start)
            picks.append(pick)
        owner = np.concatenate(owners)
        keys = self.point_keys("nudge", tile)[outer.rows]
        nudge = uniform(keys, 0, 1, self.free.dimension)[owner, 0]
        return owner, self._pool[np.concatenate(picks)] * (1 - _NUDGE * nudge)

    def _informed_forms(self, count: int) -> Array:
        """Return the matrix of the squared posterior mean, for each kind of coordinate apart.

        It is that of the model linearized at `count` points.
        """
        x, signal = self.response.validation.x[:count], self.response.validation_signals[:count]
        likelihood = self.response.likelihood
        medians = np.full((len(x), likelihood.noise_dimension(self.response.width)), 0.5)
        data = likelihood.simulate(signal, medians)
        posteriors = self.posteriors(Outer(x, signal, data, *np.zeros((3, len(x)))))
        _, fisher, _ = posteriors.linearize(
            np.arange(len(x)), x[:, self.given :], signal, likelihood.metric(signal)
        )
        precision, gaussian = self.free.precision, self.free.gaussian
        resolved = np.linalg.solve(add_diagonal(fisher, precision), fisher).mean(axis=0)
        kinds = [kind for kind in (gaussian, ~gaussian) if kind.any()]
        return np.array([precision[:, None] * resolved * np.outer(kind, kind) for kind in kinds])

    def _linear_model(self, x: Array, score: Array, fisher: Array) -> tuple[Array, Array]:
        """Return the information that a linear model owes to the noise, and its log evidence.

        Given theta, the score has mean zero and the Fisher information as its covariance, so
        the first has mean zero for any model.
        """
        free, pull = self.free, self.free.precision * x
        precision = add_diagonal(fisher, self.free.precision)
        solved = np.linalg.solve(precision, np.dstack([score, pull, fisher]))
        step, back, trace = solved[..., 0], solved[..., 1], np.einsum("nii->n", solved[..., 2:])
        control = np.einsum("nd,nd->n", step, pull - score / 2) + trace / 2
        rise = np.einsum("nd,nd->n", step - back, score - pull) / 2
        volume = (free.dimension * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2
        return control, free.log_shape(x) + free.log_peak + rise + volume
