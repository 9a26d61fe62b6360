"""The information that noisy data carry about a finite set of signals, by quadrature.

Along the *major* axes of the data the rule is a shifted lattice. The integrand is smooth on the
scale of the noise, so its error falls exponentially as the lattice is refined. Along the *minor*
axes the signal moves much less than the noise, the integrand is nearly quadratic, and the
spherical-radial rule of Genz and Monahan serves. Both rules are randomized, and so unbiased.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, compiled, twin_of

MAX_MAJOR = 3

#: Noise deviations beyond which a signal's density is left out, and the nats per axis at stake.
REACH, LEFT_OUT = 5.3, 1.5e-6

#: Which quarters of the signals make up each quarter, each half, and the whole.
PARTS = np.vstack([np.eye(4), np.repeat(np.eye(2), 2, axis=1), np.ones(4)])


#: Signals whose windows are made at once. They fit the cache, and a power of two would make the
#: rows of a table compete for the same lines of it.
_BLOCK = 1032

#: Numbers that the densities of several replicates may hold together.
_DENSITY_ENTRIES = 2**15


class Rules(NamedTuple):
    """Independent draws of the quadrature rule.

    Attributes
    ----------
    shifts : array of shape (rules, major)
        Of the lattice, in steps.
    nodes, weights : array of shapes (rules, count, minor) and (rules, count)
        For the mean over standard normal noise on the minor axes.
    """

    step: float
    shifts: Array
    nodes: Array
    weights: Array

    def take(self, rows: slice) -> Rules:
        """Return some of them."""
        return Rules(self.step, self.shifts[rows], self.nodes[rows], self.weights[rows])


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


def lattice_shape(spans: Array, step: float) -> Array:
    """Return the lattice points per axis that signals of these ranges need, as floats."""
    return np.ceil(spans / step) + math.ceil(2 * REACH / step) + 1


def informations(signals: Array, weights: Array, rules: Rules, low: Array, shape: Array) -> Array:
    """Return the information about each of `PARTS` of each rule's signals: shape (rules, 7).

    Parameters
    ----------
    signals, weights : array of shapes (major + minor, rules, m) and (rules, m)
        In noise deviations, with the minor axes centred. Four divides m.
    low, shape : array of shape (major,)
        No signal is below `low`, and `shape` is the `lattice_shape` of their range from there.
    """
    together = max(int(_DENSITY_ENTRIES / (4 * shape.prod() * rules.weights.shape[1])), 1)
    groups = [slice(first, first + together) for first in range(0, len(weights), together)]
    sizes = shape.astype(np.int64)
    parts = [_integrate(signals[:, g], weights[g], rules.take(g), low, sizes) for g in groups]
    return np.concatenate(parts) * (rules.step / math.sqrt(2 * math.pi)) ** len(shape)


def _integrate(signals: Array, weights: Array, rules: Rules, low: Array, sizes: Array) -> Array:
    """With k the density about one signal and p their mean, sum the mean k log k less p log p."""
    (step, shifts, nodes, node_weights), (count, m), major = rules, weights.shape, len(sizes)
    # Along the minor axes, k is the density at the nodes over that of pure noise.
    minor = signals[major:].transpose(1, 0, 2)
    exponents = nodes @ minor - 0.5 * np.einsum("rkm,rkm->rm", minor, minor)[:, None]
    tilts = np.exp(exponents) * weights[:, None]
    mass, own = ((node_weights[:, None] @ part).ravel() for part in (tilts, tilts * exponents))
    tilts = tilts.transpose(0, 2, 1).reshape(count * m, -1)

    # Along the others it is a window of lattice points, which starts `REACH` before the signal.
    origins = np.floor((low - REACH) / step - shifts) + shifts
    offsets = (signals[:major] / step - origins.T[:, :, None]).reshape(major, -1)
    firsts = np.ceil(offsets - REACH / step)
    offsets -= firsts
    strides = np.append(np.cumprod(sizes[::-1])[::-1], 1) * tilts.shape[1]
    starts = (strides[1:] @ firsts).astype(np.int64) + np.arange(count * m) // (m // 4) * strides[0]
    steps = np.arange(math.ceil(2 * REACH / step), dtype=float)[:, None]
    densities = np.zeros(4 * count * strides[0])
    row = np.empty(len(steps) * tilts.shape[1])
    for first in range(0, count * m, _BLOCK):
        block = slice(first, first + _BLOCK)
        logs = np.square(offsets[:, None, block] - steps)
        logs *= -0.5 * step**2
        windows = np.exp(logs)
        sums, moments = windows.sum(axis=1), np.einsum("akn,akn->an", windows, logs)
        own[block] = (own[block] + mass[block] * (moments / sums).sum(axis=0)) * sums.prod(axis=0)
        _scatter(windows, tilts[block], starts[block], strides, row, densities)

    totals, owns = (part.reshape(count, 4, -1).sum(axis=2) @ PARTS.T for part in (weights, own))
    p = (PARTS / totals[:, :, None]) @ densities.reshape(count, 4, -1)
    p += 1e-300
    p *= np.log(p)
    mixed = p @ np.tile(node_weights, sizes.prod())[:, :, None]
    return np.asarray(owns / totals - mixed[:, :, 0])


@compiled
def _scatter(
    windows: Array, tilts: Array, starts: Array, strides: Array, row: Array, densities: Array
) -> None:
    """Add the product of each signal's windows, (major, length, n), and its `tilts` at `starts`."""
    (major, length, _), count = windows.shape, tilts.shape[1]
    for n in range(len(starts)):
        # Unsigned indices need no test for wrapping round, so the loops vectorize.
        for node in range(count):
            for k in range(length):
                row[np.uint64(k * count + node)] = windows[major - 1, k, n] * tilts[n, node]
        for i in range(length if major > 2 else 1):
            plane = windows[0, i, n] if major > 2 else 1.0
            for j in range(length if major > 1 else 1):
                factor = plane * windows[major - 2, j, n] if major > 1 else plane
                start = starts[n] + i * strides[1] + j * strides[major - 1]
                for k in range(len(row)):
                    densities[np.uint64(start + k)] += factor * row[k]


@twin_of(_scatter, lambda windows, tilts, *_: tilts.size * windows.shape[1] ** len(windows))
def _scatter_at_once(
    windows: Array, tilts: Array, starts: Array, strides: Array, row: Array, densities: Array
) -> None:
    steps, factors, cells = np.arange(windows.shape[1]), np.ones(len(starts)), starts
    for axis, window in enumerate(windows[:-1]):
        factors = factors[..., None] * np.expand_dims(window.T, tuple(range(1, axis + 1)))
        cells = np.add.outer(cells, steps * strides[axis + 1])
    rows = (windows[-1].T[:, :, None] * tilts[:, None]).reshape(len(starts), 1, -1)
    terms = factors.reshape(len(starts), -1, 1) * rows
    np.add.at(densities, np.add.outer(cells, np.arange(len(row))).ravel(), terms.ravel())
