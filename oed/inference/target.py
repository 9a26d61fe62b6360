"""The likelihood of all measurements, as a function of the prior's normal scores z.

In these the prior is standard normal and has no boundary, whatever it is in theta.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from oed.arrays import Array
from oed.forward.evaluation import atypicality
from oed.inference.measurement import Measurement
from oed.inference.readings import Readings
from oed.problem.definition import is_expensive
from oed.problem.prior import Prior
from oed.run import Cost, Limit, Run
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol

#: Priors are followed to this normal score. A little further, their tails underflow.
FARTHEST = 35.0

#: From this many readings on, a record costs about what an expensive evaluation does.
LONG_RECORD = 2**11

#: Under a stated limit of fewer evaluations than this, any model counts as expensive.
_SCARCE = 200_000

#: The work of an expensive evaluation, and of each reading.
_EXPENSIVE_WORK, _READING_WORK = 100_000, 4

#: A call gets at most so many points, of a cheap model and an expensive one, and so many readings.
_BATCH, _BATCH_ENTRIES = (4096, 16), 2**21

#: Points of the prior on which a model is tried first. Not as many as it has parameters, since a
#: square theta would hide a model that returns its results transposed.
_TYPICAL = 2

_Self = TypeVar("_Self", bound="LogLikelihood")


class Scores:
    """The map from normal scores to theta."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.dimension = prior, prior.dimension

    def theta(self, z: Array) -> Array:
        """Return the parameters."""
        x, bounded = z.clip(-FARTHEST, FARTHEST), ~self.prior.gaussian
        if bounded.any():
            x[..., bounded] = self.prior.from_scores(x)[..., bounded]
        with np.errstate(over="ignore"):
            return self.prior.theta(x)


class LogLikelihood(ABC):
    """The log likelihood of each measurement, by the model itself or by a surrogate.

    Attributes
    ----------
    counts : list of int
        How many residuals each measurement has.
    work, solves
        What one point costs: its work, and its calls of the model.
    expensive : bool
        Whether evaluations are so costly that algorithms should make as few as they can.
    has_uncertain_noise : bool
        Whether theta sets the deviation or the correlation of some Gaussian noise.
    """

    work: float = 100
    solves, expensive = 0, False
    _stage, _batch = "sampling the posterior", _BATCH[0]

    def __init__(self, readings: list[Readings], scores: Scores, run: Run) -> None:
        self.readings, self.scores, self.run = readings, scores, run
        self.dimension, self.counts = scores.dimension, [one.count for one in readings]
        self.has_uncertain_noise = any(one.has_uncertain_noise for one in readings)

    @abstractmethod
    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        """Return the log likelihood and the residuals of each measurement. Local to this rank."""

    def residuals(self, z: Array) -> Array:
        """Return the residuals of all measurements side by side. Local to this rank."""
        return np.hstack([residuals for _, residuals in self.evaluate(z)])

    def decompose(self, z: Array) -> Array:
        """Return each log likelihood less its quadratic part, and then all residuals. Local."""
        parts = self.evaluate(z)
        constants = [one + np.square(residuals).sum(axis=1) / 2 for one, residuals in parts]
        return np.column_stack([*constants, *(residuals for _, residuals in parts)])

    def is_remote(self, z: Array) -> Array:
        """Mark the points at which it is only extrapolated."""
        return np.zeros(len(z), bool)

    def within(self: _Self, run: Run) -> _Self:
        """Return this likelihood, with its cost charged to another `run`."""
        other = copy.copy(self)
        other.run = run
        return other

    def __call__(self, z: Array) -> Array:
        """Return shape (n, measurements). Local to this rank, and not counted."""
        return np.concatenate([self._log_likelihoods(batch) for batch in self._batches(z)])

    def solve(self, z: Array) -> Array:
        """Return what a call does, but spread over the ranks and counted. Collective."""
        return self.map(self._log_likelihoods, z)

    def map(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Apply a `function` that evaluates each point once to batches of `z`. Collective."""

        def charged(batch: Array) -> Array:
            self.run.charge(self.work * len(batch))
            return function(batch)

        self.run.count(self.solves * len(z))
        return np.concatenate(self.run.map(self._stage, charged, self._batches(z)))

    def limit(self, count: int) -> Limit | None:
        """Return the limit that `count` more points would pass. Collective."""
        return self.run.limit_passed_by(Cost(int(self.work * count), self.solves * count))

    def _log_likelihoods(self, z: Array) -> Array:
        return np.column_stack([one for one, _ in self.evaluate(z, residuals=False)])

    def _batches(self, z: Array) -> list[Array]:
        return np.array_split(z, max(math.ceil(len(z) / self._batch), 1))


class Target(LogLikelihood):
    """The true likelihood at one resolution of each model. Creating one is collective.

    Attributes
    ----------
    is_quadratic : bool
        Whether the log likelihood is a constant less half the sum of the squared residuals.
    """

    def __init__(
        self,
        measurements: Sequence[Measurement],
        scores: Scores,
        run: Run,
        resolutions: Sequence[float | None],
    ) -> None:
        count = _TYPICAL + (scores.prior.n_parameters == _TYPICAL)
        u = seeded_sobol(count, scores.dimension, 0, "typical")
        typical, self.solves = scores.theta(normal_scores(u, 1.0)), len(measurements)
        calls = 1 if run.limit_passed_by(Cost(0, 2 * count * self.solves)) else 2
        readings, self.is_quadratic = [], True
        for measurement, h in zip(measurements, resolutions, strict=True):
            call = measurement.call(h)
            outputs = run.solve("inferring", call, [typical] * calls)
            readings.append(latest := Readings(measurement, call, outputs[0], typical))
            latest.require_repeatable(outputs[0], outputs[-1], typical)
            log_likelihood, residuals = latest.judge(outputs[0], typical, True)
            squares = np.square(residuals).sum(axis=1)
            self.is_quadratic &= bool(
                latest.noise.is_gaussian
                and np.isfinite(log_likelihood).all()
                and np.ptp(log_likelihood + squares / 2) < 1e-11 * squares.max()
            )
        super().__init__(readings, scores, run)
        entries = sum(measurement.data.size for measurement in measurements)
        slow = sum(is_expensive(measurement.problem) for measurement in measurements)
        is_scarce = (run.settings.max_evaluations or _SCARCE) < _SCARCE
        self.expensive = bool(slow) or entries >= LONG_RECORD or is_scarce
        self.work = 100 + _READING_WORK * entries + _EXPENSIVE_WORK * slow
        self._batch = max(min(_BATCH[bool(slow)], _BATCH_ENTRIES // entries), 2)
        self._name(resolutions)

    def at(self, resolutions: Sequence[float | None]) -> Target:
        """Return the likelihood at other resolutions."""
        other = copy.copy(self)
        other.readings = [copy.copy(one) for one in self.readings]
        for one, h in zip(other.readings, resolutions, strict=True):
            one.call = one.measurement.call(h)
        other._name(resolutions)
        return other

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        """A failure far out in the prior counts as zero likelihood, and any other is raised."""
        theta = self.scores.theta(z)
        return [self._judge(one, one.predict(theta), z, theta, residuals) for one in self.readings]

    def outputs(self, z: Array) -> Array:
        """Return all measurements' outputs side by side. Failures are as in `evaluate`. Local."""
        theta = self.scores.theta(z)
        outputs = [one.predict(theta) for one in self.readings]
        for readings, own in zip(self.readings, outputs, strict=True):
            self._judge(readings, own, z, theta, False)
        return np.hstack(outputs)

    def require_no_failure(self, z: Array) -> Array:
        """Return `z`, or raise if the model fails at any point, however far out it is. Local."""
        theta = self.scores.theta(z)
        for readings in self.readings:
            self._judge(readings, readings.predict(theta), 0 * z, theta, False)
        return z

    def _judge(
        self, readings: Readings, outputs: Array, z: Array, theta: Array, residuals: bool
    ) -> tuple[Array, Array]:
        log_likelihood, scores = readings.judge(outputs, theta, residuals)
        failed = np.isnan(log_likelihood)
        for row in np.flatnonzero(failed)[atypicality(z[failed]) < 1][:1]:
            raise readings.refusal(theta[row])
        log_likelihood[failed] = -np.inf
        return log_likelihood, scores

    def _name(self, resolutions: Sequence[float | None]) -> None:
        self.h = min(filter(None, resolutions), default=None)
        self._stage = "inferring" if self.h is None else f"inferring at h = {self.h:.4g}"


def log_prior(z: Array) -> Array:
    """Return the log density of standard normal points."""
    return -(np.square(z).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2
