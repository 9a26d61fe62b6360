"""Sweep every template, and redraw the pictures of the gallery.

Run it as ``./run python -m benchmarks.gallery [NAME ...]``. It prints each template's answer.
"""

from __future__ import annotations

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import measure
from studies.bundled import FOLDER, STUDIES
from studies.records.outcomes import recommendation
from studies.report import canvas, curves, maps, plots

IMAGES = Path(__file__).parents[1] / "docs" / "images" / "gallery"


def draw(name: str, record: dict, details: dict) -> None:
    """Save the specimen at its hottest with the winner's sensors; or, without one, the sweep."""
    with canvas.styled():
        if field := details.get("field"):
            # A held temperature is the peak at every time, so an early such time is drawn.
            peaks = np.max(field["values"], axis=1)
            ties = np.flatnonzero(peaks >= 0.99 * peaks.max())
            hottest = ties[len(ties) // 8]
            field |= {key: [field[key][hottest]] for key in ("times", "values")}
            best, units = record["designs"][0]["design"], record.get("units", {})
            figure = maps.temperature(field, best, details["sensors"], units)
        else:
            figure = plots.draw(curves.sweep_curves(record))
            figure.set_size_inches(5.8, 3.4)
        figure.savefig(IMAGES / f"{name}.png", dpi=72)


def main() -> None:
    """Print one line for each template."""
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or STUDIES:
        with tempfile.TemporaryDirectory() as out:
            run = measure("sweep", FOLDER / f"{name}.toml", "--out", out)
            draw(name, run.result, json.loads(Path(out, "sweep", "details.json").read_text()))
        print(f"{name:10}{run}  {recommendation(run.result)}", flush=True)


if __name__ == "__main__":
    main()
