"""The paper's way to a tolerance for the EIG: a pilot, an allocation, and then the run."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from oed.agreement import require_one_problem
from oed.errors import InputError
from oed.forward.model import Experiment
from oed.information.chain_rule import points_for_events
from oed.information.preparation import Preparation
from oed.information.resolutions import (
    SLOWEST_RATE,
    LevelEstimate,
    RecordedLevels,
    bounds_by_h,
    fit_eta,
    needed_levels,
)
from oed.information.setup import set_up
from oed.information.truncation import shortcut_error
from oed.nested.allocation import LevelBounds, Plan
from oed.nested.budget import fixed_sizes
from oed.nested.loop import DoubleLoop
from oed.nested.pilot import Pilot, PilotSizes, pilot_cost, plan_run, run_pilot
from oed.nested.scheme import FREE, Sizes
from oed.parallel import Team
from oed.problem.definition import Problem, family_of
from oed.refinement import Remainder
from oed.response.response import Response
from oed.run import Progress
from oed.schemes.choice import PAPER_SCHEMES
from oed.schemes.task import Task
from oed.settings import Settings, parse_options, positive

#: The cost rate that plans assume unless told: a plane mesh with 1 / h^2 time steps.
_NOMINAL_GAMMA = 4.0

#: A pilot solves on as many levels as a refinement study, and foresees the finer ones.
_PILOT_LEVELS = 4

#: A pilot with more inner bias than this, in nats, has not found the posterior.
_FAILED_PILOT = 0.1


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

    To run the plan, give the result to `eig` or `compare` as their option `pilot`.

    Parameters
    ----------
    gamma : float, optional
        The cost rate of a discretized model. Default: the one that it declares, or else 4.
    sizes : ((S, N, M), (N, R, M))
        The run for the outer variance, and that for the inner variance and the bias.
    comm, progress, **options
        As for `eig`. The method is "rdlqmc" unless it is "dlmc". With ``replicates=1`` the plan
        is the paper's, for a single randomization.
    """
    settings, sizes = pilot_settings(options), PilotSizes.parse(sizes)
    gamma = None if gamma is None else positive("gamma", gamma)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, gamma=gamma, sizes=sizes)
        planner = Planner.for_pilot(set_up(problem, design, settings, team, progress), gamma)
        planner.require_reach(planner.tol)
        measured = planner.measure(settings.method, sizes)
        return replace(measured, plan=planner.plan(measured, planner.tol), tol=planner.tol)


def pilot_settings(options: dict[str, Any]) -> Settings:
    """Return the settings of a pilot, or refuse a goal that it does not cover."""
    method = options.get("method", "auto")
    settings = parse_options(options | {"method": "rdlqmc" if method == "auto" else method})
    if settings.prediction:
        raise InputError("the pilot covers the EIG about theta; drop prediction", "prediction")
    return settings


def follow_plan(experiment: Experiment) -> Preparation:
    """Prepare a run of "rdlqmc" or "dlmc" at the planned h and sizes. Collective.

    No bound rests on the pilot: the levels are judged again, the replicates check the plan, and the
    sizes grow if it was too hopeful.
    """
    run, prior, settings = experiment.run, experiment.prior, experiment.run.settings
    measured = settings.pilot
    plan = measured.plan if measured and measured.tol == settings.tol else None
    planner = Planner(experiment, reach=plan.h if plan else None)
    if any(fixed_sizes(settings)) or prior.n_interest < prior.dimension:
        return planner.prepare(None, [])
    loop = planner.loop(settings.method)
    if not (measured or run.limit_passed_by(pilot_cost(loop, PilotSizes()))):
        measured = planner.measure(settings.method, PilotSizes())
    if measured and not (plan and planner.can_follow(plan)):
        try:
            plan = planner.plan(measured, planner.tol)
        except InputError:
            plan = None
    if plan and not run.limit_passed_by(loop.cost(plan.n_outer, plan.n_inner)):
        note = f"the pilot planned N = {plan.n_outer} and M = {plan.n_inner}"
        return planner.prepare(plan, [note])
    return planner.prepare(None, ["no plan fits the work limit; sizes grew step by step"])


class Planner:
    """The responses that the paper's estimator may sample, and its plans. Collective.

    Parameters
    ----------
    reach : float, optional
        An h that is solved whether or not the tolerance needs it.
    most : float
        The levels to solve. Finer ones are foreseen from `eta`.

    Attributes
    ----------
    levels : list of LevelEstimate
        Those that were solved; none if h is fixed, or the model has none.
    gamma : float
        The cost rate in the work of a plan. It is counted or declared, and never timed.
    """

    def __init__(
        self,
        experiment: Experiment,
        gamma: float | None = None,
        reach: float | None = None,
        most: float = math.inf,
    ) -> None:
        self.run = run = experiment.run
        self.tol = run.settings.tol or run.aim
        h, declared = run.settings.h, experiment.gamma
        self.gamma = gamma or (_NOMINAL_GAMMA if declared is None else declared)
        self.levels: list[LevelEstimate] = []
        self._floor, self._count = Remainder(0.0, 0.0), 0
        if (family := family_of(experiment.problem, h)) is None:
            self._responses = [Response(experiment, h, plain=True)]
        else:
            hierarchy, self.levels, self._floor = RecordedLevels.measure(
                experiment, family.levels, reach or math.inf, most
            )
            is_foreseen = hierarchy.depth >= most and not hierarchy.obstacle
            self._count = hierarchy.count if is_foreseen else hierarchy.depth
            self._responses = [response.plain() for response in hierarchy.responses]
        self.eta = fit_eta(self.levels)

    @classmethod
    def for_pilot(
        cls, experiment: Experiment, gamma: float | None, levels: int | None = None
    ) -> Planner:
        """Return a planner that solves on a few levels, whatever the tolerance."""
        if experiment.prior.n_interest < experiment.prior.dimension:
            raise InputError(
                "the pilot covers the EIG about all parameters; drop interest", "interest"
            )
        return cls(experiment, gamma, most=levels or _PILOT_LEVELS)

    def response(self, h: float | None = None) -> Response:
        """Return the response at `h` if that was solved, or else the finest."""
        return next((one for one in self._responses if one.h == h), self._responses[-1])

    def loop(self, method: str, h: float | None = None, stream: str = "pilot") -> DoubleLoop:
        """Return a new double loop over that response."""
        return PAPER_SCHEMES[method](Task(self.response(h), stream))

    def measure(self, method: str, sizes: PilotSizes) -> Pilot:
        """Run the pilot of `method`."""
        measured = run_pilot(self.loop(method), sizes, (method == "dlmc",) * 2)
        notes = list(measured.notes)
        if measured.bias[-1] > _FAILED_PILOT:
            notes.append(
                "the pilot's inner points miss the posterior, so its laws are not asymptotic and "
                "the plan is unreliable; use method 'auto'"
            )
        return replace(measured, notes=tuple(notes), method=method)

    def levels_for(self, tol: float, at_any_h: bool = False) -> list[LevelEstimate]:
        """Return the levels that a run for `tol` would solve: the model's, unless `at_any_h`."""
        if tol == self.tol and len(self.levels) == self._count and not at_any_h:
            return self.levels
        return needed_levels(
            self.levels, tol - self._floor.bound, self.eta, 64 if at_any_h else self._count
        )

    def plan(self, measured: Pilot, tol: float, at_any_h: bool = False) -> Plan:
        """Return the plan of least work. That is the paper's N M h^-gamma, in each replicate."""
        errors = bounds_by_h(levels) if (levels := self.levels_for(tol, at_any_h)) else {}
        laws = LevelBounds(errors, self.gamma) if errors else None
        loop, least = self.loop(measured.method or "rdlqmc"), points_for_events(self.run, tol / 2)
        try:
            plan = plan_run(loop, measured, max(self._left_of(tol), 1e-300), laws, least)
        except InputError:  # Its message has only what is left of the tolerance.
            raise InputError(
                f"no sizes and no available h reach tol = {tol:g} by the laws of this pilot; "
                "loosen it, or use method 'auto'",
                "tol",
            ) from None
        return plan if laws else replace(plan, h=self.response().h)

    def require_reach(self, tol: float) -> None:
        """Raise if the errors that no sampling lowers leave nothing of `tol`."""
        levels, left, (_, floor, cause, _) = self.levels_for(tol), self._left_of(tol), self._floor
        bound = levels[-1].bound if levels else 0.0
        if bound < left:
            return
        key, remedy = "tol", "loosen tol"
        if math.isinf(bound):
            key, remedy = "h", "give the model three or more levels that converge, or fix h"
            cause = cause or f"its {len(levels)} levels of h show no convergence"
        elif floor >= max(bound, tol / 2):
            cause = cause or f"the model leaves {floor:.2g} nats open at any h"
        elif left < tol / 2:
            cause = f"the surrogate, truncation and rounding alone leave {tol - left:.2g} nats"
        elif len(levels) < self._count:
            key, remedy = "h", "run refine with more levels, loosen tol, or fix h"
            cause = (
                f"the error is {bound:.2g} at h = {levels[-1].h:g}, and eta is under {SLOWEST_RATE}"
            )
        else:
            cause = f"the finest level, h = {levels[-1].h:g}, leaves {bound:.2g} nats" + (
                f" ({cause})" if cause else ""
            )
            remedy = "loosen tol, allow a finer h, or use method 'auto', which extrapolates in h"
        raise InputError(f"no plan reaches tol = {tol:g}: {cause}; {remedy}", key)

    def can_follow(self, plan: Plan) -> bool:
        """Tell whether a plan is for these replicates, and its h leaves room for its sampling."""
        if plan.replicates != self.run.settings.replicates:
            return False
        if not self.levels:
            return plan.h == self.response().h
        bound = bounds_by_h(self.levels).get(plan.h or 0.0, math.inf)
        return bound <= (1 - plan.kappa) * self._left_of(self.tol)

    def prepare(self, plan: Plan | None, notes: list[str]) -> Preparation:
        """Return what sampling starts from: the plan's h and sizes, or else the finest level."""
        response, remainder = self.response(plan.h if plan else None), self._floor
        if self.levels:
            bound = bounds_by_h(self.levels)[response.h or 0.0]
            remainder = remainder._replace(bound=remainder.bound + bound)
        start = Sizes(plan.n_outer, plan.n_inner) if plan else FREE
        return Preparation(response, remainder, start=start, plan=tuple(notes))

    def _left_of(self, tol: float) -> float:
        """Return what sampling and h may take. A surrogate is fitted to a share of any `tol`."""
        finest = self.response()
        shortcuts = finest.surrogate_error + shortcut_error(finest)
        return tol * (1 - shortcuts / self.tol) - self._floor.bound
