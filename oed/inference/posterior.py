"""`infer`, and the record that it returns."""

from __future__ import annotations

import csv
import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.errors import EstimateWarning, InputError, InputTypeError
from oed.inference.approximation import Approximation
from oed.inference.discrepancy import Discrepancy
from oed.inference.fit import Fit, check_fit
from oed.inference.measurement import Measurement, read_data
from oed.inference.moments import Moments, quantiles, resample, sample_moments
from oed.inference.updated import Updated, update, usual_goal
from oed.parallel import Team
from oed.problem.definition import Discretized, Problem
from oed.problem.samples import Samples
from oed.run import Progress, Run
from oed.settings import DEFAULT_TOL, Settings, parse_options

#: Rows of `Posterior.samples`.
_SAMPLES = 4000

#: The means are good to this many posterior deviations for each nat of `tol`.
_DEVIATIONS_PER_NAT = 2.0

#: Sampling gets at least this share of the tolerance, even if other errors have spent it.
_LEAST_SHARE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    """What the data say of the parameters. Arrays are in the order of the model's parameters.

    Attributes
    ----------
    mean, sd : array of shape (d_theta,)
    interval : array of shape (d_theta, 2)
        The central interval that holds the share `confidence` of the posterior.
    correlation : array of shape (d_theta, d_theta)
    samples : array of shape (4000, d_theta)
        Draws of equal weight, in random order. The other figures rest on more draws than these.
    log_evidence : float
        The log density of the data under the problem's prior.
    information : float
        The nats gained: the divergence of the posterior from that prior. Its mean is the EIG.
    mean_error, sd_error, log_evidence_error
        Bounds on the numerical errors of those figures, at `confidence`.
    budget : dict
        By source: the error of the log evidence, and the largest of a mean, in deviations.
    converged : bool
        Whether those errors are within the tolerance. If not, `cause` gives the remedy.
    fits : bool
        False if the data show that the posterior is too confident. `fit.faults` says where.
    fit : Fit
    problem : Problem
        The same problem, with this posterior as its prior.
    evaluations : int
        Calls of the real model, over all ranks.
    h : float or None
        The finest resolution used.
    """

    mean: Array
    sd: Array
    interval: Array
    log_evidence: float
    information: float
    converged: bool
    fits: bool
    cause: str | None
    correlation: Array = field(repr=False)
    samples: Array = field(repr=False)
    mean_error: Array = field(repr=False)
    sd_error: Array = field(repr=False)
    log_evidence_error: float = field(repr=False)
    budget: dict[str, dict[str, float]] = field(repr=False)
    fit: Fit = field(repr=False)
    problem: Problem = field(repr=False)
    confidence: float = field(repr=False)
    evaluations: int = field(repr=False)
    h: float | None = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)

    def __str__(self) -> str:
        rows = zip(self._names(None), self.mean, self.sd, strict=True)
        lines = [f"{name} = {mean:.6g} ± {sd:.2g}" for name, mean, sd in rows]
        lines.append(f"log evidence = {self.log_evidence:.3f} ± {self.log_evidence_error:.2g}")
        return "\n".join([*lines, *self.objections])

    @property
    def objections(self) -> list[str]:
        """Why it has not converged, and where it does not fit."""
        missed = [f"not converged: {self.cause}"] * (not self.converged)
        return [*missed, *(f"does not fit: {fault}" for fault in self.fit.faults)]

    def to_arviz(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """Return the samples by name, with shape (chain, draw), as ArviZ takes them."""
        return dict(zip(self._names(names), self.samples.T[:, None], strict=True))

    def to_csv(self, path: str | os.PathLike[str], names: Sequence[str] | None = None) -> None:
        """Write the samples, one to a row, below a row of names."""
        header = self._names(names)
        with open(path, "w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([header, *self.samples.tolist()])

    def _names(self, names: Sequence[str] | None) -> list[str]:
        if names is None:
            return _numbered(len(self.mean))
        if isinstance(names, str) or not len(set(names)) == len(names) == len(self.mean):
            raise InputError(f"give {len(self.mean)} different names, got {names!r}", "names")
        return list(names)


def infer(
    problem: Problem,
    design: Any,
    data: Any,
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Posterior:
    """Return the posterior of the parameters, given the `data` that were measured at `design`.

    For a further experiment, call it again with the result's `problem`.

    Parameters
    ----------
    data : array of shape (d_y,) or (repeats, d_y)
        NaN is a missing reading.
    comm, progress
        As for `eig`.
    **options
        ``tol`` (default 0.01) bounds the error of the log evidence, and twice that those of the
        means, in posterior deviations. ``seed``, ``h``, ``confidence``, ``replicates``,
        ``surrogate``, ``store``, ``max_work`` and ``max_evaluations`` are as for `eig`, whose other
        options have no effect here.

    Examples
    --------
    >>> import oed
    >>> from scipy import stats
    >>> problem = oed.Problem(lambda t, d: d * t, [stats.norm()], oed.GaussianNoise(sd=1.0))
    >>> posterior = oed.infer(problem, 1.0, [1.2])
    >>> bool(abs(posterior.mean[0] - 0.6) < 0.02), posterior.converged, posterior.fits
    (True, True, True)
    """
    if not isinstance(problem, Problem):
        raise InputTypeError(f"problem must be an oed.Problem, got {problem!r}", "problem")
    measurement = Measurement(problem, design, read_data(data))
    if earlier := getattr(problem.parameters, "measurements", ()):
        measurement = dataclasses.replace(measurement, label=f"experiment {len(earlier) + 1}")
    settings = inference_settings(problem, options)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, data=measurement.data)
        posterior = summarize(update(problem, [measurement], settings), team, progress)
    for objection in posterior.objections:
        warnings.warn(objection, EstimateWarning, stacklevel=2)
    return posterior


def inference_settings(problem: Problem, options: dict[str, Any]) -> Settings:
    """Return the settings for `options`, without those that concern only an EIG."""
    given = parse_options(options)
    given.refuse_exclusion("measured data")
    if given.h is not None and not isinstance(problem.model, Discretized):
        raise InputError(
            "h is given, but the model has no resolution; drop h, or declare the model discretized",
            "h",
        )
    if given.replicates == 1:
        raise InputError("one replicate gives no error bound; use two or more", "replicates")
    kept = ("seed", "h", "confidence", "replicates", "surrogate", "max_work", "max_evaluations")
    chosen = {key: getattr(given, key) for key in kept}
    return Settings(tol=given.tol or DEFAULT_TOL, store=given.store, **chosen)


def summarize(
    problem: Problem,
    team: Team,
    progress: Progress | None = None,
    names: Sequence[str] | None = None,
    interest: Sequence[int] | None = None,
) -> Posterior:
    """Describe the prior of a `problem` that `update` has made. Collective.

    Parameters
    ----------
    interest : sequence of int, optional
        That of the EIG that will follow, which can then use the same coordinates.
    """
    updated = problem.parameters
    assert isinstance(updated, Updated)
    settings, outer = updated.settings, Run(updated.settings, team, progress)
    run, tol = updated.start(outer), settings.tol or DEFAULT_TOL
    # The evidence of the last data alone is a ratio of two, which share the tolerance.
    stages = [updated, *filter(None, [updated.earlier])]
    results = [_sample(stage, interest, run, tol, tol / len(stages)) for stage in stages]
    (approximation, moments, budget), *before = results
    drawn, weights, sd = moments.drawn, moments.weights, moments.sd
    log_evidence = drawn.log_evidence - sum(one.drawn.log_evidence for _, one, _ in before)
    for source, parts in budget.items():
        parts["log_evidence"] += sum(other[source]["log_evidence"] for *_, other in before)
    evidence_error, worst = (
        sum(parts[key] for parts in budget.values()) for key in ("log_evidence", "mean")
    )
    cause = approximation.doubt(drawn, weights)
    if not cause and (evidence_error > tol or worst > _DEVIATIONS_PER_NAT * tol):
        obstacles = (part.obstacle for result in results for part in result[:2])
        cause = next(filter(None, obstacles), "the model's own errors dominate; loosen tol")

    rows, seen = resample(weights, _SAMPLES, settings.seed), weights > 0
    best = np.argmax(drawn.log_weights() + drawn.log_proposal)
    names = names or _numbered(updated.count)
    fit = check_fit(approximation.target, drawn.z[np.append(best, rows)], names)
    latest = drawn.log_likelihoods[seen, len(before and before[0][0].measurements) :].sum(axis=1)
    standard = (moments.theta[seen] - moments.mean) / np.where(sd > 0, sd, 1)
    correlation = (standard.T * weights[seen] @ standard).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    shape, tail = min(worst - budget["statistical"]["mean"], 1e300), (1 - settings.confidence) / 2
    shape = shape if math.isfinite(worst) else math.inf
    return Posterior(
        mean=moments.mean,
        sd=sd,
        interval=quantiles(moments.theta, weights, [tail, 1 - tail]),
        correlation=correlation,
        samples=moments.theta[rows],
        log_evidence=log_evidence,
        information=float(weights[seen] @ (latest - log_evidence)),
        mean_error=moments.mean_error + shape * np.maximum(sd, 1e-300),
        # Up to a kurtosis of 5, an error in the shape moves a deviation no more than a mean.
        sd_error=moments.sd_error + shape * np.maximum(sd, 1e-300),
        log_evidence_error=evidence_error,
        budget=budget,
        converged=cause is None,
        cause=cause,
        fits=not fit.faults,
        fit=fit,
        problem=problem,
        confidence=settings.confidence,
        evaluations=run.spent().evaluations,
        h=approximation.target.h,
        notes=(*fit.notes, *_notes(updated, approximation)),
    )


def _sample(
    updated: Updated, interest: Sequence[int] | None, run: Run, tol: float, evidence_tol: float
) -> tuple[Approximation, Moments, dict[str, dict[str, float]]]:
    """Return the approximation, the moments, and the errors by source."""
    updated.agree(run)
    usual = usual_goal(run.settings)
    goal = Discrepancy(usual.shape, usual.evidence * evidence_tol / tol)
    approximation = updated.approximate(interest, goal, run)
    errors = {"discretization": approximation.discretization, "surrogate": approximation.surrogate}
    shape, evidence = map(sum, zip(*errors.values(), strict=True))
    moments = sample_moments(
        approximation,
        run,
        max(_DEVIATIONS_PER_NAT * tol - shape, _LEAST_SHARE * _DEVIATIONS_PER_NAT * tol),
        max(evidence_tol - evidence, _LEAST_SHARE * evidence_tol),
    )
    largest = float(np.max(moments.mean_error / np.where(moments.sd > 0, moments.sd, 1)))
    errors = {"statistical": Discrepancy(largest, moments.evidence_error), **errors}
    budget = {key: {"mean": one.shape, "log_evidence": one.evidence} for key, one in errors.items()}
    return approximation, moments, budget


def _notes(updated: Updated, approximation: Approximation) -> list[str]:
    notes, last = approximation.notes(), updated.measurements[-1]
    if last.problem.repeats not in (1, len(last.data)):
        notes.append(
            f"the problem has {last.problem.repeats} repeats, but the data are taken as they are: "
            f"as {len(last.data)}, each with the noise of one"
        )
    if any(isinstance(block, Samples) for block in updated.blocks):
        notes.append(
            "the prior is a density fitted to its samples; the errors here leave out how well"
        )
    if updated.settings.h is not None:
        notes.append(f"this is the posterior at h = {updated.settings.h:g}, not its limit")
    return notes


def _numbered(count: int) -> list[str]:
    return [f"theta_{index}" for index in range(count)]
