"""The hot loop: likelihood sums of many data over one shared set of signals."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array, compiled

_BLOCK = 1024

#: Windows are whole multiples of this, which spares the vector loops their slow remainders.
_LANES = 16

#: Signals whose likelihood is below exp(-_REACH) times the reference are skipped. A sum below
#: exp(-_TRUSTED) times the reference is done again, so each skipped term is negligible.
_REACH, _TRUSTED = 36.0, 8.0

#: Beyond this a sum may have overflowed single precision.
_HUGE = 1e30

#: Within this many noise deviations of a table's middle, single precision places a signal to
#: 5e-7. Data that near, as all are unless the noise is small, need no double precision at all.
_NEAR = 16.0

# A polynomial through Chebyshev points gives 2^x on [-1/2, 1/2] to a relative 1e-7.
_NODES = np.polynomial.chebyshev.chebpts1(6) / 2
_POWER_OF_TWO = tuple(np.polyfit(_NODES, 2**_NODES, 5).astype(np.float32))
_LOG2_E = np.float32(1 / math.log(2))
_HALF, _LOWEST, _HIGHEST = np.float32([0.5, -70, 75])


@compiled
def _exp(x: np.float32) -> np.float32:
    """Return exp(x) for abs(x) < 87, in a form that the compiler can vectorize."""
    scaled = x * _LOG2_E
    whole = np.rint(scaled)
    fraction, value = scaled - whole, _POWER_OF_TWO[0]
    for coefficient in _POWER_OF_TWO[1:]:
        value = value * fraction + coefficient
    exponent_bits = np.int32(np.int32(whole) << np.int32(23))
    return np.int32(np.float32(value).view(np.int32) + exponent_bits).view(np.float32)


@compiled
def _log_ratios(datum: Array, table: Array, start: int, reference: float, out: Array) -> None:
    """Write the log likelihoods of the signals from `start` on, less `reference`.

    The arithmetic has the precision of the arrays; `sum_likelihoods` gives their layout.
    """
    rows, count = len(table) - 1, len(out)
    if rows == len(datum):
        for m in range(count):
            out[m] = -reference
        # Four components to a pass quarter the traffic to memory.
        for k in range(0, rows - 3, 4):
            y0, y1, y2, y3 = datum[k], datum[k + 1], datum[k + 2], datum[k + 3]
            g0, g1 = table[k, start : start + count], table[k + 1, start : start + count]
            g2, g3 = table[k + 2, start : start + count], table[k + 3, start : start + count]
            for m in range(count):
                d0, d1, d2, d3 = y0 - g0[m], y1 - g1[m], y2 - g2[m], y3 - g3[m]
                out[m] -= _HALF * (d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3)
        for k in range(rows - rows % 4, rows):
            y, mean = datum[k], table[k, start : start + count]
            for m in range(count):
                out[m] -= _HALF * (y - mean[m]) * (y - mean[m])
        return
    outputs = len(datum) // 2
    normalizer = table[rows - 1, start : start + count]
    for m in range(count):
        out[m] = normalizer[m] - reference
    for k in range(outputs):
        y, scatter = datum[k], datum[outputs + k]
        mean, precision = table[k, start : start + count], table[outputs + k, start : start + count]
        for m in range(count):
            out[m] -= 0.5 * precision[m] * ((y - mean[m]) ** 2 + scatter)


@compiled
def _window(datum: Array, table: Array, level: float) -> tuple[int, int]:
    """Return the range of signals whose first component allows a log likelihood of `level`."""
    if len(table) - 1 != len(datum):
        return 0, table.shape[1]
    radius = math.sqrt(-2.0 * level) * (1 + 1e-12)
    start, stop = _rank(table[0], datum[0] - radius), _rank(table[0], datum[0] + radius)
    return start // _LANES * _LANES, min(-(-stop // _LANES) * _LANES, table.shape[1])


@compiled
def _rank(ascending: Array, value: float) -> int:
    low, high = 0, len(ascending)
    if value <= ascending[0]:
        return low
    if value > ascending[-1]:
        return high
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _sum(datum: Array, table: Array, reference: float, buffer: Array) -> tuple[float, float, int]:
    start, stop = _window(datum, table, reference - _REACH)
    total = moment = 0.0
    for offset in range(start, stop, _BLOCK):
        logs = buffer[: min(_BLOCK, stop - offset)]
        _log_ratios(datum, table, offset, reference, logs)
        weights = table[-1, offset : offset + len(logs)]
        # Only the differences can need double precision: a block's sum is good to about 1e-7.
        block_total = block_moment = np.float32(0)
        for m in range(len(logs)):
            log_ratio = min(max(np.float32(logs[m]), _LOWEST), _HIGHEST)
            term = np.float32(weights[m]) * _exp(log_ratio)
            block_total += term
            block_moment += term * log_ratio
        total += block_total
        moment += block_moment
    return total, moment, stop - start


@compiled
def _peak(datum: Array, table: Array, buffer: Array) -> tuple[float, int]:
    """Return the largest log likelihood, searching only where a neighbour's can be beaten."""
    _log_ratios(datum, table, min(_rank(table[0], datum[0]), table.shape[1] - 1), 0.0, buffer[:1])
    peak = buffer[0]
    start, stop = _window(datum, table, peak)
    for offset in range(start, stop, _BLOCK):
        logs = buffer[: min(_BLOCK, stop - offset)]
        _log_ratios(datum, table, offset, 0.0, logs)
        for m in range(len(logs)):
            peak = max(peak, logs[m])
    return peak, stop - start


@compiled
def _centre_table(table: Array, out: Array) -> None:
    """Write the table with its signals relative to the middle one."""
    for k in range(len(table)):
        middle = table[k, table.shape[1] // 2] if k < len(table) - 1 else 0.0
        for m in range(table.shape[1]):
            out[k, m] = table[k, m] - middle


@compiled
def _centre_datum(datum: Array, table: Array, out: Array) -> float:
    """Write the datum relative to the middle signal, and return its largest component."""
    largest = 0.0
    for k in range(len(datum)):
        out[k] = offset = datum[k] - table[k, table.shape[1] // 2]
        largest = max(largest, abs(offset))
    return largest


def sum_likelihoods(data: Array, own: Array, tables: Array, which: Array) -> tuple[Array, int]:
    """Sum weighted likelihoods, relative to each datum's `own` log likelihood.

    Parameters
    ----------
    data : array of shape (n, width)
    tables : array of shape (count, rows, m)
        A column for each signal, in ascending order of the first row. Under unit noise the rows
        are the signal and then the weight. Otherwise they are the means, the precisions, the
        log normalizer and the weight.
    which : int array of shape (n,)
        The table of each datum, best in ascending order.

    Returns
    -------
    sums : array of shape (2, n)
        The log of the sum, and the mean log likelihood under its terms.
    terms : int
        How many likelihoods were computed. One in single precision counts as half.
    """
    sums = np.empty((2, len(data)))
    singles = (np.empty(shape, np.float32) for shape in (_BLOCK, tables.shape[1:], data.shape[1]))
    return sums, _write_sums(data, own, tables, which, sums, np.empty(_BLOCK), *singles)


@compiled
def _write_sums(
    data: Array,
    own: Array,
    tables: Array,
    which: Array,
    sums: Array,
    buffer: Array,
    single_buffer: Array,
    single_table: Array,
    single_datum: Array,
) -> int:
    unit_noise = tables.shape[1] == data.shape[1] + 1
    centred, terms = -1, 0
    for n in range(len(data)):
        datum, table, reference = data[n], tables[which[n]], own[n]
        total = moment = 0.0
        is_near = unit_noise and _centre_datum(datum, table, single_datum) < _NEAR
        if is_near:
            if centred != which[n]:
                centred = which[n]
                _centre_table(table, single_table)
            total, moment, count = _sum(single_datum, single_table, reference, single_buffer)
            terms += count // 2
        # One call serves both attempts, since the compiler makes a copy of it for each.
        attempt = int(is_near)
        while attempt < 2 and not math.exp(-_TRUSTED) < total < _HUGE:
            if attempt:
                reference, searched = _peak(datum, table, buffer)
                terms += searched
            total, moment, count = _sum(datum, table, reference, buffer)
            terms += count
            attempt += 1
        if not 0.0 < total < _HUGE:  # The peak is so low that its rounding error overflows.
            total, moment = 1.0, 0.0
        sums[0, n] = math.log(total) + (reference - own[n])
        sums[1, n] = moment / total + (reference - own[n])
    return terms


@compiled
def add_likelihoods(logs: Array, weights: Array, rows: Array, sums: Array) -> None:
    """Add the terms of any log likelihoods, shape (n, m), to the columns `rows` of `sums`.

    These hold the largest log likelihood so far, and relative to it the sum of the terms and the
    sum of each times its log likelihood.
    """
    for n in range(len(rows)):
        row, line = rows[n], logs[n]
        peak = sums[0, row]
        for m in range(len(line)):
            peak = line[m] if line[m] > peak else peak
        total = moment = np.float32(0)
        for m in range(len(line)):
            log_ratio = max(np.float32(line[m] - peak), _LOWEST)
            term = np.float32(weights[m]) * _exp(log_ratio)
            total += term
            moment += term * log_ratio
        fall = max(sums[0, row] - peak, -1e3)
        earlier = sums[1, row]
        sums[0, row], sums[1, row] = peak, total + math.exp(fall) * earlier
        sums[2, row] = moment + math.exp(fall) * (sums[2, row] + fall * earlier)
