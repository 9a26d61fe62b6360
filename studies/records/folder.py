"""The folder behind ``--out``.

A command ``sweep`` owns ``sweep.json``, ``sweep.csv`` and its files in ``sweep/``.
"""

from __future__ import annotations

import fcntl
import itertools
import json
import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from oed.errors import InputError
from oed.parallel.launcher import announced
from oed.solves.modules import Listing, Modules
from studies.errors import StudyWarning
from studies.records.files import storing, to_csv, to_json, write_atomically
from studies.records.inputs import Inputs, keep
from studies.records.record import Record, read_record

COMMANDS = ("solve", "refine", "eig", "sweep", "optimize", "select", "pilot", "infer")

_OWN_FILES = (
    "{}.json",
    "{}/design-*.json",
    "{}/details.json",
    "{}.csv",
    "{}/fields*",
    "{}/samples.*",
)
_REPORT_FILES = ("report.html", "plots/oed-*.png", "plots/oed-*.svg")

#: A file is locked, and not the folder: NFS locks only what is open for writing.
_LOCK = ".oed-lock"

#: Lists the modules that the model loaded as it ran, which no fingerprint could know in advance.
_MODULES = ".oed-modules"

_locks: set[int] = set()


def _drop_inherited_locks() -> None:
    """A model's forked worker may outlive the run, and would hold the folder for as long."""
    while _locks:
        # The descriptor stays open, on something harmless, for whoever still means to close it.
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), _locks.pop(), inheritable=False)


os.register_at_fork(after_in_child=_drop_inherited_locks)


class Folder:
    """One run's use of a folder. Only the first rank may call its methods.

    Parameters
    ----------
    path
        The folder.
    header
        The `provenance` of the run.
    """

    def __init__(self, path: Path, header: Record) -> None:
        # A model may change the working folder, and must not take the results along.
        self.path, self.header = path.absolute(), header
        self.command: str = header["command"]
        self._lock: int | None = None
        self._modules: Modules | None = None
        self._listed: Listing = {}
        self._fingerprinted: set[str] = set()

    def open(self, inputs: Inputs, has_comm: bool, modules: Modules | None = None) -> None:
        """Make and lock the folder, set aside what another study or run left, and copy `inputs`.

        Ranks that were given no communicator take the folder in turns.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for the results.", key="out")
        self._modules, self._fingerprinted = modules, set(inputs.files.values())
        with storing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._take(waits=not has_comm and announced().is_one_of_several)
            is_edited = modules is not None and not self._accepts(modules)
            stale = self._files if is_edited else self._stale
            shelf = self._set_aside([file for name in COMMANDS for file in stale(name)])
            if is_edited:
                (self.path / _MODULES).unlink()
            # Finding out now that nothing can be written saves the whole run.
            probe = self.path / ".oed-probe"
            probe.touch()
            probe.unlink()
            keep(inputs, self.path, shelf)

    def close(self) -> None:
        """Let other runs use the folder."""
        if self._lock is not None:
            with suppress(OSError):
                (self.path / _LOCK).unlink()
            _locks.discard(self._lock)
            os.close(self._lock)
            self._lock = None

    def save_modules(self, *others: Listing) -> None:
        """Record the model's modules so far, with those of the other ranks."""
        listing = dict(self._listed)
        for one in (self._modules.listing(), *others) if self._modules else ():
            listing |= {name: it for name, it in one.items() if it[1] not in self._fingerprinted}
        if listing != self._listed:
            write_atomically(self.path / _MODULES, to_json(listing))
            self._listed = listing

    def save(self, record: Record, table: Iterable[Iterable[Any]] | None) -> None:
        """Save the result of the run, and its rows as CSV."""
        write_atomically(self.path / f"{self.command}.json", to_json(record))
        if table is not None:
            write_atomically(self.path / f"{self.command}.csv", to_csv(table))

    def earlier(self, command: str) -> Record | None:
        """Return the result that `command` saved here for this run's problem, if there is one."""
        with suppress(InputError, KeyError, TypeError):
            record = read_record(self.path / f"{command}.json")
            if record["fingerprint"]["study"] == self.header["fingerprint"]["study"]:
                return record
        return None

    def save_part(self, name: str, body: Record) -> None:
        """Save a part of the result under the command's own subfolder."""
        self.save_modules()
        # A list of all designs in each design's file would make the cost quadratic.
        study = {k: v for k, v in self.header["study"].items() if k not in ("sweep", "designs")}
        record = body | self.header | {"study": study}
        write_atomically(self.path / self.command / f"{name}.json", to_json(record))

    def load_part(self, name: str) -> Record | None:
        """Return a part that this very run saved earlier, if there is one."""
        with suppress(InputError):
            record = read_record(self.path / self.command / f"{name}.json")
            if record.get("fingerprint") == self.header["fingerprint"]:
                return record
        return None

    def _take(self, waits: bool) -> None:
        """Lock the folder. A run deletes the file as it ends, so one that waited tries again."""
        while self._lock is None:
            lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            except BlockingIOError:
                os.close(lock)
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another "
                    "folder.",
                    key="out",
                ) from None
            except OSError:
                pass  # Some cluster file systems have no locks.
            with suppress(FileNotFoundError):
                if os.path.samestat((self.path / _LOCK).stat(), os.fstat(lock)):
                    _locks.add(lock)
                    self._lock = lock
                    return
            os.close(lock)

    def _accepts(self, modules: Modules) -> bool:
        """Tell whether the modules are as they were when the folder's results were made."""
        with suppress(ValueError, AttributeError, TypeError):
            file = self.path / _MODULES
            listing = json.loads(file.read_bytes()) if file.exists() else {}
            if modules.accept(listing):
                self._listed = listing
                return True
        return False

    def _files(self, command: str) -> list[Path]:
        return self._find(pattern.format(command) for pattern in _OWN_FILES)

    def _stale(self, command: str) -> list[Path]:
        """Return the files of a command that do not belong beside this run's."""
        files = self._files(command)
        scope = "run" if command == self.command else "study"
        for file in (file for file in files if file.suffix == ".json"):
            with suppress(InputError, KeyError, TypeError):
                theirs = read_record(file)["fingerprint"][scope]
                return [] if theirs == self.header["fingerprint"][scope] else files
        # Files that are not ours are moved only if this run would overwrite them.
        return files if command == self.command else []

    def _set_aside(self, files: list[Path]) -> Path | None:
        if not files:
            return None
        shelves = (self.path / "previous" / str(number) for number in itertools.count(1))
        shelf = next(shelf for shelf in shelves if not shelf.exists())
        # The records go last: after a kill in between they still mark the rest as stale.
        for file in (*self._find(_REPORT_FILES), *reversed(files)):
            target = shelf / file.relative_to(self.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.rename(target)
        warnings.warn(
            f"the results in {self.path} come from another study, model file, geometry, set of "
            f"options or release, so they are not reused. They were moved to {shelf}.",
            StudyWarning,
            stacklevel=1,
        )
        return shelf

    def _find(self, patterns: Iterable[str]) -> list[Path]:
        return [file for pattern in patterns for file in self.path.glob(pattern)]
