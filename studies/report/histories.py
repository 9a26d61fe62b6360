"""Plots against time: the loads, and the readings that the prior predicts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from studies.records.record import Record
from studies.records.wording import heading
from studies.report.canvas import literal, panels

_MOST_PANELS = 3

#: Up to this many readings are marked one by one, and not joined as a record.
_FEW = 12


def loads(traces: Sequence[Record], units: Record) -> Figure | None:
    """Draw the loads, those of one kind together."""
    figure = None
    for figure, axes, rows in _by(traces, "name", 2.6, units):  # noqa: B007
        for row in rows:
            axes.plot(
                [0, *row["times"]],
                [row.get("start", 0), *row["values"]],
                label=literal(row["group"], 30),
            )
        axes.legend()
    return figure


def readings(bands: Sequence[Record], units: Record) -> Figure | None:
    """Draw each sensor's median reading and its band, those of one kind together."""
    figure = None
    for figure, axes, rows in _by(bands, "kind", 3.4, units):  # noqa: B007
        for row in rows:
            times, (low, median, high) = row["times"], row["band"]
            label = literal(row["label"].removeprefix(row["kind"]).strip(), 30)
            (line,) = axes.plot(
                times, median, "o:" if len(times) <= _FEW else "-", label=label, ms=3
            )
            if len(times) <= _FEW:
                axes.vlines(times, low, high, color=line.get_color(), alpha=0.35, linewidth=7)
            else:
                axes.fill_between(times, low, high, color=line.get_color(), alpha=0.22, linewidth=0)
        if len(times) <= _FEW and times[-1] > 30 * times[0] > 0:
            axes.set_xscale("log")
        axes.legend(fontsize=8, ncols=1 + len(rows) // 9)
    return figure


def _by(
    rows: Sequence[Record], key: str, height: float, units: Record
) -> Iterator[tuple[Figure, Any, list[Record]]]:
    """Yield a labelled panel for each of the first few values of `key`, with its rows."""
    names = list(dict.fromkeys(row[key] for row in rows))[:_MOST_PANELS]
    if names:
        figure, row_of_axes = panels(len(names), height)
        for name, axes in zip(names, row_of_axes, strict=True):
            own = [row for row in rows if row[key] == name]
            unit = own[0].get("unit") or units.get("readings", {}).get(own[0].get("kind"))
            axes.set_xlabel(heading("time", units.get("time")))
            axes.set_ylabel(literal(heading(name.replace("_", " "), unit)))
            axes.grid(True)
            yield figure, axes, own
