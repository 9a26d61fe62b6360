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

from oed.arrays import Array, compiled

MAX_MAJOR = 3

#: Noise deviations beyond which a signal's density is left out, and the nats per axis at stake.
REACH, LEFT_OUT = 5.3, 1.5e-6

#: Which quarters of the signals make up each quarter, each half, and the whole.
PARTS = np.vstack([np.eye(4), np.repeat(np.eye(2), 2, axis=1), np.ones(4)])


class Rule(NamedTuple):
    """One draw of the quadrature rule.

    Attributes
    ----------
    shifts : array of shape (major,)
        Of the lattice, in steps.
    nodes, weights : array of shapes (count, minor) and (count,)
        For the mean over standard normal noise on the minor axes.
    """

    step: float
    shifts: Array
    nodes: Array
    weights: Array


def draw_rules(
    random: np.random.Generator, count: int, step: float, major: int, minor: int
) -> list[Rule]:
    """Return `count` independent rules."""
    shifts = random.random((count, MAX_MAJOR))[:, :major].copy()
    if not minor:
        return [Rule(step, shift, np.zeros((1, 0)), np.ones(1)) for shift in shifts]
    squares = random.chisquare(minor + 2, (count, 1))
    arms = np.linalg.qr(random.normal(size=(count, minor, minor)))[0].transpose(0, 2, 1)
    arms = np.sqrt(squares)[..., None] * arms
    nodes = np.ascontiguousarray(np.concatenate([0 * arms[:, :1], arms, -arms], axis=1))
    weights = np.hstack([1 - minor / squares, np.repeat(0.5 / squares, 2 * minor, axis=1)])
    return [Rule(step, *parts) for parts in zip(shifts, nodes, weights, strict=True)]


def lattice_shape(spans: Array, step: float) -> Array:
    """Return the lattice points per axis that signals of these ranges need, as floats."""
    return np.ceil(spans / step) + math.ceil(2 * REACH / step) + 1


def informations(signals: Array, weights: Array, rule: Rule, low: Array, shape: Array) -> Array:
    """Return the information about each quarter of the signals, each half, and all: shape (7,).

    Parameters
    ----------
    signals : array of shape (m, major + minor)
        In noise deviations, with the minor axes centred.
    low, shape : array of shape (major,)
        No signal is below `low`, and `shape` is the `lattice_shape` of their range from there.
    """
    # Unused axes go first, so that the innermost loop is always along a real one.
    sizes = np.ones(MAX_MAJOR, np.int64)
    sizes[MAX_MAJOR - len(shape) :] = shape
    origin = rule.step * (np.floor((low - REACH) / rule.step - rule.shifts) + rule.shifts)
    densities = np.zeros((4, sizes.prod() * len(rule.weights)))
    quarters, length = np.zeros((2, 4)), math.ceil(2 * REACH / rule.step)
    spans = np.array([np.zeros(MAX_MAJOR), np.ones(MAX_MAJOR), sizes], np.int64)
    scratch = (
        np.ones((MAX_MAJOR, length)),
        np.empty(len(rule.nodes)),
        np.empty(length * len(rule.nodes)),
    )
    _scatter(signals, weights, origin, rule.step, spans, *rule[2:], *scratch, densities, quarters)
    totals, owns = quarters @ PARTS.T
    # With k the density about one signal and p their mean, we need the mean k log k less p log p.
    p = (PARTS / totals[:, None]) @ densities
    mixed = (p * np.log(p + 1e-300)).reshape(len(p), -1, len(rule.weights)) @ rule.weights
    volume = (rule.step / math.sqrt(2 * math.pi)) ** len(shape)
    return np.asarray(volume * (owns / totals - mixed.sum(axis=1)))


@compiled
def _scatter(
    signals: Array,
    weights: Array,
    origin: Array,
    step: float,
    spans: Array,
    nodes: Array,
    node_weights: Array,
    windows: Array,
    tilts: Array,
    row: Array,
    densities: Array,
    sums: Array,
) -> None:
    """Add weight times k to the `densities` of each quarter, and weight and k log k to `sums`."""
    unused, count = MAX_MAJOR - len(origin), len(nodes)
    firsts, lengths, sizes = spans[0], spans[1], spans[2]
    for axis in range(unused, MAX_MAJOR):
        lengths[axis] = windows.shape[1]
    decay = math.exp(-step * step)

    for m in range(len(signals)):
        mass, own = _write_tilts(signals[m, len(origin) :], nodes, node_weights, tilts)
        for axis in range(len(origin)):
            offset = signals[m, axis] - origin[axis]
            firsts[unused + axis] = first = math.ceil((offset - REACH) / step)
            part, moment = _write_window(first * step - offset, step, decay, windows[unused + axis])
            mass, own = mass * part, own * part + mass * moment
        quarter = 4 * m // len(signals)
        sums[0, quarter] += weights[m]
        sums[1, quarter] += weights[m] * own

        # Unsigned indices need no test for wrapping round, so the loops vectorize.
        for node in range(count):
            for k in range(lengths[2]):
                row[np.uint64(k * count + node)] = windows[2, k] * tilts[node]
        for i in range(lengths[0]):
            for j in range(lengths[1]):
                factor = weights[m] * windows[0, i] * windows[1, j]
                cell = ((firsts[0] + i) * sizes[1] + firsts[1] + j) * sizes[2] + firsts[2]
                for k in range(len(row)):
                    densities[quarter, np.uint64(cell * count + k)] += factor * row[k]


@compiled
def _write_tilts(signal: Array, nodes: Array, weights: Array, out: Array) -> tuple[float, float]:
    """Write the density at the nodes over that of pure noise; return its sums of k and k log k."""
    mass = moment = 0.0
    for node in range(len(nodes)):
        exponent = 0.0
        for axis in range(len(signal)):
            exponent += signal[axis] * (nodes[node, axis] - 0.5 * signal[axis])
        out[node] = math.exp(exponent)
        mass += weights[node] * out[node]
        moment += weights[node] * out[node] * exponent
    return mass, moment


@compiled
def _write_window(start: float, step: float, decay: float, out: Array) -> tuple[float, float]:
    """Write k = exp(-d^2 / 2) in steps from d = `start`; return the sums of k and k log k."""
    value, ratio = math.exp(-0.5 * start * start), math.exp(-step * (start + 0.5 * step))
    mass = moment = 0.0
    for k in range(len(out)):
        out[k] = value
        mass += value
        moment -= 0.5 * value * (start + k * step) ** 2
        value, ratio = value * ratio, ratio * decay
    return mass, moment
