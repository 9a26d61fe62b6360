"""``[prior]``: named parameters, each with a distribution or fixed at a value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from oed.errors import InputError
from studies.errors import nearest, under
from studies.schema.base import Number, Positive, Table, fold, listed, parse, rename_keys

_MATRIX = list[list[Number]]
_JOINT = "multivariate_normal"


class _Uniform(Table):
    synonyms: ClassVar = {"low": "min", "lower": "min", "high": "max", "upper": "max"}

    min: Number
    max: Number

    def freeze(self) -> Any:
        _require_interval(self.min, self.max)
        return stats.uniform(self.min, self.max - self.min)


class _Normal(Table):
    synonyms: ClassVar = {"std": "sd", "sigma": "sd", "loc": "mean", "scale": "sd"}

    mean: Number
    sd: Positive
    min: Number = -math.inf
    max: Number = math.inf

    def freeze(self) -> Any:
        _require_interval(self.min, self.max)
        if math.isinf(self.min) and math.isinf(self.max):
            return stats.norm(self.mean, self.sd)
        ends = ((end - self.mean) / self.sd for end in (self.min, self.max))
        return stats.truncnorm(*ends, self.mean, self.sd)


class _Lognormal(Table):
    median: Positive
    sigma: Positive

    def freeze(self) -> Any:
        return stats.lognorm(self.sigma, scale=self.median)


class _JointNormal(Table):
    mean: list[Number]
    cov: _MATRIX


_FAMILIES: dict[str, type[Table]] = {
    "uniform": _Uniform,
    "normal": _Normal,
    "lognormal": _Lognormal,
}


@dataclass(frozen=True)
class Prior:
    """The parameters of a model, in the model's order.

    Attributes
    ----------
    names
        All parameters, fixed ones included.
    marginals
        The frozen distribution of each uncertain parameter.
    fixed
        The value of each known parameter.
    distribution
        The prior of the uncertain parameters, as `oed.Problem` takes it.
    """

    names: tuple[str, ...]
    marginals: dict[str, Any]
    fixed: dict[str, float]
    distribution: Any

    @property
    def uncertain(self) -> list[str]:
        """The names of the columns that the estimator samples."""
        return [name for name in self.names if name in self.marginals]

    def complete(self, theta: np.ndarray) -> np.ndarray:
        """Insert the fixed parameters among the uncertain ones, along the last axis."""
        if not self.fixed:
            return theta
        full = np.empty((*theta.shape[:-1], len(self.names)))
        full[...] = [self.fixed.get(name, 0.0) for name in self.names]
        full[..., [name in self.marginals for name in self.names]] = theta
        return full

    def quantile(self, probability: float) -> np.ndarray:
        """Return this quantile of each uncertain parameter."""
        return np.array([self.marginals[name].ppf(probability) for name in self.uncertain])


def read_prior(table: dict[str, Any], order: tuple[str, ...] | None = None) -> Prior:
    """Build the prior. Parameters keep the file's order, unless the model has an ``order``."""
    names: list[str] = []
    marginals: dict[str, Any] = {}
    fixed: dict[str, float] = {}
    correlation = None
    for name, entry in table.items():
        with under(name):
            if fold(name) == "correlation" and isinstance(entry, list):
                correlation = _square(parse(_MATRIX, entry))
                continue
            family, arguments = _split(entry)
            if family == _JOINT:
                if len(table) > 1:
                    raise InputError(
                        "a multivariate normal must be the only entry. To correlate named "
                        "parameters, make each one normal and add a 'correlation' matrix."
                    )
                return _joint_prior(name, parse(_JointNormal, arguments, _JOINT))
            names.append(name)
            if family == "fixed":
                fixed[name] = parse(Number, arguments)
            else:
                marginals[name] = _freeze(family, arguments)
    if not marginals:
        raise InputError(
            "no parameter is uncertain, so there is nothing to learn. Give one a prior."
        )
    ordered = [name for name in order or names if name in marginals]
    distribution = [marginals[name] for name in ordered]
    if correlation is not None:
        with under("correlation"):
            distribution = _correlate(marginals, correlation, ordered)
    return Prior(order or tuple(names), marginals, fixed, distribution)


def _split(entry: Any) -> tuple[str, Any]:
    """Return the family of an entry and its arguments."""
    if not isinstance(entry, dict | list):
        return "fixed", entry
    if isinstance(entry, list) or len(entry) != 1:
        raise InputError(
            "expected one distribution, such as { uniform = [0, 1] } or "
            "{ normal = { mean = 0, sd = 1 } }, or a number to fix the parameter at."
        )
    [(family, arguments)] = entry.items()
    return fold(family), arguments


def _freeze(family: str, arguments: Any) -> Any:
    in_scipy_terms = isinstance(arguments, dict) and family == "uniform" and "scale" in arguments
    if family in _FAMILIES and not in_scipy_terms:
        form = _FAMILIES[family]
        with under(family):
            return parse(form, _by_name(arguments, list(form.model_fields))).freeze()

    generator = getattr(stats, family, None)
    if not isinstance(generator, stats.rv_continuous):
        known = [
            name for name, kind in vars(stats).items() if isinstance(kind, stats.rv_continuous)
        ]
        guess = nearest(family, [*known, *_FAMILIES, "fixed"])
        raise InputError(
            f"{family!r} is not a continuous distribution. "
            + (f"Did you mean '{guess}'? " if guess else "")
            + "Use uniform, normal, lognormal, or a continuous one of scipy.stats."
        )
    shapes = (generator.shapes or "").replace(",", " ").split()
    with under(family):
        keys = [*shapes, "loc", "scale"]
        values = parse(dict[str, Number], rename_keys(_by_name(arguments, keys), keys))
        if missing := [shape for shape in shapes if shape not in values]:
            raise InputError(f"this distribution also needs {', '.join(missing)}.")
        frozen = generator(**values)
        with np.errstate(all="ignore"):
            if not np.isfinite(frozen.median()):
                raise InputError(f"{values} is outside the range that scipy.stats.{family} takes.")
    return frozen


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


def _square(rows: list[list[float]]) -> np.ndarray:
    """Return a covariance or correlation matrix, once it is known to be one."""
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError("expected a square matrix, written as a list of rows.")
    matrix = np.array(rows)
    if np.all(np.diag(matrix) > 0):
        scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 1e-12:
            return matrix
    raise InputError("the matrix must be symmetric and positive definite.")


def _multivariate(mean: Any, cov: np.ndarray) -> Any:
    # SciPy's own check calls a matrix singular when its parameters merely differ in scale.
    return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(np.linalg.cholesky(cov)))


def _joint_prior(name: str, joint: _JointNormal) -> Prior:
    with under(_JOINT, "cov"):
        cov = _square(joint.cov)
        if len(cov) != len(joint.mean):
            raise InputError(f"expected {len(joint.mean)} rows, as 'mean' has, got {len(cov)}.")
    marginals = {
        f"{name}[{i}]": stats.norm(mean, math.sqrt(cov[i, i])) for i, mean in enumerate(joint.mean)
    }
    return Prior(tuple(marginals), marginals, {}, _multivariate(joint.mean, cov))


def _correlate(marginals: dict[str, Any], correlation: np.ndarray, ordered: list[str]) -> Any:
    """Return the joint normal. The matrix follows the file's order, the result ``ordered``."""
    if others := [name for name, marginal in marginals.items() if marginal.dist.name != "norm"]:
        raise InputError(f"only normal priors can be correlated, and '{others[0]}' is not normal.")
    if len(correlation) != len(marginals) or not np.allclose(np.diag(correlation), 1):
        raise InputError(
            f"expected one row for each of {', '.join(marginals)}, and ones on the diagonal."
        )
    rows = [list(marginals).index(name) for name in ordered]
    sd = np.array([marginals[name].std() for name in ordered])
    mean = [marginals[name].mean() for name in ordered]
    return _multivariate(mean, correlation[np.ix_(rows, rows)] * np.outer(sd, sd))
