"""Save each design of a sweep as it ends, and find it again in any sweep that has it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from oed import Check, Estimate, InputError
from oed.internal import is_finished
from studies.files import append_atomically, storing, to_csv, to_json, write_atomically
from studies.records.folder import UNFINISHED, Folder
from studies.records.outcomes import is_undecided
from studies.records.record import (
    Record,
    estimate_key,
    fingerprint,
    read_record,
    still_serves,
    strict,
)
from studies.records.rows import COLUMNS, design_keys, design_table


def saved_parts(folder: Path) -> Iterator[tuple[Path, Record]]:
    """Yield each file of an estimate or of checks, and what it holds: nothing, if it is damaged."""
    for kind in "design", "checks":
        for path in sorted(folder.glob(f"sweep/{kind}-[0-9]*.json")):
            yield path, _read(path)


def read_estimate(part: Record) -> Estimate | None:
    """Return the estimate in a design's file, unless it is damaged."""
    with suppress(KeyError, TypeError, AttributeError):
        return Estimate.from_dict(part)
    return None


def read_checks(part: Record) -> tuple[Check, ...] | None:
    """Return the checks in their file, unless it is damaged."""
    with suppress(KeyError, TypeError, ValueError):
        exact = ({key: float(one[key]) for key in ("value", "error")} for one in part["checks"])
        return tuple(Check(**one | more) for one, more in zip(part["checks"], exact, strict=True))
    return None


class FolderCheckpoint:
    """The ``checkpoint`` of `oed.compare`. Only the first rank may call its methods.

    Each estimate has a file, and is found by a key that stands for all that it depends on. The
    number in the file's name means nothing. What a limit held back is computed again once a limit
    is raised.

    Attributes
    ----------
    resumed
        How many designs an earlier run had finished.
    """

    def __init__(self, folder: Folder, designs: Sequence[Record], names: Sequence[str]) -> None:
        self._folder, self._designs, self._names = folder, designs, names
        self._keys = [estimate_key(folder.header, design) for design in designs]
        self._columns = design_keys(designs)
        self._files: dict[str, Path] = {}
        self._written: set[str] = set()
        self._outdated: list[Path] = []
        self._spare = len(designs)
        self._table = folder.path / "sweep.csv"
        self._rows: list[Record] | None = []
        self.resumed = 0

    def begin(self) -> None:
        """Find what is saved, and list the designs, so that a report can tell which are missing."""
        path, header = self._folder.path, self._folder.header
        for file, part in saved_parts(path):
            with suppress(KeyError, TypeError):
                if part["fingerprint"]["problem"] == header["fingerprint"]["problem"]:
                    self._files[part["key"]] = file
                    continue
            if part:
                self._outdated.append(file)
        is_ours = _read(path / UNFINISHED).get("table") == self._table.name
        if (path / "sweep.json").exists() or (self._table.exists() and not is_ours):
            self._table = path / f"{UNFINISHED}.csv"
        listed = [
            self._named(index) | {"key": key, "checks": self._checks_key(index)}
            for index, key in enumerate(self._keys)
        ]
        plan = {"designs": listed, "table": self._table.name}
        write_atomically(path / UNFINISHED, to_json(plan | header))
        self._folder.mark_latest(UNFINISHED)

    def outdated(self) -> list[Path]:
        """Return the files that the finished sweep displaces.

        A ranking that shares an estimate with this one is only brought up to date, since the
        files of its designs stay.
        """
        earlier, keys = _read(self._folder.path / "sweep.json"), set(self._keys)
        with suppress(KeyError, TypeError):
            if any(estimate_key(earlier, row["design"]) in keys for row in earlier["designs"]):
                return self._outdated
        return [file for file in self._folder.outdated() if file != self._table] + self._outdated

    def end(self) -> None:
        """Remove what marks the sweep as unfinished."""
        for name in f"{UNFINISHED}.csv", UNFINISHED:
            with storing(self._folder.path / name):
                (self._folder.path / name).unlink(missing_ok=True)

    def load(self, index: int, stage: int) -> Estimate | None:
        """Return the estimate that was saved for this design, if it still serves."""
        key = self._key(index, stage)
        estimate = read_estimate(self._load(key))
        if estimate and not stage:
            self.resumed += key not in self._written
            self._list(index, estimate, is_new=False)
        return estimate

    def save(self, index: int, stage: int, estimate: Estimate) -> None:
        """Save an estimate, at a cost that does not grow with the number of designs."""
        name = "design-{:06d}" + (f"-{stage}" if stage else "")
        is_held_back = not is_finished(estimate, stage)
        self._save(self._key(index, stage), name, index, estimate.to_dict(), is_held_back)
        if not stage:
            self._list(index, estimate, is_new=True)

    def load_checks(self, index: int) -> tuple[Check, ...] | None:
        """Return the verdicts that were saved for this design, if they still serve."""
        return read_checks(self._load(self._checks_key(index)))

    def save_checks(self, index: int, checks: tuple[Check, ...]) -> None:
        """Save the verdicts. Their figures are text, since they may be infinite."""
        rows = list(map(dataclasses.asdict, checks))
        exact = [row | {key: str(float(row[key])) for key in ("value", "error")} for row in rows]
        is_held_back = any(not row["holds"] and is_undecided(row) for row in strict(rows))
        self._save(self._checks_key(index), "checks-{:06d}", index, {"checks": exact}, is_held_back)

    def _named(self, index: int) -> Record:
        return {"name": self._names[index], "design": self._designs[index]}

    def _key(self, index: int, stage: int) -> str:
        return self._keys[index] + (f"-{stage}" if stage else "")

    def _checks_key(self, index: int) -> str:
        study = self._folder.header["study"]
        return fingerprint(self._keys[index], study.get("constraints"), study.get("cost"))

    def _load(self, key: str) -> Record:
        part = _read(self._files[key]) if key in self._files else {}
        return part if still_serves(part, self._folder.header) else {}

    def _save(self, key: str, name: str, index: int, body: Record, is_held_back: bool) -> None:
        path, number = self._files.get(key), index
        while path is None:
            if _is_taken(path := self._folder.path / "sweep" / f"{name.format(number)}.json"):
                path, number, self._spare = None, self._spare, self._spare + 1
        self._folder.save_part(path.stem, self._named(index) | body | {"key": key}, is_held_back)
        self._files[key] = path
        self._written.add(key)

    def _list(self, index: int, estimate: Estimate, is_new: bool) -> None:
        """Add a row to the table, which is begun anew once this run has computed something."""
        row = self._named(index) | estimate.to_dict()
        if self._rows is None:
            _, line = design_table([row], COLUMNS, self._columns)
            append_atomically(self._table, to_csv([line]))
            return
        self._rows.append(row)
        if is_new:
            units = self._folder.header.get("units")
            write_atomically(
                self._table, to_csv(design_table(self._rows, COLUMNS, self._columns, units))
            )
            self._rows = None


def _is_taken(path: Path) -> bool:
    """Tell whether a file exists, and is not damaged."""
    with storing(path), suppress(FileNotFoundError, ValueError):
        json.loads(path.read_bytes())
        return True
    return False


def _read(path: Path) -> Record:
    with suppress(InputError):
        return read_record(path)
    return {}
