"""Cutting the tails of Gaussian noise and priors, and what that costs in nats."""

from __future__ import annotations

import math

from oed.problem.prior import MAX_SCORE
from oed.response.response import Response
from oed.sampling.normal import mass_outside

_EXPONENT = 0.5


def paper_cut(tol: float) -> float:
    """Return c(TOL) = sqrt(2 (1 + p) log(1 / TOL)) with the paper's p = 1/2."""
    return math.sqrt(2 * (1 + _EXPONENT) * max(-math.log(tol), 1))


def choose_cut(tol: float, gaussians: int, dimension: int) -> float:
    """Return c(tol), widened if its error could take more than half of the tolerance."""
    cut = paper_cut(tol)
    while cut < MAX_SCORE and truncation_error(cut, gaussians, cut, dimension) > tol / 2:
        cut += 0.05
    return min(cut, MAX_SCORE)


def shortcut_error(response: Response) -> float:
    """Bound the effect of the dropped axes and of the cut tails."""
    prior, informed = response.prior, response.validation.sensitivity**2
    informed = min(informed, prior.dimension)  # The posterior has no more directions than that.
    tails = truncation_error(prior.cut, prior.n_gaussian, response.experiment.noise_cut, informed)
    return response.truncation_error + tails


def truncation_error(prior_cut: float, gaussians: int, noise_cut: float, informed: float) -> float:
    """Bound the change in the EIG from cutting tails.

    Each cut removes a mass P, in which the information differs from its mean by about c^2 / 2
    for a direction of the noise that the signal reaches, and by up to twice that for a
    coordinate of the prior, whose map to theta may stretch the tails.

    Parameters
    ----------
    gaussians : int
        Gaussian coordinates of the prior.
    informed : float
        Directions of the noise that the signal reaches.
    """
    error = gaussians * mass_outside(prior_cut) * (prior_cut**2 + 2)
    if math.isfinite(noise_cut):
        error += informed * mass_outside(noise_cut) * (noise_cut**2 / 2 + 2)
    return error
