"""The likelihood of any SciPy distribution, by calling the user's function for every signal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from oed.arrays import Array
from oed.problem.likelihood import TAIL, Likelihood, list_outcomes, spread_numbers
from oed.problem.marginals import quantile_functions
from oed.problem.noise.univariate import Conditional, Univariate, list_arguments

#: The log density of impossible data. It still falls with their distance, for a search to follow.
IMPOSSIBLE = -1e3

#: A difference step, as a share of a component's typical spread.
STEP = 1e-6

#: Beyond this many deviations, a reading may lie in a tail that is heavier than a Gaussian's.
_DISTANT = 3.0


def spreads(outputs: Array, theta: Array) -> Array:
    """Return a positive spread for each column of both."""
    signals = np.hstack([outputs, theta])
    return np.maximum(signals.std(axis=0), 1e-4 * abs(signals).mean(axis=0) + 1e-100)


class GenericLikelihood(Likelihood):
    """An encoding and its likelihood, with steps that suit these typical `outputs` and `theta`.

    The signal is the outputs, then theta. The data are the readings of each repeat, in a row.
    Nothing is assumed of the distribution: its support may even move with theta. `score` and
    `metric` are therefore rough, and fit only to aim a proposal.
    """

    is_regular = False

    def __init__(
        self, conditional: Conditional, outputs: Array, theta: Array, repeats: int
    ) -> None:
        self.likelihood = self
        self.conditional, self.outputs, self.repeats = conditional, outputs.shape[1], repeats
        self.is_discrete = conditional(outputs, theta).is_discrete
        self._spreads = spreads(outputs, theta)
        self.pair_entries = len(self._spreads)

    def __call__(self, outputs: Array, theta: Array) -> Array:
        signals = np.hstack([outputs, theta])
        signals[~self.conditional(outputs, theta).is_valid().all(axis=1)] = np.nan
        return signals

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Name the first impossible reading."""
        distribution = self.conditional(outputs[None], theta[None])
        column, given = int(np.argmin(distribution.is_valid())), distribution.arguments()
        return (
            f"the noise's distribution has impossible parameters{', ' * bool(given)}"
            f"{list_arguments(given, column)} for output {column} = {outputs[column]:g} at {place}"
        )

    def data_width(self, width: int) -> int:
        return self.outputs * self.repeats

    def simulate(self, signal: Array, u: Array) -> Array:
        u = spread_numbers(u, self.outputs * self.repeats).reshape(len(u), self.repeats, -1)
        readings = self._at(signal).quantile(u.transpose(1, 0, 2))
        return readings.transpose(1, 0, 2).reshape(len(u), -1)

    def log_density(self, data: Array, signals: Array) -> Array:
        count = signals.shape[1]
        readings = self._readings(data)
        if len(signals) == 1:
            return self._logs(readings[:, :, None], signals[0]).sum(axis=(0, 3))
        logs = self._logs(np.repeat(readings, count, axis=1), signals.reshape(-1, signals.shape[2]))
        return logs.sum(axis=(0, 2)).reshape(-1, count)

    def score(self, data: Array, signal: Array) -> Array:
        """Return the gradient of the log density, if each reading follows its own output."""
        readings = self._readings(data)
        here = self._logs(readings, signal)

        def change(moved: Array) -> Array:
            difference = self._logs(readings, moved) - here
            # A step across the end of the support is no slope.
            return np.where(abs(difference) < -IMPOSSIBLE / 2, difference, 0).sum(0)

        return self._differences(signal, change, 1)

    def metric(self, signal: Array) -> Array:
        """Return the Fisher information of a Gaussian that moves and widens as the data do."""
        centre, spread = self._at(signal).centre_and_spread()

        def change(moved: Array) -> Array:
            shifted, widened = self._at(moved).centre_and_spread()
            with np.errstate(all="ignore"):
                widening = 0.0 if self.is_discrete else 2 * np.log(widened / spread) ** 2
                squares = np.nan_to_num(((shifted - centre) / spread) ** 2 + widening, posinf=0)
            return np.broadcast_to(self.repeats * squares, (len(signal), self.outputs))

        return self._differences(signal, change, 2)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return the metric, or for a distant reading the slope over the distance, if less."""
        metric, (centre, spread) = self.metric(signal), self._at(signal).centre_and_spread()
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
        distribution = self._at(signals).distribution
        lower, upper = quantile_functions(distribution)
        shape = (len(signals), self.outputs)
        low, high = np.broadcast_to(lower(TAIL), shape), np.broadcast_to(upper(TAIL), shape)
        if np.any(low % 1) or np.any(high % 1) or hasattr(getattr(distribution, "dist", 0), "xk"):
            return None
        return list_outcomes(*(np.tile(end, self.repeats) for end in (low.min(0), high.max(0))))

    def term_work(self, width: int) -> float:
        return 60.0 * self.outputs * self.repeats

    def _at(self, signal: Array) -> Univariate:
        return self.conditional(signal[:, : self.outputs], signal[:, self.outputs :])

    def _readings(self, data: Array) -> Array:
        """Return shape (repeats, n, outputs)."""
        return data.reshape(len(data), self.repeats, self.outputs).transpose(1, 0, 2)

    def _logs(self, readings: Array, signal: Array) -> Array:
        """Return the log density of each reading; the signals are its last axis but one."""
        distribution = self._at(signal)
        shape = np.broadcast_shapes(readings.shape, (len(signal), self.outputs))
        with np.errstate(all="ignore"):
            # A density may be infinite at a reading that has rounded to the end of its support.
            logs = np.minimum(
                np.broadcast_to(distribution.log_density(readings), shape), -IMPOSSIBLE / 2
            )
            if np.all(logs > -np.inf):
                return logs
            centre, spread = distribution.centre_and_spread()
            misfit = np.nan_to_num(((readings - centre) / spread) ** 2).clip(max=1e100)
        return np.where(logs > -np.inf, logs, IMPOSSIBLE - misfit / 2)

    def _differences(self, signal: Array, change: Callable[[Array], Array], power: int) -> Array:
        """Return `change`, shape (n, outputs), per step to the `power` in each component."""
        steps, count = STEP * self._spreads, self.outputs
        parts = [change(signal + steps * (np.arange(len(steps)) < count))]
        for column in range(count, len(steps)):
            moved = signal.copy()
            moved[:, column] += steps[column]
            parts.append(change(moved).sum(axis=1, keepdims=True))
        return np.hstack(parts) / steps**power
