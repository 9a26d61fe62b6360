"""Studies of mechanical tests, turned materials and their instruments, whose readings are known."""

import math
from dataclasses import replace

import numpy as np

from tests.problems.generated.frame import PLANE, REVOLVED, SOLID, Trial


def _plane(frame):
    """Return the frame with a thickness of its own, and the keys that state that."""
    depth = frame.uniform(0.01, 0.5) if frame.space == PLANE else 0.5
    return depth, {"thickness": depth * frame.size} if frame.space == PLANE else {}


def _area(frame, width, depth):
    """Return that of the section at one v, from u = 0 to `width`."""
    swept = frame.sweep(width / 2) if frame.space == REVOLVED else depth
    return width * swept * frame.size**2


def springs_in_series(frame):
    """A grip pulls a bar with a soft layer along v, and the load cell at its foot is read."""
    frame, width, low = replace(frame, angle=0.0), frame.uniform(0.2, 0.6), frame.uniform(0.1, 0.6)
    softer, (depth, keys) = min(1.0, frame.feature * frame.choose(1, 10, 1000)), _plane(frame)
    foot, grip = frame.where("v", "==", 0.0), frame.where("v", "==", 1.0)
    travel = 1e-3 * frame.size
    boundary = [
        {"where": foot, "fixed": list("xyz"[: 2 + (frame.space == SOLID)])},
        {"where": grip, "displacement": {"y": travel}},
    ]
    layer = frame.between("v", low, low + frame.feature)
    region = [{"where": layer, "youngs_modulus": softer * 2e11}]
    force = 2e8 * _area(frame, width, depth) / (1 + frame.feature * (1 / softer - 1))
    design = {"force_sensors": [{"over": one, "component": "y"} for one in (foot, grip)]}
    design["stress_sensors"] = [{"position": frame.point(width / 2, 0.05), "component": "yy"}]
    stress = force / _area(frame, width, depth)
    text = frame.study(
        frame.script(frame.block(1, 0.0, width, 1.0)),
        design | {"times": [1.0]},
        {"force": force, "stress": stress},
        material={"youngs_modulus": 2e11, "poisson_ratio": 0.0},
        conducts=False,
        boundary=boundary,
        region=region,
        **keys,
    )
    return Trial([text], [-force, force, stress])


def off_axis_tension(frame):
    """A sheet is pulled along v, at an angle to its fibres, under a camera and an extensometer."""
    frame = replace(frame, space=PLANE, angle=0.0, shift=(*frame.shift[:2], 0.0))
    width, angle, (depth, keys) = frame.uniform(0.2, 0.6), frame.uniform(-90, 90), _plane(frame)
    e1, e2, shear, ratio = 1.5e11, 10 ** frame.uniform(9.7, 11), 5e9, frame.uniform(0, 0.9)
    s, c = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    axes = np.array([[c, -s], [s, c]])
    (along, across), (_, last) = axes.T @ np.diag([0, 1e8]) @ axes
    own = [[(along - ratio * last) / e1, across / (2 * shear)], [0, last / e2 - ratio * along / e1]]
    strain = axes @ (np.triu(own) + np.triu(own, 1).T) @ axes.T
    foot = frame.where("v", "==", 0.0)
    boundary = [
        {"where": foot, "fixed": ["y"]},
        {"where": f"{foot} and {frame.where('u', '==', 0.0)}", "fixed": ["x"]},
        {"where": frame.where("v", "==", 1.0), "force": [0, 1e8 * _area(frame, width, depth)]},
    ]
    camera = {"field": "strain", "min": frame.point(0.08, 0.3), "max": frame.point(0.08, 0.65)}
    camera |= {"pitch": 0.3 * frame.size, "window": min(frame.feature, 0.1) * frame.size}
    ends = [frame.point(0.0, 0.2), frame.point(0.15, 0.4)]
    material = {"youngs_modulus": [e1, e2], "shear_modulus": shear, "poisson_ratio": ratio}
    text = frame.study(
        frame.script(frame.block(1, 0.0, width, 1.0)),
        {"strain_sensors": [{"between": ends}], "cameras": [camera], "times": [1.0]},
        strain[1, 1],
        material=material | {"orientation": angle},
        conducts=False,
        boundary=boundary,
        hypothesis="plane_stress",
        **keys,
    )
    line, pixels = np.array([0.6, 0.8]), np.repeat(strain[[0, 1, 0], [0, 1, 1]], 2)
    return Trial([text], [line @ strain @ line, *pixels])


def heater_in_watts(frame):
    """A layer across a bar gives a stated power, all of which leaves through the cooled foot."""
    width, low, (depth, keys) = frame.uniform(0.2, 0.6), frame.uniform(0.1, 0.6), _plane(frame)
    foot, layer = frame.where("v", "==", 0.0), frame.between("v", low, low + frame.feature)
    power = frame.flux * _area(frame, width, depth)
    design = {"temperature_sensors": [{"over": layer}], "heat_flux_sensors": [{"over": foot}]}
    text = frame.study(
        frame.script(frame.block(1, 0.0, width, 1.0)),
        design | {"times": [100 * frame.duration]},
        {"temperature": low, "heat_flux": frame.flux},
        boundary=[{"where": foot, "temperature": 0.0}],
        region=[{"where": layer, "heat_rate": power}],
        **keys,
    )
    return Trial([text], [low + frame.feature / 3, -frame.flux])


def turned_conductivity_in_t(frame):
    """A steady flux runs along fibres whose conductivity rises with T, as Kirchhoff solved it."""
    if frame.space == SOLID:
        frame = replace(frame, space=PLANE, shift=(*frame.shift[:2], 0.0))
    width, rise, v = frame.uniform(0.2, 0.6), frame.uniform(0.1, 2), frame.uniform(0.3, 1)
    material = {"conductivity": [f"conductivity * (1 + {rise} * T)", "conductivity / 5"]}
    text = frame.study(
        frame.script(frame.block(1, 0.0, width, 1.0)),
        {"temperature_sensors": [frame.point(width / 2, v)], "times": [100 * frame.duration]},
        1.0,
        material=material | {"orientation": 90 + math.degrees(frame.angle)},
        precision=0.02,
        boundary=[
            {"where": frame.where("v", "==", 0.0), "temperature": 0.0},
            {"where": frame.where("v", "==", 1.0), "heat_flux": frame.flux},
        ],
    )
    return Trial([text], [(math.sqrt(1 + 2 * rise * v) - 1) / rise])
