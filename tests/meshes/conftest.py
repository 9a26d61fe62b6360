"""Reading geometries, and writing them with gmsh."""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from meshes import Mesh


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def apart(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("apart")


@pytest.fixture(scope="session")
def elsewhere():
    """Call a function in a fresh process, forked from one that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    libraries = ["meshes.build", "meshio", "pytest", "scipy.optimize", "unittest.mock"]
    context.set_forkserver_preload(libraries)

    def call(function, *arguments, **options):
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(function, *arguments, **options).result()

    return call


@pytest.fixture
def read(apart, elsewhere):
    """Stand in for `read_geometry`, without the start-up of its child process."""

    def read(path, scale=1.0, patches=None, absent=(), **parameters):
        outcome = elsewhere(apart.read, path, scale, parameters, patches or {}, absent)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return read


@pytest.fixture
def export(apart, elsewhere, write, tmp_path):
    """Have gmsh save a script's shape, or with an order its mesh."""

    def export(script, name, order=0, partitions=0, **options):
        source, target = write("drawing.geo", script + "\n"), tmp_path / name
        if not elsewhere(apart.export, source, target, order, partitions, options):
            pytest.skip(f"this gmsh cannot write {target.suffix}")
        return target

    return export


@pytest.fixture
def measures():
    """Return the measure of the body, its boundary, and each region and group by its name."""

    def measures(geometry):
        mesh = geometry.mesh
        found = {"BODY": mesh.measure(), "BOUNDARY": mesh.restrict(mesh.boundary).measure()}
        for name, cells in mesh.regions.items():
            found[name] = Mesh(mesh.points, mesh.cells[cells], mesh.dim, mesh.degree).measure()
        for name, faces in mesh.groups.items():
            found[name] = mesh.restrict(faces).measure() if faces.shape[1] > 1 else len(faces)
        return found

    return measures
