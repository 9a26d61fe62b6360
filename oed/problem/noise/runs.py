"""The noise of several runs: each has its own, and sees only its own columns of theta."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array
from oed.problem.noise.covariance import Diagonal
from oed.problem.noise.gaussian import GaussianOfOutputs, VaryingGaussian
from oed.problem.noise.grouped import join
from oed.problem.noise.interface import Density, Encoding, NoiseModel, Typical, noise_model


def concatenate(noises: Sequence[NoiseModel], count: Callable[[int], int]) -> NoiseModel:
    """Return that of runs whose outputs follow each other. A run's `count` may cost a solve."""
    sizes = set(map(_only_sd, noises))
    if len(noises) == 1 or (len(sizes) == 1 and None not in sizes):
        return noises[0]
    ends = np.cumsum([count(run) for run in range(len(noises))])
    groups = list(zip(np.split(np.arange(ends[-1]), ends[:-1]), noises, strict=True))
    white = [(own, x) for own, x in groups if isinstance(x, GaussianOfOutputs) and _is_white(x)]
    if len(white) == len(groups) and not all(noise.covariance for noise in noises):
        # As one noise, its readings can be pooled.
        return VaryingGaussian(lambda y: np.hstack([x.sd(y[:, own]) for own, x in white]))
    return noise_model(join(groups))


def of_run(noise: NoiseModel, columns: Array) -> NoiseModel:
    """Return `noise` for a theta that has the run's parameters in these `columns`."""
    ignores_theta = isinstance(noise, GaussianOfOutputs) or noise.covariance
    return noise if ignores_theta else _OfRun(noise, columns)


def _is_white(noise: GaussianOfOutputs) -> bool:
    return noise.covariance is None or type(noise.covariance) is Diagonal


def _only_sd(noise: NoiseModel) -> float | None:
    """Return the deviation of white Gaussian noise that has one for any number of outputs."""
    covariance = noise.covariance
    return float(covariance.sd) if type(covariance) is Diagonal and not covariance.sd.ndim else None


class _OfRun(NoiseModel):
    def __init__(self, noise: NoiseModel, columns: Array) -> None:
        self.noise, self.columns, self.is_gaussian = noise, columns, noise.is_gaussian
        self.widening_remedy, self.drift_remedy = noise.widening_remedy, noise.drift_remedy

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        return _Encoding(self.noise.encoding(repeats, cut, self._own(typical)), self.columns)

    def density(self, data: Array, typical: Typical) -> Density:
        return _Density(self.noise.density(data, self._own(typical)), self.columns)

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self.noise.simulate(outputs, theta[self.columns], random)

    def deviations(self, outputs: Array, theta: Array) -> Array:
        return self.noise.deviations(outputs, theta[self.columns])

    def sensor_starts(self, count: int) -> Array:
        return self.noise.sensor_starts(count)

    def reading_times(self, count: int) -> Array | None:
        return self.noise.reading_times(count)

    def _own(self, typical: Typical) -> Typical:
        return lambda: ((found := typical())[0], found[1][:, self.columns])


class _Encoding:
    def __init__(self, encode: Encoding, columns: Array) -> None:
        self._encode, self._columns, self.likelihood = encode, columns, encode.likelihood

    def __call__(self, outputs: Array, theta: Array) -> Array:
        return self._encode(outputs, theta[:, self._columns])

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        return self._encode.diagnose(outputs, theta[self._columns], place)


@dataclass(frozen=True, eq=False)
class _Density(Density):
    own: Density
    columns: Array

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        return self.own.with_residuals(outputs, theta[:, self.columns])

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return self.own.log_density(outputs, theta[:, self.columns])

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self.own.scores(outputs, theta[:, self.columns], random)
