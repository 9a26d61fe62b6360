"""The hot loop: likelihood sums of many data over one shared set of signals."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array, compiled

_BLOCK = 512

#: Signals whose likelihood is below exp(-_REACH) times the reference are skipped. A sum below
#: exp(-_TRUSTED) times the reference is done again, so each skipped term is negligible.
_REACH, _TRUSTED = 36.0, 8.0

_LOG2_E = 1 / math.log(2)
_POWERS_OF_TWO = tuple(math.log(2) ** n / math.factorial(n) for n in range(8, -1, -1))


@compiled
def _exp(x: float) -> float:
    """Return exp(x) to a relative 3e-10, in a form that the compiler can vectorize."""
    scaled = min(max(x * _LOG2_E, -1000.0), 1000.0)
    whole = np.floor(scaled + 0.5)
    fraction, value = scaled - whole, 0.0
    for coefficient in _POWERS_OF_TWO:
        value = value * fraction + coefficient
    # Adding 2^52 leaves the biased exponent in the lowest bits, from where it is shifted home.
    bits = np.float64(whole + (2.0**52 + 1023)).view(np.int64) << 52
    return value * np.int64(bits).view(np.float64)  # type: ignore[return-value]


@compiled
def _log_likelihoods(datum: Array, table: Array, start: int, out: Array) -> None:
    """Write the log likelihoods of the signals from `start` on; see `sum_likelihoods`."""
    rows, count = len(table) - 1, len(out)
    if rows == len(datum):
        for m in range(count):
            out[m] = 0.0
        for k in range(rows):
            y, mean = datum[k], table[k, start : start + count]
            for m in range(count):
                out[m] -= 0.5 * (y - mean[m]) ** 2
        return
    outputs = len(datum) // 2
    normalizer = table[rows - 1, start : start + count]
    for m in range(count):
        out[m] = normalizer[m]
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
    return _rank(table[0], datum[0] - radius), _rank(table[0], datum[0] + radius)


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
        _log_likelihoods(datum, table, offset, logs)
        weights = table[-1, offset : offset + len(logs)]
        for m in range(len(logs)):
            log_ratio = logs[m] - reference
            term = weights[m] * _exp(log_ratio)
            total += term
            moment += term * log_ratio
    return total, moment, stop - start


@compiled
def _peak(datum: Array, table: Array, buffer: Array) -> tuple[float, int]:
    """Return the largest log likelihood, searching only where a neighbour's can be beaten."""
    _log_likelihoods(datum, table, min(_rank(table[0], datum[0]), table.shape[1] - 1), buffer[:1])
    peak = buffer[0]
    start, stop = _window(datum, table, peak)
    for offset in range(start, stop, _BLOCK):
        logs = buffer[: min(_BLOCK, stop - offset)]
        _log_likelihoods(datum, table, offset, logs)
        for m in range(len(logs)):
            peak = max(peak, logs[m])
    return peak, stop - start


@compiled
def sum_likelihoods(data: Array, own: Array, tables: Array) -> tuple[Array, int]:
    """Sum weighted likelihoods, relative to each datum's `own` log likelihood.

    Parameters
    ----------
    data : array of shape (n, width)
        Equally many for each table, in order.
    tables : array of shape (count, rows, m)
        A column for each signal, in ascending order of the first row. Under unit noise the rows
        are the signal and then the weight. Otherwise they are the means, the precisions, the
        log normalizer and the weight.

    Returns
    -------
    sums : array of shape (2, n)
        The log of the sum, and the mean log likelihood under its terms.
    terms : int
        How many likelihoods were computed.
    """
    sums, terms = np.empty((2, len(data))), 0
    buffer = np.empty(_BLOCK)
    each = len(data) // len(tables)
    for n in range(len(data)):
        datum, table, reference = data[n], tables[n // each], own[n]
        total, moment, count = _sum(datum, table, reference, buffer)
        terms += count
        if not math.exp(-_TRUSTED) < total < 1e250:
            reference, searched = _peak(datum, table, buffer)
            total, moment, count = _sum(datum, table, reference, buffer)
            terms += searched + count
        if not 0.0 < total < 1e250:  # The peak is so low that its rounding error overflows.
            total, moment = 1.0, 0.0
        sums[0, n] = math.log(total) + (reference - own[n])
        sums[1, n] = moment / total + (reference - own[n])
    return sums, terms
