"""A specimen on its geometry: read and checked, and asked where sensors can go."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fem.accuracy.family import Family, line_curves
from fem.accuracy.processes import follow_fields
from fem.checks import REMEDIES, check_conditions, require_area
from fem.design import Design
from fem.formulas import Values
from fem.keys import format_point
from fem.layout import Layout
from fem.materials.law import MOTION
from fem.morphing import Morphing, Shapes
from fem.selection import add_places
from fem.selection.features import grade_features
from fem.sensors import KINDS
from fem.sensors.camera import Camera
from fem.sensors.kind import Mount
from fem.sensors.pixels import Pixels
from fem.sensors.sensor import HOOP, Auxiliary, Sensor, point_terms
from fem.specimen import Specimen
from meshes import GeometryError, Shape
from meshes.geometry import Plane
from meshes.limits import MAX_REDRAWING_ERROR
from meshes.reader import read_geometry
from oed.errors import InputError


def read_shape(
    specimen: Specimen, shapes: Shapes | None = None, planes: tuple[Plane, ...] = ()
) -> Shape:
    """Return the specimen's geometry, with the groups that it chooses by position.

    Among several `shapes` it is the typical one, and can follow the others. A drawing is first
    cut along the `planes`.
    """
    shapes = shapes or Shapes(specimen, lambda _: {})
    groups = [one.group for one in specimen.boundaries] + [one.group for one in specimen.interfaces]
    regions = [one.group for one in specimen.regions]
    places, variants = shapes.places({}), shapes.variants
    source = specimen.geometry, specimen.scale, shapes.constants({})
    try:
        geometry = read_geometry(*source, planes, variants)
        found = add_places(geometry.mesh, places)
        if found.strays and geometry.is_drawn:  # The drawing itself can be cut exactly.
            with suppress(GeometryError):
                cut = read_geometry(*source, more := (*planes, *found.strays), variants).mesh
                if math.isclose(
                    cut.measure(), geometry.mesh.measure(), rel_tol=MAX_REDRAWING_ERROR
                ):
                    found, planes = add_places(cut, places), more
        mesh, notes, warnings, _ = found.settled()
        shape = Shape(*source, lambda _: grade_features(mesh, groups, regions), planes, variants)
    except GeometryError as error:
        key = f"constants.{error.constant}" if error.constant else "geometry"
        raise InputError(str(error), key=key) from None
    notes, warnings = [*geometry.notes, *notes], [*shape.geometry.warnings, *warnings]
    shape.geometry = replace(shape.geometry, notes=tuple(notes), warnings=tuple(warnings))
    return shape


class Body:
    """All that is known of a specimen before any parameter is.

    Attributes
    ----------
    shape, morphing
        The typical one of its `shapes`; and what moves that to the others, if there are any.
    placeholder
        A sensor for a design whose readings do not matter.
    """

    def __init__(self, specimen: Specimen, shapes: Shapes) -> None:
        self.specimen, self.shape = specimen, read_shape(specimen, shapes)
        check_conditions(specimen, self.shape)
        self.morphing = self._follow(shapes) if shapes.names else None
        mesh = follow_fields(specimen, line_curves(specimen, self.shape.coarse))
        self.family = Family(specimen, self.shape, mesh)
        middle = self.shape.coarse.sample(
            np.full((1, self.shape.dim + 1), 1 / (self.shape.dim + 1))
        )
        kind = "temperature" if specimen.conducts else "displacement"
        self.placeholder = Auxiliary(kind, middle[0, 0])
        self.check = lru_cache(maxsize=4096)(self._check)
        self._pixels = lru_cache(maxsize=16)(
            lambda camera: Pixels(
                camera, self.shape, self.morphing.outlines() if self.morphing else ()
            )
        )

    def _follow(self, shapes: Shapes) -> Morphing:
        """If the places would move with the cells, draw their planes, which then stay in space."""
        try:
            return Morphing(self.specimen, shapes, self.shape)
        except InputError as error:
            is_place = (error.key or "").endswith("where")
            if is_place and (planes := shapes.planes(self.shape.coarse)):
                with suppress(InputError):
                    self.shape = read_shape(self.specimen, shapes, planes)
                    return Morphing(self.specimen, shapes, self.shape)
            raise

    def pixels(self, camera: Camera) -> Pixels:
        """Return a camera's pixels, or raise `InputError` if it cannot film this specimen."""
        self._require_law(camera.field)
        return self._pixels(replace(camera, times=None, offset=0.0, gain=1.0, compression=None))

    def layout(self, design: Design) -> Layout:
        """Return the order of a design's observations."""
        return Layout(design, self.pixels)

    def is_singular(self, sensor: Sensor | Camera, values: Values) -> bool:
        """Tell whether a reading has no limit as the mesh is refined."""
        kind, corners = KINDS[sensor.kind], self.family.corners
        if not kind.is_derivative or (kind.role == MOTION and not self.specimen.deforms):
            return False
        if isinstance(sensor, Camera):
            return not sensor.window and corners.any_singular(self.pixels(sensor).points)
        point = np.array([x(values) for x in sensor.location])
        return bool(len(point)) and corners.is_singular(point)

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
        if isinstance(sensor, Auxiliary):
            return
        specimen, shape, point = self.specimen, self.shape, None
        self._require_law(sensor.kind)
        if sensor.direction == HOOP and not specimen.is_axisymmetric:
            raise InputError(
                f'a hoop {sensor.kind} needs hypothesis = "axisymmetric".', key="direction"
            )
        if sensor.over is not None and (
            sensor.over in shape.coarse.groups or sensor.over not in shape.coarse.regions
        ):
            require_area(specimen, shape, sensor.over)
        for _, end in point_terms(sensor) if sensor.over is None else ():
            if len(end.position) != shape.dim:
                raise InputError(
                    f"the {sensor.kind} sensor at {format_point(end.position, 10)} has "
                    f"{len(end.position)} coordinates, and the specimen is {shape.dim}-D",
                    key="position",
                )
            if not end.location_names:
                point = tuple(float(x({})) for x in end.location)
                self.require_inside(sensor.kind, point)
        if self.morphing:
            self.morphing.require_inside(sensor)
        components = None if sensor.direction_names else sensor.components(shape.dim, {})
        KINDS[sensor.kind].check(Mount(sensor.over, point, components), specimen, shape)

    def _require_law(self, kind: str) -> None:
        if (role := KINDS[kind].role) not in self.specimen.materials[0].laws:
            does = "deforms" if role == MOTION else "conducts"
            raise InputError(
                f"a {kind} sensor needs a body that {does}, and the material has {REMEDIES[role]}.",
                key="kind",
            )
