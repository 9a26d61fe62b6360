"""The scheme for smooth signals that spread along three axes at most, under constant noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.kernels import quadrature
from oed.kernels.spreading import REACH
from oed.response.interface import AbstractResponse
from oed.run import Cost
from oed.schemes.quadrature import Quadrature
from oed.schemes.task import Task

#: The rules are planned for this tolerance at most. Beyond it, the minor axes would move too far.
_LOOSEST = 1e-2

#: Down to this tolerance the sampling schemes are cheap too. They then go first if a replicate's
#: first step would take more than this work; or if signals lie this many spreads of the data out,
#: since in a long tail the gaps shrink slowly, and the bound is loose.
_TIGHT, _LIGHT_WORK, _LONG_TAIL = 1.5e-3, 3e5, 16.0

#: The rules, coarsest first: the step in noise deviations, and the share of the tolerance that
#: the minor axes' fourth moment may be. Their error is at most an eighth of that.
_RULES = ((1.52, 1.0), (0.9, 1 / 8), (0.6, 1 / 64))

#: A second major axis costs little, so it is taken from this part of that share on.
_WITH_ONE_AXIS = 1 / 16

#: With more lattice points than this, the posterior is narrow enough for importance sampling.
_MAX_CELLS = 2**13
_MAX_MINOR = 8

#: The inner points may range over this many times the planned cells. Beyond that the plan, made
#: from the validation set, was wrong.
_OVERRUN = 4

#: Inner points to begin with, per cell of one noise deviation within two spreads of the mean.
_POINTS_PER_CELL = 4


class _Layout(NamedTuple):
    """The size of one rule: its step, its axes of each kind, and its lattice points."""

    step: float
    major: int
    minor: int
    cells: int

    def first_inner(self, spreads: list[float]) -> int:
        cells = math.prod(4 * spread for spread in spreads[: self.major])
        return min(next_power_of_two(_POINTS_PER_CELL * cells), Quadrature.max_inner)

    def work(self, n_inner: int) -> float:
        window = (2 * REACH / self.step) ** self.major
        return 60 * n_inner + (1 + self.minor) * (n_inner * (10 + window / 5) + 30 * self.cells)


class _Plan(NamedTuple):
    """The data's mean and spreads, the most spreads that a signal lies out, and the rules."""

    centre: Array
    spreads: list[float]
    reach: float
    layouts: list[_Layout]


class Lattice(Quadrature):
    """The randomly shifted trapezoidal rule in the data, refined when more points are asked for."""

    name = "lattice in the data"
    preferred = refines = True
    rule_draws = quadrature.MAX_MAJOR

    def __init__(self, task: Task, plan: _Plan) -> None:
        super().__init__(task)
        self._centre, spreads, _, self._layouts = plan
        self.max_outer = self._layouts[-1].cells
        self.first_inner = self._layouts[0].first_inner(spreads)
        self._layout = self._layouts[0]
        # With twice the points the gaps are more regular, and their series errs far less. That
        # shows only where no mesh has a larger error.
        if task.response.h is None and self._layout.work(2 * self.first_inner) < _LIGHT_WORK:
            self.first_inner *= 2

    @classmethod
    def planned(cls, task: Task) -> Lattice | None:
        """Return the scheme, if the signal is smooth and cheap, and a rule small."""
        response = task.response
        is_plain = response.likelihood.is_standard_normal and not task.given
        is_smooth = response.smooth and not (response.exact or response.rare)
        if not (is_plain and is_smooth):
            return None
        plan = _plan_rules(response)
        if not plan.layouts:
            return None
        first = plan.layouts[0]
        is_light = (
            plan.reach < _LONG_TAIL and first.work(first.first_inner(plan.spreads)) < _LIGHT_WORK
        )
        return cls(task, plan) if is_light or response.run.aim <= _TIGHT else None

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        each = self._layout_for(n_outer).work(n_inner) + n_inner * self.response.work
        return Cost(int(self.run.settings.replicates * each), 0)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Integrate by the present rule, or by the next."""
        self._layout = self._layout_for(n_outer)
        super().extend(self._layout.cells, n_inner)

    def integrate(
        self, replicates: range, signals: Array, weights: Array
    ) -> tuple[Array, Array] | None:
        """Return the informations, unless the signals range far beyond the plan."""
        layout = self._layout
        axes = np.ascontiguousarray(signals.transpose(2, 0, 1))  # As a polynomial lays them out.
        axes -= self._centre[:, None, None]
        major = axes[: layout.major].reshape(layout.major, -1)
        low, high = major.min(axis=1), major.max(axis=1)
        shape = quadrature.lattice_shape((high - low).tolist(), layout.step)
        if math.prod(shape) > _OVERRUN * _MAX_CELLS:
            return None
        self.run.charge(len(replicates) * layout.work(self.n_inner))
        shifts = self.keys[1 : 1 + layout.major, replicates.start : replicates.stop] * 2.0**-64
        return quadrature.informations(axes, weights, layout.step, shifts, low, shape)

    def _layout_for(self, n_outer: int) -> _Layout:
        least = self.n_outer + (n_outer > self.n_outer)
        return next(layout for layout in self._layouts if layout.cells >= least)


def _plan_rules(response: AbstractResponse) -> _Plan:
    """Return the rules that are small, judged by the validation points."""
    signals, weights = response.validation_signals, response.validation.weights
    centre = weights @ signals
    axes = np.subtract(signals.T, centre[:, None], order="C")
    squares, spans = np.square(axes), (axes.max(axis=1) - axes.min(axis=1)).tolist()
    variances = 1 + squares @ weights
    reach = math.sqrt((squares.max(axis=1) / variances).max())
    # The fourth moments of the last axis, the last two, and so on, while they could be minor.
    moments, trailing = [], np.zeros(len(weights))
    for square in squares[: -_MAX_MINOR - 2 : -1]:
        trailing += square
        if trailing.max() >= 1:
            break
        moments.append(float(np.square(trailing) @ weights))
    layouts = []
    for step, share in _RULES:
        most = share * min(response.run.aim, _LOOSEST)
        major, strictly = (
            response.width - sum(moment < limit for moment in moments)
            for limit in (most, _WITH_ONE_AXIS * most)
        )
        major = max(major, min(strictly, 2), 1)
        minor = response.width - major
        if major > quadrature.MAX_MAJOR or minor > _MAX_MINOR:
            break
        if (cells := math.prod(quadrature.lattice_shape(spans[:major], step))) > _MAX_CELLS:
            break
        layouts.append(_Layout(step, major, minor, cells))
    return _Plan(centre, np.sqrt(variances).tolist(), reach, layouts)
