"""The normal densities about many signals, added up on a lattice in the data.

A density is a product. Along each major axis its factor is a *window* of lattice points, which
starts `REACH` before the signal. Along the minor axes it is a *tilt* for each node: the density
there over that of pure noise.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, compiled, compiled_exactly, twin_of
from oed.native.lanes import LANES, add_lanes

#: Noise deviations beyond which a signal's density is left out.
REACH = 5.3

#: Signals are taken in blocks that fit the fastest cache. Rows whose length is a power of two
#: would compete for the same lines of it.
_BLOCK, _MANY_ROWS, _PADDING = 128, 64, 8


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


def spread(
    signals: Array, weights: Array, rules: Rules, low: Array, sizes: list[int]
) -> tuple[Array, Array]:
    """Return the weighted sum of each part's densities k, and each signal's weighted k log k.

    Parameters
    ----------
    signals, weights : array of shapes (rules, major + minor, m) and (rules, parts, m / parts)
    low, sizes
        For each major axis: a bound below the signals, and the lattice points.

    Returns
    -------
    arrays of shapes (rules, parts, nodes, lattice points), and that of `weights`
    """
    step, shifts, nodes, node_weights = rules
    length, shape = math.ceil(2 * REACH / step), (*weights.shape[:2], nodes.shape[1], *sizes)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(1, len(shape))])
    # Where a signal's rows along the last axis lie, and how many factors lead up to theirs.
    places, n_factors = strides[1] * np.arange(nodes.shape[1]), nodes.shape[1]
    for stride in strides[2:-1]:
        places = np.add.outer(places, stride * np.arange(length)).ravel()
        n_factors += len(places)
    block = _BLOCK if len(places) <= _MANY_ROWS else _BLOCK // 4
    scratch = np.zeros((_LINES + n_factors + -(-length // LANES) * LANES, block + _PADDING))
    origins = np.floor((low - REACH) / step - shifts) + shifts
    densities, own = np.zeros(math.prod(shape) + LANES), np.zeros(weights.shape)
    _spread(
        signals,
        weights,
        step,
        origins,
        nodes,
        node_weights,
        strides,
        places,
        scratch,
        densities,
        own,
    )
    return densities[:-LANES].reshape(*shape[:3], -1), own


def _exp_of_all(x: Any) -> Any:
    """Return exp(x) to 1e-9 for |x| < 16, in steps that round alike in NumPy and in a kernel."""
    value = 1 + x * (1 / 64 / 8)
    for k in range(7, 0, -1):
        value = 1 + value * (x * (1 / 64 / k))
    for _ in range(6):
        value = value * value
    return value


_exp = compiled_exactly(_exp_of_all)

#: Lines of the scratch array that come before the factors and the window.
_LINES = 7


@compiled
def _spread(
    signals: Array,
    weights: Array,
    step: float,
    origins: Array,
    nodes: Array,
    node_weights: Array,
    strides: Array,
    places: Array,
    scratch: Array,
    densities: Array,
    own: Array,
) -> None:
    (rules, parts, count), major, block = (
        weights.shape,
        origins.shape[1],
        scratch.shape[1] - _PADDING,
    )
    length = math.ceil(2 * REACH / step)
    starts, mass, lines = scratch[0], scratch[1], scratch[2:_LINES]
    factors, window = scratch[_LINES:], scratch[len(scratch) - -(-length // LANES) * LANES :]
    for rule in range(rules):
        for part in range(parts):
            for index in range(-(-count // block)):  # A step of its own would be checked.
                first = index * block
                logs, at = own[rule, part, first : first + block], part * count + first
                for n in range(len(logs)):
                    starts[n], mass[n] = (rule * parts + part) * strides[0], 0.0
                weight, axes = weights[rule, part, first:], signals[rule]
                _write_tilts(
                    axes[major:], at, weight, nodes[rule], node_weights[rule], factors, mass, logs
                )
                begin, end = 0, nodes.shape[1]
                for axis in range(major):
                    origin, stride = origins[rule, axis], strides[axis + 2]
                    _write_window(
                        axes[axis, at:],
                        origin,
                        step,
                        stride,
                        lines,
                        window[:length],
                        starts,
                        mass,
                        logs,
                    )
                    if axis < major - 1:
                        _multiply_out(factors[begin:end], window[:length], factors[end:], len(logs))
                        begin, end = end, end + (end - begin) * length
                _add_rows(factors[begin:end], window, starts[: len(logs)], places, densities)


@compiled_exactly
def _write_tilts(
    minor: Array,
    at: int,
    weight: Array,
    nodes: Array,
    node_weights: Array,
    tilts: Array,
    mass: Array,
    own: Array,
) -> None:
    """Write the weighted tilts, and add their means over the nodes to `mass` and `own`."""
    for node in range(len(nodes)):
        tilt, share = tilts[node], node_weights[node]
        for n in range(len(own)):
            tilt[n] = 0.0
        for axis in range(len(minor)):
            signal, place = minor[axis, at:], nodes[node, axis]
            for n in range(len(own)):
                tilt[n] += signal[n] * (place - 0.5 * signal[n])
        for n in range(len(own)):
            exponent = tilt[n]
            tilt[n] = value = _exp(exponent) * weight[n]
            mass[n] += share * value
            own[n] += share * value * exponent


@compiled_exactly
def _write_window(
    signal: Array,
    origin: float,
    step: float,
    stride: int,
    lines: Array,
    window: Array,
    starts: Array,
    mass: Array,
    own: Array,
) -> None:
    """Write each signal's window, move its start there, and take it into `mass` and `own`."""
    offset, value, ratio, sums, squares = lines[0], lines[1], lines[2], lines[3], lines[4]
    square, decay = step * step, _exp(-step * step)
    for n in range(len(own)):
        place = signal[n] * (1 / step) - origin
        first = np.ceil(place - REACH / step)
        offset[n] = place - first
        starts[n] += first * stride
    for n in range(len(own)):
        value[n] = _exp(offset[n] * offset[n] * (-0.5 * square))
        ratio[n] = _exp((offset[n] - 0.5) * square)
        sums[n] = squares[n] = 0.0
    for k in range(len(window)):
        row = window[k]
        for n in range(len(own)):
            here, distance, following = value[n], offset[n] - k, ratio[n]
            row[n], value[n], ratio[n] = here, here * following, following * decay
            sums[n] += here
            squares[n] += here * (distance * distance)
    for n in range(len(own)):
        own[n] = own[n] * sums[n] - 0.5 * square * mass[n] * squares[n]
        mass[n] *= sums[n]


@compiled_exactly
def _multiply_out(factors: Array, window: Array, products: Array, count: int) -> None:
    for i in range(len(factors)):
        for k in range(len(window)):
            product, factor, row = products[i * len(window) + k], factors[i], window[k]
            for n in range(count):
                product[n] = factor[n] * row[n]


@compiled_exactly
def _add_rows(
    factors: Array, window: Array, starts: Array, places: Array, densities: Array
) -> None:
    """Add each signal's `window`, which is padded with zeros, once for each of its `factors`."""
    for n in range(len(starts)):
        for k in range(0, len(window), LANES):
            w, start = window[k:, n], np.int64(starts[n]) + k
            row = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for i in range(len(places)):
                add_lanes(densities, start + places[i], factors[i, n], row)


def _terms(signals: Array, weights: Array, step: float, *others: Array) -> int:
    return weights.size * len(others[4]) * math.ceil(2 * REACH / step)


@twin_of(_spread, _terms)
def _spread_at_once(
    signals: Array,
    weights: Array,
    step: float,
    origins: Array,
    nodes: Array,
    node_weights: Array,
    strides: Array,
    places: Array,
    scratch: Array,
    densities: Array,
    own: Array,
) -> None:
    (rules, parts, count), major, square = weights.shape, origins.shape[1], step * step
    exponents = np.zeros((rules, parts * count, nodes.shape[1]))
    for axis in range(nodes.shape[2]):
        signal = signals[:, major + axis, :, None]
        exponents += signal * (nodes[:, None, :, axis] - 0.5 * signal)
    factors = _exp_of_all(exponents) * weights.reshape(rules, -1, 1)
    shares = node_weights[:, None] * factors
    mass, logs = shares.cumsum(axis=2)[..., -1], (shares * exponents).cumsum(axis=2)[..., -1]

    starts = np.repeat(strides[0] * np.arange(rules * parts), count).reshape(rules, -1)
    steps = np.arange(math.ceil(2 * REACH / step))
    for axis in range(major):
        place = signals[:, axis] * (1 / step) - origins[:, axis, None]
        first = np.ceil(place - REACH / step)
        offset = (place - first)[..., None]
        starts += first.astype(np.int64) * strides[axis + 2]
        ratios = np.where(steps[:-1], _exp_of_all(-square), _exp_of_all((offset - 0.5) * square))
        window = np.dstack([_exp_of_all(offset * offset * (-0.5 * square)), ratios.cumprod(axis=2)])
        window = window.cumprod(axis=2)
        sums, squares = (
            one.cumsum(axis=2)[..., -1] for one in (window, window * (offset - steps) ** 2)
        )
        logs, mass = logs * sums - 0.5 * square * mass * squares, mass * sums
        factors = (factors[..., None] * window[:, :, None]).reshape(*starts.shape, -1)
    own[:] = logs.reshape(own.shape)
    np.add.at(densities, np.add.outer(starts, np.add.outer(places, steps)).ravel(), factors.ravel())
