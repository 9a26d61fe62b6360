"""Which level a value of h stands for, what it takes, and how it is solved in time."""

from __future__ import annotations

import gc
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from fem.accuracy.expansion import only_expands
from fem.accuracy.family import Family, Recipe
from fem.accuracy.memory import Allowance, LevelCost
from fem.accuracy.processes import find_fields
from fem.accuracy.scales import least_diffusivity
from fem.adaptive.family import AdaptedFamily
from fem.adaptive.goal import Goal
from fem.backends.case import GENERAL
from fem.backends.timegrid import Euler, Sdirk, TimeScheme
from fem.backends.tolerance import Tolerance
from fem.body import Body
from fem.box import ParameterBox
from fem.discrete.shared import SharedForms
from fem.layout import Layout
from fem.specimen import is_smooth
from oed.errors import InputError, ResolutionLimit
from oed.parallel.group import Group

if TYPE_CHECKING:
    from fem.backends.level import MeshLevel

SOLVERS = ("reduced", "direct")

EXACT = "exact"
"""The reduced solver without time steps, on the ladder of levels for a free h.

A nonlinear specimen has only the direct solver, whose steps are then extrapolated to none.
"""

#: The ladder of a nonlinear specimen starts from the steps of this h, and takes a `_multiple`.
_FIRST_STEPS_H = 1 / 3

#: The time of a nonlinear step, and of one with its extrapolation, over that of a linear level.
_STEP_COST = 0.04, 0.4

#: The stages that the coarsest level of `Sdirk` takes beyond the readings', and the cost of each.
_FIRST_STAGES, _STAGE_COST = 60, {2: 0.015, 3: 0.1}

#: On the coarsest level, a melting range is at least this share of latent heat over capacity.
BLUR = 0.02

#: Where nothing is extrapolated, Newton's tolerance starts here, and tightens with the level. It
#: does with the count of readings too, beyond a few, since together they notice less.
_FIRST_NEWTON, _FEW_READINGS = 3e-6, 24

#: The shapes that one level keeps take at most so many bytes, and each so many besides its mesh's.
_SHAPES_BYTES, _SHAPE_BYTES = 5e8, 3e5

MAX_DOFS = {2: 1_000_000, 3: 600_000}

#: At a given h, a level that multigrid solves may have so many times as many unknowns.
_BY_MULTIGRID = 4


class Scales(NamedTuple):
    """Of a design: the ranges of all names, its shortest delay, and how far heat goes in it."""

    box: ParameterBox
    delay: float
    depth: float
    layout: Layout


class LevelChoice(NamedTuple):
    """The level that an h and a solver stand for."""

    family: Family
    recipe: Recipe
    h: float
    solver: str


class Discretization:
    """The levels of one body. The arguments and the attributes are those of `fem.Model`."""

    def __init__(self, body: Body, memory: Allowance, comm: Any, group: Group | None) -> None:
        self._body, self._specimen, self._family = body, body.specimen, body.family
        self._memory, self._comm, self._group = memory, comm, group
        self.level = lru_cache(maxsize=8)(self._build_level)
        self._adapted = lru_cache(maxsize=4)(AdaptedFamily)
        self.coarsest = self.finest = body.shape.coarsest
        while self.dofs(self.finest / 2) <= MAX_DOFS[body.shape.dim]:
            self.finest /= 2
        self.ladder = [self.coarsest / 2**number for number in range(len(self._family.ladder))]

    def dofs(self, h: float) -> int:
        """Return the number of unknowns at a given h."""
        return self._family.cost(self._family.at(check_h(h))).unknowns

    def number_of(self, h: float) -> int:
        """Return the place of `h` in the ladder."""
        number = max(round(math.log2(self.coarsest / check_h(h))), 0)
        if number >= len(self.ladder):
            raise ResolutionLimit(f"the finest level is h = {self.ladder[-1]:g}", key="h")
        return number

    def choose(self, scales: Scales, h: float, solver: str, focus: Scales | None) -> LevelChoice:
        """Return the level for a design. An adapted one follows the sensors of the `focus`."""
        if solver in (*SOLVERS, GENERAL):
            return LevelChoice(self._family, self._family.at(check_h(h)), h, solver)
        if solver != EXACT:
            raise InputError(f"solver must be one of {(*SOLVERS, EXACT)}, got {solver!r}", "solver")
        box, end = scales.box, scales.layout.design.end
        family = self._family.under(box, end)
        if family.is_adaptive:
            aim = focus or scales
            goal = Goal.of(self._specimen, aim.layout.design, aim.box, aim.delay, bool(focus))
            family = self._adapted(family, goal)
        reach = math.sqrt(least_diffusivity(self._specimen, box) * (end or 1.0))
        recipe = family.on_ladder(self.number_of(h), scales.depth, reach)
        return LevelChoice(family, recipe, h, solver)

    def may_expand_freely(self, choice: LevelChoice) -> bool:
        """Tell whether a level is worth solving without displacements, if none is read.

        Only the second is. The first then has the lower bound of the heat of expansion, so that
        the step between the two shows what the upper bound adds.
        """
        family, recipe, h, solver = choice
        is_second = solver == EXACT and self.number_of(h) == 1 and not family.is_adaptive
        is_candidate = is_second and only_expands(self._specimen)
        return is_candidate and self._is_iterative(family.cost(recipe))

    def cost(self, choice: LevelChoice, scales: Scales) -> LevelCost:
        """Return what a level is expected to take, without building it."""
        (family, recipe, h, solver), specimen = choice, self._specimen
        cost, times = self._share(family.cost(recipe))[0], len(scales.layout.design.all_times)
        if isinstance(family, AdaptedFamily) and scales.box.uncertain:
            return cost._replace(seconds=cost.seconds * family.effort(recipe))
        if specimen.is_linear:
            return cost
        if solver == EXACT and not is_smooth(specimen):
            stages = (2 * times + _FIRST_STAGES) * self.coarsest / h
            return cost._replace(seconds=cost.seconds * stages * _STAGE_COST[family.shape.dim])
        growth = (self.coarsest / h) ** (0.5 if solver == EXACT else 2)
        steps = max(times, _FIRST_STEPS_H**-2) * growth
        return cost._replace(seconds=cost.seconds * steps * _STEP_COST[solver == EXACT])

    def require_size(self, choice: LevelChoice) -> None:
        """Raise `ResolutionLimit` for a level with too many unknowns."""
        family, recipe, h, solver = choice
        unknowns, most = (cost := family.cost(recipe)).unknowns, MAX_DOFS[family.shape.dim]
        if solver == "reduced" and self._is_iterative(cost):
            most *= _BY_MULTIGRID
        # The ladder needs two levels for any bound at all, so only memory limits those.
        if (solver != EXACT or h < self.ladder[1]) and unknowns > most:
            remedy = f"Use h = {self.finest:g} or more" if h < self.finest else "Leave h free"
            raise ResolutionLimit(
                f"h = {h:g} needs {unknowns:,} unknowns, and the limit is "
                f"{most:,}. {'Loosen tol' if solver == EXACT else remedy}.",
                key="h",
            )

    def stepping(
        self, choice: LevelChoice, readings: int
    ) -> tuple[Sequence[tuple[TimeScheme | None, float]], Tolerance, float]:
        """Return the schemes, the tolerance and the blur of a `Case`."""
        specimen, blur = self._specimen, BLUR * (choice.h / self.coarsest) ** 2
        if choice.solver != EXACT:
            return [(Euler(choice.h, self.coarsest), 1.0)], Tolerance(), blur
        number = self.number_of(choice.h)
        tolerance = Tolerance.on_level(number, choice.family.is_adaptive)
        if specimen.is_linear:
            return [(None, 1.0)], tolerance, blur
        if is_smooth(specimen):
            return Euler.extrapolated(_multiple(number), _FIRST_STEPS_H), tolerance, blur
        newton = max(_FIRST_NEWTON / 3**number / max(readings / _FEW_READINGS, 1), tolerance.newton)
        has_rates = any(law.has_rate for one in specimen.materials for law in one.laws.values())
        return [(Sdirk(2**number, has_rates), 1.0)], Tolerance(newton=newton), blur

    def _build_level(self, family: Family, recipe: Recipe) -> MeshLevel:
        from fem.backends.level import MeshLevel
        from fem.backends.moving import MovingLevel

        cost, forms = self._share(family.cost(recipe))
        if cost.bytes > self._memory.left() / 2:  # The other levels can be built again.
            self.level.cache_clear()
            gc.collect()
        self._memory.require(cost)
        with self._memory.kept_to(cost):
            mesh, smoothing = family.mesh(recipe), family.smoothing(recipe)
            parts = mesh, family.specimen, recipe.degree, smoothing, self._comm
            room = min(_SHAPES_BYTES, self._memory.left() / 4) / (cost.bytes + _SHAPE_BYTES)
            if morphing := self._body.morphing:
                level: MeshLevel = MovingLevel(*parts, morphing, max(int(room), 1))
            else:
                level = MeshLevel(*parts, forms)
        level.cost = cost
        return level

    def _share(self, cost: LevelCost) -> tuple[LevelCost, SharedForms | None]:
        """Return a level's cost to this rank, and the group's forms if the group shares it."""
        if self._group and self._is_iterative(cost):
            return cost.among(self._group.size), SharedForms(self._group)
        return cost, None

    def _is_iterative(self, cost: LevelCost) -> bool:
        is_large = cost.is_iterative and self._specimen.is_linear
        return is_large and not (self._body.morphing or any(find_fields(self._specimen)))


def _multiple(number: int) -> int:
    """Return 1, 2, 3, 4, 6, 8 and so on. At fourth order, each step gains a factor of three."""
    return round(2 ** ((number + 1) / 2))


def check_h(h: float) -> float:
    """Return `h`, or raise `InputError` if it cannot be a mesh size."""
    if not 1e-9 <= h <= 1:
        raise InputError(
            f"h is relative to the size of the specimen and lies between 0 and 1, got {h:g}",
            key="h",
        )
    return h
