"""The levels of a solid with singular edges or curved faces: meshes adapted to a goal.

Each level raises the degree everywhere, so that its difference from the last shows the error of any
sensor. It also splits the edges that the indicators mark, without which a higher degree would gain
little at a singularity. Cells are split on the geometry's own maps, so curved faces stay curved.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from fem.accuracy.family import Family, Recipe
from fem.accuracy.fronts import Front
from fem.adaptive import layers
from fem.adaptive.goal import Goal
from fem.specimen import Specimen
from meshes import Mesh
from meshes.cutting import (
    RankedEdges,
    compact,
    largest_sines,
    lowered,
    split_faces,
)
from meshes.mesh import linearized
from meshes.simplex import Floats

if TYPE_CHECKING:
    from fem.adaptive.indicators import Indicators

#: Of the elements that the indicators come from.
_DEGREE = 3

#: From level to level each indicated error falls by the first factor, and from `_LATE` on by the
#: second, since a high degree does most of the work. Beside layers, which are costly, it does all.
_GAINS, _LAYERED_GAINS, _LATE = (2.0, 1.5), (3.2, 1.0), 3

#: The cells grow by a gain to the first of these powers, as a rule, and by the second at the most.
_USUAL_GROWTH, _MOST_GROWTH = 1.1, 1.4

#: The edges that are split together hold this share of the errors (Dörfler, 1996).
_BULK = 0.5

#: An edge is split up to this far from its middle, towards the end where the solution curves.
_GRADING = 0.2

#: A cell whose `largest_sines` is below this is only cut along with its longest edge.
_FLAT = 0.1

#: A mesh whose heated layers make it larger than this starts with one fewer.
_FEW_CELLS = 1000

#: The share of the time that `LevelCost` expects which a basis takes for each term.
_EFFORT = 0.55


class Adaptation:
    """The meshes of the levels, made as they are asked for."""

    #: The operators' terms beyond one each, once a mesh is made.
    terms = 0

    def __init__(self, specimen: Specimen, mesh: Mesh, goal: Goal) -> None:
        self._specimen, self._goal = specimen, goal
        mesh = compact(linearized(mesh))
        edges, self._step = layers.find_edges(specimen, mesh, self._indicate)
        self._meshes = [layers.add_first(mesh, edges)]
        self._found: Indicators | None = None

    def mesh(self, number: int) -> Mesh:
        """Return that of a level; with -1, the one that the first is made from."""
        layers.require_resolvable(count := self._step * max(number, 0))
        while (made := len(self._meshes) - 1) <= number:
            self._meshes.append(self._refine(self._meshes[-1], self._gain(made)))
        return layers.add_more(self._meshes[number + 1], count)

    def predict_counts(self, number: int) -> list[float]:
        """Return the likely `Mesh.face_counts` of a level, from those of the one before."""
        growth = self._gain(number) ** _USUAL_GROWTH
        return [growth * count for count in self.mesh(number - 1).face_counts]

    def _gain(self, number: int) -> float:
        return (_LAYERED_GAINS if self._step else _GAINS)[number >= _LATE]

    def _refine(self, mesh: Mesh, gain: float) -> Mesh:
        found = self._found or self._indicate(mesh)
        aims, most = found.errors.sum(axis=1) / gain + 1e-300, gain**_MOST_GROWTH * len(mesh.cells)
        while (excess := found.errors.sum(axis=1) / aims).max() > 1 and len(mesh.cells) < most:
            # No more is split than the aim is likely to need: a split removes most of an error.
            bulk = min(_BULK, 1.2 - 1 / excess.max())
            mesh = _split(mesh, found, (excess / aims) @ found.errors, bulk)
            found = self._indicate(mesh)
        self._found = found
        return mesh

    def _indicate(self, mesh: Mesh) -> Indicators:
        from fem.adaptive.indicators import indicate
        from fem.discrete.matrices import MovingForms
        from fem.discrete.system import assemble_system

        lower = lowered(mesh, _DEGREE)
        system = assemble_system(self._specimen, lower, _DEGREE, MovingForms())
        self.terms = sum(max(len(one.matrices) - 1, 0) for one in system.operators)
        found = indicate(system, self._goal)
        numbers = np.zeros(len(lower.points), int)
        numbers[lower.vertices] = mesh.vertices
        found = found._replace(edges=numbers[found.edges])
        found.errors[:, layers.is_layered(mesh, found.edges)] = 0
        return found


def _split(mesh: Mesh, found: Indicators, errors: Floats, bulk: float) -> Mesh:
    # Rounding must not decide among the equal edges of a symmetric mesh.
    order = np.argsort(-np.log(errors + 1e-300).round(4), kind="stable")
    marked = order[: 1 + np.searchsorted(errors[order].cumsum(), bulk * errors.sum())]
    marked = RankedEdges.of(mesh).closure(marked, largest_sines(mesh) < _FLAT)
    start, end = found.bends[marked].T
    shares = 0.5 + _GRADING * ((end - start) / (end + start + 1e-300)).round(2)
    return compact(split_faces(mesh, found.edges[marked], np.column_stack([1 - shares, shares])))


class AdaptedFamily(Family):
    """A family that `is_adaptive`, with its goal."""

    def __init__(self, family: Family, goal: Goal) -> None:
        super().__init__(family.specimen, family.shape, family.coarse, like=family)
        self._adapted = lru_cache(maxsize=4)(
            lambda count: Adaptation(self.specimen, self._start(count), goal)
        )

    def _start(self, count: int) -> Mesh:
        """Return the mesh with so many heated layers, or one fewer if they make it large."""
        mesh = self._base(count, 0, Front())
        return mesh if len(mesh.cells) <= _FEW_CELLS else self._base(max(count - 1, 0), 0, Front())

    def mesh(self, recipe: Recipe) -> Mesh:
        """Return the mesh of a level of the ladder, as curved as its elements are.

        Cells of a higher degree could not turn without strain, and a slender part would lock.
        """
        return lowered(self._adapted(recipe.layers).mesh(self._number(recipe)), recipe.degree)

    def effort(self, recipe: Recipe) -> float:
        """Return the factor on a level's expected time: a basis grows with each uncertain term."""
        (adaptation := self._adapted(recipe.layers)).mesh(0)
        return _EFFORT * (1 + adaptation.terms)

    def _face_counts(self, recipe: Recipe) -> list[float]:
        return self._adapted(recipe.layers).predict_counts(self._number(recipe))

    def _number(self, recipe: Recipe) -> int:
        return recipe.degree - self.ladder[0].degree
