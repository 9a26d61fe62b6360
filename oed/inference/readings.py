"""The likelihood of one measurement at one resolution, by the model itself."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.forward.calls import ModelCall
from oed.inference.measurement import Measurement
from oed.problem.definition import noise_at

#: Jitter of this many noise deviations widens a posterior by a part in ten thousand.
_MOST_JITTER = 0.015


class Readings:
    """The `density` of a measurement's `count` readings that are not missing.

    The model's `outputs` at some `typical` theta serve to check all shapes. They also show whether
    it `has_uncertain_noise`: a Gaussian one that depends on theta directly.
    """

    def __init__(
        self, measurement: Measurement, call: ModelCall, outputs: Array, typical: Array
    ) -> None:
        problem, design, data = measurement.problem, measurement.design, measurement.data
        self.measurement, self.call, self.count = measurement, call, int(np.sum(~np.isnan(data)))
        if outputs.shape[1] != data.shape[1]:
            hint = "; one row is one repeat, so transpose it" * (outputs.shape[1] == len(data))
            where = f" of {measurement.label}" * bool(measurement.label)
            raise InputError(
                f"the model returns {outputs.shape[1]} outputs, but the data have "
                f"{data.shape[1]} readings for each repeat{where}"
                + (hint or "; give one for each output, with NaN for a missing one"),
                "data",
            )
        self.noise = noise_at(problem, design)
        self._encode = self.noise.encoding(1, math.inf, lambda: (outputs, typical))
        self._encode(outputs, typical)
        self.density = self.noise.density(data, lambda: (outputs, typical))
        self.has_uncertain_noise = self.noise.is_gaussian and not np.array_equal(
            *(self.judge(outputs, theta, True)[1] for theta in (typical, typical[::-1]))
        )

    def predict(self, theta: Array) -> Array:
        """Return the model's outputs, which are not finite where it fails."""
        with np.errstate(all="ignore"):
            return self.call.attempt(theta, self.measurement.data.shape[1])

    def judge(self, outputs: Array, theta: Array, residuals: bool) -> tuple[Array, Array]:
        """Return the log likelihoods, NaN where anything fails, and the residuals if wanted."""
        with np.errstate(all="ignore"):
            works = np.isfinite(outputs).all(axis=1)
            log_likelihood = np.full(len(theta), np.nan)
            scores = np.zeros((len(theta), self.count * residuals))
            rows = slice(None) if works.all() else works
            if works.any() and residuals:
                log_likelihood[rows], scores[rows] = self.density.with_residuals(
                    outputs[rows], theta[rows]
                )
            elif works.any():
                log_likelihood[rows] = self.density.log_density(outputs[rows], theta[rows])
        log_likelihood[log_likelihood == np.inf] = np.nan
        scores[~np.isfinite(log_likelihood)] = 0.0
        return log_likelihood, scores

    def require_repeatable(self, outputs: Array, again: Array, theta: Array) -> None:
        """Refuse a model whose jitter would pass for noise, and widen the posterior."""
        if again.shape == outputs.shape and not np.array_equal(outputs, again):
            with np.errstate(all="ignore"):
                one, other = (self.density.with_residuals(y, theta)[1] for y in (outputs, again))
            if (jitter := math.sqrt(np.mean((one - other) ** 2) / 2)) > _MOST_JITTER:
                raise ModelError(
                    f"the model is not repeatable: two calls for {self.call.locate(theta[0])} "
                    f"differ by {jitter:.2g} noise deviations; fix its random seed, or tighten its "
                    "solver"
                )

    def refusal(self, theta: Array) -> ModelError:
        """Return, or raise, the error for one theta at which the likelihood was NaN."""
        outputs, place = self.call(theta[None]), self.call.locate(theta)
        with np.errstate(all="ignore"):
            if not np.isfinite(self._encode(outputs, theta[None])).all():
                return ModelError(self._encode.diagnose(outputs[0], theta, place))
        return ModelError(
            f"the data have no finite density for {place}; the model must be deterministic, and no "
            "reading may lie on a pole of the noise's distribution"
        )
