"""SIGTERM as a request to end a search. A scheduler sends it some time before it kills a job."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: Seconds from the signal to the end of the process. Slurm waits for 30 by default.
GRACE = 25.0

#: It is set once this process has been asked to end.
terminating = threading.Event()


@contextmanager
def heeding_termination(last_words: str = "") -> Iterator[None]:
    """Let SIGTERM stop the searches in the block, as Ctrl-C does, and end the process later.

    If it has not ended by itself then, it says `last_words`. A handler of the program's own stays
    in charge. A second signal changes nothing, since a scheduler and a launcher may each send one.
    """

    def end() -> None:
        with suppress(OSError):
            os.write(2, last_words.encode(errors="backslashreplace"))
        os._exit(128 + signal.SIGTERM)

    def note(*_: object) -> None:
        if not terminating.is_set():
            terminating.set()
            timer = threading.Timer(GRACE, end)
            timer.daemon = True
            timer.start()

    is_main = threading.current_thread() is threading.main_thread()
    if listens := is_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, note)
    try:
        yield
    finally:
        if listens and not terminating.is_set():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
