"""What the double loops of the EIG have in common.

The EIG is the mean over (theta, y) of log p(y | theta) - log p(y), and the inner loop
estimates the evidence p(y): nested Monte Carlo (Ryan, 2003). Holding the first `given` coordinates
of theta fixed in the inner loop gives the information about the others, given those.

An outer point's own theta is an exact draw from the posterior of its y, and the inner points
never see it. If it would outweigh them all, they have missed posterior mass. That test sees
what no spread can: a second mode, or a peak that every inner point has missed.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, Keys
from oed.nested.controls import quadratics
from oed.nested.loop import DoubleLoop, Terms, Tile
from oed.problem.prior import Coordinates
from oed.problem.proposal import Proposal
from oed.sampling.normal import truncated_variance
from oed.sampling.points import sobol
from oed.schemes.task import Task

#: An own point that outweighs all inner points by e^4 is not in the tail of what they found.
_LOST = 4.0

#: Where less than this share of the outer points is lost, each counts for the mass of its own mode,
#: and for this many nats of others: about twenty. A larger share may hide any number of modes.
_SELDOM, _FURTHER_MODES = 0.02, 3.0

#: Control variates take at most this many coordinates of theta, and axes of the noise. Further
#: ones matter less, and each adds noise to the fit.
_MAX_CONTROLLED, _CONTROLLED_NOISE_AXES = 16, 3

#: Leading axes of the noise that are drawn with wider tails.
_WIDE_NOISE_AXES = 2


class Outer(NamedTuple):
    """Simulated experiments.

    Attributes
    ----------
    own : array
        Log likelihood of each datum under its own theta. Inner sums are relative to it.
    weight : array
        The true density of each point over the one that it was drawn from.
    own_weight : array
        Log of the prior over the inner loop's sampling density, at that theta.
    control : array or float
        A control variate with a known coefficient, which is subtracted from the integrand.
    own_mode : array or float
        Log of the evidence in the mode about that theta, relative to `own`, if it is known.
    proposals : object
        What a scheme has fitted to the posteriors.
    rows : array or slice
        Which of their tile's points these are.
    variates : tuple of arrays
        Further control variates, whose coefficients are to be fitted.
    """

    x: Array
    signal: Array
    data: Array
    own: Array
    weight: Array
    own_weight: Array
    control: Array | float = 0.0
    own_mode: Array | float = math.inf
    proposals: Any = None
    rows: Array | slice = slice(None)
    variates: tuple[Array, ...] = ()

    def take(self, rows: Array) -> Outer:
        """Return some of the experiments, as they were simulated."""
        x, signal, data, own, weight, own_weight = (part[rows] for part in self[:6])
        return Outer(x, signal, data, own, weight, own_weight, rows=rows)


class Sums(NamedTuple):
    """Inner sums in log space; as an array, these are its rows.

    Attributes
    ----------
    log_total : array
        Log of the sum of weight times likelihood.
    fit : array
        Mean log likelihood under those terms: its posterior mean.
    count : array
        What the total is divided by.
    """

    log_total: Array
    fit: Array
    count: Array


def sum_terms(log_likelihood: Array, log_weight: Array | float, count: Array | float) -> Array:
    """Return the `Sums` over the last axis, without underflow."""
    terms = log_likelihood + log_weight
    peak = terms.max(axis=1)
    terms -= peak[:, None]
    np.exp(np.maximum(terms, -700, out=terms), out=terms)
    total = terms.sum(axis=1)
    fit = np.einsum("nm,nm->n", terms, np.maximum(log_likelihood, -1e200)) / total
    return np.array([peak + np.log(total), fit, np.broadcast_to(count, total.shape)])


class EvidenceLoop(DoubleLoop):
    """A double loop for a `Task`. A scheme adds where its inner points come from."""

    #: The bias lies between none and one gap, and for Sobol' points is mostly near a quarter.
    #: That is taken off the value, and the bound reaches a quarter of a gap beyond the far end.
    gaps_removed = 0.25
    gaps_in_bias = 1.0

    #: Whether the integrand is the divergence of the posterior from the prior. That is the
    #: usual integrand Rao-Blackwellized over the posterior: far smoother, and bounded by log M.
    averaged = True

    #: Whether theta and the leading noise are drawn with wider tails, and weighted. Tails can hold
    #: much of the information; if few runs meet them, the others are low and look precise.
    weighted = True

    #: Experiments of each replicate that give a posterior deviation, here to about a percent.
    posterior_outer = 256

    #: Whether `posterior_samples` are independent draws of the posterior itself.
    draws_posterior = False

    outer_points: Callable[[Keys, int, int, int], Array] = staticmethod(sobol)

    def __init__(self, task: Task) -> None:
        self.task, self.given = task, task.given
        self.response = response = task.response
        self.term_work = response.likelihood.term_work(response.width)
        super().__init__(response.run, (task.stream, self.name, str(task.given)), self.entries())

    @cached_property
    def free(self) -> Coordinates:
        """The coordinates that the inner loop draws."""
        return self.response.prior.after(self.given)

    @cached_property
    def proposal(self) -> Proposal:
        """Their density, where they are not aimed at a posterior."""
        return self.task.proposal.after(self.given)

    @cached_property
    def _wide_noise(self) -> Coordinates:
        likelihood = self.response.likelihood
        is_widened = self.weighted and likelihood.is_whitened
        axes = min(self.response.width, _WIDE_NOISE_AXES) if is_widened else 0
        return Coordinates(np.ones(axes, bool), likelihood.cut)

    def entries(self) -> int:
        """Return roughly how many numbers describe one outer point."""
        return self.response.prior.dimension + 2 * self.response.width

    @property
    def posterior_points(self) -> int:
        """How many points of its own each experiment has in `posterior_samples`."""
        return self.n_inner

    @abstractmethod
    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return inner points, shape (n, m, free), and their log weights, shape (n, m)."""

    def simulate(self, tile: Tile) -> Outer:
        """Return the experiments of `tile`, for an inner loop that samples the prior itself."""
        response, dimension = self.response, self.response.prior.dimension
        likelihood = response.likelihood
        total = dimension + likelihood.noise_dimension(response.width)
        u = self.outer_points(self.keys("outer", tile.replicates), tile.start, tile.stop, total)
        u = u.reshape(-1, total)
        sample = self.task.proposal.sample if self.weighted else response.prior.sample
        x = sample(u[:, :dimension])
        signal = response(x)
        data = likelihood.simulate(signal, u[:, dimension:])
        axes = self._wide_noise.dimension
        data[:, :axes] = signal[:, :axes] + self._wide_noise.sample_wide(u[:, dimension:][:, :axes])
        own = likelihood.log_density(data, signal[:, None])[:, 0]
        log_weight = self._wide_noise.wide_log_weight(data[:, :axes] - signal[:, :axes])
        if self.weighted:
            log_weight += self.task.proposal.log_weight(x)
        return Outer(x, signal, data, own, np.exp(log_weight), np.zeros(len(x)))

    def complete(self, x: Array, free: Array) -> Array:
        """Return the points, shape (n, m, dimension), that are `x` with `free` put in."""
        if not self.given:
            return free
        held = np.broadcast_to(x[:, None, : self.given], (len(x), free.shape[1], self.given))
        return np.concatenate([held, np.broadcast_to(free, (len(x), *free.shape[1:]))], axis=2)

    def log_likelihood(self, outer: Outer, free: Array) -> Array:
        """Return the log likelihood of each datum at its inner points, relative to its own."""
        signals = self.response(self.complete(outer.x, free))
        self.run.charge(len(outer.x) * free.shape[1] * (20 + self.term_work))
        return self.response.likelihood.log_density(outer.data, signals) - outer.own[:, None]

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        """Yield parts of `outer`, of one replicate, with points and their log posterior weights."""
        x, log_weight = self.draw_inner(tile, outer, 0, n_inner)
        yield outer, x, self.log_likelihood(outer, x) + log_weight

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return the weights less one, and quadratics in theta's coordinates and the noise."""
        prior, likelihood = self.response.prior, self.response.likelihood
        excess = [outer.weight - 1] if self.weighted else []
        # Sobol' points need no help with uniform coordinates, unless a mixture has cut them up.
        if not prior.n_gaussian and self.proposal.components is None:
            return excess
        coordinates = [outer.x.T[:_MAX_CONTROLLED]]
        variances = prior.variance[:_MAX_CONTROLLED]
        if self.averaged and likelihood.is_whitened:
            axes = slice(min(prior.dimension, _CONTROLLED_NOISE_AXES))
            coordinates.append((outer.data[:, axes] - outer.signal[:, axes]).T)
            variances = np.append(
                variances, [truncated_variance(likelihood.cut)] * len(coordinates[1])
            )
        terms = quadratics(np.concatenate(coordinates), variances)
        return [*excess, outer.weight * terms]

    def merge(self, first: Array, second: Array) -> Array:
        one, other = Sums(*first), Sums(*second)
        peak = np.maximum(one.log_total, other.log_total)
        a, b = np.exp(one.log_total - peak), np.exp(other.log_total - peak)
        fit = (a * one.fit + b * other.fit) / (a + b)
        return np.array([peak + np.log(a + b), fit, one.count + other.count])

    def apply_outer(self, outer: Outer, sums: Array) -> Array:
        """Return the information in each outer point."""
        return self._integrands(outer, Sums(*sums))[0]

    def assess(self, outer: Outer, first: Array, second: Array, whole: Array) -> Terms:
        """Return the terms of the outer points, with the test of their own theta."""
        halves = [self._integrands(outer, Sums(*sums)) for sums in (first, second)]
        value, plain, excess = self._integrands(outer, Sums(*whole))
        gap = (halves[0][0] + halves[1][0]) / 2 - value
        plain_gap = (halves[0][1] + halves[1][1]) / 2 - plain
        unresolved = np.zeros_like(value)
        missed = np.flatnonzero(outer.own_weight > whole[0])
        unresolved[missed] = np.logaddexp(0, excess[missed])
        is_lost = excess > _LOST
        if 0 < is_lost.mean() < _SELDOM:
            # The own point's weight is then mostly a measure of the proposal's thin tail.
            missing = np.logaddexp(0, outer.own_mode + np.log(whole[2]) - whole[0])
            unresolved = np.minimum(unresolved, missing + _FURTHER_MODES)
        lost = np.where(is_lost, unresolved, 0)
        split = halves[0][0] - halves[1][0]
        terms = [value - self.gaps_removed * gap, gap, plain_gap, split, unresolved, lost]
        return Terms(*(outer.weight * np.array(terms)))

    def _integrands(self, outer: Outer, sums: Sums) -> tuple[Array, Array, Array]:
        """Return the integrand, its plain form, and by how much the own point outweighs the sum.

        Where the nearest inner point is r noise deviations away, the plain form overshoots by
        r^2 / 2. But the prior mass within r is then about 1 / M, and the mass within one
        deviation about r^-d of that, so only d log r is left to be uncertain about. Other noise
        may have heavy tails, in which the likelihood says too little of r.
        """
        log_total, fit = sums.log_total.copy(), sums.fit.copy()
        far = np.flatnonzero((outer.own_weight > log_total) & (fit < 0))
        if len(far) and self.response.likelihood.is_gaussian:
            # Past 1e12 the difference of the two logarithms is mostly rounding.
            log_weight = np.where(fit[far] > -1e12, log_total[far] - fit[far], 0)
            fit[far] = np.maximum(fit[far], -2 - self.free.dimension / 2 * np.log1p(-2 * fit[far]))
            log_total[far] = fit[far] + log_weight
        plain = np.log(sums.count) - log_total
        value = plain + fit if self.averaged else plain
        return value - outer.control, plain, outer.own_weight - log_total
