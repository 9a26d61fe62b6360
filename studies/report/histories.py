"""Plots against time: the loads, and the readings that the prior predicts."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from studies.records.record import Record
from studies.records.wording import heading
from studies.report.canvas import COLOURS
from studies.report.plots import Panel, Plot, PlotSeries

#: Up to this many readings are marked one by one, and not joined as a record.
_FEW = 12


def loads(traces: Sequence[Record], units: Record) -> Plot | None:
    """Plot the loads, those of one kind together."""
    panels = []
    for name, rows in _by(traces, "name").items():
        series = []
        for row, colour in zip(rows, itertools.cycle(COLOURS)):
            times, values = [0, *row["times"]], [row.get("start", 0), *row["values"]]
            series.append(PlotSeries("line", times, values, colour, row["group"]))
        panels.append(_panel(series, name, rows[0].get("unit"), units))
    return Plot(panels, 2, 2.6) if panels else None


def readings(bands: Sequence[Record], units: Record) -> Plot | None:
    """Plot each sensor's median reading and its band, those of one kind together."""
    panels = []
    for kind, rows in _by(bands, "kind").items():
        series = []
        for row, colour in zip(rows, itertools.cycle(COLOURS)):
            times, (low, median, high) = row["times"], row["band"]
            name = row["label"].removeprefix(kind).strip()
            name = f"{row['number']}: {name}" if "number" in row else name
            is_few = len(times) <= _FEW
            series.append(
                PlotSeries("joined" if is_few else "line", times, median, colour, name, (low, high))
            )
        panel = _panel(series, kind, units.get("readings", {}).get(kind), units)
        panels.append(panel._replace(is_log=is_few and times[-1] > 30 * times[0] > 0))
    return Plot(panels, 2, 3.4) if panels else None


def in_words(key: str) -> str:
    """Return ``convection, ambient`` for ``convection.ambient``."""
    return key.replace("_", " ").replace(".", ", ")


def _by(rows: Sequence[Record], key: str) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _panel(series: list[PlotSeries], name: str, unit: str | None, units: Record) -> Panel:
    return Panel(series, heading("time", units.get("time")), heading(in_words(name), unit))
