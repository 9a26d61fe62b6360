"""An HTML document, built as a tree, so that a user's text is never read as markup."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from matplotlib.figure import Figure

from studies.records.record import Record
from studies.records.tables import TextTable
from studies.records.wording import printable
from studies.report import canvas, plots

_Picture: TypeAlias = plots.Plot | Figure | canvas.Drawing

#: The bytes that pictures may take, and those that the numbers to explore may. Plotly takes 5 MB.
_PICTURES, _NUMBERS = 4_000_000, 4_500_000

#: On a phone, a picture of more inches than this is scrolled, since its text would be too small.
_WIDE = 8

#: The page may fetch nothing. Plotly compiles the code of its 3-D scenes as it runs.
_POLICY = (
    "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline' 'unsafe-eval'"
)


class Fragment:
    """Text, tables and pictures under one element."""

    def __init__(self, root: Element) -> None:
        self.root = self._parent = root

    def __str__(self) -> str:
        return tostring(self.root, encoding="unicode", method="html")

    def add(self, tag: str, text: str = "", style: str = "") -> Element:
        """Add an element of the CSS class `style`."""
        element = SubElement(self._parent, tag, {"class": style} if style else {})
        element.text, element.tail = text, "\n"
        return element

    @contextmanager
    def inside(self, tag: str, style: str = "") -> Iterator[Element]:
        """Add an element, which takes whatever is added meanwhile."""
        outer, self._parent = self._parent, self.add(tag, style=style)
        yield self._parent
        self._parent = outer

    def note(self, text: str) -> None:
        """Add a paragraph in small print."""
        self.add("p", text, "note")

    def warn(self, *texts: str) -> None:
        """Add paragraphs that stand out."""
        for text in texts:
            self.add("p", text, "warning")

    def table(self, *tables: TextTable) -> None:
        """Add tables and their captions. A column that is empty is left out."""
        for table in tables:
            self._add_rows(table)
            if table.caption:
                self.note(table.caption)

    def plot(self, name: str, picture: _Picture | None, description: str) -> None:
        """Add a picture, if there is one."""
        if picture is not None:
            self.add("img").attrib.update(src=canvas.save(_drawn(picture), None), alt=description)

    def _add_rows(self, table: TextTable) -> None:
        kept = [k for k, cells in enumerate(zip(*table.rows, strict=True)) if any(cells)]
        with self.inside("div", "rows"), self.inside("table"):
            for part, tag, rows in (("thead", "th", [table.headings]), ("tbody", "td", table.rows)):
                with self.inside(part):
                    for cells in rows:
                        with self.inside("tr"):
                            for k in kept:
                                cell = self.add(tag, cells[k], "text" if k in table.text else "")
                                cell.set("data-heading", table.headings[k])


class Page(Fragment):
    """A whole page. Its plots are saved in a folder too. On a screen, ``explore.js`` draws them."""

    def __init__(self, title: str, folder: Path) -> None:
        super().__init__(Element("html", lang="en"))
        self._folder, self._pictures, self._numbers = folder, _PICTURES, _NUMBERS
        with self.inside("head") as self._head:
            self.add("meta").set("charset", "utf-8")
            self.add("meta").attrib = {"http-equiv": "Content-Security-Policy", "content": _POLICY}
            self.add("meta").attrib = {"name": "viewport", "content": "width=device-width"}
            self.add("title", title)
            self.add("style", _own("style.css"))
        self._parent = self.add("body")
        self.add("h1", title)

    def __str__(self) -> str:
        return f"<!DOCTYPE html>\n{super().__str__()}\n"

    def plot(
        self, name: str, picture: _Picture | None, description: str, live: Record | None = None
    ) -> None:
        """Add a picture. On a screen, the figure that `live` describes takes its place."""
        if picture is None:
            return
        source = canvas.save(drawn := _drawn(picture), self._folder / f"oed-{name}")
        if len(source) > self._pictures:
            self.note(f"{description}: this page is full, so see plots/oed-{name}.png.")
            return
        self._pictures -= len(source)
        with self.inside("figure", "wide" * int(drawn.figure.get_figwidth() > _WIDE)) as element:
            element.set("id", name)
            self.add("img").attrib.update(src=source, alt=description)
            if isinstance(picture, plots.Plot):
                live = {"kind": "plot", **picture._asdict()}
            if live:
                self.add_interactive(live)

    def add_interactive(self, live: Record) -> None:
        """Have ``explore.js`` draw this `kind` of figure here, if the page has room for it."""
        # Without a "<", no text can end its script, or open a comment in it.
        text = json.dumps(_plain(live), separators=(",", ":")).replace("<", "\\u003c")
        if len(text) > self._numbers:
            return
        if self._numbers == _NUMBERS:
            from plotly.offline import get_plotlyjs

            for name, code in (("plotly", get_plotlyjs()), ("explore", _own("explore.js"))):
                SubElement(self._head, "script", id=f"{name}-js").text = code
        self._numbers -= len(text)
        self.add("script", text).set("type", "application/json")


def _own(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _drawn(picture: _Picture) -> Figure | canvas.Drawing:
    return plots.draw(picture) if isinstance(picture, plots.Plot) else picture


def _plain(value: Any) -> Any:
    """Return data as JSON holds it, with no more digits than a reader can use."""
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    if isinstance(value, str):
        return "\n".join(map(printable, value.split("\n")))
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return list(map(_plain, value)) if isinstance(value, list | tuple | range) else value
