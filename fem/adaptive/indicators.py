"""Where a mesh spoils the sensors' readings: dual-weighted residuals, edge by edge.

The error of a reading is the residual of the solution, weighted by the error of the sensor's
adjoint (Becker and Rannacher, 2001). Here both are taken from the highest differences of the two
fields along each edge. That needs no finer space, and tells in which direction a cell is too long,
so layers and singular edges get stretched cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.adaptive.goal import Goal
from fem.backends.affine.inverse import Inverse, inverted
from fem.backends.affine.reduction import Coefficients
from fem.discrete.affine import multiply
from fem.discrete.probes import DISPLACEMENTS, TEMPERATURES, Probes
from fem.discrete.system import System
from meshes.simplex import Floats, Indices, number_rows

#: A load whose shape varies is tried in so many shapes.
_EXAMPLES = 4

#: Differences below this share of a field's largest value are rounding.
_ROUNDING = 1e-8

#: Of an iterative solver.
_ACCURACY = 1e-6


class Indicators(NamedTuple):
    """The edges of a mesh, and what they add to some errors.

    Attributes
    ----------
    errors : (any, edges)
        In either field as a whole, which other sensors feel; and in each sensor's reading.
    bends : (edges, 2)
        How much the solution curves near either end.
    """

    edges: Indices
    errors: Floats
    bends: Floats


class _Field:
    """The operator of the temperature or of the displacement, with its inverse.

    `along` has the unknowns, and `places` the coordinates, of each edge: (edges, nodes, any).
    """

    def __init__(
        self, matrix: sparse.csr_matrix, inverse: Inverse, along: Indices, places: Floats
    ) -> None:
        chords = places[:, -1] - places[:, 0]
        self._shares = places @ (chords / np.square(chords).sum(axis=1, keepdims=True))[..., None]
        self._matrix, self._inverse, self._along = matrix, inverse, along
        self._stiffness = matrix.diagonal()[along[:, along.shape[1] // 2]]

    def adjoints(self, reads: Floats) -> Floats:
        return self._inverse.solve(reads, _ACCURACY)

    def responses(self, loads: Floats, given: Floats) -> Floats:
        """Return those to the loads, and then to the prescribed values."""
        fields = self.adjoints(np.vstack([loads, -multiply(self._matrix, given)]))
        fields[len(loads) :] += given
        return fields

    def normalized(self, fields: Floats) -> Floats:
        """Return them with an energy of one, unless they have next to none."""
        least = _ROUNDING**2 * np.square(fields) @ self._matrix.diagonal()
        energies = (fields * multiply(self._matrix, fields)).sum(axis=1)
        return fields / np.sqrt(np.maximum(energies, least) + 1e-300)[:, None]

    def differences(self, fields: Floats, order: int) -> Floats:
        """Return their sizes in the energy norm: (fields, edges, places along an edge)."""
        values = fields[:, self._along]
        # Even on a curved edge, the elements have what is linear in space.
        values -= (values[:, :, -1:] - values[:, :, :1]) * self._shares
        steps = np.diff(values, n=order, axis=2)
        steps *= abs(steps) > _ROUNDING * abs(fields).max(axis=1).reshape(-1, 1, 1, 1)
        return np.sqrt((steps**2 * self._stiffness[:, None]).sum(axis=3))


def indicate(system: System, goal: Goal) -> Indicators:
    """Solve for each load and for each sensor's adjoint, and return the indicators."""
    mesh, degree = system.space.mesh, system.space.nodes.degree
    first = number_rows(edges := mesh.faces(1))[0]
    errors, bends = np.zeros((2 + len(goal.sensors), len(first))), np.zeros((len(first), 2))
    for number, field, responses, duals, adjoints in _solutions(
        system, goal, _along(system)[first]
    ):
        own = field.differences(responses, degree)[..., 0]
        errors[number] += (own * field.differences(duals, degree)[..., 0]).sum(axis=0)
        errors[2:] += np.linalg.norm(own, axis=0) * field.differences(adjoints, degree)[..., 0]
        bends += np.square(field.differences(responses, 2)[..., [0, -1]]).sum(axis=0)
    return Indicators(edges[first], errors, np.sqrt(bends))


def _solutions(
    system: System, goal: Goal, along: Indices
) -> Iterator[tuple[int, _Field, Floats, Floats, Floats]]:
    """Yield each field's number and operator, the responses, their duals and the sensors' adjoints.

    A response is its own dual, which measures the error in energy. But a prescribed temperature may
    jump, and has no finite energy then; its dual measures the error in the mean square. The heat
    that deformation gives off is left out, as it does not move the errors.
    """
    at = Coefficients.at(system, goal.box.centre, 1).row(0)
    capacity, conduction, stiffness, coupling = (
        operator.matrix(weights) for operator, weights in zip(system.operators, at, strict=False)
    )
    loads, reads = _loads(system, goal), _functionals(system, goal)
    places = (points := system.space.nodes.points)[along] - points[along[:, :1]]
    warmings = [np.ones((int(bool(system.initial)), system.space.size))]
    with inverted(system, stiffness, is_motion=True) as elastic:
        if system.specimen.deforms:
            motion = _Field(stiffness, elastic, system.node_unknowns[along], places)
            adjoints = motion.adjoints(reads[DISPLACEMENTS])
            reads[TEMPERATURES] += multiply(coupling.T, adjoints)
        for rate in goal.rates if system.specimen.conducts else ():
            with inverted(system, matrix := conduction + rate * capacity, False) as inverse:
                heat = _Field(matrix, inverse, along[..., None], places)
                warmings.append(heat.responses(loads["heat"], loads["temperature"]))
                duals = (responses := heat.normalized(warmings[-1])).copy()
                given = responses[len(loads["heat"]) :]
                means = multiply(capacity, given)
                means /= (means * given).sum(axis=1, keepdims=True) + 1e-300
                duals[len(loads["heat"]) :] = heat.adjoints(means)
                yield TEMPERATURES, heat, responses, duals, heat.adjoints(reads[TEMPERATURES])
        if system.specimen.deforms:
            forces = np.vstack([loads["force"], multiply(coupling, np.vstack(warmings))])
            responses = motion.normalized(motion.responses(forces, loads["displacement"]))
            yield DISPLACEMENTS, motion, responses, responses, adjoints


def _loads(system: System, goal: Goal) -> dict[str, Floats]:
    """Return examples of each kind of load."""
    loads = {kind: np.empty((0, size)) for kind, size in system.load_sizes.items()}
    for source in (loading.expand(goal.box, goal.end) for loading in system.loadings):
        examples = source.examples[:: 1 + len(source.examples) // _EXAMPLES]
        loads[source.kind] = np.vstack([loads[source.kind], examples @ source.vectors])
    return loads


def _functionals(system: System, goal: Goal) -> list[Floats]:
    """Return what each sensor reads of the temperatures and of the displacements."""
    probes = Probes(system, 0)
    reads = [np.zeros((len(goal.sensors), size)) for size in system.coupling.shape[::-1]]
    for row, sensor in enumerate(goal.sensors):
        for probe in probes.place(sensor, goal.box.centre, 1, None):
            if probe.field in (TEMPERATURES, DISPLACEMENTS):
                np.add.at(
                    reads[probe.field][row], probe.entries, probe.factors[0] @ probe.weights[0]
                )
    return reads


def _along(system: System) -> Indices:
    """Return the nodes along each of `Mesh.faces(1)`, from its lower vertex on."""
    mesh, nodes = system.space.mesh, system.space.nodes
    pairs = np.array(list(combinations(range(mesh.dim + 1), 2)))
    on = [np.flatnonzero(nodes.lattice[:, pair].sum(axis=1) == nodes.degree) for pair in pairs]
    local = [
        own[np.argsort(nodes.lattice[own, end])] for own, end in zip(on, pairs[:, 1], strict=True)
    ]
    along, ends = nodes.cells[:, np.array(local)], mesh.vertices[:, pairs]
    rising = np.where(ends[..., :1] < ends[..., 1:], along, along[..., ::-1])
    return rising.reshape(-1, nodes.degree + 1)
