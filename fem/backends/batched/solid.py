"""One material's stress at its quadrature points, through the steps of one solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem.backends.batched.patch import Patch
from fem.backends.batched.terms import columns
from fem.backends.case import Case
from fem.discrete.points import MaterialPoints
from fem.discrete.system import System
from fem.errors import MaterialFailure, require_reached
from fem.formulas import Formula
from fem.formulas.program import Program
from fem.keys import STATES, TEMPERATURE, TIME
from fem.materials import returning
from fem.materials.law import local
from fem.materials.material import Material
from fem.materials.tensors import VOIGT, ZERO, Matrix, components, dot
from meshes.simplex import Floats, Indices

_FAULTS = {
    returning.SOFTENS: "the material softens: its yield_stress falls as the plastic strain grows, "
    "so the strain gathers in a band whose width the mesh decides. Keep the hardening at 0 or "
    "above, in the formula and in the prior",
    returning.NO_STRENGTH: "the yield_stress is not above 0 in a state that the body reaches. Give "
    "its formula a floor with max(), or heat and load the body less",
    returning.NO_RATE: "the creep_rate is negative or has no value in a state that the body "
    "reaches. Give its formula a floor with max(), or narrow the prior",
}


class Piece(NamedTuple):
    """The cells of one material, with the strain by modes and the temperature at their points."""

    material: Material
    cells: Indices
    strain: Patch
    temperature: Patch

    @classmethod
    def of(cls, system: System, material: Material, cells: Indices) -> Piece:
        """Tabulate them. Where the material flows, the volume is projected (Hughes, 1980)."""
        space, dim = system.space, system.setting.dim
        rule = (points := MaterialPoints(space)).rule(cells)
        scalar = Patch.of(space, rule, has_gradient=True)
        values, gradients = scalar.table[:, :, :1], scalar.table[:, :, 1:]
        voigt = np.zeros((*scalar.unknowns.shape, dim, len(components(dim)), rule.where.shape[1]))
        for place, (i, j) in enumerate(VOIGT[one] for one in components(dim)):
            if j < dim:
                voigt[:, :, i, place] = gradients[:, :, j]
                voigt[:, :, j, place] = gradients[:, :, i]
        if space.is_axisymmetric:
            voigt[:, :, 0, 2] = values[:, :, 0] / rule.points[:, 0].reshape(len(cells), 1, -1)
        table = returning.modes(system.setting) @ voigt.reshape(len(cells), -1, *voigt.shape[3:])
        if material.laws.has_history and system.setting.hypothesis != "plane_stress":
            table[:, :, 0] = table[:, :, 0] @ points.volume_projection(scalar.weights)
        unknowns = system.node_unknowns[scalar.unknowns]
        strain = Patch(unknowns.reshape(len(cells), -1).astype(np.int64), table, scalar.weights)
        return cls(material, cells, strain, scalar._replace(table=values.copy()))


class Solid:
    """An elastic material, whose stiffness and expansion may depend on T.

    Attributes
    ----------
    strains, stresses, tangents
        By modes, as in `Patch`. The strains are less the thermal one.
    """

    def __init__(self, system: System, piece: Piece, case: Case) -> None:
        self.piece, self._values, law = piece, columns(case, 2), piece.material.laws.elasticity
        self.strains, self.stresses = (piece.strain.make_fields(case.rows) for _ in range(2))
        self.tangents = piece.strain.make_tangents(case.rows)
        self._temperatures = piece.temperature.make_fields(case.rows)
        self._values[TEMPERATURE] = self._temperatures[:, :, 0]
        self._checked = [one for one in piece.material.quantities() if TEMPERATURE in one[1].names]
        self._modes, self._places = returning.modes(system.setting), components(system.setting.dim)
        free = [law.free_strain[place] for place in self._places]
        self._expansion = [dot(map(Formula, row), free) for row in self._modes.tolist()]
        self._stiffness: Matrix = law.response(system.setting).stiffness
        self._free = np.zeros_like(self.strains)

    def begin(self, start: float, end: float, span: float, carry: float) -> None:
        """Turn to a step, or to a stage of the step from `start` to `end`."""

    def warm(self, rows: Indices, temperatures: Floats) -> None:
        """Take in the nodes' temperatures."""
        self.piece.temperature.interpolate(rows, temperatures, self._temperatures)
        for key, formula in self._checked:
            require_reached(key, formula, self._values)
        for mode, formula in enumerate(self._expansion):
            self._free[:, :, mode] = formula(self._values)
        self._thermal = self._free * self._temperatures
        self._set_properties()

    def load(self, rows: Indices, displacements: Floats) -> None:
        """Find the stresses and their tangents."""
        self.piece.strain.interpolate(rows, displacements, self.strains)
        self.strains[rows] -= self._thermal[rows]
        self._set_stresses(rows)

    def add_entropy(self, rows: Indices, out: Floats) -> None:
        """Add each node's share of the stress times the expansion."""
        work = (self._free * self.stresses).sum(axis=2, keepdims=True)
        self.piece.temperature.integrate(rows, work, out)

    def check(self, rows: Indices) -> None:
        """Raise `MaterialFailure` if a law has failed."""

    def elastic_share(self) -> Floats:
        """Return about the largest elastic strain over the largest strain, for each row."""
        return np.ones(len(self.strains))

    def voigt_stresses(self) -> Floats:
        """Return (rows, cells, Voigt's components, points)."""
        return np.asarray(self._modes.T @ self.stresses)

    def equivalents(self) -> Floats:
        """Return the equivalent plastic strain and creep strain: (rows, cells, points, 2)."""
        return np.zeros((*self._temperatures[:, :, 0].shape, 2))

    def _set_properties(self) -> None:
        self.tangents[:], back = 0.0, np.linalg.pinv(self._modes)
        for i, j in np.ndindex(len(self._places), len(self._places)):
            if entry := self._stiffness[self._places[i]][self._places[j]]:
                value = np.broadcast_to(entry(self._values), self._temperatures[:, :, 0].shape)
                self.tangents += value[:, :, None, None] * np.outer(back[i], back[j])[..., None]

    def _set_stresses(self, rows: Indices) -> None:
        self.stresses[rows] = (self.tangents[rows] * self.strains[rows, :, None]).sum(axis=3)


class Flowing(Solid):
    """An isotropic material that yields or creeps."""

    def __init__(self, system: System, piece: Piece, case: Case) -> None:
        super().__init__(system, piece, case)
        laws = piece.material.laws
        plasticity = laws.plasticity
        self._creep = creep = laws.creep
        is_thin = system.setting.hypothesis == "plane_stress"
        lam, mu, *_ = piece.material.moduli(is_thin)
        first = 2 / 3 * (lam + mu) if is_thin else 3 * lam + 2 * mu
        given = [first, 2 * mu, 2 / 3 * plasticity.kinematic if plasticity else ZERO]
        formulas = [law.formula if law else ZERO for law in (plasticity, creep)]
        self._program = program = Program(formulas, list(map(local, STATES)), given)
        pairs = zip(program.codes, (plasticity, creep), strict=True)
        self._codes = [code if law else code[:0] for code, law in pairs]
        self._registers = np.zeros((program.registers, 3))
        self._registers[:2, 1] = self._registers[2, 2] = 1.0

        rows, cells, count, points = self.strains.shape
        is_uneven = any(TEMPERATURE in one.names for one in program.constants)
        shape = (cells, points) if is_uneven else (1, 1)
        self._constants = np.zeros((rows, *shape, len(program.constants)))
        state = rows, cells, points, returning.SCALARS + 2 * count
        self._old, self._new = np.zeros((2, *state))
        self._gains, self._lengths = np.zeros((*state[:3], 2)), (0.0, 0.0)
        self._work, self._faults = np.zeros((returning.WORK_ROWS, count)), np.zeros(rows, np.int64)
        self._columns = columns(case, 1)

    def begin(self, start: float, end: float, span: float, carry: float) -> None:
        """Carry on the flow of the stage before."""
        earlier, last = self._lengths
        self._lengths = last, span * (1 + carry)
        # Steps that climb a jump take no time, but are staged like the others.
        pace = earlier / last if last else (1 + carry) * (earlier == 0)
        last_state, old, gains = (
            x.reshape(-1, x.shape[-1]) for x in (self._new, self._old, self._gains)
        )
        returning.start_stage(last_state, old, gains, span, carry, pace)
        if self._creep and not carry:
            means = self._creep.means(self._columns, start, end)
            self._values |= {name: mean[..., None] for name, mean in means.items()}
        self._values[TIME] = np.array(end if carry else start + span)

    def check(self, rows: Indices) -> None:
        """Name the fault of the last return."""
        if fault := self._faults[rows].max():
            raise MaterialFailure(_FAULTS[fault])

    def elastic_share(self) -> Floats:
        """Take the shear modulus for all modes."""
        stress, strain = (np.abs(x).max(axis=(1, 2, 3)) for x in (self.stresses, self.strains))
        return np.asarray(stress / strain / self._constants[:, 0, 0, returning.SHEAR])

    def equivalents(self) -> Floats:
        """Return those of the last return."""
        return self._new[..., : returning.CREPT + 1]

    def _set_properties(self) -> None:
        for index, formula in enumerate(self._program.constants):
            self._constants[..., index] = formula(self._values)

    def _set_stresses(self, rows: Indices) -> None:
        constants = self._constants.reshape(len(self._new), -1, self._constants.shape[-1])
        strength, rate = self._codes
        returning.return_points(
            rows,
            self.strains,
            constants,
            self._old,
            self._new,
            self.stresses,
            self.tangents,
            strength,
            rate,
            self._registers,
            self._work,
            self._faults,
        )
