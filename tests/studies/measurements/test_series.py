"""A logger's clocks, units and baselines, against linear Gaussian closed forms."""

import datetime
import json

import numpy as np
import openpyxl
import pytest

import studies
from studies.errors import StudyWarning

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")

#: A block that is heated evenly: it warms by `gain` * t / 100, whatever the mesh.
BLOCK = """
[model]
kind = "thermoelastic"
geometry = "block.geo"
material = { density = 1000, heat_capacity = 1000, conductivity = 1 }
region = [{ group = "1", heat_source = "1e4 * gain" }]
[prior]
gain = { normal = { mean = 1.0, sd = 0.1 } }
[noise]
sd = 0.05
[design]
temperature_sensors = [[0, 0]]
times = [100.0]
[[measurements]]
file = "log.csv"
time = "t"
columns = ["a"]
"""
WITH_UNITS = "sd = 0.05", 'sd = "0.05 K"'
IN_CELSIUS = "geometry =", 'temperature_scale = "degC"\ninitial_temperature = 20\ngeometry ='
TIMES = np.arange(30.0, 601, 30)
RISES = (1.05 * TIMES / 100 + np.random.default_rng(0).normal(0, 0.05, 20)).round(3)


@pytest.fixture
def block(tmp_path):
    """``block(header, columns, keys, (old, new), ...)`` writes the log and the study."""
    script = (
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,0.01,0.01}; Physical Surface(1) = {1};'
    )
    (tmp_path / "block.geo").write_text(script + "\n")

    def write(header, columns, keys="", *changes):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]) + "\n")
        text = BLOCK
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "block.toml").write_text(text + keys)
        return tmp_path / "block.toml"

    return write


def stamps(seconds, form="%Y-%m-%d %H:%M:%S"):
    start = datetime.datetime(2026, 3, 14, 23, 58)
    return [f"{start + datetime.timedelta(seconds=float(one)):{form}}" for one in seconds]


def posterior(times, values, covariance):
    slope = np.asarray(times) / 100
    weights = np.linalg.solve(covariance, slope)
    precision = 100 + weights @ slope
    return (100 + weights @ values) / precision, precision**-0.5


def assert_posterior(path, *arguments):
    found = studies.infer(studies.load(path))
    gain, (mean, sd) = found["parameters"]["gain"], posterior(*arguments)
    assert found["fits"] and found["converged"]
    assert (gain["mean"], gain["sd"]) == pytest.approx((mean, sd), abs=0.02 * sd)


@pytest.mark.parametrize(
    ("header", "times", "values", "keys", "changes"),
    [
        ("t (min.),a", TIMES / 60, RISES, 'time_unit = "min"', []),
        ("t (min.),a (mK)", TIMES / 60, 1e3 * RISES, "", [WITH_UNITS]),
        ("t,a", TIMES + 630.7, RISES, "time_origin = 630.7", []),
        ("t,a", TIMES / 60 + 2, RISES, 'time_origin = 2\ntime_unit = "min"', []),
        ("t [ms],a", TIMES * 1e3 + 6e4, RISES, 'time_origin = "1 min"', [WITH_UNITS]),
        ("t,a", stamps(TIMES), RISES, "time_origin = 2026-03-14T23:58:00", []),
        ("t,a", stamps(TIMES, "%H:%M:%S"), RISES, 'time_origin = "23:58:00"', []),
        ("t,a", 1.77e12 + 1e3 * TIMES, RISES, "time_origin = 1.77e12", []),
        ("t,a", TIMES, 1.8 * RISES, 'unit = "delta_degF"', []),
        ("t,a (°F)", TIMES, 68 + 1.8 * RISES, "", [IN_CELSIUS]),
        ("t,a", TIMES, 293.15 + RISES, 'unit = "K"', [IN_CELSIUS]),
    ],
)
def test_any_clock_and_unit_gives_the_same_readings(block, header, times, values, keys, changes):
    measured = (
        studies.load(block(header, [times, values], keys, *changes)).experiments[0].measurement
    )
    assert measured.design["times"] == TIMES.tolist()
    assert measured.data[0] == pytest.approx(RISES + 20 * (IN_CELSIUS in changes), abs=1e-9)


@pytest.mark.parametrize("changes", [[], [IN_CELSIUS], [("sd = 0.05", 'sd = "0.05 + 0 * gain"')]])
def test_the_error_of_a_baseline_is_an_offset_that_all_readings_share(block, changes):
    early, times = np.array([0.1, -0.1, 0.12, -0.12]), [-40, -30, -20, -10, -2, *TIMES]
    values = 70 + 1.8 * np.r_[early, 9, RISES]
    path = block("t,a", [times, values], 'unit = "degF"\nbaseline = { until = -5 }', *changes)
    assert_posterior(path, TIMES, RISES, 0.0025 * np.eye(20) + early.var(ddof=1) / 4)
    assert studies.load(path).notes == ["log.csv: 1 row before t = 0 is left out"]


def test_rows_with_one_time_are_repeats_and_each_has_its_deviation(block):
    times, sd = TIMES[np.arange(20) // 3 * 3], np.linspace(0.05, 0.2, 20)
    values = RISES - 1.05 * (TIMES - times) / 100
    assert_posterior(block("t,a", [times, values]), times, values, 0.0025 * np.eye(20))
    path = block("t,a,u", [times, 1e3 * values, 1e3 * sd], 'unit = "mK"\nsd_columns = ["u"]')
    assert_posterior(path, times, values, np.diag(sd**2))


def test_repeats_are_averaged_if_the_noise_has_a_memory(block):
    path = block(
        "t,a", [[10, 10, 20], [1, 2, 3]], "", ("[design]", "correlation_time = 5\n[design]")
    )
    study = studies.load(path)
    assert (study.experiments[0].measurement.data.tolist(), len(study.notes)) == ([[1.5, 3]], 1)


def test_each_channel_takes_the_clock_before_it(block):
    changes = ("[[0, 0]]", "[[0, 0], [0, 0.01]]"), ('["a"]', '["a", "b"]')
    path = block("t,a,t,b", [[1, 2], [5, 6], [2, 3], [7, 8]], "", *changes)
    measured = studies.load(path).experiments[0].measurement
    assert measured.design["times"] == [1, 2, 3]
    np.testing.assert_array_equal(measured.data, [[5, 6, np.nan, np.nan, 7, 8]])


def test_a_worksheet_is_chosen(block, tmp_path):
    book = openpyxl.Workbook()
    for page, value in (book.active, 1), (book.create_sheet("Run"), 2):
        for row in ["t", "a"], [1, value], [2, value]:
            page.append(row)
    book.save(tmp_path / "log.xlsx")
    study = studies.load(block("", [], 'sheet = "Run"', ("log.csv", "log.xlsx")))
    assert study.experiments[0].measurement.data.tolist() == [[2, 2]]


def test_a_load_is_read_by_the_same_keys_and_its_clock_is_held_against_the_logs(
    block, oed, tmp_path
):
    rows = zip(stamps([-60, -20, 0, 700]), [50, 50, 68, 68], strict=True)
    (tmp_path / "bath.csv").write_text("clock,bath (°F)\n" + "".join(f"{t},{x}\n" for t, x in rows))
    load = 'file = "bath.csv", time = "clock", column = "bath"'

    def study(keys, origin=""):
        boundary = f'boundary = [{{ where = "x == 0", temperature = {{ {load}{keys} }} }}]\n[prior]'
        return block("t,a", [stamps(TIMES), RISES], origin, ("[prior]", boundary), IN_CELSIUS)

    with pytest.warns(
        StudyWarning, match="log.csv starts 90 s after that of bath.csv.*time_origin"
    ):
        studies.load(study(""))
    origin = 'time_origin = "2026-03-14 23:58:00"'
    for keys, reading in ("", 20), (", baseline = { until = -10 }", 30):
        model = studies.load(study(f", {origin}{keys}", origin)).model
        assert model.observe(np.ones((1, 1)), model.design({}))[0] == pytest.approx([reading])


@pytest.mark.parametrize(
    ("header", "keys", "changes", "key", "words"),
    [
        ("t,a", 'unit = "degC"', [], "unit", "temperature_scale"),
        ("t,a (°C)", "", [WITH_UNITS], "unit", "baseline"),
        ("t,a", 'unit = "mm"', [], "unit", "dimension of K"),
        ("t,a", 'unit = ["K", "K"]', [], "unit", "one for each"),
        ("t,a", 'time_unit = "m"', [], "time_unit", "dimension of s"),
        ("t,a", 'time_unit = "minuts"', [], "time_unit", "minute"),
        ("t,a", 'time_origin = "noon"', [], "time_origin", "noon"),
        ("t,a", "time_origin = 1000", [], "time_origin", "runs from -970"),
        ("t,a", "baseline = { until = 0 }", [], "baseline", "first is at 30"),
        ("t,a", 'sd_columns = ["a", "a"]', [], "sd_columns", "one for each"),
        ("t,a", 'valid = "a > 0"', [], "valid", "frames"),
        (
            "t,a",
            "baseline = { until = 30 }",
            [("[noise]", "[noise]\nrange = [0, 9]")],
            "baseline",
            "normal",
        ),
    ],
)
def test_bad_keys_are_refused(block, header, keys, changes, key, words):
    with pytest.raises(studies.StudyError, match=words) as refusal:
        studies.load(block(header, [TIMES, RISES], keys, *changes))
    assert refusal.value.key == f"measurements[0].{key}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        (TIMES, RISES + 21.3, "an offset, of about 21.3 in a; give a baseline"),
        (TIMES, 70 + 1.8 * RISES, 'unit = "degF", and a baseline'),
        (TIMES / 60, RISES, 'time_unit = "min"'),
        (TIMES, 5 * (RISES - 1.05 * TIMES / 100) + TIMES / 100, "the residuals of a"),
        (TIMES + 200, np.maximum(RISES - 2.1, 0), "time_origin"),
    ],
)
def test_a_misfit_first_names_what_would_explain_it(block, times, values, words):
    found = studies.infer(studies.load(block("t,a", [times, values])))
    assert not found["fits"]
    assert words in found["faults"][0]


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1000])
@pytest.mark.parametrize(
    "prior", ["lognormal = { median = 1.0, sigma = 0.5 }", "uniform = [-1, 1]"]
)
def test_a_unit_is_not_named_if_it_would_only_shrink_a_misfit(tmp_path, prior, factor):
    (tmp_path / "model.py").write_text(
        "def line(theta, design):\n    return theta * design['times'] / 100\n"
    )
    values = 0.5 * factor * RISES + (factor == 1) * (TIMES / 300) ** 4
    rows = (f"{t},{value}\n" for t, value in zip(TIMES, values, strict=True))
    (tmp_path / "log.csv").write_text("t,a\n" + "".join(rows))
    (tmp_path / "line.toml").write_text(
        '[model]\nkind = "python"\nfunction = "model.py:line"\n'
        f"[prior]\ngain = {{ {prior} }}\n[noise]\nsd = 0.02\n[design]\ntimes = [100.0]\n"
        + BLOCK[BLOCK.index("[[measurements]]") :]
    )
    found = studies.infer(studies.load(tmp_path / "line.toml"))
    assert not found["fits"]
    named = [fault for fault in found["faults"] if "a factor of" in fault]
    assert ["0.001;" in fault for fault in named] == [True] * (factor > 1)


@pytest.mark.slow
def test_inspect_shows_what_was_read(block, oed, tmp_path):
    times, values = np.r_[-1, -0.5, -0.1, TIMES / 60], np.r_[70, 70, 70, 70 + 1.8 * RISES]
    path = block("t (min),a (°F)", [times, values], "baseline = { until = -10 }", WITH_UNITS)
    done = oed("inspect", path, "--out", tmp_path, "--json")
    (found,) = json.loads(done.out)["measurements"]
    assert (found["span"], found["time_unit"], found["columns"][0]["unit"]) == (
        [30, 600],
        "min",
        "°F",
    )
    assert found["notes"] == ["log.csv: 1 row before t = 0 is left out"]
    assert "90% of the prior" in (tmp_path / "inspect-measurement-1.svg").read_text()
    assert "converted from min" in oed("inspect", path, "--out", tmp_path).out


def test_rises_under_a_header_in_kelvin_are_pointed_out_in_celsius(block):
    with pytest.warns(StudyWarning, match=r"reads -272.* baseline"):
        studies.load(block("t,a (K)", [TIMES, RISES], "", IN_CELSIUS))
