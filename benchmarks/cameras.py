"""The templates with cameras and a long film, as whole processes against the plate at tol = 1e-2.

Run it as ``./run python -m benchmarks.cameras``.
"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from benchmarks.processes import ROOT, measure, quickest
from studies.bundled import FOLDER, copy_study

EXACT = json.loads((ROOT / "tests" / "studies" / "models" / "rigs.json").read_text())

#: What makes the spot's camera one of 640 x 512 pixels, with 200 frames.
LONG_FILM = {
    '["-reach", "-reach"]': '["-4 / 3 * reach", -0.0128]',
    '["reach", "reach"]': "[0.01595, 0.01275]",
    'pitch = "1 mm"': "pitch = 5e-5",
    'every = "0.5 s"': "every = 0.05",
    'reach = ["3 mm", "6 mm", "12 mm"]': "",
}


def main() -> None:
    """Print one row for each study."""
    plate = quickest("eig", ROOT / "examples" / "plate.toml", "--tol", 1e-2)
    print(f"{'plate':42}{plate}")
    with tempfile.TemporaryDirectory() as folder:
        text = (film := copy_study("spot", Path(folder))[0]).read_text()
        for old, new in LONG_FILM.items():
            text = text.replace(old, new)
        film.write_text(text)
        for name, path in {**{one: FOLDER / f"{one}.toml" for one in EXACT}, "film": film}.items():
            run = (quickest if name in EXACT else measure)("eig", path)
            found = f"{run.result['value']:.4f} +/- {run.result['error']:.4f}"
            found += "" if run.result["converged"] else ", NOT CONVERGED"
            exact = EXACT[name]["eig"] if name in EXACT else ""
            print(f"{name:10}{found:22}{exact:10}{run}  {run.relative_to(plate)}", flush=True)


if __name__ == "__main__":
    main()
