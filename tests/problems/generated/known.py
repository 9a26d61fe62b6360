"""Answers from energy balances, resistances in series, statics and Green's functions."""

import math
from dataclasses import replace

from scipy import integrate

from tests.problems.generated.frame import PLANE, REVOLVED, SOLID, Trial

#: After so many diffusion times an insulated block has one temperature, to rounding.
SETTLED = 8.0


def _insulated(frame, height, power, load, key, where, course=None):
    """Heat a block with a `load` formula that brings `power`, so that it ends 10 degrees warmer."""
    dose, timing = course or (1.0, None)
    scale = 10 * frame.sweep(0.5) * height / (power * dose) * frame.flux
    value = f"{scale / frame.size if key == 'heat_source' else scale!r} * {load}"
    stated = f"{value} * {timing}" if timing else {"value": value, "until": frame.duration}
    table = {"region" if key == "heat_source" else "boundary": [{"where": where, key: stated}]}
    design = {
        "temperature_sensors": [frame.point(0.9, 0.9 * height)],
        "times": [SETTLED * frame.duration],
    }
    return Trial(
        [frame.study(frame.script(frame.block(1, 0.0, 1.0, height)), design, 10, **table)], [10.0]
    )


def _stretch(frame):
    """Return where a feature starts and ends: inside, or at the very edge."""
    start = frame.choose(frame.uniform(0.1, 0.6), frame.uniform(0.1, 0.6), 0.0)
    return start, start + frame.feature


def heated_patch(frame):
    (low, high), depth = _stretch(frame), 0.5
    where = f"{frame.where('v', '==', 0.0)} and {frame.between('u', low, high)}"
    if frame.space == SOLID and frame.random.random() < 0.5:
        where, depth = (
            f"{where} and {frame.between('w', 0.15, 0.15 + frame.feature)}",
            frame.feature,
        )
    area = frame.feature * frame.sweep((low + high) / 2, depth)
    return _insulated(frame, frame.uniform(0.2, 1), area, "1", "heat_flux", where)


def heated_plane(frame):
    """A foil on a plane that is not drawn, over all of it or a part."""
    height, u = frame.uniform(0.4, 1), frame.choose(0.5, 0.25, frame.uniform(0.1, 0.8))
    where, extent = frame.where("u", "==", u), height
    if frame.random.random() < 0.5:
        where, extent = f"{where} and {frame.between('v', 0.1, 0.1 + frame.feature)}", frame.feature
    return _insulated(frame, height, extent * frame.sweep(u), "1", "heat_flux", where)


def heated_region(frame):
    height, (low, high) = frame.uniform(0.5, 1), _stretch(frame)
    where, extent = frame.between("u", low, high), height
    if frame.random.random() < 0.5:
        where, extent = (
            f"{where} and {frame.between('v', 0.15, 0.15 + frame.feature)}",
            frame.feature,
        )
    volume = frame.feature * extent * frame.sweep((low + high) / 2)
    return _insulated(frame, height, volume, "1", "heat_source", where)


def _distance(frame, **centre):
    squares = (f"({frame.coordinate(axis)} - {at!r})^2" for axis, at in centre.items())
    return f"sqrt({' + '.join(squares)})"


def _round_shape(frame, radius, **centre):
    """Return a formula that is confined to about `radius`, and its integral."""
    r, dim = _distance(frame, **centre), len(centre)
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim
    return frame.choose(
        (f"({r} < {radius!r})", ball),
        (f"exp(-({r} / {radius / 4!r})^2)", (math.sqrt(math.pi) * radius / 4) ** dim),
        (f"max(0, 1 - ({r} / {radius!r})^2)", 2 * ball / (dim + 2)),
    )


def source_formula(frame):
    """A cable, a ball, a bar, a layer or absorbed light, in a region that is everything."""
    u, v, width = frame.uniform(0.25, 0.7), frame.uniform(0.25, 0.55), frame.feature / 2
    centre = {"u": u, "v": v} | ({"w": 0.23} if frame.space == SOLID else {})
    shape, amount = _round_shape(frame, width, **centre)
    layer = f"({frame.between('u', u - width, u + width)})"
    absorbed = width * -math.expm1(-0.8 / width) * frame.sweep(0.5)
    load, power = frame.choose(
        *[(shape, amount * frame.sweep(u, 1.0))] * 3,
        (layer, 2 * width * 0.8 * frame.sweep(u)),
        (f"{layer} * ({frame.between('v', v - width, v + width)})", 4 * width**2 * frame.sweep(u)),
        (f"exp(-{frame.coordinate('v')} / {width!r})", absorbed),
    )
    return _insulated(frame, 0.8, power, load, "heat_source", frame.where("u", "<", 2.0))


def flux_formula(frame):
    u = frame.uniform(0.25, 0.7)
    centre = {"u": u} | ({"w": 0.23} if frame.space == SOLID else {})
    load, power = _round_shape(frame, frame.feature / 2, **centre)
    power *= frame.sweep(u, 1.0)
    if frame.random.random() < 0.3:  # The spot brings half of the heat.
        load, power = f"({load} + {power / frame.sweep(0.5)!r})", 2 * power
    return _insulated(
        frame, frame.uniform(0.2, 1), power, load, "heat_flux", frame.where("v", "==", 0.0)
    )


def course_in_time(frame):
    """Pulses and trains of them as formulas, all within the first diffusion time."""
    t, width, at = f"(t / {frame.duration!r})", frame.feature, frame.uniform(0.35, 0.65)
    count = frame.choose(3, 64, 100, 1000)
    course = frame.choose(
        (width, f"({t} > {at!r} and {t} < {at + width!r})"),
        (width, f"(step({t} - {at!r}) - step({t} - {at + width!r}))"),
        (width, f"max(0, 1 - abs({t} - {at!r}) / {width!r})"),
        (math.sqrt(math.pi) * width / 5, f"exp(-(({t} - {at!r}) / {width / 5!r})^2)"),
        (width, f"(mod({t}, {1 / count!r}) < {width / count!r}) * ({t} < {1 - 0.5 / count!r})"),
        (
            width,
            f"({count} * {t} - floor({count} * {t}) > {1 - width!r}) * ({t} < {1 + 0.5 / count!r})",
        ),
        (0.25, f"(sin(2 * pi * {count} * {t}) > sqrt(0.5)) * ({t} < 1)"),
        (0.5, f"sin(pi * {count} * {t})^2 * ({t} < 1)"),
    )
    where = frame.where("v", "==", 0.0)
    return _insulated(
        frame, frame.uniform(0.2, 1), frame.sweep(0.5), "1", "heat_flux", where, course
    )


def _resistance(frame, low, high):
    """Return that of a layer of unit conductivity, to a unit flux at u = 0."""
    radius = frame.shift[0]
    if frame.space != REVOLVED:
        return high - low
    return radius * math.log1p((high - low) / (radius + low))


def _hollow(frame):
    return (
        replace(frame, shift=(frame.shift[0] or 0.3, *frame.shift[1:]))
        if frame.space == REVOLVED
        else frame
    )


def thin_wall(frame):
    """Heat enters one face or the middle plane of a wall, and the other face is held."""
    frame, wall = _hollow(frame), frame.feature
    start = frame.choose(0.0, 0.0, wall / 2)
    rise = 10 * _resistance(frame, start, wall) / wall * frame.sweep(start) / frame.sweep(0.0)
    boundary = [
        {"where": frame.where("u", "==", start), "heat_flux": 10 * frame.flux / wall},
        {"where": frame.where("u", "==", wall), "temperature": 0.0},
    ]
    design = {
        "temperature_sensors": [frame.point(0.0, 0.4)],
        "times": [20 * wall**2 * frame.duration],
    }
    script = frame.script(frame.block(1, 0.0, wall, 1.0))
    return Trial([frame.study(script, design, 10, boundary=boundary)], [rise])


def layers_in_series(frame):
    """A film that insulates, drawn or selected, and perhaps a contact, in steady conduction."""
    frame, (low, high), height = _hollow(frame), _stretch(frame), frame.uniform(0.2, 1)
    poorer = min(1.0, frame.feature * frame.choose(1, 3, 100))
    film = {"conductivity": poorer * frame.conductivity}
    blocks, names = [frame.block(1, 0.0, 1.0, height)], []
    if frame.random.random() < 0.5:
        ends = [(low, high), (high, 1.0), *[(0.0, low)] * bool(low)]
        blocks = [frame.block(tag, a, b - a, height) for tag, (a, b) in enumerate(ends, 1)]
        names = [
            f'Physical {frame.body}("film") = {{1}};',
            f'Physical {frame.body}("rest") = {{2:{len(ends)}}};',
        ]
    lists = {
        "region": [
            film | ({"group": "film"} if names else {"where": frame.between("u", low, high)})
        ]
    }
    rise = _resistance(frame, 0.0, 1.0) + _resistance(frame, low, high) * (1 / poorer - 1)
    if frame.random.random() < 0.5:
        u = frame.choose(high, 0.95)
        lists["interface"] = [{"where": frame.where("u", "==", u), "resistance": 0.7 / frame.flux}]
        rise += 0.7 * frame.sweep(0.0) / frame.sweep(u)
    lists["boundary"] = [
        {"where": frame.where("u", "==", 0.0), "heat_flux": frame.flux},
        {"where": frame.where("u", "==", 1.0), "temperature": 0.0},
    ]
    design = {
        "temperature_sensors": [frame.point(0.0, height / 3)],
        "times": [200 * frame.duration],
    }
    return Trial([frame.study(frame.script(*blocks, names=names), design, rise, **lists)], [rise])


def gap(frame):
    """Two blocks that do not touch. One is heated, from the gap or from afar."""
    frame, width = _hollow(frame), frame.feature
    blocks = frame.block(1, 0.0, 0.5, 0.4), frame.block(2, 0.5 + width, 0.5 - width, 0.4)
    fragments = [f"BooleanFragments{{ {frame.body}{{:}}; Delete; }}{{}}"] * frame.choose(0, 1)
    u = frame.choose(0.0, 0.5)
    boundary = [
        {
            "where": frame.where("u", "==", u),
            "heat_flux": {"value": frame.flux, "until": frame.duration},
        }
    ]
    rise = frame.sweep(u) / (0.5 * frame.sweep(0.25))
    sensors = [frame.point(0.2, 0.2), frame.point(0.95, 0.2)]
    design = {"temperature_sensors": sensors, "times": [SETTLED * frame.duration]}
    return Trial(
        [frame.study(frame.script(*blocks, *fragments), design, rise, boundary=boundary)],
        [rise, 0.0],
    )


def uniform_stress(frame):
    """A bar with a soft layer is pressed along v. With no Poisson effect, the stress is uniform."""
    frame, (low, high), width = replace(frame, angle=0.0), _stretch(frame), frame.uniform(0.2, 0.6)
    softer = min(1.0, frame.feature * frame.choose(1, 10, 1000))
    material = {
        "youngs_modulus": 2e11,
        "poisson_ratio": 0.0,
        "expansion": 0.0,
        "reference_temperature": 293.0,
    }
    boundary = [
        {"where": frame.where("v", "==", 0.0), "fixed": list("xyz"[: 2 + (frame.space == SOLID)])},
        {"where": frame.where("v", "==", 1.0), "pressure": 2e8},
    ]
    region = [{"where": frame.between("v", low, high), "youngs_modulus": softer * 2e11}]
    travel = -1e-3 * frame.size * (1 + frame.feature * (1 / softer - 1))
    design = {"displacement_sensors": [frame.point(width / 2, 1.0)], "displacement_component": "y"}
    design["times"] = [frame.duration]
    script = frame.script(frame.block(1, 0.0, width, 1.0))
    return Trial(
        [frame.study(script, design, travel, material=material, boundary=boundary, region=region)],
        [travel],
    )


def _early(frame, width):
    """Return a time by which heat has left a feature, and has not met the far side."""
    return min(width * 10 ** frame.random.uniform(0, 2), 0.04) ** 2


def _on_axis(frame):
    return replace(frame, shift=(0.0, *frame.shift[1:])) if frame.space == REVOLVED else frame


def near_a_heater(frame):
    """Beneath a strip on a half-space, or a disc or a square (Carslaw and Jaeger, chapter 10)."""
    frame = _on_axis(frame).affordable()
    half = frame.feature / 8
    time, depth = _early(frame, half), half * frame.choose(0.0, 0.5, 2.0)
    u = 0.0 if frame.space == REVOLVED else frame.uniform(0.4, 0.6)
    patch = frame.between("u", u - half, u + half)
    patch += f" and {frame.between('w', 0.25 - half, 0.25 + half)}" * (frame.space == SOLID)

    def response(log_root):  # The root of the age is spread over many decades.
        root = math.exp(log_root)
        a = half / (2 * root)
        covered = {PLANE: math.erf(a), REVOLVED: -math.expm1(-a * a), SOLID: math.erf(a) ** 2}
        return 2 * root * covered[frame.space] * math.exp(-((depth / (2 * root)) ** 2))

    ends = math.log(1e-12 * half), math.log(time) / 2
    rise = (
        10
        * integrate.quad(response, *ends, epsabs=0, epsrel=1e-10, limit=200)[0]
        / math.sqrt(math.pi)
        / half
    )
    face, flux = frame.where("v", "==", 0.0), 10 * frame.flux / half
    heater = frame.choose(
        {"where": f"{face} and {patch}", "heat_flux": flux},
        {"where": face, "heat_flux": f"{flux!r} * ({patch})"},
    )
    design = {"temperature_sensors": [frame.point(u, depth)], "times": [time * frame.duration]}
    script = frame.script(frame.block(1, 0.0, 1.0, 0.6))
    return Trial([frame.study(script, design, rise, boundary=[heater], precision=0.1)], [rise])


def near_a_source(frame):
    """Beside a Gaussian source in a large body: a line in 2-D, and otherwise a point."""
    frame = _on_axis(frame).affordable()
    width = frame.feature / 20
    time, distance = _early(frame, width), width * frame.choose(0.0, 1.0, 3.0)
    u, v = 0.0 if frame.space == REVOLVED else frame.uniform(0.4, 0.6), frame.uniform(0.35, 0.45)
    centre = {"u": u, "v": v} | ({"w": 0.25} if frame.space == SOLID else {})

    def response(log_spread):
        spread = math.exp(log_spread)  # in squared widths
        power = 0.0 if frame.space == PLANE else -0.5
        return spread**power * math.exp(-((distance / width) ** 2) / spread) / 4

    rise = 10 * integrate.quad(response, 0, math.log1p(4 * time / width**2), epsabs=0)[0]
    peak = 10 * frame.flux / frame.size / width**2
    source = f"{peak!r} * exp(-({_distance(frame, **centre)} / {width!r})^2)"
    region = [{"where": frame.where("u", "<", 2.0), "heat_source": source}]
    design = {
        "temperature_sensors": [frame.point(u, v + distance)],
        "times": [time * frame.duration],
    }
    script = frame.script(frame.block(1, 0.0, 1.0, 0.8))
    return Trial([frame.study(script, design, rise, region=region, precision=0.1)], [rise])


def beside_a_foil(frame):
    """Just after a foil on an inner plane is switched on, when heat has gone one feature deep."""
    frame = frame.affordable()
    reach, v = frame.feature / 8, frame.uniform(0.3, 0.5)
    distance = frame.choose(0.0, 0.5, -1.5)
    a = abs(distance) / 2
    rise = 10 * (math.exp(-a * a) / math.sqrt(math.pi) - a * math.erfc(a))
    boundary = [{"where": frame.where("v", "==", v), "heat_flux": 10 * frame.flux / reach}]
    design = {
        "temperature_sensors": [frame.point(0.37, v + distance * reach)],
        "times": [reach**2 * frame.duration],
    }
    script = frame.script(frame.block(1, 0.0, 1.0, 0.8))
    return Trial([frame.study(script, design, rise, boundary=boundary, precision=0.02)], [rise])
