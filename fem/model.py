"""The observations of a specimen as a function of the parameters, the design and h."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from fem.accuracy.family import Recipe
from fem.accuracy.memory import Allowance, LevelCost
from fem.backends.peak import milestones, subdivide_times
from fem.backends.timegrid import Euler
from fem.design import Design
from fem.diagnostics import Diagnostics
from fem.discretization import EXACT, MAX_DOFS, SOLVERS, check_h
from fem.dispatch import Dispatcher, reads_only_temperatures
from fem.errors import SolverError
from fem.fields import DISPLACEMENT_FIELD, TEMPERATURE_FIELD, Surface, surface, write_paraview
from fem.keys import AXES
from fem.layout import Layout
from fem.sensors.sensor import point_terms
from fem.specimen import PARAMETERS, Boundary, Specimen
from meshes import FLANGE, PLATE
from meshes.simplex import Floats
from oed.errors import ResolutionLimit
from oed.parallel.group import Group

if TYPE_CHECKING:
    from fem.backends.stepping import Stepping

__all__ = ["EXACT", "MAX_DOFS", "SOLVERS", "Model", "Timing", "motion_field", "warm_up"]


class Timing(NamedTuple):
    """The processor time of one solve, and whether it was scaled up from some of the steps."""

    seconds: float
    sampled: bool


class Model:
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
        dispatcher = Dispatcher(specimen, bounds, parameters, memory, comm, outskirts, group)
        self.dispatcher, self.diagnostics = dispatcher, Diagnostics(dispatcher)
        self.specimen, self.parameters = specimen, dispatcher.parameters
        self.body, self.shape, levels = dispatcher.body, dispatcher.body.shape, dispatcher.levels
        self.coarsest, self.finest, self.ladder = levels.coarsest, levels.finest, levels.ladder

    @property
    def focus(self) -> Design | None:
        """The design whose sensors a solid's meshes are adapted to."""
        return self.dispatcher.focus

    @focus.setter
    def focus(self, design: Design | None) -> None:
        self.dispatcher.focus = design

    def observe(
        self, theta: ArrayLike, design: Design, h: float, solver: str = "reduced"
    ) -> Floats:
        """Return the observations for each row of `theta`: (n, observations), as in `layout`.

        The solvers ``"reduced"`` and ``"direct"`` solve the same discrete problem. ``"exact"``
        has the same limit, and reaches it much sooner. ``"general"`` is ``"direct"`` on the general
        backend.
        """
        rows = self.dispatcher.read_rows(theta)
        level, case = self.dispatcher.pose(rows, design, h, solver, reads_only_temperatures(design))
        with self.dispatcher.solving(level, case, h):
            return level.observe(case)

    def layout(self, design: Design) -> Layout:
        """Return which observation is which. Its ``labels()`` name those of cameras too."""
        return self.dispatcher.scales(design).layout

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
        dispatcher = self.dispatcher
        box = dispatcher.scales(dispatcher.bare_design([end], settings)).box
        times = milestones(self.specimen, self.shape.coarse, end, box)
        rows, design = dispatcher.read_rows(theta), dispatcher.bare_design(times, settings)
        level, case = dispatcher.pose(rows, design, h, EXACT, is_thermal=True)
        if self.specimen.is_linear:  # The mesh must suit the loads, not the times between them.
            finer = subdivide_times(times, dispatcher.levels.number_of(h))
            case = case._replace(layout=self.body.layout(dispatcher.bare_design(finer, settings)))
        with dispatcher.memory.kept_to(level.cost):
            return level.peak(case, region)

    def temperature_field(
        self,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str = "reduced",
        settings: Mapping[str, float] | None = None,
    ) -> Surface:
        """Return the temperature rise at `times` on triangles: the surface of a 3-D body."""
        nodes, states = self.dispatcher.solve_fields(theta, times, h, solver, settings)
        return surface(nodes, (state[TEMPERATURE_FIELD] for state in states))

    def write_fields(
        self,
        path: Path | str,
        theta: ArrayLike,
        times: Sequence[float],
        h: float,
        solver: str = "reduced",
        settings: Mapping[str, float] | None = None,
        reference: float = 0.0,
    ) -> list[Path]:
        """Write the fields for ParaView, and return the files.

        They are the temperature, the displacement, and where the laws have them the equivalent
        plastic and creep strains and the molten share. The first file is the one to open: `path`,
        with the suffix ``.pvd``. `reference` is added to the rise in temperature.
        """
        nodes, states = self.dispatcher.solve_fields(theta, times, h, solver, settings)
        states = (x | {TEMPERATURE_FIELD: x[TEMPERATURE_FIELD] + reference} for x in states)
        return write_paraview(Path(path), nodes, list(map(float, times)), states)

    def around(self, theta: ArrayLike) -> Model:
        """Return a model for this one row, whose bases are smaller. It shares the meshes."""
        narrow = copy.copy(self)
        narrow.dispatcher = self.dispatcher.around(theta)
        narrow.diagnostics = Diagnostics(narrow.dispatcher)
        return narrow

    def check(self, design: Design) -> None:
        """Raise `InputError` for a name without a value, a sensor off the body, or a lost load."""
        self.body.family.under(self.dispatcher.scales(design).box, design.end)

    def dofs(self, h: float) -> int:
        """Return the number of temperatures and displacements at mesh size `h`, without meshing."""
        return self.dispatcher.levels.dofs(h)

    def cost(self, design: Design, h: float, solver: str = "reduced") -> LevelCost:
        """Return what a level is expected to take, without building that level."""
        choice = self.dispatcher.choose(design, h, solver)
        with suppress(ResolutionLimit, SolverError):  # The solve meets these itself.
            choice = self.dispatcher.choose(design, h, solver, reads_only_temperatures(design))
        return self.dispatcher.levels.cost(choice, self.dispatcher.scales(design))

    def depth(self, design: Design) -> float:
        """Return how far heat has gone, at the least, from a change of a load to a reading."""
        return self.dispatcher.scales(design).depth

    def shape_error(self, design: Design) -> float:
        """Return the relative change in readings that the gap to the true boundary could cause."""
        geometry = self.shape.geometry
        gap, morph = geometry.gap, geometry.morph
        if geometry.facet_gaps and not design.cameras:
            values = self.dispatcher.scales(design).box.centre
            at_points = (one for one in design.sensors if one.over is None)
            ends = [end for one in at_points for _, end in point_terms(one)]
            places = [[x(values) for x in end.location] for end in ends]
            gap = geometry.facet_gaps.equivalent_gap(np.reshape(places, (-1, self.shape.dim)))
        of_curves = gap and gap / self.body.family.curved_scale(self.depth(design))
        return of_curves + (morph.error if morph else 0.0)

    def steps(self, design: Design, h: float) -> int:
        """Return the number of time steps, for typical parameters."""
        typical = np.array([[*self.dispatcher.box.centre.values()]])
        level, case = self.dispatcher.pose(typical, design, self.coarsest, "direct")
        return len(level.forcing.timeline(case, Euler(check_h(h), self.coarsest)).steps)

    def time_direct(
        self, theta: ArrayLike, design: Design, h: float, budget: float = 2.0
    ) -> Timing:
        """Time the steps of one direct solve. After `budget` seconds the rest is extrapolated."""
        row = self.dispatcher.read_rows(theta, count=1)
        level, case = self.dispatcher.pose(row, design, h, "direct")
        timeline = level.forcing.timeline(case, case.scheme)
        steps, clock = len(timeline.steps), []
        for _ in cast("Stepping", level.backend(case.solver)).stepper(case).march(timeline):
            clock.append(time.process_time())
            # The first step also orders the matrix, so it does not stand for the others.
            if len(clock) > 2 and clock[-1] - clock[0] > budget:
                break
        taken = len(clock) - 1
        rest = (steps - taken) * (clock[-1] - clock[min(taken, 1)]) / max(taken - 1, 1)
        return Timing(clock[-1] - clock[0] + rest, taken < steps)


def motion_field(
    model: Model,
    theta: ArrayLike,
    times: Sequence[float],
    h: float,
    solver: str,
    settings: Mapping[str, float] | None = None,
) -> Surface:
    """Return the length of the displacement, as `Model.temperature_field` does the temperature."""
    nodes, states = model.dispatcher.solve_fields(theta, times, h, solver, settings)
    return surface(nodes, (np.linalg.norm(one[DISPLACEMENT_FIELD], axis=1) for one in states))


def warm_up() -> None:
    """Compile every form, in 2-D and 3-D, so that later runs find them in the cache."""
    for geometry, group, axes in (PLATE, "hole", AXES[:2]), (FLANGE, "gasket", AXES):
        specimen = Specimen(geometry, boundaries=(Boundary(group, heat_flux=1.0, fixed=axes),))
        model = Model(specimen, np.ones((2, 3)))
        for degree in range(1, model.shape.dim + 3):
            model.dispatcher.levels.level(model.body.family, Recipe(degree, 1))
