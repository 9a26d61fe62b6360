"""``[prior]``: from its entries, correlations and files of samples to a prior."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import oed
from oed import InputError
from studies.errors import at, join, under
from studies.schema.base import Number, TomlTable, fold, parse
from studies.schema.chain import Chain, is_chain, read_chain
from studies.schema.marginals import freeze
from studies.schema.prior import NamedPrior
from studies.schema.process import PROCESS, ProcessTable

_MATRIX = list[list[Number]]
PER_RUN = "per_run"
_JOINT = "multivariate_normal"


class _JointNormal(TomlTable):
    mean: list[Number]
    cov: _MATRIX


def read_prior(
    table: dict[str, Any],
    order: tuple[str, ...] | None = None,
    folder: Path = Path(),
    wanted: Collection[str] | None = None,
) -> NamedPrior:
    """Build the prior. Parameters keep the file's order, unless the model has an ``order``.

    If the model says which names are ``wanted``, those columns of a file of samples are parameters,
    whatever they are called, and the others are integrated out.
    """
    entries, per_run = dict(table), []
    for name, entry in table.items():
        for key in (x for x in (entry if isinstance(entry, dict) else ()) if fold(x) == PER_RUN):
            entries[name] = {word: value for word, value in entry.items() if word != key}
            per_run += [name] * parse(bool, entry[key], name, key)
    prior = _read_entries(entries, order, folder, wanted)
    for name in per_run:
        if (
            name in prior.processes
            or name not in prior.marginals
            or not isinstance(prior.distribution, list)
        ):
            raise InputError(
                "only a parameter with a distribution of its own is drawn anew: not a number, a "
                "process or samples, and none beside a correlation. Remove this.",
                join(name, PER_RUN),
            )
    if not per_run:
        return prior
    own = [id(prior.marginals[name]) for name in per_run]
    distribution = [oed.PerRun(one) if id(one) in own else one for one in prior.distribution]
    return replace(prior, distribution=distribution, per_run=tuple(per_run))


def _read_entries(
    table: dict[str, Any],
    order: tuple[str, ...] | None,
    folder: Path,
    wanted: Collection[str] | None,
) -> NamedPrior:
    names: list[str] = []
    marginals: dict[str, Any] = {}
    fixed: dict[str, float] = {}
    processes: dict[str, ProcessTable] = {}
    correlation, chain = None, None
    for name, entry in table.items():
        with under(name):
            if fold(name) == "correlation" and isinstance(entry, list):
                correlation = _square(parse(_MATRIX, entry))
                continue
            if fold(name) == "samples" and is_chain(entry):
                chain = read_chain(entry, folder, wanted, taken=table.keys())
                names += chain.names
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
            elif family == PROCESS:
                processes[name] = parse(ProcessTable, arguments, PROCESS)
                marginals[name] = processes[name].marginal()
            else:
                marginals[name] = freeze(family, arguments)
    if processes and correlation is not None:
        raise InputError("it cannot be used beside a process: remove it.", key="correlation")
    if chain:
        sampled = _sampled_prior(names, marginals, fixed, chain, correlation, order)
        return replace(sampled, processes=processes)
    if not marginals:
        raise InputError(
            "no parameter is uncertain, so there is nothing to learn. Give one a prior."
        )
    names = _in_order(names, order)
    ordered = [name for name in names if name in marginals]
    distribution = [marginals[name] for name in ordered]
    if correlation is not None:
        with under("correlation"):
            distribution = _correlate(marginals, correlation, ordered)
    return NamedPrior(tuple(names), marginals, fixed, distribution, processes=processes)


def _in_order(names: list[str], order: tuple[str, ...] | None) -> list[str]:
    """Return the names in the model's `order`, if that has them all."""
    return sorted(names, key=order.index) if order and set(names) <= set(order) else names


def _sampled_prior(
    names: list[str],
    marginals: dict[str, Any],
    fixed: dict[str, float],
    chain: Chain,
    correlation: np.ndarray | None,
    order: tuple[str, ...] | None,
) -> NamedPrior:
    """Return the prior in which the columns of `chain`, which stay together, are one entry."""
    if correlation is not None:
        raise InputError("samples hold their own correlations: remove this.", key="correlation")
    if len(set(names)) < len(names):
        raise InputError("a parameter is given twice: keep one.", key="samples.columns")
    ordered = _in_order(names, order)
    rows = [
        row for row, name in enumerate(n for n in ordered if n not in fixed) if name in chain.names
    ]
    names = ordered if np.ptp(rows) < len(rows) else names
    columns = [chain.names.index(name) for name in names if name in chain.names]
    with at("samples"):
        entries = marginals | {
            chain.names[columns[0]]: oed.Samples(chain.points[:, columns], chain.weights)
        }
    distribution = [entries[name] for name in names if name in entries]
    return NamedPrior(tuple(names), marginals, fixed, distribution, (chain.path,))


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


def _joint_prior(name: str, joint: _JointNormal) -> NamedPrior:
    with under(_JOINT, "cov"):
        cov = _square(joint.cov)
        if len(cov) != len(joint.mean):
            raise InputError(f"expected {len(joint.mean)} rows, as 'mean' has, got {len(cov)}.")
    marginals = {
        f"{name}[{i}]": freeze("normal", [mean, math.sqrt(cov[i, i])])
        for i, mean in enumerate(joint.mean)
    }
    return NamedPrior(tuple(marginals), marginals, {}, _multivariate(joint.mean, cov))


def _family(marginal: Any) -> str | None:
    return getattr(getattr(marginal, "dist", None), "name", None)


def _correlate(marginals: dict[str, Any], correlation: np.ndarray, ordered: list[str]) -> Any:
    """Return the joint normal. The matrix follows the file's order, the result ``ordered``."""
    if others := [name for name, marginal in marginals.items() if _family(marginal) != "norm"]:
        raise InputError(f"only normal priors can be correlated, and '{others[0]}' is not normal.")
    if len(correlation) != len(marginals) or not np.allclose(np.diag(correlation), 1):
        raise InputError(
            f"expected one row for each of {', '.join(marginals)}, and ones on the diagonal."
        )
    rows = [list(marginals).index(name) for name in ordered]
    mean = np.array([marginals[name].ppf(0.5) for name in ordered])
    sd = np.array([marginals[name].ppf(special.ndtr(1)) for name in ordered]) - mean
    return _multivariate(mean, correlation[np.ix_(rows, rows)] * np.outer(sd, sd))
