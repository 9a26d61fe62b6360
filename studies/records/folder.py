"""The folder behind ``--out``.

A command ``sweep`` owns ``sweep.json``, ``sweep.csv`` and its files in ``sweep/``. A run moves no
other command's files, and its own command's only once it has a result to put in their place.
"""

from __future__ import annotations

import fcntl
import itertools
import json
import os
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from oed import InputError
from oed.internal import Listing, Modules
from oed.parallel import announced
from studies.errors import warn
from studies.files import storing, to_csv, to_json, write_atomically
from studies.inputs import Contents, Inputs, keep, read_files
from studies.records.record import Record, extend, limits_of, read_record, still_serves

COMMANDS = ("solve", "refine", "eig", "sweep", "optimize", "select", "pilot", "infer", "explain")

UNFINISHED = "sweep/unfinished"
"""Lists the designs of a sweep from its start to its end."""

BEST_SO_FAR = "best-so-far"
"""The part that holds a search's leading design, until there is a result."""

#: Lists the results in the order in which they were made, which a copy's dates would not tell.
_ORDER = "oed.order"

_OWN_FILES = ("{}.json", "{}/details.json", "{}.csv", "{}/fields*", "{}/samples.*", "{}/plot-*")
_REPORT_FILES = ("report.html", "plots/oed-*.png", "plots/oed-*.svg", "plots/oed-*.csv")

#: A file is locked, and not the folder: NFS locks only what is open for writing.
_LOCK = ".oed-lock"

#: For each problem, the versions of the modules that its model loaded as it ran, which no
#: fingerprint could know in advance.
_MODULES = ".oed-modules"

_locks: set[int] = set()


def _drop_inherited_locks() -> None:
    """A model's forked worker may outlive the run, and would hold the folder for as long."""
    while _locks:
        # The descriptor stays open, on something harmless, for whoever still means to close it.
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), _locks.pop(), inheritable=False)


os.register_at_fork(after_in_child=_drop_inherited_locks)


def read_order(folder: Path) -> list[str]:
    """Return the names of the results' files, the oldest first. Those of old releases lack."""
    with suppress(OSError, ValueError):
        return (folder / _ORDER).read_text(encoding="ascii").split()
    return []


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
        self._versions: dict[str, dict[str, Listing]] = {}
        self._listed: Listing = {}
        self._fingerprinted: set[str] = set()
        self._uncopied: tuple[Inputs, Contents] | None = None
        self._has_room = False
        self._shelf: Path | None = None

    def open(self, inputs: Inputs, has_comm: bool, modules: Modules | None = None) -> Record:
        """Make and lock the folder, and return the run's fingerprints, which now cover `modules`.

        Ranks that were given no communicator take the folder in turns.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a folder for the results.", key="out")
        self._modules, self._fingerprinted = modules, set(inputs.files.values())
        with storing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._take(waits=not has_comm and announced().is_one_of_several)
            if modules and (version := self._choose_version(modules)):
                extend(self.header, self.header["fingerprint"], version)
            # Finding out now that nothing can be written saves the whole run.
            probe = self.path / ".oed-probe"
            probe.touch()
            probe.unlink()
            self._uncopied = inputs, read_files(inputs)
            if not self._results():  # Otherwise the copy is theirs until there is a new one.
                self._copy_inputs(None)
        return dict(self.header["fingerprint"])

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
            self._listed.update(listing)
            write_atomically(self.path / _MODULES, to_json(self._versions))

    def outdated(self) -> list[Path]:
        """Return the files of this command, unless they are of this very run."""
        with suppress(InputError, KeyError, TypeError):
            theirs = read_record(self.path / f"{self.command}.json")["fingerprint"]
            if theirs == self.header["fingerprint"]:
                return []
        return self._find(pattern.format(self.command) for pattern in _OWN_FILES)

    def make_room(self, outdated: list[Path] | None = None) -> None:
        """Set aside what this run's result replaces. Call it once that result exists."""
        if not self._has_room:
            with storing(self.path):
                self._set_aside(self.outdated() if outdated is None else outdated)
            self._has_room = True

    def save(
        self,
        record: Record,
        table: Iterable[Iterable[Any]] | None,
        outdated: list[Path] | None = None,
    ) -> None:
        """Save the result of the run, and its rows as CSV, in place of the `outdated` files."""
        name = f"{self.command}.json"
        write_atomically(self.path / name, to_json(record), before=lambda: self.make_room(outdated))
        self.mark_latest(name)
        with suppress(OSError):
            (self.path / self.command / f"{BEST_SO_FAR}.json").unlink()
        if table is not None:
            write_atomically(self.path / f"{self.command}.csv", to_csv(table))
        with storing(self.path):
            self._copy_inputs(self._shelf if self._results() == [self.command] else None)
        if self._shelf:
            warn(
                f"the earlier results of {self.command} in {self.path} come from another study, "
                f"model file, geometry, set of options or release. They were moved to "
                f"{self._shelf}."
            )

    def amend(self, record: Record) -> None:
        """Save a fuller version of the result that this run has saved."""
        write_atomically(self.path / f"{self.command}.json", to_json(record))

    def mark_latest(self, name: str) -> None:
        """Record that the file `name` holds the newest result."""
        names = [*(one for one in read_order(self.path) if one != name), name]
        kept = (f"{one}\n" for one in names if (self.path / one).exists())
        write_atomically(self.path / _ORDER, "".join(kept).encode())

    def earlier(self, command: str) -> Record | None:
        """Return the result that `command` saved here for this run's problem, if there is one."""
        with suppress(InputError, KeyError, TypeError):
            record = read_record(self.path / f"{command}.json")
            if record["fingerprint"]["study"] == self.header["fingerprint"]["study"]:
                return record
        return None

    def save_part(self, name: str, body: Record, is_held_back: bool = False) -> None:
        """Save a part of the result under the command's own subfolder.

        One that a limit may have held back says under which limits it was made.
        """
        self.save_modules()
        # A list of all designs in each design's file would make the cost quadratic.
        study = {k: v for k, v in self.header["study"].items() if k not in ("sweep", "designs")}
        limits = limits_of(self.header) if is_held_back else None
        record = body | self.header | {"study": study, "limits": limits}
        write_atomically(self.path / self.command / f"{name}.json", to_json(record))

    def load_part(self, name: str, key: str | None = None) -> Record | None:
        """Return a part that this very run saved earlier, or any run under this `key`."""
        with suppress(InputError):
            record = read_record(self.path / self.command / f"{name}.json")
            if record.get("fingerprint") == self.header["fingerprint"]:
                return record
            if key and record.get("key") == key and still_serves(record, self.header):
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

    def _choose_version(self, modules: Modules) -> str:
        """Return the name of the recorded version of the modules that holds, or of a new one.

        The first one's is empty, which leaves the fingerprints those of a run without a folder.
        """
        problem, file = self.header["fingerprint"]["problem"], self.path / _MODULES
        new = secrets.token_hex(4)
        try:
            self._versions = json.loads(file.read_bytes()) if file.exists() else {}
            versions = self._versions.setdefault(problem, {"": {}})
            name = next((name for name, one in versions.items() if modules.accept(one)), new)
        except (ValueError, AttributeError, TypeError):
            self._versions, name = {problem: {}}, new
        self._listed = self._versions[problem].setdefault(name, {})
        if name == new:
            write_atomically(file, to_json(self._versions))
        return name

    def _results(self) -> list[str]:
        return [command for command in COMMANDS if (self.path / f"{command}.json").exists()]

    def _copy_inputs(self, shelf: Path | None) -> None:
        if self._uncopied:
            keep(*self._uncopied, self.path, shelf)
            self._uncopied = None

    def _set_aside(self, files: list[Path]) -> None:
        if not files:
            return
        shelves = (self.path / "previous" / str(number) for number in itertools.count(1))
        self._shelf = next(shelf for shelf in shelves if not shelf.exists())
        # The record goes last: after a kill in between, it still marks the rest as outdated.
        for file in (*self._find(_REPORT_FILES), *reversed(files)):
            target = self._shelf / file.relative_to(self.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.rename(target)

    def _find(self, patterns: Iterable[str]) -> list[Path]:
        return [file for pattern in patterns for file in self.path.glob(pattern)]
