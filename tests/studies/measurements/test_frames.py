"""Cameras' files. The numbers under frames/ are invented, in the layouts of real exports.

With the column c from the left and the row r from the top, frame k has T = 10 + 10 k + r + c / 10
in Celsius; or x = c, y = 2 - r, u = k (0.05 + 0.01 x) and v = k (-0.02 - 0.003 y) in mm.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import studies
from studies.errors import StudyWarning
from studies.measurements import camera
from studies.measurements.patterns import expand

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")

#: A strip under a uniform stress. Its strain along x is 0.01 * soft * t.
PULLED = """
[model]
kind = "thermoelastic"
geometry = "strip.geo"
hypothesis = "plane_stress"
scale = "1 mm"
material = { youngs_modulus = "1e10 / soft", poisson_ratio = 0.3 }
boundary = [
    { where = "x == -1 mm", fixed = "x" },
    { where = "y == -1 mm", fixed = "y" },
    { where = "x == 4 mm", traction = ["1e8 * t", 0] },
]
[prior]
soft = { normal = { mean = 1.0, sd = 0.1 } }
[noise]
sd = 2e-6
[design]
times = [1.0, 2.0]
cameras = [{ field = "displacement", min = [0, 0], max = ["3 mm", "2 mm"], pitch = "1 mm" }]
[[measurements]]
"""
WARMED = (
    (
        PULLED[PULLED.index("hypothesis") : PULLED.index("[prior]")],
        """scale = "1 mm"
temperature_scale = "K"
initial_temperature = "20 degC"
material = { density = 1e3, heat_capacity = 1e3, conductivity = 1 }
region = [{ where = "x > -2 mm", heat_source = "1e6 * soft" }]
""",
    ),
    ('"displacement"', '"temperature"'),
    ("2e-6", "0.1"),
)
RIGID = '"1 mm" }]', '"1 mm", rigid = true }]'
LISTED = 'frames = "f*.csv"\npoints = ["x", "y"]\ncolumns = ["u", "v"]\n'
STEREO = 'frames = "dic-stereo-list/*"\npoints = ["X", "Y"]\ncolumns = ["U", "V"]\n'


@pytest.fixture
def study(tmp_path):
    """``study(keys, (old, new), ...)`` loads the strip beside a copy of the frames."""
    shutil.copytree(Path(__file__).with_name("frames"), tmp_path, dirs_exist_ok=True)
    (tmp_path / "strip.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {-1,-1,0,5,4};\n'
    )

    def load(keys, *changes):
        text = PULLED
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "strip.toml").write_text(text + keys)
        return studies.load(tmp_path / "strip.toml")

    return load


def as_read(study):
    """Return x and y in mm, and the readings by component, point and frame."""
    (read,) = study.experiments[0].cameras
    x, y = 1e3 * read.film.pixels.points.T
    return x[:, None], y[:, None], read.values.reshape(-1, len(x), len(read.film.times))


@pytest.mark.parametrize(
    "keys",
    [
        '"ir-bare-matrix/*.csv"\nunit = "degC"',
        '"ir-keyed-header/Take-*"',
        '"ir-sections/plate_000?.csv"',
    ],
)
def test_matrices_of_temperatures(study, keys):
    x, y, (values,) = as_read(study(f"frames = {keys}", *WARMED))
    assert values == pytest.approx(283.15 + 10 * np.array([1, 2]) + 2 - y + x / 10)


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        (
            'frames = ["dic-component-matrices/*_U[mm].csv", "dic-component-matrices/*_V[mm].csv"]',
            21,
        ),
        (
            'frames = "dic-pixel-list/*"\npoints = ["COORDINATE_X", "COORDINATE_Y"]\n'
            'columns = ["DISPLACEMENT_X", "DISPLACEMENT_Y"]\nvalid = "SIGMA >= 0"\n'
            'pixel = { size = "0.1 mm", origin = ["-4 mm", "8 mm"] }',
            21,
        ),
        (
            'frames = "dic-nameless-list/B*.txt"\npoints = [1, 2]\ncolumns = [3, 4]\n'
            "pixel = { size = 1e-4, origin = [-5e-4, 2.5e-3] }",
            24,
        ),
        (STEREO + 'valid = "sigma >= 0"\nlength_unit = "mm"\nunit = "mm"', 23),
        (STEREO + 'valid = "sigma >= 0"\nlength_unit = "mm"', 23),
        ('frames = "dic-commented-list/*"\npoints = ["x0", "y0"]\ncolumns = ["u", "v"]', 23),
    ],
)
def test_displacements_in_every_layout(study, keys, count):
    loaded = study(keys, RIGID)
    x, y, values = as_read(loaded)
    is_read = ~np.isnan(values)
    exact = 1e-3 * np.array([0.05 + 0.01 * x, -0.02 - 0.003 * y]) * [1, 2]
    assert is_read.sum() == 2 * count
    assert values[is_read] == pytest.approx(exact[is_read], abs=1e-10)


def test_each_strain_has_the_unit_of_its_own_header_and_one_may_be_left_out(study):
    keys = 'frames = "dic-commented-list/*"\npoints = ["x0", "y0"]\ncolumns = ["epsx", "", "epsxy"]'
    values = as_read(study(keys, ('"displacement"', '"strain"')))[2]
    np.testing.assert_allclose(values[:, 0], [[0.01, 0.02], [np.nan] * 2, [0, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("length", [0, 1.5])
def test_points_off_the_grid_give_the_posterior_of_their_covariance(study, length):
    noise = "sd = 2e-6", f"sd = 2e-6\ncorrelation_length = {length}e-3"
    loaded = study(STEREO + 'valid = "sigma >= 0"\nlength_unit = "mm"', RIGID, noise)
    (x, y, values), precision = as_read(loaded), 100
    for time, frame in enumerate(np.moveaxis(values, 2, 0), start=1):
        kept = ~np.isnan(frame[0])
        a, b = x[kept], y[kept]
        within = np.exp(-(abs(a - a.T) + abs(b - b.T)) / (length or 1e-9))
        motions = np.block([[a**0, 0 * a, -b], [0 * a, a**0, a]])
        covariance = np.kron(np.eye(2), within) + 1e6 * motions @ motions.T
        slope = time * np.r_[0.01 * a, -0.003 * b].ravel() / 2e-3
        precision += slope @ np.linalg.solve(covariance, slope)
    soft = studies.infer(loaded)["parameters"]["soft"]
    assert (soft["mean"], soft["sd"]) == pytest.approx((1, precision**-0.5), abs=0.02 * soft["sd"])


def film(folder, count, size, lost=0.0, noise=2e-6):
    """Write lists of points on a grid, with an offset for each point and one frame before t = 0."""
    random, times = np.random.default_rng(0), np.arange(count + 1) / count
    x, y = (one.ravel() for one in np.meshgrid(*[np.linspace(0, 2e-3, size)] * 2))
    slope = np.array([0.01 * (x + 1e-3), -0.003 * (y + 1e-3)])
    frames = 1.05 * np.multiply.outer(times, slope) + random.normal(
        0, noise, (count + 1, *slope.shape)
    )
    frames[2:].swapaxes(0, 1)[:, random.random((count - 1, len(x))) < lost] = np.nan
    for index, frame in enumerate(frames):
        rows = np.column_stack([x, y, *frame])
        np.savetxt(folder / f"f{index}.csv", rows, delimiter=",", header="x,y,u,v", comments="")
    np.savetxt(folder / "times.csv", times, header="t", comments="")
    return times, slope, frames


@pytest.mark.slow
@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(("keys", "lost"), [("", 0.1), ("baseline = { until = 0 }", 0.0)])
def test_a_film_gives_the_exact_posterior_whole_or_projected(
    study, tmp_path, monkeypatch, oed, is_long, keys, lost
):
    monkeypatch.setattr(camera, "WHOLE", 1000 if is_long else 10**6)
    times, slope, frames = film(tmp_path, 11, 12, lost)
    loaded = study(f'{LISTED}file = "times.csv"\ntime = "t"\n{keys}')
    assert (loaded.experiments[0].measurement.data.size < 100) == is_long
    slopes = np.multiply.outer(times - bool(keys) * times.mean(), slope) * ~np.isnan(frames) / 2e-6
    precision = 100 + np.sum(slopes**2)
    mean = (100 + np.nansum(slopes * frames) / 2e-6) / precision
    found = studies.infer(loaded, out=tmp_path / "out")
    soft = found["parameters"]["soft"]
    assert (soft["mean"], soft["sd"]) == pytest.approx(
        (mean, precision**-0.5), abs=0.02 * soft["sd"]
    )
    assert found["fits"] and found["mean_square"] == pytest.approx(1, abs=0.1)
    assert found["measurements"][0]["readings"] == np.sum(~np.isnan(frames[bool(keys) :]))
    assert studies.write_report(tmp_path / "out").exists()
    copy = studies.load(tmp_path / "out" / "inputs" / "strip.toml")
    assert copy.experiments[0].readings == loaded.experiments[0].readings


@pytest.mark.slow
def test_noise_outside_the_basis_and_a_wrong_unit_are_found_out(study, tmp_path, monkeypatch, oed):
    monkeypatch.setattr(camera, "WHOLE", 1000)
    film(tmp_path, 4, 12, noise=4e-6)
    faults = studies.infer(study(f'{LISTED}file = "times.csv"\ntime = "t"'))["faults"]
    assert any("outside its basis are 2" in one or "basis are 1.9" in one for one in faults)
    loaded = study(STEREO + 'valid = "sigma >= 0"\nlength_unit = "mm"\nunit = "m"', RIGID)
    assert 'unit = "mm"' in studies.infer(loaded)["faults"][0]
    (found,) = oed("inspect", loaded.path, "--out", tmp_path, "--json").json()["measurements"]
    assert [found["cameras"][0][key] for key in ("frames", "points", "missing")] == [2, 12, 2]


def test_a_flag_that_is_not_used_is_pointed_out(study):
    with pytest.warns(StudyWarning, match="'sigma' looks like a mark for lost points"):
        study(STEREO + 'length_unit = "mm"')


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        (
            'frames = "dic-stacked-lines/*"\npoints = ["L0 X", "L0 Y"]\ncolumns = ["L0 U", "L0 V"]',
            "frames",
            "matches 1 files",
        ),
        (
            'frames = "dic-stacked-lines/*"\npoints = ["L0 X", "L0 Y"]\n'
            'columns = ["L0 U", "L0 V"]\ndesign.times = [1]',
            "frames",
            "file of its own",
        ),
        ('frames = ["ir-*/*", ""]', "frames", "matches 6 files"),
        ('frames = "ir-sections/*"', "frames", "one for each of x, y"),
        ('frames = ["dic-stereo-list/*", ""]', "frames", "12 rows of 11 numbers"),
        ('frames = ["none*", ""]', "frames", "no file matches"),
        (STEREO + 'valid = "sigma >= 0"\nlength_unit = "cm"\nunit = "mm"', None, "off the body"),
        (STEREO + 'valid = "sgima >= 0"', "valid", "Did you mean 'sigma'"),
        (STEREO + 'valid = "sigma > 9"', "valid", "every point"),
        (STEREO.replace('"X", "Y"', '"U", "V"') + 'valid = "sigma >= 0"', "points", "undeformed"),
    ],
)
def test_files_that_are_not_the_cameras_are_refused(study, keys, key, words):
    with pytest.raises(studies.StudyError if key else StudyWarning, match=words) as refusal:
        study(keys)
    assert not key or refusal.value.key == f"measurements[0].{key}"


def test_files_are_taken_in_natural_order(tmp_path):
    names = ["a9.csv", "a10.csv", "a10_0.csv", "A11.csv", "b[1].2", "b[1].10"]
    for name in names:
        (tmp_path / name).touch()
    assert [path.name for path in expand("*", tmp_path)] == names
    assert [path.name for path in expand("b[1].*", tmp_path)] == names[-2:]
    assert [path.name for path in expand("a[0-9].csv", tmp_path)] == names[:1]
