"""What a search may spend, and its end at a limit or on Ctrl-C."""

from __future__ import annotations

import dataclasses
import math
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from oed.arrays import Array
from oed.estimate import Estimate
from oed.parallel import Team
from oed.run import Cost, Run
from oed.settings import DEFAULT_MAX_WORK, Settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: A search tries hundreds of designs, so by default it gets this many times an estimate's work.
_DEFAULT_ESTIMATES = 10

#: This share of a stated limit is kept for the estimates that certify the winner.
_RESERVE = 0.25

INTERRUPTED = "the search was interrupted, and this is the best design that it had found"
_AT_LIMIT = "the search stopped at {}, and this is the best design that it had found; raise that"


class Stopped(Exception):
    """The search must end now. The argument is the cause, in words."""


class Effort:
    """The work and the evaluations that are left to a search. Its methods are collective.

    Attributes
    ----------
    cause : str or None
        Why the search was cut short, if it was.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.cause: str | None = None
        work, evaluations = run.settings.max_work, run.settings.max_evaluations
        self._limits = np.array(
            [work or _DEFAULT_ESTIMATES * DEFAULT_MAX_WORK, evaluations or math.inf]
        )
        self._allowed, self._spent = (1 - _RESERVE) * self._limits, np.zeros(2)
        self._dearest = np.zeros(2)
        self._interrupt = threading.Event()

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
        except KeyboardInterrupt:
            if self._interrupt.is_set():
                raise
            self.cause = INTERRUPTED
        finally:
            if listens:
                signal.signal(signal.SIGINT, previous)

    def charge(self, cost: Cost) -> None:
        """Count what all ranks have spent together."""
        self._spent += cost
        self._dearest = np.maximum(self._dearest, cost)

    def map(
        self, stage: str, function: Callable[[_Item], tuple[_Result, Cost]], items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """Yield the result of each item, spread over the ranks, or raise `Stopped` on the way.

        Items go in batches that are safe even if each costs twice the dearest thing so far.
        """

        def attempt(item: _Item) -> tuple[_Result, Cost] | None:
            return None if self._interrupt.is_set() else function(item)

        done, each = 0, np.zeros(2)
        while done < len(items):
            left = self._allowed - self._spent
            if self._spent.any() and np.any(left <= each):
                raise Stopped(self._at_limit(int(np.argmax(left <= each))))
            room = (left / np.maximum(2 * self._dearest, 1)).min() if self._dearest.any() else 1
            count = int(np.clip(room, 1, len(items)))
            report = self._reporter(stage, done, len(items))
            outcomes = self.run.team.map(attempt, items[done : done + count], report)
            for outcome in outcomes:
                if outcome is None:
                    raise Stopped(INTERRUPTED)
                self.charge(outcome[1])
                each, done = np.maximum(each, outcome[1]), done + 1
                yield outcome[0]

    def branch(
        self, stage: str, function: Callable[[_Item, Effort], _Result], items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """Yield `function` of each item, which works on one rank with a share of what is left.

        It must return what it has when it is stopped. `Stopped` is raised here after all results.
        """

        def work(item: _Item) -> tuple[_Result, Array, str | None]:
            own = Effort(dataclasses.replace(self.run, team=Team(), progress=None))
            own._interrupt, own._allowed, own._dearest = self._interrupt, share, self._dearest
            return function(item, own), own._spent, own.cause

        share = (self._allowed - self._spent) / max(len(items), 1)
        outcomes = self.run.map(stage, work, items)
        for result, spent, _ in outcomes:
            self._spent += spent
            yield result
        if cause := next((cause for *_, cause in outcomes if cause), None):
            raise Stopped(cause)

    def settings(self, estimates: int = 1) -> Settings:
        """Return settings under which so many further `estimates` keep to the stated limits."""
        settings = self.run.settings
        left = np.maximum(self._limits - self._spent, _RESERVE * self._limits) / estimates
        return dataclasses.replace(
            settings,
            max_work=settings.max_work and left[0],
            max_evaluations=settings.max_evaluations and math.ceil(left[1]),
        )

    def verdict(self, estimate: Estimate) -> Estimate:
        """Return the winner's estimate, which has not converged if the search was cut short."""
        if not self.cause:
            return estimate
        cause = f"{self.cause}. Also, {estimate.cause}" if estimate.cause else self.cause
        return dataclasses.replace(estimate, converged=False, cause=cause)

    def _at_limit(self, which: int) -> str:
        key, form = (("max_work", ".3g"), ("max_evaluations", ".0f"))[which]
        return _AT_LIMIT.format(f"the work limit {key} = {self._limits[which]:{form}}")

    def _reporter(self, stage: str, start: int, total: int) -> Callable[[int], None] | None:
        progress = self.run.progress
        return None if progress is None else lambda done: progress(stage, start + done, total)
