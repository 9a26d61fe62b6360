"""True evaluations across the prior, by which every shortcut is judged."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from oed.arrays import Array
from oed.errors import ModelError
from oed.problem.likelihood import ConstantNoise
from oed.response.forward import Forward
from oed.sampling.points import root_key, sobol


class Survey:
    """The signal at `count` scrambled Sobol' points that reach into the prior's tails.

    Creating one is collective.
    """

    def __init__(self, forward: Forward, count: int) -> None:
        prior, settings = forward.experiment.prior, forward.experiment.run.settings
        u = sobol(root_key(settings.seed, "survey"), 0, count, prior.dimension)[0]
        self.x = prior.sample_wide(u)
        weights = np.exp(prior.wide_log_weight(self.x))
        self.weights = weights / weights.sum()
        self.signals = forward.solve(self.x)
        self.mean = self.weights @ self.signals
        self.metric = forward.likelihood.metric(self.signals)
        self._forward = forward

    def norm(self, differences: Array) -> float:
        """Return the root mean square of changes to the first signals, in noise deviations."""
        count = len(differences)
        squares = np.einsum("nk,nk,nk->n", differences, differences, self.metric[:count])
        return math.sqrt(np.dot(self.weights[:count], squares) / self.weights[:count].sum())

    def distance(self, other: Survey) -> float:
        """Return the `norm` of the change from `other`, less any shift, which carries nothing."""
        count = min(len(self.x), len(other.x))
        if self.signals.shape[1] != other.signals.shape[1]:
            raise ModelError("the number of the model's outputs must not depend on h")
        change = self.signals[:count] - other.signals[:count]
        shift = np.average(change, axis=0, weights=self.weights[:count])
        return self.norm(change - shift * isinstance(self._forward.likelihood, ConstantNoise))

    @cached_property
    def sensitivity(self) -> float:
        """A bound on the change in the EIG per unit `norm` of a change in the signal.

        Under constant noise the derivative of the EIG along a change d is
        E[d . (G - E[G | y])]. By Cauchy and Schwarz that is at most |d| times the root of
        the least mean square error of any estimate of G, and the best linear estimate has
        the error sum(s^2 / (1 + s^2)) over the principal spreads s.
        """
        if not isinstance(self._forward.likelihood, ConstantNoise):
            return math.sqrt(self.signals.shape[1])
        centred = (self.signals - self.mean) * np.sqrt(self.weights)[:, None]
        variances = np.linalg.svd(centred, compute_uv=False) ** 2
        return math.sqrt(np.sum(variances / (1 + variances)))

    def effect(self, size: float) -> float:
        """Return a bound on the change in the EIG from a change in the signal of this `norm`."""
        return size * (self.sensitivity + size)

    def check_repeatable(self) -> None:
        """Refuse a model whose answer depends on chance or on the rest of its batch. Collective."""
        beside = self._forward.solve(self.x[-1:] * (1 - 1e-9))
        spread = np.median(abs(self.signals - np.median(self.signals, axis=0)), axis=0)
        allowed = 1e-3 * spread + 0.05 / np.sqrt(self.metric[-1])
        if np.any(abs(beside[0] - self.signals[-1]) > allowed):
            theta = self._forward.experiment.prior.theta(self.x[-1]).tolist()
            raise ModelError(
                f"the model gave two different answers at theta = {theta}. It must be "
                "deterministic, and each row of its result must depend on that row of theta "
                "alone; if it takes one theta at a time, declare vectorized=False"
            )
