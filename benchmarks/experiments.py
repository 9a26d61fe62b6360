"""The templates and a long record, as whole processes against the plate at tol = 1e-2.

Run it as ``./run python -m benchmarks.experiments``.
"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from benchmarks.processes import measure, quickest

ROOT = Path(__file__).parents[1]
BUNDLED = ROOT / "studies" / "bundled"
EXACT = json.loads((ROOT / "tests" / "studies" / "models" / "experiments.json").read_text())


def slab(folder: Path, readings: int) -> Path:
    """Write the slab with so many readings, half of them from either sensor."""
    text = (
        (BUNDLED / "slab.toml").read_text().replace('every = "10 s"', f"every = {1200 / readings}")
    )
    path = folder / f"slab-{readings}.toml"
    path.write_text(text.replace('"slab.geo"', json.dumps(str(BUNDLED / "slab.geo"))))
    return path


def main() -> None:
    """Print one row for each study."""
    plate = quickest("eig", ROOT / "examples" / "plate.toml", "--tol", 1e-2)
    print(f"{'plate':36}{plate}")
    for name, exact in EXACT.items():
        run = quickest("eig", BUNDLED / f"{name}.toml", runs=1 if name == "furnace" else 2)
        found = f"{run.result['value']:.4f} +/- {run.result['error']:.4f}"
        print(f"{name:10}{found} {exact['eig']:7}{run}  {run.relative_to(plate)}")
    with tempfile.TemporaryDirectory() as folder:
        first = quickest("eig", slab(Path(folder), 1000))
        print(f"{'slab, 1,000 readings':36}{first}")
        for count in 10_000, 1_000_000:
            run = measure("eig", slab(Path(folder), count))
            name = f"slab, {count:,} readings" + ", NOT CONVERGED" * (not run.result["converged"])
            print(f"{name:36}{run}  {run.relative_to(first)}")


if __name__ == "__main__":
    main()
