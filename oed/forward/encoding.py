"""From a model's outputs to the signal that a likelihood reads, for each kind of noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from oed.arrays import Array
from oed.errors import InputTypeError, ModelError
from oed.forward.distributions import encode_distribution
from oed.problem.definition import Problem
from oed.problem.likelihood import ConstantNoise, Likelihood, SignalNoise
from oed.problem.noise import GaussianNoise, Noise, whiten


class Encoding(Protocol):
    """The noise of one design."""

    @property
    def likelihood(self) -> Likelihood:
        """The distribution of the data given the signal."""

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals. A row is not finite if the noise is impossible there."""

    def objection(self, outputs: Array, theta: Array) -> str:
        """Say what is impossible about the noise of one row, with {} for its place."""


def choose_encoding(
    problem: Problem, design: Any, cut: float, typical: Callable[[], tuple[Array, Array]]
) -> Encoding:
    """Return the encoding of the problem's noise at `design`, with Gaussian tails up to `cut`.

    `typical` returns some outputs and their theta. Only a `Noise` needs them.
    """
    noise = problem.noise
    if not isinstance(noise, GaussianNoise | Noise):
        noise = noise(design)
        if not isinstance(noise, GaussianNoise | Noise):
            raise InputTypeError(
                f"noise(design) must return an oed.GaussianNoise or an oed.Noise, got {noise!r}; "
                "a function of the outputs goes in GaussianNoise(sd=...)",
                "noise",
            )
    if isinstance(noise, Noise):
        return encode_distribution(noise, int(problem.repeats), cut, *typical())
    if callable(noise.sd):
        return WithDeviations(noise.sd, int(problem.repeats), cut)
    return Whitening(noise, int(problem.repeats), cut)


class Whitening:
    """Constant Gaussian noise: the signal is the outputs in units of the mean's noise."""

    def __init__(self, noise: GaussianNoise, repeats: int, cut: float) -> None:
        self.likelihood = ConstantNoise(cut)
        self._noise, self._gain = noise, math.sqrt(repeats)

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals."""
        signals = whiten(self._noise, outputs)
        signals *= self._gain
        return signals

    def objection(self, outputs: Array, theta: Array) -> str:
        """Only overflow can spoil a finite output."""
        return "an output overflows in units of the noise for {}; check the noise's units"


class WithDeviations:
    """Gaussian noise whose size follows the outputs: they come first, then its logarithms."""

    def __init__(self, sd: Callable[[Array], Any], repeats: int, cut: float) -> None:
        self.likelihood = SignalNoise(repeats, cut)
        self._sd = sd

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals."""
        deviations = self._deviations(outputs)
        with np.errstate(all="ignore"):
            return np.concatenate([outputs, np.log(deviations)], axis=1)

    def objection(self, outputs: Array, theta: Array) -> str:
        """Name the first deviation that is not positive."""
        deviations = self._deviations(outputs[None])[0]
        column = np.argmin(np.isfinite(deviations) & (deviations > 0))
        return (
            f"the noise's sd function returned {deviations[column]} for output {column} = "
            f"{outputs[column]:g} at {{}}; deviations must be positive, so give it a floor"
        )

    def _deviations(self, outputs: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(self._sd(outputs.copy()), float), outputs.shape)
        except Exception as error:
            raise ModelError(
                f"the noise's sd function must map outputs of shape {outputs.shape} to "
                f"deviations of that shape, but: {type(error).__name__}: {error}"
            ) from error
