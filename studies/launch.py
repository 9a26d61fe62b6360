"""Start MPI, and find its launcher. As in `resources`, no numerical library is imported here."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import TracebackType
from typing import Any

from oed.parallel import Announcement, announced, announced_on_this_machine, hide_launcher
from studies.resources import limit_threads, make_caches_writable

OPEN_MPI = "Open MPI"

# What Open MPI 4 (OMPI_) and 5 (PRTE_) need to behave as MPICH does: run as root, start more
# ranks than cores, and not pin two separate jobs to the same first cores.
OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}

#: How long other processes leave the first to explain a failed start. A launcher kills them all
#: as soon as one ends with an error.
_SECONDS_TO_SPEAK = 1.5


class LaunchError(RuntimeError):
    """The ranks cannot work together. The message names the remedy."""


@functools.cache
def world() -> Any:
    """Prepare this process and return the world communicator, or None for a serial run.

    Call it first, before importing NumPy, and pass the result as ``comm``. It gives the process
    one thread and writable caches, and makes an uncaught error on one rank end them all. MPI is
    started only under a launcher, so a serial run neither needs MPI nor waits for it. Collective
    over all launched processes.

    Raises
    ------
    LaunchError
        If the launcher belongs to another MPI than mpi4py does, or mpi4py is missing. Only
        the first process gives the whole message, so that it appears once.
    """
    limit_threads()
    make_caches_writable()
    launched, outcome = announced(), _connection()
    if isinstance(outcome, LaunchError):
        _spare_traceback()
        if launched.rank > 0:
            time.sleep(_SECONDS_TO_SPEAK)
            raise LaunchError(
                f"process {launched.rank} cannot reach the first process, which tells why. To run "
                f"it alone, unset {launched.variable}."
            )
        if not launched.may_be_stale:
            raise outcome
        warnings.warn(f"{outcome} This process runs alone.", RuntimeWarning, stacklevel=2)
        outcome = None
    # After this, DOLFINx or a model's program that starts MPI does so as a process of its own.
    hide_launcher()
    return outcome


def placement() -> tuple[int, int]:
    """Return this process's rank and the number of ranks. One that reaches no other is (0, 1)."""
    comm = _connection()
    return (0, 1) if comm is None or isinstance(comm, LaunchError) else (comm.rank, comm.size)


def local_size() -> int:
    """Return how many ranks share this machine; all of them, unless the launcher tells."""
    size = placement()[1]
    return min(announced_on_this_machine() or size, size)


@functools.cache
def _connection() -> Any:
    """Return the communicator of all launched processes, None if there is one, or the failure."""
    launched = announced()
    _keep_open_mpi_local(launched.size)
    try:
        return None if launched.size == 1 else _join(launched)
    except LaunchError as error:
        return error


def mpi_vendor() -> str:
    """Return the name of the MPI that mpi4py uses, such as "MPICH", without starting it."""
    try:
        import mpi4py

        # If MPI is started later, mpi4py must still end it: it does so after PETSc has ended.
        mpi4py.rc.finalize = True
        initialize, mpi4py.rc.initialize = mpi4py.rc.initialize, False
        try:
            from mpi4py import MPI
        finally:
            mpi4py.rc.initialize = initialize
    except (ImportError, RuntimeError) as error:
        raise LaunchError(
            f"Running on several ranks needs MPI and mpi4py, which cannot be loaded ({error}). "
            "Install them (pip install mpi4py mpich), or run without a launcher."
        ) from error
    return str(MPI.get_vendor()[0])


def find_launcher() -> Path | None:
    """Return the mpirun that belongs to the same MPI as mpi4py, or None if there is none."""
    wants_open_mpi = mpi_vendor() == OPEN_MPI
    # Debian installs each MPI's launcher under a suffix; its plain mpirun may be either.
    names = ("mpirun", "mpiexec", "mpirun.openmpi" if wants_open_mpi else "mpirun.mpich")
    folders = [Path(sys.prefix, "bin"), Path(sys.base_prefix, "bin"), *os.get_exec_path()]
    for folder in map(str, folders):
        for name in names:
            path = shutil.which(name, path=folder)
            if path and _is_open_mpi(path) == wants_open_mpi:
                return Path(path)
    return None


def launch_command() -> list[str]:
    """Return the matching launcher with the settings it needs; append ``-n RANKS PROGRAM``."""
    launcher = find_launcher()
    if launcher is None:
        raise LaunchError(f"No mpirun of {mpi_vendor()} was found. Put it on PATH.")
    if mpi_vendor() != OPEN_MPI:
        return [str(launcher)]
    settings = (f"{name}={value}" for name, value in OPEN_MPI_SETTINGS.items())
    return ["env", *settings, str(launcher)]


def _is_open_mpi(launcher: str) -> bool | None:
    """Ask a launcher whether it is Open MPI's. None means that it does not run at all."""
    try:
        reply = subprocess.run(
            [launcher, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=30,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return any(name in reply.stdout for name in (OPEN_MPI, "OpenRTE"))


def _join(launched: Announcement) -> Any:
    """Start MPI and check that it sees all launched processes."""
    vendor, size = mpi_vendor(), launched.size
    # Under Open MPI's launcher another MPI aborts as it starts, so that case cannot wait.
    if vendor == OPEN_MPI or "OMPI_COMM_WORLD_SIZE" not in os.environ:
        from mpi4py import MPI

        if not MPI.Is_initialized():
            MPI.Init_thread()
        comm = MPI.COMM_WORLD
        if comm.size == size or (size is None and comm.size >= launched.at_least):
            _abort_on_uncaught_error(comm)
            return comm if comm.size > 1 else None
    size = size or launched.at_least
    launcher = find_launcher() or f"<the mpirun of {vendor}>"
    interface = "pmix" if vendor == OPEN_MPI else "pmi2"
    hint = f", or `srun --mpi={interface} ...`" if "SLURM_JOB_ID" in os.environ else ""
    raise LaunchError(
        f"The launcher of these {size} processes does not belong to {vendor}, the MPI of this "
        f"environment, so they cannot reach each other. Use `{launcher} -n {size} ...`{hint}."
    )


def _keep_open_mpi_local(size: int | None) -> None:
    """Spare Open MPI its search for networks when all ranks share one machine.

    The search takes most of its start-up time, and warns about interfaces that it cannot use.
    DOLFINx starts MPI in a serial run too.
    """
    if size == 1:
        settings = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_ess_singleton_isolated": "1"}
    elif os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(size):
        settings = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
    else:
        return
    for name, value in settings.items():
        os.environ.setdefault(name, value)


def _abort_on_uncaught_error(comm: Any) -> None:
    """End every rank when one of them crashes; the others would wait for it for ever."""
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stderr.flush()
        comm.Abort(1)

    sys.excepthook = abort


def _spare_traceback() -> None:
    """Let a script that does not catch a `LaunchError` end with its message alone."""
    report = sys.excepthook

    def tell(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if kind is LaunchError:
            print(f"error: {error}", file=sys.stderr)
        else:
            report(kind, error, trace)

    sys.excepthook = tell
