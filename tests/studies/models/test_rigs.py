"""Studies with cameras: against independent values, and through every command."""

import json
from pathlib import Path

import numpy as np
import pytest

import oed as library
import studies
from studies import limits
from studies.bundled import copy_study

pytestmark = pytest.mark.slow

# From a separate finite element code and from a closed form: some readings at the priors' medians,
# good to 0.04 noise deviations, and the EIG with the bound on its sampling.
EXACT = json.loads(Path(__file__).with_name("rigs.json").read_text())

#: A strip under a uniform stress, whose displacements are linear in its compliance.
STRIP = """
[model]
kind = "thermoelastic"
geometry = "strip.geo"
hypothesis = "plane_stress"
thickness = 0.1
material = { youngs_modulus = "1 / soft", poisson_ratio = 0.25 }
boundary = [
    { where = "x == 0", fixed = "x" },
    { where = "x == 0 and y == 0", fixed = "y" },
    { where = "x == 2", force = ["0.1 * t", 0] },
]
[prior]
soft = { normal = { mean = 1.0, sd = 0.1 } }
[noise]
sd = { displacement = 0.2, force = 0.01 }
[design]
left = 0.0
times = [1.0, 2.0]
cameras = [{ field = "displacement", min = ["left", 0], max = ["left + 1", 1], pitch = 0.25 }]
"""
CELL = "left = 0.0", 'left = 0.0\nforce_sensors = [{ over = "x == 0" }]'


@pytest.fixture
def strip(tmp_path):
    """``strip((old, new), ..., more=text)`` writes that study."""
    (tmp_path / "strip.geo").write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,2,1};\n')

    def write(*replacements, more=""):
        text = STRIP
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "strip.toml").write_text(text + more)
        return tmp_path / "strip.toml"

    return write


def information(pitch=0.25, length=1e-9, memory=1e-9, rigid=False, left=0.0):
    """Return the strip's EIG, from the dense covariance."""
    line, times = np.arange(0, 1.001, pitch), np.array([1.0, 2.0])
    x, y = (one.ravel() for one in np.meshgrid(left + line, line))
    within = np.kron(np.eye(2), np.exp(-(abs(x[:, None] - x) + abs(y[:, None] - y)) / length))
    cov = 0.04 * np.kron(within, np.exp(-abs(times[:, None] - times) / memory))
    motions = np.array([np.r_[x**0, 0 * x], np.r_[0 * x, x**0], np.r_[-y, x]])
    cov += 1e6 * rigid * np.kron(motions.T @ motions, np.eye(2))
    slope = np.kron(np.r_[x, -0.25 * y], times)
    return np.log1p(0.01 * slope @ np.linalg.solve(cov, slope)) / 2


@pytest.mark.parametrize("name", EXACT)
def test_a_template_gives_the_independent_readings_and_information(oed, tmp_path, name):
    path, exact = copy_study(name, tmp_path)[0], EXACT[name]
    study, solved = studies.load(path), oed("solve", path, "--json").json()
    found = np.array(solved["observations"])
    sd = study.noise.deviations(study.design(), found)
    assert len(found) == exact["count"]
    assert np.all(abs(found[exact["index"]] - exact["at_medians"]) <= 0.04 * sd[exact["index"]])
    assert np.all(solved["errors"] <= 0.05 * sd)
    result = library.eig(study.problem, study.design(), **study.options | {"tol": 0.03})
    assert result.converged
    assert abs(result.value - exact["eig"]) <= result.error + exact["uncertainty"]


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ("", {}),
        (", rigid = true", {"rigid": True}),
        (", noise = { sd = 0.2, correlation_length = 0.3 }", {"length": 0.3}),
        (
            ", rigid = true, noise = { sd = 0.2, correlation_length = 0.3, correlation_time = 2 }",
            {"rigid": True, "length": 0.3, "memory": 2},
        ),
    ],
)
def test_a_cameras_noise_gives_the_information_of_its_matrix(
    strip, monkeypatch, keys, exact, is_long
):
    if is_long:
        monkeypatch.setattr(limits, "OBSERVATIONS", 400)
    study = studies.load(strip(CELL, ("pitch = 0.25", f"pitch = 0.1{keys}")))
    result = library.eig(study.problem, design := study.design(), tol=2e-3)
    assert result.converged
    assert abs(result.value - information(0.1, **exact)) <= result.error
    count = study.problem.model(np.ones((1, 1)), design, 0.25).size
    assert count < 400 if is_long else count == 2 + 2 * 121 * 2


def test_a_camera_is_swept_placed_and_chosen(oed, process, strip, tmp_path):
    more = """[sweep]\nleft = [0.0, 0.5]\n[optimize]\nleft = { min = 0.0, max = 0.9 }
        [select]\ncount = 1\ndisplacement_sensors = [[2, 1]]
        cameras = [{ field = "displacement", min = [1, 0], max = [2, 1], pitch = 0.25 }]"""
    path, out = strip(more=more), tmp_path / "out"
    swept = process("sweep", path, "--json", "--out", out, ranks=2).json()["designs"]
    for row, left in zip(swept, (0.5, 0.0), strict=True):
        assert abs(row["value"] - information(left=left)) <= row["error"]
    assert oed("optimize", path, "--json").json()["design"]["left"] == pytest.approx(0.9, abs=0.02)
    chosen = oed("select", path, "--json").json()
    assert abs(chosen["value"] - information(left=1.0)) <= chosen["error"]
    assert oed("inspect", path, "--json", "--out", out).json()["observations"] == 100
    assert oed("report", out).status == 0
    assert (out / "plots" / "oed-pixels.png").exists()
    # A pixel's leverage is the square of its displacement.
    (found,) = json.loads((out / "sweep" / "details.json").read_text())["cameras"]
    x, y = np.meshgrid(np.linspace(0.5, 1.5, 5), np.linspace(0, 1, 5))
    squares = x**2 + y**2 / 16
    assert np.array(found["values"]) == pytest.approx(squares / squares.mean(), rel=1e-6)


def test_a_cameras_own_times_may_be_formulas(oed, strip):
    rate = 'pitch = 1, times = { every = "0.5 + left", until = 3 } }'
    solved = oed("solve", strip(CELL, ("pitch = 0.25 }", rate)), "--json").json()
    assert solved["observations"][:2] == pytest.approx([-0.1, -0.2])
    assert solved["observations"][8:14] == pytest.approx(np.arange(1, 7) / 2)


@pytest.mark.parametrize("changes", [(), (CELL, ("0.25 }]", "0.25, rigid = true }]"))])
def test_simulated_frames_give_the_exact_posterior(oed, strip, tmp_path, changes):
    path, out = strip(*changes), tmp_path / "out"
    made = oed("solve", path, "--theta", "1.1", "--simulate", tmp_path / "run.npy", "--json").json()
    stack = np.load(tmp_path / "run.npy")
    assert stack.shape == (2, 2, 5, 5)
    x, y = np.meshgrid(np.linspace(0, 1, 5), np.linspace(1, 0, 5))
    slope = np.multiply.outer([1.0, 2.0], [x, -0.25 * y])
    if changes:  # The motion is unknown, and the field holds no rotation.
        stack += np.arange(4.0).reshape(2, 2, 1, 1)
        np.save(tmp_path / "run.npy", stack)
        slope -= slope.mean(axis=(2, 3), keepdims=True)
    precision = 100 + np.sum(slope**2) / 0.04
    path = strip(*changes, more=made["simulated"]["toml"])
    found = oed("infer", path, "--json", "--out", out).json()
    soft = found["parameters"]["soft"]
    assert found["fits"]
    assert abs(soft["sd"] - precision**-0.5) <= soft["sd_error"]
    assert (
        abs(soft["mean"] - (100 + np.sum(slope * stack) / 0.04) / precision) <= soft["mean_error"]
    )
    assert oed("report", out).status == 0
    assert (out / "plots" / "oed-frame-1-1.png").exists()
    assert (out / "inputs" / "run.npy").exists()


@pytest.mark.parametrize(
    ("stack", "words"),
    [
        (np.zeros((3, 2, 5, 5)), "has the shape (3, 2, 5, 5), and this camera's is (2, 2, 5, 5)"),
        (np.full((2, 2, 5, 5), np.nan), "must be finite"),
        (np.array(["text"]), "no .npy file of real numbers"),
    ],
)
def test_frames_that_are_not_the_cameras_are_refused(oed, strip, tmp_path, stack, words):
    np.save(tmp_path / "run.npy", stack)
    refusal = oed("infer", strip(more='[[measurements]]\nframes = "run.npy"'))
    assert refusal.status == 2
    assert "measurements[0].frames" in refusal.err
    assert words in " ".join(refusal.err.split())


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('"1 / soft"', '["1 / soft", 12], shear_modulus = 1', "model.material.poisson_ratio"),
        ('fixed = "y"', 'fixed = "x"', "model.boundary.fixed"),
        ("left = 0.0", 'left = 0.0\nforce_sensors = [{ over = "x == 2" }]', "force_sensors[0]"),
        ("left = 0.0", "left = 5.0", "design.cameras[0].min"),
        ("pitch = 0.25", "pitch = 1e-5", "design.cameras[0].pitch"),
        ("pitch = 0.25", 'pitch = "soft"', "design.cameras[0].pitch"),
        ("pitch = 0.25", "pitch = 0.25, rigid = true, noise = { relative = 0.1 }", "[0].noise"),
        ("pitch = 0.25", "pitch = 0.001", "design.cameras"),
        ("[design]", "[constraints]\nmax_temperature = 5\n[design]", "constraints.max_temperature"),
    ],
)
def test_bad_input_is_refused_by_its_key(oed, strip, old, new, key):
    refusal = oed("solve", strip((old, new)))
    assert refusal.status == 2
    assert f"{key}:" in refusal.err


def test_names_that_have_become_keys_stay_the_users(oed, strip):
    renamed = ("1 / soft", "cameras / shear_modulus"), ("soft =", "shear_modulus =")
    sensor = STRIP[STRIP.index("left = 0.0") :], "cameras = 2\ntimes = 1\nstrain_sensors = [[1, 1]]"
    path = strip(*renamed, sensor, ("{ displacement = 0.2, force = 0.01 }", "0.1"))
    assert oed("solve", path, "--json").json()["observations"] == pytest.approx([0.5])


def test_each_region_keeps_to_a_temperature_of_its_own(oed, tmp_path):
    path = copy_study("joint", tmp_path)[0]
    names = list(studies.load(path).model.shape.coarse.regions)
    limits = ", ".join(f'"{name}" = 1e3' for name in names)
    path.write_text(f"{path.read_text()}\n[constraints]\nmax_temperature = {{ {limits} }}\n")
    checks = oed("eig", path, "--tol", 0.1, "--json").json()["constraints"]
    assert [one["name"] for one in checks] == [f"max_temperature in {name}" for name in names]
    assert np.ptp([one["value"] for one in checks]) > 1
