"""The scheme for smooth signals that spread along three axes at most.

Inner points from the prior make the evidence a mixture of Gaussians, which a lattice in the data
integrates almost exactly. No experiment is simulated, so only the inner loop's error remains.
What is measured is the information about *which* inner point is the true one. That falls short of
the EIG until the points are dense on the scale of the noise, and the gaps show by how much.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.information import channel
from oed.nested.growth import Outcome
from oed.nested.loop import Summary
from oed.problem.likelihood import ConstantNoise
from oed.response.response import Response
from oed.run import Cost, standard_error
from oed.sampling.points import child_keys, root_key, sobol

#: Looser tolerances are cheap for the sampling schemes too, whose bounds lie nearer the true error.
_LOOSEST = 1.5e-3

#: Lattice steps in noise deviations, to be tried in turn.
_STEPS = (1.35, 0.9, 0.6)

#: With more lattice points than this, the posterior is narrow enough for importance sampling.
_MAX_CELLS = 2**13
_MAX_MINOR = 8
_MAX_INNER = 2**19
_GROUP_POINTS = 2**13


class Lattice(NamedTuple):
    """The sizes of one attempt: `n_outer` nodes in the data, and `n_inner` points of the prior."""

    n_outer: int
    n_inner: int
    name: str = "lattice in the data"


def measure_on_lattice(
    response: Response, target: float, stream: str, n_inner: int
) -> Outcome | None:
    """Grow from `n_inner` points to `target`; None if this scheme does not suit. Collective."""
    run, outcome = response.run, None
    if response.likelihood != ConstantNoise() or not response.interpolant or run.aim > _LOOSEST:
        return None
    for level, step in enumerate(_STEPS):
        sampler = _Sampler(response, stream, step, target / 8**level)
        if not sampler.suits:
            return None
        n_inner = max(n_inner, sampler.first_inner)
        while n_inner <= _MAX_INNER:
            if limit := run.limit_passed_by(sampler.cost(n_inner)):
                return outcome and outcome._replace(limit=limit)
            if (outcome := sampler.sample(n_inner)) is None:
                return None
            summary = outcome.summary
            if summary.error <= target and summary.is_tight(0.2 * target):
                return outcome
            allowed = max(target - summary.bias, target / 2)
            if summary.statistical > max(3 * summary.inner_noise, allowed):
                break  # The rule itself is too coarse.
            n_inner *= 4 if summary.bias > target else 2
    return None


class _Sampler:
    """Replicates with one lattice step, and minor axes that cost less than `allowance` nats."""

    def __init__(self, response: Response, stream: str, step: float, allowance: float) -> None:
        self._response, self._step, self._run = response, step, response.run
        self._key = root_key(self._run.settings.seed, stream, "lattice")
        signals, weights = response.surveyed, response.survey.weights
        self._centre = weights @ signals
        squares = np.square(signals - self._centre)
        # The minor rule is exact to third order, so the fourth moment tells what it can take.
        trailing = np.cumsum(squares[:, ::-1], axis=1)
        is_minor = (weights @ trailing**2 < allowance) & (trailing.max(axis=0) < 1)
        self._major = max(response.width - int(is_minor.sum()), 1)
        self._minor = response.width - self._major
        self._spans = np.ptp(signals[:, : self._major], axis=0)
        self._spreads = np.sqrt(1 + weights @ squares[:, : self._major])

    @property
    def suits(self) -> bool:
        """Whether the rule is small enough."""
        is_flat = self._major <= channel.MAX_MAJOR and self._minor <= _MAX_MINOR
        return is_flat and self._cells <= _MAX_CELLS

    @property
    def first_inner(self) -> int:
        """Inner points to begin with: a few for each distinguishable signal."""
        return next_power_of_two(8 * np.prod(4 * self._spreads))

    def cost(self, n_inner: int) -> Cost:
        """Predict the effort of `sample`."""
        each = self._work(n_inner) + n_inner * self._response.work
        return Cost(int(self._run.settings.replicates * each), 0)

    def sample(self, n_inner: int) -> Outcome | None:
        """Measure on `n_inner` points; None if they range far beyond the survey. Collective."""
        count, random = self._run.settings.replicates, np.random.default_rng(self._key)
        rules = channel.draw_rules(random, count, self._step, self._major, self._minor)
        together = max(_GROUP_POINTS // n_inner, 1)
        parts = self._run.map(
            f"sampling, M = {n_inner}",
            lambda first: self._measure(first, rules[first : first + together], n_inner),
            range(0, count, together),
        )
        informations = [row for _, rows in parts for row in rows]
        if len(informations) < count:
            return None
        n_outer = max(cells for cells, _ in parts) * len(rules[0].weights)
        return Outcome(Lattice(n_outer, n_inner), self._summarize(informations), None)

    @property
    def _cells(self) -> float:
        return float(channel.lattice_shape(self._spans, self._step).prod())

    def _work(self, n_inner: int) -> float:
        window, nodes = (2 * channel.REACH / self._step) ** self._major, 2 * self._minor + 1
        return float(n_inner * (60 + nodes * (10 + window / 5)) + 30 * self._cells * nodes)

    def _measure(
        self, first: int, rules: Sequence[channel.Rule], n_inner: int
    ) -> tuple[int, list[Array]]:
        """Return the lattice points, and the `informations` of the replicates from `first` on."""
        prior, keys = self._response.prior, child_keys(self._key, first, first + len(rules))
        x = prior.sample_wide(sobol(keys, 0, n_inner, prior.dimension))
        signals, weights = self._response(x) - self._centre, np.exp(prior.wide_log_weight(x))
        low, high = np.transpose([(axis.min(), axis.max()) for axis in signals.T])
        major, minor = slice(self._major), slice(self._major, None)
        shape = channel.lattice_shape(high[major] - low[major], self._step)
        if shape.prod() > 4 * _MAX_CELLS or np.any(np.maximum(high, -low)[minor] > 4):
            return 0, []
        self._run.charge(len(rules) * self._work(n_inner))
        replicates = zip(signals, np.ascontiguousarray(weights), rules, strict=True)
        rows = [channel.informations(*replicate, low[major], shape) for replicate in replicates]
        return int(shape.prod()), rows

    def _summarize(self, informations: Sequence[Array]) -> Summary:
        """Bound the bias by a geometric series of gaps, which shrink no faster than by halves."""
        quarters, halves, (whole,) = np.split(np.transpose(informations), [4, 6])
        earlier, latest = halves.mean() - quarters.mean(), whole - halves.mean(axis=0)
        gap = abs(latest.mean()) + standard_error(latest)
        ratio = np.clip(abs(earlier) / max(abs(latest.mean()), 1e-300), 1.05, 2)
        # The gaps of a resolved posterior shrink by about five, which leaves a quarter to come.
        samples = whole + latest / 4
        return Summary(
            samples=samples,
            statistical=self._run.interval(samples),
            bias=float(gap * (1.25 / (ratio - 1) - 0.25) + channel.LEFT_OUT * self._major),
            inner_noise=self._run.interval(halves[0] - halves[1]) / 3,
            unresolved=0.0,
            lost=0.0,
        )
