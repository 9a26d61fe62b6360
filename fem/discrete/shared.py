"""Matrices and bases of a mesh that is partitioned among the ranks of a group.

Each rank assembles and keeps the rows of its own nodes. Vectors stay whole on the leader, so that
all else in a solve is as on one rank. Since it has the mesh too, the other ranks keep the bases.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from meshes import Mesh
from meshes.simplex import Floats
from oed.parallel.group import Group, Parts


class SharedMatrix:
    """The sum of one sparse matrix on each rank, with those of SciPy's methods that solves use."""

    def __init__(self, group: Group, function: Callable[..., Any], *arguments: Any) -> None:
        self.group, self.parts = group, group.keep(function, *arguments)
        self.shape: tuple[int, int] = group.call(np.shape, self.parts)

    def map(self, function: Callable[..., Any], *arguments: Any) -> SharedMatrix:
        """Apply a linear function to the matrix."""
        return SharedMatrix(self.group, function, self.parts, *arguments)

    def __matmul__(self, other: Any) -> Any:
        if sparse.issparse(other):
            return self.map(operator.matmul, other)
        return self.group.add(operator.matmul, self.parts, other)

    def __rmatmul__(self, other: sparse.spmatrix) -> SharedMatrix:
        return SharedMatrix(self.group, operator.matmul, other, self.parts)

    def __add__(self, other: Any) -> SharedMatrix:
        if isinstance(other, SharedMatrix):
            return self.map(operator.add, other.parts)
        return self.map(_add_once, other, self.group.comm)

    __radd__ = __add__

    def __rmul__(self, factor: float) -> SharedMatrix:
        return self.map(operator.mul, factor)

    @property
    def T(self) -> SharedMatrix:
        """The transpose."""
        return self.map(operator.attrgetter("T"))

    @property
    def nnz(self) -> int:
        """The entries that the leader keeps."""
        return int(self.group.call(operator.attrgetter("nnz"), self.parts))

    def diagonal(self) -> Floats:
        """Return it."""
        return self.group.add(operator.methodcaller("diagonal"), self.parts)

    def tocsr(self) -> sparse.csr_matrix:
        """Gather the matrix on the leader."""
        return self.group.call(_gather, self.parts, self.group.comm).tocsr()


@dataclass(frozen=True)
class SharedFields:
    """Rows that the leader's followers keep in turn, with what bases use of a NumPy array.

    A row takes no memory until it is written. A slice is a view.
    """

    group: Group
    parts: Parts
    rows: range
    width: int

    __array_ufunc__ = None  # So NumPy leaves its products to `__rmatmul__`.

    @classmethod
    def empty(cls, group: Group, shape: tuple[int, int]) -> Any:
        """Return the stand-in for an array."""
        return cls(group, group.keep(dict), range(shape[0]), shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """That of the array."""
        return len(self.rows), self.width

    @property
    def T(self) -> _Transposed:
        """The transpose, for a product from the left."""
        return _Transposed(self)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: slice | tuple[slice, Any]) -> Any:
        if isinstance(key, slice):
            return replace(self, rows=self.rows[key])
        rows, columns = key
        return self.group.add(_pick, self.parts, self.rows[rows], self.width, columns)

    def __setitem__(self, key: slice, fields: Floats) -> None:
        self.group.call(_store, self.parts, self.rows[key], fields, self.group.comm)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self[:, :]

    def __matmul__(self, columns: Floats) -> Floats:
        return self.group.add(_project, self.parts, self.rows, columns.T).T

    def __rmatmul__(self, weights: Floats) -> Floats:
        return self.group.add(_combine, self.parts, self.rows, self.width, weights)


@dataclass(frozen=True)
class _Transposed:
    fields: SharedFields

    __array_ufunc__ = None

    def __rmatmul__(self, rows: Floats) -> Floats:
        return (self.fields @ rows.T).T


class SharedForms(NamedTuple):
    """What `Forms` does, by a group. Take those of a mesh from `on`."""

    group: Group
    parts: Parts | None = None

    def on(self, mesh: Mesh, degree: int, is_axisymmetric: bool) -> SharedForms:
        """Partition a mesh."""
        from fem.discrete.forms import Forms

        group, bare = self.group, Mesh(mesh.points, mesh.cells, mesh.dim, mesh.degree)
        return SharedForms(group, group.keep(Forms, bare, degree, is_axisymmetric, group.comm))

    @property
    def nodes(self) -> Any:
        """See `Forms.nodes`."""
        return self.group.call(operator.attrgetter("nodes"), self.parts)

    def assemble(self, *term: Any) -> SharedMatrix:
        """See `Forms.assemble`."""
        return SharedMatrix(self.group, operator.methodcaller("assemble", *term), self.parts)


def _store(kept: dict[int, Floats], rows: range, fields: Floats, comm: Any) -> None:
    for row, field in zip(rows, fields, strict=True):
        if comm.rank == 1 + row % (comm.size - 1):
            kept[row] = field.copy()


def _own(kept: dict[int, Floats], rows: range) -> list[tuple[int, Floats]]:
    return [(place, kept[row]) for place, row in enumerate(rows) if row in kept]


def _pick(kept: dict[int, Floats], rows: range, width: int, columns: Any) -> Floats:
    picked = np.zeros((len(rows), len(np.broadcast_to(0.0, width)[columns])))
    for place, field in _own(kept, rows):
        picked[place] = field[columns]
    return picked


def _project(kept: dict[int, Floats], rows: range, others: Floats) -> Floats:
    products = np.zeros((*others.shape[:-1], len(rows)))
    for place, field in _own(kept, rows):
        products[..., place] = others @ field
    return products


def _combine(kept: dict[int, Floats], rows: range, width: int, weights: Floats) -> Floats:
    sums = np.zeros((math.prod(weights.shape[:-1]), width))
    for place, field in _own(kept, rows):
        for total, weight in zip(sums, weights[..., place].flat, strict=True):
            blas.daxpy(field, total, a=weight)
    return sums.reshape(*weights.shape[:-1], width)


def _add_once(part: sparse.spmatrix, other: sparse.spmatrix, comm: Any) -> sparse.spmatrix:
    return part if comm.rank else part + other


def _gather(part: sparse.spmatrix, comm: Any) -> Any:
    return comm.reduce(part)
