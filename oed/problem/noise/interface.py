"""What every noise offers: to the estimators of the EIG, to inference, and to simulation.

Outputs have shape (n, d_y) and theta has shape (n, d_theta), unless one record is asked for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from oed.arrays import Array
from oed.problem.likelihood import Likelihood
from oed.problem.noise.covariance import Covariance

#: Returns some outputs and their theta, from all over the prior. It costs solves.
Typical = Callable[[], tuple[Array, Array]]


class Encoding(Protocol):
    """The map from a model's outputs to the signal that a likelihood reads."""

    @property
    def likelihood(self) -> Likelihood:
        """The distribution of the data given the signal."""

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals. A row is not finite if the noise is impossible there."""

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Say what is impossible about the noise of one row, which `place` describes."""


class Density(ABC):
    """The density of given readings, with all its constants. Missing ones are integrated out."""

    @abstractmethod
    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        """Return the log density, and smooth residuals of the readings that are there, in order.

        Minus half their sum of squares has about the curvature of the log density.
        """

    def log_density(self, outputs: Array, theta: Array) -> Array:
        """Return shape (n,), with NaN where the noise is impossible."""
        return self.with_residuals(outputs, theta)[0]

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        """Return residuals for one theta that are standard normal if the noise is as stated.

        They are the first row. Where they may depend on each other, further rows hold those of
        simulated data. There is no row at all if they cannot be found.
        """
        return self.with_residuals(outputs, theta)[1]


class NoiseModel(ABC):
    """The distribution of an experiment's readings, given the model's outputs and theta.

    Ranks compare their noises by the public attributes, so keep what defines it in those.
    """

    #: Whether a density's residuals are the whitened errors, and so give the information exactly.
    is_gaussian = False

    #: That of a Gaussian noise that depends on neither the outputs nor theta.
    covariance: Covariance | None = None

    #: What to tell a user whose residuals are too large, or hold a slow error. The keys of
    #: a noise that would explain that error take the place of {}.
    widening_remedy = "widen the noise"
    drift_remedy = "use normal noise with {}"

    @abstractmethod
    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return the encoding of so many repeats. Gaussian tails may end at the score `cut`."""

    @abstractmethod
    def density(self, data: Array, typical: Typical) -> Density:
        """Return the density of `data`, shape (repeats, d_y), in which NaN is a missing reading."""

    @abstractmethod
    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        """Return one record of readings, for `outputs` of shape (d_y,) and one theta."""

    @abstractmethod
    def deviations(self, outputs: Array, theta: Array) -> Array:
        """Return about how far each reading of one record scatters."""

    def sensor_starts(self, count: int) -> Array:
        """Return the first of each run of correlated outputs, which is taken for one sensor's."""
        return np.zeros(1, int)

    def reading_times(self, count: int) -> Array | None:
        """Return the time of each output, if the noise knows it."""
        return None

    def marginals(self) -> Callable[[Array, Array], Any] | None:
        """Return the function from outputs and theta to the SciPy distribution of each reading.

        Only a noise whose readings are independent has one.
        """
        return None


class StatedNoise:
    """A public class of noise. It shows only its arguments, and keeps its `NoiseModel` private."""

    _model: NoiseModel


AnyNoise: TypeAlias = StatedNoise | NoiseModel


def noise_model(noise: AnyNoise) -> NoiseModel:
    """Return the model of a stated noise. A model is returned as it is."""
    return noise._model if isinstance(noise, StatedNoise) else noise
