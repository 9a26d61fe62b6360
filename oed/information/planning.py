"""The paper's way to a tolerance for the EIG: a pilot, an allocation, and then the run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from oed.agreement import require_one_problem
from oed.errors import InputError
from oed.forward.model import Experiment
from oed.information.levels import Levels
from oed.information.preparation import DISCRETIZATION_SHARE, Preparation
from oed.information.setup import set_up
from oed.information.truncation import shortcut_error
from oed.nested.allocation import DiscretizationLaws
from oed.nested.budget import fixed_sizes
from oed.nested.loop import DoubleLoop
from oed.nested.pilot import Pilot, PilotSizes, plan_run, run_pilot
from oed.nested.scheme import Sizes
from oed.parallel import Team
from oed.problem.definition import Discretized, Problem
from oed.refinement import Remainder
from oed.response.response import Response
from oed.run import Cost, Progress, Run
from oed.schemes.choice import PAPER_SCHEMES
from oed.schemes.task import Task
from oed.settings import Settings, parse_options, positive

#: The cost rate that plans assume unless told: a plane mesh with 1 / h^2 time steps.
_NOMINAL_GAMMA = 4.0

#: The margin on a coarser level's distance from the finest, which is a sample's.
_MARGIN = 1.1

#: A pilot with more inner bias than this, in nats, has not found the posterior.
_FAILED_PILOT = 0.1

#: The least order that a plan assumes, which keeps its law invertible.
_SLOWEST_ORDER = 0.1


def pilot(
    problem: Problem,
    design: Any = None,
    *,
    gamma: float | None = None,
    sizes: tuple[tuple[int, int, int], tuple[int, int, int]] = PilotSizes(),
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Pilot:
    """Measure the rates and constants of the paper's estimator, and plan for `tol`.

    Parameters
    ----------
    gamma : float, optional
        The cost rate of a discretized model, as from `refine`. Default 4.
    sizes : ((S, N, M), (N, R, M))
        The run for the outer variance, and that for the inner variance and the bias.
    comm, progress, **options
        As for `eig`. The method is "rdlqmc" unless it is "dlmc". With ``replicates=1`` the plan
        is the paper's, for a single randomization.
    """
    method = options.get("method", "auto")
    settings = parse_options(options | {"method": "rdlqmc" if method == "auto" else method})
    rate = _NOMINAL_GAMMA if gamma is None else positive("gamma", gamma)
    sizes = PilotSizes.parse(sizes)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, gamma=gamma, sizes=sizes)
        experiment = set_up(problem, design, settings, team, progress)
        if experiment.prior.n_interest < experiment.prior.dimension:
            raise InputError(
                "the pilot covers the EIG about all parameters; drop interest", "interest"
            )
        if settings.prediction:
            raise InputError("the pilot covers the EIG about theta; drop prediction", "prediction")
        levels = _Planner(experiment)
        return levels.plan(levels.run_pilot(sizes), rate)


def follow_plan(experiment: Experiment) -> Preparation:
    """Prepare a run of "rdlqmc" or "dlmc" at the planned h and sizes. Collective.

    The replicates of the run then check the plan, and the sizes grow if it was too hopeful.
    """
    run, prior, levels = experiment.run, experiment.prior, _Planner(experiment)
    loop = PAPER_SCHEMES[run.settings.method](Task(levels.responses[-1], "pilot"))
    (s, n_outer, m_outer), (n_inner, r, m_inner) = sizes = PilotSizes()
    points = s * n_outer * m_outer + n_inner * r * m_inner
    pilot_cost = Cost(*(part * points // run.settings.replicates // 2 for part in loop.cost(1, 1)))
    if any(fixed_sizes(run.settings)) or prior.n_interest < prior.dimension:
        return levels.prepare(None, Sizes(), [])
    if not run.limit_passed_by(pilot_cost):
        measured = levels.run_pilot(sizes)
        try:
            plan = levels.plan(measured, _NOMINAL_GAMMA).plan
        except InputError:
            plan = None
        if plan and not run.limit_passed_by(loop.cost(plan.n_outer, plan.n_inner)):
            note = f"the pilot planned N = {plan.n_outer} and M = {plan.n_inner}"
            return levels.prepare(plan.h, Sizes(plan.n_outer, plan.n_inner), [note])
    return levels.prepare(None, Sizes(), ["no plan fits the work limit; sizes grew step by step"])


@contextmanager
def _enough_replicates(run: Run) -> Iterator[None]:
    """Lend `run` the default number of replicates: one alone cannot tell the levels from noise."""
    settings, constant = run.settings, run.interval_constant
    replicates = max(settings.replicates, Settings().replicates)
    run.settings = dataclasses.replace(settings, replicates=replicates)
    try:
        yield
    finally:
        run.settings, run.interval_constant = settings, constant


class _Planner:
    """The resolutions that a plan may use, each with its own error bound."""

    def __init__(self, experiment: Experiment) -> None:
        self._run = run = experiment.run
        model, h = experiment.problem.model, run.settings.h
        self._errors: Any = None
        self._cause: str | None = None
        if h is not None or not isinstance(model, Discretized):
            self.responses = [Response(experiment, h, plain=True)]
            return
        with _enough_replicates(run):
            hierarchy = Levels(experiment, model.levels)
            # The paper's estimator does not extrapolate, so the finest level itself must be close.
            remainder = hierarchy.climb(DISCRETIZATION_SHARE * run.aim, extrapolate=False)
        self._cause = remainder.cause
        values = hierarchy.samples.mean(axis=1)
        self._errors = abs(values - values[-1])[-3:] * _MARGIN + remainder.bound
        self.responses = [response.plain() for response in hierarchy.responses[-3:]]

    def run_pilot(self, sizes: PilotSizes) -> Pilot:
        independent = self._run.settings.method == "dlmc"
        return run_pilot(self._loop(), sizes, (independent, independent))

    def plan(self, measured: Pilot, gamma: float) -> Pilot:
        run, finest = self._run, self.responses[-1]
        tol = (run.settings.tol or run.aim) - finest.surrogate_error - shortcut_error(finest)
        laws, notes = self._discretization_laws(gamma), list(measured.notes)
        plan = plan_run(self._loop(), measured, max(tol, 1e-300), laws)
        if laws is None:
            plan = dataclasses.replace(plan, h=finest.h)
        else:
            notes.append(
                f"the discretization error is at most {laws.constant:.3g} h^{laws.eta:.2f}, and "
                f"a solve costs h^-{gamma:.2f}"
            )
        if measured.bias[-1] > _FAILED_PILOT:
            notes.append(
                "the pilot's inner points miss the posterior, so its laws are not asymptotic and "
                "the plan is unreliable; use method 'auto'"
            )
        return dataclasses.replace(measured, plan=plan, notes=tuple(notes))

    def prepare(self, h: float | None, start: Sizes, notes: list[str]) -> Preparation:
        resolutions = [response.h for response in self.responses]
        index = resolutions.index(h) if h in resolutions else -1
        bound = 0.0 if self._errors is None else float(self._errors[index])
        return Preparation(
            self.responses[index],
            Remainder(0.0, bound, self._cause),
            start=start,
            plan=tuple(notes),
        )

    def _loop(self) -> DoubleLoop:
        return PAPER_SCHEMES[self._run.settings.method](Task(self.responses[-1], "pilot"))

    def _discretization_laws(self, gamma: float) -> DiscretizationLaws | None:
        """Return the power law that lies on or above the bound of every level."""
        if self._errors is None:
            return None
        if not np.isfinite(self._errors).all():
            cause = self._cause or "the levels of h do not converge"
            raise InputError(f"{cause}, so no plan exists; fix h", "h")
        h = np.array([response.h for response in self.responses])
        errors = np.maximum(self._errors, 1e-300)
        eta = max(math.log2(errors[-2] / errors[-1]), _SLOWEST_ORDER)
        return DiscretizationLaws(float(np.max(errors / h**eta)), eta, gamma, h.tolist())
