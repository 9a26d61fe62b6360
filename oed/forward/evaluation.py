"""Evaluating the model on one rank, and what is done where it fails."""

from __future__ import annotations

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import InputError, ModelError, ResolutionLimit
from oed.forward.calls import ModelCall
from oed.forward.outputs import rounding_steps
from oed.problem.noise.interface import Encoding
from oed.problem.prior import Prior

#: A model may fail on this share of the prior, which only our own search of the tails reaches.
FORGIVEN_SHARE = 1e-4

MAX_SIGNAL = 1e60


class Evaluator:
    """The map from standard coordinates to the outputs and their signals.

    Attributes
    ----------
    outputs, components : int
        The lengths that both must have, once the ranks have agreed on them; until then 0.
    retried : float
        The share of the surveyed solves that failed, and succeeded just beside.
    """

    def __init__(self, call: ModelCall, encoding: Encoding, prior: Prior) -> None:
        self._call, self.encoding, self._prior = call, encoding, prior
        self.likelihood = encoding.likelihood
        self.outputs = self.components = 0
        self.retried = 0.0

    def strictly(self, x: Array) -> tuple[Array, Array]:
        """Return the outputs and their signals, or raise."""
        theta = self._prior.theta(x)
        outputs = self._call(theta)
        self.check_length(*outputs.shape)
        signals = self.encoding(outputs, theta)
        if not max(signals.max(), -signals.min()) <= MAX_SIGNAL:
            row = np.argmin(abs(signals).max(axis=1) <= MAX_SIGNAL)
            place = self._call.locate(theta[row])
            if np.isfinite(signals[row]).all():
                raise ModelError(
                    f"an output exceeds {MAX_SIGNAL:g} noise deviations for {place}; check the "
                    "units of the noise, and the prior's tails"
                )
            raise ModelError(self.encoding.diagnose(outputs[row], theta[row], place))
        return outputs, signals

    def leniently(self, x: Array) -> tuple[Array, Array]:
        """Return the outputs and their signals, with NaN for the signals that fail."""
        theta = self._prior.theta(x)
        with np.errstate(all="ignore"):
            outputs = self._call.attempt(theta, self.outputs)
            if np.isfinite(outputs).all():
                signals = self.encoding(outputs, theta)
            else:
                signals = np.full((len(x), self.components), np.nan)
                if (valid := np.isfinite(outputs).all(axis=1)).any():
                    signals[valid] = self.encoding(outputs[valid], theta[valid])
        if not max(signals.max(), -signals.min()) <= MAX_SIGNAL:
            signals[~(abs(signals).max(axis=1) <= MAX_SIGNAL)] = np.nan
        return outputs, signals

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return what `strictly` does, but let the typical set stand in for failing tails."""
        try:
            return self.strictly(x)
        except (ModelError, InputError) as error:
            scores = self._prior.scores(x)
            excess = atypicality(scores)
            if isinstance(error, ResolutionLimit) or not np.any(excess > 1):
                raise
        moved = excess > 1
        if self.components:
            moved[moved] = np.isnan(self.leniently(x[moved])[1][:, 0])
        x = x.copy()
        x[moved] = self._prior.from_scores(0.9 * scores[moved] / excess[moved, None])
        return self.strictly(x)

    def rounding(self, x: Array, outputs: Array, signals: Array) -> Array:
        """Return the squared length by which a rounding step in each output moves each signal."""
        steps = rounding_steps(outputs, self._call.short_float)
        rounding, valid = np.zeros(len(x)), np.isfinite(signals[:, 0])
        if steps is not None and valid.any():
            # Rounding errors are independent, which matters where the noise is correlated.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], outputs.shape[1])
            moved = self.encoding((outputs + signs * steps)[valid], self._prior.theta(x[valid]))
            squares = np.square(moved - signals[valid]) * self.likelihood.metric(signals[valid])
            rounding[valid] = np.nansum(squares, axis=1)
        return rounding

    def check_length(self, rows: int, length: int) -> None:
        if length != (self.outputs or length):
            raise ModelError(
                f"the model returned shape ({rows}, {length}) where ({rows}, {self.outputs}) was "
                f"expected: the number of outputs must not depend on theta or h; if it "
                "takes one theta at a time, declare vectorized=False"
            )


def atypicality(scores: Array) -> Array:
    """Return how far out these normal scores are: beyond one, they are off the typical set."""
    along_axis = abs(scores).max(axis=1) / -special.ndtri(FORGIVEN_SHARE)
    squares = np.square(scores).sum(axis=1) / special.chdtri(scores.shape[1], FORGIVEN_SHARE)
    return np.maximum(along_axis, np.sqrt(squares))
