"""The fastest way to sum each likelihood over a shared set of signals."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.kernels.gaussian import add_likelihoods, sum_likelihoods
from oed.problem.likelihood import Likelihood

#: The work of one datum beside its terms.
_DATUM_WORK = 150

#: A block of pairs has this many signals, and data for about this many numbers in all. A
#: likelihood prepares its signals for each block, which needs some data to pay.
_BLOCK_SIGNALS, _BLOCK_ENTRIES, _FEWEST_DATA = 1024, 2**18, 32


class Kernel:
    """Sums of one likelihood, for many data over tables of weighted signals.

    This one serves any likelihood: its own `log_density` on blocks of pairs, then a compiled sum.

    Attributes
    ----------
    rows : int
        Numbers that a table holds for each signal. The last is its weight.
    term_work : float
        The work of one likelihood.
    """

    def __init__(self, likelihood: Likelihood, width: int) -> None:
        self._likelihood, self.rows = likelihood, width + 1
        self.term_work = 1 + likelihood.term_work(width)
        self._data_per_block = max(
            _BLOCK_ENTRIES // (_BLOCK_SIGNALS * likelihood.pair_entries), _FEWEST_DATA
        )

    def tabulate(self, signals: Array, weights: Array) -> Array:
        """Return tables (count, rows, m) for signals (count, m, width) and weights (count, m)."""
        return np.concatenate([signals.transpose(0, 2, 1), weights[:, None]], axis=1)

    def arrange(self, tables: Array) -> Array:
        """Return the tables with their columns in the order that `sum` needs."""
        return np.ascontiguousarray(tables)

    def sum(self, data: Array, own: Array, tables: Array, which: Array) -> tuple[Array, float]:
        """Return what `gaussian.sum_likelihoods` does, but with the work for the terms."""
        sums = np.zeros((3, len(data)))
        sums[0] = -np.inf
        for index in np.unique(which):
            rows = np.flatnonzero(which == index)
            for start in range(0, tables.shape[2], _BLOCK_SIGNALS):
                block = tables[index, :, start : start + _BLOCK_SIGNALS]
                signals, weights = np.ascontiguousarray(block[:-1].T)[None], block[-1].copy()
                for part in np.array_split(rows, math.ceil(len(rows) / self._data_per_block)):
                    logs = self._likelihood.log_density(data[part], signals)
                    add_likelihoods(np.ascontiguousarray(logs), weights, part, sums)
        peak, total, moment = sums
        work = len(data) * (tables.shape[2] * self.term_work + _DATUM_WORK)
        return np.array([np.log(total), moment / total]) + (peak - own), work


class GaussianKernel(Kernel):
    """Gaussian noise. Signals are sorted, so that those far from a datum can be skipped."""

    def __init__(self, likelihood: Likelihood, width: int) -> None:
        self._repeats = None if likelihood.is_whitened else likelihood.repeats
        self.rows = width + 1 + (self._repeats is not None)
        self.term_work = 0.6 + 0.15 * self.rows

    def tabulate(self, signals: Array, weights: Array) -> Array:
        """Tabulate the signals, or else their means, precisions and log normalizer."""
        if (repeats := self._repeats) is not None:
            mean, log_sd = np.split(signals, 2, axis=2)
            normalizer = -(repeats * log_sd).sum(2, keepdims=True)
            signals = np.concatenate([mean, repeats * np.exp(-2 * log_sd), normalizer], axis=2)
        return super().tabulate(signals, weights)

    def arrange(self, tables: Array) -> Array:
        """Sort along the first row."""
        return np.array([table.take(table[0].argsort(), axis=1) for table in tables])

    def sum(self, data: Array, own: Array, tables: Array, which: Array) -> tuple[Array, float]:
        sums, terms = sum_likelihoods(data, own, tables, which)
        return sums, terms * self.term_work + _DATUM_WORK * len(data)


def choose_kernel(likelihood: Likelihood, width: int) -> Kernel:
    """Return the kernel for signals of this width."""
    return (GaussianKernel if likelihood.is_gaussian else Kernel)(likelihood, width)
