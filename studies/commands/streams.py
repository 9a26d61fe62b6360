"""Keep standard output for the result, whatever else the process prints."""

from __future__ import annotations

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from studies.records.wording import printable

_STDOUT, _STDERR = 1, 2
_FORWARDING_SECONDS = 0.05


@contextmanager
def reserved_stdout() -> Iterator[int]:
    """Send all output, that of C libraries too, to standard error; yield the real descriptor."""
    _flush()
    real = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield real
    finally:
        _flush()
        os.dup2(real, _STDOUT)
        os.close(real)


def give_up_stdout() -> None:
    """Send to standard error whatever libraries still print as the process ends."""
    _flush()
    with suppress(OSError):
        os.dup2(_STDERR, _STDOUT)


def write_result(descriptor: int, data: bytes) -> None:
    """Write to the real standard output, at a time when standard error is quiet.

    Open MPI 5 forwards output in chunks, holds back a chunk's unfinished line, and joins that to
    whatever the rank sends next, even on the other stream. It cannot be asked when it is done.
    """
    pause = _FORWARDING_SECONDS if "PRTE_LAUNCHED" in os.environ else 0.0
    _flush()
    time.sleep(pause)
    _write(descriptor, data)
    time.sleep(pause)


def say(message: str) -> None:
    """Print a message on standard error, if that can be done."""
    text = "\n".join(map(printable, message.split("\n"))) + "\n"
    with suppress(OSError):
        _write(_STDERR, text.encode(sys.stderr.encoding or "utf-8", "backslashreplace"))


def _write(descriptor: int, data: bytes) -> None:
    """Write everything, unless the reader has stopped reading, as ``head`` does."""
    with suppress(BrokenPipeError), open(descriptor, "wb", closefd=False) as stream:
        stream.write(data)


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        with suppress(OSError, ValueError):
            stream.flush()
    ctypes.CDLL(None).fflush(None)
