"""Where an example leaves its measurements, its figures and the rows of its table."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from oed.parallel import Team
from studies.records.files import to_csv, to_json, write_atomically
from studies.records.record import Record, strict
from studies.report.canvas import save, styled


class Bench:
    """One run of one example. The first rank writes; every method is collective.

    Attributes
    ----------
    options : dict
        The seed, the communicator and the progress callback, for `oed`.
    """

    def __init__(self, out: Path, header: Record, team: Team, options: dict[str, Any]) -> None:
        self.team, self.options = team, options
        self._out, self._header = out, header
        self._data: Record = {}
        self._table: list[tuple[str, str, str]] = []
        self._figures: list[str] = []
        # Writing at once finds a folder that cannot be written before any work is lost.
        self._write()

    def figure(self, name: str, data: Record, draw: Callable[[Record], Figure]) -> None:
        """Save ``draw(data)`` as PNG and SVG, and `data` under the same name in data.json."""
        self._data[name] = data = strict(data)
        self._figures += [f"{name}.png", f"{name}.svg"]

        def render() -> None:
            with styled():
                save(draw(data), self._out / name)

        self.team.on_root(render)
        self._write()

    def row(self, quantity: str, paper: str, ours: str | Iterable[object]) -> None:
        """Add a row to the table. Several values of ours are listed in one cell."""
        cell = ours if isinstance(ours, str) else ", ".join(map(str, ours))
        self._table.append((quantity, paper, cell))

    def finish(self) -> Record:
        """Write the table and the data, and return the summary."""
        self._write()
        files = [str(self._out / name) for name in ("table.csv", "data.json", *self._figures)]
        return self._header | {"table": self._table, "files": files}

    def _write(self) -> None:
        def write() -> None:
            rows = [("quantity", "paper", "ours"), *self._table]
            write_atomically(self._out / "table.csv", to_csv(rows))
            write_atomically(self._out / "data.json", to_json(self._header | self._data))

        self.team.on_root(write)
