"""The information that noisy data carry about a finite set of signals, by quadrature.

Along the *major* axes of the data the rule is a shifted lattice. The integrand is smooth on the
scale of the noise, so its error falls exponentially as the lattice is refined. Along the *minor*
axes the signal moves much less than the noise, the integrand is nearly quadratic, and the
spherical-radial rule of Genz and Monahan serves. Both rules are randomized, and so unbiased.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, compiled, twin_of

MAX_MAJOR = 3

#: Noise deviations beyond which a signal's density is left out, and the nats per axis at stake.
REACH, LEFT_OUT = 5.3, 1.5e-6

#: Which quarters of the signals make up each quarter, each half, and the whole.
PARTS = np.vstack([np.eye(4), np.repeat(np.eye(2), 2, axis=1), np.ones(4)])


#: Signals of a rule whose windows are made at once, so that they fit the cache. Rows whose length
#: is a power of two would compete for the same lines of it.
_BLOCK, _PADDING = 2048, 8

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
    (count, m), node_weights = weights.shape, rules.weights
    densities, own = np.zeros((count, 4, *sizes, node_weights.shape[1])), np.empty((count, m))
    quarters = np.arange(count * m).reshape(count, m) // (m // 4)
    for first in range(0, m, _BLOCK):
        block = np.s_[..., first : first + _BLOCK]
        own[block] = _spread(signals[block], weights[block], quarters[block], rules, low, densities)

    masses, owns = (part.reshape(count, 4, -1).sum(axis=2) @ PARTS.T for part in (weights, own))
    p = (PARTS / masses[:, :, None]) @ densities.reshape(count, 4, -1)
    p *= np.log(np.add(p, 1e-36, dtype=np.float32))  # Several times faster, and good to 1e-7.
    mixed = p @ np.tile(node_weights, sizes.prod())[:, :, None]
    return np.asarray(owns / masses - mixed[:, :, 0])


def _spread(
    signals: Array, weights: Array, quarters: Array, rules: Rules, low: Array, densities: Array
) -> Array:
    """Add each signal's k to its quarter of `densities`, and return its sum of k log k."""
    (step, shifts, nodes, node_weights), major = rules, len(low)
    # Along the minor axes, k is the density at the nodes over that of pure noise.
    minor = signals[major:].transpose(1, 0, 2)
    exponents = nodes @ minor - 0.5 * np.einsum("rkm,rkm->rm", minor, minor)[:, None]
    tilts = np.exp(exponents, dtype=np.float32) * weights[:, None]
    exponents *= tilts
    mass, own = ((node_weights[:, None] @ part).ravel() for part in (tilts, exponents))

    # Along the others it is a window of lattice points, which starts `REACH` before the signal.
    origins = np.floor((low - REACH) / step - shifts) + shifts
    offsets = (signals[:major] / step - origins.T[:, :, None]).reshape(major, -1)
    strides = np.array(densities.strides[1:-1]) // densities.itemsize
    starts, scratch = strides[0] * quarters, np.empty((3, weights.size + _PADDING))
    windows = np.empty((major, math.ceil(2 * REACH / step), weights.size + _PADDING))
    _write_windows(offsets, step, strides, starts.ravel(), windows, scratch, mass, own)
    row = np.empty(windows.shape[1] * tilts.shape[1])
    _scatter(windows, tilts, starts, strides, row, densities.reshape(-1))
    return np.asarray(own).reshape(weights.shape)


def _exp_of_all(x: Any) -> Any:
    """Return exp(x) to 1e-9 for |x| < 16, in steps that round alike in NumPy and in a kernel."""
    value = 1 + x * (1 / 64 / 8)
    for k in range(7, 0, -1):
        value = 1 + value * (x * (1 / 64 / k))
    for _ in range(6):
        value = value * value
    return value


_exp = compiled(_exp_of_all)


@compiled
def _write_windows(
    offsets: Array,
    step: float,
    strides: Array,
    starts: Array,
    windows: Array,
    scratch: Array,
    mass: Array,
    own: Array,
) -> None:
    """Write each signal's windows, move its start to theirs, and take them into its `own` sum."""
    ratio, sums, squares = scratch[0], scratch[1], scratch[2]
    square = step * step
    decay = _exp(-square)
    for axis in range(len(offsets)):
        offset, stride, window = offsets[axis], float(strides[axis + 1]), windows[axis, 0]
        for n in range(len(own)):
            first = np.ceil(offset[n] - REACH / step)
            offset[n] -= first
            starts[n] += np.int64(first * stride)
        for n in range(len(own)):
            window[n] = _exp(offset[n] * offset[n] * (-0.5 * square))
            ratio[n] = _exp((offset[n] - 0.5) * square)
        for n in range(len(own)):
            sums[n], squares[n] = window[n], window[n] * (offset[n] * offset[n])
        for k in range(1, windows.shape[1]):
            before, window = windows[axis, k - 1], windows[axis, k]
            for n in range(len(own)):
                window[n] = before[n] * ratio[n]
                ratio[n] *= decay
            for n in range(len(own)):
                sums[n] += window[n]
                squares[n] += window[n] * ((offset[n] - k) * (offset[n] - k))
        for n in range(len(own)):
            own[n] = own[n] * sums[n] - 0.5 * square * mass[n] * squares[n]
            mass[n] *= sums[n]


@twin_of(_write_windows, lambda *arguments: arguments[4].size)
def _write_windows_at_once(
    offsets: Array,
    step: float,
    strides: Array,
    starts: Array,
    windows: Array,
    scratch: Array,
    mass: Array,
    own: Array,
) -> None:
    square = step * step
    for axis, offset in enumerate(offsets):
        first = np.ceil(offset - REACH / step)
        offset -= first
        starts += (first * strides[axis + 1]).astype(np.int64)
        window, sums, squares = _exp_of_all(offset * offset * (-0.5 * square)), 0.0, 0.0
        ratio = _exp_of_all((offset - 0.5) * square)
        for k in range(windows.shape[1]):
            windows[axis, k, : len(own)] = window
            sums, squares = sums + window, squares + window * np.square(offset - k)
            window, ratio = window * ratio, ratio * _exp_of_all(-square)
        own[:] = own * sums - 0.5 * square * mass * squares
        mass *= sums


@compiled
def _scatter(
    windows: Array, tilts: Array, starts: Array, strides: Array, row: Array, densities: Array
) -> None:
    """Add the product of each signal's windows and its `tilts`, (rules, nodes, m), at `starts`."""
    (major, length, _), (rules, count, m) = windows.shape, tilts.shape
    for rule in range(rules):
        for point in range(m):
            n = rule * m + point
            # Unsigned indices need no test for wrapping round, so the loops vectorize.
            for node in range(count):
                tilt = tilts[rule, node, point]
                for k in range(length):
                    row[np.uint64(k * count + node)] = windows[major - 1, k, n] * tilt
            for i in range(length if major > 2 else 1):
                plane = windows[0, i, n] if major > 2 else 1.0
                for j in range(length if major > 1 else 1):
                    factor = plane * windows[major - 2, j, n] if major > 1 else plane
                    start = starts[rule, point] + i * strides[1] + j * strides[major - 1]
                    for k in range(len(row)):
                        densities[np.uint64(start + k)] += factor * row[k]


@twin_of(_scatter, lambda windows, tilts, *_: tilts.size * windows.shape[1] ** len(windows))
def _scatter_at_once(
    windows: Array, tilts: Array, starts: Array, strides: Array, row: Array, densities: Array
) -> None:
    count, windows = starts.size, windows[..., : starts.size]
    steps, factors, cells = np.arange(windows.shape[1]), np.ones(count), starts.ravel()
    for axis, window in enumerate(windows[:-1]):
        factors = factors[..., None] * np.expand_dims(window.T, tuple(range(1, axis + 1)))
        cells = np.add.outer(cells, steps * strides[axis + 1])
    rows = windows[-1].T[:, :, None] * tilts.transpose(0, 2, 1).reshape(count, 1, -1)
    terms = factors.reshape(count, -1, 1) * rows.reshape(count, 1, -1)
    np.add.at(densities, np.add.outer(cells, np.arange(len(row))).ravel(), terms.ravel())
