"""Control variates in the data, for the shared scheme.

Its integrand is a smooth function of the data alone, but a many-dimensional one of theta and
the noise, which is what Sobol' points see. Long waves along the leading axes fit it closely, and
their mean over the noise is known: E exp(i w . (g + noise)) = exp(i w . g - |w|^2 / 2). The inner
points supply the mean over g, without bias and at no further evaluations.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from oed.arrays import Array, compiled
from oed.problem.prior import Coordinates

#: The longest wave turns by this many radians per standard deviation of the data.
_FUNDAMENTAL = 0.8
_HARMONICS = 5

#: Waves up to this harmonic are also multiplied by the third axis.
_MODULATED = 2

#: The most that the signal may spread along its third axis, in noise deviations, and reach along
#: any, in deviations of the data.
_THIRD_SPREAD, _REACH = 0.25, 3.0


class FourierControls:
    """Sines and cosines in the two leading axes of data with unit noise.

    Parameters
    ----------
    signals, weights : array
        A sample of the signal, which sets the centre and the wavelengths.
    """

    def __init__(self, signals: Array, weights: Array) -> None:
        leading = signals[:, :3]
        axes = leading.shape[1]
        self._centre = weights @ leading
        self._scale = np.sqrt(1 + weights @ (leading - self._centre) ** 2)
        self._reach = float(abs((leading - self._centre) / self._scale).max())
        # Each row is the harmonic along two axes and the power of the third. Of two opposite
        # waves, one is enough.
        span = range(-_HARMONICS, _HARMONICS + 1)
        rows = itertools.product(span, span if axes > 1 else [0], range(1 + (axes > 2)))
        self._waves = np.array(
            [
                (first, second, power)
                for first, second, power in rows
                if (first, second, power) > (0, 0, 0)
                and abs(first) + abs(second) <= (_MODULATED if power else _HARMONICS)
            ]
        )
        frequencies = self._waves[:, :2] * _FUNDAMENTAL / np.resize(self._scale, 2)
        self._damping = np.repeat(np.exp(-(frequencies**2).sum(axis=1) / 2), 2)

    def suit(self, prior: Coordinates, is_smooth: bool) -> bool:
        """Tell whether the waves would help, and be safe.

        They cannot follow a third axis that matters. And they swing wildly in a long tail that
        their fit has not seen, which the outer points visit only along Gaussian coordinates.
        Nor can they span the gap that a jump leaves.
        """
        is_plane = len(self._scale) < 3 or self._scale[2] < math.hypot(1, _THIRD_SPREAD)
        is_visited = is_smooth and prior.n_gaussian == prior.dimension
        return is_plane and (self._reach < _REACH or is_visited)

    def __len__(self) -> int:
        return 2 * len(self._waves)

    def __call__(self, data: Array) -> Array:
        """Return the terms, shape (terms, n), at data of shape (n, width)."""
        terms = np.empty((len(self), len(data)), np.float32)
        _write_terms(*self._factors(data), self._waves, terms)
        return terms

    def expected_sums(self, signals: Array, weights: Array) -> Array:
        """Return weighted sums of the terms, averaged over the noise about each signal.

        The signals have shape (groups, n, width), and the result has shape (groups, terms).
        """
        factors = self._factors(signals.reshape(-1, signals.shape[2]))
        sums, pair = np.empty((len(weights), len(self))), np.empty((2, weights.size), np.float32)
        _write_sums(*factors, self._waves, weights.astype(np.float32), pair, sums)
        return sums * self._damping

    def _factors(self, points: Array) -> tuple[Array, Array]:
        """Return the harmonics along two axes, and the powers of the third."""
        scores = np.zeros((3, len(points)), np.float32)
        for axis, (centre, scale) in enumerate(zip(self._centre, self._scale, strict=True)):
            scores[axis] = (points[:, axis] - centre) / scale
        # In single precision NumPy's sines are vectorized, and controls need no more.
        angles = _FUNDAMENTAL * scores[:2]
        powers = np.array([np.ones_like(scores[2]), scores[2]])
        harmonics = np.empty((2, _HARMONICS + 1, 2, len(points)), np.float32)
        _write_harmonics(np.cos(angles), np.sin(angles), harmonics)
        return harmonics, powers


@compiled
def _write_harmonics(cosine: Array, sine: Array, table: Array) -> None:
    """Write the cosines and sines of multiples of two angles: (2, harmonics + 1, 2, n)."""
    for axis in range(2):
        for n in range(cosine.shape[1]):
            table[axis, 0, 0, n], table[axis, 0, 1, n] = 1, 0
            table[axis, 1, 0, n], table[axis, 1, 1, n] = cosine[axis, n], sine[axis, n]
        for k in range(1, _HARMONICS):
            _add_angles(table[axis, k], table[axis, 1], 1, table[axis, 0, 0], table[axis, k + 1])


@compiled
def _write_terms(harmonics: Array, powers: Array, waves: Array, terms: Array) -> None:
    for index in range(len(waves)):
        _write_wave(harmonics, powers, waves[index], terms[2 * index : 2 * index + 2])


@compiled
def _write_sums(
    harmonics: Array, powers: Array, waves: Array, weights: Array, pair: Array, sums: Array
) -> None:
    groups, count = weights.shape
    for index in range(len(waves)):
        _write_wave(harmonics, powers, waves[index], pair)
        for group in range(groups):
            for part in range(2):
                terms, total = pair[part, group * count :], np.float32(0)
                for n in range(count):
                    total += weights[group, n] * terms[n]
                sums[group, 2 * index + part] = total


@compiled
def _write_wave(harmonics: Array, powers: Array, wave: Array, out: Array) -> None:
    one, other = harmonics[0, wave[0]], harmonics[1, abs(wave[1])]
    _add_angles(one, other, -1 if wave[1] < 0 else 1, powers[wave[2]], out)


@compiled
def _add_angles(one: Array, other: Array, sign: int, factor: Array, out: Array) -> None:
    """Write `factor` times the cosine and the sine of one angle plus `sign` times the other."""
    turn = np.float32(sign)
    for n in range(len(factor)):
        out[0, n] = factor[n] * (one[0, n] * other[0, n] - turn * one[1, n] * other[1, n])
    for n in range(len(factor)):
        out[1, n] = factor[n] * (one[1, n] * other[0, n] + turn * one[0, n] * other[1, n])
