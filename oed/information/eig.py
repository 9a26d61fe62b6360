"""The expected information gain of one design, with its error budget."""

from __future__ import annotations

from typing import Any

from oed.estimate import Estimate
from oed.information.ladder import Ladder, Verdict
from oed.information.measurement import measure_once
from oed.information.planning import follow_plan
from oed.information.setup import set_up
from oed.information.truncation import shortcut_error
from oed.nested.growth import Sizes
from oed.nested.verdict import conclude, fixed_sizes, sampling_target, warn_about
from oed.parallel import Team
from oed.problem.definition import Discretized, Problem
from oed.response.forward import Experiment
from oed.response.response import Response
from oed.run import Progress
from oed.settings import parse_options

#: The share of the tolerance that the resolution is chosen for.
DISCRETIZATION_SHARE = 0.4

#: The kernel's single-precision sums are good to this.
_ROUNDING = 1e-6


def eig(
    problem: Problem,
    design: Any = None,
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the expected information gain of `design`, in nats, with an error bound.

    Parameters
    ----------
    design : object
        Passed to the model as it is.
    comm : mpi4py communicator, optional
        The call is collective over it, and every rank gets the same result.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.
    **options
        ``tol``, ``seed``, ``method``, ``interest`` and the other fields of `Settings`.

    Returns
    -------
    Estimate
        If it has not `converged`, its bound still holds, and its `cause` gives the remedy.

    Examples
    --------
    >>> import math, oed
    >>> from scipy import stats
    >>> problem = oed.Problem(lambda t, d: d * t, [stats.norm()] * 2, oed.GaussianNoise(sd=0.1))
    >>> result = oed.eig(problem, 0.5, tol=5e-3)
    >>> abs(result.value - math.log(26)) <= result.error <= 5e-3
    True
    """
    settings = parse_options(options)
    with Team(comm) as team:
        estimate = estimate_eig(set_up(problem, design, settings, team, progress))
    warn_about(settings, [estimate])
    return estimate


def estimate_eig(experiment: Experiment, stream: str = "eig") -> Estimate:
    """Return the estimate for `experiment`, on the random numbers of `stream`. Collective."""
    run, prior = experiment.run, experiment.prior
    settings = run.settings
    fixed, start = fixed_sizes(settings), Sizes()
    notes: list[str] = []
    if settings.method == "auto":
        response, verdict = resolve(experiment, DISCRETIZATION_SHARE * run.aim)
    else:
        response, verdict, start, notes = follow_plan(experiment)

    errors = {
        "discretization": verdict.bound,
        "surrogate": response.surrogate_error,
        "truncation": _ROUNDING + shortcut_error(response),
    }
    target = sampling_target(settings, sum(errors.values()))
    measurement = measure_once(response, target, stream, fixed, start)

    notes += response.notes
    if verdict.correction:
        notes.append(f"extrapolation to h = 0 added {verdict.correction:+.2g} nats")
    if settings.truncate:
        notes.append(f"Gaussian noise and priors are cut at {prior.cut:.2f} deviations")
    return conclude(
        run,
        measurement.outcomes,
        measurement.samples + verdict.correction,
        target=_describe_target(experiment),
        errors=errors,
        h=response.h,
        notes=notes,
        causes={"discretization": verdict.cause},
    )


def resolve(experiment: Experiment, target: float) -> tuple[Response, Verdict]:
    """Return the response at the coarsest resolution whose error is within `target`."""
    model, h = experiment.problem.model, experiment.run.settings.h
    if h is not None or not isinstance(model, Discretized):
        return Response(experiment, h), Verdict(0.0, 0.0)
    ladder = Ladder(experiment, model.levels)
    verdict = ladder.climb(target)
    return ladder.responses[-1], verdict


def _describe_target(experiment: Experiment) -> str:
    settings = experiment.run.settings
    about = f" about parameters {sorted(settings.interest)}" if settings.interest else ""
    if settings.h is not None:
        return f"the EIG{about} at h = {settings.h:g}, not its limit as h goes to 0"
    if isinstance(experiment.problem.model, Discretized):
        return f"the EIG{about} of the continuous problem"
    return f"the EIG{about}"
