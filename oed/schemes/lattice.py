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
from oed.kernels import quadrature
from oed.nested.scheme import Scheme, Statistics, UnsuitedError
from oed.problem.likelihood import ConstantNoise
from oed.response.response import Response
from oed.run import Cost, standard_error
from oed.sampling.points import child_keys, root_key, sobol
from oed.schemes.task import Task

#: Looser tolerances are cheap for the sampling schemes too, whose bounds lie nearer the true error.
_LOOSEST = 1.5e-3

#: The rules, coarsest first: the step in noise deviations, and the share of the tolerance that
#: the minor axes may cost.
_RULES = ((1.35, 1.0), (0.9, 1 / 8), (0.6, 1 / 64))

#: With more lattice points than this, the posterior is narrow enough for importance sampling.
_MAX_CELLS = 2**13
_MAX_MINOR = 8

#: The inner points may range over this many times the planned cells, and move this many noise
#: deviations along a minor axis. Beyond that the plan, made from the validation set, was wrong.
_OVERRUN, _MINOR_REACH = 4, 4.0

#: Inner points to begin with, per cell of one noise deviation within two spreads of the mean.
_POINTS_PER_CELL = 4

#: The gaps shrink by two at each doubling in a long tail, and by eight along one bounded axis.
#: Their ratio is extrapolated within that range.
_SLOWEST_RATIO, _FASTEST_RATIO = 2.0, 8.0

#: The extrapolation has been off by up to half of itself where the ratio is slowest, and far less
#: where it is faster. The bound is this share over (ratio - 1), and at least this share of a gap.
_DOUBT, _LEAST_DOUBT = 0.6, 0.1

#: Slower gaps mean an unresolved posterior. Their series, with a margin, is then all in the bound.
_MARGIN, _STALLED_RATIO = 1.25, 1.05

#: Points that one rank takes at a time.
_GROUP_POINTS = 2**13


class _Layout(NamedTuple):
    """The size of one rule: its step, its axes of each kind, and its lattice points."""

    step: float
    major: int
    minor: int
    cells: float

    @property
    def nodes(self) -> int:
        return int(self.cells) * (2 * self.minor + 1)

    def work(self, n_inner: int) -> float:
        window = (2 * quadrature.REACH / self.step) ** self.major
        return n_inner * (60 + (2 * self.minor + 1) * (10 + window / 5)) + 30 * self.nodes


class Lattice(Scheme):
    """Quadrature in the data: `n_outer` counts the nodes of the rule, which can be refined."""

    name = "lattice in the data"
    preferred = extrapolates = True
    first_outer, max_inner = 1, 2**19

    def __init__(self, task: Task) -> None:
        super().__init__(task.response.run)
        self._response, self._proposal = task.response, task.proposal
        self._key = root_key(self.run.settings.seed, task.stream, "lattice")
        self._centre, spreads, self._layouts = _plan_rules(task.response)
        self.max_outer = self._layouts[-1].nodes
        cells = np.prod(4 * spreads[: self._layouts[0].major])
        self.first_inner = min(next_power_of_two(_POINTS_PER_CELL * cells), self.max_inner)
        self._informations = np.empty((0, 7))

    @staticmethod
    def suits(task: Task) -> bool:
        """Tell whether the signal is smooth and cheap, the tolerance tight, and a rule small."""
        response = task.response
        is_plain = response.likelihood == ConstantNoise() and not task.given
        is_smooth = response.smooth and not (response.exact or response.rare)
        is_tight = response.run.aim <= _LOOSEST
        return is_plain and is_smooth and is_tight and bool(_plan_rules(response)[2])

    def sizes_to_see(self, points: int) -> tuple[int, int]:
        """Only the inner points are drawn from the prior."""
        return 1, min(points, self.max_inner)

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort; nothing of the last step is used again."""
        each = self._layout(n_outer).work(n_inner) + n_inner * self._response.work
        return Cost(int(self.run.settings.replicates * each), 0)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Integrate anew, by the present rule or the next."""
        layout, count = self._layout(n_outer), self.run.settings.replicates
        rules = quadrature.draw_rules(np.random.default_rng(self._key), count, *layout[:3])
        together = max(_GROUP_POINTS // n_inner, 1)
        self._informations = np.concatenate(
            self.run.map(
                f"sampling, M = {n_inner}",
                lambda first: self._integrate(first, rules[first:][:together], layout, n_inner),
                range(0, count, together),
            )
        )
        if len(self._informations) < count:
            raise UnsuitedError
        self.n_outer, self.n_inner = layout.nodes, n_inner

    def statistics(self) -> Statistics:
        """Extrapolate the gaps from quarters to halves to the whole as a geometric series."""
        quarters, halves, (whole,) = np.split(self._informations.T, [4, 6])
        earlier, latest = (halves.mean(axis=0) - quarters.mean(axis=0), whole - halves.mean(axis=0))
        observed = abs(earlier.mean()) / max(abs(latest.mean()), 1e-300)
        ratio = min(max(observed, _SLOWEST_RATIO), _FASTEST_RATIO)
        # The second term has mean zero. It gives the replicates the noise of the ratio itself.
        excess = ratio * latest - earlier
        samples = whole + latest / (ratio - 1) + (excess - excess.mean()) / (ratio - 1) ** 2
        unresolved = _MARGIN / (max(observed, _STALLED_RATIO) - 1) - 1
        gaps = max(_DOUBT / (ratio - 1) ** 2, _LEAST_DOUBT, unresolved)
        return Statistics(
            samples=samples,
            statistical=self.run.interval(samples),
            bias=float(gaps * (abs(latest.mean()) + standard_error(latest))),
            # At least the noise of the whole: a finer rule is the dearer remedy.
            inner_noise=self.run.interval(halves[0] - halves[1]) / np.sqrt(2),
            truncation=quadrature.LEFT_OUT * self._layout(self.n_outer).major,
        )

    def _layout(self, n_outer: int) -> _Layout:
        least = self.n_outer + (n_outer > self.n_outer)
        return next(layout for layout in self._layouts if layout.nodes >= least)

    def _integrate(
        self, first: int, rules: Sequence[quadrature.Rule], layout: _Layout, n_inner: int
    ) -> Array:
        """Return the informations of the replicates from `first` on; none if they range too far."""
        keys = child_keys(self._key, first, first + len(rules))
        x = self._proposal.sample(sobol(keys, 0, n_inner, self._proposal.dimension))
        signals, weights = self._response(x) - self._centre, np.exp(self._proposal.log_weight(x))
        low, high = np.transpose([(axis.min(), axis.max()) for axis in signals.T])
        major, minor = slice(layout.major), slice(layout.major, None)
        shape = quadrature.lattice_shape(high[major] - low[major], layout.step)
        reach = np.maximum(high, -low)[minor].max(initial=0)
        if shape.prod() > _OVERRUN * _MAX_CELLS or reach > _MINOR_REACH:
            return np.empty((0, 7))
        self.run.charge(len(rules) * layout.work(n_inner))
        replicates = zip(signals, np.ascontiguousarray(weights), rules, strict=True)
        return np.array([quadrature.informations(*one, low[major], shape) for one in replicates])


def _plan_rules(response: Response) -> tuple[Array, Array, list[_Layout]]:
    """Return the mean of the data, their spread along each axis, and the rules that are small."""
    signals, weights = response.validation_signals, response.validation.weights
    centre = weights @ signals
    squares, spans = np.square(signals - centre), np.ptp(signals, axis=0)
    # The minor rule is exact to third order, so the fourth moment tells what it can take.
    trailing = np.cumsum(squares[:, ::-1], axis=1)
    moments = np.where(trailing.max(axis=0) < 1, weights @ trailing**2, np.inf)
    layouts = []
    for step, share in _RULES:
        major = max(int(np.sum(moments >= share * response.run.aim)), 1)
        cells = float(quadrature.lattice_shape(spans[:major][: quadrature.MAX_MAJOR], step).prod())
        minor = response.width - major
        if major > quadrature.MAX_MAJOR or minor > _MAX_MINOR or cells > _MAX_CELLS:
            break
        layouts.append(_Layout(step, major, minor, cells))
    return centre, np.sqrt(1 + weights @ squares), layouts
