"""The look of the plots, and how they reach a file and the page."""

from __future__ import annotations

import base64
import io
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from studies.files import to_csv, write_atomically
from studies.records.record import strict
from studies.records.wording import printable

ACCENT, BLUE, GREY, PALE = "#c8501e", "#2b6a9e", "#9aa7b4", "#dde3ea"
COLOURS = (BLUE, ACCENT, "#3d8f5f", "#8a5fb0", "#c49a1a", "#444444", "#1ba3b5", "#c2478f")

#: An SVG of more bytes than this has so many points that the page shows the PNG.
_LARGE = 300_000

_STYLE = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlesize": 10,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ecf0",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "text.usetex": False,
    "svg.fonttype": "none",  # The browser then draws the text, in any script.
    "svg.hashsalt": "oed",
}


class Drawing(NamedTuple):
    """A figure, and the numbers that it shows as rows under their headings."""

    figure: Figure
    rows: Sequence[Sequence[Any]]


@contextmanager
def styled() -> Iterator[None]:
    """Apply the report's style, and leave the caller's settings as they were."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def panels(
    count: int = 1, height: float = 3.2, width: float = 9.6, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its row of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def literal(text: str, width: int = 54) -> str:
    """Return a user's text so that Matplotlib draws it as it is, on two lines at most."""
    lines = textwrap.wrap(printable(text), width, max_lines=2, placeholder=" ...")
    # A legend leaves out any label that starts with an underscore.
    return " " * text.startswith("_") + "\n".join(lines).replace("$", r"\$")


def save(figure: Figure | Drawing, stem: Path | None) -> str:
    """Return a figure as an address for a page. Save it as PNG and SVG, and any rows as CSV."""
    figure, rows = figure if isinstance(figure, Drawing) else (figure, None)
    png, svg = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=150)
    figure.set_layout_engine("none")
    figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    if stem:
        write_atomically(stem.with_suffix(".png"), png.getvalue())
        write_atomically(stem.with_suffix(".svg"), svg.getvalue())
        if rows is not None:
            write_atomically(stem.with_suffix(".csv"), to_csv(strict(rows)))
    form, image = ("png", png) if svg.tell() > _LARGE else ("svg+xml", svg)
    return f"data:image/{form};base64,{base64.b64encode(image.getvalue()).decode()}"
