"""`infer`, and the record that it returns."""

from __future__ import annotations

import csv
import dataclasses
import math
import os
import warnings
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.errors import EstimateWarning, InputError
from oed.inference.approximation import Approximation
from oed.inference.budget import sample_posterior
from oed.inference.derived import Summary, summarize_derived
from oed.inference.discrepancy import Discrepancy
from oed.inference.fit import Fit, check_fit
from oed.inference.measurement import Measurement, read_data
from oed.inference.moments import Moments, quantiles, resample
from oed.inference.renewed import Renewed, update
from oed.inference.updated import Updated, usual_goal
from oed.notebook import round_up, table, within
from oed.parallel import Team
from oed.problem.campaign import RunsNoise, list_runs
from oed.problem.definition import Problem, require_problem
from oed.run import Progress, Run
from oed.settings import DEFAULT_TOL, Settings, interest_columns, parse_options

#: Rows of `Posterior.samples`.
_SAMPLES = 4000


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
        Bounds on the numerical errors of those figures, at `confidence`. They are infinite where
        none can be believed, as for a moment that may not exist.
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
    derived : dict
        For each of the problem's derived quantities, its `mean`, `sd`, `interval`, `mean_error`,
        `sd_error` and `samples`.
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
    derived: dict[str, Summary] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        rows = zip(_names(None, len(self.mean)), self.mean, self.sd, strict=True)
        lines = [f"{name} = {mean:.6g} ± {sd:.2g}" for name, mean, sd in rows]
        lines += [f"{name} = {one.mean:.6g} ± {one.sd:.2g}" for name, one in self.derived.items()]
        bound = round_up(self.log_evidence_error)
        lines.append(f"log evidence = {self.log_evidence:.3f} ± {bound:.2g}")
        return "\n".join([*lines, *self.objections])

    def _repr_html_(self) -> str:
        rows = [*zip(_names(None, len(self.mean)), self.mean, self.sd, self.interval, strict=True)]
        rows += [(name, one.mean, one.sd, one.interval) for name, one in self.derived.items()]
        cells = (
            (name, f"{mean:.6g}", f"{sd:.3g}", f"{low:.6g} to {high:.6g}")
            for name, mean, sd, (low, high) in rows
        )
        headings = "parameter", "mean", "sd", f"{self.confidence * 100:g}% interval"
        evidence = f"Log evidence: {within(self.log_evidence, self.log_evidence_error)}."
        return table(headings, cells, [*self.objections, evidence])

    @property
    def objections(self) -> list[str]:
        """Why it has not converged, and where it does not fit."""
        missed = [f"not converged: {self.cause}"] * (not self.converged)
        return [*missed, *(f"does not fit: {fault}" for fault in self.fit.faults)]

    def to_arviz(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """Return the samples by name, with shape (chain, draw), as ArviZ takes them."""
        return dict(zip(_names(names, len(self.mean)), self.samples.T[:, None], strict=True))

    def to_csv(self, path: str | os.PathLike[str], names: Sequence[str] | None = None) -> None:
        """Write the samples, one to a row, below a row of names."""
        header = _names(names, len(self.mean))
        with open(path, "w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([header, *self.samples.tolist()])


def infer(
    problem: Problem,
    design: Any,
    data: Any,
    *,
    names: Sequence[str] | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Posterior:
    """Return the posterior of the parameters, given the `data` that were measured at `design`.

    For a further experiment, call it again with the result's `problem`. Each is one run: the
    figures of `PerRun` parameters are the first one's, and those of the others follow all.

    Parameters
    ----------
    data : array of shape (d_y,) or (repeats, d_y)
        NaN is a missing reading. For a `campaign`, a list with such an array for each run.
    names : sequence of str, optional
        What messages call the parameters of one run.
    comm, progress
        As for `eig`.
    **options
        ``tol`` (default 0.01) bounds the error of the log evidence, and twice that those of the
        means, in posterior deviations. ``seed``, ``h``, ``confidence``, ``replicates``,
        ``surrogate``, ``store``, ``max_work`` and ``max_evaluations`` are as for `eig`. Give the
        ``interest`` of the EIG that will follow, so that it can use the same fit. The other options
        have no effect here.

    Examples
    --------
    >>> import oed
    >>> from scipy import stats
    >>> problem = oed.Problem(lambda t, d: d * t, [stats.norm()], oed.GaussianNoise(sd=1.0))
    >>> posterior = oed.infer(problem, 1.0, [1.2])
    >>> bool(abs(posterior.mean[0] - 0.6) < 0.02), posterior.converged, posterior.fits
    (True, True, True)
    """
    require_problem(problem)
    measurements = data
    if not (isinstance(data, list) and data and isinstance(data[0], Measurement)):  # As a study's.
        measurements = _measurements(problem, design, data)
    settings, columns = inference_settings(problem, options), problem.parameters.columns
    runs = len(problem.parameters.measurements) + len(measurements)
    names = columns.names(_names(names, columns.size), runs)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, data=[m.data for m in measurements])
        run, wanted = Run(settings, team, progress), interest_columns(parse_options(options))
        interest = columns.shared(wanted) if columns.own else wanted
        posterior = _summarize(update(problem, measurements, settings), run, names, interest)
    for objection in posterior.objections:
        warnings.warn(objection, EstimateWarning, stacklevel=2)
    return posterior


def _measurements(problem: Problem, design: Any, data: Any) -> list[Measurement]:
    """Return one for each run."""
    earlier, runs = len(problem.parameters.measurements), [(design, data)]
    if isinstance(problem.noise, RunsNoise):
        problem, designs = problem.noise.single, list_runs(design)
        if not isinstance(data, Sized) or len(data) != len(designs):
            raise InputError(
                f"give a list with the data of each of the {len(designs)} runs", "data"
            )
        runs = list(zip(designs, cast(Any, data), strict=True))
    is_alone = not earlier and len(runs) == 1
    return [
        Measurement(problem, own, read_data(read), label="" if is_alone else f"experiment {number}")
        for number, (own, read) in enumerate(runs, start=earlier + 1)
    ]


def inference_settings(problem: Problem, options: dict[str, Any]) -> Settings:
    """Return the settings for `options`, without those that concern only an EIG."""
    given = parse_options(options)
    given.refuse_exclusion("measured data")
    require_problem(problem, given.h)
    if given.replicates == 1:
        raise InputError("one replicate gives no error bound; use two or more", "replicates")
    kept = ("seed", "h", "confidence", "replicates", "surrogate", "max_work", "max_evaluations")
    chosen = {key: getattr(given, key) for key in kept}
    return Settings(tol=given.tol or DEFAULT_TOL, store=given.store, **chosen)


def _summarize(
    problem: Problem, outer: Run, names: list[str], interest: Sequence[int] | None
) -> Posterior:
    """Describe the prior of a `problem` that `update` has made. Collective."""
    updated = problem.parameters
    updated = updated.posterior if isinstance(updated, Renewed) else updated
    assert isinstance(updated, Updated)
    settings, run, earlier = updated.settings, updated.start(outer), updated.earlier
    run.count(len(updated.measurements))  # Set aside for the check of fit.
    # The evidence of the last data alone is a ratio of two, which share the tolerance.
    share = 0.5 if earlier else 1.0
    approximation, moments, errors, cause = sampled = sample_posterior(
        updated, interest, run, share
    )
    drawn, weights, sd = moments.drawn, moments.weights, moments.sd
    log_evidence, known = drawn.log_evidence, 0
    if earlier:
        _, before, others, other_cause = sample_posterior(earlier, interest, run, share)
        log_evidence -= before.drawn.log_evidence
        known, cause = len(earlier.measurements), cause or other_cause
        for source, one in errors.items():
            errors[source] = one._replace(evidence=one.evidence + others[source].evidence)
    total = Discrepancy(*map(sum, zip(*errors.values(), strict=True)))
    notes = _notes(updated, approximation)
    if math.isfinite(total.evidence):
        tails = [
            f"the {moment} of {names[index]} is decided by its far tails, and may not exist; use "
            "the quantiles in interval, or the samples"
            for moment, error in (("mean", moments.mean_error), ("sd", moments.sd_error))
            for index in np.flatnonzero(np.isinf(error))
        ]
        notes += tails
        cause = tails[0] if np.isinf(moments.mean_error).any() else cause
    if total.share_of(usual_goal(settings)._replace(sd=math.inf)) <= 1:
        cause = None
    elif cause is None:
        cause = "the model's own errors dominate; loosen tol"

    rows, seen = resample(weights, _SAMPLES, settings.seed), weights > 0
    best = np.argmax(drawn.log_weights() + drawn.log_proposal)
    fit = _check_fit(approximation, drawn.z[np.append(best, rows)], names)
    latest = drawn.log_likelihoods[seen, known:].sum(axis=1)
    tail = (1 - settings.confidence) / 2
    return Posterior(
        mean=moments.mean,
        sd=sd,
        interval=quantiles(moments.theta, weights, [tail, 1 - tail]),
        correlation=_correlation(moments),
        samples=moments.theta[rows],
        log_evidence=log_evidence,
        information=float(weights[seen] @ (latest - log_evidence)),
        mean_error=total.mean * np.maximum(sd, 1e-300),
        sd_error=total.sd * np.maximum(sd, 1e-300),
        log_evidence_error=total.evidence,
        budget={
            source: {"mean": float(np.max(one.mean)), "log_evidence": one.evidence}
            for source, one in errors.items()
        },
        converged=cause is None,
        cause=cause,
        fits=not fit.faults,
        fit=fit,
        problem=problem,
        confidence=settings.confidence,
        evaluations=run.spent().evaluations,
        h=approximation.levels.target.h,
        notes=(*fit.notes, *notes),
        derived=summarize_derived(problem.derived, updated.blocks, sampled, rows, run),
    )


def _correlation(moments: Moments) -> Array:
    weights, sd, seen = moments.weights, moments.sd, moments.weights > 0
    standard = (moments.theta[seen] - moments.mean) / np.where(sd > 0, sd, 1)
    moment = standard.T * weights[seen] @ standard
    lengths = np.sqrt(np.diag(moment)) + 1e-100
    correlation = (moment / np.outer(lengths, lengths)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _check_fit(approximation: Approximation, z: Array, names: list[str]) -> Fit:
    """Return the check of fit, which finds no fault with what is only a guess."""
    is_guess = bool(approximation.exhausted)
    fit = approximation.sampled(lambda one: check_fit(one.likelihood, z, names))
    if is_guess:
        return dataclasses.replace(fit, faults=(), notes=("the fit could not be checked",))
    return fit


def _notes(updated: Updated, approximation: Approximation) -> list[str]:
    notes, last = approximation.notes(), updated.measurements[-1]
    if last.problem.repeats not in (1, len(last.data)):
        notes.append(
            f"the problem has {last.problem.repeats} repeats, but the data are taken as they are: "
            f"as {len(last.data)}, each with the noise of one"
        )
    if updated.settings.h is not None:
        notes.append(f"this is the posterior at h = {updated.settings.h:g}, not its limit")
    return notes


def _names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"theta_{index}" for index in range(count)]
    if isinstance(names, str) or not len(set(names)) == len(names) == count:
        raise InputError(f"give {count} different names, got {names!r}", "names")
    return list(names)
