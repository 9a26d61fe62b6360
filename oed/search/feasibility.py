"""Holding designs against all of their constraints."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.parallel import Team
from oed.problem.definition import Problem, require_problem
from oed.run import Progress, Run
from oed.search.chance import Chance
from oed.search.constraints import Check, Constraint, Deviation, outline, read_constraints
from oed.search.laplace import Guide
from oed.search.precision import Precisions
from oed.settings import parse_options

_Result = TypeVar("_Result")

#: An infinite excess counts as this, so that a search can still compare it.
_FAR = 1e6


def check(
    problem: Problem,
    design: Any,
    constraints: Iterable[Constraint],
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> tuple[Check, ...]:
    """Return how `design` stands against each of `constraints`. It is feasible if all hold.

    Parameters
    ----------
    comm, progress, **options
        As for `eig`.

    Examples
    --------
    >>> import oed
    >>> from scipy import stats
    >>> problem = oed.Problem(lambda t, d: d * t, [stats.norm()], oed.GaussianNoise(sd=0.1))
    >>> limit = oed.Constraint(lambda t, d: d * t, at_most=2.0, probability=0.95)
    >>> [oed.check(problem, design, [limit])[0].holds for design in (1.0, 1.5)]
    [True, False]
    """
    settings, constraints = parse_options(options), read_constraints(constraints)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, constraints=outline(constraints))
        run = Run(settings, team, progress)
        return Feasibility(problem, constraints, run, is_alone=True).check(design)


class Evaluator(Protocol):
    """Evaluates one constraint, or several that share their samples, with a result for each."""

    constraints: Sequence[Constraint]

    #: Whether `estimate` can differ from the verdict.
    is_estimated: bool

    def estimate(self, design: Any) -> Iterable[ArrayLike]:
        """Return the values that a search holds against the limits. Local to a rank."""

    def check(self, design: Any) -> list[Check]:
        """Return the verdicts. Collective."""

    def calibrate(self, design: Any, closely: bool) -> list[Check]:
        """Return the verdicts, and make `estimate` agree with them near `design`. Collective."""


class _Deterministic:
    """The `Evaluator` of a function of the design alone."""

    is_estimated = False

    def __init__(self, constraint: Constraint, team: Team) -> None:
        self.constraints: Sequence[Constraint] = [constraint]
        self._constraint, self._team = constraint, team

    def estimate(self, design: Any) -> list[Array]:
        return [self._constraint.values(design)]

    def check(self, design: Any) -> list[Check]:
        one = self._constraint
        values = one.sign * self._team.on_root(lambda: one.values(design))
        return [Check.of(one, one.sign * float(values.max(initial=-math.inf)))]

    def calibrate(self, design: Any, closely: bool) -> list[Check]:
        return self.check(design)


class Feasibility:
    """The constraints of one problem. Creating one is collective.

    If they are checked alone, and not beside a model, the limits of `run` are meant for them.

    Attributes
    ----------
    precisions : Precisions or None
        The evaluator of all limits on a precision, if there are any.
    calibrations : int
        How often the estimates have been changed.
    """

    def __init__(
        self,
        problem: Problem,
        constraints: tuple[Constraint, ...],
        run: Run,
        is_alone: bool = False,
    ) -> None:
        require_problem(problem)
        self._team, self.calibrations = run.team, 0
        #: Each evaluator, with the places of its constraints among all.
        self._evaluators: dict[Evaluator, list[int]] = {}
        self._slack: dict[int, Array] = {}
        precise = {}
        for place, one in enumerate(constraints):
            if isinstance(one.function, Deviation):
                precise[place] = one
            elif one.probability is None:
                self._evaluators[_Deterministic(one, run.team)] = [place]
            else:
                self._evaluators[Chance(one, problem, run, is_alone)] = [place]
        self.precisions = Precisions(list(precise.values()), problem, run) if precise else None
        if self.precisions:
            self._evaluators = {self.precisions: list(precise), **self._evaluators}
        self.constraints = constraints

    @property
    def is_estimated(self) -> bool:
        """Whether `excess` can differ from the verdict of `check`."""
        return any(one.is_estimated for one in self._evaluators)

    def adding(self, constraint: Constraint) -> Feasibility:
        """Return these constraints and one more, on the design alone."""
        last = max(itertools.chain(*self._evaluators.values()), default=-1)
        return self._with(self._evaluators | {_Deterministic(constraint, self._team): [last + 1]})

    def keeping(self, is_kept: Callable[[Evaluator], bool]) -> Feasibility:
        """Return the constraints of some of the evaluators."""
        return self._with({one: x for one, x in self._evaluators.items() if is_kept(one)})

    def admitting(self, winner: Any) -> Feasibility:
        """Return these constraints with estimates that `winner` keeps to. Collective.

        A calibrated estimate is more cautious than the verdict, which the winner has passed.
        """
        other = copy.copy(self)
        if self.is_estimated:
            excess = self._team.on_root(lambda: self.excess(winner))
            marks = self._collect(lambda one: [one.is_estimated] * len(one.constraints))
            other._slack = {k: x.clip(0) for k, x in enumerate(excess) if marks[k]}
        return other

    def follow(self, guide: Guide) -> None:
        """Let the search's approximation estimate the precisions."""
        if self.precisions:
            self.precisions.follow(guide)

    def excess(self, design: Any) -> list[Array]:
        """Return for each constraint how far its entries are past the limit. Local to a rank."""
        estimates = zip(self.constraints, self._collect(lambda x: x.estimate(design)), strict=True)
        parts = [
            np.nan_to_num(one.excess(np.ravel(values)), nan=_FAR).clip(-_FAR, _FAR)
            for one, values in estimates
        ]
        for index, slack in self._slack.items():
            parts[index] -= slack
        return parts

    def check(self, design: Any) -> tuple[Check, ...]:
        """Return the verdicts. Collective."""
        return self._collect(lambda one: one.check(design))

    def calibrate(self, design: Any, closely: bool = True) -> tuple[Check, ...]:
        """Return the verdicts, and make `excess` agree with them near `design`. Collective."""
        self.calibrations += 1
        return self._collect(lambda one: one.calibrate(design, closely))

    def _collect(self, ask: Callable[[Evaluator], Iterable[_Result]]) -> tuple[_Result, ...]:
        """Return what the evaluators answer, in the order of the constraints."""
        found: dict[int, _Result] = {}
        for evaluator, places in self._evaluators.items():
            found.update(zip(places, ask(evaluator), strict=True))
        return tuple(found[place] for place in sorted(found))

    def _with(self, evaluators: dict[Evaluator, list[int]]) -> Feasibility:
        other = copy.copy(self)
        other._evaluators = evaluators
        other.constraints = other._collect(lambda one: one.constraints)
        other.precisions = self.precisions if self.precisions in evaluators else None
        return other


def all_hold(checks: Iterable[Check]) -> bool:
    """Whether these are the verdicts on a feasible design."""
    return all(check.holds for check in checks)
