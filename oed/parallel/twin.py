"""A private stand-in for a folder, in which relative paths lead to the same content."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path

PREFIX = ".oed-rank-"

#: A file that is copied can be overwritten without harm to other ranks. Beyond these limits files
#: and folders are only linked, so that a twin of a large folder is made in a fraction of a second.
COPIED_BYTES = 64 * 2**20
COPIED_ENTRIES = 2000

#: How many folders up ``..`` may lead.
LEVELS_UP = 4


class Twin:
    """A copy of `original`, kept inside it so that both are on one file system.

    Attributes
    ----------
    path : Path
        The folder to work in.
    """

    def __init__(self, original: Path, rank: int) -> None:
        self._original = original
        self._copied: dict[Path, tuple[int, int]] = {}
        self._root = self.path = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{rank}-", dir=original))
        try:
            for folder in reversed([original, *original.parents][: LEVELS_UP + 1][:-1]):
                self._link_siblings(folder)
                self.path /= folder.name
                self.path.mkdir()
            self.refresh()
        except OSError:
            self.remove()
            raise

    def original_of(self, path: Path) -> Path:
        """Return what a path in the twin stands for. Any other path stands for itself."""
        if not path.is_relative_to(self._root):
            return path
        return Path(os.path.normpath(self._original / os.path.relpath(path, self.path)))

    def hand_back(self, logs: Collection[Path]) -> None:
        """Put all that is new or changed in its original's place.

        What was added to the `logs` is added to their originals, so that no rank's lines are lost.
        """
        for folder, _, names in os.walk(self._root):
            self.original_of(Path(folder)).mkdir(exist_ok=True)
            for file in (Path(folder, name) for name in names):
                before = self._copied.get(file)
                if file.is_symlink() or not file.is_file() or before == _state(file):
                    continue
                if file in logs:
                    with file.open("rb") as new, self.original_of(file).open("ab") as log:
                        new.seek(before[0] if before else 0)
                        shutil.copyfileobj(new, log)
                else:
                    shutil.copy2(file, self.original_of(file))
                self._copied[file] = _state(file)

    def remove(self) -> None:
        """Delete the twin, with whatever has not been handed back."""
        shutil.rmtree(self._root, ignore_errors=True)

    def refresh(self) -> None:
        """Take in the original's files, nearest and smallest first: scratch files are such."""
        folders, room, count = deque([(self._original, self.path)]), COPIED_BYTES, 0
        while folders:
            source, target = folders.popleft()
            with os.scandir(source) as listing:
                entries = [entry for entry in listing if not entry.name.startswith(PREFIX)]
            for entry in sorted(entries, key=_size):
                copy, count = target / entry.name, count + 1
                is_wanted = count <= COPIED_ENTRIES and os.access(entry, os.R_OK | os.W_OK)
                if copy.is_symlink():
                    continue
                if is_wanted and entry.is_file(follow_symlinks=False) and _size(entry) <= room:
                    with suppress(FileNotFoundError):
                        if self._copied.get(copy) != _state(Path(entry)):
                            shutil.copy2(entry, copy)
                        self._copied[copy] = _state(copy)
                        room -= _size(entry)
                elif is_wanted and entry.is_dir(follow_symlinks=False) and entry.name[0] != ".":
                    copy.mkdir(exist_ok=True)
                    folders.append((Path(entry), copy))
                elif not copy.exists():
                    copy.symlink_to(entry.path)

    def _link_siblings(self, folder: Path) -> None:
        with suppress(PermissionError), os.scandir(folder.parent) as entries:
            for entry in islice(entries, 10 * COPIED_ENTRIES):
                if entry.name != folder.name:
                    (self.path / entry.name).symlink_to(entry.path)


def _size(entry: os.DirEntry[str]) -> int:
    try:
        return entry.stat(follow_symlinks=False).st_size
    except FileNotFoundError:
        return 0


def _state(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
