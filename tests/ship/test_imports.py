"""Imports run one way, heavy libraries load late, and optional ones may be absent."""

import ast
import math
import subprocess
import sys
import tomllib
from collections import defaultdict
from fnmatch import fnmatch
from graphlib import CycleError, TopologicalSorter
from itertools import takewhile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FINITE_ELEMENTS = {"basix", "dolfinx", "dolfinx_solver", "ffcx", "petsc4py", "ufl"}
FORBIDDEN = {
    "oed": {"fem", "meshes", "studies", "gmsh", "matplotlib", *FINITE_ELEMENTS},
    "meshes": {"fem", "oed", "studies", *FINITE_ELEMENTS},
    "fem": {"studies", "gmsh"},
    "studies": {"gmsh", *FINITE_ELEMENTS},
}


def syntax(package):
    """Yield (file, node) for all of a package's source."""
    for path in sorted((ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            yield path.relative_to(ROOT).as_posix(), node


def imports(package):
    for path, node in syntax(package):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name.partition(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield path, node.module.partition(".")[0]


@pytest.mark.slow
@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_run_one_way(package):
    found = set(imports(package))
    assert found
    assert not {(path, name) for path, name in found if name in FORBIDDEN[package]}


def module_graph():
    """Return, for each of our modules, those of ours that it imports, wherever it does so."""
    files = (path for package in FORBIDDEN for path in (ROOT / package).rglob("*.py"))
    graph = {module_name(path.relative_to(ROOT).as_posix()): set() for path in files}
    for path, node in (entry for package in FORBIDDEN for entry in syntax(package)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            names = [member if member in graph else node.module for member in members]
        else:
            continue
        graph[module_name(path)].update(name for name in names if name in graph)
    return graph


def module_name(path):
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def circle(graph):
    """Return a circle among modules, or among the files and subpackages of any one package."""
    edges = defaultdict(set)
    for importer, modules in graph.items():
        for module in modules:
            edges[importer].add(module)
            ours, theirs = importer.split("."), module.split(".")
            depth = sum(takewhile(bool, map(str.__eq__, ours, theirs))) + 1
            if depth <= min(len(ours), len(theirs)):
                edges[".".join(ours[:depth]) + "/"].add(".".join(theirs[:depth]) + "/")
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


@pytest.mark.slow
def test_no_imports_run_in_a_circle():
    graph = module_graph()
    assert "studies.report.page" in graph["studies"]  # under TYPE_CHECKING
    assert "studies.study" in graph["studies.cli"]  # inside a function
    assert circle(graph) is None


def test_a_circle_is_noticed_among_modules_and_among_subpackages():
    assert circle({"p.a": {"p.b"}, "p.b": {"p.a"}})
    assert circle({"p.a.x": {"p.b.x"}, "p.b.y": {"p.a.y"}})
    assert not circle({"p.a": {"p.a.x"}, "p.a.x": {"p.b.x"}, "p.b.x": {"p.b.y"}})


@pytest.mark.slow
def test_only_start_up_names_the_world_communicator():
    nodes = (entry for package in FORBIDDEN for entry in syntax(package))
    users = {path for path, node in nodes if getattr(node, "attr", None) == "COMM_WORLD"}
    assert users == {"studies/launch.py"}


def test_every_data_file_goes_into_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = ["*.py", *settings["tool"]["setuptools"]["package-data"]["*"]]
    files = (path for package in FORBIDDEN for path in (ROOT / package).rglob("*.*"))
    names = {path.name for path in files if "__pycache__" not in path.parts}
    assert not {name for name in names if not any(fnmatch(name, p) for p in patterns)}


@pytest.mark.slow
def test_help_loads_nothing_heavy(oed):
    result = oed("--help", env={"PYTHONPROFILEIMPORTTIME": 1})
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert "typer" in loaded
    assert not loaded & {"dolfinx", "gmsh", "matplotlib", "mpi4py", "numba", "scipy"}


@pytest.mark.slow
def test_reading_a_study_loads_no_compiled_kernels(python_study):
    code = "import sys, studies; studies.load(sys.argv[1]); print('numba' in sys.modules)"
    command = [sys.executable, "-c", code, python_study()]
    assert subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout == "False\n"


@pytest.fixture
def without(tmp_path):
    """Return the environment in which importing the given modules raises the given error."""

    def environment(*modules, error="ModuleNotFoundError(f'No module named {__name__!r}')"):
        folder = tmp_path / "absent"
        folder.mkdir()
        for module in modules:
            (folder / f"{module}.py").write_text(f"raise {error}")
        return {"PYTHONPATH": f"{folder}:{ROOT}"}

    return environment


@pytest.fixture
def minimal(without):
    return without("gmsh", "mpi4py", *FINITE_ELEMENTS)


@pytest.mark.slow
def test_a_python_model_needs_neither_dolfinx_nor_mpi(oed, python_study, minimal):
    result = oed("eig", python_study(), "--tol", 1e-2, "--json", env=minimal).json
    assert result["value"] == pytest.approx(math.log(2) / 2, abs=1e-2)


def assert_advises(result, package):
    assert result.returncode == 1
    assert package in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.slow
def test_the_plate_says_to_install_dolfinx(oed, plate, without):
    assert_advises(oed("eig", plate, env=without(*FINITE_ELEMENTS)), "python3-dolfinx-real")


@pytest.mark.slow
def test_the_plate_says_to_install_libglu(oed, plate, without, tmp_path):
    env = without("gmsh", error="OSError('libGLU.so.1: cannot open shared object file')")
    env["XDG_CACHE_HOME"] = tmp_path / "cache"
    assert_advises(oed("eig", plate, env=env), "libglu1-mesa")


@pytest.mark.slow
def test_a_launcher_says_to_install_mpi4py(oed, python_study, minimal):
    env = minimal | {"PMI_RANK": 0, "PMI_SIZE": 2}
    assert_advises(oed("eig", python_study(), env=env), "mpi4py")


@pytest.mark.slow
def test_doctor_finds_the_whole_stack(oed, mpirun):
    report = oed("doctor", "--json").json
    assert report["missing"] == []
    assert all(report["versions"][name] for name in ("dolfinx", "gmsh", "mpi4py", "petsc4py"))
    assert report["launcher"] in mpirun(2)


@pytest.mark.slow
def test_doctor_lists_what_is_missing(oed, minimal):
    report = oed("doctor", "--json", env=minimal | {"CC": "no-such-compiler"}).json
    missing = " ".join(entry["what"] for entry in report["missing"])
    assert all(name in missing for name in ("dolfinx", "gmsh", "mpi4py", "compiler"))
    assert report["versions"]["dolfinx"] is report["launcher"] is report["compiler"] is None


@pytest.mark.slow
def test_the_tests_mirror_the_source_and_need_no_benchmark():
    folders = {
        path.parent
        for package in FORBIDDEN
        for path in (ROOT / "tests" / package).rglob("test_*.py")
    }
    assert [one for one in folders if not (ROOT / one.relative_to(ROOT / "tests")).is_dir()] == []
    assert "benchmarks" not in {name for _, name in imports("tests")}


@pytest.mark.slow
def test_studies_reaches_oed_through_four_modules():
    used = (modules for name, modules in module_graph().items() if name.startswith("studies"))
    doors = {module for module in set().union(*used) if module.startswith("oed")}
    assert doors == {"oed", "oed.internal", "oed.parallel", "oed.settings"}
