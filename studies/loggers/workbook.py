"""The worksheets of an .xlsx file as rows of text, so that one reader serves every file."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from oed import InputError
from studies.loggers.cells import Row

_DAY_ZERO = datetime.datetime(1899, 12, 31)
"""A time of more than 24 hours comes back as a date counted from here."""

_SAVE_AGAIN = "Save it again as .xlsx without a password, or as CSV."


def is_workbook(data: bytes) -> bool:
    """Tell a spreadsheet program's own format, old or new, by its first bytes."""
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def worksheets(data: bytes, max_bytes: int) -> dict[str, Iterator[Row]]:
    """Return the rows of each visible worksheet, by its title. Formulas give their saved values."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading a workbook needs openpyxl: `pip install 'thermo-oed[spreadsheets]'`. "
            "Or save the sheet as CSV."
        ) from None
    with _as_input_error():
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > max_bytes:
                raise InputError(
                    f"unpacked, the workbook is over the limit of {max_bytes >> 20:,} MiB. "
                    "Save the sheet as CSV."
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it would not save
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {s.title: _rows(s) for s in book.worksheets if s.sheet_state == "visible"}


@contextmanager
def _as_input_error() -> Iterator[None]:
    """A damaged workbook fails in the zip, XML or cell reader, each with errors of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"this is not an .xlsx workbook, or it is damaged ({error}). {_SAVE_AGAIN}"
        ) from error


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # loggers that write workbooks often state a wrong size
    with _as_input_error():
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield Row(line, [_text(value) for value in values])


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.year <= 1900:
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).replace("\n", " ")
