"""From the arguments of a public function to an experiment."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from oed.errors import InputError
from oed.forward.model import Experiment, Memo
from oed.information.truncation import choose_cut
from oed.parallel import Team
from oed.problem.definition import (
    Discretized,
    Problem,
    altered,
    family_of,
    is_expensive,
    require_problem,
)
from oed.problem.derived import lead_with, require_quantities
from oed.problem.noise import GaussianNoise
from oed.problem.prior import MAX_SCORE
from oed.problem.process import process_columns
from oed.run import Progress, Run
from oed.settings import Settings, interest_columns
from oed.solves.dispatch import dispatched

#: The default limit for an expensive model: minutes at a millisecond each, a day at a second.
_EXPENSIVE_EVALUATIONS = 100_000


def set_up(
    problem: Problem,
    design: Any,
    settings: Settings,
    team: Team,
    progress: Progress | None = None,
    memo: Memo | None = None,
    fit_tol: float | None = None,
) -> Experiment:
    """Return the experiment, with a run of its own in which nothing is spent yet."""
    require_problem(problem, settings.h)
    problem = choose_family(problem, settings.method == "auto" and settings.h is None)
    problem = dispatched(problem, settings)
    run = start_run(settings, team, progress, is_expensive(problem))
    run.fit_tol = fit_tol
    return pose(problem, design, run, {} if memo is None else memo)


def pose(problem: Problem, design: Any, run: Run, memo: Memo) -> Experiment:
    """Return the experiment on a problem from `set_up`, with the prior that `run` needs."""
    parameters, settings = problem.parameters, run.settings
    prior_cut, noise_cut = MAX_SCORE, math.inf
    if settings.truncate:
        prior_cut = noise_cut = choose_cut(run.aim, parameters.n_gaussian, parameters.count)
    names = [one for one in settings.interest or () if isinstance(one, str)]
    require_quantities(problem.derived, parameters.count, names, "interest")
    prior = parameters.prepare(run, prior_cut)
    if names:
        given = prior.n_interest if interest_columns(settings) else 0
        prior = lead_with(prior, given, problem.derived, names)
        if prior.ratio and process_columns(parameters.blocks).any():
            raise InputError(
                f"beside a process, {names[0]} can be the interest only as a product of lognormal "
                "parameters or a sum of normal ones, and before any measurement; name the "
                "parameters in its formula as the interest",
                "interest",
            )
    return Experiment(problem, design, prior, run, noise_cut, memo)


def start_run(settings: Settings, team: Team, progress: Progress | None, expensive: bool) -> Run:
    """Return a run with the default limit on evaluations for a model of this kind."""
    return Run(settings, team, progress, _EXPENSIVE_EVALUATIONS if expensive else math.inf)


def predicting(experiment: Experiment) -> Experiment:
    """Return the experiment that would measure the settings' prediction.

    Its run is its own, so that a cheap prediction does not spend an expensive model's limit.
    """
    run, goal = experiment.run, experiment.run.settings.prediction
    assert goal is not None
    is_model = isinstance(goal.function, Discretized)
    problem = altered(
        experiment.problem,
        model=goal.function if is_model else lambda theta, _: goal.function(theta),
        noise=GaussianNoise(sd=goal.sd),
        repeats=1,
        vectorized=goal.vectorized,
        expensive=goal.expensive,
    )
    problem = choose_family(problem, run.settings.method == "auto" and run.settings.h is None)
    own = start_run(run.settings, run.team, run.progress, is_expensive(problem))
    return dataclasses.replace(experiment, problem=problem, design=goal.design, run=own, memo={})


def choose_family(problem: Problem, faster: bool) -> Problem:
    """Return the problem with its model's `faster` family, or its own, as the only one."""
    require_problem(problem)
    if (model := family_of(problem)) is None or model.faster is None:
        return problem
    family = model.faster if faster else model
    family = dataclasses.replace(family, faster=None, floor=family.floor or model.floor)
    return altered(problem, model=family)
