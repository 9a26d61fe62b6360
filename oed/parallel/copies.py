"""A private copy of a folder, in which relative paths lead to the same content."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

PREFIX = ".oed-rank-"

#: Beyond these limits files and folders are only linked, so that a copy of a large folder is made
#: in a fraction of a second.
COPIED_BYTES = 64 * 2**20
COPIED_ENTRIES = 2000

#: How many folders up ``..`` may lead.
LEVELS_UP = 4

State = tuple[int, int]
"""A file's size, and the time of its last change."""


class FolderCopy:
    """A copy of `original`, kept inside it so that both are on one file system.

    Attributes
    ----------
    root : Path
        Holds the copy, and links to all that lies above the original.
    path : Path
        The folder to work in.
    """

    def __init__(self, original: Path, rank: int) -> None:
        self._original = original
        self._copied: dict[Path, State] = {}
        self.root = self.path = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{rank}-", dir=original))
        for folder in reversed([original, *original.parents][: LEVELS_UP + 1][:-1]):
            with suppress(OSError), os.scandir(folder.parent) as siblings:
                for entry in islice(siblings, 10 * COPIED_ENTRIES):
                    if entry.name != folder.name:
                        (self.path / entry.name).symlink_to(entry.path)
            self.path /= folder.name
            self.path.mkdir()

    def original_of(self, path: Path) -> Path:
        """Return what a path in the copy stands for. Any other path stands for itself."""
        if not path.is_relative_to(self.root):
            return path
        return Path(os.path.normpath(self._original / os.path.relpath(path, self.path)))

    def refresh(self) -> None:
        """Take in the original's files, nearest and smallest first: scratch files are such."""
        folders, room, count = [(self._original, self.path)], COPIED_BYTES, 0
        for source, target in folders:
            entries = {entry.name: entry for entry in _entries(source)}
            for gone in (Path(entry) for entry in _entries(target) if entry.name not in entries):
                shutil.rmtree(gone, ignore_errors=True)
                if self._copied.pop(gone, None):
                    gone.unlink(missing_ok=True)
            for entry in sorted(entries.values(), key=lambda entry: _state(entry)[0]):
                copy, state, count = target / entry.name, _state(entry), count + 1
                is_wanted = count <= COPIED_ENTRIES and os.access(entry, os.R_OK | os.W_OK)
                is_hidden = entry.name.startswith((".", "__pycache__"))
                if copy.is_symlink():
                    continue
                if is_wanted and entry.is_file(follow_symlinks=False) and state[0] <= room:
                    with suppress(FileNotFoundError):
                        if _state(copy) != state:
                            shutil.copy2(entry, copy)
                        self._copied[copy], room = _state(copy), room - state[0]
                elif is_wanted and entry.is_dir(follow_symlinks=False) and not is_hidden:
                    copy.mkdir(exist_ok=True)
                    folders.append((Path(entry), copy))
                elif not copy.is_dir():
                    copy.unlink(missing_ok=True)
                    copy.symlink_to(entry.path)

    def hand_back(self, logs: Collection[Path]) -> None:
        """Put all that is new or changed in its original's place.

        What was added to the `logs`, which are paths of originals, is added to them.
        """
        for entry in walk(self.root):
            file, state = Path(entry), _state(entry)
            if state == (before := self._copied.get(file, (0, 0))):
                continue
            if entry.is_dir():
                self.original_of(file).mkdir(exist_ok=True)
            elif (original := self.original_of(file)) in logs:
                with file.open("rb") as new, original.open("ab") as log:
                    new.seek(before[0])
                    shutil.copyfileobj(new, log)
            else:
                shutil.copy2(file, original)
            self._copied[file] = state

    def remove(self) -> None:
        """Delete the copy, with whatever has not been handed back."""
        shutil.rmtree(self.root, ignore_errors=True)


def walk(top: Path) -> Iterator[os.DirEntry[str]]:
    """Yield the files and folders below `top`, nearest first. Links and copies are left out."""
    folders = [top]
    for folder in folders:
        for entry in _entries(folder):
            if entry.is_dir(follow_symlinks=False):
                folders.append(Path(entry))
                yield entry
            elif entry.is_file(follow_symlinks=False):
                yield entry


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as listing:
        return [entry for entry in listing if not entry.name.startswith(PREFIX)]
    return []


def _state(file: os.DirEntry[str] | Path) -> State:
    with suppress(FileNotFoundError):
        status = file.stat(follow_symlinks=False)
        return status.st_size, status.st_mtime_ns
    return 0, 0
