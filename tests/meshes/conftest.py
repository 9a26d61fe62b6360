"""Reading geometries, and writing them with gmsh."""

import pickle
import tempfile
from contextlib import contextmanager
from pathlib import Path

import gmsh
import pytest

from meshes import source_files, worker
from meshes.geometry import Reading
from meshes.parts import measure


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def read():
    """Do the child process's work in this one, which saves its start-up for every file."""

    def read(path, scale=1.0, **parameters):
        with tempfile.TemporaryDirectory() as folder:
            reading = Reading(source_files(path)[0], Path(folder), scale, parameters)
            try:
                outcome = pickle.loads(pickle.dumps(worker.run(reading)))
            finally:
                gmsh.finalize()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return read


@pytest.fixture
def drawing(write):
    """Return a context in which gmsh holds a script's model, under the given options."""

    @contextmanager
    def drawing(script, **options):
        gmsh.initialize([], False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(write("drawing.geo", script + "\n")))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            yield gmsh
        finally:
            gmsh.finalize()

    return drawing


@pytest.fixture
def measures():
    """Return the measure of the body, its boundary, and each region and group by its name."""

    def measures(geometry):
        mesh = geometry.mesh
        found = {"BODY": measure(mesh), "BOUNDARY": measure(mesh.restrict(mesh.boundary))}
        for name, cells in mesh.regions.items():
            found[name] = measure(type(mesh)(mesh.points, mesh.cells[cells], mesh.dim, mesh.degree))
        for name, faces in mesh.groups.items():
            found[name] = measure(mesh.restrict(faces)) if faces.shape[1] > 1 else len(faces)
        return found

    return measures
