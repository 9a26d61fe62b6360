"""Distributions of `scipy.stats`, rewritten as fast maps from a standard coordinate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError

#: Normal scores end here. The mass beyond, 2e-9, is in the truncation budget.
MAX_SCORE = 6.0

_TABLE_KNOTS = 4097
_EXAMPLE = "as in [stats.uniform(0, 1), stats.norm(2, 0.5)]"


class Marginal(NamedTuple):
    """One parameter as a function of its coordinate, which is normal, or uniform on [-1, 1]."""

    gaussian: bool
    transform: Callable[[Array], Array]


def read_prior(prior: Any) -> tuple[list[Marginal], Array]:
    """Return the marginals of `prior` and the correlation matrix of their coordinates."""
    entries = prior if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]
    if not entries:
        raise InputError(f"prior is empty; give one distribution each, {_EXAMPLE}", "prior")
    marginals: list[Marginal] = []
    blocks = []
    for entry in entries:
        name = f"prior[{len(marginals)}]"
        if type(entry).__name__ == "multivariate_normal_frozen":
            sd = np.sqrt(np.diag(entry.cov))
            marginals += [_normal(*moments) for moments in zip(entry.mean, sd, strict=True)]
            blocks.append(_correlation(name, entry.cov, sd))
        else:
            marginals.append(_marginal(name, entry))
            blocks.append(np.eye(1))
    return marginals, linalg.block_diag(*blocks)


def _correlation(name: str, covariance: Array, sd: Array) -> Array:
    if np.all(sd > 0):
        correlation: Array = covariance / np.outer(sd, sd)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-13:
            return correlation
    raise InputError(
        f"{name} needs a symmetric positive definite covariance; "
        "leave out any parameter that the others determine",
        "prior",
    )


def _normal(mean: float, sd: float) -> Marginal:
    return Marginal(True, lambda z: mean + sd * z)


def _marginal(name: str, distribution: Any) -> Marginal:
    # SciPy's newer distribution classes spell the quantile functions icdf and iccdf.
    lower = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    upper = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
    if lower is None or upper is None or not hasattr(distribution, "pdf"):
        raise InputTypeError(
            f"{name} must be a continuous scipy.stats distribution, {_EXAMPLE}; "
            f"got {type(distribution).__name__}",
            "prior",
        )
    try:
        with np.errstate(all="ignore"):
            low, median, one_sd, high = (float(lower(p)) for p in (0, 0.5, special.ndtr(1), 1))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} needs one number for each of its parameters, {_EXAMPLE}", "prior"
        ) from None
    if not low < median < one_sd < high:
        raise InputError(
            f"{name} has impossible parameters: check that its scale is positive and finite",
            "prior",
        )

    family = getattr(getattr(distribution, "dist", distribution), "name", None)
    if family == "norm":
        return _normal(median, one_sd - median)
    if family == "lognorm":
        sigma = np.log((one_sd - low) / (median - low))
        return Marginal(True, lambda z: low + (median - low) * np.exp(sigma * z))
    if family == "uniform":
        return Marginal(False, lambda x: median + (high - median) * x)
    if family in ("loguniform", "reciprocal") and np.isclose(low * high, median**2, 1e-12, 0):
        return Marginal(False, lambda x: median * (high / median) ** x)
    return _tabulate(name, lower, upper, _is_nearly_flat(distribution, low, high))


def _is_nearly_flat(distribution: Any, low: float, high: float) -> bool:
    """Whether the quantile function is tame up to both ends, as that of a uniform is."""
    if not np.isfinite(high - low):
        return False
    density = distribution.pdf(low + (high - low) * np.linspace(1e-6, 1 - 1e-6, 33))
    return bool(density.max() < 4 * density.min())


def _tabulate(name: str, lower: Any, upper: Any, flat: bool) -> Marginal:
    """Interpolate the quantile function: SciPy's own can take a millisecond per point."""
    from scipy import interpolate  # Slow to import, and the common priors do without it.

    knots = np.linspace(-1, 1, _TABLE_KNOTS) * (1 if flat else MAX_SCORE)
    tail = (1 - abs(knots)) / 2 if flat else special.ndtr(-abs(knots))
    with np.errstate(all="ignore"):
        values = np.concatenate([lower(tail[knots < 0]), upper(tail[knots >= 0])])
    if not np.all(np.isfinite(values)):
        raise InputError(
            f"the quantiles of {name} overflow in its tails; truncate the distribution", "prior"
        )
    table = interpolate.PchipInterpolator(knots, np.maximum.accumulate(values))
    return Marginal(not flat, lambda x: table(np.clip(x, knots[0], knots[-1])))
