"""What a level will take, and what this process may have."""

from __future__ import annotations

import math
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

#: Of the memory that is free, this much may be planned for.
_USABLE = 0.8

# Fitted to whole runs on bars of 10,000 to 600,000 unknowns; `benchmarks/geometry.py` prints the
# estimates beside the measurements. Bases and matrices grow with the unknowns. Factors grow a
# little faster in 2-D, and like the power 4/3 in 3-D.
_BYTES_PER_UNKNOWN = {2: 2600.0, 3: 4000.0}
_FACTOR_BYTES = {2: 40.0, 3: 75.0}
_FILL = {2: 1.2, 3: 4 / 3}
_SECONDS_PER_UNKNOWN = {2: 6e-5, 3: 1.5e-4}
_FACTOR_SECONDS = {2: 2e-8, 3: 3e-10}

_CONTROL_GROUPS = (
    ("", "memory.max", "memory.current"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
)


class Cost(NamedTuple):
    """What one level is expected to take; the time is that of one ordinary core."""

    unknowns: int
    bytes: float
    seconds: float

    @classmethod
    def of(cls, dim: int, nodes: int, deforms: bool, conducts: bool = True) -> Cost:
        """Estimate it from the number of nodes."""
        unknowns = nodes * (conducts + dim * deforms)
        # The temperature needs a factor for each of about three bands of frequencies.
        fill, flops = (
            3 * conducts * nodes**power + deforms * dim**blocks * nodes**power
            for power, blocks in ((_FILL[dim], 2), (dim / 2 + 0.5, 3))
        )
        return cls(
            unknowns,
            _BYTES_PER_UNKNOWN[dim] * unknowns + _FACTOR_BYTES[dim] * fill,
            _SECONDS_PER_UNKNOWN[dim] * unknowns + _FACTOR_SECONDS[dim] * flops,
        )


class Allowance(NamedTuple):
    """The bytes that this process may take in all, and how many processes share its machine."""

    limit: float = math.inf
    sharers: int = 1

    def left(self) -> float:
        """Return how many more bytes it may take now."""
        return max(min(self.limit - _resident(), _USABLE * free_bytes() / self.sharers), 0.0)


def _resident() -> float:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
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
