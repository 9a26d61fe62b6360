"""The return mapping of von Mises plasticity and creep, with its consistent tangent.

It follows Simo and Hughes (1998), in the `modes` in which an isotropic stiffness is diagonal. Plane
stress then differs from the other hypotheses in one modulus only. With two multipliers, a step adds
``a * (s - back)`` to the plastic strain and ``b * s`` to the creep strain, for the deviator s. Each
multiplier is the root of one equation, found by Newton's method within a bracket.
"""

from __future__ import annotations

import math

import numpy as np

from fem.formulas.program import run
from fem.materials.law import Setting
from fem.materials.tensors import components
from meshes.simplex import Floats, Indices
from oed.arrays import compiled

#: A point's state is the two equivalent strains, the same before this stage, the last b per unit
#: time, the time that it creeps for, and then the two strains by mode.
PLASTIC, CREPT, _START, _, _GUESS, _SPAN, SCALARS = range(7)

#: Its constants start with the first mode's modulus, the others', and the back stress's.
_FIRST, SHEAR, _BACK = range(3)

#: The registers start with the plastic strain, the stress and the creep strain.
VARIABLES = 3

#: What can be wrong with a law.
SOUND, SOFTENS, NO_STRENGTH, NO_RATE = range(4)

#: The rows of a point's scratch space. Each has an entry for each mode.
_MODULUS, _TRIAL, _OLD_BACK, _RELATIVE, _STRESS, _DIAGONAL, _NORMAL, _ALONG, WORK_ROWS = range(9)

_TOLERANCE, _MAX_ITERATIONS = 1e-11, 200

#: The tangent keeps this share of the elastic one, so that a collapse shows as a large strain.
_LEAST_STIFFNESS = 1e-9


def modes(setting: Setting) -> Floats:
    """Return the matrix from Voigt's strains to the modes. Its transpose gives Voigt's stresses.

    The first mode is the volume, and the others are an orthonormal basis of deviators. In plane
    stress the first is the area instead, scaled so that its stress is a part of the deviator too.
    """
    table = np.eye(len(components(setting.dim))) / math.sqrt(2)
    table[:3, :3] = np.array([[1, 1, 1], [1, 1, -2], [1, -1, 0]]) / np.sqrt([[3], [6], [2]])
    if setting.hypothesis != "plane_stress":
        return table
    table[1, :3] = math.sqrt(1.5) * np.array([1, 1, 0])
    return table[1:]


@compiled
def start_stage(
    last: Floats, old: Floats, gains: Floats, span: float, carry: float, pace: float
) -> None:
    """Turn `old` from the state that the `last` stage started from into that of the next.

    A second stage carries on the flow of the first, which gives second order (Buttner and Simeon,
    2002). Flow cannot be taken back, so where its rate has just changed much, the stage is an Euler
    step instead. `gains` keeps the equivalent strains' last changes, and `pace` is the length of
    the stage before the last over that of the last. All arrays have a row for each point.
    """
    count = (last.shape[1] - SCALARS) // 2
    for point in range(len(last)):
        for law in range(2):
            gain, share = last[point, law] - last[point, _START + law], 0.0
            if carry and gain * pace > 0 and gains[point, law] > 0:
                ratio = gain * pace / gains[point, law]
                share = carry * min(max(3 - max(ratio, 1 / ratio), 0.0), 1.0)
            gains[point, law], last[point, _START + law] = gain, last[point, law]
            old[point, law] = last[point, law] + share * gain
            for i in range(SCALARS + law * count, SCALARS + (law + 1) * count):
                old[point, i] = last[point, i] + share * (last[point, i] - old[point, i])
        old[point, _SPAN] = span * (1 + carry - share)


@compiled
def return_points(
    rows: Indices,
    strains: Floats,
    constants: Floats,
    old: Floats,
    new: Floats,
    stresses: Floats,
    tangents: Floats,
    strength: Indices,
    rate: Indices,
    registers: Floats,
    work: Floats,
    faults: Indices,
) -> None:
    """Write the state after a step, the stress and its tangent, at all points of some `rows`.

    Parameters
    ----------
    strains, stresses : (rows, cells, modes, points)
        The strains are less the thermal one.
    constants : (rows, cells * points or 1, constants)
    old, new : (rows, cells, points, state)
    tangents : (rows, cells, modes, modes, points)
    strength, rate
        Codes of a `Program`, which are empty for a law that the material lacks.
    """
    _, cells, count, points = strains.shape
    first = 0 if count == 3 else 1  # The volume does not flow.
    for row in rows:
        faults[row] = SOUND
        for cell in range(cells):
            for point in range(points):
                place = cell * points + point
                if place < constants.shape[1]:
                    for index in range(constants.shape[2]):
                        registers[VARIABLES + index, 0] = constants[row, place, index]
                before, after = old[row, cell, point], new[row, cell, point]
                back = registers[VARIABLES + _BACK, 0]
                for i in range(count):
                    modulus = registers[VARIABLES + (SHEAR if i else _FIRST), 0]
                    plastic, crept = before[SCALARS + i], before[SCALARS + count + i]
                    work[_MODULUS, i] = work[_DIAGONAL, i] = modulus
                    work[_TRIAL, i] = modulus * (strains[row, cell, i, point] - plastic - crept)
                    work[_STRESS, i], work[_OLD_BACK, i] = work[_TRIAL, i], back * plastic
                    work[_RELATIVE, i] = work[_NORMAL, i] = work[_ALONG, i] = 0.0
                a, b, yielding, creeping, fault = _return(
                    work, first, back, before, after, strength, rate, registers
                )
                faults[row] = max(faults[row], fault)
                for i in range(count):
                    stress = stresses[row, cell, i, point] = work[_STRESS, i]
                    if i >= first:
                        after[SCALARS + i] = before[SCALARS + i] + a * work[_RELATIVE, i]
                        after[SCALARS + count + i] = before[SCALARS + count + i] + b * stress
                    for j in range(count):
                        entry = yielding * work[_NORMAL, i] * work[_NORMAL, j]
                        entry += creeping * work[_ALONG, i] * work[_ALONG, j]
                        tangents[row, cell, i, j, point] = -entry
                    least = _LEAST_STIFFNESS * work[_MODULUS, i]
                    tangents[row, cell, i, i, point] += work[_DIAGONAL, i] + least


@compiled
def _return(
    work: Floats,
    first: int,
    back: float,
    before: Floats,
    after: Floats,
    strength: Indices,
    rate: Indices,
    registers: Floats,
) -> tuple[float, float, float, float, int]:
    """Return a, b, the weights of the tangent's two dyads, and any fault.

    The creep equation is solved in logarithms, in which a power law is nearly a straight line.
    """
    count, span = work.shape[1], before[_SPAN]
    creeps = len(rate) > 0 and span > 0
    b, low, high, creeping = after[_GUESS] * span if creeps else 0.0, 0.0, math.inf, 0.0
    a, yielding, fault = 0.0, 0.0, SOUND
    after[CREPT] = before[CREPT]
    for iteration in range(_MAX_ITERATIONS):
        a, yielding, fault = _yield(work, first, back, b, before, after, strength, registers)
        square, projection, stiffness = 0.0, 0.0, 0.0
        for i in range(first, count):
            square += 1.5 * work[_STRESS, i] ** 2
            projection += work[_NORMAL, i] * work[_STRESS, i]
        if not (creeps and 0 < square < math.inf):
            return a, 0.0, yielding, 0.0, fault
        for i in range(first, count):
            work[_ALONG, i] = work[_DIAGONAL, i] * work[_STRESS, i]
            work[_ALONG, i] -= yielding * projection * work[_NORMAL, i]
            stiffness += 1.5 * work[_ALONG, i] * work[_STRESS, i] / square
        mises = math.sqrt(square)
        gain = 2 / 3 * b * mises
        after[CREPT] = before[CREPT] + gain
        registers[1, 0], registers[2, 0] = mises, max(after[CREPT], 1e-100)
        speed, by_stress, by_strain = run(rate, registers)
        if not speed >= 0:
            return a, b, yielding, 0.0, NO_RATE
        wanted = span * speed
        if b == 0:
            if wanted * work[_MODULUS, count - 1] < 1e-30 * mises:
                break
            b = min(1.5 * wanted / mises, 1 / work[_MODULUS, count - 1])
            continue
        if wanted == 0 and not iteration:  # The guess is from a stress above a threshold.
            b = 0.0
            continue
        own = 1 - gain * by_strain / speed
        power = mises * by_stress / speed - own
        slope, misfit = own + power * b * stiffness, math.log(gain / wanted)
        creeping = 1.5 * power * b / square / slope if slope > 0 else 0.0
        if abs(misfit) < _TOLERANCE or high - low < _TOLERANCE * low:
            break
        low, high = (low, b) if misfit > 0 else (b, high)
        b = _within(b * math.exp(min(-misfit / slope, 8.0)), low, high)
    after[_GUESS] = b / span
    return a, b, yielding, creeping, fault


@compiled
def _yield(
    work: Floats,
    first: int,
    back: float,
    b: float,
    before: Floats,
    after: Floats,
    strength: Indices,
    registers: Floats,
) -> tuple[float, float, int]:
    """Return a for a given b, the weight of its dyad, and any fault. Leave the stress in `work`.

    The yield stress over the von Mises stress is linear in a if the hardening is linear.
    """
    a, low, high, weight, fault = 0.0, 0.0, math.inf, 0.0, SOUND
    for _ in range(_MAX_ITERATIONS):
        square, falling = 0.0, 0.0
        for i in range(first, work.shape[1]):
            kept = 1 / (1 + work[_MODULUS, i] * b)
            modulus = kept * work[_MODULUS, i]
            share = 1 / (1 + a * (back + modulus))
            relative = work[_RELATIVE, i] = share * (kept * work[_TRIAL, i] - work[_OLD_BACK, i])
            work[_STRESS, i] = kept * work[_TRIAL, i] - modulus * a * relative
            work[_DIAGONAL, i] = modulus * share * (1 + a * back)
            work[_NORMAL, i] = modulus * share * relative
            square += 1.5 * relative**2
            falling += relative**2 * (back + modulus) * share
        if not len(strength):
            break
        mises = math.sqrt(square)
        registers[0, 0] = after[PLASTIC] = before[PLASTIC] + 2 / 3 * a * mises
        limit, hardening, _ = run(strength, registers)
        fault = SOUND if limit > 0 else NO_STRENGTH
        if fault or (a == 0 and not mises > limit * (1 + _TOLERANCE)):
            weight = 0.0
            break
        if hardening + 1.5 * back < -1e-9 * work[_MODULUS, first]:
            fault = SOFTENS
        if fault or not hardening < math.inf:
            hardening = 0.0
        rest, misfit = 1 - 2 / 3 * hardening * a, limit / mises - 1
        weight = rest / (rest * falling + 4 / 9 * hardening * square)
        if abs(misfit) < _TOLERANCE or high - low < _TOLERANCE * low:
            break
        low, high = (low, a) if misfit > 0 else (a, high)
        slope = 2 / 3 * hardening + 1.5 * falling / square * (rest + misfit)
        a = _within(a - misfit / slope, low, high)
    return a, weight, fault


@compiled
def _within(proposal: float, low: float, high: float) -> float:
    """Return Newton's proposal if it lies in the bracket, and else a point that narrows that."""
    if low < proposal < high:
        return proposal
    return high / 16 if low == 0 else 16 * low if high == math.inf else math.sqrt(low * high)
