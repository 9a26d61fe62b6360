"""The fastest way to sum each likelihood over a shared set of signals."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from oed.arrays import Array
from oed.kernels.gaussian import sum_likelihoods
from oed.problem.likelihood import Likelihood, SignalNoise

#: The work of one datum beside its terms.
_DATUM_WORK = 150


class Kernel(ABC):
    """Sums of one likelihood, for many data over tables of weighted signals.

    Attributes
    ----------
    rows : int
        Numbers that a table holds for each signal. The last is its weight.
    term_work : float
        The work of one likelihood.
    """

    rows: int
    term_work: float

    @abstractmethod
    def tabulate(self, signals: Array, weights: Array) -> Array:
        """Return tables (count, rows, m) for signals (count, m, width) and weights (count, m)."""

    def arrange(self, tables: Array) -> Array:
        """Return the tables with their columns in the order that `sum` needs."""
        return np.ascontiguousarray(tables)

    @abstractmethod
    def sum(self, data: Array, own: Array, tables: Array, which: Array) -> tuple[Array, float]:
        """Return what `gaussian.sum_likelihoods` does, but with the work for the terms."""


class GaussianKernel(Kernel):
    """Gaussian noise. Signals are sorted, so that those far from a datum can be skipped."""

    def __init__(self, likelihood: Likelihood, width: int) -> None:
        self._repeats = likelihood.repeats if isinstance(likelihood, SignalNoise) else None
        self.rows = width + 1 + (self._repeats is not None)
        self.term_work = 0.6 + 0.15 * self.rows

    def tabulate(self, signals: Array, weights: Array) -> Array:
        """Return the signals, or else their means, precisions and log normalizer."""
        rows = [signals]
        if repeats := self._repeats:
            mean, log_sd = np.split(signals, 2, axis=2)
            rows = [mean, repeats * np.exp(-2 * log_sd), -repeats * log_sd.sum(2, keepdims=True)]
        return np.concatenate([row.transpose(0, 2, 1) for row in (*rows, weights[..., None])], 1)

    def arrange(self, tables: Array) -> Array:
        """Sort along the first row."""
        return np.array([table.take(table[0].argsort(), axis=1) for table in tables])

    def sum(self, data: Array, own: Array, tables: Array, which: Array) -> tuple[Array, float]:
        """Return the sums and their work."""
        sums, terms = sum_likelihoods(data, own, tables, which)
        return sums, terms * self.term_work + _DATUM_WORK * len(data)


def choose_kernel(likelihood: Likelihood, width: int) -> Kernel:
    """Return the kernel for signals of this width."""
    return GaussianKernel(likelihood, width)
