"""Holding designs against all of their constraints."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.parallel import Team
from oed.problem.definition import Problem, require_problem
from oed.run import Progress, Run
from oed.search.chance import Chance
from oed.search.constraints import Check, Constraint, outline, read_constraints
from oed.search.laplace import Guide
from oed.search.precision import Precisions
from oed.settings import parse_options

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


class Feasibility:
    """The constraints of one problem. Creating one is collective.

    If they are checked alone, and not beside a model, the limits of `run` are meant for them.
    """

    def __init__(
        self,
        problem: Problem,
        constraints: tuple[Constraint, ...],
        run: Run,
        is_alone: bool = False,
    ) -> None:
        require_problem(problem)
        self.constraints, self._run = constraints, run
        self.calibrations = 0
        self._admitted: list[Array] = []
        self._chances = {
            index: Chance(one, problem, run, is_alone)
            for index, one in enumerate(constraints)
            if one.probability is not None
        }
        self._precise = [k for k, one in enumerate(constraints) if one.quantity is not None]
        limits = [constraints[index] for index in self._precise]
        self.precisions = Precisions(limits, problem, run) if limits else None

    @property
    def is_estimated(self) -> bool:
        """Whether `excess` can differ from the verdict of `check`."""
        return bool(self._chances or self.precisions)

    def adding(self, constraint: Constraint) -> Feasibility:
        """Return these constraints and one more, on the design alone."""
        more = copy.copy(self)
        more.constraints = (*self.constraints, constraint)
        return more

    def admitting(self, winner: Any) -> Feasibility:
        """Return these constraints with estimates that `winner` keeps to. Collective.

        A calibrated estimate is more cautious than the verdict, which the winner has passed.
        """
        other = copy.copy(self)
        if self.is_estimated:
            other._admitted = [
                x.clip(0) for x in self._run.team.on_root(lambda: self.excess(winner))
            ]
        return other

    def but_precision(self) -> Feasibility:
        """Return these constraints without the limits on precision."""
        other, kept = copy.copy(self), np.delete(range(len(self.constraints)), self._precise)
        other.constraints = tuple(self.constraints[index] for index in kept)
        other._chances = {
            k: self._chances[old] for k, old in enumerate(kept) if old in self._chances
        }
        other.precisions, other._precise = None, []
        return other

    def follow(self, guide: Guide) -> None:
        """Let the search's approximation estimate the precisions."""
        if self.precisions:
            self.precisions.follow(guide)

    def excess(self, design: Any, certain_only: bool = False) -> list[Array]:
        """Return for each constraint how far its entries are past the limit. Local to a rank.

        With `certain_only`, those that would need evaluations over the prior have no entries.
        """
        parts, precisions = [], None if certain_only else self.precisions
        deviations = precisions.estimate(design) if precisions else np.empty(0)
        for index, constraint in enumerate(self.constraints):
            if index in self._precise:
                values = deviations[self._precise.index(index) :][:1]
            elif index not in self._chances:
                values = constraint.values(design)
            else:
                values = np.array([] if certain_only else [self._chances[index].estimate(design)])
            parts.append(np.nan_to_num(constraint.excess(values), nan=_FAR).clip(-_FAR, _FAR))
            if self._admitted and (index in self._precise or index in self._chances):
                parts[-1] -= self._admitted[index]
        return parts

    def check(self, design: Any) -> tuple[Check, ...]:
        """Return the verdicts. Collective."""
        precise = self.precisions.check(design) if self.precisions else []
        return self._judge(design, lambda chance: chance.check(design), precise)

    def calibrate(self, design: Any, closely: bool = True) -> tuple[Check, ...]:
        """Return the verdicts, and make `excess` agree with them near `design`. Collective."""
        self.calibrations += 1
        precise = self.precisions.calibrate(design, closely) if self.precisions else []
        return self._judge(design, lambda chance: chance.calibrate(design, closely), precise)

    def _judge(
        self, design: Any, sample: Callable[[Chance], Check], precise: list[Check]
    ) -> tuple[Check, ...]:
        def judge(index: int, one: Constraint) -> Check:
            if index in self._precise:
                return precise[self._precise.index(index)]
            if chance := self._chances.get(index):
                return sample(chance)
            values = one.sign * self._run.team.on_root(lambda: one.values(design))
            return Check.of(one, one.sign * float(values.max(initial=-math.inf)))

        return tuple(judge(*entry) for entry in enumerate(self.constraints))


def all_hold(checks: Iterable[Check]) -> bool:
    """Whether these are the verdicts on a feasible design."""
    return all(check.holds for check in checks)
