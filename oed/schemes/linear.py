"""The closed form for a linear model with a Gaussian prior and Gaussian noise."""

from __future__ import annotations

import numpy as np

from oed.nested.scheme import Scheme, Statistics, UnsuitedError
from oed.run import Cost
from oed.schemes.task import Task

#: Fewer parameters are sampled in a moment, which assumes less.
_MANY_PARAMETERS = 16

#: The model counts as linear if the rest moves the EIG by less than this share of the tolerance.
_NONLINEAR_SHARE = 0.1


class LinearGaussian(Scheme):
    """Half the log determinant of I + J J', for the Jacobian J of the whitened signal.

    That is Bayesian D-optimality (Chaloner and Verdinelli, 1995).
    It is meant for a field with hundreds of parameters and readings. No point is sampled.
    """

    name = "closed form for a linear model"
    preferred = True
    first_outer = first_inner = max_outer = max_inner = 1

    def __init__(self, task: Task) -> None:
        super().__init__(task.response.run)
        self._response, self._given = task.response, task.given
        self._value = self._error = 0.0

    @staticmethod
    def suits(task: Task) -> bool:
        """Tell whether prior and noise are Gaussian, and the parameters many."""
        response, prior = task.response, task.response.prior
        is_gaussian = response.likelihood.is_standard_normal and bool(prior.gaussian.all())
        return is_gaussian and not response.rare and prior.n_parameters > _MANY_PARAMETERS

    def sizes_to_see(self, points: int) -> tuple[int, int]:
        """The response's own checks have looked for rare events."""
        return 1, 1

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of one Jacobian."""
        points = self._response.prior.dimension + 1
        return Cost(int(points * self._response.work), points * self._response.exact)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Take the Jacobian, and see whether it predicts the validation points."""
        response, validation = self._response, self._response.validation
        dimension, base = response.prior.dimension, validation.x[0] / 2
        (signals,) = self.run.map("slopes", response, [base + np.eye(dimension + 1, dimension, -1)])
        jacobian = signals[1:] - signals[0]
        misfit = response.validation_signals - signals[0] - (validation.x - base) @ jacobian
        self._error = validation.effect(np.sqrt(validation.weights @ np.square(misfit).sum(axis=1)))
        if self._error > _NONLINEAR_SHARE * self.run.aim:
            raise UnsuitedError
        spreads = np.linalg.svd(jacobian[self._given :], compute_uv=False)
        self._value = float(np.log1p(spreads**2).sum() / 2)
        self.n_outer = self.n_inner = 1

    def statistics(self) -> Statistics:
        samples = np.full(self.run.settings.replicates, self._value)
        return Statistics(samples, statistical=0.0, truncation=self._error)
