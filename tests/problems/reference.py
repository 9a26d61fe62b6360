"""Problems whose EIG is known, for the coverage study, the peer comparison and the tests."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special, stats

import oed
from oed.arrays import Array


@dataclass(frozen=True)
class Case:
    """A problem, its true EIG, and how well that is known."""

    problem: oed.Problem
    value: float
    uncertainty: float = 1e-7
    design: Any = None
    options: dict[str, Any] = field(default_factory=dict)


def linear(matrix: Array, sd: float, interest: list[int] | None = None) -> Case:
    """G = A theta with standard normal parameters, whose EIG has a closed form."""

    def entropy(columns: Array) -> float:
        spreads = np.linalg.svd(columns, compute_uv=False) if columns.size else np.zeros(1)
        return float(np.log1p((spreads / sd) ** 2).sum() / 2)

    count = matrix.shape[1]
    nuisance = np.delete(matrix, range(count) if interest is None else interest, axis=1)
    prior = [stats.norm()] * count
    problem = oed.Problem(lambda theta, _: theta @ matrix.T, prior, oed.GaussianNoise(sd=sd))
    return Case(problem, entropy(matrix) - entropy(nuisance), options={"interest": interest})


def scalar_eig(signal: Array, sd: float) -> float:
    """Return the EIG of one output from many equally likely values of it, by convolution."""
    step = sd / 50
    position = (signal - signal.min()) / step
    cell = position.astype(int)
    size = cell.max() + 2
    mass = np.bincount(cell, 1 - (position - cell), size) + np.bincount(cell + 1, position - cell)
    # Sharing each value between two cells has already added a variance of step^2 / 6.
    kernel = stats.norm.pdf(np.arange(-400, 401), scale=math.sqrt(50**2 - 1 / 6))
    density = np.convolve(mass / len(signal), kernel) / step
    return float(special.entr(density).sum() * step - stats.norm(scale=sd).entropy())


def scalar(model: Callable[[Array], Array], prior: Any, sd: float) -> Case:
    """One parameter and one output, with the EIG by quadrature."""
    theta = prior.ppf((np.arange(2**21) + 0.5) / 2**21)
    problem = oed.Problem(lambda theta, _: model(theta), [prior], oed.GaussianNoise(sd=sd))
    return Case(problem, scalar_eig(model(theta), sd), 2e-5)


def independent(case: Case, copies: int) -> Case:
    """Copies of a scalar case with their outputs mixed by a rotation, which adds their EIGs."""
    rotation = np.linalg.qr(np.cos(np.outer(np.arange(copies) + 1, np.arange(copies) + 0.5)))[0]
    one = case.problem
    problem = oed.Problem(lambda t, _: one.model(t, None) @ rotation, one.prior * copies, one.noise)
    return Case(problem, copies * case.value, copies * case.uncertainty)


def huan_marzouk(design: float, value: float) -> Case:
    """The nonlinear scalar model of Huan and Marzouk (2013)."""

    def model(theta: Array, d: float) -> Array:
        return np.asarray(theta**3 * d**2 + theta * math.exp(-abs(0.2 - d)))

    return Case(
        oed.Problem(model, [stats.uniform()], oed.GaussianNoise(sd=0.01)), value, 1e-6, design
    )


def concentration(theta: Array, times: Array) -> Array:
    """A drug in one compartment; theta is the absorption rate, elimination rate and volume."""
    ka, ke, volume = theta.T[:, :, None]
    return np.asarray(400 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times)))


def drug(times: Array, sd: Any, value: float, uncertainty: float) -> Case:
    """The drug model with lognormal priors."""
    prior = [stats.lognorm(math.sqrt(0.05), scale=median) for median in (1, 0.1, 20)]
    return Case(
        oed.Problem(concentration, prior, oed.GaussianNoise(sd=sd)), value, uncertainty, times
    )


def _ring() -> Case:
    """Two parameters seen through their radius alone, so that the posterior is a thin ring."""
    noise = oed.GaussianNoise(sd=0.05)
    problem = oed.Problem(lambda t, _: np.hypot(t[:, 0], t[:, 1]), [stats.norm()] * 2, noise)
    return Case(problem, scalar(lambda r: r, stats.rayleigh(), 0.05).value, 2e-5)


def _starved() -> Case:
    """A run that must stop short of its tolerance, with a bound that still holds."""
    case = independent(scalar(np.abs, stats.uniform(-1, 1.7), 0.004), 3)
    return dataclasses.replace(case, options={"max_work": 2e8})


def _flat() -> Case:
    prior = [stats.norm(), stats.uniform()]
    return Case(oed.Problem(lambda t, _: np.ones((len(t), 3)), prior, oed.GaussianNoise(sd=0.1)), 0)


_FENG_MARZOUK = np.ones((4, 4)) + np.diag([3.0, 0, 0, 0])

#: The values of the drug model are importance-sampled, with standard errors 5e-4 and 3e-4.
REFERENCE: dict[str, Callable[[], Case]] = {
    "linear": lambda: linear(np.eye(2) / 2, 0.1),
    "linear, small noise": lambda: linear(np.eye(2) / 2, 0.01),
    "Huan-Marzouk, d = 0.2": lambda: huan_marzouk(0.2, 3.2419774),
    "Huan-Marzouk, d = 1": lambda: huan_marzouk(1.0, 3.3773322),
    "two modes": lambda: scalar(lambda t: np.sin(3.5 * t), stats.uniform(0.2, 1.8), 1e-3),
    "drug": lambda: drug(0.94 * 1.25 ** np.arange(15), 0.1, 10.7374, 1e-3),
    "drug, signal-dependent noise": lambda: drug(
        np.arange(1.0, 16), lambda g: np.sqrt(0.1 + 0.01 * g**2), 3.7726, 6e-4
    ),
    "Feng-Marzouk": lambda: linear(_FENG_MARZOUK, 0.4),
    "Feng-Marzouk, first parameter": lambda: linear(_FENG_MARZOUK, 0.4, [0]),
}

HARDER: dict[str, Callable[[], Case]] = {
    "10 parameters": lambda: independent(
        scalar(lambda t: t + 0.2 * t**3, stats.uniform(-1, 2), 0.1), 10
    ),
    "heavy tails": lambda: scalar(lambda t: t, stats.t(3), 0.2),
    "lognormal": lambda: scalar(lambda t: t, stats.lognorm(0.5), 0.3),
    "lognormal, weak signal": lambda: scalar(lambda t: t, stats.lognorm(0.7), 5.0),
    "near a pole": lambda: independent(scalar(lambda t: 1 / t, stats.uniform(0.05, 1), 2.0), 2),
    "flat": _flat,
    "discontinuous": lambda: scalar(lambda t: t + (t > 0.6), stats.uniform(), 0.02),
    "eight modes, kinked, low work limit": _starved,
    "four modes": lambda: independent(scalar(np.sin, stats.uniform(0.2, 2.6), 1e-3), 2),
    "ring": _ring,
    "noise 1e-6": lambda: linear(np.eye(2) / 2, 1e-6),
}
