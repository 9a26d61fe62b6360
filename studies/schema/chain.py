"""``samples`` in ``[prior]``: draws of several parameters, as a sampler saved them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oed import InputError
from oed.internal import CHAIN_NAME, DRAW_NAME, sampler_order
from studies.errors import at
from studies.schema.base import Name, Names, Table, parse
from studies.schema.text import locate

_WEIGHTS = re.compile(r"(?i)weights?|importance_?weights?")

# What Stan, PyMC, ArviZ, emcee, R and spreadsheets write beside the parameters. A column without a
# name is known by its number, and the first such column counts the rows.
_BOOKKEEPING = re.compile(
    r"(?i).*__|\.?(chain|draw|iter(ation)?|walker|step|sample|index|row)|unnamed.*|lp|"
    r"(minus_?)?(log|ln)_?(p|prob(ability)?|post(erior)?|prior|lik(e|elihood)?|l)"
)


class SamplesTable(Table):
    file: str
    columns: Names | None = None
    weights: Name | None = None


class Chain(NamedTuple):
    """Draws of the named parameters, and the file that they are from."""

    names: list[str]
    points: np.ndarray
    weights: np.ndarray | None
    path: Path


def is_chain(entry: Any) -> bool:
    """Tell whether the entry of a key called ``samples`` is a file, and not a parameter's prior."""
    if isinstance(entry, str):
        return not re.fullmatch(r"[\d\s.eE+/,-]+", entry)
    return isinstance(entry, dict) and any(key.casefold() == "file" for key in entry)


def read_chain(entry: Any, folder: Path, is_wanted: Callable[[str], bool]) -> Chain:
    """Read the columns that are named, or else all that are wanted and are not bookkeeping."""
    from studies.loggers import read_sheet

    table = parse(SamplesTable, {"file": entry} if isinstance(entry, str) else entry)
    with at():
        sheet = read_sheet(path := locate(table.file, folder))
    weights = table.weights or next(filter(_WEIGHTS.fullmatch, sheet.names), None)
    counter = "1" if sheet.names[0] == "1" and "2" not in sheet.names else None
    names = table.columns or [
        name
        for name in sheet.names
        if name not in (weights, counter) and not _BOOKKEEPING.fullmatch(name) and is_wanted(name)
    ]
    if not names:
        raise InputError(
            f"no column of {path.name} is a parameter of this study. It has: "
            f"{', '.join(sheet.names)}. Name them in its first row, or list them in 'columns'."
        )
    read = [*names, *filter(None, [weights])]
    with at():
        columns = np.column_stack([sheet.numbers(name) for name in read])
    is_valid = np.isfinite(columns) & (columns >= [*[-np.inf] * len(names), 0][: len(read)])
    for row, column in np.argwhere(~is_valid)[:1]:
        fault = "negative" if columns[row, column] < 0 else "missing, or not finite"
        raise InputError(
            f"{path}, line {sheet.line(row)}: {read[column]} is {fault}. Remove that draw."
        )
    counters = {}
    for name in sheet.names:
        if name not in read and (CHAIN_NAME.fullmatch(name) or DRAW_NAME.fullmatch(name)):
            with contextlib.suppress(InputError):  # Without it, the order is found from the draws.
                counters[name] = sheet.numbers(name)
    columns = columns[sampler_order(counters)]
    return Chain(names, columns[:, : len(names)], columns[:, -1] if weights else None, path)
