"""How long does a test engineer wait? A cylindrical battery cell, and Ångström's rod.

    ./run python -m benchmarks.cell [eig] [posterior] [search] [rod]

Both have nuisance parameters, a heater with a timing to choose, and a limit on the temperature. The
cell's log is simulated. Each figure is the CPU time of a whole process, over that of the plate's
EIG just before and after it.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

from benchmarks.materials import plate_seconds
from benchmarks.processes import Measurement, measure

# Half a section of a 21700 cell, in mm: the winding around its hollow core, and the can.
SECTION = """
SetFactory("OpenCASCADE");
core = 1.75; radius = 10.5; wall = 0.25; height = 70;
Rectangle(1) = {core, 0, 0, radius - wall - core, height};
Rectangle(2) = {radius - wall, 0, 0, wall, height};
BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Physical Surface("winding") = {1};
Physical Surface("can") = {2};
Physical Curve("mantle") = Curve In BoundingBox{radius - 0.1, -1, -1, radius + 1, height + 1, 1};
Physical Curve("base") = Curve In BoundingBox{0, -1, -1, radius + 1, 0.1, 1};
Physical Curve("cap") = Curve In BoundingBox{0, height - 0.1, -1, radius + 1, height + 1, 1};
"""

CELL = """
[model]
kind = "thermoelastic"
geometry = "cell.geo"
scale = 0.001
hypothesis = "axisymmetric"
material = { density = 2700.0, heat_capacity = "capacity", conductivity = ["radial", "axial"] }
region = [{ group = "can", density = 7850.0, heat_capacity = 470.0, conductivity = 50.0 }]
boundary = [
    { group = "mantle", convection = { coefficient = "cooling", ambient = 0.0 } },
    { group = "base", convection = { coefficient = "cooling", ambient = 0.0 } },
    { group = "cap", convection = { coefficient = "cooling", ambient = 0.0 } },
    { where = "x == 0.0105 and y < band", heat_flux = { value = "FLUX", until = "duration" } },
]

[prior]
radial = { lognormal = { median = 1.0, sigma = 0.3 } }
axial = { lognormal = { median = 25.0, sigma = 0.3 } }
capacity = { lognormal = { median = 950.0, sigma = 0.1 } }
cooling = { lognormal = { median = 4.0, sigma = 0.4 } }
absorbed = { normal = { mean = 0.97, sd = 0.01 } }

[noise]
sd = 0.05

[design]
watts = 2.5
duration = 200.0
band = 0.015
temperature_sensors = [[0.0105, 0.008], [0.0105, 0.032], [0.0105, 0.064]]
times = { every = 5.0, until = 600.0 }

[[designs]]
watts = 5.0
duration = 40.0
[[designs]]
watts = 2.5
[[designs]]
watts = 1.5
duration = 400.0
[[designs]]
watts = 6.0

[optimize]
watts = { min = 0.5, max = 20.0 }
duration = { min = 20.0, max = 600.0 }
temperature_sensors = { along = "mantle" }

[constraints]
max_temperature = 20.0
sensor_spacing = 0.005

[estimator]
interest = ["radial", "axial"]
""".replace("FLUX", "absorbed * watts / (0.021 * pi * band)")

#: What the simulated cell is really like.
TRUTH = "radial=1.15,axial=21.5,capacity=1000,cooling=5,absorbed=0.97"

BAR = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.005, 0.2};
Physical Surface("brass") = {1};
Physical Curve("foot") = {1};
Physical Curve("mantle") = {2};
"""

ROD = """
[model]
kind = "thermoelastic"
geometry = "rod.geo"
hypothesis = "axisymmetric"
material = { density = 8500.0 }
boundary = [
    { group = "mantle", convection = { coefficient = "cooling", ambient = 0.0 } },
    { group = "foot", heat_flux = { value = "FLUX", until = "cycle / 2", period = "cycle" } },
]

[prior]
conductivity = { lognormal = { median = 110.0, sigma = 0.15 } }
heat_capacity = { lognormal = { median = 380.0, sigma = 0.1 } }
cooling = { lognormal = { median = 12.0, sigma = 0.3 } }
absorbed = { normal = { mean = 0.9, sd = 0.02 } }

[noise]
sd = 0.1

[design]
watts = 4.0
cycle = 240.0
temperature_sensors = [[0.005, 0.02], [0.005, 0.07]]
times = { every = 5.0, until = 1200.0 }

[optimize]
watts = { min = 1.0, max = 30.0 }
cycle = { min = 40.0, max = 1200.0, log = true }
temperature_sensors = { along = "mantle", min = [0.0, 0.01] }

[constraints]
max_temperature = 60.0
sensor_spacing = 0.02

[estimator]
interest = ["conductivity", "heat_capacity"]
""".replace("FLUX", "absorbed * watts / (pi * 0.005^2)")


def timed(name: str, *arguments: object) -> Measurement:
    """Run a command, and print its row."""
    before, run = plate_seconds(), measure(*arguments)
    ratio = 2 * run.cpu_seconds / (before + plate_seconds())
    best = run.result.get("designs", [run.result])[0]
    found = f"{best['value']:.3f} ± {best['error']:.3f}" if "value" in best else ""
    print(
        f"| {name} | {found} | {run.result['converged']} | {run.cpu_seconds:.1f} | {ratio:.1f} | "
        f"{run.megabytes:.0f} |",
        flush=True,
    )
    return run


def main(parts: list[str], folder: Path) -> None:
    """Print the rows of these parts."""
    files = {"cell.geo": SECTION, "cell.toml": CELL, "rod.geo": BAR, "rod.toml": ROD}
    for name, text in files.items():
        (folder / name).write_text(text)
    cell, tested = folder / "cell.toml", folder / "tested.toml"
    print("| run | EIG | converged | CPU, s | plate runs | MB |\n" + "|---" * 6 + "|")
    if "eig" in parts:
        timed("the cell's EIG", "eig", cell, "--tol", 1e-2)
        seconds = measure("inspect", cell, "--out", folder).result["seconds"]
        print("| foretold by inspect | | | {:.1f} to {:.1f} | | |".format(*seconds))
    if "posterior" in parts:
        solved = measure("solve", cell, "--theta", TRUTH, "--simulate", folder / "log.csv")
        tested.write_text(f"{CELL}\n{solved.result['simulated']['toml']}\n")
        timed("its posterior", "infer", tested)
        before = timed("a sweep under the prior", "sweep", cell, "--tol", 5e-2)
        after = timed("under the posterior, with its fit", "sweep", tested, "--tol", 5e-2)
        print(f"| the one over the other | | | {after.cpu_seconds / before.cpu_seconds:.1f} | | |")
    if "search" in parts:
        timed("the cell's search", "optimize", cell, "--tol", 3e-2)
    if "rod" in parts:
        timed("the rod's search", "optimize", folder / "rod.toml", "--tol", 3e-2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or ["eig", "posterior", "search", "rod"], Path(scratch))
