"""Coupled thermoelasticity on DOLFINx and PETSc: the map from parameters to observations."""

from fem.design import Design, Sensor
from fem.specimen import PARAMETERS, PLATE_BOUNDARIES, Boundary, Convection, Material, Specimen

__all__ = [
    "PARAMETERS",
    "PLATE_BOUNDARIES",
    "Boundary",
    "Convection",
    "Design",
    "Material",
    "Sensor",
    "Specimen",
]
