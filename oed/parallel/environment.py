"""Keep a launcher's variables from the programs that a model starts.

A program that is linked to MPI and inherits them takes itself for this very rank, and dies.
"""

from __future__ import annotations

import ctypes
import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

# How to reach the launcher. Only MPI's start needs these.
_CONNECTION = re.compile(
    rb"PMI_(?!RANK$|SIZE$|ID$).+|PMIX_(?!RANK$|MCA_).+|HYDI_.+"
    rb"|OMPI_MCA_(ess(?!_singleton).*|orte_.+|pmix|initial_wdir|num_procs|cpu_type)"
    rb"|OMPI_(APP_CTX_NUM_PROCS|NUM_APP_CTX|FIRST_RANKS|ARGV|COMMAND|FILE_LOCATION)"
)
# Who this rank is. Models may read these, so they stay in `os.environ`.
_IDENTITY = re.compile(
    rb"PMI_(RANK|SIZE|ID)|PMIX_RANK|MPI_LOCAL(NRANKS|RANKID)|PRTE_LAUNCHED"
    rb"|OMPI_(COMM_WORLD_.+|UNIVERSE_SIZE|WORLD_.+)|SLURM_(PROCID|LOCALID|STEP.+)"
)


def hide_launcher() -> dict[bytes, bytes]:
    """Take the launcher out of what child processes inherit; return what was taken."""
    taken = {}
    for name, value in _inherited().items():
        if _CONNECTION.fullmatch(name):
            os.environb.pop(name, None)
        elif not _IDENTITY.fullmatch(name):
            continue
        os.unsetenv(name)
        taken[name] = value
    return taken


@contextmanager
def launcher_hidden() -> Iterator[None]:
    """Hide the launcher for a while, and leave the caller's environment as it was."""
    visible = dict(os.environb)
    taken = hide_launcher()
    try:
        yield
    finally:
        for name, value in taken.items():
            if name in visible:
                os.environb[name] = visible[name]
            os.putenv(name, value)


def _inherited() -> dict[bytes, bytes]:
    """Return the C library's environment. Open MPI adds to it behind `os.environ`'s back."""
    try:
        entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    except ValueError:
        return dict(os.environb)
    lines = itertools.takewhile(bool, map(entries.__getitem__, itertools.count()))
    return dict(line.partition(b"=")[::2] for line in lines)
