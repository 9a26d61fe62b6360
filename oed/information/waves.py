"""Control variates in the data, for the shared scheme.

Its integrand is a smooth function of the data alone, but a many-dimensional one of theta and
the noise, which is what Sobol' points see. Long waves along the leading axes fit it closely, and
their mean over the noise is known: E exp(i w . (g + noise)) = exp(i w . g - |w|^2 / 2). The inner
points supply the mean over g, without bias and at no further evaluations.
"""

from __future__ import annotations

import itertools

import numpy as np

from oed.arrays import Array, compiled

#: The longest wave turns by this many radians per standard deviation of the data.
_FUNDAMENTAL = 0.8
_HARMONICS = 4

#: Waves up to this harmonic are also multiplied by the third axis.
_MODULATED = 2


class Waves:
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
        self.damping = np.repeat(np.exp(-(frequencies**2).sum(axis=1) / 2), 2)

    def __call__(self, points: Array) -> Array:
        """Return the terms, shape (terms, n), at points of shape (n, width).

        Their mean over the noise about a signal is `damping` times their value at the signal.
        """
        scores = np.zeros((3, len(points)))
        scores[: len(self._scale)] = ((points[:, :3] - self._centre) / self._scale).T
        # In single precision NumPy's sines are vectorized, and controls need no more.
        angles = (_FUNDAMENTAL * scores[:2]).astype(np.float32)
        return _harmonics(np.cos(angles), np.sin(angles), scores[2].astype(np.float32), self._waves)


@compiled
def _harmonics(cosine: Array, sine: Array, third: Array, waves: Array) -> Array:
    """Return the cosine and the sine of each wave, by the addition theorems."""
    count = len(third)
    cos, sin = np.empty((2, 2, _HARMONICS + 1, count), np.float32)
    for axis in range(2):
        for n in range(count):
            cos[axis, 0, n], sin[axis, 0, n] = 1, 0
        for k in range(_HARMONICS):
            for n in range(count):
                c, s = cos[axis, k, n], sin[axis, k, n]
                cos[axis, k + 1, n] = c * cosine[axis, n] - s * sine[axis, n]
                sin[axis, k + 1, n] = s * cosine[axis, n] + c * sine[axis, n]
    terms = np.empty((2 * len(waves), count), np.float32)
    for wave in range(len(waves)):
        first, second, power = waves[wave, 0], abs(waves[wave, 1]), waves[wave, 2]
        sign = np.float32(-1 if waves[wave, 1] < 0 else 1)
        c1, s1, c2, s2 = cos[0, first], sin[0, first], cos[1, second], sin[1, second]
        real, imaginary = terms[2 * wave], terms[2 * wave + 1]
        factor = third if power else cos[0, 0]
        for n in range(count):
            real[n] = factor[n] * (c1[n] * c2[n] - sign * s1[n] * s2[n])
            imaginary[n] = factor[n] * (s1[n] * c2[n] + sign * c1[n] * s2[n])
    return terms
