"""Coupled thermoelasticity on DOLFINx and PETSc: the map from parameters to observations.

DOLFINx is loaded by the first solve, not by importing this package.
"""

from fem.design import Design, Sensor
from fem.errors import SolverError
from fem.fields import Surface
from fem.loads.schedules import Pulse, Table
from fem.material import Material
from fem.model import Model, Timing, warm_up
from fem.specimen import (
    PARAMETERS,
    PLATE_BOUNDARIES,
    Boundary,
    Convection,
    Interface,
    Radiation,
    Region,
    Specimen,
)

__all__ = [
    "PARAMETERS",
    "PLATE_BOUNDARIES",
    "Boundary",
    "Convection",
    "Design",
    "Interface",
    "Material",
    "Model",
    "Pulse",
    "Radiation",
    "Region",
    "Sensor",
    "SolverError",
    "Specimen",
    "Surface",
    "Table",
    "Timing",
    "warm_up",
]
