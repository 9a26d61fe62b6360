"""Studies of materials that yield, creep and melt, whose readings are known."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from tests.problems.generated.frame import PLANE, REVOLVED, SOLID, Trial

MODULUS = 2e11


def _bar(frame, material, top, design, reading, **more):
    """Return a bar along v that is free to contract, with these conditions on its top."""
    width = frame.uniform(0.2, 0.6)
    boundary = [{"where": frame.where("v", "==", 0.0), "fixed": ["y"]}]
    boundary += [{"where": frame.where("v", "==", 1.0), **top}]
    for axis, name in {PLANE: ["ux"], REVOLVED: [], SOLID: ["ux", "wz"]}[frame.space]:
        boundary.append({"where": frame.where(axis, "==", 0.0), "fixed": [name]})
    more |= {"hypothesis": "plane_stress"} if frame.space == PLANE else {}
    return frame.study(
        frame.script(frame.block(1, 0.0, width, 1.0)),
        design,
        reading,
        material={"youngs_modulus": MODULUS, "poisson_ratio": frame.uniform(0, 0.49)} | material,
        conducts=False,
        boundary=boundary,
        **more,
    )


def yield_and_back(frame):
    """A bar is pulled past its yield stress and pushed back. Its hardening is of both kinds."""
    frame, strength = replace(frame, angle=0.0), 10 ** frame.uniform(7.5, 8.7)
    isotropic, kinematic = (MODULUS * frame.uniform(0, 0.1) * frame.choose(0, 1) for _ in range(2))
    reach, stiff = frame.uniform(2, 6) * strength / MODULUS, MODULUS + isotropic + kinematic
    forward = (MODULUS * reach - strength) / stiff
    back = max(MODULUS * reach + (stiff - 2 * isotropic) * forward - strength, 0) / stiff
    material = {"yield_stress": f"{strength!r} + {isotropic!r} * plastic_strain"}
    travel = {
        "times": [0, 1, 1 + frame.feature],
        "values": [frame.size * reach * x for x in (0, 1, -1)],
    }
    gauge = {"position": frame.point(0.1, 0.5), "component": "yy"}
    text = _bar(
        frame,
        material | {"kinematic_modulus": kinematic},
        {"displacement": {"y": travel}},
        {"stress_sensors": [gauge], "times": [1.0, 2.0]},
        strength,
    )
    return Trial([text], [MODULUS * (reach - forward), MODULUS * (back - forward - reach)])


def primary_relaxation(frame):
    """A bar is stretched and held, and creeps at a power of the stress and of the time."""
    frame, power, aging = replace(frame, angle=0.0), frame.uniform(2, 8), frame.uniform(0.2, 1)
    rate = f"{aging * 1e8 / MODULUS!r} * (stress / 1e8) ** {power} * t ** {aging - 1!r}"
    times = np.array([frame.feature, 1.0, 10.0])
    text = _bar(
        frame,
        {"creep_rate": rate},
        {"displacement": {"y": frame.size * 1e8 / MODULUS}},
        {
            "stress_sensors": [{"position": frame.point(0.1, 0.5), "component": "yy"}],
            "times": list(times),
        },
        3e8,
    )
    return Trial([text], list(1e8 * (1 + (power - 1) * times**aging) ** (1 / (1 - power))))


def melting_front(frame):
    """A face melts a pure substance that starts below its melting point, as Neumann solved it."""
    if frame.space == SOLID:
        frame = replace(frame, space=PLANE, shift=(*frame.shift[:2], 0.0))
    depth, melting, latent = min(frame.feature, 0.05), frame.uniform(0, 0.5), frame.uniform(0.3, 3)

    def excess(speed):
        sides = (1 - melting) / special.erf(speed) - melting / special.erfc(speed)
        return sides * math.exp(-(speed**2)) - latent * speed * math.sqrt(math.pi)

    speed, share = optimize.brentq(excess, 1e-3, 3), frame.uniform(0.2, 0.7)
    text = frame.study(
        frame.script(frame.block(1, 0.0, 0.2, 1.0)),
        {
            "temperature_sensors": [frame.point(0.1, 2 * speed * share * depth)],
            "times": [depth**2 * frame.duration],
        },
        1.0,
        material={"latent_heat": 500 * latent, "solidus": melting, "liquidus": melting},
        precision=0.2,
        boundary=[{"where": frame.where("v", "==", 0.0), "temperature": 1.0}],
    )
    return Trial([text], [1 - (1 - melting) * special.erf(speed * share) / special.erf(speed)])
