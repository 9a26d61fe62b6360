"""Open a logger's or a spreadsheet's file, and find its table."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

from oed import InputError
from studies.decoding import decode
from studies.errors import nearest, warn
from studies.loggers import delimited, survey, workbook
from studies.loggers.body import TableBody
from studies.loggers.cells import Row
from studies.loggers.scan import find_blocks
from studies.loggers.sheet import Sheet
from studies.loggers.survey import Survey

MAX_BYTES = 2**30

_NO_TABLE = (
    f"there is no row of numbers in the first {survey.HEAD_ROWS:,} lines. Expected a row of column "
    "names, and readings below it, separated by commas, semicolons, tabs or spaces."
)


def read_sheet(path: str | os.PathLike[str], worksheet: str | None = None) -> Sheet:
    """Read the table in a text file or an .xlsx workbook.

    Parameters
    ----------
    path
        The file. Its content tells its format; its suffix does not matter.
    worksheet
        The title of a workbook's sheet. By default it is the first that holds a table.

    Raises
    ------
    InputError
        If there is no table, or it can be read in two ways. The message names the file.
    """
    path = Path(path)
    with opened(path) as data:
        if workbook.is_workbook(data):
            return _from_workbook(path, data, worksheet)
        return _from_text(path, *decode(data))


@contextmanager
def opened(path: Path) -> Iterator[bytes]:
    """Give the bytes of a file, and put its name before any complaint about them."""
    try:
        yield _read_bytes(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"the file is over the limit of {MAX_BYTES >> 20:,} MiB. Keep the rows and "
                "columns that you need."
            )
        return path.read_bytes()
    except FileNotFoundError:
        match = nearest(path.name, (entry.name for entry in path.parent.glob("*")))
        remedy = f"Did you mean '{match}'?" if match else "Check the path."
        raise InputError(f"there is no such file. {remedy}") from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from error


def _from_text(path: Path, text: str, code_page: str | None) -> Sheet:
    if not text or text.isspace():
        raise InputError("the file is empty. Export the readings again.")
    if not (found := survey.of_text(text)):
        raise InputError(_NO_TABLE)
    open_line = None if text.endswith("\n") else text.count("\n") + 1
    rows = delimited.split_rows(text, found.separator or "")
    return _sheet(path, rows, found, open_line, code_page)


def _from_workbook(path: Path, data: bytes, title: str | None) -> Sheet:
    tables = {}
    for name, rows in workbook.worksheets(data, MAX_BYTES, title).items():
        head = list(islice((row for row in rows if any(row.cells)), survey.HEAD_ROWS))
        if found := survey.of_cells(head):
            tables[name] = (chain(head, rows), found)
    if not tables:
        raise InputError(_NO_TABLE)
    # A cover sheet may hold a few settings, but not a header above columns of numbers.
    name, *others = [name for name, (_, found) in tables.items() if found.is_full] or tables
    if others:
        warn(
            f"{path}: the worksheet {name!r} was read, and not {', '.join(map(repr, others))}. "
            "To read another, name it in 'sheet'."
        )
    return _sheet(path, *tables[name], None, None)


def _sheet(
    path: Path, rows: Iterable[Row], found: Survey, open_line: int | None, code_page: str | None
) -> Sheet:
    blocks, notes = find_blocks(rows, found.separator, found.lead, open_line)
    if not blocks:
        raise InputError(_NO_TABLE)
    body = TableBody(blocks, notes)
    for message in body.warnings:
        warn(f"{path}: {message}")
    usual_mark = delimited.USUAL_MARKS.get(found.separator) if found.separator else "."
    return Sheet(path, body.layout, body, usual_mark, code_page)
