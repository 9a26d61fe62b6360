"""A specimen on its geometry: read and checked, and asked where sensors can go."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np

from fem.conditions import check_conditions, require_area, require_no_foil
from fem.design import HOOP, Sensor, format_point
from fem.family import Family
from fem.formulas import Values, read
from fem.selection import Place, Role, add_places
from fem.selection.features import grade_features
from fem.specimen import Specimen
from meshes import GeometryError, Shape
from meshes.geometry import Plane
from meshes.limits import MAX_REDRAWING_ERROR
from meshes.reader import read_geometry
from meshes.shape import TOLERANCE
from oed.errors import InputError


def read_shape(specimen: Specimen) -> Shape:
    """Return the specimen's geometry, with the groups that it chooses by position."""
    groups = [one.group for one in specimen.boundaries]
    contacts = [one.group for one in specimen.interfaces]
    regions = [one.group for one in specimen.regions]
    places = []
    for name, condition in specimen.places.items():
        roles = [Role.REGION] * (name in regions)
        if name in groups or name in contacts or not roles:
            roles.append(Role.CONTACT if name in contacts else Role.GROUP)
        places += [Place(name, read(condition), role) for role in roles]

    source = specimen.geometry, specimen.scale, specimen.constants
    try:
        geometry, planes = read_geometry(*source), tuple[Plane, ...]()
        found = add_places(geometry.mesh, places)
        if found.strays and geometry.is_drawn:  # The drawing itself can be cut exactly.
            with suppress(GeometryError):
                cut = read_geometry(*source, tuple(found.strays)).mesh
                if math.isclose(
                    cut.measure(), geometry.mesh.measure(), rel_tol=MAX_REDRAWING_ERROR
                ):
                    found, planes = add_places(cut, places), tuple(found.strays)
        mesh, notes, warnings, _ = found.settled()
        shape = Shape(
            *source, lambda _: grade_features(mesh, [*groups, *contacts], regions), planes
        )
    except GeometryError as error:
        raise InputError(str(error), key="geometry") from None
    notes, warnings = [*geometry.notes, *notes], [*shape.geometry.warnings, *warnings]
    shape.geometry = replace(shape.geometry, notes=tuple(notes), warnings=tuple(warnings))
    return shape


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
            if sensor.kind == "temperature":
                require_no_foil(specimen, self.shape.coarse, sensor.over)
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
            mesh, nearest = self.shape.coarse, self.shape.nearest(position, interface.group)
            # The cell that holds the sensor may be a thin layer.
            cell = np.full(dim + 1, mesh.locate(np.array(position))[0])
            depth = mesh.heights(cell, np.array(list(combinations(range(dim + 1), dim)))).min()
            if math.dist(nearest, position) < min(TOLERANCE * self.shape.size, depth / 100):
                raise InputError(
                    f"the temperature sensor at {format_point(position, 10)} is on the contact "
                    f"{interface.group!r}, where the temperature jumps. Move it to one side.",
                    key="position",
                )
