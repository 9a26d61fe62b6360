"""Geometry: gmsh files in, tagged arrays out."""

from pathlib import Path

PLATE = Path(__file__).with_name("plate.geo")
