"""Coupled thermoelasticity on DOLFINx and PETSc: the map from parameters to observations.

DOLFINx is loaded by the first solve, not by importing this package.
"""

from fem.conditions.convection import Convection
from fem.conditions.radiation import Radiation
from fem.design import Design
from fem.errors import SolverError
from fem.fields import Surface
from fem.loads.schedules import Pulse, Table
from fem.materials.material import Material
from fem.model import Model, Timing, warm_up
from fem.sensors.camera import Camera
from fem.sensors.sensor import Sensor
from fem.specimen import (
    PARAMETERS,
    PLATE_BOUNDARIES,
    Boundary,
    Interface,
    Region,
    Specimen,
)

__all__ = [
    "PARAMETERS",
    "PLATE_BOUNDARIES",
    "Boundary",
    "Camera",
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
