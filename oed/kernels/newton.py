"""Sparse polynomials in a Newton basis, at many points.

A `recipe` has a row for each term: its parent, an axis, and its degree on that axis. The term is
its parent times one linear factor, which `nodes` and `factors` give by axis and degree.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array, compiled, twin_of

#: Points whose basis is held at once, and entries of it where BLAS sums the terms.
_POINTS, _BLOCK_ENTRIES = 128, 2**15

#: Up to this many components, a plain sum is faster than BLAS, which packs its matrices first.
_NARROW = 16


def basis(x: Array, recipe: Array, nodes: Array, factors: Array) -> Array:
    """Return the terms, shape (terms, n), at points of shape (n, dimension)."""
    terms = np.empty((len(recipe), len(x)))
    _fill_basis(np.ascontiguousarray(x.T), recipe, nodes, factors, terms)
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
    values, padded = np.empty((width, len(x))), np.zeros((-(-count // 4) * 4, width))
    padded[:count] = weights
    scratch = np.empty((x.shape[1] + len(padded) + width, min(len(x), _POINTS)))
    _write_values(np.ascontiguousarray(x.T, float), recipe, nodes, factors, padded, scratch, values)
    return values.T


@compiled
def _fill_basis(x: Array, recipe: Array, nodes: Array, factors: Array, terms: Array) -> None:
    for n in range(x.shape[1] if len(recipe) else 0):
        terms[0, n] = 1.0
    for term in range(1, len(recipe)):
        parent, axis, degree = recipe[term, 0], recipe[term, 1], recipe[term, 2]
        node, factor = nodes[axis, degree - 1], factors[axis, degree]
        row, lower, coordinate = terms[term], terms[parent], x[axis]
        for n in range(len(row)):
            row[n] = lower[n] * (coordinate[n] - node) * factor


@twin_of(_fill_basis, lambda *arguments: arguments[-1].size)
def _fill_rows(x: Array, recipe: Array, nodes: Array, factors: Array, terms: Array) -> None:
    terms[:1] = 1.0
    for term, (parent, axis, degree) in enumerate(recipe[1:].tolist(), 1):
        terms[term] = terms[parent] * (x[axis] - nodes[axis, degree - 1]) * factors[axis, degree]


@compiled
def _write_values(
    x: Array, recipe: Array, nodes: Array, factors: Array, c: Array, scratch: Array, values: Array
) -> None:
    """The coefficients `c` are padded with zeros: four terms to a pass spare loads and stores."""
    (dimension, count), width, block = x.shape, c.shape[1], scratch.shape[1]
    axes, terms, sums = scratch[:dimension], scratch[dimension:], scratch[dimension + len(c) :]
    for first in range(0, count, _POINTS):
        start = min(first, count - block)  # The last block overlaps the one before.
        for axis in range(dimension):
            line, coordinate = axes[axis], x[axis, start:]
            for n in range(block):
                line[n] = coordinate[n]
        _fill_basis(axes, recipe, nodes, factors, terms)
        for row in range(len(recipe), len(terms)):  # The padding, and the sums.
            for n in range(block):
                terms[row, n] = 0.0
        for t in range(0, len(c), 4):
            b0, b1, b2, b3 = terms[t], terms[t + 1], terms[t + 2], terms[t + 3]
            for k in range(width):
                c0, c1, c2, c3, total = c[t, k], c[t + 1, k], c[t + 2, k], c[t + 3, k], sums[k]
                for n in range(block):
                    total[n] += (c0 * b0[n] + c1 * b1[n]) + (c2 * b2[n] + c3 * b3[n])
        for k in range(width):
            line, total = values[k, start:], sums[k]
            for n in range(block):
                line[n] = total[n]


@twin_of(_write_values, lambda x, recipe, *arguments: len(recipe) * arguments[-1].size)
def _write_values_at_once(
    x: Array, recipe: Array, nodes: Array, factors: Array, c: Array, scratch: Array, values: Array
) -> None:
    terms = np.zeros((len(c), x.shape[1]))
    _fill_rows(x, recipe, nodes, factors, terms)
    values[:] = 0.0
    for t in range(0, len(c), 4):
        parts = terms[t : t + 4, None] * c[t : t + 4, :, None]
        values += (parts[0] + parts[1]) + (parts[2] + parts[3])
