"""The cost of sweeping 1, 100 and 1,000 plate designs at tol = 1e-2, as whole processes.

Every design is saved as it ends. Run it as ``./run python benchmarks/sweep.py [--quick]``.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from processes import measure

PLATE = Path(__file__).parents[1] / "examples" / "plate.toml"
OWN_SWEEP = "final_time = [1e3, 1e4, 1e5]"

TIMES = "final_time = {{ min = 1e3, max = 1e5, log = true, count = {} }}"
POSITIONS = 'temperature_sensors = {{ along = "outer", count = {} }}'
SWEEPS = {
    "final times": (TIMES.format(100), TIMES.format(1000)),
    "sensor positions": (POSITIONS.format(100), POSITIONS.format(1000)),
}


def main() -> None:
    """Print each run, and the ratios that show whether designs share their work."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the 1,000 designs")
    is_quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:

        def study(name: str, sweep: str) -> tuple[object, ...]:
            path = Path(scratch, f"{name}.toml")
            path.write_text(PLATE.read_text().replace(OWN_SWEEP, sweep))
            return "sweep", path, "--tol", 1e-2, "--out", path.with_suffix("")

        measure(*study("warm-up", OWN_SWEEP))
        single = measure(*study("single", "final_time = [1e4]"))
        print(f"{'1 design':>22} {single}")
        for name, sweeps in SWEEPS.items():
            runs = [measure(*study(f"{name} {i}", sweeps[i])) for i in range(2 - is_quick)]
            for run in runs:
                label = f"{len(run.result['designs']):,} {name}"
                print(f"{label:>22} {run}  converged: {run.result['converged']}")
            print(f"{'100 against 1':>22} {runs[0].relative_to(single)}")
            if not is_quick:
                print(f"{'1,000 against 100':>22} {runs[1].relative_to(runs[0])}")


if __name__ == "__main__":
    main()
