"""The worksheets of an .xlsx file as rows of text, so that one reader serves every file."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from oed import InputError
from studies.errors import suggest
from studies.loggers.cells import Row

_DAY_ZERO = datetime.datetime(1904, 1, 1)
"""The start of the calendar that has no false leap day, and so gives every count of days back."""

_LONGEST = datetime.timedelta(days=3653)
"""A smaller count of days is a duration, and a larger one a date."""

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_SAVE_AGAIN = "Save it again as .xlsx without a password, or as CSV."


def is_workbook(data: bytes) -> bool:
    """Tell a spreadsheet program's own format, old or new, by its first bytes."""
    return data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def worksheets(data: bytes, max_bytes: int, title: str | None) -> dict[str, Iterator[Row]]:
    """Return the rows of the worksheet ``title``, or else of each visible one, by its title.

    A formula gives the value that was saved with it, or its own text if it was never calculated.
    """
    with _as_input_error():
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > max_bytes:
                raise InputError(
                    f"unpacked, the workbook is over the limit of {max_bytes >> 20:,} MiB. "
                    "Save the sheet as CSV."
                )
            pages = [name for name in archive.namelist() if "worksheets/" in name]
            has_formulas = any(_FORMULA.search(archive.read(name)) for name in pages)
            has_iso_dates = any(b' t="d"' in archive.read(name) for name in pages)
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            is_stale = any(re.search(rb'fullCalcOnLoad="[1t]', archive.read(n)) for n in books)
        book = _load(data, values=True)
        formulas = _load(data, values=False) if has_formulas else None
    # Dates that are saved as text, and not as counts of days, belong to no calendar.
    epoch, book.epoch = _DAY_ZERO if has_iso_dates else book.epoch, _DAY_ZERO
    titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if title is not None:
        known = [sheet.title for sheet in book.worksheets]
        same = [name for name in known if name.strip().casefold() == title.strip().casefold()]
        if not (titles := [title] if title in known else same[:1]):
            raise InputError(f"there is no worksheet {title!r}. {suggest(title, known)}")
    return {t: _rows(book[t], formulas[t] if formulas else None, epoch, is_stale) for t in titles}


def _load(data: bytes, values: bool) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading a workbook needs openpyxl: `pip install 'thermo-oed[spreadsheets]'`. "
            "Or save the sheet as CSV."
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that it would not save
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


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


def _rows(sheet: Any, formulas: Any, epoch: datetime.datetime, is_stale: bool) -> Iterator[Row]:
    with _as_input_error():
        # Libraries that cannot calculate save a zero or nothing, and ask for a calculation.
        has_zeros = is_stale and formulas and not any(_results(sheet, formulas))
        written = _cells(formulas) if formulas else itertools.repeat(())
        for line, (cells, sources) in enumerate(zip(_cells(sheet), written, strict=False), 1):
            texts = [_text(cell.value, epoch) for cell in cells]
            for n, source in enumerate(sources):
                is_unsaved = cells[n].value is None and cells[n].data_type == "n"
                if source.data_type == "f" and (has_zeros or is_unsaved):
                    texts[n] = source.value if isinstance(source.value, str) else "=..."
            yield Row(line, texts)


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # loggers that write workbooks often state a wrong size
    return sheet.iter_rows()


def _results(sheet: Any, formulas: Any) -> Iterator[Any]:
    """Yield the value that was saved with each formula."""
    for cells, sources in zip(_cells(sheet), _cells(formulas), strict=True):
        yield from (c.value for c, s in zip(cells, sources, strict=True) if s.data_type == "f")


def _text(value: Any, epoch: datetime.datetime) -> str:
    if isinstance(value, datetime.datetime):
        days = value - _DAY_ZERO
        value = days if abs(days) < _LONGEST else epoch + days
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, str):
        return re.sub(r"[\n\t\0]", " ", value)
    return "" if value is None else str(value)
