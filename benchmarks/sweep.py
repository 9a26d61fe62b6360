"""The cost of sweeping 1, 100 and 1,000 plate designs at tol = 1e-2, as whole processes.

Every design is saved as it ends. Run it as ``./run python benchmarks/sweep.py``.
"""

from __future__ import annotations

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
    with tempfile.TemporaryDirectory() as scratch:

        def study(name: str, sweep: str) -> tuple[object, ...]:
            path = Path(scratch, f"{name}.toml")
            path.write_text(PLATE.read_text().replace(OWN_SWEEP, sweep))
            return "sweep", path, "--tol", 1e-2, "--out", path.with_suffix("")

        measure(*study("warm-up", OWN_SWEEP))
        single = measure(*study("single", "final_time = [1e4]"))
        print(f"{'1 design':>22} {single}")
        for name, sweeps in SWEEPS.items():
            hundred, thousand = (measure(*study(f"{name} {i}", s)) for i, s in enumerate(sweeps))
            for run in (hundred, thousand):
                label = f"{len(run.result['designs']):,} {name}"
                print(f"{label:>22} {run}  converged: {run.result['converged']}")
            print(f"{'100 against 1':>22} {hundred.relative_to(single)}")
            print(f"{'1,000 against 100':>22} {thousand.relative_to(hundred)}")


if __name__ == "__main__":
    main()
