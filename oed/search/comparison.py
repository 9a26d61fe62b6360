"""Ranking designs, with paired differences and more effort for the contenders."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from oed.agreement import require_one_problem
from oed.errors import InputError, InputTypeError
from oed.estimate import Estimate
from oed.forward.model import Memo
from oed.forward.outputs import describe
from oed.information.eig import estimate_eig
from oed.information.setup import set_up
from oed.nested.budget import warn_about
from oed.notebook import table, within
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.run import Cost, Progress, Run
from oed.search.constraints import Check, Constraint, outline, read_constraints
from oed.search.differences import difference_error
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility, all_hold
from oed.settings import Settings, parse_options

#: Contenders are run again up to twice, each time at a quarter of the tolerance.
_STAGES, _TIGHTENING = 2, 4
_MAX_CONTENDERS = 8
_FINEST_TOL = 2e-4


class Checkpoint(Protocol):
    """Where finished estimates are kept. It is called on rank 0 only."""

    def load(self, index: int, stage: int) -> Estimate | None:
        """Return what `save` was given for this design and stage, if anything."""

    def save(self, index: int, stage: int, estimate: Estimate) -> None:
        """Keep the estimate."""


@runtime_checkable
class KeepsChecks(Protocol):
    """A checkpoint that keeps the verdicts on constraints too, which may cost many solves."""

    def load_checks(self, index: int) -> tuple[Check, ...] | None:
        """Return what `save_checks` was given for this design, if anything."""

    def save_checks(self, index: int, checks: tuple[Check, ...]) -> None:
        """Keep the verdicts."""


@dataclass(frozen=True)
class Ranked:
    """One design in a ranking.

    Attributes
    ----------
    index : int
        Its place in the list that was given.
    difference, difference_error : float
        The EIG of the best design less this one's, and the bound on that.
    tied : bool
        Whether the two cannot be told apart. True for the best design itself, if it is feasible.
    checks : tuple of Check
        How it stands against each constraint.
    """

    design: Any
    index: int
    value: float
    error: float
    difference: float
    difference_error: float
    tied: bool
    estimate: Estimate = field(repr=False)
    checks: tuple[Check, ...] = field(default=(), repr=False)

    @property
    def feasible(self) -> bool:
        """Whether it keeps to every constraint."""
        return all_hold(self.checks)


class _Ranking(list[Ranked]):
    def _repr_html_(self) -> str:
        rows = (
            (
                describe.repr(one.design),
                within(one.value, one.error),
                within(one.difference, one.difference_error) if place else "",
                "infeasible" if not one.feasible else "tied" * (one.tied and place > 0),
            )
            for place, one in enumerate(self)
        )
        causes = dict.fromkeys(one.estimate.cause for one in self)
        headings = "design", "EIG (nats)", "behind the best", ""
        notes = (cause and f"Not converged: {cause}" for cause in causes)
        return table(headings, rows, notes, [one.value for one in self])


def compare(
    problem: Problem,
    designs: Iterable[Any],
    *,
    constraints: Iterable[Constraint] = (),
    checkpoint: Checkpoint | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Ranked]:
    """Rank `designs` by EIG, best first.

    Every design is estimated to `tol` on the same random numbers. Those that are then tied
    with the best are estimated again at tighter tolerances, until one stands out.

    Parameters
    ----------
    constraints : list of Constraint
        Designs that break one are not `feasible`, and come after all that are.
    checkpoint : Checkpoint, optional
        Gets each estimate as it ends. A later call that finds them there gives the same ranking.
    comm, progress, **options
        As for `eig`. ``max_evaluations`` limits each design, over all its estimates.
    """
    settings = parse_options(options)
    designs, constraints = as_list("designs", designs), read_constraints(constraints)
    with Team(comm) as team:
        shared = {"designs": designs, "constraints": outline(constraints)}
        require_one_problem(team, problem, designs[0], settings, **shared)
        feasibility = Feasibility(problem, constraints, run := Run(settings, team, progress))

        def check(index: int) -> tuple[Check, ...]:
            if not (constraints and isinstance(checkpoint, KeepsChecks)):
                return feasibility.check(designs[index])
            if (found := team.on_root(lambda: checkpoint.load_checks(index))) is None:
                found = feasibility.check(designs[index])
                team.on_root(lambda: checkpoint.save_checks(index, found))
            return found

        checks = list(map(check, range(len(designs))))
        ranking = _rank(problem, designs, checks, run, checkpoint)
    warn_about(settings, [row.estimate for row in ranking])
    return _Ranking(ranking)


def as_list(key: str, items: Iterable[Any]) -> list[Any]:
    """Return the argument `key` as a list that is not empty. A table gives its rows."""
    table: Any = items  # Iterating over a table of pandas or polars would give its columns.
    if hasattr(table, "iterrows"):
        # A row has one type, so whole numbers beside floats stay whole only as objects.
        table = table.astype(object) if table.dtypes.nunique() > 1 else table
        items = [row for _, row in table.iterrows()]
    elif hasattr(table, "iter_rows"):
        items = table.iter_rows(named=True)
    if isinstance(items, str | dict) or not isinstance(items, Iterable):
        raise InputTypeError(f"{key} must be a list, got {items!r}", key)
    if not (listed := list(items)):
        raise InputError(f"{key} is empty; give at least one", key)
    return listed


def choose_finalist(designs: list[Any], effort: Effort) -> int:
    """Return the index of the best of a few designs, on fresh samples. Collective."""
    if len(designs) == 1:
        return 0
    run = dataclasses.replace(effort.run, settings=effort.settings(2 * len(designs)))
    checks = [()] * len(designs)
    ranking = _rank(effort.problem, designs, checks, run, None, "finalists", effort.charge)
    best, own = ranking[0], next(row for row in ranking if row.index == 0)
    # With a small share of a limit, an estimate can be too rough to overrule the search.
    is_rough = not (best.estimate.converged and own.estimate.converged)
    return 0 if is_rough and own.tied else best.index


def _rank(
    problem: Problem,
    designs: list[Any],
    checks: Sequence[tuple[Check, ...]],
    run: Run,
    checkpoint: Checkpoint | None,
    stream: str = "eig",
    charge: Callable[[Cost], None] = lambda _: None,
) -> list[Ranked]:
    """Do the work of `compare`, and `charge` each estimate's cost. Collective."""
    team, progress = run.team, run.progress
    estimates: dict[int, Estimate] = {}
    memos: dict[int, Memo] = {}
    first_costs: dict[int, int] = {}

    def evaluate(index: int, stage: int) -> Estimate:
        if checkpoint is not None:
            kept = team.on_root(functools.partial(checkpoint.load, index, stage))
            if kept is not None:
                return kept
        settings = _tighten(run, stage, first_costs[index]) if stage else run.settings
        if settings is None:
            return estimates[index]
        # One bar counts the designs, unless there are so few that it would seldom move.
        inner = progress if len(designs) < 4 else None
        memo = memos.setdefault(index, {})
        # Breaking a tie is not worth fitting the prior's measurements again.
        experiment = set_up(problem, designs[index], settings, team, inner, memo, run.aim)
        estimate = estimate_eig(experiment, f"{stream} {stage}" if stage else stream)
        charge(Cost(estimate.work, estimate.evaluations))
        if stage:
            estimate = _better(estimates[index], estimate)
        if checkpoint is not None:
            team.on_root(functools.partial(checkpoint.save, index, stage, estimate))
        return estimate

    contenders = list(range(len(designs)))
    for stage in range(_stage_count(run.settings) + 1):
        for done, index in enumerate(contenders, 1):
            estimates[index] = evaluate(index, stage)
            first_costs.setdefault(index, estimates[index].evaluations)
            if len(memos) > _MAX_CONTENDERS:
                del memos[min(memos, key=lambda kept: estimates[kept].value)]
            if progress:
                progress("contenders" if stage else "designs", done, len(contenders))
        ranking = order_by_gain(designs, estimates, checks, run)
        contenders = [row.index for row in ranking if row.tied and row.estimate.converged]
        contenders = contenders[:_MAX_CONTENDERS]
        if len(contenders) < 2:
            break
    return ranking


def is_finished(estimate: Estimate, stage: int) -> bool:
    """Tell whether an estimate is as good as its stage asks, so that no limit held it back."""
    aim = estimate.tol / _TIGHTENING**stage if estimate.tol else estimate.error
    return estimate.converged and estimate.error <= aim


def _stage_count(settings: Settings) -> int:
    if settings.tol is None or settings.n_outer or settings.n_inner:
        return 0
    tolerances = (settings.tol / _TIGHTENING**stage for stage in range(1, _STAGES + 1))
    return sum(tol >= _FINEST_TOL for tol in tolerances)


def _tighten(run: Run, stage: int, spent: int) -> Settings | None:
    """Return the settings of a later stage, unless the first has `spent` all evaluations.

    Breaking a tie gets only a part of the work limit.
    """
    most = run.settings.max_evaluations
    if (left := most and (most - spent) // _STAGES) == 0:
        return None
    tol = run.aim / _TIGHTENING**stage
    return dataclasses.replace(
        run.settings, tol=tol, max_work=run.max_work / 16, max_evaluations=left
    )


def _better(earlier: Estimate, later: Estimate) -> Estimate:
    """Return the estimate with the smaller error, unless the later one refutes the earlier."""
    agree = abs(later.value - earlier.value) <= earlier.error + later.error
    if agree and earlier.error <= later.error:
        return earlier
    is_met = later.error <= (earlier.tol or 0)
    cause = None if is_met else later.cause
    return dataclasses.replace(later, tol=earlier.tol, converged=is_met, cause=cause)


def order_by_gain(
    designs: list[Any],
    estimates: dict[int, Estimate],
    checks: Sequence[tuple[Check, ...]],
    run: Run,
) -> list[Ranked]:
    """Rank the designs that have `estimates`: the feasible ones first, and the best first."""
    order = sorted(estimates, key=lambda i: (not all_hold(checks[i]), -estimates[i].value))
    best, ranking = estimates[order[0]], []
    for index in order:
        estimate = estimates[index]
        difference = best.value - estimate.value
        bound = 0.0 if index == order[0] else difference_error(best, estimate, run)
        ranking.append(
            Ranked(
                design=designs[index],
                index=index,
                value=estimate.value,
                error=estimate.error,
                difference=difference,
                difference_error=bound,
                tied=difference <= bound and all_hold(checks[index]),
                estimate=estimate,
                checks=checks[index],
            )
        )
    return ranking
