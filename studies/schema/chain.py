"""``samples`` in ``[prior]``: draws of several parameters, as a sampler saved them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oed import InputError
from oed.internal import CHAIN_NAME, DRAW_NAME, sampler_order
from studies.errors import at
from studies.schema.base import Name, Names, TomlTable, parse
from studies.schema.text import locate


class SamplesTable(TomlTable):
    """``samples``: parameters known through draws, such as an MCMC chain."""

    file: str
    """A table with a row for each draw. Its path alone may stand for this table."""
    columns: Names | None = None
    """The parameters; by default, those in its header that the model uses."""
    weights: Name | None = None
    """The column of the draws' weights, if its name does not show that."""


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


def read_chain(
    entry: Any, folder: Path, wanted: Collection[str] | None = None, taken: Collection[str] = ()
) -> Chain:
    """Read the columns that the entry names, or else those that are `wanted` and not `taken`.

    Without `wanted`, all are read but the sampler's own.
    """
    from studies.loggers import read_sheet
    from studies.loggers.draws import ChainRows
    from studies.loggers.warmup import after_warmup

    table = parse(SamplesTable, {"file": entry} if isinstance(entry, str) else entry)
    with at():
        sheet = read_sheet(path := locate(table.file, folder))
        free = [name for name in sheet.names if name != table.weights and name not in taken]
        offered = table.columns or [name for name in free if wanted is None or name in wanted]
        used = offered if table.columns or wanted is not None else []
        draws = ChainRows(sheet, after_warmup(sheet, used))
        weights = table.weights or draws.find_weights(used)
        names = used or draws.parameters([name for name in offered if name != weights])
        if not names:
            raise InputError(
                f"no column of {path.name} is a parameter of this study. It has: "
                f"{', '.join(sheet.names)}. Name them in its first row, or list them in 'columns'."
            )
        if not table.weights:
            draws.point_out_weights(weights, used)
        points = np.column_stack([draws.finite(name) for name in names])
        shares = draws.weights(weights) if weights else None
    counters = {}
    for name in sheet.names:
        if name not in names and (CHAIN_NAME.fullmatch(name) or DRAW_NAME.fullmatch(name)):
            with contextlib.suppress(InputError):  # Without it, the order is found from the draws.
                counters[name] = draws.values(name)
    order = sampler_order(counters)
    return Chain(names, points[order], None if shares is None else shares[order], path)
