"""One map over the ranks of a communicator, with a serial stand-in."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from oed.errors import InputError, ModelError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Team:
    """The ranks that work on one problem. Every method, and the `with` block, is collective.

    Ranks on one node take items from a counter in shared memory, so a slow item holds up
    nobody else and no rank is spent on handing out work. Nodes get a share of the items in
    proportion to their ranks.

    Parameters
    ----------
    comm : mpi4py communicator or None
        None means this process alone, and needs no MPI.
    """

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._comm = comm
        self._tickets_drawn = 0

    def __enter__(self) -> Team:
        if self.size > 1:
            from mpi4py import MPI

            self._node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
            self._node_ranks: list[int] = self._node.allgather(self.rank)
            is_leader = self._node.Get_rank() == 0
            self._counter = MPI.Win.Allocate_shared(8 * is_leader, 8, comm=self._node)
            # One epoch for good: in MPICH, taking a lock waits for rank 0 to finish its item.
            self._counter.Lock_all(MPI.MODE_NOCHECK)
            if is_leader:
                zero = np.zeros(1, np.int64)
                self._counter.Put(zero, 0)
                self._counter.Flush(0)
            self._node.Barrier()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing is collective, so it must wait for an exit that every rank is known to take.
        if self.size > 1 and (kind is None or issubclass(kind, InputError | ModelError)):
            self._counter.Unlock_all()
            self._counter.Free()
            self._node.Free()

    def map(
        self,
        function: Callable[[_Item], _Result],
        items: Sequence[_Item],
        report: Callable[[int], None] | None = None,
    ) -> list[_Result]:
        """Return ``[function(item) for item in items]`` on every rank, each computed on one.

        If `function` raises anywhere, every rank raises that exception. `report` hears
        roughly how many items are done.
        """
        results: dict[int, _Result] = {}
        failure: tuple[int, Exception] | None = None
        for index in self._claim(len(items)):
            if failure is not None:
                continue  # Draining the counter stops the other ranks too.
            try:
                results[index] = function(items[index])
            except Exception as error:
                if self.size == 1:
                    raise
                failure = (index, error)
            if report is not None:
                report(index + 1)
        if self.size > 1:
            gathered = self._comm.allgather((results, failure and _portable(*failure)))
            failures = [failed for _, failed in gathered if failed]
            if failures:
                first = min(failures, key=lambda failed: failed[0])
                raise failure[1] if failure and failure[0] == first[0] else first[1]
            for part, _ in gathered:
                results.update(part)
        return [results[index] for index in range(len(items))]

    def on_root(self, function: Callable[[], _Result]) -> _Result:
        """Call `function` on rank 0 alone; every rank gets its result or its exception."""
        if self.size == 1:
            return function()
        result, failure = None, None
        if self.rank == 0:
            try:
                result = function()
            except Exception as error:
                failure = error
        outcome: tuple[_Result, Any] = self._comm.bcast((result, failure and _portable(0, failure)))
        if outcome[1]:
            raise failure or outcome[1][1]
        return outcome[0]

    def gather(self, value: _Result) -> list[_Result]:
        """Return every rank's `value`."""
        return [value] if self.size == 1 else list(self._comm.allgather(value))

    def _claim(self, count: int) -> Iterator[int]:
        """Yield the indices below `count` that this rank wins."""
        if self.size == 1:
            yield from range(count)
            return
        rounds = itertools.product(range(0, count, self.size), self._node_ranks)
        share = [start + rank for start, rank in rounds if start + rank < count]
        # The counter is never reset: each rank draws exactly one ticket past the end.
        first = self._tickets_drawn
        self._tickets_drawn += len(share) + len(self._node_ranks)
        one, ticket = np.ones(1, np.int64), np.zeros(1, np.int64)
        while True:
            self._counter.Fetch_and_op(one, ticket, 0)
            self._counter.Flush(0)
            if ticket[0] - first >= len(share):
                return
            yield share[ticket[0] - first]


def _portable(index: int, error: Exception) -> tuple[int, Exception]:
    """Return the failure in a form that survives the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return index, RuntimeError(f"{type(error).__name__}: {error}")
    return index, error
