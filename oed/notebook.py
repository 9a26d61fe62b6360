"""Results as HTML for a notebook. It needs no plotting library, and a user's text stays text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, Context
from html import escape


def table(
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    notes: Iterable[str | None] = (),
    bars: Sequence[float] = (),
) -> str:
    """Return a table with `notes` below it. Each row ends in a bar, if there are `bars`."""
    lines = ["".join(f"<th>{escape(text)}</th>" for text in headings)]
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    longest = max(filter(math.isfinite, bars), default=0.0)
    for place, length in enumerate(bars, start=1):
        if 0 < length < math.inf:
            style = f"width:{12 * length / longest:.2f}em;height:0.9em;background:#2b6a9e"
            lines[place] += f'<td><div style="{style}"></div></td>'
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table>" + "".join(f"<p>{escape(note)}</p>" for note in notes if note)


def round_up(bound: float, digits: int = 2) -> float:
    """Return a bound to so many significant digits, and no smaller than it was."""
    return float(Context(digits, ROUND_CEILING).create_decimal(f"{bound:.15g}"))


def within(value: float, error: float) -> str:
    """Return a value with its bound."""
    return f"{value:.6g} " + (f"± {round_up(error):.2g}" if math.isfinite(error) else "(no bound)")
