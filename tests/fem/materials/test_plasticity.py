"""Von Mises plasticity against closed forms."""

import numpy as np
import pytest
from scipy import optimize

import fem
from fem import Boundary, Design, Material, Sensor, Table
from fem.formulas import parse
from fem.formulas.program import OPERATIONS, Program, run
from oed import InputError

pytestmark = pytest.mark.slow

STEEL = {"youngs_modulus": 2e5, "poisson_ratio": 0.3}
TIMES, TRAVEL = [1.0, 2.0, 3.0, 4.0, 5.0], [5e-4, 4e-3, 3e-3, -4e-3, 6e-3]
CURVES = {
    "200 + 900 * plastic_strain ** 0.4": lambda p: 200 + 900 * p**0.4,
    "table": lambda p: np.interp(p, [0, 0.002, 0.01], [200, 260, 300]),
}


def cycle(strength, kinematic):
    """Yield a bar's stress and plastic strain after each of the strains `TRAVEL`."""
    plastic = total = 0.0
    for strain in TRAVEL:
        trial = 2e5 * (strain - plastic) - kinematic * plastic

        def excess(flow, trial=trial, total=total):
            return abs(trial) - (2e5 + kinematic) * flow - strength(total + flow)

        flow = optimize.brentq(excess, 0, 1, xtol=1e-15) if excess(0) > 0 else 0.0
        plastic, total = plastic + np.sign(trial) * flow, total + flow
        yield 2e5 * (strain - plastic), plastic


@pytest.mark.parametrize("hypothesis", ["plane_stress", "axisymmetric", "solid"])
@pytest.mark.parametrize("curve", CURVES)
def test_a_bar_follows_its_curve_through_cycles(bar, level, hypothesis, curve):
    table = {"plastic_strains": [0, 0.002, 0.01], "values": [200, 260, 300]}
    law = {"yield_stress": table if curve == "table" else curve, "kinematic_modulus": 1e4}
    grip = {"y": Table([0, *TIMES], [0, *TRAVEL])}
    point = (0.4, 0.3, 0.6)[: 2 + (hypothesis == "solid")]
    sensors = [Sensor("force", direction="y", over="top"), Sensor("strain", point, "xx")]
    sensors += [Sensor("stress", point, "yy"), Sensor("stress", direction="yy", over="top")]
    readings = level(bar(hypothesis, STEEL | law, displacement=grip), Design(sensors, TIMES))
    stress, plastic = np.transpose(list(cycle(CURVES[curve], 1e4)))
    area = np.pi if hypothesis == "axisymmetric" else 1.0
    exact = [area * stress, -0.3 * stress / 2e5 - plastic / 2, stress, stress]
    assert readings == pytest.approx(np.ravel(exact), rel=1e-3)


def test_a_peak_between_two_readings_is_remembered(bar, level):
    pull = Table([0, 1, 1.001, 1.002, 2, 3], [0, 900, 1000, 900, 950, 0])
    specimen = bar(
        "plane_stress", STEEL | {"yield_stress": "200 + 1e5 * plastic_strain"}, traction=(0, pull)
    )
    assert level(specimen, Design([Sensor("strain", (0.5, 0.5), "yy")], [3.0])) == pytest.approx(
        8e-3, rel=1e-4
    )


def test_a_held_bar_yields_as_it_warms(bar, level):
    """Code_Aster's HSNV100: the tangent modulus is 50 GPa."""
    heat = {
        "density": 1.0,
        "specific_heat": 1.0,
        "conductivity": 1e6,
        "reference_temperature": 293,
    }
    law = {"yield_stress": "400 * (1 - 0.01 * T) + 2e5 / 3 * plastic_strain", "expansion": 1e-5}
    specimen = bar(
        "axisymmetric", STEEL | heat | law, Boundary("right", temperature="t"), fixed="y"
    )
    readings = level(specimen, Design([Sensor("stress", (0.5, 0.5), "yy")], [90.0]))
    assert readings == pytest.approx(-75.0, rel=1e-4)


def tube(block, **inside):
    held = (Boundary(name, fixed="y") for name in ("bottom", "top"))
    material = STEEL | {"yield_stress": "s"}
    return block(
        "axisymmetric", material, Boundary("left", **inside), *held, start=1.0, height=0.25
    )


def test_a_tube_reaches_its_limit_pressure_and_does_not_lock(block):
    model = fem.Model(tube(block, displacement={"x": "0.2 * t"}), [[200.0]] * 2, ["s"])
    design = Design([Sensor("force", direction="x", over="left")], [0.5, 1.0])
    pressures = model.observe([200.0], design, model.ladder[0], "exact")[0] / (0.5 * np.pi)
    assert pressures / 200 == pytest.approx(0.80038, rel=1e-4)


@pytest.mark.parametrize("hypothesis", ["plane_strain", "solid"])
def test_a_block_in_bending_reaches_its_plastic_moment(block, hypothesis):
    """Both faces of the cube are held in z, so it is in plane strain too."""
    held = [Boundary("bottom", fixed="y"), Boundary("top", displacement={"y": "0.3 * t * x"})]
    held += [Boundary("left", fixed="x")]
    specimen = block(hypothesis, STEEL | {"yield_stress": 200}, *held)
    if hypothesis == "solid":
        faces = specimen.places | {"faces": "z == 0 or z == 1"}
        specimen = fem.Specimen(
            specimen.geometry,
            specimen.material,
            [*held, Boundary("faces", fixed="z")],
            places=faces,
        )
    model = fem.Model(specimen, [[0.0]] * 2, ["unused"])
    design = Design([Sensor("force", direction="y", over="bottom")], [0.5, 1.0])
    early, late = -model.observe([0.0], design, model.ladder[0], "exact")[0]
    assert late == pytest.approx(2 / np.sqrt(3) * 200, rel=0.05)
    assert late == pytest.approx(early, rel=0.01)


def test_a_load_beyond_collapse_is_named_for_its_rows_alone(block):
    model = fem.Model(tube(block, pressure="160 * t"), [[150.0], [250.0]], ["s"])
    design = Design([Sensor("strain", (2.0, 0.1), "hoop")], [1.0])
    strains, faults = model.diagnostics.strains([[250.0], [199.0], [201.0]], design)
    assert np.isnan(strains).tolist() == [False, True, False]
    assert 0 < strains[0] < strains[2]
    assert "collapses" in faults[0]


def test_a_path_that_turns_converges_at_second_order(bar, level):
    """In plane strain, the stress across the plane keeps turning the direction of flow."""
    specimen = bar("plane_strain", STEEL | {"yield_stress": 200}, displacement={"y": "4e-3 * t"})
    design = Design([Sensor("strain", (0.5, 0.5), "xx")], [0.5, 1.0])
    steps = np.abs(np.diff([level(specimen, design, rung) for rung in range(3)], axis=0)).max(
        axis=1
    )
    assert steps[0] > 3 * steps[1] > 0


def test_a_sudden_load_is_climbed_like_a_slow_one(bar, level):
    law, design = STEEL | {"yield_stress": 200}, Design([Sensor("strain", (0.5, 0.5), "xx")], [1.0])
    slow, sudden = (
        level(bar("plane_strain", law, displacement={"y": x}), design) for x in ("2e-3 * t", 2e-3)
    )
    assert sudden == pytest.approx(slow, rel=3e-4)


def test_no_row_depends_on_the_others(block):
    model = fem.Model(tube(block, pressure="150 * t"), [[150.0], [250.0]], ["s"])
    design, rows = (
        Design([Sensor("strain", (2.0, 0.1), "hoop")], [1.0]),
        [[190.0], [400.0], [220.0]],
    )
    alone = [model.observe(row, design, model.ladder[0], "exact")[0] for row in rows]
    assert np.array_equal(model.observe(rows, design, model.ladder[0], "exact"), alone)


def test_softening_is_named(bar, level):
    law = {"yield_stress": "200 - 1e3 * plastic_strain"}
    specimen = bar("plane_stress", STEEL | law, displacement={"y": "0.01 * t"})
    with pytest.raises(fem.SolverError, match="softens"):
        level(specimen, Design([Sensor("strain", (0.5, 0.5))], [1.0]))


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"kinematic_modulus": 1.0}, "yield_stress", "required"),
        ({"yield_stress": -1.0}, "yield_stress", "above 0"),
        ({"yield_stress": "2 + sin(plastic_strain)"}, "yield_stress", "cannot apply 'sin'"),
        ({"yield_stress": {"plastic_strains": [0, 0], "values": [1, 2]}}, "yield_stress", "rise"),
        ({"yield_stress": {"plastic_strains": [0], "values": [1, 2]}}, "yield_stress", "one value"),
        (
            {"creep_rate": 1.0, "youngs_modulus": (2, 1), "shear_modulus": 1},
            "creep_rate",
            "isotropic",
        ),
    ],
)
def test_refusals(keys, key, words):
    with pytest.raises(InputError, match=words) as caught:
        Material.of(**STEEL | keys)
    assert caught.value.key == key


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_program_gives_a_formulas_value_and_slopes(name):
    is_binary = name in ("pow", "min", "max")
    text = f"{name}(a, b)" if is_binary else f"{name}(a * b)"
    formula = parse(
        f"c * ({text if name.isalnum() and name not in ('and', 'or') else f'a {name} b'})"
    )
    program, at = Program([formula], ["a", "b"], []), {"a": 0.7, "b": 1.9, "c": 3.0}
    registers = np.zeros((program.registers, 3))
    registers[:2] = [[0.7, 1, 0], [1.9, 0, 1]]
    registers[2 : 2 + len(program.constants), 0] = [one(at) for one in program.constants]
    slopes = [(formula(at | {x: at[x] + 1e-7}) - formula(at)) / 1e-7 for x in "ab"]
    assert run(program.codes[0], registers) == pytest.approx([formula(at), *slopes], rel=1e-5)
