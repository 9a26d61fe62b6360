"""The information that noisy data carry about a finite set of signals, by quadrature.

Along the *major* axes of the data the rule is a shifted lattice. The integrand is smooth on the
scale of the noise, so its error falls exponentially as the lattice is refined. Along the *minor*
axes the signal moves much less than the noise, the integrand is nearly quadratic, and the
spherical-radial rule of Genz and Monahan serves. Both rules are randomized, and so unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from oed.arrays import Array
from oed.kernels.spreading import REACH, Rules, spread

MAX_MAJOR = 3

#: The nats per major axis that lie beyond `REACH`.
LEFT_OUT = 1.5e-6

#: Which quarters of the signals make up each quarter, each half, and the whole.
PARTS = np.vstack([np.eye(4), np.repeat(np.eye(2), 2, axis=1), np.ones(4)])

#: Numbers that the densities of several replicates may hold together.
_DENSITY_ENTRIES = 2**15


def draw_rules(
    random: np.random.Generator, count: int, step: float, major: int, minor: int
) -> Rules:
    """Return `count` independent rules."""
    shifts = random.random((count, MAX_MAJOR))[:, :major]
    if not minor:
        return Rules(step, shifts, np.zeros((count, 1, 0)), np.ones((count, 1)))
    squares = random.chisquare(minor + 2, (count, 1))
    arms = np.linalg.qr(random.normal(size=(count, minor, minor)))[0].transpose(0, 2, 1)
    arms = np.sqrt(squares)[..., None] * arms
    nodes = np.concatenate([0 * arms[:, :1], arms, -arms], axis=1)
    weights = np.hstack([1 - minor / squares, np.repeat(0.5 / squares, 2 * minor, axis=1)])
    return Rules(step, shifts, nodes, weights)


def lattice_shape(spans: Iterable[float], step: float) -> list[int]:
    """Return the lattice points per axis that signals of these ranges need."""
    return [math.ceil(span / step) + math.ceil(2 * REACH / step) + 1 for span in spans]


def informations(
    signals: Array, weights: Array, rules: Rules, low: Array, shape: list[int]
) -> Array:
    """Return the information about each of `PARTS` of each rule's signals: shape (rules, 7).

    With k the density about one signal and p their mean, it sums the mean k log k less p log p.

    Parameters
    ----------
    signals, weights : array of shapes (rules, major + minor, m) and (rules, m)
        In noise deviations, with the minor axes centred. Four divides m.
    low, shape
        No signal is below `low`, and `shape` is the `lattice_shape` of their range from there.
    """
    weights = weights.reshape(len(weights), 4, -1)
    shares = PARTS / (weights.sum(axis=2) @ PARTS.T)[:, :, None]
    together = max(_DENSITY_ENTRIES // (4 * math.prod(shape) * rules.weights.shape[1]), 1)
    sums = np.empty((len(weights), len(PARTS), 1))
    for first in range(0, len(weights), together):
        some = slice(first, first + together)
        densities, own = spread(signals[some], weights[some], rules.take(some), low, shape)
        p = shares[some] @ densities.reshape(len(own), 4, -1)
        p = p.reshape(len(own), len(PARTS), *densities.shape[2:])
        logs = np.log(np.add(p, 1e-36, dtype=np.float32))  # Several times faster, and good to 1e-7.
        mixed = np.einsum("rpnc,rpnc->rpn", p, logs.astype(float)) @ rules.weights[some, :, None]
        sums[some] = shares[some] @ own.sum(axis=2, keepdims=True) - mixed
    return sums[:, :, 0] * (rules.step / math.sqrt(2 * math.pi)) ** len(shape)
