"""What a level will take, and what this process may have."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oed.errors import ResolutionLimit

#: Of the memory that is free, this much may be planned for.
_USABLE = 0.8

#: An estimate may be high by this factor, so such a level is still tried.
_DOUBT = 1.2

#: A level that is expected to take fewer bytes than this is not worth enforcing a limit on.
_HARMLESS = 1e8

# Fitted to whole runs; `benchmarks/geometry.py` prints the estimates beside the measurements. Bases
# grow with the unknowns, and matrices with their entries. Factors grow a little faster in 2-D, and
# like the power 4/3 in 3-D.
_BYTES_PER_UNKNOWN, _BYTES_PER_ENTRY = 1400.0, 36.0
_FACTOR_BYTES = {2: 25.0, 3: 60.0}
_FILL = {2: 1.2, 3: 4 / 3}
_SECONDS_PER_UNKNOWN, _SECONDS_PER_ENTRY = {2: 1.2e-5, 3: 3e-5}, 1e-6
_FACTOR_SECONDS = {2: 1e-8, 3: 1e-10}

#: The heat equation has several matrices, and a factor for each band of frequencies. Multigrid
#: takes the bands in turn, and needs the second figure times that memory.
_BANDS, _IN_TURN = 4, 0.5

_MANY_CELLS, _MANY_UNKNOWNS = {2: 100_000, 3: 20_000}, {2: 300_000, 3: 80_000}

#: The share of a solve that stays with the first rank of a group.
_UNSHARED = 0.25

_RESIDENT, _DATA = 1, 5

_CONTROL_GROUPS = (
    ("", "memory.max", "memory.current"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def has_many_cells(dim: int, cells: int) -> bool:
    """Tell whether a mesh is so fine that no solve on it is cheap."""
    return cells >= _MANY_CELLS[dim]


def is_iterative(dim: int, cells: int, unknowns: int) -> bool:
    """Tell whether a field is solved by multigrid.

    Few cells of a high degree have small factors, and are too stretched for its smoother.
    """
    return has_many_cells(dim, cells) and unknowns >= _MANY_UNKNOWNS[dim]


class LevelCost(NamedTuple):
    """What one level is expected to take; the time is that of one ordinary core."""

    unknowns: int
    bytes: float
    seconds: float
    is_iterative: bool = False

    @classmethod
    def of(cls, dim: int, cells: int, degree: int, nodes: int, fields: Sequence[int]) -> LevelCost:
        """Estimate it for `fields` with so many components."""
        size = seconds = 0.0
        for parts in fields:
            copies, unknowns = _BANDS if parts == 1 else 1, parts * nodes
            entries = (
                copies * parts * unknowns * (11 + 4 * degree**2 if dim == 3 else 5 * degree + 2)
            )
            is_factored = not is_iterative(dim, cells, unknowns)
            kept = entries if is_factored or parts > 1 else _IN_TURN * entries
            size += _BYTES_PER_UNKNOWN * unknowns + _BYTES_PER_ENTRY * kept
            seconds += _SECONDS_PER_UNKNOWN[dim] * unknowns + _SECONDS_PER_ENTRY * entries
            if is_factored:
                size += _FACTOR_BYTES[dim] * parts**2 * nodes ** _FILL[dim]
                seconds += _FACTOR_SECONDS[dim] * copies * parts**3 * nodes ** (dim / 2 + 0.5)
        return cls(
            sum(fields) * nodes, size, seconds, is_iterative(dim, cells, max(fields) * nodes)
        )

    def among(self, ranks: int) -> LevelCost:
        """Return that to the first of so many ranks, which share the matrices."""
        share = _UNSHARED + (1 - _UNSHARED) / ranks
        return self._replace(bytes=share * self.bytes, seconds=share * self.seconds)


class Allowance(NamedTuple):
    """The bytes that this process may take in all, and how many processes share its machine."""

    limit: float = math.inf
    sharers: int = 1

    def left(self) -> float:
        """Return how many more bytes it may take now."""
        return max(min(self.limit - _held(_RESIDENT), _USABLE * free_bytes() / self.sharers), 0.0)

    @contextmanager
    def kept_to(self, cost: LevelCost) -> Iterator[None]:
        """Raise `ResolutionLimit` once the work on a level asks for more than is left.

        An estimate may be low. Past a container's limit the process would be killed, with all that
        it has found; so the kernel is told to refuse the allocation instead.
        """
        before = resource.getrlimit(resource.RLIMIT_DATA)
        if cost.bytes > _HARMLESS and _held(_DATA):
            np.ones((256, 256)) @ np.ones((256, 256))  # BLAS cannot do without its first buffer.
            most = int(_held(_DATA) + self.left())
            if before[0] == resource.RLIM_INFINITY or most < before[0]:
                resource.setrlimit(resource.RLIMIT_DATA, (most, before[1]))
        try:
            yield
        except MemoryError:
            raise _refusal(cost, "more memory than is") from None
        finally:
            resource.setrlimit(resource.RLIMIT_DATA, before)

    def require(self, cost: LevelCost) -> None:
        """Raise `ResolutionLimit` for a level that is not expected to fit."""
        if cost.bytes > _DOUBT * (left := self.left()):
            needs = f"about {cost.bytes / 1e9:.2g} GB of memory, and {left / 1e9:.2g} GB are"
            raise _refusal(cost, needs)


def _refusal(cost: LevelCost, needs: str) -> ResolutionLimit:
    return ResolutionLimit(
        f"a level of {cost.unknowns:,} unknowns needs {needs} left to this process. Raise "
        "max_memory if it is set, use fewer ranks on this machine, or use a coarser mesh.",
        key="max_memory",
    )


def _held(column: int) -> float:
    """Return one of the sizes that the kernel keeps of this process."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[column]) * resource.getpagesize()
    return 0.0


def free_bytes(root: Path = Path("/")) -> float:
    """Return the least that the machine, any control group above us and `ulimit -v` leave."""
    free = [float(os.sysconf("SC_PHYS_PAGES") * resource.getpagesize())]
    with suppress(OSError, IndexError):
        free.append(
            1024 * int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with suppress(OSError):
        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int((root / "proc/self/statm").read_text().split()[0])
            free.append(most - pages * resource.getpagesize())
    lines = []
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for controller, limit, usage in _CONTROL_GROUPS:
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents) if controller in controllers.split(",") else ():
                folder = root / "sys/fs/cgroup" / controller / group
                with suppress(OSError, ValueError):  # No limit is written "max".
                    most, used = (int((folder / name).read_text()) for name in (limit, usage))
                    free.append(most - used + _reclaimable(folder))
    return min(free)


def _reclaimable(folder: Path) -> int:
    """Return what a control group and those below it hold of files, and give up when needed."""
    with suppress(OSError):
        entries = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        # In version 1, only the entries called "total_" include the groups below.
        kinds = ("active_file", "inactive_file", "slab_reclaimable")
        return sum(int(entries.get(f"total_{kind}", entries.get(kind, 0))) for kind in kinds)
    return 0
