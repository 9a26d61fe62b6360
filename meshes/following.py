"""Make a mesh follow its script's other shapes. Runs in the gmsh process.

A node on a point, a curve or a bent surface of the drawing keeps its parameters on that entity.
Its places in some drawings are fitted by a polynomial, and the other nodes follow smoothly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import gmsh
import numpy as np

from meshes.errors import GeometryError
from meshes.extension import Extension, soundness
from meshes.generate import ROUNDING, Coarse, curve_error
from meshes.geometry import Reading
from meshes.mesh import Mesh, cell_heights
from meshes.model import NOUNS, Entity, GmshBody
from meshes.morph import Constants, Morph, Polynomials
from meshes.simplex import Floats, Indices

#: So many shapes are drawn for each constant that varies, and at least twice the fit's terms.
#: Cells are unfolded in the first few.
_DRAWINGS, _EXTREMES = 12, 4

#: The degree of the fit rises until it misses by the first share of the thinnest cell, or gains
#: nothing in two steps. A shape that it then misses by the second share is not smooth.
_EXACT, _ROUGH = 1e-6, 1e-2

#: A mesh of a lower `soundness` is as good as folded.
_FLAT = 1e-3

#: These have the same parameters in every drawing. Other curves are measured along their length.
_CONICS = ("Line", "Circle", "Ellipse")
_CHORDS, _PROJECTIONS = 2048, 6

_REMEDY = "Narrow the prior, or give it ends, as uniform does and normal with min and max"


def follow(
    draw: Callable[[], GmshBody], mesher: Callable[[GmshBody], Coarse | None], reading: Reading
) -> tuple[Coarse, Morph]:
    """Mesh what `draw` makes of ``reading.parameters``, and follow it to ``reading.variants``.

    Raises
    ------
    GeometryError
        With the `constant` at fault, if no one mesh has all these shapes.
    """
    drawing = _Drawing(draw, mesher, reading)
    mesh, origin = drawing.mesh, drawing.origin
    names = tuple(x for x in origin if any(one[x] != origin[x] for one in reading.variants))
    table = np.array([[one[name] for name in names] for one in (origin, *reading.variants)])
    thinnest = cell_heights(mesh, *mesh.owners(mesh.faces(mesh.dim - 1))[1:]).min()
    moves, fits = list[Floats](), list[tuple[float, Polynomials, Floats]]()
    for degree in count(1):
        polynomials = Polynomials(names, table[0], table.min(axis=0), table.max(axis=0), degree)
        needed = 2 * len(polynomials.powers)
        if fits and needed > len(reading.variants):
            break
        drawn = reading.variants[: max(needed, _DRAWINGS * len(names))]
        for constants in drawn[len(moves) :]:
            moves.append(_refusing(drawing.moves, constants, origin))
        weights = np.array([polynomials(one) for one in drawn])
        error, fields = _fit(weights, np.array(moves))
        fits.append((error / thinnest, polynomials, fields))
        if fits[-1][0] <= _EXACT or (degree > 2 and fits[-1][0] > fits[-3][0] / 2):
            break
    error, polynomials, fields = min(fits, key=lambda fit: fit[0])
    weights = np.array([polynomials(one) for one in drawn])
    for extension in drawing.extensions:
        extremes = weights[: _EXTREMES * len(names)]
        fields = extension.unfolded(fields, extremes, polynomials.powers.sum(axis=1) == 1)
    morph = Morph(mesh, polynomials, fields, drawn, error)
    move = morph.follow(mesh)

    def gap_at(constants: Constants) -> float:
        if soundness(mesh, fields, polynomials(constants)[None]) < _FLAT:
            raise GeometryError("faces meet, or move too far for one mesh, whose cells turn over")
        return curve_error(move(constants))

    gaps = [_refusing(gap_at, one, origin) for one in drawn[: _DRAWINGS * len(names)]]
    if error > _ROUGH:
        raise GeometryError(
            f"the shape does not change smoothly with {' and '.join(names)}, so one mesh cannot "
            f"follow it. {_REMEDY}.",
            names[0],
        )
    return replace(drawing.coarse, mesh=mesh, gap=max(drawing.coarse.gap, *gaps)), morph


def _fit(weights: Floats, moves: Floats) -> tuple[float, Floats]:
    """Return the largest error at a drawing that is left out, and the fit to them all."""
    inverse = np.linalg.pinv(weights, 1e-9)
    fields, leverages = np.tensordot(inverse, moves, 1), np.einsum("ij,ji->i", weights, inverse)
    fields[np.abs(fields) < 1e-13 * np.abs(fields).max()] = 0.0
    misses = np.linalg.norm(moves - np.tensordot(weights, fields, 1), axis=2).max(axis=1)
    error = float(np.max(misses / (1 - leverages).clip(1e-3)))
    return error if error > ROUNDING * np.abs(moves).max() else 0.0, fields


def _refusing(action: Callable[[Constants], Any], constants: Constants, origin: Constants) -> Any:
    """Return ``action(constants)``. If that fails, blame a constant that makes it fail alone."""
    try:
        return action(constants)
    except GeometryError as error:
        cause, changed = error, {k: v for k, v in constants.items() if v != origin[k]}
    for name, value in changed.items() if len(changed) > 1 else ():
        try:
            action({**origin, name: value})
        except GeometryError as error:
            cause, changed = error, {name: value}
            break
    values = " and ".join(f"{name} = {value:.6g}" for name, value in changed.items())
    raise GeometryError(
        f"the prior reaches {values}, where {str(cause).rstrip('.')}. {_REMEDY}.",
        next(iter(changed)),
    )


class _Drawing:
    """The mesh of the first shape, and the place of its nodes on the drawing's entities.

    Attributes
    ----------
    extensions
        Complete the `moves` in turn: over each flat surface, and last over the body.
    """

    def __init__(
        self,
        draw: Callable[[], GmshBody],
        mesher: Callable[[GmshBody], Coarse | None],
        reading: Reading,
    ) -> None:
        self._draw, self._reading, self.origin = draw, reading, reading.parameters
        body = draw()
        self._topology = _topology(body)
        # Groups outlast all that is done to the mesh, so each entity is made one.
        labels = {one: f"\0{one}" for one in gmsh.model.getEntities() if one[0] < body.dim}
        names = {one: [*body.names.get(one, ()), label] for one, label in labels.items()}
        coarse = mesher(replace(body, names=body.names | names))
        if coarse is None:
            raise GeometryError("its mapped cells cannot be moved. Leave out Transfinite.")
        self.coarse, whole = coarse, coarse.mesh
        groups = {name: faces for name, faces in whole.groups.items() if name[0] != "\0"}
        self.mesh = mesh = replace(whole, groups=groups)

        is_known = np.zeros(len(mesh.points), dtype=bool)
        self._placed: list[tuple[Entity, Indices, Floats, Floats, Extension | None]] = []
        self.extensions: list[Extension] = []
        for entity in sorted(one for one, label in labels.items() if label in whole.groups):
            faces = whole.groups[labels[entity]]
            part = mesh.restrict(faces) if entity[0] else Mesh(mesh.points, faces, 0, 1)
            nodes, inside = np.unique(part.cells), None
            if entity[0] == 2:
                inside = Extension(part, is_known)
            else:
                nodes = nodes[~is_known[nodes]]
            is_known[nodes] = True
            if inside and gmsh.model.getType(*entity) == "Plane":
                self.extensions.append(inside)
                continue
            points = np.pad(mesh.points[nodes], ((0, 0), (0, 3 - mesh.dim))) / reading.scale
            shares = _shares(entity, points)
            start = _evaluate(entity, _parameters(entity, shares))
            self._placed.append((entity, nodes, shares, start, inside))
        self.extensions.append(Extension(mesh, is_known))

    def moves(self, constants: Constants) -> Floats:
        """Return how far the nodes on points, curves and bent surfaces move: (points, dim)."""
        self._reading.parameters = constants
        try:
            topology = _topology(self._draw())
        except Exception as error:  # gmsh raises nothing more specific.
            raise GeometryError(f"the shape cannot be drawn ({error})") from None
        for what, first in self._topology.items():
            if topology[what] != first:
                raise GeometryError(f"the topology changes: the shape has other {what}")
        moves = np.zeros((len(self.mesh.points), 3))
        for entity, nodes, shares, start, inside in self._placed:
            parameters = _parameters(entity, shares)
            own = _evaluate(entity, parameters) - start
            if inside:  # The curves may have slid along the surface, and its nodes go with them.
                slides = moves.copy()
                slides[nodes] -= own
                targets = start + own + inside.harmonic(slides[None], 1.0)[0, nodes]
                is_inner = np.isin(nodes, inside.free)
                own[~is_inner] = moves[nodes[~is_inner]]
                own[is_inner] = _project(entity, parameters[is_inner], targets[is_inner])
                own[is_inner] -= start[is_inner]
            moves[nodes] = own
        return self._reading.scale * moves[:, : self.mesh.dim]


def _topology(body: GmshBody) -> dict[str, Any]:
    """Return all that two drawings must share for one mesh to serve both."""
    entities = (
        {tag: sorted(gmsh.model.getAdjacencies(dim, tag)[1]) for _, tag in own}
        for dim, own in enumerate(map(gmsh.model.getEntities, range(len(NOUNS))))
    )
    return {f"{noun}s": own for noun, own in zip(NOUNS, entities, strict=True)} | {
        "physical groups": (body.parts, body.names),
        "units": gmsh.option.getNumber("Mesh.ScalingFactor"),
    }


def _shares(entity: Entity, points: Floats) -> Floats:
    """Return the parameters of points on an entity, as shares of its range: (points, its dim)."""
    if not entity[0]:
        return np.empty((len(points), 0))
    found = np.reshape(gmsh.model.getParametrization(*entity, points.ravel()), (-1, entity[0]))
    low, high = np.array(gmsh.model.getParametrizationBounds(*entity))
    shares = (found - low) / (high - low)
    lengths = _lengths(entity)
    return shares if lengths is None else np.interp(shares, np.linspace(0, 1, _CHORDS), lengths)


def _parameters(entity: Entity, shares: Floats) -> Floats:
    """Undo `_shares`, in the present drawing."""
    if not entity[0]:
        return shares
    if (lengths := _lengths(entity)) is not None:
        shares = np.interp(shares, lengths, np.linspace(0, 1, _CHORDS))
    low, high = np.array(gmsh.model.getParametrizationBounds(*entity))
    return np.asarray(low + shares * (high - low))


def _lengths(entity: Entity) -> Floats | None:
    """Return the share of a free curve's length that lies before each of some even parameters."""
    if entity[0] != 1 or gmsh.model.getType(*entity) in _CONICS:
        return None
    points = _evaluate(entity, np.linspace(*gmsh.model.getParametrizationBounds(*entity), _CHORDS))
    lengths = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    return np.asarray(lengths / (lengths[-1] or math.inf))


def _evaluate(entity: Entity, parameters: Floats) -> Floats:
    return np.reshape(gmsh.model.getValue(*entity, parameters.ravel()), (-1, 3))


def _project(surface: Entity, parameters: Floats, targets: Floats) -> Floats:
    """Return the points of a surface that are nearest to `targets`, by Gauss-Newton steps."""
    for _ in range(_PROJECTIONS):
        slopes = np.reshape(gmsh.model.getDerivative(*surface, parameters.ravel()), (-1, 2, 3))
        misses = targets - _evaluate(surface, parameters)
        steps = (misses[:, None] @ np.linalg.pinv(slopes, 1e-9))[:, 0]
        parameters = parameters + steps
        if np.abs(steps).max(initial=0.0) < 1e-10 * np.abs(parameters).max(initial=1.0):
            break
    return _evaluate(surface, parameters)
