"""A specimen whose shape is uncertain: where its mesh, its groups and its sensors are in each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fem.errors import SolverError
from fem.formulas import Values, read
from fem.keys import AXES, format_point
from fem.loads.sites import Site
from fem.selection import Place, Role, add_places
from fem.selection.limits import BoundingSurface
from fem.selection.terms import read_terms
from fem.sensors.sensor import Auxiliary, Sensor, point_terms
from fem.specimen import Specimen, geometry_names
from meshes import Mesh, Shape
from meshes.geometry import Plane
from meshes.mesh import linearized
from meshes.morph import Constants, spread_out
from meshes.shape import TOLERANCE
from meshes.simplex import Floats, basis, basis_gradients, distinct_rows, lattice
from meshes.untangle import fixed_faces
from oed.errors import InputError
from oed.internal import MAX_SCORE

Row = Mapping[str, float]

#: A sensor must be in the body out to this normal score: on all but 0.1% of the prior.
PLACEMENT_SCORE = 3.1

#: The most shapes that a script is drawn in; and for each name, those that a sensor is tried in.
_VARIANTS, _TRIALS = 256, 16

#: Two places are the same if their measures, and their bounds, agree to this share.
_SAME = 3e-4

#: A face is straight in a direction in which its normals have less than this part, by dimension.
_STRAIGHT = {2: 1e-6, 3: 3e-3}


class Shapes:
    """The shapes that a specimen's parameters give it.

    Parameters
    ----------
    outskirts
        Returns the parameters at points out to so many normal deviations of their prior.

    Attributes
    ----------
    names
        The uncertain parameters that its shape depends on.
    typical
        All parameters, in the shape that is meshed.
    """

    def __init__(self, specimen: Specimen, outskirts: Callable[[float], Values]) -> None:
        self._specimen, self._outskirts, outer = specimen, outskirts, outskirts(MAX_SCORE)
        self.typical = {name: float(x[0]) for name, x in outskirts(0.0).items()}
        if missing := sorted(geometry_names(specimen) - outer.keys()):
            raise InputError(
                f"the shape depends on {missing[0]}: make it a parameter, or give a number",
                key="constants",
            )
        self.names = sorted(name for name in geometry_names(specimen) if np.ptp(outer[name]))

    def constants(self, row: Row) -> Constants:
        """Return those of the script."""
        given = self._specimen.constants.items()
        return {name: float(read(value)({**self.typical, **row})) for name, value in given}

    def places(self, row: Row) -> list[Place]:
        """Return the groups and regions that are chosen by position."""
        specimen, places = self._specimen, []
        groups, contacts, regions = (
            [one.group for one in own]
            for own in (specimen.boundaries, specimen.interfaces, specimen.regions)
        )
        for name, condition in specimen.places.items():
            roles = [Role.REGION] * (name in regions)
            if name in groups or name in contacts or not roles:
                roles.append(Role.CONTACT if name in contacts else Role.GROUP)
            values = {key: {**self.typical, **row}[key] for key in geometry_names(specimen)}
            places += [Place(name, read(condition).substitute(values), role) for role in roles]
        return places

    def planes(self, mesh: Mesh) -> tuple[Plane, ...]:
        """Return the planes through `mesh` that bound places, and are the same in every shape."""
        terms = (term for one in self._specimen.places.values() for term in read_terms(read(one)))
        sides = dict.fromkeys(one.sides for term in terms for one in term)
        limits = (BoundingSurface.stated(one, mesh) for one in sides)
        flat = (one for one in limits if one.excess.names <= {*AXES} and one.is_plane)
        found = ((one.plane, one.distances(mesh.points)) for one in flat)
        return tuple(plane for plane, x in found if min(x.max(), -x.min()) > TOLERANCE * mesh.size)

    def rows(self, most: int, score: float = MAX_SCORE) -> list[Row]:
        """Return values of `names` that are far apart, the most extreme first."""
        outer = self._outskirts(score)
        columns = [outer[name] for name in self.names]
        for one in self._specimen.constants.values():
            if not read(one).names.isdisjoint(self.names):
                columns.append(np.nan_to_num(read(one)(outer)))
        chosen = spread_out(np.column_stack(columns), most) if columns else ()
        return [{name: float(outer[name][row]) for name in self.names} for row in chosen]

    @cached_property
    def variants(self) -> list[Constants]:
        """The constants for which the mesh has to follow the script."""
        usual = self.constants({})
        return [one for one in map(self.constants, self.rows(_VARIANTS)) if one != usual]


class Morphing:
    """Moves what is on the `shape` of typical parameters to any other of the `shapes`.

    A sensor keeps its place in space. But one on a face, or between two regions, stays on that: it
    moves with the face, except along a direction in which the face is straight.
    """

    def __init__(self, specimen: Specimen, shapes: Shapes, shape: Shape) -> None:
        if shape.geometry.morph is None:
            raise InputError(
                f"a place depends on {shapes.names[0]}, and the drawing does not. Draw that face "
                "in the script, and set a constant of the script to it.",
                key="where",
            )
        self.shapes, self.names, self._morph = shapes, shapes.names, shape.geometry.morph
        self._reach = TOLERANCE * shape.size + shape.geometry.gap
        self.drawn, self.coarse = self.follow(self._morph.mesh), self.follow(shape.coarse)
        self._point_move = lru_cache(maxsize=4096)(self._find_move)
        for row in shapes.rows(2 ** min(len(self.names), 3)):
            self._require_same_places(row)
            if specimen.is_axisymmetric and self.drawn(row).points[:, 0].min() < -self._reach:
                raise InputError(
                    f"the prior reaches {_describe(row)}, where the body crosses its axis. "
                    "Narrow the prior.",
                    key="constants",
                )

    def follow(self, mesh: Mesh) -> Callable[[Row], Mesh]:
        """Return what moves a mesh of the typical shape."""
        move = self._morph.follow(mesh)
        return lambda row: move(self.shapes.constants(row))

    def require_unfolded(self, row: Row) -> None:
        """Raise `SolverError` for a shape that lies so far out that cells turn over."""
        mesh = self._morph.mesh
        middle = np.full(mesh.dim + 1, 1 / (mesh.dim + 1))
        before, after = (np.linalg.det(one.tangents(middle)) for one in (mesh, self.drawn(row)))
        if not np.all(before * after > 0):
            raise SolverError(f"the mesh cannot follow the shape to {_describe(row)}")

    def sensor(self, sensor: Sensor, row: Row) -> Sensor:
        """Return a sensor as it is placed in one shape."""
        ends = list(sensor.between or [sensor.position])
        for index, move in enumerate(self._sensor_moves(sensor)):
            if move:
                ends[index] = tuple(
                    read(x) + d for x, d in zip(ends[index], move(row), strict=True)
                )
        if self.carries(sensor):
            moved: Any = {"between": tuple(ends)} if sensor.between else {"position": ends[0]}
            sensor = replace(sensor, **moved)
        return sensor.substitute(row)

    def carries(self, sensor: Sensor) -> bool:
        """Tell whether a sensor is on a face that moves."""
        return any(self._sensor_moves(sensor))

    def require_inside(self, sensor: Sensor) -> None:
        """Raise `InputError` if the body may leave a sensor behind."""
        for row, mesh in self._trials if sensor.over is None else ():
            for _, end in point_terms(self.sensor(sensor, row)):
                point = np.array([x(self.shapes.typical) for x in end.location])
                if math.dist(mesh.locate(point)[2], point) > self._reach:
                    raise InputError(
                        f"the {sensor.kind} sensor at {format_point(point)} is outside the body "
                        f"where {_describe(row)}. Move it, put it on a face of the typical shape, "
                        f"with which it moves, or write its position with {self.names[0]}.",
                        key="position",
                    )

    def keeps(self, point: Floats) -> bool:
        """Tell whether a sensor at this point of the typical shape stays in the body."""
        with suppress(InputError):
            self.require_inside(Sensor("temperature", tuple(point)))
            return True
        return False

    def outlines(self) -> Iterator[Mesh]:
        """Yield the coarse mesh in shapes from all over the prior."""
        return map(self.coarse, self.shapes.rows(2 * _TRIALS * len(self.names)))

    def _require_same_places(self, row: Row) -> None:
        """Refuse a place that does not hold the same material in this shape."""
        for place in self.shapes.places(row):
            site = Site(place.name, place.role is Role.REGION)
            with suppress(InputError):  # It may hold nothing at all.
                meshes = self.coarse(row), add_places(self.drawn(row), [place]).mesh
                (ours, here), (theirs, there) = (_extent(site, mesh) for mesh in meshes)
                if math.isclose(ours, theirs, rel_tol=_SAME) and (
                    np.abs(there - here).max() <= _SAME * meshes[0].size
                ):
                    continue
            raise InputError(
                f"{place.name!r} holds another part of the body where {_describe(row)}, and the "
                "cells move with the shape. Draw and name that part in the script, or write the "
                f"condition with {self.names[0]}.",
                key="where",
            )

    @cached_property
    def _trials(self) -> list[tuple[Row, Mesh]]:
        rows = self.shapes.rows(_TRIALS * len(self.names), PLACEMENT_SCORE)
        return [(row, self.drawn(row)) for row in [*rows, {}]]

    @cached_property
    def _faces(self) -> Mesh:
        mesh = self._morph.mesh
        facets = np.sort(np.vstack([x for x in fixed_faces(mesh) if x.shape[1] == mesh.dim]))
        return mesh.restrict(distinct_rows(facets))

    def _sensor_moves(self, sensor: Sensor) -> Iterator[Callable[[Row], Floats] | None]:
        """Yield how each end moves, or None if it does not or has a place in every shape."""
        for _, end in point_terms(sensor) if sensor.over is None else ():
            point = tuple(float(x(self.shapes.typical)) for x in end.location)
            is_stated = isinstance(end, Auxiliary) or end.location_names.intersection(self.names)
            yield None if is_stated else self._point_move(point)

    def _find_move(self, point: tuple[float, ...]) -> Callable[[Row], Floats] | None:
        """Return how far a point moves in each shape, unless it is on no face that moves."""
        faces, morph = self._faces, self._morph
        facet, where, nearest = faces.closest(np.array(point))
        if math.dist(nearest, point) > self._reach:
            return None
        corners = faces.vertices[facet][where > TOLERANCE]
        around = faces.cells[np.isin(faces.vertices, corners).sum(axis=1) == len(corners)]
        gradients = basis_gradients(faces.degree, (np.eye(faces.dim + 1) + 0.1) / 1.2)
        carried = basis(faces.degree, where) @ morph.fields[:, faces.cells[facet]]

        def normals(row: Row) -> tuple[Floats, Floats, Floats]:
            """Return the point's own move, and the principal axes of the normals around it."""
            weights = morph.polynomials(self.shapes.constants(row))
            nodes = faces.points[around] + np.tensordot(weights, morph.fields[:, around], 1)
            every = np.linalg.svd(gradients @ (nodes - nodes[:, :1])[:, None])[2][..., -1, :]
            _, spreads, axes = np.linalg.svd(every.reshape(-1, len(point)))
            return weights @ carried, spreads / spreads[0], axes

        extremes = self._trials[: 2 * len(self.names)]
        bent = max(np.sum(normals(row)[1] > _STRAIGHT[len(point)]) for row, _ in extremes)

        def move(row: Row) -> Floats:
            own, _, axes = normals(row)
            return np.asarray(axes[:bent] @ own @ axes[:bent])

        # The nodes may also slide along a bent face that stays where it is.
        for row, mesh in extremes:
            if (distance := np.linalg.norm(move(row))) > 1e-12 * mesh.size:
                left = math.dist(replace(faces, points=mesh.points).closest(nearest)[2], nearest)
                if left > 1e-2 * distance:
                    return move
        return None


def _extent(site: Site, mesh: Mesh) -> tuple[float, Floats]:
    """Return the measure of a group or a region, and its lowest and highest coordinates."""
    if (faces := site.faces(mesh)).shape[1] == 1:
        measure, points = float(len(faces)), mesh.points[faces]
    else:
        part = linearized(site.part(mesh))
        steps = 4 * part.degree if part.degree > 1 and part.dim < 3 else part.degree
        measure, points = part.measure(), part.sample(lattice(part.dim, steps) / steps)
    return measure, np.array([points.min(axis=(0, 1)), points.max(axis=(0, 1))])


def _describe(row: Row) -> str:
    """Return a phrase such as ``wall = 0.004``."""
    return " and ".join(f"{name} = {x:.6g}" for name, x in row.items()) or "the shape is typical"
