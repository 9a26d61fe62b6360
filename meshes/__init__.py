"""Geometry: gmsh files in, tagged arrays out.

gmsh makes one coarse mesh of curved cells per geometry, and every finer mesh subdivides it.
Errors therefore fall smoothly with the cell size, which they do not on unrelated meshes.
"""

from pathlib import Path

from meshes.errors import GeometryError, MissingDependency
from meshes.mesh import Mesh
from meshes.shape import Shape
from meshes.sources import source_files

PLATE = Path(__file__).with_name("plate.geo")
"""The paper's quarter plate with a hole."""

FLANGE = Path(__file__).with_name("flange.geo")
"""A quarter of a pipe with a flange, in 3-D."""

__all__ = ["FLANGE", "PLATE", "GeometryError", "Mesh", "MissingDependency", "Shape", "source_files"]
