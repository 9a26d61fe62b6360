"""The cheapest sample sizes and resolution for a tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oed.errors import InputError
from oed.settings import positive

_MAX_EXPONENT = 80


class SamplingLaws(NamedTuple):
    """Variance ``c1 / N**(1 + beta) + c2 / (N M**(1 + delta))``; bias ``c3 / M**(1 + delta)``.

    They are taken to hold from `least_outer` and `least_inner` points on.
    """

    beta: float
    delta: float
    c1: float
    c2: float
    c3: float
    least_outer: int = 1
    least_inner: int = 1


class DiscretizationLaws(NamedTuple):
    """Error ``constant * h**eta`` and cost ``h**-gamma``, at `levels` or, if None, at any h."""

    constant: float
    eta: float
    gamma: float
    levels: Sequence[float] | None = None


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
    discretization: DiscretizationLaws | None = None,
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
    beta, delta, c1, c2, c3, least_outer, least_inner = sampling
    sizes = 2.0 ** np.arange(_MAX_EXPONENT)
    n, m = np.meshgrid(sizes[sizes >= least_outer], sizes[sizes >= least_inner], indexing="ij")
    variance = (c1 * n ** -(1 + beta) + c2 / n * m ** -(1 + delta)) / replicates
    kappa = interval_constant * np.sqrt(variance) / positive("tol", tol)
    left = (1 - kappa) * tol - c3 * m ** -(1 + delta)
    work = np.where(left >= 0, replicates * n * m, math.inf)

    if discretization is not None:
        constant, eta, gamma, levels = discretization
        h = np.minimum((np.maximum(left, 0) / max(constant, 1e-300)) ** (1 / eta), 1e30)
        if levels is not None:
            choices = np.array([0.0, *sorted(levels)])
            h = choices[np.searchsorted(choices, h, side="right") - 1]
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
