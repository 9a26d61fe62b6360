"""Ranks that share one solve. The first runs the program, and the others carry out its calls.

So only one rank of a group takes decisions, and no two can disagree on what comes next.
"""

from __future__ import annotations

import math
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from oed.errors import InputError
from oed.parallel.team import portable
from oed.parallel.termination import heeding_termination

#: A rank whose call has failed waits so many seconds for the others, which may be waiting for it.
_PATIENCE = 120.0

#: One that has waited longer than this for a call leaves its core to others.
_EAGER = 0.05

_led: ContextVar[Group | None] = ContextVar("led", default=None)


@dataclass(frozen=True)
class Parts:
    """An object on each rank of a group, for as long as the leader keeps this."""

    number: int


class Group:
    """Its leader calls `keep`, `call` and `add`, which run a function on every rank.

    Each rank's function gets its own part of any argument that is `Parts`. If it raises on any
    rank, the leader raises that.

    Attributes
    ----------
    comm : Parts
        The group's communicator, for a function's own use.
    leaders
        The communicator of all groups' leaders; None on the other ranks.
    calls
        How many there have been.
    """

    def __init__(self, world: Any, size: int) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        own = world.Split(world.rank // size, world.rank)
        self.leaders = world.Split(MPI.UNDEFINED if own.rank else 0, world.rank) or None
        self.size, self.calls, self.comm = size, 0, Parts(0)
        self._comm, self._parts = pkl5.Intracomm(own.Dup()), {0: own}
        self._numbers, self._dropped = count(1), list[int]()
        self._broken: Exception | None = None

    def keep(self, function: Callable[..., Any], *arguments: Any) -> Parts:
        """Leave each rank's result where it is."""
        parts = Parts(next(self._numbers))
        weakref.finalize(parts, self._dropped.append, parts.number)
        self._order(function, arguments, parts.number, False)
        return parts

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the leader's result."""
        return self._order(function, arguments, None, False)

    def add(self, function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        """Return the sum of the ranks' arrays."""
        return np.asarray(self._order(function, arguments, None, True))

    def serve(self) -> None:
        """Carry out the leader's calls until it leaves, and raise the error that it left with."""
        while isinstance(order := self._tell(None), tuple):
            self._run(*order)
        if order is not None:
            raise order

    def dismiss(self, error: BaseException | None) -> None:
        """End the others' `serve`."""
        if not self._broken:
            self._tell(error and portable(error, 0))

    def _order(self, *order: Any) -> Any:
        if self._broken:
            raise self._broken
        self.calls += 1
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        self._tell(order := (*order, dropped))
        result, error = self._run(*order)
        if error:
            raise error
        return result

    def _tell(self, message: Any) -> Any:
        self._meet()
        return self._comm.bcast(message)

    def _run(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        number: int | None,
        adds: bool,
        dropped: list[int],
    ) -> tuple[Any, BaseException | None]:
        for one in dropped:
            self._parts.pop(one, None)
        result, error = None, None
        try:
            own = (self._parts[x.number] if isinstance(x, Parts) else x for x in arguments)
            result = function(*own)
            total = np.zeros(result.shape) if adds and not self._comm.rank else None
        except Exception as failure:
            error = portable(failure, self._comm.rank)
        if not self._meet(_PATIENCE if error else math.inf):
            self._broken = RuntimeError(f"one rank of a shared solve failed alone, with {error!r}")
            raise self._broken
        if error := next(filter(None, self._comm.allgather(error)), None):
            return None, error
        if number:
            self._parts[number] = result
        if adds:
            self._comm.Reduce(np.ascontiguousarray(result), total)
        return total if adds else result, None

    def _meet(self, patience: float = math.inf) -> bool:
        request, start = self._comm.Ibarrier(), time.monotonic()
        while not request.Test():
            if (waited := time.monotonic() - start) > patience:
                return False
            time.sleep(1e-3 * (waited > _EAGER))
        return True


def led() -> Group | None:
    """Return the group that this rank leads, within a block of `grouped`."""
    return _led.get()


@contextmanager
def grouped(world: Any, size: int) -> Iterator[Group | None]:
    """Split the ranks into groups of `size` neighbours, and yield this rank's to its leader.

    The others get None, once their leader has left its block.
    """
    ranks = 1 if world is None else world.size
    if size < 2 or ranks % size:
        remedy = f"Start a multiple of {size}, as with `mpirun -n {size * math.ceil(ranks / size)}`"
        divisors = ", ".join(str(one) for one in range(1, ranks + 1) if ranks % one == 0)
        raise InputError(
            f"{ranks} rank{'s do' if ranks > 1 else ' does'} not divide into groups of {size}. "
            f"{remedy}, or choose from {divisors}.",
            key="ranks_per_solve",
        )
    group = Group(world, size)
    if group.leaders is None:
        with heeding_termination():  # The leader may need them to finish its search.
            group.serve()
        yield None
        return
    token = _led.set(group)
    try:
        yield group
    except BaseException as error:
        group.dismiss(error)
        raise
    finally:
        _led.reset(token)
    group.dismiss(None)
