"""A result in a notebook: the terminal's tables, and the report's chief plots."""

from __future__ import annotations

from typing import Any
from xml.etree.ElementTree import Element


class Result(dict[str, Any]):
    """The document of a command's ``--json``: a dict that a notebook shows as tables and plots."""

    def _repr_html_(self) -> str:
        from studies.commands.display import blocks, remarks
        from studies.records.tables import TextTable
        from studies.report import canvas, charts, curves
        from studies.report.document import Fragment

        page = Fragment(Element("div"))
        for block in (*blocks(self), *remarks(self)):
            page.table(block) if isinstance(block, TextTable) else page.add("p", block)
        with canvas.styled():
            if self["command"] == "sweep":
                page.plot("ranking", charts.ranking(self), "The designs by EIG, with error bars")
                page.plot("curves", curves.sweep_curves(self), "EIG against the swept keys")
            elif self["command"] == "infer":
                page.plot("intervals", charts.intervals(self), "Each mean, with its interval")
            elif self["command"] == "explain":
                rows = charts.listed(self["parameters"])
                page.plot("shrinkage", charts.shrinkage(rows), "Uncertainty left in each quantity")
        return str(page)
