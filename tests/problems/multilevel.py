"""A fin in finite differences: three parameters, an error of order h^2, and a cost of h^-4."""

from __future__ import annotations

import dataclasses
from collections import Counter

import numpy as np
from scipy import stats

import oed
from oed.arrays import Array

GAMMA = 4
PRIOR = [stats.uniform(1, 1), stats.uniform(2, 4), stats.norm(1, 0.1)]
PLACES = np.array([0.0, 0.5, 1.0])


def fin(theta: Array, h: float) -> Array:
    """Solve k u'' = film u with a flux at x = 0 by central differences, in closed form."""
    conductivity, film, flux = theta.T[:, :, None]
    m = np.sqrt(film / conductivity)
    rate = 2 * np.arcsinh(m * h / 2) / h if h else m
    slope = np.sinh(rate * h) / h if h else m
    return np.asarray(flux * np.cosh(rate * (1 - PLACES)) / (conductivity * slope * np.sinh(rate)))


@dataclasses.dataclass
class Fin:
    """The model, with a count of its solves at each h."""

    sd: float = 0.02
    solves: Counter[float] = dataclasses.field(default_factory=Counter)

    def __call__(self, theta: Array, design: None, h: float) -> Array:
        self.solves[h] += len(theta)
        return fin(theta, h)

    def problem(self, gamma: float | None = GAMMA, order: float | None = 2) -> oed.Problem:
        """Return the problem, with the count at zero."""
        self.solves.clear()
        model = oed.Discretized(self, coarsest=0.5, order=order, gamma=gamma)
        return oed.Problem(model, PRIOR, oed.GaussianNoise(sd=self.sd))

    def limit(self, tol: float) -> oed.Estimate:
        """Return the EIG of the continuous model."""
        noise = oed.GaussianNoise(sd=self.sd)
        return oed.eig(oed.Problem(lambda t, _: fin(t, 0), PRIOR, noise), tol=tol, seed=10**6)

    def cost(self, unit: float) -> float:
        """Return the cost so far, in solves at h = `unit`."""
        return sum(count * (unit / h) ** GAMMA for h, count in self.solves.items())
