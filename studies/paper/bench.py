"""Where an example leaves its measurements, its figures and the rows of its table."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import oed
from oed.internal import Progress
from oed.parallel import Team
from studies.files import append_atomically, to_csv, to_json, write_atomically
from studies.records.record import Record, fingerprint, own_source, strict
from studies.report.canvas import Drawing, save, styled

_STEPS, _LOG = "steps.json", "progress.log"

#: A step that is under way adds a line to the log after this many seconds.
_QUIET_SECONDS = 30


class Bench:
    """One run of one example. The first rank writes; every method is collective.

    Parameters
    ----------
    say : callable, optional
        Gets each line of the log as well.

    Attributes
    ----------
    options : dict
        The seed, the communicator and the progress callback, for `oed`.
    """

    def __init__(
        self,
        out: Path,
        header: Record,
        team: Team,
        options: dict[str, Any],
        say: Callable[[str], None] | None = None,
    ) -> None:
        self.team = team
        self.options: dict[str, Any] = options | {"progress": self._progress}
        self._out, self._header, self._say = out, header, say
        self._bar: Progress | None = options["progress"]
        self._data: Record = {}
        self._table: list[tuple[str, str, str]] = []
        self._files = ["table.csv", "data.json", _STEPS, _LOG]
        self._start = self._said = time.monotonic()
        self._steps: Record = team.on_root(self._read_steps)
        # Writing at once finds a folder that cannot be written before any work is lost.
        self._write()

    def step(self, name: str, compute: Callable[[], Record], *inputs: object) -> Record:
        """Return ``compute()``, or what an earlier run saved under this name for these inputs."""
        key = fingerprint(name, repr(inputs), self._header["seed"], own_source())
        if key in self._steps:
            self.team.on_root(lambda: self._log(f"{name}: done earlier"))
        else:
            self.team.on_root(lambda: self._log(name))
            self._steps[key] = strict(compute())
            self.team.on_root(lambda: write_atomically(self._out / _STEPS, to_json(self._steps)))
        return dict(self._steps[key])

    def pilot(self, name: str, run: Callable[..., oed.Pilot], **options: Any) -> oed.Pilot:
        """Return the pilot that `run` makes with these options, for one randomization."""
        measure = partial(run, replicates=1, **options, **self.options)
        saved = self.step(f"pilot, {name}", lambda: measure().to_dict(), options)
        return oed.Pilot.from_dict(saved)

    def figure(
        self, name: str, data: Mapping[str, Any], draw: Callable[[Record], Figure | Drawing]
    ) -> None:
        """Save the files of ``draw(data)``, and `data` under the same name in data.json."""
        self._data[name] = strict(data)

        def render() -> list[str]:
            with styled():
                save(drawn := draw(self._data[name]), self._out / name)
            return [f"{name}.png", f"{name}.svg"] + [f"{name}.csv"] * isinstance(drawn, Drawing)

        self._files += self.team.on_root(render)
        self._write()

    def row(self, quantity: str, paper: str, ours: str | Iterable[object]) -> None:
        """Add a row to the table. Several values of ours are listed in one cell."""
        cell = ours if isinstance(ours, str) else ", ".join(map(str, ours))
        self._table.append((quantity, paper, cell))

    def finish(self) -> Record:
        """Write the table and the data, and return the summary."""
        self._write()
        self.team.on_root(lambda: self._log("finished"))
        files = [str(self._out / name) for name in self._files]
        return self._header | {"table": self._table, "files": files}

    def _progress(self, stage: str, done: float, total: float) -> None:
        if self._bar:
            self._bar(stage, done, total)
        if self.team.rank == 0 and time.monotonic() - self._said > _QUIET_SECONDS:
            self._log(f"  {stage}: {done / max(total, 1):.0%}")

    def _log(self, message: str) -> None:
        self._said = time.monotonic()
        minutes, seconds = divmod(round(self._said - self._start), 60)
        line = f"[{minutes:02}:{seconds:02}] {message}"
        append_atomically(self._out / _LOG, f"{line}\n".encode())
        if self._say:
            self._say(line)

    def _read_steps(self) -> Record:
        with suppress(OSError, ValueError, TypeError):  # A damaged file only costs the time.
            return dict(json.loads((self._out / _STEPS).read_bytes()))
        return {}

    def _write(self) -> None:
        def write() -> None:
            rows = [("quantity", "paper", "ours"), *self._table]
            write_atomically(self._out / "table.csv", to_csv(rows))
            write_atomically(self._out / "data.json", to_json(self._header | self._data))

        self.team.on_root(write)
