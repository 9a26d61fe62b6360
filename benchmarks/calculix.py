"""A notched bar that yields and then creeps, beside CalculiX on the same quadratic triangles.

    ./run python -m benchmarks.calculix

It needs `ccx`, from Debian's calculix-ccx. The bar is pulled within a second and then held. With
both laws in one step CalculiX creeps only above the yield stress, so its hold drops the yield
stress; ours keeps it, and nothing yields while the force falls. Both take steps that are good to
about 0.1%.
"""

from __future__ import annotations

import os
import re
import resource
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np

import fem
import oed
import studies
from fem.accuracy.family import Recipe
from meshes import Mesh
from studies.models.sensors import to_fem

GEOMETRY = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 5, 15};
Disk(2) = {5, 0, 0, 2};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
"""

STUDY = """[model]
kind = "thermoelastic"
geometry = "bar.geo"
hypothesis = "axisymmetric"
boundary = [
  { where = "y == 0", fixed = ["y"] },
  { where = "y == 15", displacement = { y = { times = [0, 1], values = [0, 0.02] } } },
]
[model.material]
youngs_modulus = 2e5
poisson_ratio = 0.3
yield_stress = "strength + 2e3 * plastic_strain"
creep_rate = "rate * (stress / 200) ** 5"
[prior]
strength = { lognormal = { median = 250, sigma = 0.08 } }
rate = { lognormal = { median = 1e-8, sigma = 0.3 } }
[noise]
sd = { force = 50, displacement = 1e-3 }
[design]
displacement_sensors = [{ position = [3, 0], component = "x" }]
force_sensors = [{ over = "y == 15", component = "y" }]
times = [0.5, 1, 1e4, 3e4, 1e5]
"""

LAWS_AND_STEPS = """*MATERIAL, NAME=STEEL
*ELASTIC
2e5, 0.3
*PLASTIC
250, 0
2250, 1
*CREEP
3.125e-20, 5, 0
*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL
*BOUNDARY
FOOT, 2, 2
AXIS, 1, 1
"""
PRINT = "*NODE PRINT, NSET=ROOT\nU\n*NODE PRINT, NSET=GRIP, TOTALS=ONLY\nRF\n*END STEP\n"
PULL = "*STEP, INC=1000\n*STATIC\n0.025, 0.5, 1e-6, 0.025\n*BOUNDARY\nGRIP, 2, 2, {}\n" + PRINT
HOLD = "*STEP, INC=10000\n*VISCO, CETOL=2e-6\n{}, {}\n{}" + PRINT
WEAKEN = "*CHANGE MATERIAL, NAME=STEEL\n*CHANGE PLASTIC\n0, 0\n0, 1\n"

#: CalculiX gives the force on a sector of two degrees.
SECTORS = 180

DRAWS, TOL = 128, 0.05


def deck(mesh: Mesh) -> str:
    """Return the input of CalculiX for a mesh of six nodes to a cell."""
    middles = map(mesh.lattice.tolist().index, ([1, 1, 0], [0, 1, 1], [1, 0, 1]))
    cells, (x, y) = mesh.cells[:, [0, 1, 2, *middles]], mesh.points.T
    is_turned = np.linalg.det(mesh.points[cells[:, 1:3]] - mesh.points[cells[:, :1]]) < 0
    cells[is_turned] = cells[is_turned][:, [0, 2, 1, 5, 4, 3]]
    lines = [
        "*NODE",
        *(f"{n}, {max(a, 0):.10f}, {b:.10f}" for n, (a, b) in enumerate(mesh.points, 1)),
    ]
    lines += ["*ELEMENT, TYPE=CAX6, ELSET=BAR"]
    lines += [", ".join(map(str, [n, *cell + 1])) for n, cell in enumerate(cells, 1)]
    gaps = {"FOOT": y, "AXIS": x, "GRIP": y - 15, "ROOT": np.hypot(x - 3, y)}
    for name, gap in gaps.items():
        lines += [f"*NSET, NSET={name}", *map(str, 1 + np.flatnonzero(abs(gap) < 1e-6))]
    steps = [PULL.format(0.01), PULL.format(0.02), HOLD.format(100, 1e4 - 1, WEAKEN)]
    steps += [HOLD.format(1000, 2e4, ""), HOLD.format(3000, 7e4, "")]
    return "\n".join([*lines, LAWS_AND_STEPS + "".join(steps)])


def run_calculix(folder: Path, times: np.ndarray) -> tuple[np.ndarray, float]:
    """Return its readings at these times, and its CPU time."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    one_core = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(["ccx", "bar"], cwd=folder, env=one_core, check=True, capture_output=True)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    text, readings = (folder / "bar.dat").read_text(), []
    for title, scale in ("displacements", 1), ("total force", SECTORS):
        found = np.array(re.findall(rf"{title}.* time +(\S+)\s+\S+ +(\S+)", text), float)
        readings += [scale * found[abs(found[:, 0] - one).argmin(), 1] for one in times]
    return np.array(readings), seconds


def compare_eig(study: studies.Study, their_seconds: list[float]) -> None:
    """Print what CalculiX would take for the solves of one EIG, over our time for all of it.

    Our third level is cubic, and has more nodes than the quadratic mesh that stands for it.
    """
    solves, observe = Counter[float](), study.model.body.observe

    def counted(theta: np.ndarray, design: fem.Design, h: float, solver: str) -> np.ndarray:
        solves[h] += len(theta)
        return observe(theta, design, h, solver)

    start = time.process_time()
    with mock.patch.object(study.model.body, "observe", counted):
        estimate = oed.eig(study.problem, study.design(), tol=TOL)
    seconds, counts = time.process_time() - start, list(solves.values())
    print(
        f"EIG {estimate.value:.3f} ± {estimate.error:.3f} from {counts} solves by level, in "
        f"{seconds:.0f} s: a ratio of {np.dot(counts, their_seconds[: len(counts)]) / seconds:.0f}"
    )


def main() -> None:
    """Print the readings of both, and the ratios of their times."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("bar.geo").write_text(GEOMETRY)
        (folder / "bar.toml").write_text(STUDY)
        study = studies.load(folder / "bar.toml")
        body, design, theta = study.model.body, to_fem(study.design()), study.model.prior.medians()
        case, times = body.dispatcher.pose(theta[None], design, body.coarsest, "exact")[1], []
        for parts in 1, 2, 4:
            level = body.dispatcher.levels.level(body.body.family, Recipe(2, parts))
            ours, start = level.observe(case)[0], time.process_time()
            level.observe(case)
            seconds, nodes = time.process_time() - start, level.system.space.nodes
            (folder / "bar.inp").write_text(deck(nodes))
            theirs, their_seconds = run_calculix(folder, design.clock)
            times.append(their_seconds)
            for label, one, other in zip(design.labels, ours, theirs, strict=True):
                print(f"{label:50}{one:12.5g}{other:12.5g}{one / other - 1:9.2%}")
            print(
                f"{len(nodes.cells)} cells: {seconds:.3f} s against {their_seconds:.1f} s, a ratio "
                f"of {their_seconds / seconds:.0f}",
                flush=True,
            )
        draws, start = study.model.prior.sample(DRAWS), time.process_time()
        body.observe(draws, design, body.coarsest, "exact")
        ratio = DRAWS * times[0] / (time.process_time() - start)
        print(f"{DRAWS} solves at once on the coarsest mesh: a ratio of {ratio:.0f}", flush=True)
        compare_eig(study, times)


if __name__ == "__main__":
    main()
