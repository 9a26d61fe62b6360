"""The encoding of an `oed.Noise`: a family that we know by its name, or else any at all."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.forward.outputs import describe
from oed.problem.families import Binomial, Poisson, Student
from oed.problem.generic import Generic
from oed.problem.likelihood import Likelihood, SignalNoise
from oed.problem.marginals import quantile_functions
from oed.problem.noise import Noise

Arguments = dict[str, Array]

#: What each known family needs of its arguments, in SciPy's names.
_NEEDS = {
    "norm": "a finite loc and a positive scale",
    "lognorm": "a positive s and a positive scale",
    "t": "a finite loc and a positive scale",
    "poisson": "a rate mu that is not negative",
    "bernoulli": "a probability p from 0 to 1",
    "binom": "a probability p from 0 to 1",
}


def encode_distribution(
    noise: Noise, repeats: int, cut: float, outputs: Array, theta: Array
) -> Named | Unnamed:
    """Return the encoding that suits what `noise` gives for these typical outputs and theta."""
    distribution = _call(noise, outputs, theta)
    family, given = _read(distribution, outputs.shape)
    is_fixed = {name: np.all(values == values[0]) for name, values in given.items()}

    def named(likelihood: Likelihood, encode: Callable[[Arguments], Array], *fixed: str) -> Named:
        return Named(noise, family, likelihood, encode, {name: given[name][0] for name in fixed})

    if family == "norm":
        return named(SignalNoise(repeats, cut), lambda a: _centred(a["loc"], a["scale"], 1))
    if family == "lognorm" and is_fixed["loc"]:
        gaussian = SignalNoise(repeats, cut)  # The logarithm of the data tells all that they do.
        return named(gaussian, lambda a: _centred(np.log(a["scale"]), a["s"], 1), "loc")
    if family == "t" and is_fixed["df"] and np.all((given["df"] > 0) & (given["df"] < 1e6)):
        student = Student(np.tile(given["df"][0], repeats))
        return named(student, lambda a: _centred(a["loc"], a["scale"], repeats), "df")
    if family == "poisson" and is_fixed["loc"]:
        return named(Poisson(), lambda a: Poisson.encode(repeats * a["mu"]), "loc")
    if family in ("bernoulli", "binom") and is_fixed["loc"] and is_fixed.get("n", True):
        trials = given.get("n", np.ones_like(outputs))[0]
        if np.all((trials > 0) & (trials % 1 == 0)):
            binomial = Binomial(repeats * trials)
            return named(
                binomial, lambda a: binomial.encode(a["p"]), *sorted({"loc", "n"} & {*given})
            )

    signals = np.hstack([outputs, theta])
    steps = np.maximum(signals.std(axis=0), 1e-4 * abs(signals).mean(axis=0) + 1e-100)
    with np.errstate(all="ignore"):
        median = quantile_functions(distribution)[0](0.5)
        is_discrete = hasattr(distribution, "pmf") and bool(np.any(distribution.pmf(median) > 0))
    _broadcast("its median", median, outputs.shape)
    return Unnamed(
        Generic(lambda y, t: _call(noise, y, t), outputs.shape[1], repeats, is_discrete, steps)
    )


@dataclass(frozen=True, eq=False)
class Named:
    """A known family. Its `fixed` arguments were equal for all typical theta, and must stay so."""

    noise: Noise
    family: str
    likelihood: Likelihood
    encode: Callable[[Arguments], Array]
    fixed: Arguments

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals."""
        family, given = _read(_call(self.noise, outputs, theta), outputs.shape)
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

    def objection(self, outputs: Array, theta: Array) -> str:
        """Name the arguments of the first impossible reading."""
        given = _read(_call(self.noise, outputs[None], theta[None]), (1, len(outputs)))[1]
        for name, values in self.fixed.items():
            if np.any(given[name] != values):
                return (
                    f"the argument {name} of the noise's stats.{self.family} is constant on most "
                    "of the prior, but differs at {}; keep it constant"
                )
        is_finite = np.isfinite(self(outputs[None], theta[None])).reshape(-1, len(outputs))
        column = int(np.argmin(is_finite.all(axis=0)))
        return (
            f"the noise's stats.{self.family} needs {_NEEDS[self.family]}, but has "
            f"{_list(given, column)} for output {column} at {{}}"
        )


@dataclass(frozen=True, eq=False)
class Unnamed:
    """Any other distribution."""

    likelihood: Generic

    def __call__(self, outputs: Array, theta: Array) -> Array:
        """Return the signals."""
        signals = np.hstack([outputs, theta])
        signals[~self.likelihood.is_valid(signals).all(axis=1)] = math.nan
        return signals

    def objection(self, outputs: Array, theta: Array) -> str:
        """Name the first impossible reading."""
        column = int(np.argmin(self.likelihood.is_valid(np.append(outputs, theta)[None])))
        distribution = self.likelihood.distribution(outputs[None], theta[None])
        given = _read(distribution, (1, len(outputs)))[1]
        return (
            f"the noise's distribution has impossible parameters{', ' * bool(given)}"
            f"{_list(given, column)} for output {column} = {outputs[column]:g} at {{}}"
        )


def _call(noise: Noise, outputs: Array, theta: Array) -> Any:
    try:
        with np.errstate(all="ignore"):
            distribution = noise.function(outputs.copy(), theta.copy())
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(
            f"the noise's function must map outputs of shape {outputs.shape} and theta of shape "
            f"{theta.shape} to a SciPy distribution, but raised {type(error).__name__}: {error}"
        ) from error
    is_unfrozen = hasattr(distribution, "freeze")
    if None in quantile_functions(distribution) or is_unfrozen:
        raise ModelError(
            "the noise's function must return a SciPy distribution of one variable with its "
            f"parameters, as in stats.poisson(outputs), but returned {describe.repr(distribution)}"
        )
    return distribution


def _read(distribution: Any, shape: tuple[int, ...]) -> tuple[str, Arguments]:
    """Return the name of a frozen distribution of SciPy's own, and its arguments in `shape`."""
    from scipy import stats  # Whoever states a Noise has loaded it.

    family = getattr(distribution, "dist", None)
    if family is None or not hasattr(distribution, "kwds"):
        return "", {}
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    given.setdefault("loc", 0.0)
    if not hasattr(family, "pmf"):
        given.setdefault("scale", 1.0)
    is_scipys = type(family) is type(getattr(stats, family.name, None))
    arguments = {name: _broadcast(name, values, shape) for name, values in given.items()}
    return family.name * is_scipys, arguments


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise ModelError(
            f"the parameters of the noise's distribution must be numbers that broadcast to the "
            f"outputs' shape {shape}, but {name} has shape {np.shape(values)}; for one value per "
            "theta, keep its axis, as in theta[:, [0]]"
        ) from None


def _centred(centre: Array, scale: Array, copies: int) -> Array:
    return np.hstack([np.tile(centre, copies), np.tile(np.log(scale), copies)])


def _list(given: Arguments, column: int) -> str:
    return ", ".join(f"{name} = {values[0, column]:g}" for name, values in given.items())
