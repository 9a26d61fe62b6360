"""A SciPy distribution for each reading, behind methods that do not depend on its kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import ModelError
from oed.problem.marginals import is_discrete, quantile_functions
from oed.problem.noise.arguments import call_user
from oed.problem.noise.interface import Density

Arguments = dict[str, Array]

_ONE_DEVIATION = float(special.ndtr(-1))

#: An atom is sought this far from each end of a distribution, and at so many places between.
_END, _PROBES = 1e-4, 4

#: Normal scores of a distribution's own stop here, where its tail has underflowed.
_LAST_LOG_TAIL = -1e12


class Univariate:
    """A `distribution` of SciPy's older or newer kind, whose parameters broadcast to `shape`."""

    def __init__(self, distribution: Any, shape: tuple[int, ...]) -> None:
        self.distribution, self.shape = distribution, shape
        self.is_discrete = is_discrete(distribution)

    @property
    def family(self) -> str:
        """The name of a frozen distribution of SciPy's own; empty for any other."""
        from scipy import stats  # Whoever made the distribution has loaded it.

        family: Any = getattr(self.distribution, "dist", None)
        name = str(getattr(family, "name", ""))
        return name if type(family) is type(getattr(stats, name, None)) else ""

    def arguments(self) -> Arguments:
        """Return those of a frozen distribution by name, each in `shape`."""
        family = getattr(self.distribution, "dist", None)
        if family is None or not hasattr(self.distribution, "kwds"):
            return {}
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, self.distribution.args, strict=False)) | self.distribution.kwds
        given.setdefault("loc", 0.0)
        if not hasattr(family, "pmf"):
            given.setdefault("scale", 1.0)
        return {name: _broadcast(name, values, self.shape) for name, values in given.items()}

    def check(self) -> None:
        """Refuse parameters of the wrong shape, and an atom whose mass is not its density."""
        self.arguments()
        with np.errstate(all="ignore"):
            _broadcast("its median", self.quantile(0.5), self.shape)
            if self.family or self.is_discrete:
                return
            between = np.random.default_rng(0).uniform(0, 1 - _END, (_PROBES, *self.shape))
            for u in (np.full(self.shape, _END), np.full(self.shape, 1 - _END), *between):
                reading, beside = self.quantile(u), self.quantile(u + _END / 2)
                is_flat = abs(beside - reading) <= 1e-12 * (1 + abs(reading))
                mass = self._jump(reading)[1]
                is_stated = abs(self.log_density(reading) - np.log(mass)) < 1e-3
                for atom in reading[is_flat & (mass > _END / 4) & ~is_stated]:
                    raise ModelError(
                        f"the noise's distribution is continuous, but has an atom at {atom:g} "
                        "whose mass is not its pdf; for readings that stop at a limit, use "
                        "oed.Censored(noise, low, high), and for any other atom use oed.CustomNoise"
                    )

    def is_valid(self) -> Array:
        """Mark the readings whose parameters are possible."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(~np.isnan(self.distribution.support()[0]), self.shape)

    def quantile(self, u: Array | float) -> Array:
        """Return the readings that have these shares of their distributions below them."""
        return np.asarray(quantile_functions(self.distribution)[0](u), float)

    def log_density(self, readings: Array) -> Array:
        """Return the log density, or the log mass."""
        given = self.distribution
        return np.asarray(given.logpmf(readings) if self.is_discrete else given.logpdf(readings))

    def log_tails(self, readings: Array, place: Array | float) -> tuple[Array, Array]:
        """Return the log probabilities below and above. Of an atom, the share `place` is below."""
        given = self.distribution
        if not self.is_discrete:
            tails = given.logcdf(readings), self._method("logsf", "logccdf")(readings)
            if self.family:
                return tails
            less, mass = self._jump(readings)
            share, is_atom = less + place * mass, mass > _END / 4
            return (
                np.where(is_atom, np.log(share), tails[0]),
                np.where(is_atom, np.log1p(-share), tails[1]),
            )
        log_mass = given.logpmf(readings)
        less, more = given.cdf(readings) - np.exp(log_mass), self._method("sf", "ccdf")(readings)
        # Where a tail underflows, the reading's own mass is nearly all of it.
        below = np.logaddexp(np.log(less.clip(0)), log_mass + np.log(place))
        return below, np.logaddexp(np.log(more), log_mass + np.log1p(-place))

    def centre_and_spread(self) -> tuple[Array, Array]:
        """Return a centre and a spread that move smoothly, and that heavy tails have too."""
        with np.errstate(all="ignore"):
            if self.is_discrete:
                return self.distribution.mean(), np.sqrt(self._method("var", "variance")())
            low, high = (f(_ONE_DEVIATION) for f in quantile_functions(self.distribution))
        return (low + high) / 2, (high - low) / 2

    def _jump(self, readings: Array) -> tuple[Array, Array]:
        """Return the probability below each reading, and that of the reading itself."""
        less, most = (self.distribution.cdf(np.nextafter(readings, to)) for to in (-np.inf, np.inf))
        return less, most - less

    def _method(self, older: str, newer: str) -> Any:
        return getattr(self.distribution, older, None) or getattr(self.distribution, newer)


#: From outputs and theta to the distribution of the readings.
Conditional = Callable[[Array, Array], Univariate]


def call_distribution(function: Callable[..., Any], outputs: Array, theta: Array) -> Univariate:
    """Return the distribution that a user's `function` gives these rows."""
    contract = (
        f"the noise's function must map outputs of shape {outputs.shape} and theta of shape "
        f"{theta.shape} to a SciPy distribution"
    )
    given = call_user(function, contract, outputs, theta)
    if None in quantile_functions(given) or hasattr(given, "freeze"):
        raise ModelError(
            "the noise's function must return a SciPy distribution of one variable with its "
            f"parameters, as in stats.poisson(outputs), but returned {given!r:.200}"
        )
    return Univariate(given, outputs.shape)


def list_arguments(given: Arguments, column: int) -> str:
    """Return the first row's arguments for one reading, in words."""
    return ", ".join(f"{name} = {values[0, column]:g}" for name, values in given.items())


class IndependentDensity(Density):
    """The density of independent readings, whose residuals are their normal scores."""

    def __init__(self, conditional: Conditional, data: Array) -> None:
        self._conditional, self._is_read = conditional, ~np.isnan(data)
        self._data = np.nan_to_num(data)[:, None]

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return self._log_density(self._conditional(outputs, theta))

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        """The residual of an atom is the normal score of its middle."""
        given = self._conditional(outputs, theta)
        return self._log_density(given), self._normal_scores(given, 0.5)

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        """Return randomized quantile residuals (Dunn and Smyth, 1996)."""
        place = random.random(self._data.shape)
        return self._normal_scores(self._conditional(outputs, theta), place)

    def _normal_scores(self, given: Univariate, place: Array | float) -> Array:
        below, above = (self._read(tail, given) for tail in given.log_tails(self._data, place))
        tail = np.minimum(below, above).clip(_LAST_LOG_TAIL, 0)
        return np.nan_to_num(np.copysign(special.ndtri_exp(tail), below - above))

    def _log_density(self, given: Univariate) -> Array:
        return self._read(given.log_density(self._data), given).sum(axis=1)

    def _read(self, values: Array, given: Univariate) -> Array:
        """Return (n, readings) of values that broadcast to (repeats, n, d_y)."""
        whole = np.broadcast_to(values, (len(self._data), *given.shape))
        return whole.transpose(1, 0, 2)[:, self._is_read]


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise ModelError(
            f"the parameters of the noise's distribution must be numbers that broadcast to the "
            f"outputs' shape {shape}, but {name} has shape {np.shape(values)}; for one value per "
            "theta, keep its axis, as in theta[:, [0]]"
        ) from None
