"""Sparse polynomials in a Newton basis, at many points.

A `recipe` has a row for each term: its parent, an axis, and its degree on that axis. The term is
its parent times one linear factor, which `nodes` and `factors` give by axis and degree.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, aligned_zeros, compiled

#: Points whose basis is held at once, and entries of it where BLAS sums the terms.
_POINTS, _BLOCK_ENTRIES = 128, 2**15

#: Up to this many components, a plain sum is faster than BLAS, which packs its matrices first.
_NARROW = 16


def basis(x: Array, recipe: Array, nodes: Array, factors: Array) -> Array:
    """Return the terms, shape (terms, n), at points of shape (n, dimension)."""
    terms = np.empty((len(recipe), len(x)))
    _fill_basis(np.ascontiguousarray(x.T), 0, recipe, nodes, factors, terms)
    return terms


def evaluate(x: Array, recipe: Array, nodes: Array, factors: Array, weights: Array) -> Array:
    """Return the values, shape (n, width), for coefficients `weights` of shape (terms, width)."""
    count, width = weights.shape
    if width > _NARROW or not len(x) * weights.size:
        values, block = np.empty((len(x), width)), max(_BLOCK_ENTRIES // max(count, 1), 128)
        for start in range(0, len(x), block):
            rows = slice(start, start + block)
            np.matmul(basis(x[rows], recipe, nodes, factors).T, weights, out=values[rows])
        return values
    values, padded = aligned_zeros(width, len(x)), np.zeros((-(-count // 4) * 4, width))
    padded[:count] = weights
    terms = aligned_zeros(len(padded), min(len(x), _POINTS))
    _add_values(np.ascontiguousarray(x.T, float), recipe, nodes, factors, padded, terms, values)
    return values.T


@compiled
def _fill_basis(
    x: Array, start: int, recipe: Array, nodes: Array, factors: Array, terms: Array
) -> None:
    """Write the terms at the points from `start` on, as many as there are or as fit."""
    count = min(terms.shape[1], x.shape[1] - start)
    for n in range(count if len(recipe) else 0):
        terms[0, n] = 1.0
    for term in range(1, len(recipe)):
        parent, axis, degree = recipe[term, 0], recipe[term, 1], recipe[term, 2]
        node, factor = nodes[axis, degree - 1], factors[axis, degree]
        row, lower, coordinate = terms[term], terms[parent], x[axis, start:]
        for n in range(count):
            row[n] = lower[n] * (coordinate[n] - node) * factor


@compiled
def _add_values(
    x: Array, recipe: Array, nodes: Array, factors: Array, c: Array, terms: Array, values: Array
) -> None:
    """The coefficients `c` are padded with zeros: four terms to a pass spare loads and stores."""
    for start in range(0, x.shape[1], _POINTS):
        _fill_basis(x, start, recipe, nodes, factors, terms)
        for t in range(0, len(c), 4):
            b0, b1, b2, b3 = terms[t], terms[t + 1], terms[t + 2], terms[t + 3]
            for k in range(len(values)):
                c0, c1, c2, c3 = c[t, k], c[t + 1, k], c[t + 2, k], c[t + 3, k]
                total = values[k, start : start + _POINTS]
                for n in range(len(total)):
                    total[n] += (c0 * b0[n] + c1 * b1[n]) + (c2 * b2[n] + c3 * b3[n])
