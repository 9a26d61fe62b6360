"""A search's best design so far, in its progress and on disk, where a kill cannot take it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from oed.internal import heeding_termination
from studies.analyses.job import Job
from studies.errors import StorageError
from studies.models.base import Design
from studies.records.folder import BEST_SO_FAR
from studies.records.record import strict
from studies.records.wording import describe

#: The file is written at most once in so many seconds, and at each new stage.
_PAUSE = 1.0

#: A line of progress has this many characters of a design.
_LONGEST = 300

_CAUTION = "the search had not ended, so this design has no EIG, and may break a constraint"


class _Leader:
    def __init__(self, job: Job, keys: Sequence[str]) -> None:
        self._job, self._keys, self._progress = job, keys, job.options["progress"]
        self._stage, self._remark = ("preparing the search", 0.0, 1.0), ""
        self._unsaved: dict[str, Any] | None = None
        self._saved_at = -math.inf

    def take(self, design: Design) -> None:
        name = describe(design, self._keys, self._job.units)
        self._remark = f"; best so far: {name[:_LONGEST]}{'...' * (len(name) > _LONGEST)}"
        self._unsaved = {"name": name, "design": design, "converged": False, "cause": _CAUTION}
        self.progress(*self._stage)

    def progress(self, stage: str, done: float, total: float) -> None:
        is_due = stage != self._stage[0] or time.monotonic() - self._saved_at > _PAUSE
        self._stage = stage, done, total
        if self._unsaved and is_due and self._job.folder:
            with suppress(StorageError):  # The result can still be printed.
                self._job.folder.save_part(BEST_SO_FAR, strict(self._unsaved))
            self._unsaved, self._saved_at = None, time.monotonic()
        if self._progress:
            self._progress(stage + self._remark, done, total)


@contextmanager
def following(job: Job, keys: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield the options of a search over these `keys` of a design, which SIGTERM stops."""
    own, last_words = dict[str, Any](), ""
    if job.team.rank == 0:
        leader, command = _Leader(job, keys), job.header["command"]
        own = {"progress": leader.progress, "callback": leader.take}
        last_words = (
            f"terminated. With --out, the best design so far is in {command}/{BEST_SO_FAR}.json "
            f"there, or else in {command}.json.\n"
        )
    with heeding_termination(last_words):
        yield job.options | own
