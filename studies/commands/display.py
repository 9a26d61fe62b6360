"""Records for a person at a terminal."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterator

from studies.records import tables
from studies.records.record import Record
from studies.records.tables import Table
from studies.records.wording import figure, printable, recommendation, resolution, shortfall

Blocks = list[Table | str]


def render(record: Record, descriptor: int) -> bytes:
    """Return the text of a result, laid out for whatever is behind the file descriptor."""
    from rich import box, table
    from rich.console import Console
    from rich.text import Text

    is_terminal, text = os.isatty(descriptor), io.StringIO()
    encoding = getattr(sys.__stdout__, "encoding", None) or "utf-8"
    width = (os.get_terminal_size(descriptor).columns or 80) if is_terminal else 10_000
    console = Console(file=text, force_terminal=is_terminal, width=width)
    for block in _LAYOUTS[record["command"]](record):
        if isinstance(block, Table):
            grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False)
            for index, heading in enumerate(block.headings):
                is_text = index in block.text
                grid.add_column(
                    heading,
                    justify="left" if is_text else "right",
                    overflow="fold",
                    no_wrap=not is_text,
                )
            for row in block.rows:
                grid.add_row(*(Text(printable(cell)) for cell in row))
            console.print(grid)
        lines = block.caption.splitlines() if isinstance(block, Table) else [block]
        for line in (*lines, ""):
            console.print(Text(printable(line)))
    result = "\n".join(line.rstrip() for line in text.getvalue().splitlines()) + "\n"
    if not encoding.lower().startswith("utf"):
        result = result.replace("±", "+/-").replace("─", "-")
    return result.encode(encoding, "backslashreplace")


def remarks(record: Record) -> Iterator[str]:
    """Yield what belongs on standard error: the choices made, and why a result falls short."""
    warning = shortfall(record) or ""
    notes = (record.get("designs") or [record])[0].get("notes", ())
    yield from (f"note: {note}" for note in notes if note not in warning)
    if warning:
        yield f"warning: {warning}"


def _solve(record: Record) -> Blocks:
    rows = zip(record["labels"], (f"{value:.6g}" for value in record["observations"]), strict=True)
    where = [f"{name} = {value:g}" for name, value in record["theta"].items()]
    where += [f"h = {resolution(record['h'])}"] if record["h"] else []
    caption = f"Without noise, at {', '.join(where)}."
    return [Table(["observation", "value"], list(map(list, rows)), caption=caption)]


def _pilot(record: Record) -> Blocks:
    # The constants are fitted in the logarithm, so their errors are relative.
    errors = {
        key: f"{error:.0%}" if error and key.startswith("c") else figure(error, 2)
        for key, error in record["uncertainty"].items()
    }
    fits = [[key, figure(record[key]), error] for key, error in errors.items()]
    plan = [
        [key, resolution(value) if key == "h" else figure(value)]
        for key, value in (record["plan"] or {}).items()
        if isinstance(value, int | float)
    ]
    work = "work = replicates * n_outer * n_inner"
    if (record["plan"] or {}).get("h"):
        work += " * h^-gamma"
    return [
        Table(["fit", "value", "standard error"], fits),
        Table(["plan", "value"], plan, caption=work),
    ]


def _doctor(record: Record) -> Blocks:
    found = record["versions"] | {k: record[k] for k in ("mpi", "launcher", "compiler", "cache")}
    rows = [[name, value or "not found"] for name, value in found.items()]
    gaps = [
        f"Missing: {gap['what']}, needed for {gap['needed_for']}. Remedy: {gap['remedy']}"
        for gap in record["missing"]
    ]
    return [Table(["component", "found"], rows, (0, 1)), *(gaps or ["Nothing is missing."])]


def _reproduce(record: Record) -> Blocks:
    rows = [[c if isinstance(c, str) else figure(c, 4) for c in row] for row in record["table"]]
    return [Table(["quantity", "paper", "ours"], rows), *_files(record)]


def _files(record: Record) -> Blocks:
    return [
        Table(["wrote"], [[str(file)] for file in record["files"]], caption=record.get("next", ""))
    ]


_LAYOUTS: dict[str, Callable[[Record], Blocks]] = {
    "solve": _solve,
    "refine": lambda record: [tables.refinement(record)],
    "eig": lambda record: [recommendation(record), tables.budget(record)],
    "sweep": lambda record: [tables.ranking(record), recommendation(record)],
    "optimize": lambda record: [recommendation(record), tables.budget(record)],
    "select": lambda record: [tables.picks(record), recommendation(record)],
    "pilot": _pilot,
    "reproduce": _reproduce,
    "doctor": _doctor,
    "init": _files,
    "report": lambda record: [f"The report is {record['report']}"],
    "demo": lambda record: [f"The report is {record['report']}"],
}
