"""Heat flux gauges."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from fem.keys import TEMPERATURE
from fem.materials.law import HEAT, Setting
from fem.materials.material import Material
from fem.materials.tensors import Matrix
from fem.sensors.kind import Kind, Mount, Operand
from fem.specimen import Specimen
from meshes import Shape
from meshes.simplex import find_rows
from oed.errors import InputError


class HeatFluxGauge(Kind):
    """The flux along a direction; or over a face, the flux that enters."""

    name, unit, role, rank, marker = "heat_flux", "W/m^2", HEAT, 1, "h"
    operand = Operand.TEMPERATURE_GRADIENT
    uses_material = is_derivative = True
    logged_units: ClassVar = {"kW/m^2": 1e3, "W/cm^2": 1e4}

    def reads(
        self, material: Material, setting: Setting, is_hookean: bool
    ) -> dict[Operand, Matrix]:
        """Apply Fourier's law."""
        k = material.laws.conduction.conductivity(setting.dim)
        return {self.operand: [[0 - entry for entry in row] for row in k]}

    def check(self, mount: Mount, specimen: Specimen, shape: Shape) -> None:
        """Refuse a reading that is not linear in the solution, or has no direction."""
        if any(TEMPERATURE in k.names for m in specimen.materials for k in m.conductivities(1)):
            raise InputError(
                "a heat flux gauge needs conductivities that do not depend on T. Read the "
                "temperature at two depths instead.",
                key="kind",
            )
        mesh = shape.coarse
        faces = mesh.groups.get(mount.over or "")
        is_outer = faces is not None and (find_rows(mesh.boundary, np.sort(faces)) >= 0).all()
        if mount.components is not None and not (mount.components.size or is_outer):
            raise InputError(
                "only over an outer face does heat enter. Elsewhere, give the gauge a 'direction' "
                "or a 'component'.",
                key="direction",
            )
