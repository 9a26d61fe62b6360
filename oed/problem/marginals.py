"""Distributions of `scipy.stats`, rewritten as fast maps from a standard coordinate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.prior import MAX_SCORE, Chart
from oed.problem.quantiles import QuantileTable

EXAMPLE = "as in [stats.uniform(0, 1), stats.norm(2, 0.5)]"

#: A discrete prior ends where a continuous one does, and may have this many values up to there.
_TAIL = float(special.ndtr(-MAX_SCORE))
_MAX_ATOMS = 2**20

#: A first or last value rarer than this gets a Gaussian coordinate, whose tails are sampled more.
_RARE_ATOM = 0.01


@dataclass(frozen=True)
class Marginal:
    """One parameter as a function of its coordinate, which is normal, or uniform on [-1, 1]."""

    gaussian: bool
    transform: Callable[[Array], Array]
    breaks: Array | None = None
    count = 1

    @property
    def n_gaussian(self) -> int:
        """One if the coordinate is normal."""
        return int(self.gaussian)

    def chart(self, interest: Sequence[int]) -> Chart:
        """Return the one coordinate."""
        breaks = {} if self.breaks is None or not len(self.breaks) else {0: self.breaks}
        return Chart(np.array([self.gaussian]), len(interest), self.transform, breaks, True)


def quantile_functions(distribution: Any) -> tuple[Any, Any]:
    """Return the quantile functions of the lower and the upper tail, or None for each it lacks."""
    # SciPy's newer distribution classes spell them icdf and iccdf.
    return (
        getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None),
        getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None),
    )


def is_discrete(distribution: Any) -> bool:
    """Tell by its class: SciPy's newer distributions all have a `pmf`, which may never return."""
    classes = {one.__name__ for one in type(getattr(distribution, "dist", distribution)).__mro__}
    has_only_masses = hasattr(distribution, "pmf") and not hasattr(distribution, "pdf")
    return has_only_masses or bool(classes & {"rv_discrete", "DiscreteDistribution"})


def read_marginal(name: str, distribution: Any) -> Marginal:
    """Return the map for one of SciPy's distributions, of its older or its newer kind."""
    lower, upper = quantile_functions(distribution)
    if lower is None or upper is None or not any(hasattr(distribution, f) for f in ("pdf", "pmf")):
        raise InputTypeError(
            f"{name} must be a scipy.stats distribution, {EXAMPLE}; "
            f"got {type(distribution).__name__}",
            "prior",
        )
    try:
        with np.errstate(all="ignore"):
            low, median, one_sd, high = (float(lower(p)) for p in (0, 0.5, special.ndtr(1), 1))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} needs one number for each of its parameters, {EXAMPLE}", "prior"
        ) from None
    if np.isfinite(median) and is_discrete(distribution):
        return _discrete(name, distribution, float(lower(_TAIL)))

    family = getattr(getattr(distribution, "dist", distribution), "name", None)
    # Much of a skewed distribution can round to one of its ends, so they may equal the median.
    if not (low <= median <= one_sd <= high and low < high and np.isfinite(one_sd)) or (
        median == one_sd and family in ("norm", "lognorm")
    ):
        raise InputError(
            f"{name} has impossible parameters: check that its scale is positive and finite",
            "prior",
        )
    if family == "norm":
        return Marginal(True, lambda z: median + (one_sd - median) * z)
    if family == "lognorm":
        sigma = np.log((one_sd - low) / (median - low))
        return Marginal(True, lambda z: low + (median - low) * np.exp(sigma * z))
    if family == "uniform":
        return Marginal(False, lambda x: median + (high - median) * x)
    if family in ("loguniform", "reciprocal") and np.isclose(low * high, median**2, 1e-12, 0):
        return Marginal(False, lambda x: median * (high / median) ** x)
    return _tabulate(name, distribution, _is_nearly_flat(distribution, low, high))


def _is_nearly_flat(distribution: Any, low: float, high: float) -> bool:
    """Whether the quantile function is tame up to both ends, as that of a uniform is."""
    if not np.isfinite(high - low):
        return False
    density = distribution.pdf(low + (high - low) * np.linspace(1e-6, 1 - 1e-6, 33))
    return bool(density.max() < 4 * density.min())


def _tabulate(name: str, given: Any, flat: bool) -> Marginal:
    lower, upper = quantile_functions(given)

    def quantile(x: Array) -> Array:
        tail = (1 - abs(x)) / 2 if flat else special.ndtr(-abs(x))
        values = np.empty(len(x))
        for side, function in ((x < 0, lower), (x >= 0, upper)):
            if side.any():
                with np.errstate(all="ignore"):
                    values[side] = function(tail[side])
        if not np.all(np.isfinite(values)):
            raise InputError(
                f"the quantiles of {name} overflow in its tails; truncate the distribution", "prior"
            )
        return values

    table = QuantileTable(quantile, 1.0) if flat else QuantileTable(quantile, MAX_SCORE, given)
    return Marginal(not flat, table, table.breaks)


def _discrete(name: str, distribution: Any, first: float) -> Marginal:
    """Return the step function that gives each value its share of the coordinate."""
    values, masses = _atoms(name, distribution, first)
    values, masses = values[masses > 0], masses[masses > 0] / masses.sum()
    below = np.minimum(np.cumsum(masses)[:-1], 1)
    gaussian = bool(min(masses[0], masses[-1]) < _RARE_ATOM)
    breaks = special.ndtri(below) if gaussian else 2 * below - 1
    return Marginal(gaussian, lambda x: values[np.searchsorted(breaks, x)], breaks)


def _atoms(name: str, distribution: Any, first: float) -> tuple[Array, Array]:
    """Return the values from `first` on, and their probabilities."""
    listed = getattr(distribution, "dist", distribution)
    if hasattr(listed, "xk"):  # rv_discrete(values=...) need not lie on the integers.
        return listed.xk + (first - float(listed.ppf(_TAIL))), listed.pk
    count = 16
    while count <= _MAX_ATOMS:
        values = first + np.arange(count)
        masses = np.asarray(distribution.pmf(values))
        if masses.sum() > 1 - 4 * _TAIL:
            return values, masses
        count *= 16
    raise InputError(
        f"{name} has more than {_MAX_ATOMS:,} likely values; use a continuous distribution, or "
        "cut its tail",
        "prior",
    )
