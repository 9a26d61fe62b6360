"""The expected information gain of one design, with its error budget."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from oed.agreement import require_one_problem
from oed.estimate import SOURCES, Estimate
from oed.information.chain_rule import SampledEIG, sample_eig
from oed.information.levels import Hierarchy, Remainder
from oed.information.planning import follow_plan
from oed.information.setup import set_up
from oed.information.subspace import find_subspace
from oed.information.truncation import shortcut_error
from oed.nested.budget import conclude, fixed_sizes, sampling_target, warn_about
from oed.nested.scheme import Sizes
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

_TOO_MANY_COMBINATIONS = (
    "the model depends on more combinations of the parameters than can be sampled; give the prior "
    "fewer parameters, such as the leading terms of a field's expansion"
)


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
        require_one_problem(team, problem, design, settings)
        estimate = estimate_eig(set_up(problem, design, settings, team, progress))
    warn_about(settings, [estimate])
    return estimate


def estimate_eig(experiment: Experiment, stream: str = "eig") -> Estimate:
    """Return the estimate for `experiment`, on the random numbers of `stream`. Collective."""
    run, prior = experiment.run, experiment.prior
    settings = run.settings
    fixed, start = fixed_sizes(settings), Sizes()
    notes: list[str] = []
    subspace = find_subspace(experiment) if settings.method == "auto" else None
    if settings.method == "auto":
        reduced = subspace.experiment if subspace else experiment
        response, remainder = resolve(reduced, DISCRETIZATION_SHARE * run.aim)
    else:
        response, remainder, start, notes = follow_plan(experiment)

    errors = {
        "discretization": remainder.bound,
        "surrogate": response.surrogate_error,
        "truncation": _ROUNDING + shortcut_error(response),
    }
    # Where the model itself is sampled, its roughness is also what makes sampling slow.
    affected = SOURCES if response.exact else ("surrogate", "truncation")
    causes = dict.fromkeys(affected, response.remedy) | {"discretization": remainder.cause}
    if subspace:
        notes.append(subspace.note)
        if subspace.check(response.h) > errors["truncation"]:
            causes["truncation"] = _TOO_MANY_COMBINATIONS
        errors["truncation"] += subspace.error
    target = sampling_target(settings, sum(errors.values()))
    double_loop = any(fixed) or settings.replicates == 1
    sampled = sample_eig(response, target, stream, settings.method, fixed, start, double_loop)
    unseen = max(_unseen_share(response, sampled), subspace.unseen if subspace else 0.0)

    notes += response.notes
    if remainder.correction:
        notes.append(f"extrapolation to h = 0 added {remainder.correction:+.2g} nats")
    if settings.truncate:
        notes.append(f"Gaussian noise and priors are cut at {prior.cut:.2f} deviations")
    notes.append(f"behaviour on less than {unseen:.1g} of the prior could have gone unseen")
    return conclude(
        run,
        sampled.terms,
        sampled.samples + remainder.correction,
        target=_describe_target(experiment),
        errors=errors,
        h=response.h,
        notes=notes,
        causes=causes,
        unseen=unseen,
    )


def resolve(experiment: Experiment, target: float) -> tuple[Response, Remainder]:
    """Return the response at the coarsest resolution whose error is within `target`."""
    model, h = experiment.problem.model, experiment.run.settings.h
    if h is not None or not isinstance(model, Discretized):
        return Response(experiment, h), Remainder(0.0, 0.0)
    hierarchy = Hierarchy(experiment, model.levels)
    remainder = hierarchy.climb(target)
    return hierarchy.responses[-1], remainder


def _unseen_share(response: Response, sampled: SampledEIG) -> float:
    """Return the share of the prior that all true evaluations miss with probability 5%."""
    if not response.exact:
        return response.unseen
    points = response.run.settings.replicates * sampled.terms[0].scheme.n_outer
    sparsest = np.exp(response.proposal.log_weight(response.validation.x).max())
    return min(response.unseen, float(-math.log(0.05) * max(sparsest, 1) / points))


def _describe_target(experiment: Experiment) -> str:
    settings = experiment.run.settings
    about = f" about parameters {sorted(settings.interest)}" if settings.interest else ""
    if settings.h is not None:
        return f"the EIG{about} at h = {settings.h:g}, not its limit as h goes to 0"
    if isinstance(experiment.problem.model, Discretized):
        return f"the EIG{about} of the continuous problem"
    return f"the EIG{about}"
