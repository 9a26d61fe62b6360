"""Open a logger's or a spreadsheet's file, and find its table."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

from oed import InputError
from studies.decoding import decode
from studies.errors import StudyWarning, nearest
from studies.loggers import delimited, workbook
from studies.loggers.body import Body
from studies.loggers.layout import HEAD_ROWS, find_layout
from studies.loggers.sheet import Sheet

MAX_BYTES = 2**30

_NO_TABLE = (
    f"there is no row of numbers in the first {HEAD_ROWS:,} lines. Expected a row of column names, "
    "and readings below it, separated by commas, semicolons, tabs or spaces."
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
    if not (table := delimited.find_table(text)):
        raise InputError(_NO_TABLE)
    separator, layout = table
    open_line = None if text.endswith("\n") else text.count("\n") + 1
    body = Body(delimited.split_rows(text, separator), layout, separator, open_line)
    if body.cut_line:
        _warn(f"{path}: line {body.cut_line} breaks off, so it was left out.")
    # Semicolons are what spreadsheets put between numbers that have decimal commas.
    return Sheet(path, layout, body, delimited.USUAL_MARKS.get(separator), code_page)


def _from_workbook(path: Path, data: bytes, title: str | None) -> Sheet:
    sheets = workbook.worksheets(data, MAX_BYTES, title)
    tables = {}
    for name in sheets:
        head = list(islice((row for row in sheets[name] if any(row.cells)), HEAD_ROWS))
        if layout := find_layout(head):
            tables[name] = (layout, chain(head, sheets[name]))
    if not tables:
        raise InputError(_NO_TABLE)
    # A cover sheet may hold a few settings, but not a header above columns of numbers.
    full = [n for n, (layout, _) in tables.items() if layout.heading and sum(layout.numeric) > 1]
    name, *others = full or tables
    if others:
        _warn(
            f"{path}: the worksheet {name!r} was read, and not {', '.join(map(repr, others))}. "
            "To read another, name it in 'sheet'."
        )
    layout, rows = tables[name]
    return Sheet(path, layout, Body(rows, layout, None, None), ".", None)


def _warn(message: str) -> None:
    warnings.warn(message, StudyWarning, stacklevel=4)
