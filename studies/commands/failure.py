"""End a failed run with one message and the right status, on any number of ranks."""

from __future__ import annotations

import os
import signal
import time
import traceback
from collections.abc import Collection
from pathlib import Path
from typing import Any

from oed import InputError, ModelError, ResolutionLimit
from oed.parallel import announced
from studies.commands.streams import say

DONE, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130

_PATIENCE = 5.0  # Seconds for which a failed rank waits for the others to fail as well.
_TABLES = {"sd": "noise", "cov": "noise", "repeats": "noise", "interest": "estimator"}


def explain(error: Exception, path: Path | None, flags: Collection[str]) -> tuple[int, str]:
    """Return the exit status for an error, and its message with the flag or key at fault."""
    from meshes.errors import GeometryError, MissingDependency
    from studies.errors import StudyError

    status, message = FAILED, str(error)
    if isinstance(error, ResolutionLimit) and error.key == "max_memory":
        status = NOT_CONVERGED  # The study is sound; the machine is too small for it.
    elif isinstance(error, InputError | GeometryError):
        status, key = BAD_INPUT, getattr(error, "key", None)
        if key and not isinstance(error, StudyError):
            name = ".".join(filter(None, (_TABLES.get(key), key)))
            where = f"--{key.replace('_', '-')}" if key in flags or not path else f"{path}: {name}"
            message = f"{where}: {message}"
    elif isinstance(error.__cause__, MissingDependency):
        message = str(error.__cause__)
    elif isinstance(error, ModelError):
        message += _place_in_model(error)
    elif isinstance(error, MemoryError):
        message = "out of memory. Use a larger --tol or --h, or fewer ranks on this machine."
    elif not isinstance(error, OSError | RuntimeError):
        message = f"{type(error).__name__}: {error}. Set OED_TRACEBACK=1 to see where."
    if os.environ.get("OED_TRACEBACK"):
        message += "\n" + "".join(traceback.format_exception(error))
    return status, f"error: {message}"


def report_once(comm: Any, status: int, message: str) -> None:
    """Print the message on one rank. If some ranks have not failed, abort them all.

    ``comm`` must carry no other traffic: ranks that are still working must not mistake these
    calls for their own.
    """
    if comm is None:
        return say(message)
    everyone, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        if everyone.Test():
            if comm.rank == 0:
                say(message)
            return comm.Barrier()  # A launcher kills all ranks when one ends with an error.
        time.sleep(0.01)
    claims = [comm.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
    time.sleep(0.5)
    if any(comm.iprobe() for _ in range(10)):  # A lower rank has failed too, and will speak.
        time.sleep(_PATIENCE)
    say(f"{message} (on rank {comm.rank})")
    time.sleep(0.2)  # Let the launcher pass the message on.
    comm.Abort(status)
    del claims


def end_quietly_on_interrupt() -> None:
    """Make Ctrl-C end the process at once.

    An exception would surface inside compiled code as a traceback, or not at all. Nothing needs
    unwinding, because every file is written atomically.
    """

    def end(*_: object) -> None:
        if announced().rank == 0:
            if os.isatty(2):
                os.write(2, b"\x1b[?25h\n")  # The progress bar hides the cursor.
            say("interrupted. With --out, the same command resumes from what has ended.")
        os._exit(INTERRUPTED)

    signal.signal(signal.SIGINT, end)


def _place_in_model(error: ModelError) -> str:
    """Return the line of the user's own file at which a model raised."""
    frames = traceback.walk_tb(error.__cause__.__traceback__ if error.__cause__ else None)
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in frames
        if frame.f_globals.get("__name__", "").rpartition(".")[2].startswith("_study_")
    ]
    return "".join(places[-1:])
