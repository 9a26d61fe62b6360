"""The best k of n candidates, such as sensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from oed.agreement import require_one_problem
from oed.estimate import Estimate
from oed.forward.outputs import describe
from oed.nested.budget import warn_about
from oed.notebook import table, within
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.run import Progress, Run
from oed.search.choosing import Chooser
from oed.search.comparison import as_list, choose_finalist
from oed.search.constraints import Check, Constraint, outline, read_constraints
from oed.search.differences import difference_error
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility, all_hold
from oed.search.front import Offer, make_front, read_cost
from oed.search.subsets import Subset
from oed.settings import parse_options, whole


@dataclass(frozen=True)
class Pick:
    """One chosen candidate, with the design made of it and those before it.

    Attributes
    ----------
    index : int
        Its place among the candidates.
    value, error : float
        The EIG of `design`, from samples that had no part in the choice.
    gain, gain_error : float
        What this candidate adds to those before it.
    """

    candidate: Any
    index: int
    design: Any
    value: float
    error: float
    gain: float
    gain_error: float
    estimate: Estimate = field(repr=False)


class Selection(list[Pick]):
    """The picks, the most useful first.

    Attributes
    ----------
    checks : tuple of Check
        How the whole choice stands against each constraint, and which of them bind.
    front : list of Offer
        With a `cost`, the best choice of up to k candidates at each cost, cheapest first.
    evaluations : int
        Calls of the model in the whole search.
    """

    checks: tuple[Check, ...]
    front: list[Offer]
    evaluations: int

    def _repr_html_(self) -> str:
        rows = (
            (describe.repr(x.candidate), within(x.value, x.error), within(x.gain, x.gain_error))
            for x in self
        )
        causes = dict.fromkeys(pick.estimate.cause for pick in self)
        notes = *map(str, self.checks), *(cause and f"Not converged: {cause}" for cause in causes)
        return table(("added", "EIG (nats)", "gain"), rows, notes, [pick.value for pick in self])


def select(
    problem: Problem,
    candidates: Iterable[Any],
    k: int,
    *,
    combine: Callable[[list[Any]], Any] = tuple,
    constraints: Iterable[Constraint] = (),
    cost: Callable[[Any], float] | None = None,
    cheapest: bool = False,
    callback: Callable[[Any], None] | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Selection:
    """Choose the `k` candidates that together give the largest EIG, the most useful first.

    All subsets are tried where that is quick. Otherwise greedy choices are improved by exchanges
    until no single one helps, which need not give the best subset of all. As in `optimize`, the
    Laplace approximation screens them if it ranks them as the EIG does.

    Parameters
    ----------
    combine : callable
        Turns a list of candidates into a design.
    cheapest : bool
        Seek the feasible choice of up to `k` that has the least `cost` instead.
    constraints, cost, callback, comm, progress, **options
        As for `optimize`.
    """
    settings, listed = parse_options(options), as_list("candidates", candidates)
    k = whole("k", k, 1, len(listed))
    constraints, cost = read_constraints(constraints), read_cost(cost, cheapest)

    def design(subset: Iterable[int]) -> Any:
        return combine([listed[index] for index in subset])

    with Team(comm) as team:
        shared = {"candidates": listed, "k": k, "constraints": outline(constraints)}
        require_one_problem(
            team, problem, design(range(k)), settings, **shared, cost=[cost is None, cheapest]
        )
        effort = Effort(problem, Run(settings, team, progress), callback)
        feasibility = Feasibility(problem, constraints, effort.run)
        chooser, finalists = Chooser(design, len(listed), feasibility, effort), []
        shown: list[tuple[Subset, tuple[Check, ...]]] = []
        with effort.searching():
            if cost and cheapest:
                shown += chooser.find_cheapest(k, cost)
            else:
                finalists = chooser.find_finalists(k)
                best = choose_finalist(list(map(design, finalists)), effort)
                finalists.insert(0, finalists.pop(best))
        winner, checks = shown[-1] if shown else chooser.settle(finalists or [chooser.leader], k)
        effort.declare(design(winner))
        order, cheaper, k = list(winner), list[Subset](), len(winner)
        with effort.searching():
            if not effort.cause:
                mark = chooser.mark_needed if cheapest else chooser.mark_binding
                order, checks = chooser.order(winner), mark(winner, checks)
                cheaper = chooser.find_cheaper(winner, cost) if cost and not cheapest else []
        others = [one for one in map(design, cheaper) if all_hold(feasibility.check(one))]
        designs = [design(order[:count]) for count in range(k, 0, -1)] + others
        estimates = effort.certify(designs)
    warn_about(settings, estimates)
    picks = Selection()
    picks.evaluations = int(effort.spent[1])
    for index, chosen, estimate in zip(order, designs[:k][::-1], estimates[:k][::-1], strict=True):
        gain, bound = value, error = estimate.value, estimate.error
        if picks:
            gain -= picks[-1].value
            bound = difference_error(estimate, picks[-1].estimate, effort.run)
        picks.append(Pick(listed[index], index, chosen, value, error, gain, bound, estimate))
    found = list(zip(designs, estimates, strict=True))
    picks.checks, picks.front = checks, make_front(cost, found[:1] + found[k:]) if cost else []
    return picks
