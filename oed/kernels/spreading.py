"""The normal densities about many signals, added up on a lattice in the data.

A density is a product of one *window* of lattice points for each axis, which starts `REACH` before
the signal. Each is added once for each *channel*: times its weight, and times that and each of the
signal's minor components.
"""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array, aligned_zeros, compiled
from oed.kernels.lanes import LANES, add_lanes

#: Noise deviations beyond which a signal's density is left out.
REACH = 5.3

#: Signals are taken in blocks that fit the fastest cache: a quarter of this, with many rows to add.
#: Lines of scratch whose length is a power of two would compete for the same places in it.
_BLOCK, _MANY_ROWS, _PADDING = 128, 64, 8

#: Lines of the scratch array that come before the factors and the window.
_LINES = 7


def window_length(step: float) -> int:
    """Return the lattice points of one window."""
    return math.ceil(2 * REACH / step)


_window_length = compiled(window_length)


def spread(
    signals: Array, weights: Array, step: float, shifts: Array, low: Array, sizes: list[int]
) -> tuple[Array, Array]:
    """Return each part's sum of densities k in each channel, and each signal's weighted k log k.

    Parameters
    ----------
    signals : array of shape (major + minor, lattices, parts, n)
    weights : array of shape (lattices, parts, n)
    shifts : array of shape (major, lattices)
        In steps.
    low, sizes
        For each major axis: a bound below the signals, and the lattice points.

    Returns
    -------
    arrays of shapes (lattices, 1 + minor, parts, lattice points), and that of `weights`
    """
    (width, count, parts, _), length = signals.shape, window_length(step)
    shape = (count, channels := 1 + width - len(sizes), parts, *sizes)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    # Where a signal's rows along the last axis lie, and how many factors lead up to theirs.
    places, n_factors = strides[1] * np.arange(channels), channels
    for stride in strides[3:-1]:
        places = (places[:, None] + stride * np.arange(length)).ravel()
        n_factors += len(places)
    block = _BLOCK if len(places) <= _MANY_ROWS else _BLOCK // 4
    scratch = aligned_zeros(_LINES + n_factors + _whole_lanes(length), block + _PADDING)
    origins = np.floor((low[:, None] - REACH) / step - shifts) + shifts
    sums, own = np.zeros(math.prod(shape) + LANES), np.zeros(weights.shape)
    signals = np.ascontiguousarray(signals)
    _spread(signals, weights, step, origins, strides, places, scratch, sums, own)
    return sums[:-LANES].reshape(*shape[:3], -1), own


def _whole_lanes(count: int) -> int:
    return -(-count // LANES) * LANES


_padded_length = compiled(_whole_lanes)


@compiled
def _exp(x: float) -> float:
    """Return exp(x) to 1e-9 for |x| < 16, in a form that the compiler can vectorize."""
    value = 1 + x * (1 / 64 / 8)
    for k in range(7, 0, -1):
        value = 1 + value * (x * (1 / 64 / k))
    for _ in range(6):
        value = value * value
    return value


@compiled
def _spread(
    signals: Array,
    weights: Array,
    step: float,
    origins: Array,
    strides: Array,
    places: Array,
    scratch: Array,
    sums: Array,
    own: Array,
) -> None:
    (width, count, parts, size), major = signals.shape, len(origins)
    block, length = scratch.shape[1] - _PADDING, _window_length(step)
    starts, mass, factors = scratch[0], scratch[1], scratch[_LINES:]
    padded = scratch[len(scratch) - _padded_length(length) :]
    window, blocks = padded[:length], -(-size // block)
    for index in range(count * parts * blocks):
        lattice, part = divmod(index // blocks, parts)
        first = index % blocks * block
        logs, weight = own[lattice, part, first : first + block], weights[lattice, part, first:]
        for n in range(len(logs)):
            starts[n] = lattice * strides[0] + part * strides[2]
            factors[0, n] = mass[n] = weight[n]
        for axis in range(major, width):
            signal, channel = signals[axis, lattice, part, first:], factors[1 + axis - major]
            for n in range(len(logs)):
                channel[n] = weight[n] * signal[n]
        begin, end = 0, 1 + width - major
        for axis in range(major):
            signal, origin = signals[axis, lattice, part, first:], origins[axis, lattice]
            _write_window(signal, origin, step, strides[3 + axis], scratch, window, logs)
            if axis < major - 1:
                _multiply_out(factors[begin:end], window, factors[end:], len(logs))
                begin, end = end, end + (end - begin) * length
        _add_rows(factors[begin:end], padded, starts[: len(logs)], places, sums)


@compiled
def _write_window(
    signal: Array, origin: float, step: float, stride: int, lines: Array, window: Array, own: Array
) -> None:
    """Write each signal's window, move its start there, and take it into its mass and `own`."""
    starts, mass, offset, value, ratio = lines[0], lines[1], lines[2], lines[3], lines[4]
    sums, squares, square, decay = lines[5], lines[6], step * step, _exp(-step * step)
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


@compiled
def _multiply_out(factors: Array, window: Array, products: Array, count: int) -> None:
    for i in range(len(factors)):
        for k in range(len(window)):
            product, factor, row = products[i * len(window) + k], factors[i], window[k]
            for n in range(count):
                product[n] = factor[n] * row[n]


@compiled
def _add_rows(factors: Array, window: Array, starts: Array, places: Array, sums: Array) -> None:
    """Add each signal's `window`, which is padded with zeros, once for each of its `factors`."""
    for n in range(len(starts)):
        for k in range(0, len(window), LANES):
            w, start = window[k:, n], np.int64(starts[n]) + k
            row = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for i in range(len(places)):
                add_lanes(sums, start + places[i], factors[i, n], row)
