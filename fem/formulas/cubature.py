"""Adaptive cubature of a formula over simplices, which misses no narrow feature.

Interval arithmetic tells which pieces may hold one. A piece is cut exactly along a flat switch. A
curved switch is followed by Gauss rules between its roots on parallel lines (Saye, 2015), once the
piece is small enough for that. All else is bisected until two rules agree.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fem.formulas.formula import Formula
from fem.formulas.ranges import RangeSurvey, Switch, find_switches
from meshes import Mesh
from meshes.mesh import cell_sizes, linearized
from meshes.simplex import Floats, Indices, basis, lattice

#: Pieces are sampled this far inside, so that one which ends on a switch does not cross it.
_INSIDE = 1e-9

#: An edge is not cut nearer to its end than this share of its length.
_SLIVER = 1e-7

#: Of a switch's argument, the deviation from a linear function over its range: at most the first
#: for a flat switch, and the second for one that lines cross once.
_FLAT, _GENTLE = 1e-9, 0.12

_MAX_ADDED = {1: 4_000_000, 2: 60_000, 3: 20_000}
_MAX_ROUNDS = 400
_BATCH = 2**14


class Subcells(NamedTuple):
    """Simplices within the cells of a mesh, by the barycentric coordinates of their corners."""

    cells: Indices
    corners: Floats

    @classmethod
    def of(cls, mesh: Mesh) -> Subcells:
        """Return the whole cells."""
        return cls(
            np.arange(len(mesh.cells)), np.tile(np.eye(mesh.dim + 1), (len(mesh.cells), 1, 1))
        )

    def only(self, rows: np.ndarray | slice) -> Subcells:
        """Return some of them."""
        return Subcells(self.cells[rows], self.corners[rows])


class CubatureRule(NamedTuple):
    """Points in the cells of a mesh. A cell's weights sum to one, less where the formula is zero.

    Attributes
    ----------
    error
        What may be missing, as a share of the integral of the formula's magnitude.
    details
        The pieces into which cells were bisected to follow the formula.
    """

    cells: Indices
    where: Floats
    weights: Floats
    error: float
    details: Subcells


class Findings(NamedTuple):
    """What a formula does on each of some pieces.

    Attributes
    ----------
    is_rough
        Whether no rule can be trusted on it.
    is_curved
        Whether it holds a switch that rules on lines can follow.
    levels : (pieces, corners)
        At its corners, a function that is zero on a flat switch; zeros if it holds none.
    """

    low: Floats
    high: Floats
    largest: Floats
    is_rough: np.ndarray
    is_curved: np.ndarray
    levels: Floats


class Integrand:
    """A formula whose only names are `axes`, the coordinates of a mesh's points."""

    def __init__(self, formula: Formula, mesh: Mesh, axes: Sequence[str]) -> None:
        self.formula, self.mesh, self._axes = formula, linearized(mesh), tuple(axes)
        self._switches = find_switches(formula, self._axes)

    def place(self, cells: Indices, where: Floats) -> Floats:
        """Return the coordinates of barycentric points: (n, ..., corners) -> (n, ..., axes)."""
        mesh = self.mesh
        flat = where.reshape(len(cells), math.prod(where.shape[1:-1]), where.shape[-1])
        points = np.empty((*flat.shape[:2], mesh.points.shape[1]))
        step = 1 + _BATCH // flat.shape[1]
        for rows in (slice(start, start + step) for start in range(0, len(cells), step)):
            values = flat[rows] if mesh.degree == 1 else basis(mesh.degree, flat[rows])
            nodes = mesh.points[mesh.cells[cells[rows]]]
            points[rows] = nodes[:, :1] + values @ (nodes - nodes[:, :1])
        return points.reshape(*where.shape[:-1], points.shape[-1])

    def at(self, formula: Formula, cells: Indices, where: Floats) -> Floats:
        """Return a formula's values at barycentric points."""
        return np.broadcast_to(formula(self._named(cells, where)), where.shape[:-1])

    def examine(self, pieces: Subcells) -> Findings:
        """Find what the formula does on each piece."""
        count, corners = pieces.corners.shape[:2]
        nodes = np.vstack([lattice(corners - 1, 2) / 2, np.full(corners, 1 / corners)])
        inside = nodes + _INSIDE * (1 - corners * nodes)
        survey = RangeSurvey(self._named(pieces.cells, inside @ pieces.corners), self._axes)

        def column(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (count, 1))[:, 0]

        whole = survey(self.formula)
        is_steep, is_broken = column(whole.is_steep), column(whole.is_broken)
        is_rough, is_curved = is_steep.copy(), np.zeros(count, bool)
        levels = np.zeros((count, corners))
        for switch in self._switches:
            may_cross = column(survey.may_cross(switch)) & (
                is_steep if switch.is_soft else is_broken
            )
            found = survey(switch.argument)
            samples = np.nan_to_num(
                np.broadcast_to(found.samples, (count, len(nodes))), posinf=0, neginf=0
            )
            ends, span = samples[:, :corners], np.ptp(samples, axis=1)
            bend = np.abs(samples - ends @ nodes.T).max(axis=1)
            own = ends - switch.threshold(ends.min(axis=1), ends.max(axis=1))[:, None]
            # The samples lie just inside, and this carries them out to the corners.
            own = (own - _INSIDE * own.sum(axis=1, keepdims=True)) / (1 - corners * _INSIDE)
            own[np.abs(own) <= _SLIVER * span[:, None]] = 0
            is_straight = self.mesh.degree == 1 or bend <= _FLAT * span
            is_flat = column(found.is_affine) & is_straight
            is_cut = may_cross & is_flat & (own.min(axis=1) < 0) & (own.max(axis=1) > 0)
            is_cut &= ~levels.any(axis=1)
            levels[is_cut] = own[is_cut]
            if not switch.is_soft:
                is_gentle = (bend <= _GENTLE * span) | column(found.is_broken)
                is_gentle &= ~column(found.is_pointed | found.is_steep)
                is_gentle &= (span < 1) | (not switch.is_periodic)
                is_rough |= may_cross & ~is_flat & ~is_gentle
                is_curved |= may_cross & ~is_flat
        largest = np.abs(np.nan_to_num(whole.samples, posinf=0, neginf=0)).max(-1, keepdims=True)
        ends = column(whole.low), column(whole.high), column(largest)
        return Findings(*ends, is_rough, is_curved, levels)

    def rule(self, degree: int, tolerance: float, most: int | None = None) -> CubatureRule:
        """Return a rule of at least this `degree`, within `tolerance` if `most` pieces suffice."""
        mesh = self.mesh
        sizes = cell_sizes(mesh)
        degree = max(degree, 10) if len(sizes) < 2000 else degree
        new, are_halves = Subcells.of(mesh), np.zeros(len(sizes), bool)
        table: list[np.ndarray] = []
        for _ in range(_MAX_ROUNDS):
            found = self.examine(new)
            shares = sizes[new.cells] * np.abs(np.linalg.det(new.corners))
            assessed = [shares * one for one in self._assess(new, found, degree)]
            rows = [*new, are_halves, found.is_curved, found.levels, *assessed]
            is_kept = (found.low != 0) | (found.high != 0)
            rows = [column[is_kept] for column in rows]
            table = list(map(np.concatenate, zip(table, rows, strict=True))) if table else rows
            cells, corners, are_halves, is_curved, levels, masses, errors = table

            allowed, worst = tolerance * masses.sum(), errors.max(initial=0.0)
            is_split = errors > max(allowed / (len(errors) + 1), 1e-3 * worst)
            if errors.sum() <= allowed or len(cells) > len(sizes) + (most or _MAX_ADDED[mesh.dim]):
                break
            new = self._split(Subcells(cells, corners).only(is_split), levels[is_split])
            are_halves = np.tile(~levels[is_split].any(axis=1), 2)
            table = [column[~is_split] for column in table]
        else:
            are_halves = np.zeros(len(cells), bool)

        pieces, total = Subcells(cells, corners), masses.sum()
        matters = masses + errors > 1e-3 * tolerance * total / (len(cells) + 1)
        owners, where, weights = self._points(pieces.only(matters), is_curved[matters], degree)
        weights *= np.abs(np.linalg.det(corners[matters]))[owners]
        error = float(errors.sum() / total) if total else math.inf if errors.any() else 0.0
        details = pieces.only(are_halves & (masses > 1e-4 * total))
        return CubatureRule(cells[matters][owners], where, weights, error, details)

    def _named(self, cells: Indices, where: Floats) -> dict[str, Floats]:
        return dict(zip(self._axes, np.moveaxis(self.place(cells, where), -1, 0), strict=False))

    def _assess(self, pieces: Subcells, found: Findings, degree: int) -> tuple[Floats, Floats]:
        """Return the mean magnitude on each piece, and a bound on the error of its mean."""
        with np.errstate(invalid="ignore"):
            errors = found.high - found.low
        errors = np.where(np.isfinite(errors), errors, 4 * found.largest)
        masses = np.maximum(np.maximum(found.low, -found.high), 0)
        is_smooth = ~found.is_rough & ~found.levels.any(axis=1) & (errors > 0)
        smooth, means = pieces.only(is_smooth), []
        for own in (degree - 2, degree) if is_smooth.any() else ():
            owners, where, weights = self._points(smooth, found.is_curved[is_smooth], own)
            values = weights * np.nan_to_num(self.at(self.formula, smooth.cells[owners], where))
            means.append(np.bincount(owners, values, len(smooth.cells)))
            masses[is_smooth] = np.bincount(owners, np.abs(values), len(smooth.cells))
            errors[is_smooth] = np.abs(means[-1] - means[0])
        return masses, errors

    def _split(self, pieces: Subcells, levels: Floats) -> Subcells:
        """Cut each piece in two: where its switch crosses an edge, or through its longest edge."""
        ends = np.array(list(combinations(range(self.mesh.dim + 1), 2)))
        points = self.place(*pieces)[:, ends]
        lengths = np.linalg.norm(points[:, :, 0] - points[:, :, 1], axis=-1)
        is_crossed = np.sign(levels[:, ends]).prod(axis=2) < 0
        is_cut, rows = is_crossed.any(axis=1), np.arange(len(levels))
        a, b = ends[(lengths * (is_crossed | ~is_cut[:, None])).argmax(axis=1)].T
        share = np.where(
            is_cut, levels[rows, a] / (levels[rows, a] - levels[rows, b] + ~is_cut), 0.5
        )
        halves = np.array([pieces.corners] * 2)
        middle = halves[0, rows, a] + share[:, None] * (halves[0, rows, b] - halves[0, rows, a])
        halves[0, rows, a] = halves[1, rows, b] = middle
        return Subcells(np.tile(pieces.cells, 2), np.concatenate(halves))

    def _points(
        self, pieces: Subcells, is_curved: np.ndarray, degree: int
    ) -> tuple[Indices, Floats, Floats]:
        """Return the piece, the place in its cell and the share in its piece, of each point."""
        from fem.stack import quadrature

        nodes, shares = quadrature(self.mesh.dim, degree)
        plain, curved = np.flatnonzero(~is_curved), np.flatnonzero(is_curved)
        where = (nodes @ pieces.corners[plain]).reshape(-1, nodes.shape[1])
        parts = [(plain.repeat(len(nodes)), where, np.tile(shares / shares.sum(), len(plain)))]
        if len(curved):
            cells, corners = pieces.only(curved)
            count = max(degree // 2 - (self.mesh.dim == 3), 2)
            owners, local, weights = self._on_lines(cells, corners[:, None], count)
            where = (local[:, None] @ corners[owners])[:, 0]
            parts.append((curved[owners], where, weights))
        owners, where, weights = map(np.concatenate, zip(*parts, strict=True))
        return owners, where, weights

    def _on_lines(
        self, cells: Indices, frames: Floats, count: int
    ) -> tuple[Indices, Floats, Floats]:
        """Return one rule for each row of simplices, which follows the switches on all of them.

        Lines run parallel to the edge that crosses the switches most squarely. Their integrals
        bend where a switch meets either of the two faces that they end on. So the rule for the
        lines' places is this same one, a dimension lower, for twice as many simplices.
        """
        rows, corners = np.arange(len(cells)), frames.shape[2]
        if corners == 1:
            return rows, np.ones((len(rows), 1)), np.ones(len(rows))
        switches = [one for one in self._switches if not one.is_soft]
        ends = np.array(list(combinations(range(corners), 2)))
        scores = np.zeros((len(rows), len(ends)))
        for switch in switches:
            values = np.nan_to_num(self.at(switch.argument, cells, frames))
            low, high = values.min(axis=2), values.max(axis=2)
            rises = np.abs(np.diff(values[..., ends]))[..., 0] / (high - low + 1e-300)[..., None]
            is_near = np.abs(switch.threshold(low, high) - (low + high) / 2) < high - low
            scores += (is_near[..., None] * np.log(rises + 1e-3)).sum(axis=1)
        orders = np.array([[*(c for c in range(corners) if c not in pair), *pair] for pair in ends])
        order = orders[scores.argmax(axis=1)]
        frames = np.take_along_axis(frames, order[:, None, :, None], axis=2)
        faces = frames[:, :, :-1], np.delete(frames, -2, axis=2)
        owners, base, weights = self._on_lines(cells, np.concatenate(faces, axis=1), count)
        starts, stops = ((base[:, None, None] @ face[owners])[:, :, 0] for face in faces)

        def along(formula: Formula, frame: int, lines: Indices, shares: Floats) -> Floats:
            start, stop = starts[lines, frame], stops[lines, frame]
            return self.at(formula, cells[owners[lines]], start + shares[:, None] * (stop - start))

        segments = np.arange(len(owners)), np.zeros(len(owners)), np.ones(len(owners))
        for frame in range(frames.shape[1]):
            for switch in switches:
                argument = functools.partial(along, switch.argument, frame)
                segments = _split_at_root(switch, argument, *segments)
        lines, low, high = segments
        nodes, shares = np.polynomial.legendre.leggauss(count)
        places = (low[:, None] + (high - low)[:, None] * (1 + nodes) / 2).ravel()
        weights = np.outer(
            (corners - 1) * (weights * base[:, -1])[lines] * (high - low), shares / 2
        )
        base, owners = base[lines.repeat(count)], owners[lines.repeat(count)]
        where = np.column_stack([base[:, :-1], base[:, -1] * (1 - places), base[:, -1] * places])
        return owners, np.take_along_axis(where, order[owners].argsort(axis=1), 1), weights.ravel()


def _split_at_root(
    switch: Switch,
    argument: Callable[[Indices, Floats], Floats],
    lines: Indices,
    low: Floats,
    high: Floats,
) -> tuple[Indices, Floats, Floats]:
    """Split the segments of lines on which the switch lies, at its root by the Illinois method."""
    a, b = low + _INSIDE * (high - low), high - _INSIDE * (high - low)
    at_a, at_b = argument(lines, a), argument(lines, b)
    threshold = switch.threshold(at_a, at_b)
    rows = np.flatnonzero(np.sign(at_a - threshold) * np.sign(at_b - threshold) < 0)
    a, b, at_a, at_b = a[rows], b[rows], (at_a - threshold)[rows], (at_b - threshold)[rows]
    for _ in range(30 * bool(len(rows))):
        root = b - at_b * (b - a) / (at_b - at_a)
        at_root = argument(lines[rows], root) - threshold[rows]
        is_past = np.sign(at_root) * np.sign(at_b) < 0
        a, at_a = np.where(is_past, b, a), np.where(is_past, at_b, at_a / 2)
        step, b, at_b = np.abs(root - b).max(), root, at_root
        if step < 1e-11:
            break
    tops = high.copy()
    tops[rows] = b
    return np.append(lines, lines[rows]), np.append(low, b), np.append(tops, high[rows])
