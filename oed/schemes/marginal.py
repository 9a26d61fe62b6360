"""A double loop in which the coordinates that the model is linear in are integrated out.

Given the few others, u, the data are Gaussian with the covariance S(u) = I + J(u)' J(u). So the
information is the mean of log det S / 2, and then that about u under this marginal likelihood: a
nested integral of few dimensions. This is Rao-Blackwellization (Casella and Robert, 1996).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from oed.arrays import Array
from oed.nested.controls import quadratics
from oed.nested.loop import Tile
from oed.nested.scheme import UnsuitedError
from oed.posterior.newton import laplace
from oed.problem.likelihood import SignalNoise
from oed.problem.prior import Coordinates
from oed.response.interface import AbstractResponse
from oed.run import Cost
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol, sobol
from oed.schemes.evidence import EvidenceLoop, Outer, sum_terms
from oed.schemes.task import Task

#: So many experiments in a row share their u: without aimed inner points, and with them.
_GROUP, _AIMED_GROUP = 16, 64

#: They are aimed if the data tell more of u than this, in nats: of one coordinate, and of several.
_SHARP_IN_ONE, _SHARP_IN_SEVERAL = 6.0, 2.5

#: A group's climb starts from the best of so many points, and takes about so many evaluations.
_POOL, _CLIMB = 16, 64

#: The aimed points have this many times the variance of the group's posteriors together.
_WIDENING = 1.5

#: Minus the log density of a point outside a bounded prior. Infinity would spoil the sums.
_OUTSIDE = 300.0

#: A tile is this large, since it factorizes at every inner point.
_TILE = 1024

#: Control variates take so many of the linear coordinates.
_CONTROLLED = 3


class _Gaussian(NamedTuple):
    """The data at one u: ``mean + given @ held + free @ slopes + sd * noise``."""

    mean: Array
    held: Array
    slopes: Array
    sd: Array
    factor: Array

    def residuals(self, data: Array, given: Array) -> Array:
        return data - self.mean - given @ self.held if given.size else data - self.mean

    def log_density(self, data: Array, given: Array) -> Array:
        residuals = self.residuals(data, given).T
        scores = linalg.blas.dtrsm(1.0, self.factor, residuals, lower=True, overwrite_b=True)
        return np.asarray(-np.einsum("kn,kn->n", scores, scores) / 2 - self.log_volume)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())


class Marginalized(EvidenceLoop):
    """Inner points from the prior of u, shared by the outer points of a replicate.

    Where those would miss the posterior, each group shares points about the mode of its mean log
    posterior. That is found from the data alone, so the own u still tests for another mode.
    """

    name = "Gaussian given the other parameters"
    preferred, weighted = True, False
    first_inner, posterior_points, draws_posterior = 16, 32, True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        prior = self.response.prior
        is_free = np.arange(prior.dimension) >= self.given
        self._linear, self.drawn = prior.linear, is_free & ~prior.linear
        self._held, self._is_free = ~is_free & prior.linear, is_free[prior.linear]
        self.free = Coordinates(prior.gaussian[self.drawn], prior.cut)
        self._has_own_sd = isinstance(self.response.likelihood, SignalNoise)
        self._width = self.response.width // (1 + self._has_own_sd)
        self._tables: tuple[Array, ...] = ()
        self._is_aimed, self._group = False, _GROUP

    @staticmethod
    def suits(task: Task) -> bool:
        """Tell whether some free coordinates are linear, in a polynomial under Gaussian noise."""
        response, likelihood = task.response, task.response.likelihood
        has_own_sd = isinstance(likelihood, SignalNoise) and np.all(likelihood.repeats == 1)
        is_gaussian = (likelihood.is_whitened or has_own_sd) and np.isinf(likelihood.cut)
        is_fitted = response.interpolant is not None and not response.rare
        return bool(is_gaussian and is_fitted and response.prior.linear[task.given :].any())

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, of which BLAS does most."""
        outer, width = self.run.settings.replicates * n_outer, self._width
        inner = n_inner * bool(self.free.dimension)
        is_apart = self._is_aimed or np.any(~self._linear & ~self.drawn)
        sharing = self._group if is_apart else min(n_outer, _TILE)
        factors = outer / self._group * (1 + _CLIMB * self._is_aimed) + outer * inner / sharing
        work = factors * (50_000 + width**3 / 8) + outer * (inner + 1) * width * (4 + width / 16)
        return Cost(int(work + 40 * outer * len(self._linear)), 0)

    def tiles(self, start: int, stop: int, n_inner: int) -> Iterator[Tile]:
        """Cut each replicate by itself, since each has inner points of its own."""
        return self.cut(start, stop, min(stop - start, _TILE) or 1)

    def prepare(self, n_inner: int) -> None:
        """Split the polynomial into mean and slopes. Refuse a noise whose size has such slopes."""
        if self._tables:
            return
        (self._tables,) = self.run.map("slopes", self._separate, [self.response])
        if np.abs(self._tables[1][:, 1:, self._width :]).max(initial=0.0) > 1e-7:
            raise UnsuitedError
        if self.free.dimension and not self.response.prior.ratio:
            trial = Tile(range(1), 0, _GROUP)
            (found,) = self.run.map(
                "slopes", lambda one: self._climb(self.draw_outer(one)), [trial]
            )
            sharp = _SHARP_IN_SEVERAL if self.free.dimension > 1 else _SHARP_IN_ONE
            self._is_aimed = bool(-np.log(found[1]).sum() / 2 > sharp)
            self._group = _AIMED_GROUP if self._is_aimed else _GROUP

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments. Their control is minus the information given u."""
        prior, linear, rows = self.response.prior, self._linear, np.arange(tile.start, tile.stop)
        keys, groups = self.keys("groups", tile.replicates), rows // self._group
        u = np.empty((tile.size, prior.dimension + self._width))
        is_shared = np.append(~linear, np.zeros(self._width, bool))
        u[:, ~is_shared] = self.outer_points(
            self.keys("outer", tile.replicates), tile.start, tile.stop, int(np.sum(~is_shared))
        )[0]
        if is_shared.any():
            shared = sobol(keys, int(groups[0]), int(groups[-1]) + 1, int(is_shared.sum()))
            u[:, is_shared] = shared[0, groups - groups[0]]
        x, data = prior.sample(u[:, : prior.dimension]), normal_scores(u[:, prior.dimension :])
        data, (own, gain) = np.array(data, order="C"), np.empty((2, len(x)))
        parts = _equal_rows(x[:, ~linear])
        gaussians = self._gaussians(x[[one.start for one in parts]])
        for part, gaussian in zip(parts, gaussians, strict=True):
            given, free = x[part][:, self._held], x[part][:, linear & ~self._held]
            data[part] = (
                gaussian.mean
                + given @ gaussian.held
                + free @ gaussian.slopes
                + gaussian.sd * data[part]
            )
            own[part] = gaussian.log_density(data[part], given)
            gain[part] = gaussian.log_volume - np.log(gaussian.sd).sum()
        self.run.charge(self.cost(tile.size, 0).work / self.run.settings.replicates)
        own_weight = self.free.wide_log_weight(x[:, self.drawn])
        outer = Outer(x, data, data, own, np.ones(len(x)), own_weight, -gain)
        if not self._is_aimed:
            return outer
        count = self.free.dimension
        modes, frames = np.empty((len(x), count)), np.empty((len(x), count, count))
        for part in parts:
            modes[part], variances, axes = self._climb(outer.take(np.arange(len(x))[part]))
            frames[part] = axes * np.sqrt(_WIDENING * variances * (2 - variances))
        own_u = x[:, None, self.drawn]
        normals = np.linalg.solve(frames, (own_u - modes[:, None]).swapaxes(1, 2)).swapaxes(1, 2)
        own_weight = self._log_weight(own_u, normals, frames)[:, 0]
        return outer._replace(proposals=(modes, frames), own_weight=own_weight)

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return values of the free part of u."""
        if not self.free.dimension:
            return np.empty((1, stop - start, 0)), np.zeros((1, stop - start))
        if not self._is_aimed:
            u = sobol(self.keys("inner", tile.replicates), start, stop, self.free.dimension)
            return (x := self.free.sample_wide(u)), self.free.wide_log_weight(x)
        (modes, frames), leaders = outer.proposals, self._leaders(outer)
        firsts, groups = np.unique(leaders, return_inverse=True)
        u = sobol(self.inner_keys(tile)[firsts], start, stop, self.free.dimension)
        normals = normal_scores(u)[groups]
        x = modes[:, None] + normals @ frames.swapaxes(1, 2)
        return x.clip(-self.free.bound, self.free.bound), self._log_weight(x, normals, frames)

    def log_likelihood(self, outer: Outer, free: Array) -> Array:
        """Return the marginal one, relative to each datum's own."""
        found = np.zeros((len(outer.x), free.shape[1]))
        is_apart = ~self._linear & (~self.drawn | (len(free) > 1))
        for part in _equal_rows(outer.x[:, is_apart]) if self.free.dimension else ():
            x = np.repeat(outer.x[part][:1], free.shape[1], axis=0)
            x[:, self.drawn] = free[part.start % len(free)]
            data, given = outer.data[part], outer.x[part][:, self._held]
            for column, gaussian in enumerate(self._gaussians(x)):
                found[part, column] = gaussian.log_density(data, given) - outer.own[part]
        return found

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        """Return the `Sums`."""
        free, log_weight = self.draw_inner(tile, outer, start, stop)
        whole, none = (self.cost(tile.size, count).work for count in (stop - start, 0))
        self.run.charge((whole - none) / self.run.settings.replicates)
        count = stop - start if self._is_aimed else np.exp(log_weight).sum()
        return sum_terms(self.log_likelihood(outer, free), log_weight, count)

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return quadratics in u, and in the leading linear coordinates."""
        if self._linear.all():
            return []
        leading = np.flatnonzero(self._linear)[: _CONTROLLED * bool(self.free.dimension)]
        axes = np.append(np.flatnonzero(~self._linear), leading)
        return [quadratics(outer.x.T[axes], self.response.prior.variance[axes])]

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        """Resample u, and condition prior draws on the data by Matheron's rule."""
        free, log_weight = self.draw_inner(tile, outer, 0, n_inner if self.free.dimension else 1)
        shares = special.softmax(self.log_likelihood(outer, free) + log_weight, axis=1).cumsum(1)
        random, count = np.random.default_rng(self.point_keys("draws", tile)), self.posterior_points
        marks = (np.arange(count) + random.random((len(shares), 1))) / count
        picks = np.array(
            [row[:-1].searchsorted(own) for row, own in zip(shares, marks, strict=True)]
        )
        x = random.normal(size=(*picks.shape, len(self._linear)))
        owners = self._leaders(outer)[:, None] * self._is_aimed
        x[..., self.drawn], picks = free[owners, picks], picks + owners * free.shape[1]
        for rows, slots in (np.nonzero(picks == pick) for pick in np.unique(picks)):
            (gaussian,) = self._gaussians((points := x[rows, slots])[:1])
            misfit = outer.data[rows] - gaussian.mean - points[:, self._linear] @ gaussian.slopes
            misfit -= gaussian.sd * random.normal(size=misfit.shape)
            points[:, self._linear] += (
                gaussian.slopes @ linalg.cho_solve((gaussian.factor, True), misfit.T)
            ).T
            x[rows, slots] = points
        yield outer, x, np.zeros(picks.shape)

    def _separate(self, response: AbstractResponse) -> tuple[Array, ...]:
        """Return what picks the terms in u alone, and their weights in the mean and the slopes."""
        interpolant, linear = response.interpolant, self._linear
        assert interpolant is not None
        is_plain = ~np.array(interpolant.terms)[:, linear].any(axis=1)
        nodes = interpolant.nodes(interpolant.terms)[is_plain] * ~linear
        steps = np.eye(len(linear) + 1, len(linear), -1)[np.append(True, linear)]
        pick = np.equal.outer(np.arange(len(is_plain)), np.flatnonzero(is_plain)) * 1.0
        weights = response(nodes[:, None] + steps)
        weights[:, 1:] -= weights[:, :1]
        return pick, np.tensordot(np.linalg.inv(interpolant(nodes, pick)), weights, 1)

    def _gaussians(self, x: Array) -> Iterator[_Gaussian]:
        """Yield the distribution of the data at the u of each point."""
        (pick, table), width = self._tables, self._width
        assert self.response.interpolant is not None
        for weights in self.response.interpolant(x, pick):
            rows = np.tensordot(weights, table, 1)
            sd = np.exp(rows[0, width:]) if self._has_own_sd else np.ones(width)
            held, slopes = rows[1:][~self._is_free, :width], rows[1:][self._is_free, :width]
            factor = linalg.lapack.dpotrf(slopes.T @ slopes + np.diag(sd**2), lower=True)[0]
            yield _Gaussian(rows[0, :width], held, slopes, sd, factor)

    def _leaders(self, outer: Outer) -> Array:
        """Return for each experiment the row of the first one in its group."""
        leaders = np.empty(len(outer.x), int)
        for part in _equal_rows(outer.x[:, ~self._linear]):
            leaders[part] = part.start
        return leaders

    def _climb(self, group: Outer) -> tuple[Array, Array, Array]:
        """Return `laplace` for a group's mean log likelihood, with the prior's own scales."""
        scale = np.sqrt(self.free.variance)
        pool = self.free.sample(seeded_sobol(_POOL, self.free.dimension, 0, "pool")) / scale
        mode, variances, axes = laplace(
            lambda z: self.log_likelihood(group, scale * z[None]).mean(axis=0), pool
        )
        return scale * mode, variances, scale[:, None] * axes

    def _log_weight(self, x: Array, normals: Array, frames: Array) -> Array:
        """Return the log of the prior over the Gaussian that has made `x` of these `normals`."""
        free = self.free
        log_prior = np.where(np.all(abs(x) <= free.bound, axis=2), free.log_shape(x), -_OUTSIDE)
        volumes = np.linalg.slogdet(np.sqrt(2 * np.pi) * frames)[1][:, None]
        return np.asarray(log_prior + free.log_peak + np.square(normals).sum(axis=2) / 2 + volumes)


def _equal_rows(x: Array) -> list[slice]:
    """Return the ranges of consecutive rows that are equal."""
    starts = np.flatnonzero(np.append(True, np.diff(x, axis=0).any(axis=1))).tolist()
    return list(map(slice, starts, [*starts[1:], None]))
