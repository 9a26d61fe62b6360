"""Groups that are chosen by position, for geometries that name none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from fem.formulas import Formula
from fem.rules import AXES
from meshes import Mesh
from meshes.cutting import split_faces
from meshes.simplex import Floats, Indices, basis, lattice, number_rows
from oed.errors import InputError

TOLERANCE = 1e-4
"""A point this near to a surface such as x == 0, relative to the specimen's size, is on it."""

_INEQUALITIES = ("<", "<=", ">", ">=")
_NO, _PARTLY, _YES = 0.0, 0.5, 1.0

#: A face lies along a surface if their normals are within 60 degrees. Its corners alone cannot
#: tell: those of a cylinder's flat end are on the mantle.
_ALIGNED = 0.5

#: Inequalities are tested on a lattice of this degree in each face, to notice a part of it.
_SAMPLING = 6


def add_group(mesh: Mesh, name: str, condition: Formula) -> Mesh:
    """Return the mesh with a group of the facets that meet `condition`.

    They are those of the boundary; if there is none, inner ones; or else single points. Cells
    that an inequality passes through are cut along it.
    """
    choices = (lambda m: m.boundary), (lambda m: m.neighbours()[1]), (lambda m: m.faces(0))
    for candidates in choices:
        cut, faces, is_chosen = _choose(mesh, _expand(condition), candidates)
        if is_chosen.any():
            faces = faces[is_chosen]
            return dataclasses.replace(
                cut, groups=cut.groups | {name: faces[number_rows(faces)[0]]}
            )
    raise _nothing(mesh, condition)


def add_region(mesh: Mesh, name: str, condition: Formula) -> Mesh:
    """Return the mesh with a region of the cells that meet `condition`."""
    cut, _, is_chosen = _choose(mesh, _expand(condition), lambda m: np.sort(m.vertices))
    if not is_chosen.any():
        raise _nothing(mesh, condition)
    return dataclasses.replace(cut, regions=cut.regions | {name: np.flatnonzero(is_chosen)})


def _choose(
    mesh: Mesh, condition: Formula, candidates: Callable[[Mesh], Indices]
) -> tuple[Mesh, Indices, np.ndarray]:
    """Return the mesh after any cuts, its `candidates`, and which of them are chosen."""
    if unknown := sorted(condition.names - set(AXES[: mesh.dim])):
        raise InputError(f"a place in {mesh.dim}-D cannot depend on {unknown[0]}", key="where")
    inequalities = list(_inequalities(condition))
    while True:
        faces = candidates(mesh)
        verdicts = _judge(condition, _restrict(mesh, faces))
        if not (verdicts == _PARTLY).any():
            return mesh, faces, verdicts == _YES
        if not inequalities:
            raise InputError(
                "its edge runs through cells along a curve, where they cannot be cut exactly. "
                "Draw that outline in the geometry, or give the load as a formula in x, y and z",
                key="where",
            )
        mesh = _cut(mesh, faces[verdicts == _PARTLY], inequalities.pop())


def _restrict(mesh: Mesh, faces: Indices) -> Mesh:
    return mesh.restrict(faces) if faces.shape[1] > 1 else Mesh(mesh.points, faces, 0, 1)


def _judge(condition: Formula, faces: Mesh) -> Floats:
    """Tell of each face whether none, a part or all of it meets the condition."""
    if condition.head in ("and", "or"):
        verdicts = [_judge(operand, faces) for operand in condition.operands]
        return np.min(verdicts, axis=0) if condition.head == "and" else np.max(verdicts, axis=0)
    if condition.head not in (*_INEQUALITIES, "==", "!="):
        raise InputError(f'expected a comparison such as "x == 0", got "{condition}"', key="where")
    tolerance = TOLERANCE * faces.size
    if condition.head in _INEQUALITIES:
        distances = _distances(condition, _sample(faces, _SAMPLING), faces.size)[0]
        least, most = distances.min(axis=1), distances.max(axis=1)
        # A strict inequality leaves out the face on its limit, but not one that is barely within.
        is_outside = least > (tolerance if condition.head in ("<=", ">=") else -1e-9 * tolerance)
        inside = np.where(least < -tolerance, _PARTLY, _NO)
        return np.where(most <= tolerance, _YES - is_outside, inside)

    # Only the corners of a faceted surface lie on the true one.
    corners = _sample(faces, 1)
    distances, normals = _distances(condition, corners, faces.size)
    is_on = np.all(np.abs(distances) <= tolerance, axis=1)
    if faces.dim:
        along = np.linalg.qr(np.diff(corners, axis=1).swapaxes(1, 2))[0]
        leaning = np.linalg.norm(normals @ along, axis=2).min(axis=1)
        is_on &= leaning**2 < 1 - _ALIGNED**2
    return 1.0 * (is_on == (condition.head == "=="))


def _sample(faces: Mesh, degree: int) -> Floats:
    if not faces.dim:
        return faces.points[faces.cells]
    return faces.sample(lattice(faces.dim, degree) / degree)


def _excess(comparison: Formula, points: Floats) -> Floats:
    """Return by how much a comparison fails, which is negative where an inequality holds."""
    at = dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
    left, right = (operand(at) for operand in comparison.operands)
    return np.nan_to_num(
        right - left if comparison.head in (">", ">=") else left - right, nan=1e100
    )


def _distances(comparison: Formula, points: Floats, size: float) -> tuple[Floats, Floats]:
    """Return the signed distance to where both sides are equal, and the direction there."""
    excess, step = _excess(comparison, points), 1e-7 * size
    moved = (_excess(comparison, points + step * axis) for axis in np.eye(points.shape[-1]))
    gradients = np.stack([(one - excess) / step for one in moved], axis=-1)
    slopes = np.linalg.norm(gradients, axis=-1).clip(1e-100)
    return excess / slopes, gradients / slopes[..., None]


def _cut(mesh: Mesh, faces: Indices, inequality: Formula) -> Mesh:
    """Split the edges of `faces` where they cross the limit of an inequality."""
    edges = Mesh(mesh.points, faces, faces.shape[1] - 1, 1).faces(1)
    edges = edges[number_rows(edges)[0]]
    ends = _distances(inequality, mesh.points[edges], mesh.size)[0]
    is_crossed = (ends.prod(axis=1) < 0) & (np.abs(ends).min(axis=1) > TOLERANCE * mesh.size)
    if not is_crossed.any():
        return mesh
    edges, signs = edges[is_crossed], np.sign(ends[is_crossed, 0])
    nodes, shares = mesh.points[mesh.restrict(edges).cells], np.full(len(edges), 0.5)
    for halving in range(2, 50):
        where = np.column_stack([1 - shares, shares])
        points = (basis(mesh.degree, where)[:, None] @ nodes)[:, 0]
        shares += signs * np.sign(_excess(inequality, points)) / 2**halving
    return split_faces(mesh, edges, where)


def _expand(condition: Formula) -> Formula:
    """Write abs(a) < b as two inequalities, since one edge may cross both of their limits."""
    if condition.head in ("and", "or"):
        return Formula(condition.head, tuple(map(_expand, condition.operands)))
    if condition.head in _INEQUALITIES and condition.operands[0].head == "abs":
        (inner,), bound = condition.operands[0].operands, condition.operands[1]
        sides = (Formula(condition.head, (sign * inner, bound)) for sign in (1.0, -1.0))
        return Formula("and" if "<" in str(condition.head) else "or", tuple(sides))
    return condition


def _inequalities(condition: Formula) -> Iterator[Formula]:
    if condition.head in _INEQUALITIES:
        yield condition
    elif condition.head in ("and", "or"):
        for operand in condition.operands:
            yield from _inequalities(operand)


def _nothing(mesh: Mesh, condition: Formula) -> InputError:
    points = np.where(np.abs(mesh.points) > 1e-9 * mesh.size, mesh.points, 0.0)
    ranges = zip(AXES, points.min(axis=0), points.max(axis=0), strict=False)
    spans = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in ranges)
    return InputError(
        f'no part of the specimen has "{condition}". After scaling, it spans {spans}', key="where"
    )
