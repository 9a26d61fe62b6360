"""Readings from any SciPy distribution: a family that we know by its name, or else any at all."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputTypeError, ModelError
from oed.problem.likelihood import Likelihood, SignalNoise
from oed.problem.noise.families import Binomial, Poisson, Student
from oed.problem.noise.generic import GenericLikelihood
from oed.problem.noise.interface import Density, Encoding, NoiseModel, StatedNoise, Typical
from oed.problem.noise.univariate import (
    Arguments,
    Conditional,
    IndependentDensity,
    Univariate,
    call_distribution,
    list_arguments,
)

#: What each known family needs of its arguments, in SciPy's names.
_NEEDS = {
    "norm": "a finite loc and a positive scale",
    "lognorm": "a positive s and a positive scale",
    "t": "a finite loc and a positive scale",
    "poisson": "a rate mu that is not negative",
    "bernoulli": "a probability p from 0 to 1",
    "binom": "a probability p from 0 to 1",
}

#: The arguments that must not vary, where they are not a count's offset and trials.
_FIXED = {"norm": [], "t": ["df"]}


@dataclass(frozen=True)
class Noise(StatedNoise):
    """Data from any SciPy distribution, continuous or discrete, independently for each output.

    Parameters
    ----------
    function : callable
        ``function(outputs, theta)`` gets shapes (n, d_y) and (n, d_theta), and returns a
        distribution whose parameters broadcast to (n, d_y), such as ``stats.poisson(outputs)``.
    """

    function: Callable[[Array, Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or hasattr(self.function, "freeze"):
            raise InputTypeError(
                "Noise needs a function such as lambda outputs, theta: stats.poisson(outputs), "
                f"got {self.function!r}",
                "noise",
            )
        object.__setattr__(self, "_model", _Independent(self.function))


@dataclass(frozen=True)
class _Independent(NoiseModel):
    function: Callable[[Array, Array], Any]

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return the encoding that suits the distribution of the typical outputs."""
        outputs, theta = typical()
        given = self._at(outputs, theta)
        if (fixed := fixed_arguments(given)) is None:
            given.check()
            return GenericLikelihood(self._at, outputs, theta, repeats)
        known = partial(FamilyEncoding, self._at, given.family, fixed)
        if given.family in ("norm", "lognorm"):  # The logarithm of the data tells all that they do.
            return known(SignalNoise(repeats, cut), location_and_scale)
        if given.family == "t":
            student = Student(np.tile(fixed["df"], repeats))
            return known(student, lambda a: location_and_scale(a, repeats))
        if given.family == "poisson":
            return known(Poisson(), lambda a: Poisson.encode(repeats * a["mu"]))
        binomial = Binomial(repeats * fixed.get("n", np.ones(outputs.shape[1])))
        return known(binomial, lambda a: binomial.encode(a["p"]))

    def density(self, data: Array, typical: Typical) -> Density:
        return IndependentDensity(self._at, data)

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        given = self._at(outputs[None], theta[None])
        return given.quantile(random.uniform(2**-53, 1, given.shape))[0]

    def deviations(self, outputs: Array, theta: Array) -> Array:
        given = self._at(outputs[None], theta[None])
        return np.broadcast_to(given.centre_and_spread()[1], given.shape)[0]

    def marginals(self) -> Callable[[Array, Array], Any]:
        return self.function

    def _at(self, outputs: Array, theta: Array) -> Univariate:
        return call_distribution(self.function, outputs, theta)


def fixed_arguments(given: Univariate) -> Arguments | None:
    """Return the arguments that a known family must keep constant; None if it is not one."""
    if given.family not in _NEEDS:
        return None
    arguments = given.arguments()
    names = [name for name in _FIXED.get(given.family, ["loc", "n"]) if name in arguments]
    fixed = {name: arguments[name][0] for name in names}
    df, trials = fixed.get("df", 1), fixed.get("n", 1)
    is_usual = np.all((df > 0) & (df < 1e6) & (trials > 0) & (trials % 1 == 0))
    return fixed if is_usual and all(np.all(arguments[n] == fixed[n]) for n in names) else None


def location_and_scale(given: Arguments, copies: int = 1) -> Array:
    """Return the centres and then the log scales; for a lognormal, those of the logarithm."""
    centre, scale = (
        (np.log(given["scale"]), given["s"]) if "s" in given else (given["loc"], given["scale"])
    )
    return np.hstack([np.tile(centre, copies), np.tile(np.log(scale), copies)])


@dataclass(frozen=True, eq=False)
class FamilyEncoding:
    """A known family. Its `fixed` arguments were equal for all typical theta, and must stay so."""

    conditional: Conditional
    family: str
    fixed: Arguments
    likelihood: Likelihood
    encode: Callable[[Arguments], Array]

    def __call__(self, outputs: Array, theta: Array) -> Array:
        distribution = self.conditional(outputs, theta)
        family, given = distribution.family, distribution.arguments()
        if family != self.family:
            raise ModelError(
                f"the noise's function returned stats.{self.family} at first, and then "
                f"{family or 'another kind'}; it must keep to one family"
            )
        with np.errstate(all="ignore"):
            signals = self.encode(given)
        for name, values in self.fixed.items():
            signals[np.any(given[name] != values, axis=1)] = math.nan
        return signals

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Name the arguments of the first impossible reading."""
        given = self.conditional(outputs[None], theta[None]).arguments()
        for name, values in self.fixed.items():
            if np.any(given[name] != values):
                return (
                    f"the argument {name} of the noise's stats.{self.family} is constant on most "
                    f"of the prior, but differs at {place}; keep it constant"
                )
        is_finite = np.isfinite(self(outputs[None], theta[None])).reshape(-1, len(outputs))
        column = int(np.argmin(is_finite.all(axis=0)))
        return (
            f"the noise's stats.{self.family} needs {_NEEDS[self.family]}, but has "
            f"{list_arguments(given, column)} for output {column} at {place}"
        )
