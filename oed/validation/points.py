"""True evaluations across the prior, by which every shortcut is judged."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.forward.model import ForwardModel, Solved
from oed.problem.prior import SURPRISAL
from oed.problem.proposal import Proposal
from oed.validation.sampling import Sample, draw
from oed.validation.spectrum import principal, principal_variances

#: A sample shows one principal axis well for so many of its points.
_POINTS_PER_AXIS = 8

#: Along an axis with less than this share of the largest variance, the points tell no slope.
_SPANNED = 1e-6

#: Up to this many components, the principal axes cost no more than their variances.
_NARROW = 32


class Plane(NamedTuple):
    """Slopes, of shape (dimension, width), and the root mean square misfit, in noise deviations."""

    slopes: Array
    misfit: float


class ValidationSet:
    """The signal at up to `count` points of `proposal`, to which nothing is fitted.

    Creating one is collective. The points of a smaller set, `first`, are not solved again.

    Attributes
    ----------
    rounding : float
        The mean squared length of the outputs' rounding steps, in noise deviations.
    """

    def __init__(
        self,
        model: ForwardModel,
        proposal: Proposal,
        count: int,
        first: ValidationSet | None = None,
    ) -> None:
        self.model, self.proposal = model, proposal
        self.x, weights = draw(
            proposal, model.run.affordable(count), model.run.settings.seed, "survey"
        )
        self.weights = weights / weights.sum()
        parts = (
            [first._solved, model.solve(self.x[len(first.x) :])] if first else [model.solve(self.x)]
        )
        self._solved: Solved = Solved(*map(np.concatenate, zip(*parts, strict=True)))
        self.rounding = float(self.weights @ self._solved.rounding)
        self._set_signals(self._solved.signals)

    def _set_signals(self, signals: Array) -> None:
        self.signals = signals
        self.mean = self.weights @ self.signals
        self.metric = self.model.likelihood.metric(self.signals)
        self._is_whitened = self.model.likelihood.is_whitened

    def extended(self, larger: ValidationSet, signals: Array) -> ValidationSet:
        """Return this model's set on the points of `larger`, with `signals` that were inferred."""
        other = ValidationSet.__new__(ValidationSet)
        other.model, other.proposal, other.rounding = self.model, self.proposal, self.rounding
        other.x, other.weights, other._solved = larger.x, larger.weights, self._solved
        other._set_signals(signals)
        return other

    @property
    def sample(self) -> Sample:
        """The points, their weights and their signals."""
        return Sample(self.x, self.weights, self.signals)

    @cached_property
    def scale(self) -> Array:
        """Typical noise deviations per unit of each component of the signal."""
        return np.sqrt(self.weights @ self.metric)

    def norm(self, differences: Array) -> float:
        """Return the root mean square of changes to the first signals, in noise deviations."""
        count = len(differences)
        at, changes = (self.signals[:count], self.metric[:count]), differences[:, None]
        if self._is_whitened:
            squares = np.einsum("nk,nk->n", differences, differences)
        else:
            squares = self.model.likelihood.pull_back(*at, changes, changes)[:, 0, 0]
        return math.sqrt(np.dot(self.weights[:count], squares) / self.weights[:count].sum())

    def distance(self, other: ValidationSet) -> float:
        """Return the `norm` of the change from another level, less any shift. Collective."""
        return self.norm(self._change(other))

    def effect_of_step(self, other: ValidationSet) -> float:
        """Bound the change in the EIG from another level. Collective.

        The argument for `sensitivity` holds along each axis alone, and a change along one on which
        the signal hardly moves then counts for little.
        """
        size = self.norm(change := self._change(other))
        if not self._is_whitened:
            return self.effect(size)
        (variances, axes), weights = self.principal, self.weights[: len(change)]
        count = min(len(self.x) // _POINTS_PER_AXIS, len(axes))
        squares = weights @ np.square(change @ axes[:count].T) / weights.sum()
        errors = variances / (1 + variances)
        rest = max(size**2 - squares.sum(), 0.0) * errors[count:].sum()
        return float(np.sqrt(squares * errors[:count]).sum() + math.sqrt(rest) + size**2)

    def signals_at(self, x: Array) -> Array:
        """Return the true signals at `x`, which mostly are this set's first points. Collective."""
        is_known = np.array_equal(x, self.x[: len(x)])
        return self.signals[: len(x)] if is_known else self.model.solve(x).signals

    def _change(self, other: ValidationSet) -> Array:
        count = min(len(self.x), len(other.x))
        theirs = other.signals_at(self.x[:count])
        change, weights = self.signals[:count] - theirs, self.weights[:count]
        return change - weights @ change / weights.sum() * self._is_whitened

    @property
    def _scores(self) -> Array:
        """The signals less their mean, in units of the noise."""
        centred: Array = self.signals - self.mean
        return centred if self._is_whitened else centred * self.scale

    @cached_property
    def plane(self) -> Plane:
        """The linear function that is nearest to the signal."""
        x, scores = self.x - self.weights @ self.x, self._scores
        variances, axes = principal(x)
        count = np.count_nonzero(variances > _SPANNED * variances[0])
        basis = x @ axes[:count].T
        along = basis.T @ scores / variances[:count, None]
        scores -= basis @ along
        return Plane(axes[:count].T @ along, math.sqrt(np.vdot(scores, scores) / len(x)))

    @property
    def _weighted_scores(self) -> Array:
        return self._scores * np.sqrt(self.weights)[:, None]

    @cached_property
    def _variances(self) -> Array:
        """Of the signal along its principal axes, in units of the noise."""
        is_narrow = self.signals.shape[1] <= _NARROW
        return self.principal[0] if is_narrow else principal_variances(self._weighted_scores)

    @cached_property
    def principal(self) -> tuple[Array, Array]:
        """Those variances, and the axes as rows."""
        return principal(self._weighted_scores)

    @cached_property
    def sensitivity(self) -> float:
        """A bound on the change in the EIG per unit `norm` of a change in the signal.

        Under constant noise the derivative of the EIG along a change d is
        E[d . (G - E[G | y])]. By Cauchy and Schwarz that is at most |d| times the root of
        the least mean square error of any estimate of G, and the best linear estimate has
        the error sum(s^2 / (1 + s^2)) over the principal spreads s.
        """
        if not self._is_whitened:
            # Each informed direction answers to its signal, and to the size of its noise.
            informed = max(np.sum(self._variances / (1 + self._variances)), self.x.shape[1])
            return math.sqrt(min(self.signals.shape[1], 4 * informed))
        return math.sqrt(np.sum(self._variances / (1 + self._variances)))

    @cached_property
    def capacity(self) -> float:
        """The EIG of a linear model with the signal's leading spreads: a generous guess at ours."""
        return float(np.log1p(self._variances[: self.x.shape[1]]).sum() / 2)

    def effect(self, size: float) -> float:
        """Return a bound on the change in the EIG from a change in the signal of this `norm`."""
        return size * (self.sensitivity + size)

    def largest_effect(self, distance: Array | float = 0.0) -> Array:
        """Return the most nats, per unit of prior mass, that a small region can change the EIG by.

        However the signal is changed there, the data can tell no more than that theta lies in
        the region, and where in it. `distance` is how far the signal moves, in noise deviations.
        """
        directions = min(self.x.shape[1], self.model.outputs, 3)
        return SURPRISAL + np.maximum(self.capacity, directions * np.log1p(distance))
