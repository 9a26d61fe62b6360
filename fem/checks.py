"""Check a specimen's materials, loads and supports against its geometry."""

from __future__ import annotations

import difflib
from collections.abc import Collection
from itertools import combinations

import numpy as np

from fem.formulas import Values, read
from fem.keys import AXES, TEMPERATURE, TIME, format_point
from fem.materials.law import HEAT, MOTION, Setting
from fem.materials.material import Material
from fem.specimen import Boundary, Conditioned, Specimen, applied_loads
from meshes import Mesh, Shape
from meshes.simplex import Floats, Indices, find_rows
from oed.errors import InputError

_FOIL = (
    'Give the foil a thickness: a [[model.region]] such as where = "abs(y) < 1e-5" with a '
    'heat_source, and a [[model.interface]] on its faces, where = "abs(y) == 1e-5"'
)

#: What a body lacks without a law of each role, and the keys that give it one.
REMEDIES = {
    MOTION: "no elastic constants. Add youngs_modulus, poisson_ratio and expansion",
    HEAT: "no thermal constants. Add density, heat_capacity and conductivity",
}


def check_conditions(specimen: Specimen, shape: Shape) -> None:
    """Raise `InputError` unless the conditions give a problem with exactly one solution."""
    _check_dimension(specimen, shape)
    for region in specimen.regions:
        _require_name(shape, "region", region.group, shape.coarse.regions)
        _require_laws(specimen, region)
    assign_materials(specimen, shape.coarse)
    if specimen.interfaces and not specimen.conducts:
        raise InputError(f"a contact resists heat, and there are {REMEDIES[HEAT]}", "resistance")
    for interface in specimen.interfaces:
        faces = require_area(specimen, shape, interface.group)
        if (find_rows(shape.coarse.boundary, faces) >= 0).any():
            raise InputError(
                f"group {interface.group!r} lies on the outside, at least in part, and a contact "
                "needs the body on both sides. Join the parts in the geometry",
                key="resistance",
            )
    for boundary in specimen.boundaries:
        _check_boundary(specimen, boundary, shape)
        if TEMPERATURE in boundary.holds and len(
            _on_contacts(specimen, shape.coarse, boundary.group)
        ):
            raise InputError(
                f"group {boundary.group!r} holds both sides of a contact at one temperature, "
                f"so its resistance would have no effect. {_FOIL}",
                key="temperature",
            )
    for first, second in combinations(specimen.boundaries, 2):
        _check_overlap(first, second, shape.coarse)
    for cells in shape.bodies if specimen.is_elastic else ():
        _check_supports(specimen, shape.coarse, np.unique(shape.coarse.vertices[cells]))


def assign_materials(specimen: Specimen, mesh: Mesh) -> tuple[list[Material], Indices]:
    """Return the distinct materials, and the number of each cell's."""
    materials = list(dict.fromkeys(specimen.materials))
    owners = np.full(len(mesh.cells), -1)
    regions = [region for region in specimen.regions if region.material]
    for index, region in enumerate(regions):
        cells = mesh.regions[region.group]
        for other in np.unique(owners[cells]):
            if other >= 0 and regions[other].material != region.material:
                raise InputError(
                    f"regions {regions[other].group!r} and {region.group!r} overlap, and have "
                    "different materials: give each part of the body one",
                    key="region",
                )
        owners[cells] = index
    if not specimen.material and (owners < 0).any():
        raise InputError(
            f"{_describe(mesh, np.flatnonzero(owners < 0))} has no material. Add a region for "
            "it, or complete the default material",
            key="material",
        )
    numbers = [materials.index(region.material) for region in regions if region.material]
    return materials, np.array([*numbers, 0])[owners]


def find_idle_parts(specimen: Specimen, shape: Shape) -> list[str]:
    """Return a sentence for each part of the body that no load reaches."""
    mesh = shape.coarse
    is_upset = bool(read(specimen.initial_temperature))
    loaded = [
        mesh.groups[one.group].ravel()
        for one in specimen.boundaries
        if one.conditions.applied or (is_upset and (one.exchanges or TEMPERATURE in one.holds))
    ]
    loaded += [
        mesh.vertices[mesh.regions[r.group], 0] for r in specimen.regions if r.conditions.applied
    ]
    is_loaded = np.isin(mesh.vertices, np.concatenate([[-1], *loaded])).any(axis=1)
    return [
        f"no load reaches {_describe(mesh, cells)}, so it stays as it starts."
        for cells in shape.bodies
        if not is_loaded[cells].any()
    ]


def require_one_motion(specimen: Specimen, mesh: Mesh, values: Values, end: float) -> None:
    """Refuse supports that pull one point apart, which would take an infinite force."""
    times = end * np.array([[0.13], [0.41], [0.77], [1 - 1e-9]])

    def motion(boundary: Boundary, axis: int, points: Floats) -> Floats:
        at = {**values, TIME: times, **dict(zip(AXES, points.T, strict=False))}
        own = (
            x.schedule
            for x in boundary.conditions.applied
            if (x.kind, x.axis) == ("displacement", axis)
        )
        still = np.zeros((len(times), len(points)))
        return sum((read(x.value)(at) * x.factor(times, values) for x in own), still)

    for axis in {load.axis or 0 for load in applied_loads(specimen) if load.kind == "displacement"}:
        holders = [one for one in specimen.boundaries if AXES[axis] in one.holds]
        size = max(
            abs(motion(one, axis, mesh.points[mesh.groups[one.group].ravel()])).max()
            for one in holders
        )
        for one, other in combinations(holders, 2):
            points = mesh.points[np.intersect1d(mesh.groups[one.group], mesh.groups[other.group])]
            if (abs(motion(one, axis, points) - motion(other, axis, points)) > 1e-6 * size).any():
                raise InputError(
                    f"groups {one.group!r} and {other.group!r} touch, and move differently in "
                    f"{AXES[axis]}, which takes an infinite force. Leave a gap between them, or "
                    "let the motion vanish where they meet",
                    key="displacement",
                )


def require_area(specimen: Specimen, shape: Shape, name: str) -> Indices:
    """Return the facets of a group, or raise `InputError` if it has no area."""
    mesh = shape.coarse
    _require_name(shape, "boundary group", name, mesh.groups)
    faces = mesh.groups[name]
    is_axis = specimen.is_axisymmetric and mesh.points[faces, 0].max() < 1e-9 * shape.size
    if faces.shape[1] < shape.dim or is_axis:
        raise InputError(
            f"group {name!r} has no area, so a condition on it has no limit as the mesh is "
            "refined. Use a group of facets; single points and the axis can only be fixed.",
            key="group",
        )
    return faces


def require_no_foil(specimen: Specimen, mesh: Mesh, group: str) -> None:
    """Refuse to read a heater that lies in a contact: only its two sides have temperatures."""
    contacts = _on_contacts(specimen, mesh, group)
    for heater in (one.group for one in specimen.boundaries if one.conditions.heaters):
        if (find_rows(np.sort(mesh.groups[heater]), contacts) >= 0).any():
            raise InputError(
                f"the heater {heater!r} lies in a contact, and has no temperature of its own. A "
                f"sensor over it would read the specimen, which the resistance keeps cooler. "
                + _FOIL,
                key="over",
            )


def _on_contacts(specimen: Specimen, mesh: Mesh, group: str) -> Indices:
    """Return the facets of a group that are contacts too."""
    facets = np.sort(mesh.groups[group])
    contacts = np.vstack([facets[:0], *(mesh.groups[one.group] for one in specimen.interfaces)])
    return facets[find_rows(np.sort(contacts), facets) >= 0]


def _describe(mesh: Mesh, cells: Indices) -> str:
    if len(cells) == len(mesh.cells):
        return "the body"
    names = [repr(name) for name, own in mesh.regions.items() if np.isin(own, cells).all()]
    middle = mesh.points[mesh.vertices[cells]].mean(axis=(0, 1))
    return (
        f"the region {', '.join(names)}" if names else f"the part around {format_point(middle, 3)}"
    )


def _require_name(shape: Shape, what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        guess = "".join(f" Did you mean {g!r}?" for g in difflib.get_close_matches(name, known, 1))
        raise InputError(
            f"{shape.files[0].name} has no {what} {name!r}. Its groups are: "
            f"{', '.join(known) or 'none (name one in the geometry, or use where)'}.{guess}",
            key="group",
        )


def _check_dimension(specimen: Specimen, shape: Shape) -> None:
    if shape.dim == 3 and specimen.hypothesis:
        raise InputError(
            f"{specimen.hypothesis} is a 2-D hypothesis, and {specimen.geometry.name} is 3-D: "
            "leave it out",
            key="hypothesis",
        )
    meant = shape.geometry.hypothesis
    if not specimen.hypothesis and (meant == "axisymmetric" or (meant and specimen.deforms)):
        raise InputError(
            f"the elements of {specimen.geometry.name} are of the type {meant}, and the default is "
            f'plane_strain. Say which is meant: hypothesis = "{meant}"',
            key="hypothesis",
        )
    if specimen.is_axisymmetric and shape.bounds[0, 0] < -1e-9 * shape.size:
        raise InputError(
            f"x is the radius, and {specimen.geometry.name} reaches x = {shape.bounds[0, 0]:g}: "
            "draw only the half of the section with x >= 0",
            key="hypothesis",
        )
    if specimen.thickness is not None and (shape.dim == 3 or specimen.is_axisymmetric):
        raise InputError("only a plane specimen has a thickness: leave it out", key="thickness")
    for law in (law for material in specimen.materials for law in material.laws.values()):
        law.check(Setting(shape.dim, specimen.hypothesis))
    for key, load in specimen.loads:
        if TEMPERATURE in read(load.value).names:
            raise InputError(f"{key} cannot depend on T: use convection or radiation", key=key)
        if shape.dim == 2 and "z" in read(load.value).names:
            raise InputError(f"{key} depends on z, and the specimen is 2-D", key=key)


def _check_boundary(specimen: Specimen, boundary: Boundary, shape: Shape) -> None:
    name, mesh = boundary.group, shape.coarse
    _require_name(shape, "boundary group", name, mesh.groups)
    for condition in boundary.conditions:
        condition.check(shape.dim)
    _require_laws(specimen, boundary)
    faces, is_acted_on = mesh.groups[name], boundary.conditions.applied or boundary.exchanges
    if is_acted_on or TEMPERATURE in boundary.holds or 1 < faces.shape[1] < shape.dim:
        require_area(specimen, shape, name)
    if (boundary.exchanges or boundary.is_pushed) and (find_rows(mesh.boundary, faces) < 0).any():
        raise InputError(
            f"group {name!r} lies partly inside the body, where convection, radiation or a "
            "force cannot be applied",
            key="group",
        )


def _require_laws(specimen: Specimen, place: Conditioned) -> None:
    """Refuse a condition that the material cannot feel. Idle supports do no harm."""
    for one in place.conditions:
        is_idle = one.role == MOTION and not any(load.schedule for load in one.loads())
        if one.role not in specimen.materials[0].laws and not is_idle:
            raise InputError(
                f"group {place.group!r} has a {one.key.name}, and the material has "
                f"{REMEDIES[one.role]}",
                key=one.key.name,
            )


def _check_overlap(first: Boundary, second: Boundary, mesh: Mesh) -> None:
    ours, theirs = mesh.groups[first.group], mesh.groups[second.group]
    if ours.shape[1] != theirs.shape[1] or (find_rows(ours, theirs) < 0).all():
        return
    for one, other in (first, second), (second, first):
        disagrees = other.temperature not in (None, one.temperature)
        if one.temperature is not None and (disagrees or other.conditions.takes_heat):
            raise InputError(
                f"groups {one.group!r} and {other.group!r} overlap, and the temperature of the "
                "first contradicts the thermal condition of the second: keep one of them",
                key="temperature",
            )


def _check_supports(specimen: Specimen, mesh: Mesh, body: Indices) -> None:
    center, size = mesh.points[body].mean(axis=0), np.ptp(mesh.points[body], axis=0).max()
    planes = list(combinations(range(mesh.dim), 2))
    names = [f"move along {axis}" for axis in AXES[: mesh.dim]]
    names += [f"rotate in the {AXES[i]}-{AXES[j]} plane" for i, j in planes]
    # A body of revolution can only slide along its axis.
    possible = [1] if specimen.is_axisymmetric else list(range(len(names)))

    def rigid_motions(nodes: Indices, axis: int) -> Floats:
        x = (mesh.points[nodes] - center) / size
        shifts = [np.full(len(x), float(axis == i)) for i in range(mesh.dim)]
        turns = [(axis == j) * x[:, i] - (axis == i) * x[:, j] for i, j in planes]
        return np.transpose(shifts + turns)[:, possible]

    held = np.zeros((1, len(possible)))
    pins: set[tuple[int, int]] = set()
    on_facets: set[tuple[int, int]] = set()
    for boundary in specimen.boundaries:
        faces = mesh.groups[boundary.group]
        faces = faces[np.isin(faces, body).all(axis=1)]
        for axis in map(AXES.index, boundary.holds & {*AXES} if len(faces) else ()):
            if faces.shape[1] == 1:
                pins.update((vertex, axis) for vertex in faces.ravel())
            else:
                nodes = np.unique(mesh.restrict(faces).cells)
                on_facets.update((node, axis) for node in nodes)
                held = np.vstack([held, rigid_motions(nodes, axis)])
    if specimen.is_axisymmetric:
        on_facets.update((node, 0) for node in body[mesh.points[body, 0] < 1e-9 * size])
    # A pin on a node that a boundary already holds in that direction changes nothing.
    rows = [rigid_motions(np.array([vertex]), axis) for vertex, axis in sorted(pins - on_facets)]
    pinned = np.vstack([held, *rows])
    rank = np.linalg.matrix_rank(pinned, tol=1e-7)
    if rank < len(possible):
        loose = np.compress(~pinned.any(axis=0), possible)
        freedom = " and ".join(names[i] for i in loose if i < mesh.dim) or "rotate"
        whole = len(body) == len(np.unique(mesh.vertices))
        what = "the body" if whole else "a part of the body, which is not joined to the rest,"
        raise InputError(
            f"{what} is free to {freedom}: hold it with `fixed` on a boundary group", key="fixed"
        )
    if len(pinned) - len(held) > rank - np.linalg.matrix_rank(held, tol=1e-7):
        raise InputError(
            "the fixed points restrain the expansion of the body, and a force on a point has no "
            "limit as the mesh is refined. Fix only as many components at points as it takes to "
            "stop rigid motion, or fix a boundary instead.",
            key="fixed",
        )
