"""The best design in a box."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.estimate import Estimate
from oed.forward.outputs import describe
from oed.nested.budget import warn_about
from oed.notebook import table, within
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.run import Progress, Run
from oed.search.box import Box, Choice
from oed.search.cheapest import find_cheapest, find_most_precise
from oed.search.constraints import Check, Constraint, Infeasible, outline, read_constraints
from oed.search.effort import Effort
from oed.search.exploration import Exploration
from oed.search.feasibility import Feasibility
from oed.search.front import Offer, make_front, read_cost
from oed.search.leeway import Leeway, find_leeway, mark_binding
from oed.search.trials import Trials
from oed.settings import parse_options

#: Costs below the winner's at which the search is repeated; all of them if they are this few.
_BUDGETS, _FEW_COSTS = 5, 10


@dataclass(frozen=True)
class Optimum:
    """The best design found, with its EIG from samples that had no part in the search.

    Attributes
    ----------
    point : array
        Its place in the box, which is the design itself unless `decode` was given.
    converged : bool
        Whether the search ran to its end, and `error` is within the tolerance.
    history : list of (array, float)
        The feasible points tried, with their EIG on the search's samples, which has no bound.
    checks : tuple of Check
        How it stands against each constraint, and which of them bind.
    leeway : list of Leeway
        For each variable. It is empty if the search was cut short.
    front : list of Offer
        With a `cost`, the best design at each cost, cheapest first.
    evaluations : int
        Calls of the model in the whole search.
    """

    design: Any
    point: Array
    value: float
    error: float
    converged: bool
    estimate: Estimate = field(repr=False)
    history: list[tuple[Array, float]] = field(repr=False)
    checks: tuple[Check, ...] = field(default=(), repr=False)
    leeway: list[Leeway] = field(default_factory=list, repr=False)
    front: list[Offer] = field(default_factory=list, repr=False)
    evaluations: int = field(default=0, repr=False)

    def _repr_html_(self) -> str:
        row = describe.repr(self.design), within(self.value, self.error)
        doubt = None if self.converged else f"Not converged: {self.estimate.cause or 'cut short'}"
        return table(("best design", "EIG (nats)"), [row], [*map(str, self.checks), doubt])


def optimize(
    problem: Problem,
    bounds: ArrayLike | Sequence[tuple[float, float] | Choice],
    *,
    decode: Callable[[Array], Any] | None = None,
    starts: Iterable[ArrayLike] = (),
    constraints: Iterable[Constraint] = (),
    cost: Callable[[Any], float] | None = None,
    cheapest: bool = False,
    callback: Callable[[Any], None] | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Optimum:
    """Search the box `bounds` for the feasible design with the largest EIG.

    The Laplace approximation screens the box if it ranks designs as the EIG does. Its peaks are
    climbed on the EIG, then compared at `tol`. `error` bounds the winner's value; no search can
    prove that there is no better design. At the work limit, or on Ctrl-C, the best design so far
    is returned.

    Parameters
    ----------
    bounds : sequence of (low, high) or Choice
    decode : callable, optional
        Turns a point of the box into a design, or into None where there is none. By default
        the model gets the point, a 1-d array.
    starts : iterable of points
        Points worth trying, such as the present design.
    constraints : list of Constraint
        If no design keeps to them, `Infeasible` is raised, with the nearest miss.
    cost : callable, optional
        ``cost(design)`` returns a number. The search is then repeated at lower costs.
    cheapest : bool
        Seek the feasible design of the least `cost` instead. Its leeway is for 5% more cost.
    callback : callable, optional
        ``callback(design)`` hears of each design that takes the lead, and last of the winner.
        Ranks may hear of different ones.
    comm, progress, **options
        As for `eig`. ``max_work`` and ``max_evaluations`` limit the whole call.
    """
    settings, box, decode = parse_options(options), Box(bounds), decode or np.copy
    constraints, cost = read_constraints(constraints), read_cost(cost, cheapest)
    given = [box.locate(start) for start in starts]
    with Team(comm) as team:
        centre = decode(box.place(np.full(box.dimension, 0.5))) if team.size > 1 or cost else None
        shared = {"bounds": box.outline, "starts": given, "constraints": outline(constraints)}
        require_one_problem(
            team, problem, centre, settings, **shared, cost=[cost is None, cheapest]
        )
        if cost and centre is not None:
            team.on_root(lambda: cost(centre))  # A fault should not wait for the search's end.
        effort = Effort(problem, Run(settings, team, progress), callback)
        search = Exploration(box, decode, Feasibility(problem, constraints, effort.run), effort)

        def find(starts: list[Array]) -> tuple[list[Trials], Array, tuple[Check, ...]]:
            """Return the criteria, of which the last decides; the winner; and its checks."""
            if cost and cheapest:
                trials, u, checks = find_cheapest(search, cost, starts)
                return [trials], u, checks
            u, checks = search.find_winner(starts)
            return [*filter(None, [search.guide]), search.eig], u, checks

        try:
            criteria, u, checks = find(given)
        except Infeasible as miss:
            criteria, u, checks = find([find_most_precise(search, miss, given)])
        designs, leeway = [search.eig.design(u)], []
        effort.declare(designs[0])
        with effort.searching():
            if not effort.cause:
                around = search.eig.feasibility.admitting(designs[0])
                criteria = [replace(one, feasibility=around) for one in criteria]
                checks = mark_binding(criteria[-1], u, checks)
                leeway = find_leeway(criteria, u)
                designs += _find_cheaper(search, u, cost, effort) if cost and not cheapest else []
        estimate, *_ = estimates = effort.certify(designs)
    warn_about(settings, estimates)
    return Optimum(
        design=designs[0],
        point=box.place(u),
        value=estimate.value,
        error=estimate.error,
        converged=estimate.converged,
        estimate=estimate,
        history=[(box.place(one.u), one.value) for one in search.eig.feasible],
        checks=checks,
        leeway=leeway,
        front=make_front(cost, zip(designs, estimates, strict=True)) if cost else [],
        evaluations=int(effort.spent[1]),
    )


def _find_cheaper(
    search: Exploration, u: Array, cost: Callable[[Any], float], effort: Effort
) -> Iterator[Any]:
    """Yield the best designs under some budgets below the cost of the winner at `u`.

    This is the epsilon-constraint method for a Pareto front.
    """
    for budget in _budgets(search, cost, search.eig.design(u)):
        with suppress(Infeasible):
            if not effort.cause:
                u, _ = search.under(Constraint(cost, at_most=budget, name="cost")).find_winner([u])
                yield search.eig.design(u)


def _budgets(search: Exploration, cost: Callable[[Any], float], winner: Any) -> list[float]:
    """Return round costs from near the lowest that was seen up to the winner's, highest first."""
    most = cost(winner)
    seen = sorted({cost(search.eig.design(u)) for u in search.screened} | {most})
    lower = [one for one in seen if one < most]
    if len(seen) <= _FEW_COSTS or not lower:
        return lower[::-1]
    step = (most - lower[0]) / (_BUDGETS + 1)
    decimals = -int(np.floor(np.log10(step / 2)))
    return [round(most - step * count, decimals) for count in range(1, _BUDGETS + 1)]
