"""The scheme for discrete data with few outcomes, which are summed exactly."""

from __future__ import annotations

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.kernels.quadrature import PARTS
from oed.nested.loop import blocks
from oed.run import Cost
from oed.schemes.quadrature import Quadrature
from oed.schemes.task import Task

#: With up to this many outcomes, one sum over all of them is cheaper than simulating data.
_FEW_OUTCOMES = 1024

#: The outcomes that are not listed have a mass of 1e-9 for each reading.
_LEFT_OUT = 1e-7

#: The work of a mass and its logarithm, beside the likelihood's own.
_MASS_WORK = 5


class Outcomes(Quadrature):
    """A finite sum in place of the outer loop. `n_outer` is about the number of its terms."""

    name = "exact sum over the outcomes"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.max_outer = _count_outcomes(task)
        self.preferred = self.max_outer <= _FEW_OUTCOMES

    @staticmethod
    def suits(task: Task) -> bool:
        """Tell whether the outcomes can be listed."""
        return not task.given and _count_outcomes(task) > 0

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        points = self.run.settings.replicates * n_inner
        work = points * (self.response.work + self.max_outer * self._term_work)
        return Cost(int(work), points * self.response.exact)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Sum over all outcomes, however few are asked for."""
        super().extend(self.max_outer, n_inner)

    def integrate(
        self, replicates: range, signals: Array, weights: Array
    ) -> tuple[Array, Array] | None:
        """Return the informations, unless these signals have too many outcomes."""
        outcomes = self.response.likelihood.outcomes(signals.reshape(-1, signals.shape[2]))
        if outcomes is None:
            return None
        self.run.charge(weights.size * len(outcomes) * self._term_work)
        found = [
            self._informations_of(outcomes, *one) for one in zip(signals, weights, strict=True)
        ]
        return np.array(found), np.full(len(found), _LEFT_OUT)

    @property
    def _term_work(self) -> float:
        return self.response.likelihood.term_work(self.response.width) + _MASS_WORK

    def _informations_of(self, outcomes: Array, signals: Array, weights: Array) -> Array:
        """Return the entropy of the outcomes less its mean given the point, for each part."""
        shares = np.repeat(PARTS, len(weights) // 4, axis=1) * weights
        shares /= shares.sum(axis=1, keepdims=True)
        evidence, own = np.zeros((len(outcomes), len(PARTS))), np.empty(len(weights))
        for start, stop in blocks(0, len(weights), len(outcomes)):
            logs = self.response.likelihood.log_density(outcomes, signals[None, start:stop])
            masses = np.exp(np.maximum(logs, -700, out=logs))
            evidence += masses @ shares[:, start:stop].T
            own[start:stop] = np.einsum("km,km->m", masses, logs)
        return special.entr(evidence).sum(axis=0) + shares @ own


def _count_outcomes(task: Task) -> int:
    outcomes = task.response.likelihood.outcomes(task.response.validation_signals)
    return 0 if outcomes is None else len(outcomes)
