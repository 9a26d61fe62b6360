"""End the programs that a model starts: at a time limit, and when the run is killed.

A signal handler would not do, since it waits for compiled code and never hears of SIGKILL. So the
programs carry a mark in their environment, and a shell waits for this process to end. If that
happens without a farewell, the shell runs this file, which needs only the standard library.
"""

from __future__ import annotations

import atexit
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: Seconds between SIGTERM and SIGKILL, in which a solver may give its licence back.
_GRACE = 2.0

# It goes to the background, so that a model that waits for its own children does not wait for it.
_WAIT = 'exec 3<&0; trap "" HUP INT TERM; (read -r farewell <&3 || exec "$@") &'


class _Watchdog:
    """The mark of this process's programs, and the pipe to the shell that waits."""

    def __init__(self) -> None:
        self.mark, self.users = f"OED_RUN_{secrets.token_hex(8)}", 0
        self.lock = threading.Lock()
        self.pipe: int | None = None

    def start(self) -> None:
        theirs, self.pipe = os.pipe()
        with suppress(OSError):  # The run can do without.
            subprocess.run(
                ["/bin/sh", "-c", _WAIT, "oed", sys.executable, "-I", "-S", __file__, self.mark],
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
                check=False,
            )
        os.close(theirs)


_watchdog = _Watchdog()


@contextmanager
def ending_with_the_run() -> Iterator[None]:
    """Have the programs that start in this block ended if this process is killed."""
    watchdog = _watchdog
    with watchdog.lock:
        if watchdog.pipe is None:
            watchdog.start()
        if not watchdog.users:
            os.environ[watchdog.mark] = "1"
        watchdog.users += 1
    try:
        yield
    finally:
        with watchdog.lock:
            watchdog.users -= 1
            if not watchdog.users:
                os.environ.pop(watchdog.mark, None)


def kill_tree(*roots: int) -> None:
    """Kill processes and their descendants: a solver's command is often only a script."""
    family = list(roots)
    for member in family:
        _send(member, signal.SIGSTOP)  # It must start no others while they are sought.
        for status in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError, IndexError):
                if int(status.read_bytes().rpartition(b")")[2].split()[1]) == member:
                    family.append(int(status.parent.name))
    for member in family:
        _send(member, signal.SIGKILL)


def _send(process: int, number: signal.Signals) -> None:
    with suppress(OSError):
        os.kill(process, number)


def _marked(mark: str) -> list[int]:
    processes = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"{mark}=1".encode() in environment.read_bytes().split(b"\0"):
                processes.append(int(environment.parent.name))
    return processes


def _end_marked(mark: str) -> None:
    for process in _marked(mark):
        _send(process, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE
    while _marked(mark) and time.monotonic() < deadline:
        time.sleep(0.05)
    kill_tree(*_marked(mark))


def _say_farewell() -> None:
    if _watchdog.pipe is not None:
        with suppress(OSError):
            os.write(_watchdog.pipe, b"\n")


def _leave_to_the_parent() -> None:
    """A forked worker must neither keep the pipe open nor say farewell."""
    global _watchdog
    if _watchdog.pipe is not None:
        os.close(_watchdog.pipe)
    _watchdog = _Watchdog()


atexit.register(_say_farewell)
os.register_at_fork(after_in_child=_leave_to_the_parent)

if __name__ == "__main__":
    _end_marked(sys.argv[1])
