"""Sparse polynomial interpolation on nested Leja nodes, with one new node per term.

Terms are products of one-dimensional Newton polynomials, indexed by their degrees. The set of
degrees grows towards the largest coefficients, so each parameter gets the degree it needs and
no node is ever discarded.

A coefficient depends only on the nodes of its own term and those below it. So the polynomial of a
coarser level serves a finer one as it is, and only the terms that change need new evaluations.

The *promise* of a term that is not yet added is the mean log size of the coefficients below it.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from oed.arrays import Array
from oed.kernels import newton
from oed.problem.prior import Coordinates

Degrees = tuple[int, ...]

_MAX_DEGREE = 48

#: With more coordinates than this, even the products of two are too many to look through.
_MAX_NONLINEAR = 128

#: A term is put off while another promises this many times as much.
_PROMISE_RATIO = 300

#: A term that is not yet known is taken to be at most half of those below it.
_SLOWEST_DECAY = math.log(0.5)


@functools.lru_cache(maxsize=2 * _MAX_NONLINEAR)
def _leja(gaussian: bool, bound: float, variant: int) -> tuple[Array, Array]:
    """Return the weighted Leja nodes, and factors that give each Newton polynomial norm one.

    No two variants share a node, since a model is often singular where two parameters are equal.
    """
    shift = variant * (math.sqrt(5) - 1) / 2 % 1
    # The grid avoids the ends, where a model may be singular without harm to the EIG.
    angles = np.pi * (np.arange(1000) + 0.5 + 0.4 * shift) / 1000.4
    grid = bound * np.cos(angles)
    density = np.exp(-(grid**2) / 2) if gaussian else np.ones_like(grid)
    mass = density * np.sin(angles) / np.dot(density, np.sin(angles))
    # Starting off centre keeps symmetric models from having zero coefficients on the way.
    nodes, factors, polynomial = [0.13 - 0.05 * shift], [], np.ones_like(grid)
    for _ in range(_MAX_DEGREE):
        polynomial = polynomial * (grid - nodes[-1])
        factors.append(np.dot(mass, polynomial**2) ** -0.5)
        polynomial *= factors[-1]
        nodes.append(grid[np.argmax(density * polynomial**2)])
    return np.array(nodes), np.array(factors)


def term_work(width: int) -> float:
    """Return the work of one term of the interpolant at one point."""
    return 0.5 + width / 8


class Interpolant:
    """A polynomial from standard coordinates to signals, as an `Expansion`.

    Parameters
    ----------
    scale : array of shape (width,)
        Weights of the components in the size of a coefficient.
    coarser : Interpolant, optional
        The polynomial to begin with. Terms then grow towards the largest changes from it.
    """

    def __init__(
        self, coordinates: Coordinates, scale: Array, coarser: Interpolant | None = None
    ) -> None:
        rules = zip(coordinates.gaussian.tolist(), coordinates.bound.tolist(), strict=True)
        self._nodes, self._factors = np.zeros((2, coordinates.dimension, _MAX_DEGREE + 1))
        for axis, rule in enumerate(rules):
            self._nodes[axis], self._factors[axis, 1:] = _leja(*rule, axis % _MAX_NONLINEAR)
        self._scale, self._coarser = scale, coarser
        self._linear = coordinates.linear.tolist()
        self._curved = np.flatnonzero(~coordinates.linear).tolist()
        self.coefficients: Array = coarser.coefficients if coarser else np.empty((0, len(scale)))
        self._position: dict[Degrees, int] = dict(coarser._position) if coarser else {}
        # Each term is its parent times one linear factor: (parent, axis, degree on that axis).
        self._recipe: Array = coarser._recipe if coarser else np.empty((0, 3), np.int64)
        self._log_size: dict[Degrees, float] = {}
        self._opened: dict[Degrees, float] = {}
        self._unopened: list[Degrees] = []

    @property
    def _candidates(self) -> dict[Degrees, float]:
        """The promise of each term that can be added. The last round's is seldom asked for."""
        for term in self._unopened:
            self._open_successors(term)
        self._unopened = []
        return self._opened

    @property
    def terms(self) -> list[Degrees]:
        """The degrees of the terms, in the order in which they were added."""
        return list(self._position)

    @property
    def n_nodes(self) -> int:
        """The evaluations that it passes through."""
        return len(self._log_size)

    @property
    def next_count(self) -> int:
        """How many terms to add before it is judged again: an even number, for two ranks."""
        count = max(len(self._nodes), self.n_nodes // 3)
        return count + count % 2

    @property
    def description(self) -> str:
        start = " and the coarser level's" if self.n_nodes < len(self._position) else ""
        return f"an interpolant through {self.n_nodes} evaluations{start}"

    def work(self, width: int) -> float:
        return 20 + len(self._position) * term_work(width)

    def first_terms(self, degree: int = 1) -> list[Degrees]:
        """Return the terms up to a total `degree`: together, so that no rank waits for one."""
        return list(_up_to(len(self._nodes), degree))

    def propose(self, count: int) -> list[Degrees]:
        """Return up to `count` terms that can be added, leaving out those of little promise."""
        ranked = sorted(self._candidates.items(), key=lambda item: -item[1])[:count]
        least = ranked[0][1] - math.log(_PROMISE_RATIO) if ranked else 0.0
        return [term for term, promise in ranked if promise > least]

    def foresee(self, count: int, gain: float) -> list[Degrees]:
        """Return up to `count` terms that are likely to divide the error by `gain`.

        Later ones rest on earlier ones, whose sizes are guessed from the decay so far.
        """
        recent = list(self._log_size)[-self.next_count :]
        steps = [self._log_size[term] - self._promise(term) for term in recent if any(term)]
        decay, other = min(statistics.median(steps or [0.0]), _SLOWEST_DECAY), self.copy()
        least = max(self._candidates.values(), default=0.0) - math.log(gain)
        terms: list[Degrees] = []
        while len(terms) < count and (best := other.propose(1)):
            if (promise := other._candidates.pop(best[0])) < least:
                break
            other._log_size[best[0]] = promise + decay
            other._open_successors(best[0])
            terms += best
        return terms

    def nodes(self, terms: Sequence[Degrees]) -> Array:
        """Return the points at which `add` needs the signal."""
        return self._nodes[np.arange(len(self._nodes)), np.array(terms)]

    def add(self, terms: Sequence[Degrees], signals: Array) -> None:
        """Fit `terms`, each after those below it, to the signals at their nodes.

        A term whose signal is NaN is left out for good, and so are those above it.
        """
        usable = np.isfinite(signals[:, 0])
        first_failure = len(terms) if usable.all() else np.argmin(usable)
        candidates = self._candidates
        for row, term in enumerate(terms):
            candidates.pop(term, None)
            if row > first_failure:
                failed = np.array(terms[:row])[~usable[:row]]
                usable[row] &= not np.all(failed <= term, axis=1).any()
        terms = [term for term, is_usable in zip(terms, usable, strict=True) if is_usable]
        if not terms:
            return
        self._extend(terms)
        rows = [self._position[term] for term in terms]
        basis = self._basis(self.nodes(terms)).T
        surplus = signals[usable] - basis @ self.coefficients
        change = lapack.dtrtrs(basis[:, rows], surplus, lower=True)[0]
        self.coefficients[rows] += change

        sizes = np.sqrt(np.square(change * self._scale).sum(axis=1)) + 1e-300
        self._log_size.update(zip(terms, np.log(sizes).tolist(), strict=True))
        self._unopened = terms if len(self._curved) <= _MAX_NONLINEAR else []

    def copy(self) -> Interpolant:
        """Return the polynomial as it is now."""
        other = copy.copy(self)
        other._position, other._log_size = dict(self._position), dict(self._log_size)
        other._opened = dict(self._opened)
        return other

    def with_coefficients(self, coefficients: Array) -> Interpolant:
        """Return the polynomial with these terms and other coefficients, fitted to no node."""
        other = self.copy()
        other.coefficients, other._log_size = coefficients, {}
        other._opened, other._unopened = {}, []
        return other

    def __call__(self, x: Array, coefficients: Array | None = None) -> Array:
        weights = self.coefficients if coefficients is None else coefficients
        return newton.evaluate(x, self._recipe, self._nodes, self._factors, weights)

    def error_shape(self, x: Array) -> Array:
        """Return how the error of a smooth model would vary over `x`: as the next terms do."""
        if not self._candidates:
            return np.ones(len(x))
        promise, values = map(np.concatenate, zip(*self._next_terms(x), strict=True))
        return np.sqrt(np.exp(2 * (promise - promise.max())) @ values**2)

    def _next_terms(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """Yield their log sizes and values; also the coarser one's, whose error it inherits."""
        larger, terms = self.copy(), self.propose(max(len(self._position), 2 * x.shape[1]))
        larger._extend(terms)
        promise = np.array([self._candidates[term] for term in terms])
        yield promise, larger._basis(x)[[larger._position[term] for term in terms]]
        if self._coarser and self._coarser._candidates:
            yield from self._coarser._next_terms(x)

    def _extend(self, terms: Sequence[Degrees]) -> None:
        """Give new `terms` a coefficient of zero, in arrays that no copy shares."""
        recipe = []
        for term in terms:
            if term not in self._position:
                axis = term.index(max(term))
                recipe.append((self._position.get(_shift(term, axis, -1), 0), axis, term[axis]))
                self._position[term] = len(self._position)
        self._recipe = np.concatenate([self._recipe, np.array(recipe, np.int64).reshape(-1, 3)])
        zeros = np.zeros((len(recipe), len(self._scale)))
        self.coefficients = np.concatenate([self.coefficients, zeros])

    def _open_successors(self, term: Degrees) -> None:
        """Admit the terms whose last missing predecessor was `term`."""
        has_linear = any(itertools.compress(term, self._linear))
        for axis in self._curved if has_linear else range(len(term)):
            successor = _shift(term, axis, 1)
            is_new = term[axis] < _MAX_DEGREE and successor not in self._log_size
            if is_new and all(one in self._log_size for one in below(successor)):
                self._opened[successor] = self._promise(successor)

    def _promise(self, term: Degrees) -> float:
        """Return the mean log size of the terms just below `term`."""
        sizes = [self._log_size[one] for one in below(term)]
        return sum(sizes) / len(sizes)

    def _basis(self, x: Array) -> Array:
        return newton.basis(x, self._recipe, self._nodes, self._factors)


@functools.lru_cache(maxsize=8)
def _up_to(dimension: int, degree: int) -> tuple[Degrees, ...]:
    if not degree:
        return ((0,) * dimension,)
    lower = _up_to(dimension, degree - 1)
    higher = (_shift(term, axis, 1) for term in lower for axis in range(dimension))
    return tuple(dict.fromkeys((*lower, *higher)))


@functools.lru_cache(maxsize=2**10)
def below(term: Degrees) -> tuple[Degrees, ...]:
    """Return the terms that are one degree lower along one axis."""
    return tuple(_shift(term, axis, -1) for axis, degree in enumerate(term) if degree)


def _shift(term: Degrees, axis: int, step: int) -> Degrees:
    return (*term[:axis], term[axis] + step, *term[axis + 1 :])
