"""Hand out items to ranks as they become free, with no rank spent on it."""

from __future__ import annotations

import itertools
from array import array
from collections.abc import Iterator
from typing import Any


class Counter:
    """A counter in the shared memory of each node. Making and freeing it are collective.

    Nodes get a share of the items in proportion to their ranks.
    """

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self._size = comm.Get_size()
        self._tickets_drawn = 0
        self._node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._node_ranks: list[int] = self._node.allgather(comm.Get_rank())
        is_leader = self._node.Get_rank() == 0
        self._window = MPI.Win.Allocate_shared(8 * is_leader, 8, comm=self._node)
        # One epoch for good: in MPICH, taking a lock waits for rank 0 to finish its item.
        self._window.Lock_all(MPI.MODE_NOCHECK)
        if is_leader:
            zero = array("l", [0])
            self._window.Put(zero, 0)
            self._window.Flush(0)
        self._node.Barrier()

    def claim(self, count: int) -> Iterator[int]:
        """Yield the indices below `count` that this rank wins. Every rank must exhaust it."""
        rounds = itertools.product(range(0, count, self._size), self._node_ranks)
        share = [start + rank for start, rank in rounds if start + rank < count]
        # The counter is never reset: each rank draws exactly one ticket past the end.
        first = self._tickets_drawn
        self._tickets_drawn += len(share) + len(self._node_ranks)
        one, ticket = array("l", [1]), array("l", [0])
        while True:
            self._window.Fetch_and_op(one, ticket, 0)
            self._window.Flush(0)
            if ticket[0] - first >= len(share):
                return
            yield share[ticket[0] - first]

    def free(self) -> None:
        """Give the memory and the communicator back."""
        self._window.Unlock_all()
        self._window.Free()
        self._node.Free()
