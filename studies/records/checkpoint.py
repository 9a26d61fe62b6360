"""Save each design of a sweep as it ends, and find it again after an interruption."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from oed.estimate import Estimate
from studies.records.files import append_atomically, to_csv, write_atomically
from studies.records.folder import Folder
from studies.records.record import Record

COLUMNS = (
    "rank",
    "name",
    "value",
    "error",
    "difference",
    "difference_error",
    "tied",
    "converged",
    "h",
    "evaluations",
)


def design_table(
    rows: Sequence[Record], columns: Sequence[str], keys: Sequence[str] | None = None
) -> Iterator[list[Any]]:
    """Yield a heading, then each row's ``columns`` followed by the ``keys`` of its design."""
    keys = design_keys(row["design"] for row in rows) if keys is None else keys
    yield [*columns, *(f"design.{key}" if key in columns else key for key in keys)]
    for row in rows:
        yield [*map(row.get, columns), *map(row["design"].get, keys)]


def design_keys(designs: Iterable[Record]) -> list[str]:
    """Return every key that any of the designs has, except its name."""
    return list(dict.fromkeys(key for design in designs for key in design if key != "name"))


class Checkpoint:
    """The ``checkpoint`` of `oed.compare`: one JSON file and one CSV row for each design.

    Attributes
    ----------
    resumed
        How many designs were found finished.
    """

    def __init__(self, folder: Folder, designs: Sequence[Record], names: Sequence[str]) -> None:
        self._folder, self._designs, self._names = folder, designs, names
        self._keys = design_keys(designs)
        self._csv = folder.path / f"{folder.command}.csv"
        self._is_listing = False
        self.resumed = 0

    def load(self, index: int, stage: int) -> Estimate | None:
        """Return the estimate that an earlier attempt saved, if it got this far."""
        record = self._folder.load_part(_part(index, stage))
        try:
            estimate = Estimate.from_dict(record or {})
        except (KeyError, TypeError):
            return None
        self.resumed += stage == 0
        return estimate

    def save(self, index: int, stage: int, estimate: Estimate) -> None:
        """Save an estimate, at a cost that does not grow with the number of designs."""
        row = {"name": self._names[index], "design": self._designs[index], **estimate.to_dict()}
        self._folder.save_part(_part(index, stage), row)
        if stage > 0:
            return
        if self._is_listing:
            _, line = design_table([row], COLUMNS, self._keys)
            append_atomically(self._csv, to_csv([line]))
            return
        # A kill may have come between a design's file and its row, so start from the files.
        saved = (self._folder.load_part(_part(other, 0)) for other in range(len(self._designs)))
        rows = [{key: r.get(key) for key in (*COLUMNS, "design")} for r in saved if r]
        write_atomically(self._csv, to_csv(design_table(rows, COLUMNS, self._keys)))
        self._is_listing = True


def _part(index: int, stage: int) -> str:
    return f"design-{index:06d}" + (f"-{stage}" if stage else "")
