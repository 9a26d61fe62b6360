"""Records for a person at a terminal."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterator

from studies.records import answers, buildability, plans, tables
from studies.records.outcomes import doubts, fit_verdict, recommendation, shortfall, updated_prior
from studies.records.record import Record
from studies.records.tables import TextTable
from studies.records.wording import printable, resolution, rounded, unit_of, with_unit

Blocks = list[TextTable | str]

_MOST_READINGS = 10_000
_MEASURES = ("points", "length", "area", "volume")


def render(record: Record, descriptor: int) -> bytes:
    """Return the text of a result, laid out for whatever is behind the file descriptor."""
    from rich import box, table
    from rich.console import Console
    from rich.text import Text

    is_terminal, text = os.isatty(descriptor), io.StringIO()
    encoding = getattr(sys.__stdout__, "encoding", None) or "utf-8"
    width = (os.get_terminal_size(descriptor).columns or 80) if is_terminal else 10_000
    console = Console(file=text, force_terminal=is_terminal, width=width)
    for block in blocks(record):
        if isinstance(block, TextTable):
            grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False)
            for index, heading in enumerate(block.headings):
                is_text = index in block.text
                grid.add_column(
                    Text(printable(heading)),
                    justify="left" if is_text else "right",
                    overflow="fold",
                    no_wrap=not is_text,
                )
            for row in block.rows:
                grid.add_row(*(Text(printable(cell)) for cell in row))
            console.print(grid)
        lines = block.caption.splitlines() if isinstance(block, TextTable) else [block]
        for line in (*lines, ""):
            console.print(Text(printable(line)))
    result = "\n".join(line.rstrip() for line in text.getvalue().splitlines()) + "\n"
    if not encoding.lower().startswith("utf"):
        result = result.replace("±", "+/-").replace("─", "-")
    return result.encode(encoding, "backslashreplace")


def blocks(record: Record) -> Blocks:
    """Return the tables and the sentences that show a result."""
    return _LAYOUTS[record["command"]](record)


def remarks(record: Record) -> Iterator[str]:
    """Yield what belongs on standard error: the choices made, and why a result falls short."""
    warning = shortfall(record) or ""
    notes = [
        note for one in (record, *record.get("designs", ())[:1]) for note in one.get("notes", ())
    ]
    notes += filter(None, [updated_prior(record)])
    yield from (f"note: {note}" for note in notes if note not in warning)
    if warning:
        yield f"warning: {warning}"
    yield from (f"warning: {doubt}" for doubt in (*doubts(record), *plans.warnings(record)))


def _solve(record: Record) -> Blocks:
    columns = {
        "observation": record["labels"],
        "value": [f"{value:.6g}" for value in record["observations"]],
    }
    if record.get("errors"):
        columns["error"] = ["unknown" if one is None else f"{one:.1e}" for one in record["errors"]]
    if units := record.get("observation_units"):
        columns["unit"] = ["" if unit == "1" else unit for unit in units]
    rows = list(map(list, zip(*columns.values(), strict=True)))
    where = [
        f"{name} = {with_unit(f'{value:g}', unit_of(record, 'parameters', name))}"
        if isinstance(value, int | float)
        else f"the most probable course of {name}"
        for name, value in record["theta"].items()
    ]
    where += [f"h = {resolution(record['h'])}"] if record["h"] else []
    caption = f"Without noise, at {', '.join(where)}."
    if len(rows) > _MOST_READINGS:
        caption += f" These are some of {len(rows):,} observations; --json and --out give all."
    shown = TextTable(
        list(columns), rows[:: 1 + len(rows) // (_MOST_READINGS + 1)], caption=caption
    )
    found: Blocks = [shown, *(tables.balance(record["balance"]) if record.get("balance") else ())]
    found += tables.in_units(record)
    if "simulated" not in record:
        return found
    advice = "A record with noise is written. To infer from it, add this to the study:"
    return [
        *found,
        TextTable([advice], [[line] for line in record["simulated"]["toml"].splitlines()]),
    ]


def _inspect(record: Record) -> Blocks:
    measured = map(tables.measurement, record.get("measurements", ()))
    return [*(_specimen(record) if "cells" in record else ()), *measured, *tables.in_units(record)]


def _specimen(record: Record) -> Blocks:
    def span(bounds: list[list[float]]) -> str:
        ranges = zip("xyz", *bounds, strict=False)
        return ", ".join(
            f"{axis} from {_tidy(low, size)} to {_tidy(high, size)}" for axis, low, high in ranges
        )

    size, parts = max(record["size"]), record["parts"]
    heading = (
        f"{record['title']}: {record['dimension']}-D, "
        f"{' x '.join(f'{side:.6g}' for side in record['size'])}, {record['cells']:,} cells in "
        f"{len(parts)} part{'s' * (len(parts) > 1)}, {record['observations']:,} observations."
    )
    measure = _MEASURES[record["dimension"]]
    bodies = [[str(i), f"{p['measure']:.6g}", span(p["bounds"])] for i, p in enumerate(parts, 1)]
    groups = [
        [g["name"], f"{_MEASURES[g['dimension']]} {g['measure']:.6g}", ", ".join(g["conditions"])]
        for g in record["groups"]
    ]
    seconds, gigabytes = (
        " to ".join(dict.fromkeys(f"{float(f'{one / unit:.1g}'):g}" for one in record[key]))
        for key, unit in (("seconds", 1), ("bytes", 1e9))
    )
    unknowns = ", ".join(f"{level['unknowns']:,}" for level in record["levels"])
    return [
        heading,
        TextTable(["part", measure, "extent"], bodies[: tables.MOST_ROWS], (2,)),
        TextTable(["group", "measure", "conditions"], groups, (0, 1, 2)),
        *([tables.loads(record["loads"])] if record["loads"] else []),
        TextTable(["sensor"], [[sensor["label"]] for sensor in record["sensors"]]),
        f"For oed eig at tol = 1e-2, expect about {seconds} s and {gigabytes} GB. "
        f"Unknowns on each level: {unknowns}.",
        *([f"The picture is {record['picture']}"] if record["picture"] else []),
    ]


def _tidy(coordinate: float, size: float) -> str:
    return f"{coordinate:.6g}" if abs(coordinate) > 1e-9 * size else "0"


def _doctor(record: Record) -> Blocks:
    found = record["versions"] | {k: record[k] for k in ("mpi", "launcher", "compiler", "cache")}
    rows = [[name, value or "not found"] for name, value in found.items()]
    gaps = [
        f"Missing: {gap['what']}, needed for {gap['needed_for']}. Remedy: {gap['remedy']}"
        for gap in record["missing"]
    ]
    return [TextTable(["component", "found"], rows, (0, 1)), *(gaps or ["Nothing is missing."])]


def _reproduce(record: Record) -> Blocks:
    rows = [[c if isinstance(c, str) else rounded(c, 4) for c in row] for row in record["table"]]
    return [TextTable(["quantity", "paper", "ours"], rows), *_files(record)]


def _one_design(record: Record) -> Blocks:
    return [recommendation(record), *buildability.all_tables(record), tables.budget(record)]


def _choice(record: Record, options: TextTable) -> Blocks:
    limits = buildability.all_tables(record)
    return [*answers.precision(record), options, *limits, recommendation(record)]


def _files(record: Record) -> Blocks:
    return [
        TextTable(
            ["wrote"], [[str(file)] for file in record["files"]], caption=record.get("next", "")
        )
    ]


_LAYOUTS: dict[str, Callable[[Record], Blocks]] = {
    "inspect": _inspect,
    "solve": _solve,
    "refine": lambda record: [tables.refinement(record)],
    "eig": _one_design,
    "explain": lambda record: [*answers.explanation(record), recommendation(record)],
    "sweep": lambda record: _choice(record, tables.ranking(record)),
    "optimize": lambda record: [*answers.precision(record), *_one_design(record)],
    "select": lambda record: _choice(record, tables.picks(record)),
    "infer": lambda record: [
        tables.posterior(record),
        *tables.correlations(record),
        fit_verdict(record),
    ],
    "pilot": lambda record: [plans.laws(record), plans.plans(record)],
    "reproduce": _reproduce,
    "doctor": _doctor,
    "init": _files,
    "report": lambda record: [f"The report is {record['report']}"],
    "demo": lambda record: [f"The report is {record['report']}"],
}
