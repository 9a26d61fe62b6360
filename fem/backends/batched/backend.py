"""A staggered scheme: each step solves heat and motion in turn, until the two agree."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from fem.accuracy.balance import Tally
from fem.backends.batched.heat import Heat
from fem.backends.batched.motion import Hookean, Inelastic
from fem.backends.batched.pattern import Pattern
from fem.backends.batched.solid import Piece
from fem.backends.batched.terms import nonlinear_terms
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Readout
from fem.backends.stepping import Fields, Loads, Stepping
from fem.backends.timegrid import Timeline
from fem.discrete.points import MaterialPoints
from fem.discrete.system import System
from fem.errors import SolverError
from fem.sensors import KINDS
from fem.sensors.kind import Operand
from fem.specimen import is_hookean
from meshes.simplex import Floats

#: Rows are stepped together while their Jacobians hold no more entries than this, so that they
#: stay in the processor's cache.
_TOGETHER = 150_000

_MAX_PASSES = 100

#: The least and the largest factor on a correction of the heat of deformation.
_RELAXATIONS = 0.02, 2.0


class Batched(Stepping):
    """For every nonlinear specimen.

    Attributes
    ----------
    terms, pieces
        The nonlinear terms of heat; and the materials, unless the body is Hookean.
    """

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        super().__init__(system, forcing, readout)
        specimen, (displacements, nodes) = system.specimen, system.coupling.shape
        inelastic = () if is_hookean(specimen) else system.by_material()
        self.terms = list(nonlinear_terms(system))
        self.pieces = [Piece.of(system, *pair) for pair in inelastic]
        matrices = (*system.capacity.matrices, *system.conduction.matrices)
        patches = [one.patch.unknowns for one in self.terms]
        self.heat = Pattern(nodes, system.free, matrices, patches)
        strains = [one.strain.unknowns for one in self.pieces]
        self.motion = Pattern(displacements, system.movable, system.stiffness.matrices, strains)
        self.rows_at_once = 1 + _TOGETHER // (1 + len(self.heat.rows) + len(self.motion.rows))

    def stepper(self, case: Case) -> _Stepper:
        """Return that for the rows."""
        return _Stepper(self, case)

    def strains(self, case: Case) -> Floats:
        """Return the inelastic strain that a hundredth of each row's body passes at the end."""
        space, strains = self.system.space, np.zeros(case.rows)
        weights = MaterialPoints(space).rule(np.arange(len(space.materials))).weights
        for rows in self.batches(case):
            timeline = self.forcing.timeline(part := case.select(rows), case.scheme, True)
            if read := deque(self.stepper(part).march(timeline), 1)[0].equivalents:
                totals = read().reshape(len(rows), -1, 2).sum(axis=2)
                for row, own in zip(rows, totals, strict=True):
                    shares = weights[order := np.argsort(own)].cumsum() / weights.sum()
                    strains[row] = own[order[np.searchsorted(shares, 0.99)]]
        return strains


class _Stepper:
    """A `Stepper`. Each march keeps its own state, so that several can take turns."""

    def __init__(self, backend: Batched, case: Case) -> None:
        self._backend, self._case, self._system = backend, case, (system := backend.system)
        self._loads = Loads(system, backend.forcing.sources(case), case.values, case.rows)
        self._reference = np.full(case.rows, system.reference(case.values))[:, None]
        self._rows = np.arange(case.rows)
        self._is_coupled = system.specimen.conducts and bool(system.coupling.matrices)
        self._operands = {KINDS[one.kind].operand for one in case.layout.design.sensors}

    def march(self, timeline: Timeline, tally: Tally | None = None) -> Iterator[Fields]:
        """Yield the fields at t = 0 and after each step."""
        backend, system, case = self._backend, self._system, self._case
        audited = self._operands | {Operand.REACTION}
        with ExitStack() as stack:
            heat = stack.enter_context(closing(Heat(system, backend.heat, backend.terms, case)))
            motion: Hookean | Inelastic = (
                Inelastic(system, backend.motion, backend.pieces, case)
                if backend.pieces
                else Hookean(system, backend.motion, case)
            )
            stack.callback(motion.close)
            # The body takes up its initial temperature before anything else is done to it.
            nothing = dict.fromkeys(("displacement", "force"), 0 * motion.state)
            with np.errstate(all="ignore"):
                motion.begin((0.0, 0.0, 0.0, 0.0), nothing)
                motion.settle(self._rows, heat.temperatures, True)
            start, first = motion.fields(heat.temperatures, audited), motion.entropy(self._rows)
            yield start
            trend, steps = 0 * first, self._loads.by_step(timeline)
            for (length, loads), rule, weight in zip(
                steps, timeline.rules.tolist(), timeline.weights, strict=True
            ):
                before, heat.deformed = heat.deformed, heat.deformed + length * trend
                with np.errstate(all="ignore"):
                    motion.begin(rule, loads)
                    if system.specimen.conducts:
                        heat.begin(length, rule[2], rule[3], loads)
                    self._step(heat, motion, first)
                trend = (heat.deformed - before) / length if length else 0 * trend
                fields = motion.fields(heat.temperatures, audited if tally else self._operands)
                if tally:
                    heat.account(tally, weight)
                    motion.account(tally, start, fields, self._reference)
                yield fields

    def _step(self, heat: Heat, motion: Hookean | Inelastic, first: Floats) -> None:
        """Solve the two in turn, with Aitken's relaxation (Irons and Tuck, 1969)."""
        rows, conducts = self._rows, self._system.specimen.conducts
        if conducts:
            heat.solve(rows)
        relaxation, last = np.ones((len(rows), 1)), 0 * first
        for count in range(_MAX_PASSES if motion.state.size else 0):
            motion.settle(rows, heat.temperatures, not count)
            if not self._is_coupled:
                break
            misfit = (self._reference * (motion.entropy(rows) - first) - heat.deformed)[rows]
            if count:
                change = misfit - last[rows]
                secant = -(last[rows] * change).sum(axis=1) / np.square(change).sum(axis=1)
                proposed = np.nan_to_num(relaxation[rows, 0] * secant, nan=1)
                relaxation[rows, 0] = proposed.clip(*_RELAXATIONS)
            last[rows] = misfit
            heat.deformed[rows] += relaxation[rows] * misfit
            if not len(rows := heat.solve(rows)):
                break
        else:
            if motion.state.size:
                raise SolverError(
                    "the temperature and the deformation do not come to agree. Check the units of "
                    "the expansion, the stiffness and the heat capacity"
                )
        if conducts:
            heat.end()
