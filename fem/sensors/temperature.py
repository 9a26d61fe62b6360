"""Thermometers."""

from __future__ import annotations

import math
from itertools import combinations
from typing import ClassVar

import numpy as np

from fem.checks import require_no_foil
from fem.keys import format_point
from fem.materials.law import HEAT
from fem.sensors.kind import Kind, Mount, Operand
from fem.specimen import Specimen
from meshes import Shape
from meshes.mesh import cell_heights
from meshes.shape import TOLERANCE
from oed.errors import InputError


class Temperature(Kind):
    """The rise above the reference temperature."""

    name, unit, role, rank, marker = "temperature", "K", HEAT, 0, "o"
    size, is_filmed = 40, True  # It shows inside another mark at the same point.
    operand, is_absolute = Operand.TEMPERATURE, True
    logged_units: ClassVar = {"degF": 5 / 9}

    def check(self, mount: Mount, specimen: Specimen, shape: Shape) -> None:
        """Refuse a place where the temperature has two values."""
        mesh, dim, point = shape.coarse, shape.dim, mount.point
        if mount.over in mesh.groups:
            require_no_foil(specimen, mesh, mount.over)
        if point is None:
            return
        for interface in specimen.interfaces:
            # The cell that holds the sensor may be a thin layer.
            corners = np.array(list(combinations(range(dim + 1), dim)))
            cell = np.full(dim + 1, mesh.locate(np.array(point))[0])
            depth = cell_heights(mesh, cell, corners).min()
            distance = math.dist(shape.nearest(point, interface.group), point)
            if distance < min(TOLERANCE * shape.size, depth / 100):
                raise InputError(
                    f"the temperature sensor at {format_point(point, 10)} is on the contact "
                    f"{interface.group!r}, where the temperature jumps. Move it to one side.",
                    key="position",
                )
