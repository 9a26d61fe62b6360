"""The observations of a specimen as a function of the parameters, the design and h."""

from __future__ import annotations

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from fem.accuracy.balance import Balance
from fem.accuracy.family import Recipe
from fem.accuracy.memory import Allowance, LevelCost
from fem.accuracy.scales import least_diffusivity, shortest_delay
from fem.backends.case import Case
from fem.backends.peak import milestones, subdivide
from fem.backends.timegrid import Euler
from fem.body import Body
from fem.box import ParameterBox
from fem.checks import require_one_motion
from fem.design import Design
from fem.discretization import (
    BLUR,
    EXACT,
    MAX_DOFS,
    SOLVERS,
    Discretization,
    LevelChoice,
    Scales,
    check_h,
)
from fem.errors import MaterialFailure, SolverError
from fem.fields import State
from fem.formulas import Formula, read
from fem.keys import AXES, keeps_rule, require
from fem.layout import Layout
from fem.loads.sites import Applied
from fem.loads.totals import LoadIntegral, Totals
from fem.morphing import Shapes
from fem.output import FieldOutput
from fem.specimen import PARAMETERS, Boundary, Specimen
from meshes import FLANGE, PLATE, Mesh
from meshes.simplex import Floats
from oed.errors import InputError, ResolutionLimit
from oed.parallel.group import Group

if TYPE_CHECKING:
    from fem.backends.level import MeshLevel
    from fem.backends.stepping import Stepping

__all__ = ["BLUR", "EXACT", "MAX_DOFS", "SOLVERS", "Model", "Timing", "warm_up"]

_RIM = 1024

#: Free expansion may change the temperatures by the first share, which is about what a large first
#: level is off by anyway; and by the second over the count of uncertain parameters.
_MOST_GAP, _MOST_GAPS = 1e-4, 1e-3

#: That change is measured on so many rows.
_GAP_ROWS = 8


class Timing(NamedTuple):
    """The processor time of one solve, and whether it was scaled up from some of the steps."""

    seconds: float
    sampled: bool


class Model(FieldOutput):
    """Coupled quasi-static thermoelasticity of one specimen.

    Without `comm`, no method is collective. Each process builds the meshes that it is asked for,
    on first use, and every result depends on the arguments alone.

    Parameters
    ----------
    specimen
        The body, its materials and its conditions.
    bounds : (2, parameters)
        The lowest and the highest parameters that are expected. The reduced solver is built for
        these. Others get the same accuracy from a second, wider basis.
    parameters
        The names of the columns of theta.
    memory
        What this process may take. A level that would not fit raises `oed.ResolutionLimit`.
    comm
        Ranks that make the same calls, and share each solve of the general backend.
    outskirts
        For an uncertain shape: returns rows of theta out to so many normal deviations of the
        prior. The shape of 0 is meshed, and that must follow all others. By default the rows fill
        the `bounds`.
    group
        Ranks that this one leads. They share the large levels of a linear specimen.

    Attributes
    ----------
    shape
        The geometry, for questions about positions. Of an uncertain shape, it is the typical one.
    coarsest, finest
        The first and the last of the mesh sizes ``coarsest / 2**k`` within `MAX_DOFS`.
    ladder
        The values of h that the solver ``"exact"`` takes. They only name its levels.
    focus
        If it is set before the first solve, a solid's meshes are adapted to this design's sensors.
        They serve all designs. Otherwise they are adapted to the fields as a whole.
    """

    def __init__(
        self,
        specimen: Specimen,
        bounds: ArrayLike,
        parameters: Sequence[str] = PARAMETERS,
        memory: Allowance = Allowance(),  # noqa: B008
        comm: Any = None,
        outskirts: Callable[[float], ArrayLike] | None = None,
        group: Group | None = None,
    ) -> None:
        self._comm, self._outskirts, self._group = comm, outskirts, group
        self.specimen, self.parameters, self._memory = specimen, tuple(parameters), memory
        ends = np.sort(self._read_parameters(bounds, "bounds", rows=2), axis=0)
        self._box = ParameterBox(self.parameters, *map(tuple, ends.tolist()))
        # Several parameters need not reach their ends together, so only single ones are held to it.
        alone = [
            q for q in specimen.quantities if len(q[1].names) == 1 and q[1].names <= {*parameters}
        ]
        _require_all(alone, dict(zip(self.parameters, ends.T, strict=True)), "bounds")
        # An expansion that is fixed at zero spares all displacements, most of the unknowns.
        self._zeros = ~ends.any(axis=0)
        self._shaping = np.array([name in specimen.geometry_names for name in parameters], bool)
        self._ends, inert = ends, itertools.compress(parameters, self._zeros)
        self.body = Body(specimen.without_expansion(inert), Shapes(specimen, cache(self._rim)))
        self.shape, self._family = self.body.shape, self.body.family
        self._levels = levels = Discretization(self.body, memory, comm, group)
        self.coarsest, self.finest, self.ladder = levels.coarsest, levels.finest, levels.ladder
        self._prepare = lru_cache(maxsize=64)(self._read_design)
        self.focus: Design | None = None
        self._gaps = lru_cache(maxsize=64)(self._measure_gap)
        self._balances = lru_cache(maxsize=64)(
            lambda row, times, settings, h, is_thermal: self._audit(
                row, self._unwatched(times, dict(settings)), h, EXACT, is_thermal
            )[1]
        )

    def observe(
        self, theta: ArrayLike, design: Design, h: float, solver: str = "reduced"
    ) -> Floats:
        """Return the observations for each row of `theta`: (n, observations), as in `layout`.

        The solvers ``"reduced"`` and ``"direct"`` solve the same discrete problem. ``"exact"``
        has the same limit, and reaches it much sooner. ``"general"`` is ``"direct"`` on the general
        backend.
        """
        rows = self._read_parameters(theta, "theta")
        level, case = self._pose(rows, design, h, solver, design.is_thermal)
        with self._solving(level, case, h):
            return level.observe(case)

    def layout(self, design: Design) -> Layout:
        """Return which observation is which."""
        return self._prepare(design).layout

    def audit(
        self, theta: ArrayLike, design: Design, h: float, solver: str = "reduced"
    ) -> tuple[Floats, Balance]:
        """Return the observations for one row, and the balance of its loads, energy and forces."""
        return self._audit(theta, design, h, solver, False)

    def _audit(
        self, theta: ArrayLike, design: Design, h: float, solver: str, is_thermal: bool
    ) -> tuple[Floats, Balance]:
        row = self._read_parameters(theta, "theta", 1)
        level, case = self._pose(row, design, h, solver, is_thermal)
        with self._solving(level, case, h):
            readings, balance = level.audit(
                case, partial(self.total, design=design, values=case.first)
            )
        return readings.ravel(), balance

    def balance(self, theta: ArrayLike, design: Design, h: float) -> Balance:
        """Return that of a level of `ladder`. Designs that differ in their sensors share it."""
        row = tuple(self._read_parameters(theta, "theta", 1)[0])
        times, settings = tuple(design.moments.tolist()), tuple(design.settings.items())
        is_free = self._levels.number_of(h) == 1 and self.expansion_error(design) is not None
        return self._balances(row, times, settings, h, is_free)

    def total(self, load: Applied, design: Design, values: Mapping[str, float]) -> LoadIntegral:
        """Integrate a stated load over its group and the design's time, apart from any level."""
        family = self._family.under(self._prepare(design).box, design.end)
        totals, breadth = family.totals(load.site), read(self.specimen.thickness or 1.0)(values)
        if morphing := self.body.morphing:
            totals = Totals(load.site.part(morphing.coarse(values)), self.specimen.is_axisymmetric)
        scale = breadth / totals.of(Formula(1.0)).value if load.is_total else breadth
        return totals(load.schedule, values, design.end).times(LoadIntegral(scale, scale))

    @contextmanager
    def _solving(self, level: MeshLevel, case: Case, h: float) -> Iterator[None]:
        try:
            with self._memory.kept_to(level.cost):
                yield
        except MaterialFailure:
            raise
        except SolverError as failure:
            if case.solver == EXACT and h < self.ladder[1]:  # The coarser levels give a bound.
                raise ResolutionLimit(f"on a finer level, {failure}", key="h") from None
            raise

    def peak(
        self,
        theta: ArrayLike,
        end: float,
        h: float,
        settings: Mapping[str, float] | None = None,
        region: str | None = None,
    ) -> Floats:
        """Return each row's largest rise anywhere, or in a `region`, at a level of `ladder`.

        Time runs to `end`, or until the last heater goes off if that is later.
        """
        box = self._prepare(self._unwatched([end], settings))[0]
        times = milestones(self.specimen, self.shape.coarse, end, box)
        rows = self._read_parameters(theta, "theta")
        level, case = self._pose(rows, self._unwatched(times, settings), h, EXACT, True)
        if self.specimen.is_linear:  # The mesh must suit the loads, not the times between them.
            finer = self._unwatched(subdivide(times, self._levels.number_of(h)), settings)
            case = case._replace(layout=self.body.layout(finer))
        with self._memory.kept_to(level.cost):
            return level.peak(case, region)

    def strains(self, theta: ArrayLike, design: Design) -> tuple[Floats, list[str]]:
        """Return each row's largest inelastic strain on the coarsest level, and why any fail.

        The strain is that which a hundredth of the body passes, and NaN for a row that fails.
        """
        rows = self._read_parameters(theta, "theta")
        level, case = self._pose(rows, design, self.coarsest, EXACT)
        try:
            return level.strains(case), []
        except SolverError as failure:
            if len(rows) == 1:
                return np.full(1, np.nan), [str(failure)]
        halves = [self.strains(half, design) for half in np.array_split(rows, min(len(rows), 8))]
        return np.concatenate([one for one, _ in halves]), [x for _, one in halves for x in one]

    def around(self, theta: ArrayLike) -> Model:
        """Return a model for this one row, whose bases are smaller. It shares the meshes."""
        narrow, row = copy.copy(self), tuple(self._read_parameters(theta, "theta", 1)[0].tolist())
        values = dict(zip(self.parameters, row, strict=True))
        _require_all(
            (q for q in self.specimen.quantities if q[1].names <= {*values}), values, "theta"
        )
        narrow._box = ParameterBox(self.parameters, row, row)
        narrow._prepare = lru_cache(maxsize=64)(narrow._read_design)
        narrow._gaps = lru_cache(maxsize=64)(narrow._measure_gap)
        return narrow

    def check(self, design: Design) -> None:
        """Raise `InputError` for a name without a value, a sensor off the body, or a lost load."""
        self._family.under(self._prepare(design).box, design.end)

    def dofs(self, h: float) -> int:
        """Return the number of temperatures and displacements at mesh size `h`, without meshing."""
        return self._levels.dofs(h)

    def cost(self, design: Design, h: float, solver: str = "reduced") -> LevelCost:
        """Return what a level is expected to take, without building that level."""
        choice = self._choose(design, h, solver)
        with suppress(ResolutionLimit, SolverError):  # The solve meets these itself.
            choice = self._choose(design, h, solver, design.is_thermal)
        return self._levels.cost(choice, self._prepare(design))

    def depth(self, design: Design) -> float:
        """Return how far heat has gone, at the least, from a change of a load to a reading."""
        return self._prepare(design).depth

    def shape_error(self, design: Design) -> float:
        """Return the relative change in readings that the gap to the true boundary could cause."""
        gap, morph, dents = (geometry := self.shape.geometry).gap, geometry.morph, geometry.dents
        if dents and not design.cameras:
            values = self._prepare(design).box.centre
            ends = [end for one in design.sensors if one.over is None for _, end in one.ends]
            places = [[x(values) for x in end.location] for end in ends]
            gap = dents.felt(np.reshape(places, (-1, self.shape.dim)))
        return (gap and gap / self._family.curved_scale(self.depth(design))) + (
            morph.error if morph else 0.0
        )

    def expansion_error(self, design: Design) -> float | None:
        """Return the relative error that free expansion may cause, if a level is solved with it."""
        if not design.is_thermal:
            return None
        return self._small_gap(design, self._choose(design, self.ladder[1], EXACT))

    def steps(self, design: Design, h: float) -> int:
        """Return the number of time steps, for typical parameters."""
        typical = np.array([[*self._box.centre.values()]])
        level, case = self._pose(typical, design, self.coarsest, "direct")
        return len(level.forcing.timeline(case, Euler(check_h(h), self.coarsest)).steps)

    def time_direct(
        self, theta: ArrayLike, design: Design, h: float, budget: float = 2.0
    ) -> Timing:
        """Time the steps of one direct solve. After `budget` seconds the rest is extrapolated."""
        level, case = self._pose(self._read_parameters(theta, "theta", 1), design, h, "direct")
        timeline = level.forcing.timeline(case, Euler(h, self.coarsest))
        steps, clock = len(timeline.steps), []
        for _ in cast("Stepping", level.backend(case.solver)).stepper(case).march(timeline):
            clock.append(time.process_time())
            # The first step also orders the matrix, so it does not stand for the others.
            if len(clock) > 2 and clock[-1] - clock[0] > budget:
                break
        taken = len(clock) - 1
        rest = (steps - taken) * (clock[-1] - clock[min(taken, 1)]) / max(taken - 1, 1)
        return Timing(clock[-1] - clock[0] + rest, taken < steps)

    def _solve(
        self,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str,
        settings: Mapping[str, float] | None,
    ) -> tuple[Mesh, Iterable[State]]:
        design = self._unwatched(times, settings)
        level, case = self._pose(self._read_parameters(theta, "theta", 1), design, h, solver)
        return level.solve(case)

    def _unwatched(self, times: Iterable[float], settings: Mapping[str, float] | None) -> Design:
        """Return a design for whole fields, with the one sensor that every design needs."""
        return Design((self.body.unread,), tuple(map(float, times)), settings or {})

    def _pose(
        self, theta: Floats, design: Design, h: float, solver: str, is_thermal: bool = False
    ) -> tuple[MeshLevel, Case]:
        if self.specimen.deforms > self.body.specimen.deforms and theta[:, self._zeros].any():
            bounds = np.where(self._shaping, self._ends, [theta.min(axis=0), theta.max(axis=0)])
            others = self.parameters, self._memory, self._comm, self._outskirts, self._group
            expanding = Model(self.specimen, bounds, *others)
            return expanding._pose(theta, design, h, solver, is_thermal)
        self._require_followed(theta)
        box, delay, _, layout = self._prepare(design)
        values = {**design.settings, **dict(zip(self.parameters, theta.T, strict=True))}
        of_sensors = (x for one in design.instruments for x in one.quantities())
        _require_all([*self.specimen.quantities, *of_sensors], values, "theta")
        self._levels.require_size(choice := self._choose(design, h, solver, is_thermal))
        schemes, tolerance, blur = self._levels.stepping(choice, layout.size)
        case = Case(values, len(theta), box, layout, delay, schemes, solver, tolerance, blur)
        return self._levels.level(choice.family, choice.recipe), case

    def _require_followed(self, theta: Floats) -> None:
        low, high = self._ends + 1e-9 * np.abs(self._ends) * [[-1], [1]]
        for row, column in np.argwhere(self._shaping & ((theta < low) | (theta > high))):
            raise InputError(
                f"{self.parameters[column]} = {theta[row, column]:g} is outside the range from "
                f"{low[column]:g} to {high[column]:g}, over which the mesh follows the shape. "
                "Widen its prior.",
                key="theta",
            )

    def _choose(
        self, design: Design, h: float, solver: str, is_thermal: bool = False
    ) -> LevelChoice:
        """Return the level. If only temperatures are wanted, it may have no displacements."""
        focus = self._prepare(self.focus) if self.focus else None
        choice = self._levels.choose(self._prepare(design), h, solver, focus)
        if is_thermal and self._small_gap(design, choice) is not None:
            return choice._replace(family=choice.family.expanding_freely)
        return choice

    def _small_gap(self, design: Design, choice: LevelChoice) -> float | None:
        """Return the share by which free expansion may be off, if it is to stand in on a level."""
        if not self._levels.may_expand_freely(choice):
            return None
        gap = self._gaps(tuple(design.moments.tolist()), tuple(design.settings.items()))
        return gap if gap <= min(_MOST_GAP, _MOST_GAPS / max(len(self._box.uncertain), 1)) else None

    def _measure_gap(self, times: Sequence[float], settings: tuple) -> float:
        """Return the root mean square of `MeshLevel.gaps` on the first level, across the bounds."""
        box = self._prepare(design := self._unwatched(times, dict(settings))).box
        values = {k: np.append(box.centre[k], x) for k, x in box.sample(_GAP_ROWS - 1).items()}
        is_valid = np.ones(_GAP_ROWS, bool)
        for key, formula in self.specimen.quantities:
            is_valid &= keeps_rule(key, formula, values)
        rows = np.reshape([values[name] for name in self.parameters], (-1, _GAP_ROWS)).T
        level, case = self._pose(rows[is_valid], design, self.coarsest, EXACT)
        with self._solving(level, case, self.coarsest):
            return math.sqrt(np.mean(np.square(level.gaps(case))))

    def _rim(self, score: float) -> dict[str, Floats]:
        """Return each parameter at the `outskirts`."""
        if self._outskirts is None or not self._shaping.any():
            return (
                self._box.sample(_RIM)
                if score
                else {k: np.array([x]) for k, x in self._box.centre.items()}
            )
        rows = self._read_parameters(self._outskirts(score), "outskirts")
        return dict(zip(self.parameters, rows.T, strict=True))

    def _read_design(self, design: Design) -> Scales:
        """Check a design, and return its scales."""
        for sensor in design.sensors:
            self.body.check(sensor)
        if both := sorted(design.settings.keys() & set(self.parameters)):
            raise InputError(f"{both[0]} is both a parameter and a setting", key="settings")
        box = self._box.fixing(design.settings)
        formulas = (x for one in design.instruments for _, x in one.quantities())
        if missing := sorted(
            self.specimen.names.union(*(f.names for f in formulas)) - {*box.names}
        ):
            raise InputError(
                f"{missing[0]} has no value: make it a parameter, or a setting of the design",
                key="settings",
            )
        _require_all(self.specimen.quantities, box.centre, "settings")
        require_one_motion(self.specimen, self.shape.coarse, box.centre, design.end)
        delay = shortest_delay(self.specimen, self.shape.coarse, design, box)
        depth = math.sqrt(least_diffusivity(self.specimen, box) * delay)
        return Scales(box, delay, depth, self.body.layout(design))

    def _read_parameters(self, theta: ArrayLike, key: str, rows: int | None = None) -> Floats:
        values, names = np.atleast_2d(np.asarray(theta, dtype=float)), self.parameters
        if values.shape != (len(values) if rows is None else rows, len(names)):
            raise InputError(
                f"{key} must have the shape ({rows or 'n'}, {len(names)}), with the columns "
                f"{', '.join(names)}; got {values.shape}",
                key=key,
            )
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(f"{names[column]} must be finite, got {values[row, column]}", key=key)
        return values


def level_mesh(model: Model, design: Design, h: float) -> Mesh:
    """Return the mesh of a level of the model's `ladder`."""
    family, recipe, *_ = model._choose(design, h, EXACT)
    return family.mesh(recipe)


def warm_up() -> None:
    """Compile every form, in 2-D and 3-D, so that later runs find them in the cache."""
    for geometry, group, axes in (PLATE, "hole", AXES[:2]), (FLANGE, "gasket", AXES):
        specimen = Specimen(geometry, boundaries=(Boundary(group, heat_flux=1.0, fixed=axes),))
        model = Model(specimen, np.ones((2, 3)))
        for degree in range(1, model.shape.dim + 3):
            model._levels.level(model._family, Recipe(degree, 1))


def _require_all(quantities: Iterable[tuple], values: Mapping, key: str) -> None:
    try:
        for rule, formula in quantities:
            require(rule, formula, values)
    except InputError as error:
        raise InputError(f"{error}. Keep {key} to where it holds.", key=key) from None
