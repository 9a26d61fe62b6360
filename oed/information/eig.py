"""The expected information gain of one design, with its error budget."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from oed.agreement import require_one_problem
from oed.estimate import Estimate
from oed.forward.model import Experiment
from oed.information.chain_rule import SampledEIG, sample_eig
from oed.information.conditioning import measure_exclusion
from oed.information.planning import follow_plan
from oed.information.preparation import DISCRETIZATION_SHARE, Preparation, prepare
from oed.information.setup import pose, set_up
from oed.nested.budget import conclude, fixed_sizes, sampling_target, unsampled, warn_about
from oed.parallel import Team
from oed.problem.definition import Problem, family_of
from oed.response.response import UNFITTED, Response
from oed.run import EvaluationLimit, Progress
from oed.settings import interest_columns, parse_options

#: A posterior that serves as the prior is fitted anew, for `_CLOSER` times the tolerance, if its
#: error is over `_FIT_SHARE` of the tolerance, and `_CROWDING` times what is left for sampling.
_FIT_SHARE, _CROWDING, _CLOSER = 0.25, 2.0, 0.15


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
        If it has not `converged`, its bound still holds or is infinite, and its `cause` gives the
        remedy.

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
        require_one_problem(team, problem, design, settings)
        estimate = estimate_eig(set_up(problem, design, settings, team, progress))
    warn_about(settings, [estimate])
    return estimate


def estimate_eig(experiment: Experiment, stream: str = "eig") -> Estimate:
    """Return the estimate for `experiment`, on the random numbers of `stream`. Collective."""
    try:
        return _estimate(experiment, stream)
    except EvaluationLimit as limit:
        return unsampled(experiment.run, _describe_target(experiment), str(limit))


def _prepare(experiment: Experiment) -> Preparation:
    run = experiment.run
    if run.settings.method == "auto" or run.settings.prediction:
        return prepare(experiment, DISCRETIZATION_SHARE * run.aim)
    return follow_plan(experiment)


def _with_closer_fit(experiment: Experiment, errors: dict[str, float]) -> Experiment | None:
    """Return `experiment` with its prior, a posterior, fitted better, if `errors` call for it."""
    run, ratio = experiment.run, experiment.prior.ratio
    tol = run.fit_tol or run.aim
    if not (ratio and min(ratio.log_error, errors["truncation"]) > _FIT_SHARE * tol):
        return None
    left, again = tol - sum(errors.values()), run.spent().times(2)
    if errors["truncation"] <= _CROWDING * left or run.limit_passed_by(again):
        return None
    run.fit_tol = _CLOSER * tol
    closer = pose(experiment.problem, experiment.design, run, experiment.memo)
    is_better = not closer.prior.ratio or closer.prior.ratio.log_error < ratio.log_error
    return closer if is_better else None


def _estimate(experiment: Experiment, stream: str) -> Estimate:
    run, settings, ready = experiment.run, experiment.run.settings, _prepare(experiment)
    if closer := _with_closer_fit(experiment, ready.errors):
        ready = _prepare(experiment := closer)
    fixed = fixed_sizes(settings)
    double_loop = any(fixed) or settings.replicates == 1
    may_telescope = settings.method == "auto" and not double_loop
    ready = ready.telescoped() if may_telescope else ready
    exclusion = measure_exclusion(ready.response)
    errors = exclusion.enlarge(ready.errors)
    target, notes = sampling_target(settings, sum(errors.values())), ready.notes
    if ready.telescope and may_telescope:
        sampled, how = ready.telescope.sample(target, stream)
        notes = [how if how and note == UNFITTED else note for note in notes]
    else:
        sampled = sample_eig(
            ready.response,
            target,
            stream,
            settings.method,
            fixed,
            ready.start,
            double_loop,
            ready.prediction,
            exclusion,
        )

    shares = [_unseen_share(response, sampled) for response in ready.responses]
    unseen = max(*shares, ready.subspace.unseen if ready.subspace else 0.0)
    if settings.truncate:
        notes.append(f"Gaussian noise and priors are cut at {experiment.prior.cut:.2f} deviations")
    notes.append(f"behaviour on less than {unseen:.1g} of the prior could have gone unseen")
    return conclude(
        run,
        sampled.terms,
        sampled.samples + ready.remainder.correction,
        target=_describe_target(experiment),
        errors=errors,
        h=ready.response.h,
        notes=[*exclusion.notes, *notes],
        causes=ready.causes | exclusion.causes(errors),
        unseen=unseen,
        excluded=exclusion.share if settings.failures == "exclude" else None,
        traces=[*sampled.traces, *ready.traces],
    )


def _unseen_share(response: Response, sampled: SampledEIG) -> float:
    """Return the share of the prior that all true evaluations miss with probability 5%."""
    if not response.exact:
        return response.fitted.unseen
    points = response.run.settings.replicates * sampled.terms[-1].scheme.prior_points
    sparsest = np.exp(response.proposal.log_weight(response.validation.x).max())
    return min(response.fitted.unseen, float(-math.log(0.05) * max(sparsest, 1) / points))


def _describe_target(experiment: Experiment) -> str:
    settings = experiment.run.settings
    names = [one for one in settings.interest or () if isinstance(one, str)]
    if columns := interest_columns(settings):
        names.append(f"parameters {sorted(columns)}")
    about = f" about {' and '.join(names)}" if names else ""
    about = " about the prediction" if settings.prediction else about
    about += ", given that the model works," if settings.failures == "exclude" else ""
    if settings.h is not None:
        return f"the EIG{about} at h = {settings.h:g}, not its limit as h goes to 0"
    if family_of(experiment.problem):
        return f"the EIG{about} of the continuous problem"
    return f"the EIG{about}".rstrip(",")
