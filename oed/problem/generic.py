"""The likelihood of any SciPy distribution, by calling the user's function for every signal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.problem.likelihood import (
    MAX_NOISE_DIMENSION,
    TAIL,
    Likelihood,
    list_outcomes,
    spread_numbers,
)
from oed.problem.marginals import quantile_functions

#: The log density of impossible data. It still falls with their distance, for a search to follow.
_IMPOSSIBLE = -1e3

#: A difference step, as a share of a component's typical spread.
_STEP = 1e-6

#: Beyond this many deviations, a reading may lie in a tail that is heavier than a Gaussian's.
_DISTANT = 3.0

_ONE_DEVIATION = float(special.ndtr(-1))


@dataclass(frozen=True, eq=False)
class Generic(Likelihood):
    """The signal is the outputs, then theta. The data are the readings of each repeat, in a row.

    Nothing is assumed of the distribution: its support may even move with theta. `score` and
    `metric` are therefore rough, and fit only to aim a proposal.

    Attributes
    ----------
    distribution : callable
        From outputs and theta, shapes (n, d_y) and (n, d_theta), to a SciPy distribution.
    steps : array of shape (width,)
        The typical spread of each component of the signal.
    """

    distribution: Callable[[Array, Array], Any]
    outputs: int
    repeats: int
    is_discrete: bool
    steps: Array
    is_regular = has_exact_metric = False

    def noise_dimension(self, width: int) -> int:
        """Return one number for each reading."""
        return min(self.outputs * self.repeats, MAX_NOISE_DIMENSION)

    def data_width(self, width: int) -> int:
        """Return the number of readings."""
        return self.outputs * self.repeats

    def simulate(self, signal: Array, u: Array) -> Array:
        """Return the data, shape (n, repeats * outputs)."""
        u = spread_numbers(u, self.outputs * self.repeats).reshape(len(u), self.repeats, -1)
        readings = quantile_functions(self._at(signal))[0](u.transpose(1, 0, 2))
        return np.asarray(readings, float).transpose(1, 0, 2).reshape(len(u), -1)

    def log_density(self, data: Array, signals: Array) -> Array:
        """Return the log density, or the log mass."""
        count = signals.shape[1]
        readings = self._readings(data)
        if len(signals) == 1:
            return np.asarray(self._logs(readings[:, :, None], signals[0]).sum(axis=(0, 3)))
        logs = self._logs(np.repeat(readings, count, axis=1), signals.reshape(-1, signals.shape[2]))
        return np.asarray(logs.sum(axis=(0, 2)).reshape(-1, count))

    def score(self, data: Array, signal: Array) -> Array:
        """Return the gradient of the log density, if each reading follows its own output."""
        readings = self._readings(data)
        here = self._logs(readings, signal)

        def change(moved: Array) -> Array:
            difference = self._logs(readings, moved) - here
            # A step across the end of the support is no slope.
            return np.asarray(np.where(abs(difference) < -_IMPOSSIBLE / 2, difference, 0).sum(0))

        return self._differences(signal, change, 1)

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information of a Gaussian that moves and widens as the data do."""
        centre, spread = self._shape(self._at(signal))

        def change(moved: Array) -> Array:
            shifted, widened = self._shape(self._at(moved))
            with np.errstate(all="ignore"):
                widening = 0.0 if self.is_discrete else 2 * np.log(widened / spread) ** 2
                squares = np.nan_to_num(((shifted - centre) / spread) ** 2 + widening, posinf=0)
            return np.broadcast_to(self.repeats * squares, (len(signal), self.outputs))

        return self._differences(signal, change, 2)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return the metric, or for a distant reading the slope over the distance, if less."""
        metric, (centre, spread) = self.metric(signal), self._shape(self._at(signal))
        with np.errstate(all="ignore"):
            distance = (abs(self._readings(data) - centre) / spread).min(axis=0)
        own, slope = metric[:, : self.outputs], abs(self.score(data, signal)[:, : self.outputs])
        far = distance > _DISTANT
        own[far] = np.minimum(
            own[far], slope[far] * np.sqrt(own[far] / self.repeats) / distance[far]
        )
        return metric

    def outcomes(self, signals: Array) -> Array | None:
        """Return all likely data, if they are few whole numbers."""
        if not self.is_discrete:
            return None
        lower, upper = quantile_functions(self._at(signals))
        shape = (len(signals), self.outputs)
        low, high = np.broadcast_to(lower(TAIL), shape), np.broadcast_to(upper(TAIL), shape)
        if (
            np.any(low % 1)
            or np.any(high % 1)
            or hasattr(getattr(self._at(signals), "dist", 0), "xk")
        ):
            return None
        return list_outcomes(*(np.tile(end, self.repeats) for end in (low.min(0), high.max(0))))

    def term_work(self, width: int) -> float:
        """Return the work of one likelihood."""
        return 60.0 * self.outputs * self.repeats

    def is_valid(self, signal: Array) -> Array:
        """Mark the readings, shape (n, outputs), whose parameters are possible."""
        with np.errstate(all="ignore"):
            low = self._at(signal).support()[0]
        return np.broadcast_to(~np.isnan(low), (len(signal), self.outputs))

    def _at(self, signal: Array) -> Any:
        with np.errstate(all="ignore"):
            outputs, theta = signal[:, : self.outputs], signal[:, self.outputs :]
            return self.distribution(outputs.copy(), theta.copy())

    def _readings(self, data: Array) -> Array:
        """Return shape (repeats, n, outputs)."""
        return data.reshape(len(data), self.repeats, self.outputs).transpose(1, 0, 2)

    def _logs(self, readings: Array, signal: Array) -> Array:
        """Return the log density of each reading; the signals are its last axis but one."""
        distribution = self._at(signal)
        shape = np.broadcast_shapes(readings.shape, (len(signal), self.outputs))
        with np.errstate(all="ignore"):
            log = distribution.logpmf if self.is_discrete else distribution.logpdf
            # A density may be infinite at a reading that has rounded to the end of its support.
            logs = np.minimum(np.broadcast_to(log(readings), shape), -_IMPOSSIBLE / 2)
            if np.all(logs > -np.inf):
                return np.asarray(logs)
            centre, spread = self._shape(distribution)
            misfit = np.nan_to_num(((readings - centre) / spread) ** 2).clip(max=1e100)
        return np.where(logs > -np.inf, logs, _IMPOSSIBLE - misfit / 2)

    def _shape(self, distribution: Any) -> tuple[Array, Array]:
        """Return a centre and a spread that move smoothly, and that heavy tails have too."""
        with np.errstate(all="ignore"):
            if self.is_discrete:
                variance = getattr(distribution, "var", None) or distribution.variance
                return distribution.mean(), np.sqrt(variance())
            lower, upper = quantile_functions(distribution)
            low, high = lower(_ONE_DEVIATION), upper(_ONE_DEVIATION)
        return (low + high) / 2, (high - low) / 2

    def _differences(self, signal: Array, change: Callable[[Array], Array], power: int) -> Array:
        """Return `change`, shape (n, outputs), per step to the `power` in each component."""
        steps, count = _STEP * self.steps, self.outputs
        parts = [change(signal + steps * (np.arange(len(steps)) < count))]
        for column in range(count, len(steps)):
            moved = signal.copy()
            moved[:, column] += steps[column]
            parts.append(change(moved).sum(axis=1, keepdims=True))
        return np.asarray(np.hstack(parts) / steps**power)
