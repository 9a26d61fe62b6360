"""Telling the user why a first run is slow."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from oed.parallel.launcher import announced

_MESSAGE = "oed: compiling its inner loops for this processor; later runs find them in a cache"

#: Seconds of compiling that are still to pass in silence.
_patience = 2.0


@contextmanager
def compiling() -> Iterator[None]:
    """Count the time, and speak once, on stderr of the first rank, when it has become long."""
    global _patience
    if announced().rank > 0 or _patience == math.inf:
        yield
        return
    timer, start = threading.Timer(max(_patience, 0), _speak), time.monotonic()
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _patience -= time.monotonic() - start


def _speak() -> None:
    global _patience
    _patience = math.inf
    with suppress(OSError, ValueError, AttributeError):  # It may be closed, or None.
        sys.stderr.write(_MESSAGE + "\n")
        sys.stderr.flush()
