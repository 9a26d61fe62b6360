"""Where a camera's pixels fall on the true shape, so that no level of h changes them."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fem.formulas import read
from fem.keys import AXES, format_point
from fem.sensors import KINDS
from fem.sensors.camera import Camera
from meshes import Mesh, Shape
from meshes.locating import find_cells
from meshes.mesh import cell_sizes, rounding
from meshes.simplex import Floats, Indices, basis, stretches
from oed.errors import InputError

#: The most pixels along one side, and in all.
MAX_SIDE, MAX_PIXELS = 4096, 2**21

#: A step that comes this share of the pitch beyond `max` still lands on it.
_ROUNDING = 1e-6

#: A point this near to the body, relative to its size, is on it.
_ON = 1e-9

#: A facet whose picture has less than this share of its area is seen edge on.
_EDGE_ON = 1e-6

#: The outline is looked at this many times along the side of a window, and at most on one facet.
_PER_WINDOW, _PER_FACET = 8, 4096

#: Listed points are on a grid if they are within this share of its pitch, and fill this part of it.
_ON_GRID, _SPARSE = 1e-3, 8

_MISPLACED = "Check the unit of the points, and that their axes are the specimen's."


class Pixels:
    """The pixels of one camera on one shape, without those that any of its `others` leaves.

    Attributes
    ----------
    axes, lines
        The two axes of the picture, and the grid's coordinates along each.
    is_seen : (rows, columns)
        Which pixels of the grid are on the body. A row has one coordinate on the second axis.
    points : (seen, dim)
        Where those are.
    listed, scattered
        Of a camera with points of its own: the row of each that is seen; and unless they lie on a
        grid, the places of all in pitches, which are then one row of pixels.
    components
        What is read at each, by name: a pair of axes, one, or none.
    reach
        How far beside the mesh a point of the true shape may lie.
    """

    def __init__(self, camera: Camera, shape: Shape, others: Iterable[Mesh] = ()) -> None:
        self.axes, self.lines = _grid(camera)
        self.pitch, self.window = (float(read(one)({})) for one in (camera.pitch, camera.window))
        self.reach = _ON * shape.size + 2 * shape.geometry.gap + 10 * rounding(shape.coarse)
        self._look(camera, shape)
        self.scattered: Floats | None = None
        if camera.points:
            centres, listed = self._arrange(camera.points.places)
        else:
            centres = np.stack(np.meshgrid(*self.lines), axis=-1).reshape(-1, 2)
            listed = np.arange(len(centres))
        points, is_seen = self.project(centres)
        is_seen &= listed >= 0
        for moved in map(self._facing, others):
            is_seen[is_seen] = moved.project(centres[is_seen])[1]
            is_seen[is_seen] = moved._is_clear(centres[is_seen])
        is_seen[is_seen] = self._is_clear(centres[is_seen])
        if not is_seen.any():
            low, high = (end[[*self.axes]] for end in shape.extent(camera.over or ()))
            spans = zip(self.axes, low, high, strict=True)
            extent = " and ".join(f"{AXES[i]} from {a:.6g} to {b:.6g}" for i, a, b in spans)
            raise InputError(
                f"this camera sees nothing: no pixel{', with its window,' * bool(self.window)} is "
                f"on {repr(camera.over) if camera.over else 'the body'}, which has {extent}"
                + (", in every shape of the prior. " if shape.geometry.morph else ". ")
                + (_MISPLACED if camera.points else "Move min and max, or check their unit."),
                key="min",
            )
        self.is_seen, self.points = is_seen.reshape(len(self.lines[1]), -1), points[is_seen]
        self.listed, (a, b) = listed[is_seen], self.axes
        read_at = [()], [(i,) for i in range(shape.dim)], [(a, a), (b, b), (a, b)]
        self.components: dict[str, tuple[int, ...]] = {
            "".join(AXES[i] for i in own): own for own in read_at[KINDS[camera.field].rank]
        }

    @property
    def count(self) -> int:
        """The readings in one frame."""
        return len(self.components) * len(self.points)

    def on(self, coarse: Mesh) -> Pixels:
        """Return the same pixels on another shape of the coarse mesh."""
        if self._faces is None:
            return self
        moved = self._facing(coarse)
        points, is_hit = moved.project(self.points[:, self.axes])
        moved.points = np.where(is_hit[:, None], points, self.points)
        return moved

    def _facing(self, coarse: Mesh) -> Pixels:
        moved = copy.copy(self)
        moved._flat = replace(self._flat, points=coarse.points[:, self.axes])
        moved._faces = self._faces and replace(self._faces, points=coarse.points)
        return moved

    def project(self, places: Floats) -> tuple[Floats, np.ndarray]:
        """Return the points that lie behind `places` in the picture, and which of them exist."""
        hits = find_cells(self._flat, places, self.reach)
        is_hit, points = np.isin(np.arange(len(places)), hits.points), places
        if (faces := self._faces) is not None:
            behind = (
                basis(faces.degree, hits.where)[:, None] @ faces.points[faces.cells[hits.cells]]
            )
            heights = behind[:, 0, self._view]
            order = np.argsort(-heights if self._plane is None else abs(heights - self._plane))
            points = np.insert(places, self._view, 0.0, axis=1)
            points[hits.points[order[::-1]], self._view] = heights[order[::-1]]
        return points, is_hit

    def _arrange(self, places: Floats) -> tuple[Floats, Indices]:
        """Return the centres of pixels that take in `places`, and the row of each, or -1."""
        from scipy.spatial import KDTree

        if len(places) > MAX_PIXELS:
            raise InputError(
                f"{len(places):,} points are over the limit of {MAX_PIXELS:,}.", "points"
            )
        if len(places) > 1:
            self.pitch = float(np.median(KDTree(places).query(places, 2)[0][:, 1])) or self.pitch
        steps = (places - (low := places.min(axis=0))) / self.pitch
        counts = steps.max(axis=0).round().astype(int) + 1
        if abs(steps - steps.round()).max() > _ON_GRID or counts.prod() > _SPARSE * len(places):
            self.lines, self.scattered = [places[:, 0], places[:1, 1]], steps[None]
            return places, np.arange(len(places))
        self.lines = [
            start + self.pitch * np.arange(n) for start, n in zip(low, counts, strict=True)
        ]
        centres = np.stack(np.meshgrid(*self.lines), axis=-1).reshape(-1, 2)
        listed, nodes = np.full(len(centres), -1), steps.round().astype(int) @ [1, counts[0]]
        listed[nodes], centres[nodes] = np.arange(len(places)), places
        return centres, listed

    def _look(self, camera: Camera, shape: Shape) -> None:
        """Find the faces that it looks at, and their picture."""
        self._flat, self._faces = shape.coarse, None
        if shape.dim == 2:
            if camera.over is not None or len(camera.min) == 3:
                raise InputError(
                    "on a 2-D specimen a camera has two coordinates, and is 'over' no face.",
                    key="min" if camera.over is None else "over",
                )
            return
        if camera.over not in shape.boundaries:
            raise InputError(
                "in 3-D, name the faces that the camera sees. The groups are: "
                f"{', '.join(shape.boundaries) or 'none; use where'}.",
                key="over",
            )
        faces = shape.coarse.restrict(shape.coarse.groups[camera.over])
        self._view = 3 - sum(self.axes)
        self._plane = read(camera.min[self._view])({}) if camera.min[2:] else None
        edges = np.diff(faces.points[faces.vertices], axis=1)
        cells = faces.cells[stretches(edges[..., self.axes]) > _EDGE_ON * stretches(edges)]
        if not len(cells):
            raise InputError(
                f"this camera looks along {AXES[self._view]}, and sees {camera.over!r} edge on. "
                "Give min and max the same coordinate across that face.",
                key="over",
            )
        self._faces = Mesh(faces.points, cells, 2, faces.degree)
        self._flat = Mesh(faces.points[:, self.axes], cells, 2, faces.degree)

    def _is_clear(self, centres: Floats) -> np.ndarray:
        """Tell which windows lie on the body with no edge in them."""
        from scipy.spatial import KDTree

        half, is_clear = self.window / 2 - 2 * self.reach, np.ones(len(centres), bool)
        if not self.window:
            return is_clear
        if len(self._flat.boundary):
            outline = self._flat.restrict(self._flat.boundary)
            count = math.ceil(_PER_WINDOW * cell_sizes(outline).max() / self.window)
            shares = np.linspace(0, 1, 1 + min(count, _PER_FACET))
            edge = outline.sample(np.column_stack([shares, 1 - shares])).reshape(-1, 2)
            is_clear = KDTree(edge).query(centres, p=np.inf, distance_upper_bound=half)[0] >= half
        # A curved face can turn out of sight where it has no edge.
        for corner in itertools.product((-half, half), repeat=2) if self._faces else ():
            is_clear &= self.project(centres + corner)[1]
        return is_clear


def _grid(camera: Camera) -> tuple[tuple[int, int], list[Floats]]:
    """Return the two axes of the picture, and the pixels' coordinates along each."""
    for key, formula in camera.quantities():
        if key not in ("offset", "gain"):
            raise InputError(
                f"a camera's {key} cannot be uncertain: {min(formula.names)} needs a value in "
                "the design",
                key=key,
            )
    low, pitch = np.array(camera.min, float), read(camera.pitch)({})
    steps = (np.array(camera.max, float) - low) / pitch + _ROUNDING
    if steps.min() < 0:
        raise InputError(f"max must not be below min, got {format_point(camera.max)}", "max")
    flat = np.flatnonzero(steps < 2 * _ROUNDING)[::-1] if len(steps) == 3 else [2]
    if not len(flat):
        raise InputError(
            "a picture is flat: give min and max the same coordinate on the axis along which "
            "the camera looks",
            key="max",
        )
    first, second = (axis for axis in range(len(AXES)) if axis != flat[0])
    counts = [1 + math.floor(min(steps[axis], 1e15)) for axis in (first, second)]
    if max(counts) > MAX_SIDE or math.prod(counts) > MAX_PIXELS:
        raise InputError(
            f"{counts[0]:,} x {counts[1]:,} pixels are over the limit of {MAX_SIDE:,} on a "
            f"side and {MAX_PIXELS:,} in all. Raise the pitch, or check its unit",
            key="pitch",
        )
    lines = [low[i] + pitch * np.arange(n) for i, n in zip((first, second), counts, strict=True)]
    return (first, second), lines
