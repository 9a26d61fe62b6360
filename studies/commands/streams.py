"""Keep standard output for the result, whatever else the process prints."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from studies.records.wording import printable

_STDOUT, _STDERR = 1, 2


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


def write(descriptor: int, data: bytes) -> None:
    """Write everything, unless the reader has stopped reading, as ``head`` does."""
    with suppress(BrokenPipeError), open(descriptor, "wb", closefd=False) as stream:
        stream.write(data)


def say(message: str) -> None:
    """Print a message on standard error, if that can be done."""
    text = "\n".join(map(printable, message.split("\n"))) + "\n"
    with suppress(OSError):
        write(_STDERR, text.encode(sys.stderr.encoding or "utf-8", "backslashreplace"))


def _flush() -> None:
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        with suppress(OSError, ValueError):
            stream.flush()
    ctypes.CDLL(None).fflush(None)
