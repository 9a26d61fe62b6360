"""The meshes and elements of a specimen: one for each h, and a faster ladder for when h is free."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fem.accuracy.corners import Corners, sides_of
from fem.accuracy.expansion import expanding_freely
from fem.accuracy.fronts import Front
from fem.accuracy.memory import LevelCost
from fem.accuracy.spots import LOADED, refine_under_loads, shape_names
from fem.box import ParameterBox
from fem.checks import assign_materials
from fem.formulas import read
from fem.keys import TEMPERATURE, TIME
from fem.loads.meshing import SUPPORT
from fem.loads.sites import Site
from fem.loads.totals import Totals
from fem.specimen import Specimen, is_hookean, is_smooth
from meshes import Mesh, Shape
from meshes.cutting import LAYER_RATIO, add_layers
from meshes.grading import STEEP, depth_behind, diameters, grade
from meshes.mesh import cell_heights
from meshes.simplex import Indices, distinct_rows, find_rows, number_rows
from meshes.subdivide import subdivide

DEGREE = {2: 3, 3: 2}
"""Of the elements at a given h. Their error then falls faster than that of the time steps."""

#: A user's mesh of more cells than this is fine enough to begin with linear elements.
_FINE_MESH = {2: 8_000, 3: 3_000}
_HIGHEST_DEGREE = {2: 4, 3: 5}

#: A solid of up to so many cells is adapted, and solved with these degrees.
_ADAPTED_CELLS, _ADAPTED_DEGREES = 3_000, range(2, 8)

#: One cell follows a heated layer if it is at most this many times sqrt(diffusivity x time) deep.
_DEPTHS_PER_CELL = 2.5
_MAX_LAYERS, _MAX_CORNER_LAYERS = 14, 10

#: In a body that melts, the layers begin to widen at this many such depths, and end at the second
#: figure times the last reading's. Their density goes by the dimension and the degree.
_DEPTHS_TO_FRONT, _REACHES_TO_FRONT = 0.5, 1.5
_FRONTS = {2: (14, 10, 10), 3: (6, 4, 4)}
_HEATED = "\0heated"  # a group that no file can name

#: A face that bulges by this share of its size is curved, and gets so many layers.
_BENT, _CURVE_LAYERS = 0.01, {2: 2, 3: 1}

#: An inelastic body keeps its strains and tangents at all points: so many times the memory.
_INELASTIC = 2.5

#: Of the polynomial over a sensor's uncertain place.
_MAX_SMOOTHING = {2: 12, 3: 8}


class Recipe(NamedTuple):
    """How a level is made from the coarse mesh.

    Attributes
    ----------
    parts
        Into how many each edge is cut, after the layers are added.
    layers, corner_layers
        Of thin cells, towards the heated faces and towards singular corners. Without the second,
        the parts are graded towards the corners, which adds no cells but stretches the others.
    front
        For a body that melts, the thin cells are cut for a front instead.
    """

    degree: int
    parts: int
    layers: int = 0
    corner_layers: int = 0
    front: Front = Front()


class Family:
    """The levels of one specimen, all made from `mesh`.

    A family that is derived from another keeps the ladder of that one, `like`, whatever its mesh.

    Attributes
    ----------
    ladder
        The levels for a free h, without their `layers`. Each at least halves the error.
    is_adaptive
        Whether the meshes of that ladder are those of an `AdaptedFamily`.
    totals
        Gives, for a group or region, what integrates the stated loads over it.
    """

    def __init__(
        self, specimen: Specimen, shape: Shape, mesh: Mesh, like: Family | None = None
    ) -> None:
        self.specimen, self.shape, self.coarse = specimen, shape, mesh
        self._shape_names = shape_names(specimen)
        self.corners = Corners(specimen, mesh)
        self._under = lru_cache(maxsize=8)(self._refine_under_loads)
        self._base = lru_cache(maxsize=8)(self._add_layers)
        self.cost = lru_cache(maxsize=64)(self._cost)
        self.totals = cache(self._totals)
        self.is_adaptive: bool = like.is_adaptive if like else self._needs_adapting()
        self.ladder: list[Recipe] = like.ladder if like else self._choose_ladder()

    def _needs_adapting(self) -> bool:
        shape = self.shape
        is_fixed = shape.geometry.morph is None and len(self.coarse.cells) <= _ADAPTED_CELLS
        is_hard = shape.dim == 3 and bool(len(self.corners.strong) or shape.is_curved)
        return is_fixed and is_hard and self.specimen.is_linear

    def _choose_ladder(self) -> list[Recipe]:
        if self.is_adaptive:
            return [Recipe(degree, 1) for degree in _ADAPTED_DEGREES]
        if is_smooth(self.specimen):
            return _smooth_ladder(self.shape, self.specimen.is_linear)
        return _rough_ladder(self.shape, self.specimen)

    def at(self, h: float) -> Recipe:
        """Return the level that a given `h` stands for."""
        return Recipe(DEGREE[self.shape.dim], self.shape.parts(h))

    def under(self, box: ParameterBox, end: float) -> Family:
        """Return the family that follows the loads' shapes, for these values and this duration."""
        names = self._shape_names
        return self._under(box.only(names), end * (TIME in names)) if names else self

    def _refine_under_loads(self, box: ParameterBox, end: float) -> Family:
        mesh = refine_under_loads(self.specimen, self.coarse, box, end)
        return self if mesh is self.coarse else Family(self.specimen, self.shape, mesh, like=self)

    @cached_property
    def expanding_freely(self) -> Family:
        """The same meshes, for heat alone."""
        family = copy.copy(self)
        family.specimen = expanding_freely(self.specimen, self.shape.dim)
        family.cost = lru_cache(maxsize=64)(family._cost)
        return family

    def _totals(self, site: Site) -> Totals:
        return Totals(site.part(self.coarse), self.specimen.is_axisymmetric)

    def on_ladder(self, number: int, depth: float, reach: float) -> Recipe:
        """Return a level of the ladder, for heat that is read from `depth` to `reach` deep."""
        recipe, deepest = self.ladder[number], self._heated[1]
        excess = deepest / depth / (_DEPTHS_TO_FRONT if recipe.front.density else _DEPTHS_PER_CELL)
        layers = math.ceil(math.log(max(excess, 1.0), 1 / LAYER_RATIO) - 1e-9)
        if recipe.front.density and excess:
            density = round(recipe.front.density * min(excess, 1.0))
            shells = math.ceil(min(_REACHES_TO_FRONT * reach / deepest, density))
            recipe = recipe._replace(front=Front(density, shells))
        return recipe._replace(layers=min(layers, _MAX_LAYERS))

    def mesh(self, recipe: Recipe) -> Mesh:
        """Return the mesh of a level."""
        base = self._base(recipe.layers, recipe.corner_layers, recipe.front)
        if base.dim == 3 and base.degree == recipe.parts == 1:
            return base
        if recipe.corner_layers or recipe.parts == 1:
            return subdivide(base, recipe.parts)
        corners = self._corners(recipe.layers, recipe.front)
        return subdivide(base, recipe.parts, np.unique(corners.strong))

    def curved_scale(self, depth: float) -> float:
        """Return the length over which the fields change along and beneath curved boundaries."""
        sizes, is_heated = self._curves
        return min(sizes, depth) if is_heated else sizes

    @cached_property
    def _curves(self) -> tuple[float, bool]:
        """The usual size of a curved facet, and whether any is heated."""
        sizes = self.shape.curved_sizes(self.shape.coarse.boundary)
        usual = float(np.median(sizes)) if len(sizes) else self.shape.size
        return usual, bool(len(self.shape.curved_sizes(self._heated[0])))

    def smoothing(self, recipe: Recipe) -> int:
        """Return the degree of the polynomial over a sensor's uncertain place."""
        degree = recipe.degree + 1 + 2 * math.ceil(math.log2(recipe.parts))
        return min(degree, _MAX_SMOOTHING[self.shape.dim])

    def _cost(self, recipe: Recipe) -> LevelCost:
        counts, inside = self._face_counts(recipe), recipe.degree * recipe.parts - 1
        nodes = round(sum(count * math.comb(inside, dim) for dim, count in enumerate(counts)))
        dim, specimen = self.shape.dim, self.specimen
        fields = [1] * specimen.conducts + [dim] * specimen.deforms
        cells = round(counts[-1] * recipe.parts**dim)
        cost = LevelCost.of(dim, cells, recipe.degree, nodes, fields)
        return cost if is_hookean(self.specimen) else cost._replace(bytes=_INELASTIC * cost.bytes)

    def _face_counts(self, recipe: Recipe) -> Sequence[float]:
        return self._base(recipe.layers, recipe.corner_layers, recipe.front).face_counts

    def _add_layers(self, layers: int, corner_layers: int, front: Front) -> Mesh:
        if corner_layers:
            base, corners = self._base(layers, 0, front), self._corners(layers, front)
            return add_layers(base, corners.strong, corner_layers)
        mesh, (facets, deepest, shallowest) = self.coarse, self._heated
        if not (layers or (front.density and len(facets))):
            return mesh
        # Equally many layers would be wasted on thin cells, and leave coarse what is behind them.
        if deepest > STEEP * shallowest:
            return grade(mesh, facets, deepest * LAYER_RATIO**layers, 1 / LAYER_RATIO - 0.1)
        # Where two heated faces meet, each one's layer crosses the other's long cells.
        sides, sharp = sides_of(facets), self.corners.sharp
        first, numbers = number_rows(sides)
        folds = sharp[find_rows(sides[first[np.bincount(numbers) > 1]], sharp) >= 0]
        mesh = add_layers(replace(mesh, groups=mesh.groups | {_HEATED: facets}), folds, layers)
        if not front.density:
            return add_layers(mesh, mesh.groups[_HEATED], layers)
        return front.cut(mesh, mesh.groups[_HEATED], LAYER_RATIO**layers)

    def _corners(self, layers: int, front: Front) -> Corners:
        if not (layers or front.density):
            return self.corners
        return Corners(self.specimen, self._base(layers, 0, front))

    @cached_property
    def _heated(self) -> tuple[Indices, float, float]:
        """The facets where the temperature can be steep; their cells' largest and least depth."""
        specimen, mesh = self.specimen, self.coarse
        sources = [region.group for region in specimen.regions if region.conditions.applied]
        sources += [name for name in mesh.regions if name.startswith(SUPPORT)]
        # A body that starts at its surroundings' temperature leaves it gently, wherever it cools.
        is_upset = bool(read(specimen.initial_temperature) or sources)
        groups = [interface.group for interface in specimen.interfaces]
        for boundary in specimen.boundaries:
            loads = boundary.conditions.applied
            is_heated = any(one.kind not in ("force", "displacement") for one in loads)
            if is_heated or (is_upset and (boundary.exchanges or TEMPERATURE in boundary.holds)):
                loaded = LOADED + boundary.group
                groups.append(loaded if loaded in mesh.groups else boundary.group)
        facets = [mesh.boundary[:0], *(np.sort(mesh.groups[name]) for name in groups)]
        labels = [np.isin(np.arange(len(mesh.cells)), mesh.regions[name]) for name in sources]
        table = np.column_stack([assign_materials(specimen, mesh)[1], *labels])
        if np.ptp(table, axis=0).any():
            pairs, shared = mesh.neighbours()
            facets.append(shared[np.ptp(table[pairs], axis=1).any(axis=1)])
        every = distinct_rows(np.vstack(facets))
        if not len(every):
            return every, 0.0, 0.0
        heights = cell_heights(mesh, *mesh.owners(every)[1:])
        deepest = float(heights.max())
        if STEEP * deepest < diameters(mesh.points[mesh.vertices]).max():
            deepest = max(deepest, depth_behind(mesh, every))
        return every, deepest, float(heights.min())


def line_curves(specimen: Specimen, mesh: Mesh) -> Mesh:
    """Put layers under the curved faces of an orthotropic body.

    At a hole its stress falls off within about radius * G / (2 E1), a fiftieth of the radius for
    carbon fibres. Levels that do not resolve that gain less than a factor of two.
    """
    laws = (one.laws.elasticity for one in specimen.materials)
    if not (specimen.deforms and any(law.is_directed for law in laws)):
        return mesh
    faces = mesh.restrict(mesh.boundary)
    flat = faces.lattice / faces.degree @ faces.points[faces.vertices]
    bulges = np.abs(faces.points[faces.cells] - flat).max(axis=(1, 2))
    curved = mesh.boundary[bulges > _BENT * diameters(faces.points[faces.vertices])]
    return add_layers(mesh, curved, _CURVE_LAYERS[mesh.dim]) if len(curved) else mesh


def _smooth_ladder(shape: Shape, is_linear: bool) -> list[Recipe]:
    """Return ever finer levels, the cheapest that will do for this kind of geometry.

    Raising the degree gains the most for each unknown, above all on a user's fine mesh. But only
    smaller cells follow a curved boundary better, and a coarse 2-D mesh costs nothing to cut,
    as long as it is solved on a reduced basis.
    """
    if shape.dim == 2 and (shape.is_curved or (shape.geometry.is_drawn and is_linear)):
        return [Recipe(3, 2**number, corner_layers=number + 1) for number in range(7)]
    if shape.is_curved:
        return [Recipe(*pair) for pair in [(2, 1), (2, 2), (3, 3), (3, 5), (3, 8)]]
    highest = _HIGHEST_DEGREE[shape.dim]
    pairs = [(degree, 1) for degree in range(1, highest)] + [(highest, 2**k) for k in range(5)]
    # Layers round a point cost next to nothing, and those along an edge much.
    layers = itertools.count(2, 2) if shape.dim == 2 else itertools.count()
    ladder = [Recipe(p, parts, 0, min(next(layers), _MAX_CORNER_LAYERS)) for p, parts in pairs]
    return ladder if len(shape.coarse.cells) > _FINE_MESH[shape.dim] else ladder[1:]


def _rough_ladder(shape: Shape, specimen: Specimen) -> list[Recipe]:
    """Return the levels of a body that yields or melts. Across a front, a high degree gains little.

    Where heat alone melts it, linear elements are a cheap start.
    """
    if shape.is_curved:
        pairs = [(2, 1), (2, 2), (3, 3), (3, 6), (3, 12), (3, 24)]
    else:
        pairs = [(1, 1)] * (not specimen.deforms) + [(2, 1), *((3, 2**k) for k in range(5))]
    layers = itertools.count(2 * (shape.dim == 2))
    is_graded = shape.dim == 3 and shape.is_curved
    fronts = _FRONTS[shape.dim] if specimen.melts else (0, 0, 0)
    return [
        Recipe(p, parts, 0, next(layers) * (not is_graded), Front(fronts[p - 1]))
        for p, parts in pairs
    ]
