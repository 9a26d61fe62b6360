"""Keep ranks that share a working folder from overwriting each other's files.

A model that only reads files, or appends to them, stays where it is. One that is about to write a
file by a relative path, or to start a program, is first moved to its rank's `Twin` of the folder.
Python's audit events tell when that is; a compiled library that writes by itself raises none.
"""

from __future__ import annotations

import atexit
import functools
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oed.parallel.twin import Twin

_STARTS = {"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.fork"}
# Each with the number of paths among its arguments. The last argument may be an open folder.
_CHANGES = {
    **dict.fromkeys(("os.chdir", "os.mkdir", "os.remove", "shutil.rmtree"), 1),
    **dict.fromkeys(("os.rename", "os.link", "os.symlink"), 2),
}
_EVENTS = frozenset({"open", *_STARTS, *_CHANGES})

#: A file that a rank writes this often is a scratch file, not a cache that is filled once.
_REWRITES = 3

_watcher: Scratch | None = None

_inhabited: dict[Path, Twin] = {}
"""Twins that outlast their run, because workers that the model started may still stand in them."""


class Scratch:
    """One rank's files for the length of a `with` block, which is collective."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._twins: dict[Path, Twin] = {}
        self._appended: set[Path] = set()
        self._written: Counter[str] = Counter()

    def __enter__(self) -> Scratch:
        folders = Counter(self._comm.allgather(_working_folder()))
        self._shared = {folder for folder, ranks in folders.items() if folder and ranks > 1}
        for folder in self._shared & _inhabited.keys():
            self._twins[folder] = _inhabited.pop(folder)
            with suppress(OSError):
                self._twins[folder].refresh()
            self._move()
        return self

    def __exit__(self, *_: object) -> None:
        rewritten = [name for name, count in self._written.items() if count >= _REWRITES]
        states = self._comm.allgather((bool(self._twins), rewritten))
        # In turn, so that logs do not interleave, and rank 0's version of a file is the last.
        for rank in reversed([rank for rank, (has_twins, _) in enumerate(states) if has_twins]):
            if rank == self._comm.Get_rank():
                self._hand_back()
            self._comm.Barrier()
        writers = Counter(name for _, names in states for name in names)
        for name in [name for name, ranks in writers.items() if ranks > 1][:1]:
            warnings.warn(
                f"several ranks kept overwriting {name}. If the model reads it back, the result "
                "is wrong: give the file a relative path, so that each rank has its own",
                RuntimeWarning,
                stacklevel=1,
            )

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Follow what is done to files in this block."""
        global _watcher
        _listen()
        before, _watcher = _watcher, self
        try:
            yield
        finally:
            _watcher = before

    def _before(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "subprocess.Popen" and os.path.isabs(arguments[2] or ""):
            return  # The program is given a folder of its own.
        if event in _STARTS:
            self._move()
        elif event in _CHANGES:
            is_in_open_folder = isinstance(arguments[-1], int) and arguments[-1] >= 0
            if not (is_in_open_folder or all(map(os.path.isabs, arguments[: _CHANGES[event]]))):
                self._move()
        elif not isinstance(arguments[0], int) and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            self._before_writing(os.fsdecode(arguments[0]), arguments[2])

    def _before_writing(self, name: str, flags: int) -> None:
        if flags & os.O_APPEND:
            if self._twins:
                self._appended.add(Path(os.path.abspath(name)))
            return
        if not os.path.isabs(name):
            self._move()
        if flags & os.O_TRUNC and os.path.isfile(name):
            self._written[os.path.realpath(name)] += 1
            if len(self._written) > 1000:  # names that never come again must not pile up
                self._written = Counter(dict(self._written.most_common(100)))

    def _move(self) -> None:
        """Go to the twin of the working folder, if other ranks work there too."""
        folder = _working_folder()
        if folder is None or folder not in self._shared or not os.access(folder, os.W_OK):
            return
        if folder not in self._twins:
            self._twins[folder] = Twin(folder, self._comm.Get_rank())
        os.chdir(self._twins[folder].path)

    def _hand_back(self) -> None:
        logs = {file for file in self._appended if str(file) not in self._written}
        for original, twin in self._twins.items():
            folder = twin.original_of(_working_folder() or original)
            try:
                twin.hand_back(logs)
            except OSError as error:
                warnings.warn(
                    f"the model's files stay in {twin.path}: {error}", RuntimeWarning, stacklevel=1
                )
            else:
                if _has_children():
                    _inhabited[original] = twin
                else:
                    twin.remove()
            with suppress(OSError):
                os.chdir(folder)


@functools.cache
def _listen() -> None:
    """Add the hook, which cannot be removed, once and only in a process that has other ranks."""
    sys.addaudithook(_on_event)
    atexit.register(_remove_inhabited)
    os.register_at_fork(after_in_child=_inhabited.clear)


def _remove_inhabited() -> None:
    for twin in _inhabited.values():
        twin.remove()


def _has_children() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    global _watcher
    if event in _EVENTS and (scratch := _watcher) is not None:
        _watcher = None  # Making a twin raises events of its own.
        try:
            scratch._before(event, arguments)
        finally:
            _watcher = scratch


def _working_folder() -> Path | None:
    try:
        return Path.cwd()
    except FileNotFoundError:
        return None
