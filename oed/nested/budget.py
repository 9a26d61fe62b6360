"""From samples and error bounds to the record that the user gets."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.errors import EstimateWarning
from oed.estimate import SOURCES, Estimate, Trace
from oed.nested.growth import SchemeResult
from oed.nested.scheme import Sizes
from oed.run import Run
from oed.settings import DEFAULT_TOL, Settings

#: With no tolerance to judge by, an inner loop that leaves this many nats unresolved has failed.
_FAILED_INNER_LOOP = 0.1

#: Missed mass above this share of the bias bound is its cause: it inflates the gaps too.
_MOSTLY_UNRESOLVED = 0.25

#: Sampling stops at this share of other errors that have spent the tolerance.
_MINOR_SHARE = 0.25

_REMEDIES = {
    "statistical": "the statistical error dominates",
    "inner_bias": "the bias of the inner loop dominates",
    "discretization": "the discretization error dominates; allow a finer h, or fix h",
    "surrogate": "the interpolant's error dominates; set surrogate to false",
    "truncation": "truncation and rounding dominate",
}


def fixed_sizes(settings: Settings) -> Sizes:
    """Return the sample counts that the user fixed, rounded up to powers of two."""
    given = (settings.n_outer, settings.n_inner)
    return Sizes(*(count and next_power_of_two(count) for count in given))


def rounding_notes(settings: Settings) -> list[str]:
    """Say which sample counts were rounded."""
    return [
        f"{key} = {getattr(settings, key)} was rounded up to {count}, a power of two"
        for key, count in fixed_sizes(settings)._asdict().items()
        if count != getattr(settings, key)
    ]


def sampling_target(settings: Settings, other_errors: float) -> float:
    """Return what the tolerance leaves for sampling.

    Once the other errors have spent it, sampling goes on only until it no longer matters.
    """
    tol = settings.tol or _FAILED_INNER_LOOP
    if other_errors < tol:
        return tol - other_errors
    return max(tol, _MINOR_SHARE * other_errors if math.isfinite(other_errors) else DEFAULT_TOL)


def conclude(
    run: Run,
    terms: Sequence[SchemeResult],
    samples: Array,
    *,
    target: str,
    errors: dict[str, float],
    h: float | None = None,
    notes: Sequence[str] = (),
    causes: Mapping[str, str | None] | None = None,
    unseen: float | None = None,
    excluded: float | None = None,
    traces: Sequence[Trace] = (),
) -> Estimate:
    """Return the estimate from these replicates and the `errors` beside sampling. Collective.

    Parameters
    ----------
    causes : mapping, optional
        By source: why that part of the budget could not be made smaller, where that is known.
    excluded : float, optional
        The share of the prior that `samples` leave out, and that `terms` include.
    """
    settings, (scheme, first, _) = run.settings, terms[0]
    statistics = [term.statistics for term in terms]
    kept = 1 - (excluded or 0.0)
    statistical = first.statistical / kept
    if len(terms) > 1:
        parts = [(one.samples, one.statistical) for one in statistics]
        statistical = paired_interval(run, samples, parts)
    sampling = {
        "statistical": statistical,
        "inner_bias": sum(one.bias for one in statistics) / kept,
        "truncation": sum(one.truncation for one in statistics) / kept,
    }
    budget = {key: float(errors.get(key, 0.0) + sampling.get(key, 0.0)) for key in SOURCES}
    error = sum(budget.values())
    unresolved = sum(one.unresolved for one in statistics)
    if settings.tol is None:
        converged = math.isfinite(error) and unresolved < _FAILED_INNER_LOOP
    else:
        converged = error <= settings.tol
    cause = None if converged else _explain(settings, terms, budget, unresolved, causes or {})
    return _record(
        run,
        samples,
        budget,
        cause,
        notes,
        target=target,
        scheme="; ".join(dict.fromkeys(term.scheme.name for term in terms)),
        n_outer=scheme.n_outer,
        n_inner=scheme.n_inner,
        h=h,
        unseen=unseen,
        excluded=excluded,
        traces=tuple(traces) if math.isfinite(error) else (),
    )


def unsampled(run: Run, target: str, limit: str) -> Estimate:
    """Return the estimate of a run that met this `limit` before it could sample. Collective."""
    samples = np.zeros(run.settings.replicates)
    budget = dict.fromkeys(SOURCES, 0.0) | {"statistical": math.inf}
    cause = f"nothing could be sampled, so the value means nothing: {limit}"
    return _record(
        run, samples, budget, cause, (), target=target, scheme="none", n_outer=0, n_inner=0, h=None
    )


def paired_interval(run: Run, samples: Array, parts: Sequence[tuple[Array, float]]) -> float:
    """Return the statistical error of `samples`, a signed sum of the replicates of some `parts`.

    Their noise may cancel. What a part's own statistical error has beyond its noise does not. That
    is for an event that their common points have missed, so it counts once.
    """
    if math.isinf(interval := run.interval(samples)):
        return interval
    return interval + max(0, *(error - run.interval(own) for own, error in parts))


def warn_about(settings: Settings, estimates: Sequence[Estimate]) -> None:
    """Tell the caller of a public function what a script that reads only values would miss."""
    causes = [estimate.cause for estimate in estimates if estimate.cause]
    for message in [*rounding_notes(settings), *(f"not converged: {c}" for c in causes[:1])]:
        warnings.warn(message, EstimateWarning, stacklevel=3)


def _record(
    run: Run,
    samples: Array,
    budget: dict[str, float],
    cause: str | None,
    notes: Sequence[str],
    **others: Any,
) -> Estimate:
    settings, spent = run.settings, run.spent()
    return Estimate(
        value=float(samples.mean()),
        error=sum(budget.values()),
        converged=cause is None,
        budget=budget,
        evaluations=spent.evaluations,
        method=settings.method,
        replicates=settings.replicates,
        confidence=settings.confidence,
        tol=settings.tol,
        work=spent.work,
        notes=(*rounding_notes(settings), *notes),
        cause=cause,
        samples=tuple(samples.tolist()),
        **others,
    )


def _explain(
    settings: Settings,
    terms: Sequence[SchemeResult],
    budget: dict[str, float],
    unresolved: float,
    causes: Mapping[str, str | None],
) -> str:
    """Name the cause of a missed tolerance, and the remedy."""
    if settings.replicates == 1:
        return "one replicate gives no error bound; use two or more (16 is the default)"
    if terms[0].scheme.n_inner == 1 and math.isinf(budget["inner_bias"]):
        return "one inner point gives no bound on the inner bias; raise n_inner"
    largest = max(budget, key=budget.__getitem__)
    if obstacle := causes.get("discretization"):
        return f"refinement stopped short of the tolerance: {obstacle}"
    if largest == "discretization" and math.isinf(budget[largest]):
        return (
            "the levels of h do not show convergence, so the discretization error has no bound; "
            "give the model three or more levels that converge, or fix h"
        )
    cause = _REMEDIES[largest]
    if largest == "inner_bias" and unresolved > _MOSTLY_UNRESOLVED * budget[largest]:
        cause = "the inner samples miss the posterior, which is too narrow for them"
        if settings.method != "auto":
            cause += " (method 'auto' aims them at it)"
    cause = causes.get(largest) or cause
    limit = next((term.limit for term in terms if term.limit), None)
    if limit:
        return f"{cause}; {limit.explain()}: raise it, or loosen tol"
    if any(fixed_sizes(settings)) and largest in ("statistical", "inner_bias"):
        key = "n_outer" if largest == "statistical" else "n_inner"
        return f"{cause}; raise {key}, or leave the sample counts to the estimator"
    return f"{cause}; otherwise loosen tol"
