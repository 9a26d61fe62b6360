"""Time `oed infer` on a simulated record of thermal waves in a rod, against the plate's EIG.

./run python -m benchmarks.inference [ROWS]
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.processes import measure, quickest

PLATE = Path(__file__).parents[1] / "studies" / "bundled" / "plate.toml"

GEOMETRY = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.038, 0.004};
Physical Surface("rod") = {1};
Physical Curve("left") = {4};
"""

STUDY = """
[model]
kind = "thermoelastic"
geometry = "rod.geo"
material = {{ density = 2700.0, heat_capacity = 900.0 }}
boundary = [{{ group = "left", temperature = "sin(2 * pi * t / 25)" }}]

[prior]
conductivity = {{ lognormal = {{ median = 170.0, sigma = 0.3 }} }}
{priors}

[noise]
sd = 0.015
correlation_time = 10.0

[design]
temperature_sensors = [{sensors}]
times = {{ every = {every}, until = 260.0 }}
"""


def write_study(folder: Path, rows: int) -> Path:
    """Write a study with four sensors of uncertain offset, and a record of so many rows."""
    places, path = (0.015, 0.025, 0.03, 0.035), folder / f"rod-{rows}.toml"
    priors = (f"offset_{n} = {{ normal = {{ mean = 0.0, sd = 0.5 }} }}" for n in range(len(places)))
    sensors = (
        f'{{ position = [{x}, 0.002], offset = "offset_{n}" }}' for n, x in enumerate(places)
    )
    text = STUDY.format(priors="\n".join(priors), sensors=", ".join(sensors), every=260 / rows)
    (folder / "rod.geo").write_text(GEOMETRY)
    path.write_text(text)
    solved = measure("solve", path, "--simulate", path.with_suffix(".csv"))
    path.write_text(f"{text}\n{solved.result['simulated']['toml']}\n")
    return path


def main(rows: int) -> None:
    """Print the plate, the rod, and the rod with ten times the rows."""
    plate = quickest("eig", PLATE, "--tol", 1e-2)
    with tempfile.TemporaryDirectory() as folder:
        short, long = (measure("infer", write_study(Path(folder), n)) for n in (rows, 10 * rows))
    print(f"the plate's EIG       {plate}")
    print(f"the rod, {rows:>7,} rows {short}; against the plate: {short.relative_to(plate)}")
    print(f"the rod, {10 * rows:>7,} rows {long}; against a tenth: {long.relative_to(short)}")
    print(
        "converged, fits:",
        *((run.result["converged"], run.result["fits"]) for run in (short, long)),
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2700)
