"""What a launcher has told this process, in its environment, about the others."""

from __future__ import annotations

import functools
import os
import re
from pathlib import Path
from typing import NamedTuple

# The variables that hold (rank, size) under Open MPI, MPICH and its relatives, srun, MPICH's
# -pmi-port, and a bare PMIx. The last two leave the size to MPI.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", None),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", None),
)
_OF_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")


class Announcement(NamedTuple):
    """A process's place among those that were launched.

    Attributes
    ----------
    size
        None if only MPI can tell.
    variable
        The one that holds the rank.
    may_be_stale
        Whether the process may merely have inherited this from a shell.
    """

    rank: int = 0
    size: int | None = 1
    variable: str = ""
    may_be_stale: bool = False

    @property
    def at_least(self) -> int:
        """The fewest processes that there can be."""
        return max(self.size or 1, self.rank + 1, _count("MPI_LOCALNRANKS") or 1)

    @property
    def is_one_of_several(self) -> bool:
        """Whether other processes are known to run the same program."""
        return self.at_least > 1 and not self.may_be_stale


@functools.cache
def announced() -> Announcement:
    """Return what the launcher says. Without one, the process is the first of one."""
    by_mpirun = any(name in os.environ for name in _OF_MPIRUN)
    # `srun --pty bash` is a task of its own, and all that is typed there inherits its place.
    if "SLURM_PTY_PORT" in os.environ and not by_mpirun and not _is_slurm_task():
        return Announcement()
    for rank_name, size_name in _VARIABLES:
        rank, size = _count(rank_name), _count(size_name) if size_name else None
        if rank is not None and (size or not size_name):
            may_be_stale = rank_name == "SLURM_PROCID" and not _is_slurm_task()
            return Announcement(rank, size, rank_name, may_be_stale)
    return Announcement()


def announced_on_this_machine() -> int | None:
    """Return the most processes that the launcher may have put on this machine, if it tells."""
    # Slurm lists all nodes, as in "4(x2),3".
    per_node = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_mpirun = _count("OMPI_COMM_WORLD_LOCAL_SIZE") or _count("MPI_LOCALNRANKS")
    return by_mpirun or max(map(int, per_node), default=None)


def _count(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() else None


def _is_slurm_task() -> bool:
    """Tell whether Slurm's step daemon started this process, with no terminal in between."""
    process = os.getpid()
    while process > 0:
        try:
            name, _, fields = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")
        except OSError:
            return False
        _, parent, _, _, terminal, *_ = fields.split()
        if name.endswith(b"(slurmstepd"):
            return True
        if int(terminal):
            return False
        process = int(parent)
    return False
