"""Studies with units: the same answer in any of them, and wrong dimensions refused by key."""

import csv
import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import oed as library
import studies
from oed import InputError
from studies.bundled import copy_study
from studies.errors import StudyWarning
from studies.schema.conversion import Conversion

#: A bar with a hot end that radiates, whose conductivity depends on the temperature.
BAR = """
[model]
kind = "thermoelastic"
geometry = "bar.geo"
hypothesis = "plane_stress"
parameters = {{ long = "span" }}
{head}
[model.material]
youngs_modulus = {modulus}
poisson_ratio = 0.3
expansion = {expansion}
density = {density}
heat_capacity = {capacity}
conductivity = "k{slope}"
{reference}
[[model.boundary]]
where = "x == 0"
temperature = {{ value = "hot", until = {until} }}
fixed = ["x"]
[[model.boundary]]
where = "y == 0"
fixed = ["y"]
[[model.boundary]]
where = "x == span"
convection = {{ coefficient = {film} }}
{radiation}
[prior]
k = {{ lognormal = {{ median = {k}, sigma = 0.1 }} }}
drift = {{ normal = [0, {drift}] }}
[noise]
sd = {{ temperature = {sd}, strain = {strain} }}
relative = {{ temperature = 0.01 }}
[design]
span = {span}
hot = {hot}
strain_sensors = [[{x}, 0]]
temperature_sensors = [{{ position = [{x}, 0], offset = "drift", gain = 1.1 }}]
times = [{early}, {late}]
[constraints]
max_temperature = {limit}
"""
BTU, LB, INCH = 1055.056, 0.45359237, 0.0254
SI = {
    "head": "initial_temperature = 5",
    "reference": "reference_temperature = 293.15",
    "modulus": 2e11,
    "expansion": 1.8e-5,
    "density": 8000,
    "capacity": 500,
    "film": 100,
    "until": 60,
    "k": 45,
    "drift": 0.5,
    "sd": 0.5,
    "strain": 1e-5,
    "span": 0.0508,
    "hot": 80,
    "x": 0.0254,
    "early": 30,
    "late": 90,
    "limit": 90,
    "ambient": 10,
    "zero": "T",
    "drawn": 1,
}
METRIC = {
    "head": 'scale = "1 mm"\ntemperature_scale = "degC"\ninitial_temperature = 25',
    "reference": "reference_temperature = 20",
    "modulus": '"200 GPa"',
    "drawn": 1e-3,
    "expansion": '"18e-6/K"',
    "density": '"8 g/cm^3"',
    "capacity": '"0.5 J/(g degC)"',
    "film": '"0.1 mW/(mm^2 K)"',
    "until": '"1 min"',
    "k": '"0.045 W/(mm K)"',
    "drift": '"0.5 degC"',
    "sd": '"500 mK"',
    "strain": '"0.001 %"',
    "span": '"50.8 mm"',
    "hot": '"373.15 K"',
    "x": '"25.4 mm"',
    "early": '"0.5 min"',
    "late": 90,
    "limit": 110,
    "ambient": 30,
    "zero": "(T - 20 degC)",
}
IMPERIAL = {
    "head": 'scale = "1 in"\ntemperature_scale = "K"\ninitial_temperature = "77 degF"',
    "reference": 'reference_temperature = "68 degF"',
    "drawn": INCH,
    "limit": '"230 degF"',
    "modulus": f'"{2e11 * INCH**2 / (LB * 9.80665)} psi"',
    "expansion": '"1e-5 1/degF"',
    "density": f'"{8000 * INCH**3 / LB} lb/in^3"',
    "capacity": f'"{500 * LB / 1.8 / BTU} Btu/(lb degF)"',
    "film": f'"{100 * 3600 * (12 * INCH) ** 2 / 1.8 / BTU} Btu/(h ft^2 degF)"',
    "k": f'"{45 * 3600 * 12 * INCH / 1.8 / BTU} Btu/(h ft degF)"',
    "until": '"1/60 h"',
    "drift": '"0.9 degF"',
    "sd": '"0.9 degF"',
    "span": '"2 in"',
    "strain": '"10 microstrain"',
    "hot": '"212 degF"',
    "x": '"1 in"',
    "early": 30,
    "late": 90,
    "ambient": '"86 degF"',
    "zero": "(T - 68 degF)",
}


@pytest.fixture
def bar(tmp_path):
    def write(numbers, is_linear=True):
        (folder := tmp_path / str(numbers["drawn"])).mkdir(exist_ok=True)
        (folder / "bar.geo").write_text(
            'SetFactory("OpenCASCADE"); DefineConstant[ long = 1 ];\n'
            f"Rectangle(1) = {{0, 0, 0, long, {0.0127 / numbers['drawn']}}};\n"
        )
        more = {"slope": f" * (1 + 0.002 * {numbers['zero']})"}
        more["radiation"] = f"radiation = {{ emissivity = 0.9, ambient = {numbers['ambient']} }}"
        more = dict.fromkeys(more, "") if is_linear else more
        (folder / "bar.toml").write_text(BAR.format(**numbers, **more))
        return folder / "bar.toml"

    return write


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_study_is_the_same_in_si_in_celsius_and_in_fahrenheit(bar, oed, is_linear):
    found, gains = [], []
    for numbers, zero in (SI, 0), (METRIC, 20), (IMPERIAL, 293.15):
        solved = oed("solve", path := bar(numbers, is_linear), "--h", 0.25, "--json").json()
        found.append(np.subtract(solved["observations"], [0, 0, zero, zero]))
        if is_linear:
            result = oed("eig", path, "--json").json()
            found[-1] = [*found[-1], result["constraints"][0]["value"] - zero]
            gains.append(result)
    assert np.array(found[1:]) == pytest.approx(np.array(found[:1] * 2), rel=3e-4)  # Meshes differ.
    assert all(abs(x["value"] - gains[0]["value"]) < x["error"] + gains[0]["error"] for x in gains)
    assert solved["observation_units"] == ["1", "1", "K", "K"]


@pytest.mark.slow
def test_results_carry_their_units(bar, oed, tmp_path):
    path, out = bar(METRIC), tmp_path / "out"
    path.write_text(path.read_text() + '[sweep]\nhot = ["60 degC", "212 degF", 80]\n')
    done = oed("sweep", path, "--out", out, "--tol", 0.05)
    assert "hot = 100 degC" in done.out
    units = json.loads((out / "sweep.json").read_text())["units"]
    assert units["parameters"] == {"k": "W/(m K)", "drift": "K"}
    assert {"span (m)", "hot (degC)"} <= {*next(csv.reader((out / "sweep.csv").open()))}
    assert "k (W/(m K))" in studies.write_report(out).read_text()
    assert "temperature (degC)" in (out / "plots" / "oed-readings.svg").read_text()
    study = studies.load(path)
    assert study.design(hot="122 degF", times=["1 min"]).items() >= {"hot": 50}.items()
    solved = oed("solve", path, "--theta", "k=0.04 W/(mm K), drift=1 degF", "--h", 0.5, "--json")
    assert solved.json()["theta"] == pytest.approx({"k": 40, "drift": 1 / 1.8})


def converted(text, scale=""):
    model = f'[model]\nkind = "thermoelastic"\n{f"temperature_scale = {scale!r}" * bool(scale)}\n'
    return Conversion(tomllib.loads(model + text))


HEATED = "boundary = [{{ {} }}]\n[design]\n{}".format


@pytest.mark.parametrize(
    ("use", "value", "scale", "expected"),
    [
        ('temperature = "a"', "300 K", "degC", 26.85),
        ('temperature = "a"', "300 K", "", 300),
        ('temperature = "a"', "18 delta_degF", "", 10),
        ('temperature = "20 degC + a"', "180 delta_degF", "degC", 100),
        ('temperature = "20 + a"', "10 K", "degC", 10),
        ('temperature = "a + 5 * sin(t / 60)"', "350 K", "degC", 76.85),
        ('temperature = "20 + a * sin(t / 60)"', "150 K", "degC", 150),
        ('heat_flux = "1e3 * exp(-a / (T + 273.15))"', "2e4 K", "degC", 2e4),
        ('heat_flux = "1e3 * (T > a)"', "500 K", "degC", 226.85),
        ('pressure = "1e5 * sin(t + a)"', "90 deg", "", np.pi / 2),
        ('pressure = "1e5 * sin(radians(a))"', "0.5 rad", "", np.degrees(0.5)),
        ('heat_flux = "a / 1e-4"', "5 W", "", 5),
        ('heat_flux = "a / (3 mm)^2"', "5 mW", "", 0.005),
    ],
)
def test_a_name_is_converted_as_it_is_used(use, value, scale, expected):
    assert converted(HEATED(use, f'a = "{value}"'), scale).tables["design"]["a"] == pytest.approx(
        expected
    )


def test_a_formula_takes_numbers_with_units_and_a_condition_stays_its_groups_name():
    use = 'where = "x == 10 mm and y > -1 in", heat_flux = "1 kW/m^2 * (t < 2 min) * 5 %"'
    tables = converted(
        HEATED(use, 'temperature_sensors = [{ over = "x == 10 mm and y > -1 in" }]')
    ).tables
    (face,), (sensor,) = tables["model"]["boundary"], tables["design"]["temperature_sensors"]
    assert face == {"where": "x == 0.01 and y > (-0.0254)", "heat_flux": "1000 * (t < 120) * 0.05"}
    assert sensor == {"over": face["where"]}


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ('{ uniform = ["32 degF", "212 degF"] }', [0, 100]),
        ('{ normal = { mean = "68 degF", std = "9 degF" } }', {"mean": 20, "std": 5}),
        ('{ gamma = [2, "300 K", "9 degF"] }', [2, 26.85, 5]),
        ('{ loguniform = { a = "50 degF", b = 90 } }', {"a": 10, "b": 90}),
        (
            '{ mixture = [{ weight = 1, normal = ["50 degF", "1 K"] }] }',
            [{"weight": 1, "normal": [10, 1]}],
        ),
    ],
)
def test_a_priors_values_are_temperatures_and_its_spreads_differences(entry, expected):
    tables = converted(f'initial_temperature = "a"\n[prior]\na = {entry}', "degC").tables
    assert [*tables["prior"]["a"].values()] == [expected]


@pytest.mark.parametrize(
    ("old", "new", "key", "words"),
    [
        ('"1190 kg/m^3"', '"1190 kg/m^2"', "model.material.density", "dimension of kg/m^3"),
        ("0.19 W/(m K)", "0.19 W/m", "prior.conductivity.lognormal.median", "W/(m K)"),
        ('power = "1 kW/m^2"', 'power = "1 kW"', "model.boundary[0].heat_flux.value", "W/m^2"),
        ('time = "5 min"', 'time = "5 m"', "design.heating_time", "that of s"),
        ('min = "100 s"', 'min = "100 m"', "sweep.heating_time.min", "dimension of s"),
        ('every = "10 s"', 'every = "10 secnds"', "design.times.every", "second"),
        ('sd = "0.1 K"', 'sd = "0.1 mm"', "noise.sd", "dimension of K"),
        ("sigma = 0.15", 'sigma = "0.15 K"', "prior.conductivity.lognormal.sigma", "pure number"),
        ("tol = 1e-2", 'tol = "1 mm"', "estimator.tol", "takes none"),
        (
            "geometry =",
            'initial_temperature = "20 degC"\ngeometry =',
            "model.initial_temperature",
            "temperature_scale",
        ),
        (
            "geometry =",
            'temperature_scale = "K"\ngeometry =',
            "model.initial_temperature",
            "starts",
        ),
        ("geometry =", 'temperature_scale = "degF"\ngeometry =', "model.temperature_scale", "degC"),
        ("* power", "* power + heating_time", "model.boundary[0].heat_flux.value", "is in min"),
    ],
)
def test_a_wrong_unit_is_refused_by_its_key(tmp_path, old, new, key, words):
    path = copy_study("slab", tmp_path)[0]
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(studies.StudyError) as refusal:
        studies.load(path)
    assert (refusal.value.key, words in str(refusal.value)) == (key, True), refusal.value


def test_kelvin_that_may_be_either_is_refused_in_celsius():
    with pytest.raises(InputError, match="may be a temperature, or a difference"):
        converted(HEATED('heat_flux = "h * (T - a)"', 'a = "300 K"'), "degC")
    with pytest.raises(InputError, match="adds two temperatures"):
        converted(HEATED('temperature = "20 degC + a"', 'a = "9 degF"'), "degC")


def test_what_read_as_a_formula_or_a_share_does_not_make_a_study_use_units():
    assert not converted(HEATED('heat_flux = "1/K", pressure = "t % 2"', "K = 2")).units.is_used
    shared = converted('[prior]\na = { lognormal = [45, "10 %"] }')
    assert (shared.units.is_used, shared.tables["prior"]["a"]["lognormal"]) == (False, [45, 0.1])


def test_a_users_model_gets_si_but_the_text_of_its_design(linear):
    changes = ("sd = 1.0", 'sd = "1 km"'), ("sd = 0.5", 'sd = "50000 cm"')
    more = '[sweep]\ngain = { min = "1 s", max = "1 min", count = 2 }'
    study = studies.load(linear(*changes, ("gain = 1.0", 'gain = 1.0\nwire = "1 mm"'), more=more))
    assert study.designs() == [{"gain": 1, "wire": "1 mm"}, {"gain": 60, "wire": "1 mm"}]
    assert library.eig(study.problem, study.design()).value == pytest.approx(
        np.log(5) / 2, abs=0.01
    )


@pytest.mark.parametrize(
    ("old", "new"), [("= 293.15", "= 20"), ("ambient = 10", "ambient = 293.15")]
)
def test_absolute_temperatures_that_are_taken_as_rises_are_pointed_out(bar, old, new):
    path = bar(SI, False)
    path.write_text(path.read_text().replace(old, new))
    with pytest.warns(StudyWarning, match="temperature_scale"):
        studies.load(path)


def test_a_study_without_units_loads_no_pint(bar, tmp_path):
    path = bar(SI)
    (path.parent / "log.csv").write_text("t (min),e (%),T (°C)\n1,0,1\n2,0,2\n")
    table = '[[measurements]]\nfile = "log.csv"\ntime = "t"\ncolumns = ["e", "T"]\n'
    path.write_text(path.read_text() + table)
    code = "import studies, sys; studies.load(sys.argv[1]); sys.exit('pint' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert (done.returncode, "time_unit" in done.stderr) == (0, True)
