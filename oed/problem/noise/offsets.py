"""Normal noise, plus one unknown offset for each run of readings."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.problem.noise.interface import Density, Encoding, NoiseModel, Typical


class WithOffsets(NoiseModel):
    """For inference only. The runs have these `lengths`, and their offsets the deviations `sd`.

    The `noise` must be normal where there are offsets, and independent from run to run.
    """

    def __init__(self, noise: NoiseModel, sd: Array, lengths: Array) -> None:
        self._noise, self._runs = noise, np.arange(len(lengths)).repeat(lengths)
        self._sd, self.is_gaussian = sd, noise.is_gaussian
        self.widening_remedy, self.drift_remedy = noise.widening_remedy, noise.drift_remedy

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return that of the noise alone, which tells where it is possible."""
        return self._noise.encoding(repeats, cut, typical)

    def density(self, data: Array, typical: Typical) -> Density:
        """Return the density of one row of `data`, with the offsets integrated out."""
        plain, moved = (
            self._noise.density(x, typical) for x in (data, data + self._sd[self._runs])
        )
        return _OffsetDensity(plain, moved, self._runs[~np.isnan(data[0])])

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        offsets = random.normal(scale=self._sd)[self._runs]
        return self._noise.simulate(outputs, theta, random) + offsets

    def deviations(self, outputs: Array, theta: Array) -> Array:
        return np.hypot(self._noise.deviations(outputs, theta), self._sd[self._runs])


class _OffsetDensity(Density):
    """With v the whitened offset of a run, its covariance is I + v v' (Sherman and Morrison)."""

    def __init__(self, plain: Density, moved: Density, runs: Array) -> None:
        self._plain, self._moved = plain, moved
        _, self._starts, self._runs = np.unique(runs, return_index=True, return_inverse=True)

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        log_density, residuals = self._plain.with_residuals(outputs, theta)
        v = self._moved.with_residuals(outputs, theta)[1] - residuals
        squares, along = (np.add.reduceat(v * x, self._starts, axis=1) for x in (v, residuals))
        root = np.sqrt(1 + squares)
        log_density = log_density + (np.square(along / root) / 2 - np.log(root)).sum(axis=1)
        return log_density, residuals - v * (along / (root * (1 + root)))[:, self._runs]
