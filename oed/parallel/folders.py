"""Keep ranks that share a working folder from overwriting each other's files.

The rule: each rank runs the model in its own copy of the folder, and changes go back at the end.
"""

from __future__ import annotations

import atexit
import os
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from oed.parallel.copies import COPIED_ENTRIES, FolderCopy, walk

#: A file that is overwritten this often is a scratch file, not a cache that is filled once.
_REWRITES = 3

#: A look at the files waits for this many times the processor time of the last one.
_IDLE = 50

#: They last as long as the process, since workers that a model started may stand in them.
_copies: dict[Path, FolderCopy] = {}


class _Changes:
    """How the files below a folder change from one look to the next.

    Attributes
    ----------
    grown, overwritten : Counter
        How often a file only gained at its end; and how often it changed otherwise, in place.
    """

    def __init__(self, top: Path, most: int | None = None) -> None:
        self._top, self._most = top, most
        self._seen: dict[str, tuple[os.stat_result, bytes]] = {}
        self.grown: Counter[str] = Counter()
        self.overwritten: Counter[str] = Counter()
        self.look()

    def look(self) -> None:
        """Compare each file with what it was."""
        for entry in islice(walk(self._top), self._most):
            with suppress(OSError):
                if entry.is_file():
                    self._compare(entry.path, entry.stat())

    def scratch_files(self) -> list[str]:
        """Return the files that are overwritten again and again."""
        return [f for f, count in (self.overwritten - self.grown).items() if count >= _REWRITES]

    def _compare(self, file: str, now: os.stat_result) -> None:
        before, ending = self._seen.get(file, (None, None))
        if before and (before.st_size, before.st_mtime_ns) == (now.st_size, now.st_mtime_ns):
            return
        if before and now.st_size > before.st_size and _ending(file, before.st_size) == ending:
            self.grown[file] += 1
        elif before and now.st_ino == before.st_ino:
            self.overwritten[file] += 1
        self._seen[file] = now, _ending(file, now.st_size)


class RankFolder:
    """Where one rank runs the model, for the length of a `with` block, which is collective."""

    def __init__(self, comm: Any, is_private: bool) -> None:
        self._comm, self._is_private = comm, is_private
        self._copy: FolderCopy | None = None
        self._changes: list[_Changes] = []
        self._next_look = 0.0

    def __enter__(self) -> RankFolder:
        self._place = self._original = _working_folder()
        folders = self._comm.allgather(self._original)
        is_shared = folders.count(self._original) > 1 and os.access(self._original, os.W_OK)
        self._needs_copy = self._is_private and is_shared
        self._is_first = folders.index(self._original) == self._comm.Get_rank()
        return self

    def __exit__(self, *_: object) -> None:
        grown, overwritten, collisions = self._findings()
        findings = self._comm.allgather((self._copy is not None, grown, overwritten, collisions))
        have_copies, *names = zip(*findings, strict=True)
        grown, overwritten, collisions = (set().union(*sets) for sets in names)
        # In turn, so that logs do not interleave, and rank 0's version of a file is the last.
        for rank in reversed([rank for rank, has_copy in enumerate(have_copies) if has_copy]):
            if rank == self._comm.Get_rank():
                self._hand_back(logs=grown - overwritten)
            self._comm.Barrier()
        if collisions:
            _warn(
                f"something kept overwriting {min(collisions)}. If the ranks share it and read it "
                "back, the result is wrong: give it a relative path, so that each has its own"
            )

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Run the block in the copy, or wherever the model last went from there."""
        if self._needs_copy:
            self._needs_copy = False
            self._prepare_copy()
        if self._copy is None or not self._place.is_dir():
            yield
            return
        with chdir(self._place):
            try:
                yield
            finally:
                self._place = _working_folder()

    def look(self) -> None:
        """Note how files have changed, if a look is due. It tells a log from a scratch file."""
        if time.monotonic() >= self._next_look:
            start = time.thread_time()
            for changes in self._changes:
                changes.look()
            self._next_look = time.monotonic() + _IDLE * (time.thread_time() - start)

    def _prepare_copy(self) -> None:
        original = self._original
        try:
            if original not in _copies or not _copies[original].path.is_dir():
                _copies[original] = FolderCopy(original, self._comm.Get_rank())
            _copies[original].refresh()
        except OSError as error:
            _warn(f"the ranks share {original}, since it cannot be copied: {error}")
            return
        self._copy, self._place = _copies[original], _copies[original].path
        self._changes = [_Changes(self._copy.root)]
        # Only an absolute path leads out of the copy.
        self._changes += [_Changes(original, COPIED_ENTRIES // 10)] if self._is_first else []

    def _findings(self) -> tuple[set[Path], set[Path], set[Path]]:
        """Return the files that grew and were overwritten in the copy, and those that collide."""
        if self._copy is None:
            return set(), set(), set()
        own, *shared = self._changes
        own.look()
        return (
            {self._copy.original_of(Path(file)) for file in own.grown},
            {self._copy.original_of(Path(file)) for file in own.overwritten},
            {Path(f) for one in shared for f in one.scratch_files()},
        )

    def _hand_back(self, logs: set[Path]) -> None:
        assert self._copy is not None
        try:
            self._copy.hand_back(logs)
        except OSError as error:
            del _copies[self._original]
            _warn(f"the model's files stay in {self._copy.path}: {error}")
        with suppress(OSError):
            os.chdir(self._copy.original_of(self._place))


def _ending(file: str, size: int) -> bytes:
    with open(file, "rb") as stream:
        stream.seek(start := max(size - 256, 0))
        return stream.read(size - start)


def _working_folder() -> Path:
    """Return the working folder, or a path that is none if it has been deleted."""
    try:
        return Path.cwd()
    except FileNotFoundError:
        return Path(os.devnull, "deleted")


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=1)


@atexit.register
def _remove_copies() -> None:
    for copy in _copies.values():
        copy.remove()


os.register_at_fork(after_in_child=_copies.clear)
