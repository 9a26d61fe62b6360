"""The distribution of one parameter, from its entry in ``[prior]``."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from oed import InputError
from studies.errors import nearest, under
from studies.schema.base import Number, Positive, TomlTable, fold, listed, parse, rename_keys
from studies.schema.mixture import Mixture


class _Deferred:
    """A `scipy.stats` distribution whose quantiles are known without that module.

    Importing it takes longer than a typical estimate, and estimators need quantiles only.
    ``tail(p, side)`` is the point beyond which the lower (-1) or upper (1) tail holds ``p``.
    """

    def __init__(self, name: str, tail: Callable[[Any, int], Any], **arguments: float) -> None:
        self.dist, self.name, self._tail, self._arguments = self, name, tail, arguments

    @functools.cached_property
    def frozen(self) -> Any:
        from scipy import stats

        return getattr(stats, self.name)(**self._arguments)

    def ppf(self, p: Any) -> Any:
        return self._tail(np.asarray(p), -1)

    def isf(self, p: Any) -> Any:
        return self._tail(np.asarray(p), 1)

    def pdf(self, x: Any) -> Any:
        return self.frozen.pdf(x)


class _Uniform(TomlTable):
    """``uniform``: also written as ``[min, max]``."""

    synonyms: ClassVar = {"low": "min", "lower": "min", "high": "max", "upper": "max"}

    min: Number
    """The lower end."""
    max: Number
    """The upper end."""

    def freeze(self) -> Any:
        _require_interval(self.min, self.max)
        width = self.max - self.min

        def tail(p: Any, side: int) -> Any:
            return (self.min if side < 0 else self.max) - side * width * p

        return _Deferred("uniform", tail, loc=self.min, scale=width)


class _Normal(TomlTable):
    """``normal``: also written as ``[mean, sd]``."""

    synonyms: ClassVar = {"std": "sd", "sigma": "sd", "loc": "mean", "scale": "sd"}

    mean: Number
    """Before any truncation."""
    sd: Positive
    """The standard deviation, before any truncation."""
    min: Number = -math.inf
    """Truncates it from below."""
    max: Number = math.inf
    """Truncates it from above."""

    def freeze(self) -> Any:
        _require_interval(self.min, self.max)
        if math.isinf(self.min) and math.isinf(self.max):
            return _Deferred("norm", self._tail, loc=self.mean, scale=self.sd)
        from scipy import stats

        ends = ((end - self.mean) / self.sd for end in (self.min, self.max))
        return stats.truncnorm(*ends, self.mean, self.sd)

    def _tail(self, p: Any, side: int) -> Any:
        return self.mean - side * self.sd * special.ndtri(p)


class _Lognormal(TomlTable):
    """``lognormal``: for a positive parameter."""

    median: Positive
    """The typical value."""
    sigma: Positive
    """The standard deviation of the logarithm: 0.1 is about 10%."""

    def freeze(self) -> Any:
        return _Deferred("lognorm", self._tail, s=self.sigma, scale=self.median)

    def _tail(self, p: Any, side: int) -> Any:
        return self.median * np.exp(-side * self.sigma * special.ndtri(p))


FAMILIES: dict[str, type[TomlTable]] = {
    "uniform": _Uniform,
    "normal": _Normal,
    "lognormal": _Lognormal,
}

#: The arguments that are in the parameter's unit: True for its values, and False for its spreads.
ARGUMENTS = dict.fromkeys(("min", "max", "mean", "median", "loc"), True)
ARGUMENTS |= dict.fromkeys(("sd", "scale"), False)


def role(family: str, argument: str) -> str:
    """Return the name by which `ARGUMENTS` knows an argument, if it does."""
    if family in ("loguniform", "reciprocal") and fold(argument) in ("a", "b"):
        return "min"
    synonyms = FAMILIES[family].synonyms if family in FAMILIES else {}
    return synonyms.get(fold(argument), fold(argument))


def roles_in_order(family: str) -> list[str]:
    """Return the `role` of each argument that is given by its place."""
    if family in FAMILIES:
        return list(FAMILIES[family].model_fields)
    from scipy import stats

    shapes = getattr(getattr(stats, family, None), "shapes", None) or ""
    return [role(family, name) for name in (*shapes.replace(",", " ").split(), "loc", "scale")]


def freeze(family: str, arguments: Any) -> Any:
    """Return a distribution, given its arguments by name or in order."""
    if family == "mixture":
        with under(family):
            return _read_mixture(parse(list[dict[str, Any]], arguments))
    in_scipy_terms = isinstance(arguments, dict) and family == "uniform" and "scale" in arguments
    if family in FAMILIES and not in_scipy_terms:
        form = FAMILIES[family]
        with under(family):
            return parse(form, _by_name(arguments, list(form.model_fields))).freeze()

    from scipy import stats

    generator: Any = getattr(stats, family, None)
    kinds = stats.rv_continuous, stats.rv_discrete
    if not isinstance(generator, kinds):
        known = [name for name, kind in vars(stats).items() if isinstance(kind, kinds)]
        guess = nearest(family, [*known, *FAMILIES, "mixture", "fixed"])
        raise InputError(
            f"{family!r} is not a distribution. "
            + (f"Did you mean '{guess}'? " if guess else "")
            + "Use uniform, normal, lognormal, mixture, or one of scipy.stats."
        )
    shapes = (generator.shapes or "").replace(",", " ").split()
    with under(family):
        keys = [*shapes, "loc", *["scale"] * isinstance(generator, stats.rv_continuous)]
        values = parse(dict[str, Number], rename_keys(_by_name(arguments, keys), keys))
        if missing := [shape for shape in shapes if shape not in values]:
            raise InputError(f"this distribution also needs {', '.join(missing)}.")
        frozen = generator(**values)
        with np.errstate(all="ignore"):
            if not np.isfinite(frozen.median()):
                raise InputError(f"{values} is outside the range that scipy.stats.{family} takes.")
    return frozen


def _read_mixture(tables: list[dict[str, Any]]) -> Mixture:
    weights, components = [], []
    for index, table in enumerate(tables):
        own = {fold(key): value for key, value in table.items()}
        with under(index):
            weights.append(parse(Positive, own.pop("weight", 1.0), "weight"))
            component = freeze(*own.popitem()) if len(own) == 1 else None
            if not hasattr(component, "pdf"):
                raise InputError(
                    "expected a weight and one continuous distribution, such as "
                    "{ weight = 0.3, normal = { mean = 0, sd = 1 } }."
                )
            components.append(getattr(component, "frozen", component))
    if not components:
        raise InputError("a mixture needs at least one distribution.")
    return Mixture(components, np.divide(weights, sum(weights)))


def _by_name(arguments: Any, keys: list[str]) -> dict[str, Any]:
    if isinstance(arguments, dict):
        return arguments
    arguments = listed(arguments)
    if len(arguments) > len(keys):
        raise InputError(
            f"expected [{', '.join(keys)}], got {len(arguments)} numbers. "
            "A decimal comma splits a number in two: write a point."
        )
    return dict(zip(keys, arguments, strict=False))


def _require_interval(low: float, high: float) -> None:
    if low >= high:
        raise InputError(
            f"the lower end must be below the upper one, got {low:g} and {high:g}. "
            "To fix a parameter, give a single number in place of its distribution."
        )
