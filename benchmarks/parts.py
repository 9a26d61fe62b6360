"""Real 3-D parts: adapted meshes, multigrid, and one solve on two ranks.

    ./run python -m benchmarks.parts [parts|convergence|plain|ranks ...]

parts        whole EIGs at tol 1e-2 in runs of the plate, beside what `oed inspect` foretells
convergence  the error against the unknowns at a reentrant edge, adapted beside uniform
plain        one EIG against the transient solves of a plain DOLFINx script with PETSc's multigrid
ranks        two ranks on one large solve; it starts them itself
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.geometry import write_bar
from benchmarks.materials import plate_seconds
from benchmarks.processes import measure
from studies import launch
from studies.bundled import FOLDER

TO_STEP = """
import sys, gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[1])
gmsh.write(sys.argv[2])
"""

HEAD = '[model]\nkind = "thermoelastic"\ngeometry = "part.step"\nscale = 1e-3\nmax_memory = 3\n'

ALUMINIUM = """
[model.material]
density = 2700.0
specific_heat = 900.0
[[model.boundary]]
where = "z == 0"
heat_flux = 1e4
[[model.boundary]]
where = "z > 0 and x > 0 and y > 0"
convection = {{ coefficient = "film", ambient = 0.0 }}
[prior]
conductivity = {{ lognormal = {{ median = 170.0, sigma = 0.2 }} }}
film = {{ lognormal = {{ median = 40.0, sigma = 0.3 }} }}
[noise]
sd = 0.1
[design]
temperature_sensors = {}
times = {{ every = 20.0, until = 200.0 }}
"""

BRACKET = """
[model.material]
poisson_ratio = 0.3
[[model.boundary]]
where = "x == 0"
fixed = ["x", "y", "z"]
[[model.boundary]]
where = "z == 0"
fixed = ["z"]
[[model.boundary]]
where = "y == 0.07"
traction = [1e6, 0.0, 0.0]
[prior]
youngs_modulus = { lognormal = { median = 70e9, sigma = 0.1 } }
[noise]
sd = { strain = 2e-6, displacement = 2e-6 }
[design]
strain_sensors = [{ position = [0.015, 0.0, 0.003], component = "xx" }]
displacement_sensors = [{ position = [0.05, 0.07, 0.0], component = "x" }]
times = [1.0]
"""

CHIP = """
[model.material]
density = 1900.0
specific_heat = 1100.0
conductivity = ["along", "along", 0.4]
[[model.region]]
group = "volume_2"
density = 2330.0
specific_heat = 710.0
conductivity = 140.0
heat_source = { value = 2.8e7, until = 120.0 }
[[model.region]]
group = "volume_3"
conductivity = 0.9
[[model.interface]]
where = "z == 0.0016 and x < 0.003 and y < 0.003"
resistance = "glue"
[[model.boundary]]
where = "z == 0 or z == 0.0031"
convection = { coefficient = "film", ambient = 0.0 }
[prior]
along = { lognormal = { median = 20.0, sigma = 0.25 } }
glue = { lognormal = { median = 2e-4, sigma = 0.4 } }
film = { lognormal = { median = 12.0, sigma = 0.25 } }
[noise]
sd = 0.1
[design]
temperature_sensors = [[0, 0, 0.0021], [0.01, 0, 0.0016], [0, 0, 0]]
times = { every = 2.0, until = 240.0 }
"""

#: Each part's script, in mm, and the rest of its study.
PARTS = {
    "finned heat sink": (
        """Box(1) = {0, 0, 0, 30, 30, 5};
        For k In {0:3}
          Box(2 + k) = {4 + 8 * k, 0, 5, 2, 30, 25};
        EndFor
        BooleanUnion{Volume{1}; Delete;}{Volume{2:5}; Delete;}""",
        ALUMINIUM.format([[0, 0, 0], [0.029, 0.015, 0.03]]),
    ),
    "curved bracket": (
        """Cylinder(1) = {30, 20, 0, 0, 0, 10, 20, Pi / 2};
        Cylinder(2) = {30, 20, 0, 0, 0, 10, 14};
        Rotate{{0, 0, 1}, {30, 20, 0}, -Pi / 2}{Volume{1};}
        BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
        Box(4) = {0, 0, 0, 30, 6, 10}; Box(5) = {44, 20, 0, 6, 50, 10};
        BooleanUnion(6) = {Volume{3}; Delete;}{Volume{4, 5}; Delete;};
        Cylinder(7) = {40, 55, 0, 20, 0, 0, 4};
        BooleanDifference{Volume{6}; Delete;}{Volume{7}; Delete;}""",
        BRACKET,
    ),
    "post that touches an edge": (
        """Box(1) = {0, 0, 0, 100, 60, 10}; Cylinder(2) = {50, 10, 10, 0, 0, 30, 10};
        BooleanUnion{Volume{1}; Delete;}{Volume{2}; Delete;}""",
        ALUMINIUM.format([[0.05, 0.01, 0.04]]),
    ),
    "chip with a glue line": (
        """Box(1) = {0, 0, 0, 20, 20, 1.6}; Box(2) = {0, 0, 1.6, 3, 3, 0.5};
        Box(4) = {0, 0, 1.6, 6, 6, 1.5};
        BooleanDifference(3) = {Volume{4}; Delete;}{Volume{2};};""",
        CHIP,
    ),
}

#: With its thermometer alone, the bar would be solved for heat alone, on a quarter of the unknowns.
ELONGATION = """[noise]
sd = { temperature = 0.5, displacement = 2e-6 }
[design]
displacement_sensors = [{ position = [0.2, 0.025, 0.01], component = "x" }]
"""

#: Heat alone in the bar of `benchmarks.geometry`: quadratic elements, and 100 implicit Euler steps.
PLAIN = """
import json, sys, time
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from fem.compat import create_mesh
from petsc4py import PETSc
import studies

mesh = create_mesh(studies.load(sys.argv[1]).model.shape.coarse)
space = fem.functionspace(mesh, ("Lagrange", 2))
T, trial, test = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
capacity, dx = 7850.0 * 470.0 / 18.0, ufl.dx
a = fem.form((capacity * trial * test + 45.0 * ufl.dot(ufl.grad(trial), ufl.grad(test))) * dx)
L = fem.form(capacity * T * test * dx)
root = [fem.dirichletbc(40.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]

start = time.process_time()
(matrix := petsc.assemble_matrix(a, root)).assemble()
solver = PETSc.KSP().create(MPI.COMM_SELF)
solver.setOperators(matrix), solver.setType("cg"), solver.getPC().setType("gamg")
solver.setTolerances(rtol=1e-6), solver.setInitialGuessNonzero(True)
for _ in range(100):
    right = petsc.assemble_vector(L)
    petsc.apply_lifting(right, [a], [root]), petsc.set_bc(right, root)
    solver.solve(right, T.x.petsc_vec)
seconds = time.process_time() - start

point = np.array([[0.15, 0.025, 0.01]])
near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 3), point)
cell = geometry.compute_colliding_cells(mesh, near, point).links(0)[:1]
print(json.dumps([seconds, T.eval(point, cell).item()]))
"""


def write_part(folder: Path, name: str) -> Path:
    """Write a part's STEP file and its study, and return the study."""
    script, study = PARTS[name]
    (folder / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
    line = sys.executable, "-c", TO_STEP, folder / "part.geo", folder / "part.step"
    subprocess.run(line, check=True, capture_output=True)
    (folder / "part.toml").write_text(HEAD + study)
    return folder / "part.toml"


def parts(folder: Path) -> None:
    """Print one row for each part."""
    print(
        "| part | EIG | converged | plate runs | s | foretold | GB | foretold |\n"
        + "|---" * 8
        + "|"
    )
    for name in ("package", "flange", *PARTS):
        study = write_part(folder, name) if name in PARTS else FOLDER / f"{name}.toml"
        told, plate = measure("inspect", study, "--out", folder).result, plate_seconds()
        run = measure("eig", study, "--tol", 1e-2)
        found = run.result
        print(
            f"| {name} | {found['value']:.4f} ± {found['error'] or np.inf:.4f} | "
            f"{found['converged']} | {run.cpu_seconds / plate:.0f} | {run.cpu_seconds:.0f} | "
            "{:.0f} to {:.0f} | ".format(*told["seconds"]),
            f"{run.megabytes / 954:.2f} |",
            "{:.2f} to {:.2f} |".format(*np.divide(told["bytes"], 1e9)),
            flush=True,
        )


def convergence(folder: Path) -> None:
    """Print the largest error of three thermometers, on each level of both kinds."""
    import fem
    from tests.problems.coverage.readings import ANGLE, SINGULAR, singular

    (path := folder / "angle.geo").write_text(f'SetFactory("OpenCASCADE");\n{ANGLE}\n')
    points = np.array([(-0.1, 0.15, 0.4), (-0.5, -0.4, 1.0), (0.4, 0.3, 0.1)])
    design = fem.Design([fem.Sensor("temperature", tuple(one)) for one in points], [1e4])
    specimen = fem.Specimen(
        path, fem.Material.rigid(1, 1, 1), [fem.Boundary("hot", temperature=SINGULAR)]
    )
    model, exact = fem.Model(specimen, [[], []], ()), singular(*points.T[:2])
    model.focus = design
    print("| meshes | unknowns | largest error |\n" + "|---" * 3 + "|")
    for name, solver in ("adapted", "exact"), ("of a given h", "reduced"):
        for h in model.ladder[:4]:
            level, case = model.dispatcher.pose(np.empty((1, 0)), design, h, solver)
            error = np.abs(level.observe(case) - exact).max()
            print(f"| {name} | {level.system.space.size:,} | {error:.1e} |", flush=True)


def plain(folder: Path) -> None:
    """Print both times, and both readings at 1800 s."""
    study = write_bar(folder, "100,000 tetrahedra")
    of_motion = ("youngs_modulus", "poisson_ratio", "reference_temperature", "expansion", "fixed")
    tables = study.read_text().split('[[model.boundary]]\nwhere = "y == 0"')
    lines = (tables[0] + tables[1][tables[1].index("[prior]") :]).splitlines()
    study.write_text("\n".join(line for line in lines if not line.startswith(of_motion)))
    done = subprocess.run([sys.executable, "-c", PLAIN, study], stdout=subprocess.PIPE, check=True)
    seconds, theirs = json.loads(done.stdout)
    ours, run = measure("solve", study).result, measure("eig", study, "--tol", 1e-2)
    print(
        f"one plain solve: {seconds:.1f} s for {theirs:.3f} K; ours {ours['observations'][1]:.3f}"
    )
    print(
        f"the whole EIG:{run}, {run.cpu_seconds / plate_seconds():.0f} plate runs, or "
        f"{run.cpu_seconds / seconds:.2f} plain solves"
    )


def ranks(folder: Path) -> None:
    """Print what one rank and two take for the bar of a million unknowns."""
    study = write_bar(folder, "a million unknowns")
    study.write_text(study.read_text().replace("[noise]\nsd = 0.5\n[design]\n", ELONGATION))
    line = "eig", study, "--tol", 1e-2
    two = measure(*line, "--ranks-per-solve", 2, through=[*launch.launch_command(), "-n", "2"])
    for name, run in ("one rank", one := measure(*line)), ("two ranks", two):
        print(f"{name:10}{run.result['value']:.5f} ± {run.result['error']:.5f}{run}")
    print(f"{one.cpu_seconds / plate_seconds():.0f} plate runs on one rank")
    print(f"two are {one.seconds / two.seconds:.2f} times as fast: {two.relative_to(one)}")


def main() -> None:
    """Run the studies that are named, or all."""
    studies = {one.__name__: one for one in (parts, plain, ranks, convergence)}
    for name in sys.argv[1:] or studies:
        with tempfile.TemporaryDirectory() as folder:
            studies[name](Path(folder))


if __name__ == "__main__":
    main()
