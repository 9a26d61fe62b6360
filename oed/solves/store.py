"""The outcomes of one model at one design and resolution.

A store is a folder: ``format-1/DIGEST/WRITER.solves``, and ``WRITER.failures`` and
``WRITER.modules`` beside it. Another format would lie in a folder of its own, so no release
misreads the files of another.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from oed.arrays import Array
from oed.solves.identity import digest
from oed.solves.journal import Journal
from oed.solves.modules import Modules

FORMAT = "format-1"

#: What a solve returned, or what it raised.
Outcome: TypeAlias = Array | BaseException

#: A value's first byte is the size of its little-endian floats, or this for an error's text.
_TEXT = 0


class EarlierFailure(Exception):
    """A solve that failed in an earlier run."""


def has_failed(outcome: Outcome) -> bool:
    """Whether the solve raised, or returned something that is not finite."""
    return isinstance(outcome, BaseException) or not np.isfinite(outcome).all()


class SolveCache:
    """Outcomes by the bytes of theta. Threads may share it.

    Parameters
    ----------
    folder : Path or None
        None keeps only what `hold` is given.
    keeps_failures : bool
        Whether failures outlast the run. Otherwise each run tries them anew: the cause of one that
        stopped a run, such as a missing licence, may have been removed since.
    timeout : float or None
        Failures count only under the time limit that they met.
    modules : Modules or None
        Outcomes count only while these are as they were.
    """

    def __init__(
        self,
        folder: Path | None,
        keeps_failures: bool,
        timeout: float | None,
        modules: Modules | None,
    ) -> None:
        self._solves = self._failures = None
        if folder:
            self._solves = Journal(folder, ".solves", modules)
            if keeps_failures:
                self._failures = Journal(folder, f"-{digest(timeout)[:8]}.failures", modules)
        self._held: dict[bytes, Outcome] = {}
        self._lock = threading.Lock()

    def get(self, key: bytes) -> Outcome | None:
        """Return the outcome, if it is known."""
        if key in self._held:
            return self._held[key]
        for journal in filter(None, (self._solves, self._failures)):
            if value := journal.get(key):
                return _decode(value)
        return None

    def put(self, outcomes: Mapping[bytes, Outcome]) -> None:
        """Write the outcomes down. Failures are held as well."""
        failures = {key: outcome for key, outcome in outcomes.items() if has_failed(outcome)}
        solves = {key: outcome for key, outcome in outcomes.items() if key not in failures}
        with self._lock:
            self._held |= failures
            for journal, entries in ((self._solves, solves), (self._failures, failures)):
                if journal and entries:
                    journal.add({key: _encode(outcome) for key, outcome in entries.items()})

    def hold(self, outcomes: Mapping[bytes, Outcome]) -> None:
        """Keep in memory outcomes that are about to be asked for again."""
        self._held |= outcomes


def _encode(outcome: Outcome) -> bytes:
    if isinstance(outcome, BaseException):
        return bytes([_TEXT]) + f"{type(outcome).__name__}: {outcome}".encode(errors="replace")
    return bytes([outcome.itemsize]) + outcome.astype(f"<f{outcome.itemsize}").tobytes()


def _decode(value: bytes) -> Outcome:
    if value[0] == _TEXT:
        return EarlierFailure(f"{value[1:].decode()} (to try again, delete the *.failures files)")
    return np.frombuffer(value[1:], f"<f{value[0]}")
