"""Check a solve from outside: its loads against the stated ones, its energy, and its forces.

Levels that agree can all miss a load, or all lose heat to rounding. These sums cannot. Amounts are
of the whole body: with its thickness in a plane, and with a full turn about an axis.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fem.formulas import Values
from fem.keys import AXES
from fem.loads.sites import Applied
from fem.loads.sources import Source
from fem.loads.totals import LoadIntegral, moves, moving_doses
from fem.specimen import breadth
from meshes.simplex import Floats

if TYPE_CHECKING:
    from fem.discrete.system import System

#: A relative difference above this is told, and one above the second leaves no ground for a bound.
NOTICEABLE, HOPELESS = 1e-3, 0.2

#: The ways in which nonlinear terms take heat from a node: through the body, or out of it.
LOSSES = ("conduction", "convection", "radiation")


@dataclass
class Tally:
    """The sums of one row's solve, up to its last step. They are linear in the solution.

    Attributes
    ----------
    rise, displacement
        Of the unknowns, since t = 0.
    exposure
        The integral of `rise` over time.
    absorbed, lost
        The heat that the nonlinear terms have stored at each node, and taken by each of `LOSSES`.
    inelastic
        The inner forces, less those of Hooke's law.
    strongest
        The largest sum of forces that an inelastic body has felt.
    doses, loads, peaks : (columns of the timeline's loads,)
        Their integrals over time, their last values, and their largest magnitudes.
    """

    rise: Floats
    displacement: Floats
    exposure: Floats
    absorbed: Floats
    lost: Floats
    inelastic: Floats
    strongest: Any
    doses: Floats
    loads: Floats
    peaks: Floats

    def lose(self, way: str, heat: Floats) -> None:
        """Count heat that each node has lost in one of the ways of `LOSSES`."""
        self.lost[LOSSES.index(way)] += heat

    def __add__(self, other: Tally) -> Tally:
        return Tally(*map(operator.add, vars(self).values(), vars(other).values()))

    def __rmul__(self, factor: float) -> Tally:
        return Tally(*(factor * one for one in vars(self).values()))


class Total(NamedTuple):
    """A load, integrated over its group and over time: as stated, and as the elements got it."""

    name: str
    stated: float
    received: float
    mismatch: float


class Balance(NamedTuple):
    """The sums of one solve, at its last reading.

    Attributes
    ----------
    heat
        What has entered the body, by its way in.
    stored
        What the body has taken up, the work of its thermal expansion included.
    applied, supports
        The total force of the loads and of the supports along each axis, where it deforms.
    hottest
        The largest change of temperature anywhere.
    doubt, cause
        The largest relative difference among all these, and a sentence on it.
    """

    time: float
    loads: list[Total]
    heat: dict[str, float]
    stored: float
    applied: dict[str, float]
    supports: dict[str, float]
    hottest: float
    doubt: float
    cause: str

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain data."""
        data = self._asdict() | {"loads": [total._asdict() for total in self.loads]}
        del data["cause"]
        return data


def compute_balance(
    system: System,
    sources: Sequence[Source],
    values: Values,
    end: float,
    tally: Tally,
    stated: Callable[[Applied], LoadIntegral],
) -> Balance:
    """Return the balance of one row of `values`. `stated` integrates a load as it is written."""
    extent = float(breadth(system.specimen)(values))
    starts = np.cumsum([len(source.vectors) for source in sources])[:-1]
    amplitudes = [source.amplitudes(values, 1)[0] for source in sources]

    def by_source(columns: Floats) -> list[Floats]:
        pairs = zip(amplitudes, np.split(columns, starts), strict=False)
        return [extent * amplitude * own for amplitude, own in pairs]

    doses, loads, peaks = map(by_source, (tally.doses, tally.loads, tally.peaks))
    totals = [
        _compare(source, values, end, dose, extent * amplitude, stated(source.applied))
        for source, dose, amplitude in zip(sources, doses, amplitudes, strict=True)
        if source.applied
    ]
    tally = extent * tally
    heat, stored, lost = _energy(system, sources, values, tally, doses, peaks)
    applied, supports, unheld = _forces(system, sources, values, tally, loads)

    hottest = float(np.abs(tally.rise).max()) / extent
    doubts = [
        (
            total.mismatch,
            f"the load {total.name} comes to {total.stated:.6g} as it is stated, and the model "
            f"receives {total.received:.6g}. Draw its outline in the geometry, give its course in "
            "time as a pulse or a table, or make it wider",
        )
        for total in totals
    ]
    remedy = "Very thin cells are the usual cause: replace a thin layer by a contact resistance"
    doubts.append((lost, f"the energy is out of balance by {lost:.1e} of itself. {remedy}"))
    doubts.append((unheld, f"the forces are out of balance by {unheld:.1e} of them. {remedy}"))
    return Balance(end, totals, heat, stored, applied, supports, hottest, *max(doubts))


def _compare(
    source: Source,
    values: Values,
    end: float,
    dose: Floats,
    amplitude: Floats,
    stated: LoadIntegral,
) -> Total:
    assert source.applied is not None
    if moves(source.applied.schedule):  # Both sides take the same rule in time.
        dose = amplitude * moving_doses(source.history, values, end)
    factor = float(source.factor(values))
    received = float(dose @ source.totals[:, 0]) / factor if factor else stated.value
    difference = abs(received - stated.value) + stated.error
    # What counts is the share of what the readings respond to, which is what was received.
    mismatch = _share(difference, stated.magnitude - abs(received - stated.value))
    return Total(source.applied.name, stated.value, received, mismatch)


def _energy(
    system: System,
    sources: Sequence[Source],
    values: Values,
    tally: Tally,
    doses: Sequence[Floats],
    peaks: Sequence[Floats],
) -> tuple[dict[str, float], float, float]:
    """Return the heat that has entered and that is stored, and their relative difference."""
    if not system.specimen.conducts:
        return {}, 0.0, 0.0
    capacity, conduction, _, coupling = (one.weights(values)[0] for one in system.operators)
    rise, exposure = tally.rise[None], tally.exposure[None]
    warming = system.capacity.times(capacity, np.vstack([rise, np.ones_like(rise)]))
    expansion = system.coupling.times(coupling, tally.displacement[None], transposed=True)
    stored = warming[0] + system.reference(values) * expansion[0] + tally.absorbed

    heat: dict[str, float] = {}
    supplied, hottest = np.zeros(len(stored)), np.abs(tally.rise).max()
    if (convection := system.convection).matrices:
        heat["convection"] = -convection.times(convection.weights(values)[0], exposure).sum()
    scale = abs(heat.get("convection", 0.0)) + np.abs(tally.lost[1:]).sum()
    for source, dose, peak in zip(sources, doses, peaks, strict=True):
        if source.kind == "heat":
            is_heater = source.applied and source.applied.key != "ambient"
            name = source.applied.name if source.applied and is_heater else "convection"
            supplied += (nodal := dose @ source.vectors)
            heat[name], scale = heat.get(name, 0.0) + nodal.sum(), scale + np.abs(nodal).sum()
        elif source.kind == "temperature":
            hottest = max(hottest, np.abs(peak @ source.vectors).max())
    for way in {condition.key.name: None for condition, *_ in system.exchangers}:
        heat[way] = heat.get(way, 0.0) - tally.lost[LOSSES.index(way)].sum()
    if len(system.free) < len(stored):  # What the equations of the held nodes lack, they are given.
        lacking = stored + system.conduction.times(conduction, exposure)[0] + tally.lost.sum(axis=0)
        reactions = np.delete(lacking - supplied, system.free)
        heat["prescribed temperatures"], scale = reactions.sum(), scale + np.abs(reactions).sum()
    scale = max(scale, np.abs(stored).sum(), hottest * warming[1].sum())
    lost = _share(abs(sum(heat.values()) - stored.sum()), scale)
    return {name: float(amount) for name, amount in heat.items()}, float(stored.sum()), lost


def _forces(
    system: System,
    sources: Sequence[Source],
    values: Values,
    tally: Tally,
    loads: Sequence[Floats],
) -> tuple[dict[str, float], dict[str, float], float]:
    """Return the force of the loads and of the supports, and their relative difference."""
    if not len(tally.displacement):
        return {}, {}, 0.0
    dim = system.space.mesh.dim
    thermal = system.coupling.times(system.coupling.weights(values)[0], tally.rise[None])[0]
    inner = system.stiffness.times(system.stiffness.weights(values)[0], tally.displacement[None])
    applied, outer, scale = np.zeros(dim), np.zeros(len(thermal)), np.abs(thermal).sum()
    for source, load in zip(sources, loads, strict=True):
        if source.kind == "force":
            applied += load @ source.totals[:, 1:]
            outer += load @ source.vectors
            scale += np.abs(load @ source.vectors).sum()
    reactions = inner[0] - thermal + tally.inelastic - outer
    reactions[system.movable] = 0.0
    axis_of = np.zeros(len(reactions), int)
    axis_of[system.node_unknowns] = np.arange(dim)
    supports = np.bincount(axis_of, reactions, dim)
    scale = max(scale, np.abs(reactions).sum(), tally.strongest)
    axes = [1] if system.space.is_axisymmetric else list(range(dim))
    return (
        {AXES[axis]: float(applied[axis]) for axis in axes},
        {AXES[axis]: float(supports[axis]) for axis in axes},
        _share(np.abs(applied + supports)[axes].max(), scale),
    )


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else math.inf if part else 0.0
