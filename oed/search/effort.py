"""What a search may spend, and its end at a limit or on a signal."""

from __future__ import annotations

import copy
import dataclasses
import math
import signal
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from oed.arrays import Array
from oed.errors import InputTypeError
from oed.estimate import Estimate
from oed.forward.model import Experiment
from oed.information.eig import estimate_eig
from oed.information.setup import choose_family, set_up
from oed.parallel import Team
from oed.parallel.termination import terminating
from oed.problem.definition import Problem, family_of
from oed.run import Cost, EvaluationLimit, Run
from oed.settings import DEFAULT_MAX_WORK, Settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: A search tries hundreds of designs, so by default it gets this many times an estimate's work.
_DEFAULT_ESTIMATES = 10

#: This share of a stated limit is kept for the estimates that certify the winner.
_RESERVE = 0.25

INTERRUPTED = "the search was interrupted, and this is the best design that it had found"
_AT_LIMIT = (
    "the search stopped at the work limit {}, and this is the best design that it had found; "
    "raise that"
)


class Stopped(Exception):
    """The search must end now. The argument is the cause, in words."""


class Effort:
    """The work and the evaluations that are left to a search. Its methods are collective.

    Attributes
    ----------
    searched : Problem
        The problem, with the family of models that designs are ranked by.
    cause : str or None
        Why the search was cut short, if it was.
    spent : array
        The work and the evaluations so far.
    callback : callable or None
        Hears of each design that takes the lead, on the rank that has found it.
    """

    def __init__(
        self, problem: Problem, run: Run, callback: Callable[[Any], None] | None = None
    ) -> None:
        if not (callback is None or callable(callback)):
            raise InputTypeError(
                f"callback must be a function of a design, got {callback!r}", "callback"
            )
        self.problem, self.run, self.callback = problem, run, callback
        self._records: dict[Hashable, float] = {}
        # The other methods sample a model's own levels, so their search must rank by those.
        self.searched = choose_family(problem, run.settings.method == "auto" and not run.settings.h)
        self.cause: str | None = None
        work, evaluations = run.settings.max_work, run.settings.max_evaluations
        self._limits = np.array(
            [work or _DEFAULT_ESTIMATES * DEFAULT_MAX_WORK, evaluations or math.inf]
        )
        self._allowed, self.spent = (1 - _RESERVE) * self._limits, np.zeros(2)
        self._costliest = np.zeros(2)
        self._interrupt, self._termination = threading.Event(), terminating
        # A posterior may need solves to become a prior. Each rank would repeat them in a map.
        self.charge(set_up(problem, None, run.settings, run.team).run.spent())

    @property
    def has_costly_levels(self) -> bool:
        """Whether the model declares that finer levels cost more, as only a slow one does."""
        return bool((family := family_of(self.searched)) and family.gamma)

    @contextmanager
    def searching(self) -> Iterator[None]:
        """End the block early, and quietly, at a limit or on Ctrl-C. A second one ends the run.

        The signal only sets a flag, since an exception is not safe inside compiled code.
        """
        previous = signal.getsignal(signal.SIGINT)
        listens = callable(previous) and threading.current_thread() is threading.main_thread()

        def note(*_: object) -> None:
            self._interrupt.set()
            signal.signal(signal.SIGINT, previous)

        if listens:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        except Stopped as stop:
            self.cause = str(stop)
        except EvaluationLimit:
            self.cause = self._at_limit(1)
        except KeyboardInterrupt:
            if self._interrupt.is_set():
                raise
            self.cause = INTERRUPTED
        finally:
            if listens:
                signal.signal(signal.SIGINT, previous)

    def offer(self, design: Callable[[], Any], merit: float, criterion: Hashable) -> None:
        """Tell `callback` of a feasible design, if it is the best yet by its criterion. Local."""
        if self.callback and merit > self._records.get(criterion, -math.inf):
            self._records[criterion] = merit
            self.callback(design())

    def declare(self, winner: Any) -> None:
        """Tell `callback` of the winner, and of nothing after it."""
        if self.callback:
            self.callback(winner)
        self.callback = None

    def charge(self, cost: Cost) -> None:
        """Count what all ranks have spent together."""
        self.spent += cost
        self.expect(cost)

    def expect(self, cost: Cost) -> None:
        """Reckon with items of this cost."""
        self._costliest = np.maximum(self._costliest, cost)

    @contextmanager
    def preparing(self, design: Any, **changes: Any) -> Iterator[Experiment]:
        """Lend an experiment half of what is left, to prepare a criterion, and count its cost."""
        settings = dataclasses.replace(self.settings(2), method="auto", pilot=None, **changes)
        experiment = set_up(self.searched, design, settings, self.run.team)
        try:
            yield experiment
        except EvaluationLimit:
            self.charge(experiment.run.spent())
            raise
        self.charge(experiment.run.spent())

    def map(
        self,
        stage: str,
        function: Callable[[_Item, Run], _Result],
        items: Sequence[_Item],
        like: Run,
    ) -> Iterator[_Result]:
        """Yield the result of each item, spread over the ranks, or raise `Stopped` on the way.

        An item gets a run `like` the given one, on one rank and with a share of the evaluations.
        Items go in batches that are safe even if each costs twice the costliest thing so far.
        """

        def attempt(item: _Item) -> tuple[list[_Result] | None, Cost]:
            run = dataclasses.replace(like, team=Team(), progress=None)
            found: list[_Result] | None = []
            with suppress(EvaluationLimit), run.allowing(left[1] / count):
                is_ending = self._interrupt.is_set() or self._termination.is_set()
                found = None if is_ending else [function(item, run)]
            return found, run.spent()

        done, work = 0, 0
        while done < len(items):
            left = self._allowed - self.spent
            if left[0] <= work:
                raise Stopped(self._at_limit(0))
            room = (left / np.maximum(2 * self._costliest, 1)).min()
            count = int(np.clip(room, 1, len(items) - done))
            report = self.run.reporter(stage, done, len(items))
            outcomes = self.run.team.map(attempt, items[done : done + count], report)
            for _, cost in outcomes:
                self.charge(cost)
                work = max(work, cost.work)
            for found, _ in outcomes:
                if found is None or (not found and count == 1):
                    raise Stopped(INTERRUPTED if found is None else self._at_limit(1))
                if not found:  # Its share was too small, so it is tried in a smaller batch.
                    self.expect(Cost(0, math.ceil(left[1] / count)))
                    break
                done += 1
                yield found[0]

    def unlimited(self) -> Effort:
        """Return an effort that nothing stops, for work that calls no model."""
        own = copy.copy(self)
        own._allowed, own.spent = np.full(2, math.inf), np.zeros(2)
        own._interrupt = own._termination = threading.Event()
        return own

    def share(self, parts: int) -> Effort:
        """Return the effort of one rank, with one of so many parts of what is left. Local."""
        own = copy.copy(self)
        own.run = dataclasses.replace(self.run, team=Team(), progress=None)
        own._allowed, own.spent = (self._allowed - self.spent) / parts, np.zeros(2)
        return own

    def settings(self, estimates: int) -> Settings:
        """Return settings under which so many further `estimates` keep to the search's limits."""
        left = (self._allowed - self.spent) / estimates
        if left.min() < 1:
            raise Stopped(self._at_limit(int(left.argmin())))
        return self._limited(left)

    def certify(self, designs: list[Any]) -> list[Estimate]:
        """Return estimates from samples that had no part in the search, with all that is left.

        The first is the winner's, which has not converged if the search was cut short.
        """
        estimates, run = [], self.run
        for waiting, design in zip(range(len(designs), 0, -1), designs, strict=True):
            left = self._limits - self.spent
            left[0] = max(left[0], _RESERVE * self._limits[0])  # Work is known only afterwards.
            settings = self._limited(np.maximum(left / waiting, 1))
            experiment = set_up(self.problem, design, settings, run.team, run.progress)
            estimates.append(estimate_eig(experiment))
            self.charge(experiment.run.spent())
        if self.cause:
            cause = ". Also, ".join(filter(None, [self.cause, estimates[0].cause]))
            estimates[0] = dataclasses.replace(estimates[0], converged=False, cause=cause)
        return estimates

    def _limited(self, left: Array) -> Settings:
        stated = self.run.settings
        return dataclasses.replace(
            stated,
            max_work=stated.max_work and left[0],
            max_evaluations=stated.max_evaluations and math.floor(left[1]),
        )

    def _at_limit(self, which: int) -> str:
        key, form = (("max_work", ".3g"), ("max_evaluations", ".0f"))[which]
        return _AT_LIMIT.format(f"{key} = {self._limits[which]:{form}}")
