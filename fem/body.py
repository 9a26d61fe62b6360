"""A specimen on its geometry: read and checked, and asked where sensors can go."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from fem.conditions import check_conditions, require_area
from fem.design import HOOP, Sensor, format_point
from fem.family import Family
from fem.formulas import Values, read
from fem.selection import add_group, add_region
from fem.specimen import Specimen
from meshes import GeometryError, Mesh, Shape
from meshes.shape import TOLERANCE
from oed.errors import InputError


def read_shape(specimen: Specimen) -> Shape:
    """Return the specimen's geometry, with the groups that it chooses by position."""

    def add_places(mesh: Mesh) -> Mesh:
        regions = {region.group for region in specimen.regions}
        for name, condition in specimen.places.items():
            mesh = (add_region if name in regions else add_group)(mesh, name, read(condition))
        return mesh

    try:
        return Shape(specimen.geometry, specimen.scale, specimen.constants, add_places)
    except GeometryError as error:
        raise InputError(str(error), key="geometry") from None


class Body:
    """All that is known of a specimen before any parameter is."""

    def __init__(self, specimen: Specimen) -> None:
        self.specimen, self.shape = specimen, read_shape(specimen)
        check_conditions(specimen, self.shape)
        self.family = Family(specimen, self.shape, self.shape.coarse)
        self.check = lru_cache(maxsize=4096)(self._check)

    def is_singular(self, sensor: Sensor, values: Values) -> bool:
        """Tell whether a sensor is a gauge whose reading has no limit as the mesh is refined."""
        if sensor.kind != "strain" or not sensor.position or not self.specimen.deforms:
            return False
        return self.family.corners.is_singular(np.array([x(values) for x in sensor.location]))

    def require_inside(self, kind: str, position: tuple[float, ...]) -> None:
        """Raise `InputError`, naming the nearest valid point, unless `position` is in the body."""
        shape, nearest = self.shape, tuple(self.shape.nearest(position))
        if nearest != position:
            # Enough digits that the point is accepted when it is typed back in.
            digits = 6 + max(0, math.ceil(math.log10(np.abs(shape.bounds).max() / shape.size)))
            tidy = tuple(x if abs(x) > 1e-7 * shape.size else 0.0 for x in nearest)
            raise InputError(
                f"the {kind} sensor at {format_point(position, 10)} is outside the body. The "
                f"nearest valid point is {format_point(tidy, digits)}.",
                key="position",
            )

    def _check(self, sensor: Sensor) -> None:
        """Raise `InputError` if a sensor cannot read this specimen."""
        specimen, dim = self.specimen, self.shape.dim
        if sensor.kind != "temperature" and not specimen.is_elastic:
            raise InputError(
                f"a {sensor.kind} sensor needs a body that deforms, and the material has no "
                "elastic constants. Add youngs_modulus, poisson_ratio and expansion.",
                key="kind",
            )
        if sensor.direction == HOOP and not specimen.is_axisymmetric:
            raise InputError('a hoop strain needs hypothesis = "axisymmetric".', key="direction")
        if sensor.over is not None:
            require_area(specimen, self.shape, sensor.over)
            if not sensor.direction_names:
                sensor.components(dim, {})
            return
        if len(sensor.position) != dim:
            raise InputError(
                f"the {sensor.kind} sensor at {format_point(sensor.position, 10)} has "
                f"{len(sensor.position)} coordinates, and the specimen is {dim}-D",
                key="position",
            )
        if sensor.location_names:
            return
        position = tuple(float(x({})) for x in sensor.location)
        self.require_inside(sensor.kind, position)
        for interface in specimen.interfaces if sensor.kind == "temperature" else ():
            nearest = self.shape.nearest(position, interface.group)
            if math.dist(nearest, position) < TOLERANCE * self.shape.size:
                raise InputError(
                    f"the temperature sensor at {format_point(position, 10)} is on the contact "
                    f"{interface.group!r}, where the temperature jumps. Move it to one side.",
                    key="position",
                )
