"""The information that noisy data carry about a finite set of signals, by quadrature.

Along the *major* axes of the data the rule is a randomly shifted lattice. It is unbiased, and since
the integrand is smooth on the scale of the noise, its error falls exponentially with the step.

Along the *minor* axes the signal s moves much less than the noise. Let v be its total variance
given the major data. What the minor data add is then v / 2, less a fourth-order *deficit*. By the
I-MMSE relation (Guo, Shamai and Verdú, 2005), that is at most a quarter of the mean squared norm
of the posterior covariance, and so of both E|s|^4 and v max|s|^2. It is at least the deficit of a
Gaussian s whose axes share v equally. The value is the middle of that range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from oed.arrays import Array
from oed.kernels.spreading import spread, window_length

MAX_MAJOR = 3

#: The nats per major axis that lie beyond the windows.
_LEFT_OUT = 1.5e-6

#: Which quarters of the signals make up each quarter, each half, and the whole.
PARTS = np.vstack([np.eye(4), np.repeat(np.eye(2), 2, axis=1), np.ones(4)])

#: Numbers that the densities of several replicates may hold together.
_DENSITY_ENTRIES = 2**16


def lattice_shape(spans: Iterable[float], step: float) -> list[int]:
    """Return the lattice points per axis that signals of these ranges need."""
    return [math.ceil(span / step) + window_length(step) + 1 for span in spans]


def informations(
    signals: Array, weights: Array, step: float, shifts: Array, low: Array, shape: list[int]
) -> tuple[Array, Array]:
    """Return each replicate's information about each of `PARTS`, and a bound on the rule's bias.

    Parameters
    ----------
    signals, weights : array of shapes (major + minor, replicates, m) and (replicates, m)
        In noise deviations, with the minor axes centred. Four divides m.
    shifts : array of shape (major, replicates)
        Of each lattice, in steps.
    low, shape
        No signal is below `low`, and `shape` is the `lattice_shape` of their range from there.
    """
    (width, count, _), major = signals.shape, len(shape)
    signals, weights = signals.reshape(width, count, 4, -1), weights.reshape(count, 4, -1)
    shares = PARTS / (weights.sum(axis=2) @ PARTS.T)[:, :, None]
    together = max(_DENSITY_ENTRIES // (4 * math.prod(shape) * (1 + width - major)), 1)
    sums = np.empty((2, count, len(PARTS)))
    for first in range(0, count, together):
        some = slice(first, first + together)
        spread_out = spread(signals[:, some], weights[some], step, shifts[:, some], low, shape)
        sums[:, some] = _sum_over_lattice(shares[some], *spread_out)
    found, explained = sums * (step / math.sqrt(2 * math.pi)) ** major
    if width == major:
        return found, np.full(count, major * _LEFT_OUT)
    added, doubt = _of_minor_axes(signals[major:], weights, shares, explained)
    return found + added, major * _LEFT_OUT + doubt


def _sum_over_lattice(shares: Array, moments: Array, own: Array) -> tuple[Array, Array]:
    """Return the sums of the mean k log k less p log p, and of p |E s|^2.

    Here k is the density about one signal, p their mean, and E the mean given the major data.
    """
    mixed = shares[:, None] @ moments
    p, means = mixed[:, 0] + 1e-36, mixed[:, 1:]
    logs = np.log(p, dtype=np.float32)  # Several times faster, and good to 1e-7.
    found = _dot(shares, own.sum(axis=2)[:, None]) - _dot(p, logs.astype(float))
    return found, _dot(np.square(means, out=means), 1 / p[:, None]).sum(axis=1)


def _dot(first: Array, second: Array) -> Array:
    """Return the scalar products along the last axis."""
    return (first[..., None, :] @ second[..., None])[..., 0, 0]


def _of_minor_axes(
    signals: Array, weights: Array, shares: Array, explained: Array
) -> tuple[Array, Array]:
    """Return what these axes add to each part's information, and a bound on its error."""
    squares, minor = np.einsum("krqn,krqn->rqn", signals, signals), len(signals)
    weighted = weights * squares
    variance = _dot(shares, weighted.sum(axis=2)[:, None]) - explained
    whole, fourth = abs(variance[:, -1]), _dot(weighted, squares).sum(axis=1)
    most = np.minimum(shares[:, -1, 0] * fourth, whole * squares.max(axis=(1, 2))) / 4
    least = (whole - minor * np.log1p(whole / minor)) / 2
    return (variance - (most + least)[:, None]) / 2, abs(most - least) / 2
