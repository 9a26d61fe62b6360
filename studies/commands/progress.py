"""Showing how far a run is: a bar on a terminal, and plain lines in a log."""

from __future__ import annotations

import datetime
import math
import os
import sys
import threading
import time
from typing import Protocol

from oed import InputError
from studies.commands import streams

_VARIABLE, _SECONDS = "OED_PROGRESS_SECONDS", 10.0

#: The pause between lines grows to this share of the time so far, up to so many seconds.
_PAUSE_SHARE, _LONGEST_PAUSE = 0.1, 600.0


class Display(Protocol):
    """A stage may be followed by a semicolon and a remark, such as a search's best design."""

    def update(self, stage: str, done: float, total: float) -> None:
        """Take note of the present stage."""

    def stop(self) -> None:
        """Show nothing until the next `update`."""


def open_display() -> Display:
    """Return what suits standard error."""
    return _Bar() if os.isatty(2) else _Log()


class _Bar:
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[remark]}", markup=False, table_column=Column()),
            console=Console(file=sys.stderr),
            transient=True,
            refresh_per_second=5,
        )
        self._task = self._bar.add_task("", remark="")

    def update(self, stage: str, done: float, total: float) -> None:
        name, _, remark = stage.partition("; ")
        self._bar.update(self._task, description=name, completed=done, total=total, remark=remark)
        self._bar.start()

    def stop(self) -> None:
        self._bar.stop()


class _Log:
    """A thread writes the lines, so that they also come during a long solve."""

    def __init__(self) -> None:
        self._pause, self._start, self._state = _read_pause(), time.monotonic(), ("", 0.0, 0.0)
        self._writer: threading.Thread | None = None
        self._stopped = threading.Event()

    def update(self, stage: str, done: float, total: float) -> None:
        self._state = stage, done, total
        if self._pause and not self._writer:
            self._stopped.clear()
            self._writer = threading.Thread(target=self._write, daemon=True)
            self._writer.start()

    def stop(self) -> None:
        if self._writer:
            self._stopped.set()
            self._writer.join()
            self._writer = None

    def _write(self) -> None:
        while True:
            longer = min(_PAUSE_SHARE * (time.monotonic() - self._start), _LONGEST_PAUSE)
            if self._stopped.wait(max(self._pause, longer)):
                return
            stage, done, total = self._state
            name, *remark = stage.partition("; ")
            clock = datetime.timedelta(seconds=round(time.monotonic() - self._start))
            count = f", {done:.0f} of {total:.0f}" if total > 1 else ""
            streams.say(f"progress: {clock} {name}{count}{''.join(remark)}")


def _read_pause() -> float:
    text = os.environ.get(_VARIABLE) or _SECONDS
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= threading.TIMEOUT_MAX:
        raise InputError(
            f"{_VARIABLE} must be the seconds between lines of progress, or 0 for none; "
            f"got {text!r}"
        )
    return seconds
