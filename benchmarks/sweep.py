"""The cost of sweeping 1, 100 and 1,000 plate designs at tol = 1e-2, as whole processes.

Every design is saved as it ends. Run it as ``./run python -m benchmarks.sweep [--quick]``.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
from pathlib import Path

from benchmarks.processes import Measurement, measure

PLATE = Path(__file__).parents[1] / "examples" / "plate.toml"
OWN_SWEEP = "final_time = [1e3, 1e4, 1e5]"

SWEEPS = {
    "final times": "final_time = {{ min = 1e3, max = 1e5, log = true, count = {} }}",
    "sensor positions": 'temperature_sensors = {{ along = "outer", count = {} }}',
}


def sweep(text: str) -> Measurement:
    """Run this ``[sweep]`` of the plate, into a new folder."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "plate.toml")).write_text(PLATE.read_text().replace(OWN_SWEEP, text))
        return measure("sweep", path, "--tol", 1e-2, "--out", Path(scratch, "results"))


def main() -> None:
    """Print each run, and the ratios that show whether designs share their work."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the 1,000 designs")
    parser.add_argument("--runs", type=int, default=5, help="of the others; the quickest counts")
    arguments = parser.parse_args()
    texts = ["final_time = [1e4]", *(text.format(100) for text in SWEEPS.values())]
    rounds = [list(map(sweep, texts)) for _ in range(arguments.runs)]
    single, *hundreds = (
        min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)
    )
    print(f"{'1 design':>22} {single}")
    for (name, text), hundred in zip(SWEEPS.items(), hundreds, strict=True):
        runs = [single, hundred] + ([] if arguments.quick else [sweep(text.format(1000))])
        for smaller, run in itertools.pairwise(runs):
            label = f"{len(run.result['designs']):,} {name}"
            print(f"{label:>22} {run}  {run.relative_to(smaller)}", end="")
            print("" if run.result["converged"] else "  NOT CONVERGED")


if __name__ == "__main__":
    main()
