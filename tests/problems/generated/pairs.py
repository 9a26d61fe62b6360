"""Two statements of one experiment, whose readings must agree within their bounds."""

from dataclasses import replace

from tests.problems.generated.frame import REVOLVED, SOLID, Frame, Trial

_BTU, _POUND, _INCH, _RANKINE = 1055.056, 0.45359237, 0.0254, 5 / 9

#: For each dimension, a unit with its size in SI; and that of temperatures, with its own at 0 degC.
_SYSTEMS = (
    {
        "length": ("mm", 1e-3),
        "time": ("min", 60.0),
        "flux": ("W/mm²", 1e6),
        "film": ("W/(mm^2 K)", 1e6),
        "density": ("t/mm3", 1e12),
        "capacity": ("kJ/(kg·K)", 1e3),
        "modulus": ("N/mm^2", 1e6),
        "expansion": ("um/(m K)", 1e-6),
        "temperature": ("°C", 1.0, 0.0),
    },
    {
        "length": ("in", _INCH),
        "time": ("h", 3600.0),
        "flux": ("Btu/(h ft^2)", _BTU / 3600 / (12 * _INCH) ** 2),
        "film": ("Btu/(s in^2 degF)", _BTU / _INCH**2 / _RANKINE),
        "density": ("lb/in^3", _POUND / _INCH**3),
        "capacity": ("Btu/(lb degF)", _BTU / _POUND / _RANKINE),
        "modulus": ("ksi", 1e3 * _POUND * 9.80665 / _INCH**2),
        "expansion": ("1/degF", 1 / _RANKINE),
        "temperature": ("degF", _RANKINE, 32.0),
    },
)


def two_frames(frame):
    """A round part with a foil and a soft layer, at two sizes, in two units, shifted and turned."""
    frame = frame.affordable()
    other = Frame.draw(frame.random, frame.space, frame.feature)
    if frame.space == REVOLVED:
        frame, other = (replace(one, shift=(1.0, *one.shift[1:])) for one in (frame, other))
    foil, start = frame.uniform(-0.35, -0.05), frame.uniform(0.0, 0.1)

    def study(own):
        radius, zeros = own.length(0.5), "0, 0, 0"
        shape = f"Disk(1) = {{{zeros}, {radius}}};"
        if own.space == SOLID:
            shape = f"Cylinder(1) = {{{zeros}, 0, 0, {own.length(0.5)}, {radius}}};"
        boundary = [{"where": own.where("u", "==", foil), "heat_flux": 10 * own.flux}]
        layer = own.between("u", start, start + own.feature)
        region = [{"where": layer, "conductivity": own.feature * 3 * own.conductivity}]
        sensors = [own.point(-0.42, 0.1), own.point(0.45, 0.0)]
        design = {"temperature_sensors": sensors, "times": [0.3 * own.duration]}
        return own.study(
            own.script(shape), design, 3, boundary=boundary, region=region, precision=0.1
        )

    return Trial([study(frame), study(other)])


def selected_and_drawn(frame):
    """A small inclusion that conducts well and gives off heat."""
    frame = frame.affordable()
    u, v, side = frame.uniform(0.2, 0.5), frame.uniform(0.15, 0.3), frame.feature
    own = {
        "conductivity": 5 * frame.conductivity,
        "heat_source": 10 * frame.flux / frame.size / side**2,
    }
    sensors = [frame.point(u + 1.5 * side, v + side / 2), frame.point(0.05, 0.05)]
    design = {"temperature_sensors": sensors, "times": [0.2 * frame.duration]}
    body, inclusion = frame.block(1, 0.0, 1.0, 0.7), frame.block(2, u, side, side, v)
    kind = frame.body
    cut = f"BooleanDifference(3) = {{ {kind}{{1}}; Delete; }}{{ {kind}{{2}}; }};"
    names = [f'Physical {kind}("inclusion") = {{2}};', f'Physical {kind}("rest") = {{3}};']
    where = f"{frame.between('u', u, u + side)} and {frame.between('v', v, v + side)}"
    ways = (
        (frame.script(body), {"where": where}),
        (frame.script(body, inclusion, cut, names=names), {"group": "inclusion"}),
    )
    return Trial(
        [
            frame.study(script, design, 10, region=[own | place], precision=0.1)
            for script, place in ways
        ]
    )


def formula_and_table(frame):
    """A narrow triangle in time, or a train of pulses, read soon after."""
    width, at = frame.feature * frame.duration, frame.uniform(0.35, 0.6) * frame.duration
    peak, period = 10 * frame.flux / frame.feature**0.5, at / frame.choose(2, 30)
    on = frame.feature * period
    loads, end = frame.choose(
        (
            (
                f"{peak!r} * max(0, 1 - abs(t - {at!r}) / {width!r})",
                {"times": [at - width, at, at + width], "values": [0, peak, 0]},
            ),
            at + 2 * width,
        ),
        (
            (
                f"{peak!r} * (mod(t, {period!r}) < {on!r})",
                {"value": peak, "until": on, "period": period},
            ),
            at + 2 * on,
        ),
    )
    design = {"temperature_sensors": [frame.point(0.4, 0.0)], "times": [end]}
    script, face = frame.script(frame.block(1, 0.0, 1.0, 0.5)), frame.where("v", "==", 0.0)
    return Trial(
        [
            frame.study(
                script, design, 5, boundary=[{"where": face, "heat_flux": load}], precision=0.02
            )
            for load in loads
        ]
    )


def other_units(frame):
    """A block between a heater and warm air, in plain SI and rises, and in an engineer's units."""
    frame, system = replace(frame, angle=0.0), frame.choose(*_SYSTEMS)
    start, air = frame.uniform(-40, 200), frame.uniform(1, 30)
    scale, zero = frame.choose(("degC", start), ("K", start + 273.15))
    shift = frame.size * frame.shift[1]

    def in_units(value, dimension):
        unit, size, *freezing = system[dimension]
        return f"{(value + start * len(freezing)) / size + sum(freezing)!r} {unit}"

    def study(write, **keys):
        foot, top = (f"y == {write(shift + v * frame.size, 'length')}" for v in (0.0, 0.5))
        fading = f"exp(-t / ({write(frame.duration, 'time')}))"
        heater = f"({write(10 * frame.flux, 'flux')}) * {fading}"
        film = {"coefficient": write(frame.flux, "film"), "ambient": write(air, "temperature")}
        boundary = [
            {"where": foot, "heat_flux": heater, "fixed": ["y"]},
            {"where": top, "convection": film},
            {"where": frame.where("u", "==", 0.0), "fixed": ["x"]},
            *[{"where": frame.where("w", "==", 0.0), "fixed": ["z"]}] * (frame.space == SOLID),
        ]
        material = {
            "density": write(frame.capacity / 500, "density"),
            "heat_capacity": write(500.0, "capacity"),
            "youngs_modulus": write(2e11, "modulus"),
            "poisson_ratio": 0.0,
            "expansion": write(1e-5, "expansion"),
        } | ({} if keys else {"reference_temperature": start + 273.15})
        point = [write(x, "length") for x in frame.point(0.4, 0.3)]
        design = {
            "temperature_sensors": [point],
            "displacement_sensors": [{"position": point, "component": "y"}],
            "times": [write(0.3 * frame.duration, "time")],
        }
        return frame.study(
            frame.script(frame.block(1, 0.0, 1.0, 0.5)),
            design,
            {"temperature": 5, "displacement": 2e-5 * frame.size},
            material=material,
            boundary=boundary,
            **keys,
        )

    keys = {"temperature_scale": scale, "initial_temperature": in_units(0.0, "temperature")}
    return Trial([study(lambda value, _: value), study(in_units, **keys)._replace(zeros=[zero, 0])])
