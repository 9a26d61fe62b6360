"""The likelihood of all measurements, as a function of the prior's normal scores z.

In these the prior is standard normal and has no boundary, whatever it is in theta.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.forward.calls import ModelCall
from oed.forward.evaluation import FORGIVEN_SHARE
from oed.inference.measurement import Measurement
from oed.inference.readings import Readings
from oed.problem.definition import Discretized, is_expensive
from oed.problem.prior import MAX_SCORE, Prior
from oed.run import Cost, Limit, Run
from oed.sampling.normal import normal_scores
from oed.sampling.points import root_key, sobol

#: From this many readings on, a record costs about what an expensive evaluation does.
_LONG = 2**11

#: The work of an expensive evaluation, and of each reading.
_EXPENSIVE_WORK, _READING_WORK = 100_000, 4

#: A call gets at most so many points, of a cheap model and an expensive one, and so many readings.
_BATCH, _BATCH_ENTRIES = (4096, 16), 2**21

#: Points of the prior on which a model is tried first. Not as many as it has parameters, since a
#: square theta would hide a model that returns its results transposed.
_TYPICAL = 2


class LogLikelihood(Protocol):
    """The model itself, or what stands in for it."""

    @property
    def work(self) -> float:
        """The work of one evaluation."""

    def __call__(self, z: Array) -> Array:
        """Return shape (n, measurements). Local to this rank, and not counted."""

    def solve(self, z: Array) -> Array:
        """Return the same, spread over the ranks and counted. Collective."""

    def limit(self, count: int) -> Limit | None:
        """Return the limit that `count` more points would pass. Collective."""


class Scores:
    """The map from normal scores to theta.

    Attributes
    ----------
    reach : array of shape (dimension,)
        Scores are clipped here. It is raised along the axes where the data lead far out.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.dimension = prior, prior.dimension
        self.reach = np.full(prior.dimension, MAX_SCORE)

    def theta(self, z: Array) -> Array:
        """Return the parameters."""
        x, bounded = z.clip(-self.reach, self.reach), ~self.prior.gaussian
        if bounded.any():
            x[..., bounded] = self.prior.from_scores(x)[..., bounded]
        return self.prior.theta(x)


class Target:
    """The true likelihood at one level of resolution. Creating one is collective.

    Attributes
    ----------
    expensive : bool
        Whether evaluations must be saved before anything else.
    """

    def __init__(
        self,
        measurements: Sequence[Measurement],
        scores: Scores,
        run: Run,
        resolutions: Sequence[float | None],
    ) -> None:
        self.scores, self.run, self.dimension = scores, run, scores.dimension
        count = _TYPICAL + (scores.prior.n_parameters == _TYPICAL)
        u = sobol(root_key(0, "typical"), 0, count, self.dimension)[0]
        typical = scores.theta(normal_scores(u, 1.0))
        self.readings = []
        for measurement, h in zip(measurements, resolutions, strict=True):
            call = ModelCall(measurement.problem, measurement.design, h)
            outputs, again = run.map("inferring", call, [typical] * 2)
            self.readings.append(Readings(measurement, call, outputs, typical))
            self.readings[-1].require_repeatable(outputs, again, typical)
        if run.team.rank == 0:
            run.charge(0, 2 * count * len(measurements))
        entries = sum(measurement.data.size for measurement in measurements)
        dear = sum(is_expensive(measurement.problem) for measurement in measurements)
        self.expensive = bool(dear) or entries >= _LONG
        self.work = 100 + _READING_WORK * entries + _EXPENSIVE_WORK * dear
        self._batch = max(min(_BATCH[bool(dear)], _BATCH_ENTRIES // entries), 2)
        self.h = min(filter(None, resolutions), default=None)

    def within(self, run: Run) -> Target:
        """Return this target, with its work charged to another `run`."""
        other = copy.copy(self)
        other.run = run
        return other

    def __call__(self, z: Array) -> Array:
        """Return the log likelihood of each measurement. Local to this rank, and not counted."""
        return np.concatenate([self._log_likelihoods(batch) for batch in self._batches(z)])

    def solve(self, z: Array) -> Array:
        """Return the same, spread over the ranks and counted. Collective."""
        return self.map(self._log_likelihoods, z)

    def map(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Apply a `function` that evaluates the model to batches of `z`. Collective."""

        def counted(batch: Array) -> Array:
            self.run.charge(self.work * len(batch), len(self.readings) * len(batch))
            return function(batch)

        stage = "inferring" if self.h is None else f"inferring at h = {self.h:.4g}"
        return np.concatenate(self.run.map(stage, counted, self._batches(z)))

    def limit(self, count: int) -> Limit | None:
        """Return the limit that `count` more points would pass. Collective."""
        return self.run.limit_passed_by(Cost(self.work * count, len(self.readings) * count))

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        """Return the log likelihood and the residuals of each measurement. Local.

        A failure far out in the prior counts as zero likelihood, and any other is raised.
        """
        theta = self.scores.theta(z)
        results = [one.judge(one.predict(theta), theta, residuals) for one in self.readings]
        for readings, (log_likelihood, _) in zip(self.readings, results, strict=True):
            failed = np.isnan(log_likelihood)
            for row in np.flatnonzero(failed)[_is_typical(z[failed])][:1]:
                raise readings.refusal(theta[row])
            log_likelihood[failed] = -np.inf
        return results

    def insist(self, z: Array) -> None:
        """Raise if the model fails at any of these points, however far out they are. Local."""
        for theta in map(self.scores.theta, self._batches(z)):
            for readings in self.readings:
                log_likelihood, _ = readings.judge(readings.predict(theta), theta, False)
                for row in np.flatnonzero(np.isnan(log_likelihood))[:1]:
                    raise readings.refusal(theta[row])

    def _log_likelihoods(self, z: Array) -> Array:
        return np.column_stack([one for one, _ in self.evaluate(z, residuals=False)])

    def _batches(self, z: Array) -> list[Array]:
        return np.array_split(z, max(math.ceil(len(z) / self._batch), 1))


def ladder(measurements: Sequence[Measurement], h: float | None) -> list[list[float | None]]:
    """Return, for each level, the resolution of each measurement's model."""
    models = [measurement.problem.model for measurement in measurements]
    own = [([h] if h else one.levels) if isinstance(one, Discretized) else [] for one in models]
    count = min(map(len, filter(None, own)), default=1)
    return [[levels[level] if levels else None for levels in own] for level in range(count)]


def log_prior(z: Array) -> Array:
    """Return the log density of standard normal points."""
    return np.asarray(-(np.square(z).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2)


def _is_typical(z: Array) -> Array:
    radius = special.chdtri(z.shape[1], FORGIVEN_SHARE)
    is_near = np.all(abs(z) < -special.ndtri(FORGIVEN_SHARE), axis=1)
    return np.asarray(is_near & (np.square(z).sum(axis=1) < radius))
