"""The cheapest sample sizes and resolution for a tolerance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.errors import InputError
from oed.settings import positive

_SIZES = 2.0 ** np.arange(80)


class SamplingLaws(NamedTuple):
    """Variance ``c1 / N**(1 + beta) + c2 / (N M**(1 + delta))``; bias ``c3 / M**(1 + delta)``.

    Attributes
    ----------
    least_outer, least_inner : int
        No plan has fewer points.
    outer_variance, inner_variance, bias : sequence of float
        Measurements at 1, 2, 4, ... points, which replace a law wherever they lie above it.
    """

    beta: float
    delta: float
    c1: float
    c2: float
    c3: float
    least_outer: int = 1
    least_inner: int = 1
    outer_variance: Sequence[float] = ()
    inner_variance: Sequence[float] = ()
    bias: Sequence[float] = ()


class DiscretizationLaws(NamedTuple):
    """Error ``constant * h**eta`` and cost ``h**-gamma``, at any h."""

    constant: float
    eta: float
    gamma: float

    def coarsest(self, error: Array) -> Array:
        """Return the largest h that leaves no more than `error`."""
        return np.minimum(
            (np.maximum(error, 0) / max(self.constant, 1e-300)) ** (1 / self.eta), 1e30
        )


class LevelBounds(NamedTuple):
    """The bound on the error at each h that a model offers, and the cost ``h**-gamma``."""

    bounds: Mapping[float, float]
    gamma: float

    def coarsest(self, error: Array) -> Array:
        """Return the largest h that leaves no more than `error`, or 0 if there is none."""
        return np.asarray(
            np.max([h * (bound <= error) for h, bound in self.bounds.items()], axis=0)
        )


@dataclass(frozen=True)
class Plan:
    """Sizes that meet a tolerance, if the laws hold.

    Attributes
    ----------
    kappa : float
        The share of the tolerance that the statistical error takes.
    work : float
        ``replicates * n_outer * n_inner * h**-gamma``, or without the last factor if h is None.
    """

    n_outer: int
    n_inner: int
    h: float | None
    kappa: float
    work: float
    replicates: int


def allocate(
    sampling: SamplingLaws,
    tol: float,
    interval_constant: float,
    discretization: DiscretizationLaws | LevelBounds | None = None,
    replicates: int = 1,
) -> Plan:
    """Return the plan of least work whose errors add up to no more than `tol`.

    N and M are powers of two, so all pairs are tried. For each, the statistical error fixes
    kappa, and what the inner bias then leaves of the tolerance fixes h.

    Parameters
    ----------
    interval_constant : float
        The statistical error in standard deviations: 1.96 (normal) or 4.47 (Chebyshev) at 95%.
    """
    n, m = np.meshgrid(_SIZES, _SIZES, indexing="ij")
    outer = _at_each_size(sampling.c1, sampling.beta, sampling.outer_variance)
    inner = _at_each_size(sampling.c2, sampling.delta, sampling.inner_variance)
    variance = (outer[:, None] + inner / n) / replicates
    kappa = interval_constant * np.sqrt(variance) / positive("tol", tol)
    left = (1 - kappa) * tol - _at_each_size(sampling.c3, sampling.delta, sampling.bias)
    allowed = (left >= 0) & (n >= sampling.least_outer) & (m >= sampling.least_inner)
    work = np.where(allowed, replicates * n * m, math.inf)

    if discretization is not None:
        h, gamma = discretization.coarsest(left), discretization.gamma
        with np.errstate(divide="ignore", over="ignore"):
            work = np.where(h > 0, work * h**-gamma, math.inf)

    best = np.unravel_index(np.argmin(work), work.shape)
    if math.isinf(work[best]):
        raise InputError(f"no sizes and no available h reach tol = {tol:g}; loosen it", "tol")
    return Plan(
        n_outer=int(n[best]),
        n_inner=int(m[best]),
        h=None if discretization is None else float(h[best]),
        kappa=float(kappa[best]),
        work=float(work[best]),
        replicates=replicates,
    )


def work_exponent(beta: float, delta: float) -> float:
    """Return r in N M ~ tol^-r for the cheapest plans, as tol goes to zero.

    The outer variance sets N. Then M is set by the bias or by the inner variance, whichever
    asks for more.
    """
    outer = 2 / max(1 + beta, 1e-3)
    return outer + max(1, 2 - outer) / max(1 + delta, 1e-3)


def _at_each_size(constant: float, excess: float, measured: Sequence[float]) -> Array:
    values: Array = constant * _SIZES ** -(1 + excess)
    values[: len(measured)] = np.maximum(values[: len(measured)], measured)
    return values
