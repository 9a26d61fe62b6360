"""Sparse polynomial interpolation on nested Leja nodes, with one new node per term.

Terms are products of one-dimensional Newton polynomials, indexed by their degrees. The set of
degrees grows towards the largest coefficients, so each parameter gets the degree it needs and
no node is ever discarded.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from oed.arrays import Array, compiled
from oed.problem.prior import Coordinates

Degrees = tuple[int, ...]

_MAX_DEGREE = 48
_BLOCK_ENTRIES = 2**15


@functools.lru_cache(maxsize=16)
def _leja(gaussian: bool, bound: float) -> tuple[Array, Array]:
    """Return the weighted Leja nodes, and factors that give each Newton polynomial norm one."""
    # The grid avoids the ends, where a model may be singular without harm to the EIG.
    angles = np.pi * (np.arange(1000) + 0.5) / 1000
    grid = bound * np.cos(angles)
    density = np.exp(-(grid**2) / 2) if gaussian else np.ones_like(grid)
    mass = density * np.sin(angles) / np.dot(density, np.sin(angles))
    # Starting off centre keeps symmetric models from having zero coefficients on the way.
    nodes, factors, polynomial = [0.13], [], np.ones_like(grid)
    for _ in range(_MAX_DEGREE):
        polynomial = polynomial * (grid - nodes[-1])
        factors.append(np.dot(mass, polynomial**2) ** -0.5)
        polynomial *= factors[-1]
        nodes.append(grid[np.argmax(density * polynomial**2)])
    return np.array(nodes), np.array(factors)


class Interpolant:
    """A polynomial from standard coordinates to signals.

    Parameters
    ----------
    scale : array of shape (width,)
        Weights of the components in the size of a coefficient.
    """

    def __init__(self, coordinates: Coordinates, scale: Array) -> None:
        rules = zip(coordinates.gaussian.tolist(), coordinates.bound.tolist(), strict=True)
        self._nodes, self._factors = np.zeros((2, coordinates.dimension, _MAX_DEGREE + 1))
        for axis, rule in enumerate(rules):
            self._nodes[axis], self._factors[axis, 1:] = _leja(*rule)
        self._scale = scale
        self.coefficients = np.empty((0, len(scale)))
        self._position: dict[Degrees, int] = {}
        self._log_size: dict[Degrees, float] = {}
        # Each term is its parent times one linear factor: (parent, axis, degree on that axis).
        self._recipe = np.empty((0, 3), np.int64)
        self._candidates: dict[Degrees, float] = {}

    @property
    def terms(self) -> list[Degrees]:
        """The degrees of the terms, in the order in which they were added."""
        return list(self._position)

    def propose(self, count: int) -> list[Degrees]:
        """Return up to `count` terms that can be added, leaving out those of little promise."""
        ranked = sorted(self._candidates.items(), key=lambda item: -item[1])[:count]
        return [term for term, promise in ranked if promise > ranked[0][1] - np.log(300)]

    def nodes(self, terms: Sequence[Degrees]) -> Array:
        """Return the points at which `add` needs the signal."""
        return self._nodes[np.arange(len(self._nodes)), np.array(terms)]

    def add(self, terms: Sequence[Degrees], signals: Array) -> None:
        """Add `terms`, each after those below it, given the signals at their nodes."""
        known = len(self._position)
        recipe = []
        for term in terms:
            axis = max(range(len(term)), key=term.__getitem__)
            recipe.append((self._position.get(_shift(term, axis, -1), 0), axis, term[axis]))
            self._position[term] = len(self._position)
        self._recipe = np.concatenate([self._recipe, recipe])

        basis = self._basis(self.nodes(terms)).T
        surplus = signals - basis[:, :known] @ self.coefficients
        added = linalg.solve_triangular(basis[:, known:], surplus, lower=True, check_finite=False)
        self.coefficients = np.concatenate([self.coefficients, added])

        sizes = np.linalg.norm(added * self._scale, axis=1)
        for term, log_size in zip(terms, np.log(sizes + 1e-300).tolist(), strict=True):
            self._candidates.pop(term, None)
            self._log_size[term] = log_size
            self._open_successors(term)

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        """Return the values at the points `x`, optionally with other `coefficients`."""
        weights = self.coefficients if coefficients is None else coefficients
        block = max(_BLOCK_ENTRIES // len(weights), 128)
        values = np.empty((len(x), weights.shape[1]))
        for start in range(0, len(x), block):
            rows = slice(start, start + block)
            np.matmul(self._basis(x[rows]).T, weights, out=values[rows])
        return values

    def _open_successors(self, term: Degrees) -> None:
        """Admit the terms whose last missing predecessor was `term`."""
        for axis in range(len(term)):
            successor = _shift(term, axis, 1)
            below = [_shift(successor, other, -1) for other, n in enumerate(successor) if n]
            if term[axis] < _MAX_DEGREE and all(lower in self._log_size for lower in below):
                self._candidates[successor] = sum(map(self._log_size.__getitem__, below)) / len(
                    below
                )

    def _basis(self, x: Array) -> Array:
        return _newton_basis(np.ascontiguousarray(x.T), self._recipe, self._nodes, self._factors)


def _shift(term: Degrees, axis: int, step: int) -> Degrees:
    return (*term[:axis], term[axis] + step, *term[axis + 1 :])


@compiled
def _newton_basis(x: Array, recipe: Array, nodes: Array, factors: Array) -> Array:
    basis = np.empty((len(recipe), x.shape[1]))
    for n in range(x.shape[1]):
        basis[0, n] = 1.0
    for term in range(1, len(recipe)):
        parent, axis, degree = recipe[term, 0], recipe[term, 1], recipe[term, 2]
        node, factor = nodes[axis, degree - 1], factors[axis, degree]
        row, lower, coordinate = basis[term], basis[parent], x[axis]
        for n in range(len(row)):
            row[n] = lower[n] * (coordinate[n] - node) * factor
    return basis
