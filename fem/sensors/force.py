"""Load cells."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from fem.keys import AXES
from fem.materials.law import MOTION
from fem.sensors.kind import Kind, Mount, Operand
from fem.specimen import Specimen
from meshes import Shape
from meshes.simplex import find_rows
from oed.errors import InputError


class LoadCell(Kind):
    """The force that the support on a group applies to the body."""

    name, unit, role, rank, marker = "force", "N", MOTION, 1, "P"
    direction, places = "x", ("over",)
    operand = Operand.REACTION  # It converges twice as fast as the stress on the group does.
    logged_units: ClassVar = {"kN": 1e3, "lbf": 4.448}

    def check(self, mount: Mount, specimen: Specimen, shape: Shape) -> None:
        """Refuse a group that is not one whole support in the direction that is read."""
        groups = shape.coarse.groups
        own = np.sort(groups.get(mount.over or "", shape.coarse.boundary[:0]))
        is_read = np.ones(shape.dim) if mount.components is None else abs(mount.components[0])
        for axis in (AXES[index] for index in np.flatnonzero(is_read > 1e-12)):
            supports = (groups[one.group] for one in specimen.boundaries if axis in one.holds)
            held = np.sort(np.vstack([own[:0], *(x for x in supports if x.shape[1] == shape.dim)]))
            if not len(own) or (find_rows(held, own) < 0).any():
                raise InputError(
                    f"a load cell reads the force of a support, and {mount.over!r} is not held "
                    f"in {axis}. Give it `fixed` or `displacement`, or read another component.",
                    key="over",
                )
            if np.isin(held[find_rows(own, held) < 0], own).any():
                raise InputError(
                    f"{mount.over!r} touches other faces that are held in {axis}, and the force "
                    "where they meet belongs to both. Read one group that has them all.",
                    key="over",
                )
