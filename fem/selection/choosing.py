"""Choose the cells, facets or points that meet a condition, and cut the mesh where it ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem.formulas import Formula
from fem.formulas.cubature import Integrand
from fem.keys import AXES
from fem.selection.features import refine_beforehand
from fem.selection.limits import LOCAL_REACH, REACH, BoundingSurface, Face, find_face
from fem.selection.terms import Comparison, Sides, Term, read_terms
from meshes import Mesh
from meshes.cutting import cut_edges
from meshes.flipping import remove_caps
from meshes.geometry import Plane
from meshes.mesh import linearized
from meshes.simplex import (
    Floats,
    Indices,
    distinct_rows,
    find_rows,
    lattice,
    simplex_sizes,
)
from oed.errors import InputError

_NO, _PARTLY, _YES = 0.0, 0.5, 1.0

#: Inequalities are tested on a lattice of this degree in each curved face.
_SAMPLING = 6

#: The limit of an inequality moves to a drawn face only if no selection changes by more than this.
_NEGLIGIBLE = 0.01

_CURVED = (
    "its edge runs through cells along a curve, where they cannot be cut exactly. "
    "Draw that outline in the geometry, or give the load as a formula in x, y and z"
)

_DRAWN = "\0drawn"  # a group that no file can name


class Role(Enum):
    """What a condition chooses: facets or points, inner facets alone, or cells."""

    GROUP, CONTACT, REGION = auto(), auto(), auto()


class Place(NamedTuple):
    """A group or region to add."""

    name: str
    condition: Formula
    role: Role

    @property
    def key(self) -> str:
        """The key that an error in its condition names."""
        return {Role.REGION: "region.", Role.CONTACT: "interface."}.get(self.role, "") + "where"


class SelectedMesh(NamedTuple):
    """A mesh with its new groups and regions, and what the user should know of them.

    A cut through curved cells is not quite flat. `strays` tells by how much, for each such plane.
    """

    mesh: Mesh
    notes: list[str]
    warnings: list[str]
    strays: dict[Plane, float]

    def settled(self) -> SelectedMesh:
        """Return it with a warning of cuts that are nearly flat, and refuse any others."""
        stray = max(self.strays.values(), default=0.0)
        if stray > REACH * self.mesh.size:
            raise InputError(_CURVED, key="where")
        warning = (
            f"a where passes through curved cells, which follow it only to {stray:.2g}. If that "
            "matters, draw the plane in the geometry."
        )
        return self._replace(warnings=self.warnings + [warning] * bool(stray), strays={})


def add_places(mesh: Mesh, places: Sequence[Place]) -> SelectedMesh:
    """Add groups and regions. Their limits may snap to drawn faces, but not to each other's cuts.

    A group is of boundary facets; if there is none, of inner ones; or else of single points.
    """
    if not places:
        return SelectedMesh(mesh, [], [], {})
    for place in places:
        if unknown := sorted(place.condition.names - set(AXES[: mesh.dim])):
            raise InputError(f"a place in {mesh.dim}-D cannot depend on {unknown[0]}", place.key)
    drawn, notes, warnings = _drawn_facets(mesh), list[str](), list[str]()
    terms = {place: list(_read(mesh, place, drawn, warnings)) for place in places}
    uses = [(place.role, one) for place, own in terms.items() for term in own for one in term]
    limits = {one.sides: BoundingSurface.stated(one.sides, mesh) for _, one in uses}
    faces = {sides: face for sides in limits if (face := find_face(mesh, limits[sides], drawn))}
    drawn = np.vstack([drawn, *(face.facets for face in faces.values())])
    start = replace(linearized(mesh), groups=mesh.groups | {_DRAWN: distinct_rows(drawn)})

    strays: dict[Plane, float] = {}

    def select(moved: Mapping[Sides, Face]) -> tuple[Mesh, Floats]:
        chooser = _Chooser(start, limits, moved)
        for place, own in terms.items():
            try:
                chooser.add(place, own)
            except InputError as error:
                raise InputError(str(error), place.key) from None
        strays.update(chooser.strays)
        return chooser.mesh, np.array([_measure(chooser.mesh, place) for place in places])

    equal = {one.sides for _, one in uses if not one.is_inequality}
    layered = {one.sides for role, one in uses if role is Role.REGION}
    outer = {one.sides for role, one in uses if role is Role.GROUP and not one.is_inequality}
    # A region that ends just short of the surface leaves a layer, which is what it is for. A
    # contact there lies under that layer.
    layers = {
        sides
        for sides, face in faces.items()
        if sides in layered - outer and not (face.is_exact or face.is_inner or face.is_rounded)
    }
    moved = {s: face for s, face in faces.items() if face.is_exact or s in equal - layers}
    chosen, measures = select(moved)
    for sides, face in faces.items():
        if sides in moved or sides in layers:
            continue
        trial, others = select(moved | {sides: face})
        if np.all((measures <= 0) | (np.abs(others - measures) <= _NEGLIGIBLE * measures)):
            chosen, measures, moved = trial, others, moved | {sides: face}
    for place in (place for place, measure in zip(places, measures, strict=True) if not measure):
        raise _nothing(mesh, place)
    names = [place.name for place in places]
    if len(chosen.cells) > len(start.cells):
        coarse, start = start, refine_beforehand(start, chosen, names, names)
        chosen = remove_caps(chosen if start is coarse else select(moved)[0])

    for face in moved.values():
        _remark(face, face.limit.sides in equal, notes, warnings)
    groups = {name: own for name, own in chosen.groups.items() if name != _DRAWN}
    is_cut = len(chosen.cells) > len(mesh.cells)
    return SelectedMesh(
        replace(chosen if is_cut else mesh, groups=groups, regions=chosen.regions),
        notes,
        warnings,
        strays,
    )


def _remark(face: Face, is_equality: bool, notes: list[str], warnings: list[str]) -> None:
    """Tell the user that a limit was moved onto a drawn face, and of another face beside it."""
    if not face.is_exact:
        remark = f"{face.limit} is taken for the drawn face that is {abs(face.offset):.2g} from it."
        if face.is_outside or face.is_rounded or abs(face.offset) < 1e-5 * face.depth:
            notes.append(remark)
        else:
            warnings.append(f"{remark} If it is meant to lie apart, draw it in the geometry.")
    if face.rival is not None and is_equality:
        gap = abs(face.rival - face.offset)
        warnings.append(f"{face.limit} leaves out a face that is {gap:.2g} from the one it takes.")


class _Chooser:
    """Adds places to a mesh, with some of the limits `moved` onto drawn faces."""

    def __init__(
        self, mesh: Mesh, limits: Mapping[Sides, BoundingSurface], moved: Mapping[Sides, Face]
    ) -> None:
        self.mesh, self._moved = mesh, moved
        self.strays: dict[Plane, float] = {}
        self._limits = {**limits, **{sides: face.limit for sides, face in moved.items()}}

    def add(self, place: Place, terms: Sequence[Term]) -> None:
        """Add whatever meets one of the terms. Each is added at once, so later cuts carry it."""
        name = place.name
        if place.role is Role.REGION:
            self.mesh = replace(self.mesh, regions=self.mesh.regions | {name: np.arange(0)})
            for term in terms:
                cells = np.flatnonzero(self._choose(term, lambda m: np.sort(m.vertices))[1])
                self.mesh.regions[name] = np.union1d(self.mesh.regions[name], cells)
            return
        self.mesh = replace(self.mesh, groups=self.mesh.groups | {name: self.mesh.boundary[:0]})
        ways = [self._outer] * (place.role is Role.GROUP) + [self._inner]
        for term in terms:
            self._extend(name, term, ways)
        if not len(self.mesh.groups[name]) and place.role is Role.GROUP:
            self.mesh.groups[name] = np.empty((0, 1), np.int64)
            for term in terms:
                self._extend(name, term, [self._drawn_points, self._cut_points])

    def _extend(self, name: str, term: Term, ways: Sequence[Callable[[Term], Indices]]) -> None:
        """Add to a group by the first way that finds anything, and keep the cuts of that alone."""
        before = self.mesh
        for way in ways:
            if len(faces := way(term)):
                faces = np.vstack([self.mesh.groups[name], faces])
                self.mesh.groups[name] = distinct_rows(faces)
                return
            self.mesh = before

    def _outer(self, term: Term) -> Indices:
        faces, is_chosen = self._choose(term, lambda mesh: mesh.boundary)
        return faces[is_chosen]

    def _inner(self, term: Term) -> Indices:
        """Return inner facets on a plane, which is cut for this, or else those that are drawn."""

        def candidates(mesh: Mesh) -> Indices:
            facets = mesh.neighbours()[1]
            return facets if planes else facets[find_rows(mesh.groups[_DRAWN], facets) >= 0]

        planes = self._cut_planes(term)
        faces, is_chosen = self._choose(term, candidates)
        return faces[is_chosen]

    def _drawn_points(self, term: Term) -> Indices:
        """Return the vertices that meet a term, to within the reach of their own edges."""
        mesh, edges = self.mesh, self.mesh.faces(1)
        shortest = np.full(len(mesh.points), np.inf)
        lengths = np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=2)
        np.minimum.at(shortest, edges.ravel(), lengths.repeat(2))
        vertices = np.unique(edges)
        for one in term:
            reach = np.minimum(REACH * mesh.size, LOCAL_REACH * shortest[vertices])
            distances = one.sign * self._limits[one.sides].distances(mesh.points[vertices])
            is_on = np.abs(distances) <= reach
            holds = {"==": is_on, "!=": ~is_on}.get(one.head, distances < reach * ("=" in one.head))
            vertices = vertices[holds]
        # Inequalities alone may hold at vertices that only the mesh has.
        if all(one.head != "==" for one in term):
            vertices = np.intersect1d(vertices, mesh.groups[_DRAWN])
        elif (
            any(self._crosses(one) for one in term) and sum(o.head == "==" for o in term) < mesh.dim
        ):
            vertices = vertices[:0]
        return vertices[:, None]

    def _cut_points(self, term: Term) -> Indices:
        return self._drawn_points(term) if self._cut_planes(term) else np.empty((0, 1), np.int64)

    def _crosses(self, one: Comparison) -> bool:
        """Tell whether the surface of an equality runs through the body, and not just by a tip."""
        distances = self._limits[one.sides].distances(self.mesh.points[self.mesh.vertices])
        reach = min(REACH * self.mesh.size, LOCAL_REACH * np.ptp(distances))
        return one.head == "==" and min(distances.max(), -distances.min()) > reach

    def _cut_planes(self, term: Term) -> bool:
        """Cut the body along the planes of a term's equalities, and tell whether it has any."""
        planes = [one for one in term if one.head == "==" and self._limits[one.sides].is_plane]
        for plane in planes:
            if plane.sides in self._moved or self._crosses(plane):
                self._choose((plane._replace(head="<"),), lambda mesh: np.sort(mesh.vertices))
        return bool(planes)

    def _choose(
        self, term: Term, candidates: Callable[[Mesh], Indices]
    ) -> tuple[Indices, np.ndarray]:
        """Cut until each of the `candidates` meets the term wholly or not at all; tell which do."""
        for one in (*(one for one in term if one.is_inequality), None):
            faces = candidates(self.mesh)
            verdicts = self._judge(term, faces)
            if not len(partial := faces[verdicts == _PARTLY]):
                return faces, verdicts == _YES
            if one:
                partial = partial[self._judge((one,), partial) == _PARTLY]
                limit = self._limits[one.sides]
                edges = Mesh(self.mesh.points, partial, partial.shape[1] - 1, 1).faces(1)
                self.mesh = cut_edges(self.mesh, edges, limit.distances, limit.tolerance)
        raise InputError(_CURVED, key="where")

    def _judge(self, term: Term, faces: Indices) -> Floats:
        """Tell of each face whether none, a part or all of it meets a term."""
        verdicts = np.full(len(faces), _YES)
        for one in sorted(term, key=lambda one: one.is_inequality):
            if len(rows := np.flatnonzero(verdicts)):
                judge = self._judge_inequality if one.is_inequality else self._judge_equality
                own = judge(one, self.mesh.restrict(faces[rows]))
                verdicts[rows] = np.minimum(verdicts[rows], own)
        return verdicts

    def _judge_equality(self, one: Comparison, faces: Mesh) -> Floats:
        limit, corners = self._limits[one.sides], faces.points[faces.vertices]
        # Only the corners of a faceted surface lie on the true one.
        is_on = np.abs(limit.distances(corners)).max(axis=1) <= limit.tolerance
        if limit.is_plane and faces.degree > 1 and faces.dim < self.mesh.dim:
            # An arc of the boundary may have both of its ends on the plane.
            is_bent = (
                np.abs(limit.distances(faces.points[faces.cells])).max(axis=1) > limit.tolerance
            )
            is_on &= ~is_bent | (find_rows(self.mesh.boundary, np.sort(faces.vertices)) < 0)
        is_on[is_on] = faces.dim < self.mesh.dim and limit.is_along(corners[is_on])
        return 1.0 * (is_on == (one.head == "=="))

    def _judge_inequality(self, one: Comparison, faces: Mesh) -> Floats:
        limit, faces = self._limits[one.sides], linearized(faces)
        degree = 1 if limit.is_plane and faces.degree == 1 else _SAMPLING
        distances = one.sign * limit.distances(faces.sample(lattice(faces.dim, degree) / degree))
        least, most = distances.min(axis=1), distances.max(axis=1)
        tolerance = limit.tolerance
        if limit.is_plane:  # A face is on the side of its corners, which the lattice lists first.
            strays = np.minimum(most, -least)
            least, most = (pick(distances[:, : faces.dim + 1], axis=1) for pick in (np.min, np.max))
            stray = strays[np.minimum(most, -least) <= tolerance].max(initial=0.0)
            if stray > tolerance:
                self.strays[limit.plane] = max(self.strays.get(limit.plane, 0.0), stray)
        if not limit.is_plane and not np.any((least < -tolerance) & (most > tolerance)):
            # A small closed surface may lie between the samples.
            integrand = Integrand(Formula("<", limit.sides), faces, AXES)
            pieces = integrand.rule(2, 1e-12, most=2000).details
            distances = one.sign * limit.distances(integrand.place(*pieces))
            np.minimum.at(least, pieces.cells, distances.min(axis=1))
            np.maximum.at(most, pieces.cells, distances.max(axis=1))
        # A strict inequality leaves out the face on its limit, but not one that is barely within.
        face = self._moved.get(one.sides)
        is_within = bool(face and one.sign * face.offset < -1e-13 * np.abs(faces.points).max())
        is_left_out = (least >= -tolerance) & (one.head in ("<", ">") and not is_within)
        outside = np.where(least < -tolerance, _PARTLY, _NO)
        return np.where(most <= tolerance, _YES - is_left_out, outside)


def _read(mesh: Mesh, place: Place, drawn: Indices, warnings: list[str]) -> Iterator[Term]:
    """Yield a place's terms. In a group, a very thin band such as abs(x) < 1e-9 is its plane."""
    for term in read_terms(place.condition):
        is_open = place.role is not Role.REGION and all(one.head != "==" for one in term)
        for pair in combinations([one for one in term if one.is_inequality] * is_open, 2):
            first, second = (BoundingSurface.stated(one.sides, mesh) for one in pair)
            if not (first.is_plane and second.is_plane):
                continue
            ends = [
                one.sign * limit.distances(mesh.points)
                for one, limit in zip(pair, (first, second), strict=True)
            ]
            width = -(ends[0] + ends[1])
            if (
                np.ptp(width) > first.tolerance
                or not -first.tolerance <= width[0] <= 2 * REACH * mesh.size
            ):
                continue
            slope = pair[0].sign * np.linalg.norm(first.gradients(first.origin))
            left, right = pair[0].sides
            middle = Comparison("==", (left, right - Formula(float(slope * width[0] / 2))))
            face = find_face(mesh, BoundingSurface.stated(middle.sides, mesh), drawn)
            if face and not face.is_inner:
                continue
            if face or place.role is Role.CONTACT or width[0] <= 4e-6 * np.ptp(ends[0]):
                term = (middle, *(one for one in term if one not in pair))
                break
            warnings.append(
                f'"{place.condition}" takes a strip of the boundary, {width[0]:.2g} wide. For the '
                "plane through the body, write it with ==."
            )
        yield term


def _drawn_facets(mesh: Mesh) -> Indices:
    """Return the facets of the boundary, of groups, and between regions."""
    facets = [mesh.boundary, *(np.sort(f) for f in mesh.groups.values() if f.shape[1] == mesh.dim)]
    if mesh.regions:
        pairs, shared = mesh.neighbours()
        facets += [shared[np.isin(pairs, own).sum(axis=1) == 1] for own in mesh.regions.values()]
    return np.vstack(facets)


def _measure(mesh: Mesh, place: Place) -> float:
    """Return a place's length, area or volume; for a group of points, minus their count."""
    is_region = place.role is Role.REGION
    faces = mesh.vertices[mesh.regions[place.name]] if is_region else mesh.groups[place.name]
    if faces.shape[1] == 1:
        return -len(faces)
    return float(simplex_sizes(mesh.points[faces]).sum())


def _nothing(mesh: Mesh, place: Place) -> InputError:
    points = np.where(np.abs(mesh.points) > 1e-9 * mesh.size, mesh.points, 0.0)
    ranges = zip(AXES, points.min(axis=0), points.max(axis=0), strict=False)
    digits = 6 + max(0, round(np.log10(np.abs(points).max() / mesh.size)))
    spans = ", ".join(f"{x} from {low:.{digits}g} to {high:.{digits}g}" for x, low, high in ranges)
    what = "no part of the specimen"
    if place.role is Role.CONTACT:
        what = "a contact cannot lie on the outside, and no inner face"
    return InputError(
        f'{what} has "{place.condition}". After scaling, it spans {spans}. Inside the body only '
        "planes are cut; draw any other face in the geometry",
        key=place.key,
    )
