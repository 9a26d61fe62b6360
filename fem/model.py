"""The observations of a specimen as a function of the parameters, the design and h."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem.conditions import check_conditions, singular_vertices
from fem.design import Design, check_times, format_point
from fem.fields import Surface, temperature_surface, write_paraview
from fem.specimen import AXES, PARAMETERS, Boundary, Specimen
from fem.timegrid import Interval, plan_steps
from meshes import FLANGE, PLATE, GeometryError, Mesh, Shape
from meshes.simplex import Floats, number_rows
from oed.errors import InputError

if TYPE_CHECKING:
    from fem.level import Level

SOLVERS = ("reduced", "direct")

DEGREE = {2: 3, 3: 2}
"""Of the elements, by dimension. Their error then falls faster than that of the time steps."""

MAX_DOFS = {2: 1_000_000, 3: 600_000}


class Timing(NamedTuple):
    """The processor time of one solve, and whether it was scaled up from some of the steps."""

    seconds: float
    sampled: bool


class Model:
    """Coupled quasi-static thermoelasticity of one specimen.

    No method is collective. Each process builds the meshes that it is asked for, on first use,
    and every result depends on the arguments alone.

    Parameters
    ----------
    specimen
        The body, its material and its boundary conditions.
    bounds : (2, 3)
        The lowest and the highest parameters that are expected. The reduced solver is built for
        these. Others get the same accuracy from a second, wider basis.

    Attributes
    ----------
    shape
        The geometry, for questions about positions.
    coarsest, finest
        The first and the last of the mesh sizes ``coarsest / 2**k`` within `MAX_DOFS`.
    """

    def __init__(self, specimen: Specimen, bounds: ArrayLike) -> None:
        self.specimen = specimen
        self._bounds = np.sort(_check_parameters(bounds, "bounds", rows=2), axis=0)
        try:
            self.shape = shape = Shape(specimen.geometry)
        except GeometryError as error:
            raise InputError(str(error), key="geometry") from None
        check_conditions(specimen, shape)
        self._singular = singular_vertices(specimen, shape.coarse)
        self._faces = [len(number_rows(shape.coarse.faces(k))[0]) for k in range(shape.dim + 1)]
        self._levels = lru_cache(maxsize=8)(self._build_level)
        self._check_position = lru_cache(maxsize=4096)(self._require_inside)

        self.coarsest = self.finest = shape.coarsest
        if self.dofs(self.coarsest) > MAX_DOFS[shape.dim]:
            raise InputError(
                f"{specimen.geometry}: its mesh has {self.dofs(self.coarsest):,} unknowns, "
                f"and the limit is {MAX_DOFS[shape.dim]:,}. Supply a coarser mesh or a .geo file.",
                key="geometry",
            )
        while self.dofs(self.finest / 2) <= MAX_DOFS[shape.dim]:
            self.finest /= 2

    def observe(
        self, theta: ArrayLike, design: Design, h: float, solver: str = "reduced"
    ) -> Floats:
        """Return the observations for each row of `theta`: (n, 3) -> (n, len(design.labels)).

        `solver` is ``"reduced"`` or ``"direct"``; both solve the same discrete problem.
        """
        parameters = _check_parameters(theta, "theta")
        self.check(design)
        grid = self._grid(design.times, h)
        readings = self._level(h, solver).observe(parameters, grid, design.sensors, solver)
        return readings.reshape(len(parameters), len(design.sensors) * len(grid))

    def check(self, design: Design) -> None:
        """Raise `InputError`, naming the nearest valid point, if a sensor is not in the body."""
        for sensor in design.sensors:
            self._check_position(sensor.kind, sensor.position)

    def dofs(self, h: float) -> int:
        """Return the number of temperatures and displacements at mesh size `h`, without meshing."""
        dim = self.shape.dim
        nodes_per_edge = DEGREE[dim] * self.shape.parts(_check_h(h)) - 1
        nodes = sum(count * math.comb(nodes_per_edge, k) for k, count in enumerate(self._faces))
        return (dim + 1) * nodes

    def steps(self, design: Design, h: float) -> int:
        """Return the number of time steps."""
        return sum(interval.count for interval in self._grid(design.times, h))

    def time_direct(
        self, theta: ArrayLike, design: Design, h: float, budget: float = 2.0
    ) -> Timing:
        """Time the steps of one direct solve. After `budget` seconds the rest is extrapolated."""
        from fem.direct import march

        parameters = _check_parameters(theta, "theta", rows=1)[0]
        steps = self.steps(design, h)
        states = march(self._level(h).system, parameters, self._grid(design.times, h))
        clock = [time.process_time()]
        for _ in states:
            clock.append(time.process_time())
            # The first step also orders the matrix, so it does not stand for the others.
            if len(clock) > 2 and clock[-1] - clock[0] > budget:
                break
        taken = len(clock) - 1
        rest = (steps - taken) * (clock[-1] - clock[1]) / max(taken - 1, 1)
        return Timing(clock[-1] - clock[0] + rest, taken < steps)

    def temperature_field(self, theta: ArrayLike, times: Sequence[float], h: float) -> Surface:
        """Return the temperature rise at `times` on triangles: the surface of a 3-D body."""
        return temperature_surface(*self._solve(theta, times, h, "reduced"))

    def write_fields(
        self,
        path: Path | str,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str = "reduced",
    ) -> list[Path]:
        """Write temperature and displacement for ParaView, and return the files.

        The first is the one to open: `path`, with the suffix ``.pvd``.
        """
        space, states = self._solve(theta, times, h, solver)
        return write_paraview(Path(path), space, check_times(times), states)

    def _solve(
        self, theta: ArrayLike, times: Sequence[float], h: float, solver: str
    ) -> tuple[Mesh, Iterable[Floats]]:
        parameters = _check_parameters(theta, "theta", rows=1)[0]
        grid = self._grid(check_times(times), h)
        level = self._level(h, solver)
        return level.system.space, level.solve(parameters, grid, solver)

    def _grid(self, times: Sequence[float], h: float) -> list[Interval]:
        return plan_steps(times, _check_h(h), self.coarsest)

    def _level(self, h: float, solver: str = "direct") -> Level:
        if solver not in SOLVERS:
            raise InputError(f"solver must be 'reduced' or 'direct', got {solver!r}", key="solver")
        if self.dofs(h) > MAX_DOFS[self.shape.dim]:
            raise InputError(
                f"h = {h:g} needs {self.dofs(h):,} unknowns, and the limit is "
                f"{MAX_DOFS[self.shape.dim]:,}. Use h = {self.finest:g} or more.",
                key="h",
            )
        return self._levels(self.shape.parts(h))

    def _build_level(self, parts: int) -> Level:
        from fem.level import Level
        from fem.system import assemble_system

        mesh = self.shape.mesh(self.coarsest / parts, self._singular)
        return Level(assemble_system(self.specimen, mesh, DEGREE[mesh.dim]), self._bounds)

    def _require_inside(self, kind: str, position: tuple[float, ...]) -> None:
        sensor = f"the {kind} sensor at {format_point(position, 10)}"
        if len(position) != self.shape.dim:
            raise InputError(
                f"{sensor} has {len(position)} coordinates, and the specimen is {self.shape.dim}-D",
                key="position",
            )
        nearest = tuple(self.shape.nearest(position))
        if nearest != position:
            # Enough digits that the point is accepted when it is typed back in.
            digits = 6 + max(
                0, math.ceil(math.log10(np.abs(self.shape.bounds).max() / self.shape.size))
            )
            tidy = tuple(x if abs(x) > 1e-7 * self.shape.size else 0.0 for x in nearest)
            raise InputError(
                f"{sensor} is outside the body. The nearest valid point is "
                f"{format_point(tidy, digits)}.",
                key="position",
            )


def warm_up() -> None:
    """Compile every form, in 2-D and 3-D, so that later runs find them in the cache."""
    for geometry, group, axes in (PLATE, "hole", AXES[:2]), (FLANGE, "gasket", AXES):
        specimen = Specimen(geometry, boundaries=(Boundary(group, heat_flux=1.0, fixed=axes),))
        model = Model(specimen, np.ones((2, 3)))
        model._level(model.coarsest)


def _check_h(h: float) -> float:
    if not 1e-9 <= h <= 1:
        raise InputError(
            f"h is relative to the size of the specimen and lies between 0 and 1, got {h:g}",
            key="h",
        )
    return h


def _check_parameters(theta: ArrayLike, key: str, rows: int | None = None) -> Floats:
    values = np.atleast_2d(np.asarray(theta, dtype=float))
    if values.shape != (len(values) if rows is None else rows, len(PARAMETERS)):
        raise InputError(
            f"{key} must have the shape ({rows or 'n'}, 3), with the columns "
            f"{', '.join(PARAMETERS)}; got {values.shape}",
            key=key,
        )
    is_valid = np.isfinite(values) & (values > [-np.inf, 0, 0])
    if not is_valid.all():
        row, column = np.argwhere(~is_valid)[0]
        raise InputError(
            f"{PARAMETERS[column]} must be finite{' and positive' if column else ''}, and "
            f"{key} holds {values[row, column]:g}. Use a prior that stays in that range.",
            key=key,
        )
    return values
