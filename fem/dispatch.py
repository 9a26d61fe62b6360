"""From the arguments of a call to the level that answers it, and the `Case` for that to solve."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem.accuracy.memory import Allowance
from fem.accuracy.scales import least_diffusivity, shortest_delay
from fem.backends.case import Case
from fem.body import Body
from fem.box import ParameterBox
from fem.checks import require_one_motion
from fem.design import Design
from fem.discretization import EXACT, Discretization, LevelChoice, Scales
from fem.errors import MaterialFailure, SolverError
from fem.fields import State
from fem.keys import require
from fem.morphing import Shapes
from fem.specimen import Specimen, geometry_names
from meshes import Mesh
from meshes.simplex import Floats
from oed.errors import InputError, ResolutionLimit
from oed.parallel.group import Group

if TYPE_CHECKING:
    from fem.backends.level import MeshLevel

#: Without `outskirts`, so many rows from within the bounds stand for the shapes of a prior.
_SHAPE_ROWS = 1024

#: Free expansion may change the temperatures by the first share, which is about what a large first
#: level is off by anyway; and by the second over the count of uncertain parameters.
_EXPANSION_ERROR, _EXPANSION_ERROR_IN_ALL = 1e-4, 1e-3

#: That change is measured on so many rows, besides the centre of the bounds.
_EXPANSION_ROWS = 7


class Dispatcher:
    """Checks parameters and designs, and poses them on a level. The arguments are `fem.Model`'s.

    Attributes
    ----------
    box
        The bounds of the parameters.
    scales
        Checks a design, and returns its `Scales`.
    focus
        The design that a solid's meshes are adapted to, if there is one.
    """

    def __init__(
        self,
        specimen: Specimen,
        bounds: ArrayLike,
        parameters: Sequence[str],
        memory: Allowance,
        comm: Any,
        outskirts: Callable[[float], ArrayLike] | None,
        group: Group | None,
    ) -> None:
        self.specimen, self.parameters, self.memory = specimen, tuple(parameters), memory
        self._comm, self._outskirts, self._group = comm, outskirts, group
        self._ends = ends = np.sort(self.read_rows(bounds, "bounds", count=2), axis=0)
        self._set_box(ends)
        # Several parameters need not reach their ends together, so only single ones are held to it.
        alone = [
            q for q in specimen.quantities if len(q[1].names) == 1 and q[1].names <= {*parameters}
        ]
        _require_all(alone, self.by_name(ends), "bounds")
        # An expansion that is fixed at zero spares all displacements, most of the unknowns.
        is_zero = ~ends.any(axis=0)
        solved = specimen.without_expansion(itertools.compress(parameters, is_zero))
        self._is_taken_as_zero = is_zero & (solved != specimen)
        shaping = geometry_names(specimen)
        self._is_shaping = np.array([name in shaping for name in parameters], bool)
        self.body = Body(solved, Shapes(specimen, cache(self._outer_values)))
        self.levels = Discretization(self.body, memory, comm, group)
        self.focus: Design | None = None

    def around(self, theta: ArrayLike) -> Dispatcher:
        """Return one whose box is this one row. It shares the levels."""
        row = self.read_rows(theta, count=1)[0]
        values = self.by_name(row)
        _require_all(
            (q for q in self.specimen.quantities if q[1].names <= {*values}), values, "theta"
        )
        (narrow := copy.copy(self))._set_box(np.array([row, row]))
        return narrow

    def _set_box(self, ends: Floats) -> None:
        self.box = ParameterBox(self.parameters, *map(tuple, ends.tolist()))
        self.scales = lru_cache(maxsize=64)(self._read_design)
        self._expansion_errors = lru_cache(maxsize=64)(self._measure_expansion_error)

    def pose(
        self, rows: Floats, design: Design, h: float, solver: str, is_thermal: bool = False
    ) -> tuple[MeshLevel, Case]:
        """Return the level, and what it is to solve. `is_thermal` is as in `choose`."""
        self._require_followed(rows)
        if rows[:, self._is_taken_as_zero].any():
            bounds = np.where(self._is_shaping, self._ends, [rows.min(axis=0), rows.max(axis=0)])
            others = self.parameters, self.memory, self._comm, self._outskirts, self._group
            expanding = Dispatcher(self.specimen, bounds, *others)
            return expanding.pose(rows, design, h, solver, is_thermal)
        box, delay, _, layout = self.scales(design)
        values = {**design.settings, **self.by_name(rows)}
        of_sensors = (x for one in design.instruments for x in one.quantities())
        _require_all([*self.specimen.quantities, *of_sensors], values, "theta")
        self.levels.require_size(choice := self.choose(design, h, solver, is_thermal))
        schemes, tolerance, blur = self.levels.stepping(choice, layout.size)
        case = Case(values, len(rows), box, layout, delay, schemes, solver, tolerance, blur)
        return self.levels.level(choice.family, choice.recipe), case

    def choose(
        self, design: Design, h: float, solver: str, is_thermal: bool = False
    ) -> LevelChoice:
        """Return the level. If only temperatures are wanted, it may have no displacements."""
        focus = self.scales(self.focus) if self.focus else None
        choice = self.levels.choose(self.scales(design), h, solver, focus)
        if is_thermal and self.expansion_error(design, choice) is not None:
            return choice._replace(family=choice.family.expanding_freely)
        return choice

    @contextmanager
    def solving(self, level: MeshLevel, case: Case, h: float) -> Iterator[None]:
        """Keep a solve within the memory, and turn the failure of a fine level into a limit."""
        try:
            with self.memory.kept_to(level.cost):
                yield
        except MaterialFailure:
            raise
        except SolverError as failure:
            if case.solver == EXACT and h < self.levels.ladder[1]:  # Coarser ones give a bound.
                raise ResolutionLimit(f"on a finer level, {failure}", key="h") from None
            raise

    def solve_fields(
        self,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str,
        settings: Mapping[str, float] | None,
    ) -> tuple[Mesh, Iterable[State]]:
        """Return the nodes of the elements, and one row's fields on them at each time."""
        design = self.bare_design(times, settings)
        level, case = self.pose(self.read_rows(theta, count=1), design, h, solver)
        return level.solve(case)

    def bare_design(self, times: Iterable[float], settings: Mapping[str, float] | None) -> Design:
        """Return a design for whole fields, with the one sensor that every design needs."""
        return Design((self.body.placeholder,), tuple(map(float, times)), settings or {})

    def expansion_error(self, design: Design, choice: LevelChoice) -> float | None:
        """Return the share by which free expansion may be off, if it is to stand in on a level."""
        if not self.levels.may_expand_freely(choice):
            return None
        error = self._expansion_errors(self.bare_design(design.all_times, design.settings))
        most = min(_EXPANSION_ERROR, _EXPANSION_ERROR_IN_ALL / max(len(self.box.uncertain), 1))
        return error if error <= most else None

    def _measure_expansion_error(self, design: Design) -> float:
        """Return its root mean square across the bounds, on the first level."""
        box, h = self.scales(design).box, self.levels.coarsest
        values, distances = box.sample_valid(_EXPANSION_ROWS, self.specimen.quantities)
        rows = np.reshape([values[name] for name in self.parameters], (-1, len(distances))).T
        level, case = self.pose(rows, design, h, EXACT)
        with self.solving(level, case, h):
            return math.sqrt(np.mean(np.square(level.expansion_errors(case))))

    def read_rows(self, theta: ArrayLike, key: str = "theta", count: int | None = None) -> Floats:
        """Return finite rows of parameters, `count` of them if that is given."""
        rows, names = np.atleast_2d(np.asarray(theta, dtype=float)), self.parameters
        if rows.shape != (len(rows) if count is None else count, len(names)):
            raise InputError(
                f"{key} must have the shape ({count or 'n'}, {len(names)}), with the columns "
                f"{', '.join(names)}; got {rows.shape}",
                key=key,
            )
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(f"{names[column]} must be finite, got {rows[row, column]}", key=key)
        return rows

    def by_name(self, rows: Floats) -> dict[str, Floats]:
        """Return the column of each parameter, or its entry of a single row."""
        return dict(zip(self.parameters, rows.T, strict=True))

    def _read_design(self, design: Design) -> Scales:
        for sensor in design.sensors:
            self.body.check(sensor)
        if both := sorted(design.settings.keys() & set(self.parameters)):
            raise InputError(f"{both[0]} is both a parameter and a setting", key="settings")
        specimen, mesh = self.specimen, self.body.shape.coarse
        box = self.box.fixing(design.settings)
        formulas = (x for one in design.instruments for _, x in one.quantities())
        if missing := sorted(specimen.names.union(*(x.names for x in formulas)) - {*box.names}):
            raise InputError(
                f"{missing[0]} has no value: make it a parameter, or a setting of the design",
                key="settings",
            )
        _require_all(specimen.quantities, box.centre, "settings")
        require_one_motion(specimen, mesh, box.centre, design.end)
        delay = shortest_delay(specimen, mesh, design, box)
        depth = math.sqrt(least_diffusivity(specimen, box) * delay)
        return Scales(box, delay, depth, self.body.layout(design))

    def _require_followed(self, rows: Floats) -> None:
        low, high = self._ends + 1e-9 * np.abs(self._ends) * [[-1], [1]]
        for row, column in np.argwhere(self._is_shaping & ((rows < low) | (rows > high))):
            raise InputError(
                f"{self.parameters[column]} = {rows[row, column]:g} is outside the range from "
                f"{low[column]:g} to {high[column]:g}, over which the mesh follows the shape. "
                "Widen its prior.",
                key="theta",
            )

    def _outer_values(self, score: float) -> dict[str, Floats]:
        """Return the parameters at points out to so many normal deviations of their prior."""
        if self._outskirts is not None and self._is_shaping.any():
            return self.by_name(self.read_rows(self._outskirts(score), "outskirts"))
        if score:
            return self.box.sample(_SHAPE_ROWS)
        return {name: np.array([x]) for name, x in self.box.centre.items()}


def reads_only_temperatures(design: Design) -> bool:
    """Tell whether a design reads nothing but temperatures."""
    return all(one.kind == "temperature" for one in design.instruments)


def _require_all(quantities: Iterable[tuple], values: Mapping, key: str) -> None:
    try:
        for rule, formula in quantities:
            require(rule, formula, values)
    except InputError as error:
        raise InputError(f"{error}. Keep {key} to where it holds.", key=key) from None
