"""``[prior]``: named parameters, each with a distribution or fixed at a value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from oed.errors import InputError
from studies.errors import under
from studies.schema.base import Number, Table, fold, parse
from studies.schema.marginals import freeze

_MATRIX = list[list[Number]]
_JOINT = "multivariate_normal"
_LAST_SCORE = 6.0  # Estimators stop there.
_TAIL = 5e-10  # A little less than what lies beyond it.
_OUTSKIRTS = 512


class _JointNormal(Table):
    mean: list[Number]
    cov: _MATRIX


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

    def extremes(self) -> np.ndarray:
        """Return the lowest and the highest theta that an estimator can ask for."""
        marginals = [self.marginals[name] for name in self.uncertain]
        ends = np.array([[one.ppf(0), one.isf(0)] for one in marginals]).T
        tails = np.array([[one.ppf(_TAIL), one.isf(_TAIL)] for one in marginals]).T
        is_reached = np.abs(ends - tails) <= 1e-2 * np.abs(tails)
        return self.complete(np.where(is_reached, ends, tails))

    def sample(self, count: int) -> np.ndarray:
        """Return draws of every parameter, good enough for a picture and always the same."""
        return self._at(np.random.default_rng(0).normal(size=(count, len(self.uncertain))))

    def outskirts(self, score: float = _LAST_SCORE) -> np.ndarray:
        """Return points all over the prior, out to its rim at `score` normal deviations.

        Bounded parameters reach their ends together. Unbounded ones lie on a sphere, since the
        corners of their box are far less likely than its faces.
        """
        count, random = len(self.uncertain), np.random.default_rng(0)
        signs = random.integers(-1, 2, (_OUTSKIRTS, count))
        ways = np.vstack([np.eye(count), -np.eye(count), signs, random.normal(size=signs.shape)])
        marginals = [self.marginals[name] for name in self.uncertain]
        is_bounded = np.isfinite([[one.ppf(0), one.isf(0)] for one in marginals]).all(axis=1)
        lengths = np.linalg.norm(ways * ~is_bounded, axis=1, keepdims=True).clip(1e-9)
        rim = score * np.where(is_bounded, np.sign(ways), ways / lengths)
        return np.vstack([self._at(rim), self.sample(_OUTSKIRTS)])

    def _at(self, scores: np.ndarray) -> np.ndarray:
        """Return the parameters at independent normal scores."""
        if not isinstance(self.distribution, list):
            factor = np.linalg.cholesky(self.distribution.cov)
            return self.complete(self.distribution.mean + scores @ factor.T)
        # SciPy's own quantiles can take a millisecond each.
        knots = np.linspace(-_LAST_SCORE, _LAST_SCORE, 97)
        tables = (self.marginals[name].ppf(special.ndtr(knots)) for name in self.uncertain)
        columns = [np.interp(z, knots, table) for z, table in zip(scores.T, tables, strict=True)]
        return self.complete(np.column_stack(columns))

    def medians(self) -> np.ndarray:
        """Return the median of every parameter."""
        return self.complete(np.array([self.marginals[name].ppf(0.5) for name in self.uncertain]))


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
                marginals[name] = freeze(family, arguments)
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
    from scipy import stats

    # SciPy's own check calls a matrix singular when its parameters merely differ in scale.
    return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(np.linalg.cholesky(cov)))


def _joint_prior(name: str, joint: _JointNormal) -> Prior:
    with under(_JOINT, "cov"):
        cov = _square(joint.cov)
        if len(cov) != len(joint.mean):
            raise InputError(f"expected {len(joint.mean)} rows, as 'mean' has, got {len(cov)}.")
    marginals = {
        f"{name}[{i}]": freeze("normal", [mean, math.sqrt(cov[i, i])])
        for i, mean in enumerate(joint.mean)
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
    mean = np.array([marginals[name].ppf(0.5) for name in ordered])
    sd = np.array([marginals[name].ppf(special.ndtr(1)) for name in ordered]) - mean
    return _multivariate(mean, correlation[np.ix_(rows, rows)] * np.outer(sd, sd))
