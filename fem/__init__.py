"""Coupled thermoelasticity on DOLFINx and PETSc: the map from parameters to observations.

DOLFINx is loaded by the first solve, not by importing this package.
"""

from fem.design import Design, Sensor
from fem.errors import SolverError
from fem.fields import Surface
from fem.model import Model, Timing, warm_up
from fem.specimen import PARAMETERS, PLATE_BOUNDARIES, Boundary, Convection, Material, Specimen

__all__ = [
    "PARAMETERS",
    "PLATE_BOUNDARIES",
    "Boundary",
    "Convection",
    "Design",
    "Material",
    "Model",
    "Sensor",
    "SolverError",
    "Specimen",
    "Surface",
    "Timing",
    "warm_up",
]
