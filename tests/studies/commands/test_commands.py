"""The commands, against known answers."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import integrate

import studies

PLATE_EIG = {1e3: 0.20691, 1e4: 1.61885, 1e5: 2.35865}  # From an independent solver.
SLOPE = "slope = { normal = { mean = 0.0, sd = 1.0 } }"


def linear_eig(gain, sd=0.5):
    return math.log1p((gain / sd) ** 2) / 2


def holds(result, expected, slack=0.0):
    return abs(result["value"] - expected) <= result["error"] + slack


@pytest.mark.slow
def test_solve_matches_the_exact_strip(oed, examples, tmp_path):
    alpha, c, k = 2e-5, 9e-4, 2e-4
    line = ("--theta", f"{alpha},{c},{k}", "--h", "1/16", "--out", tmp_path, "--json")
    result = oed("solve", examples / "strip.toml", *line).json()
    b, modulus = alpha * 70e3 / 0.4, 70e3 * 0.7 / (1.3 * 0.4)
    diffusivity = k / (2700 * c + b**2 * 293 / modulus)
    waves, times = (np.arange(400)[:, None] + 0.5) * np.pi, np.array([1e2, 1e3, 1e4])

    def rise(x):
        modes = 2 / waves * np.sin(waves * x) * np.exp(-diffusivity * waves**2 * times)
        return 10 * (1 - modes.sum(axis=0))

    np.testing.assert_allclose(result["observations"][:3], b / modulus * rise(0.3), atol=2e-6)
    np.testing.assert_allclose(result["observations"][3:], rise(0.7), atol=0.05)
    assert result["labels"][3] == "temperature at (0.7, 0.1), t = 100"
    steps = ElementTree.parse(tmp_path / result["fields"][0]).findall(".//DataSet")
    assert [(tmp_path / "solve" / step.get("file")).exists() for step in steps] == [True] * 3


@pytest.mark.slow
def test_solve_takes_names_and_either_solver(oed, examples):
    line = ("solve", examples / "plate.toml", "--h", "0.25", "--json", "--theta")
    reduced = oed(*line, "2.31e-5,9.1e-4,2e-4").json()
    direct = oed(*line, "Conductivity=2e-4", "--solver", "direct").json()
    assert (reduced["solver"], direct["solver"]) == ("reduced", "direct")
    noise = np.repeat([1e-5, 0.5], 6)
    assert max(abs(np.subtract(reduced["observations"], direct["observations"])) / noise) < 1e-4


@pytest.mark.slow
def test_sweep_ranks_the_plate(oed, examples):
    run = oed("sweep", examples / "plate.toml", "--tol", "1e-2", "--json")
    designs = run.json()["designs"]
    assert run.status == 0
    assert [row["design"]["final_time"] for row in designs] == [1e5, 1e4, 1e3]
    for row in designs:
        assert holds(row, PLATE_EIG[row["design"]["final_time"]]) and row["error"] <= 1e-2
        assert row["error"] == pytest.approx(sum(row["budget"].values()))


@pytest.mark.slow
def test_refine_reports_rates_and_both_solvers(oed, examples):
    result = oed("refine", examples / "plate.toml", "--json").json()
    assert [level["h"] for level in result["levels"]] == [1 / 4, 1 / 8, 1 / 16, 1 / 32]
    assert 1.7 <= result["eta"] <= 2.3
    assert math.isfinite(result["gamma"]) and math.isfinite(result["reduced_gamma"])
    for key in ("dofs", "steps"):
        assert result["levels"][3][key] / result["levels"][2][key] == pytest.approx(4, rel=0.15)


@pytest.mark.slow
def test_optimize_finds_the_global_peak_of_the_plate(oed, examples):
    best = oed("optimize", examples / "plate.toml", "--h", "1/8", "--json").json()
    study = studies.load(examples / "plate.toml", h=1 / 8)
    dense = studies.sweep(study, ({"final_time": t} for t in np.geomspace(1e3, 4e5, 40)))
    peak = dense["designs"][0]
    assert best["value"] + best["error"] >= peak["value"] - peak["error"]
    assert best["design"]["final_time"] == pytest.approx(peak["design"]["final_time"], rel=0.2)
    assert best["baseline"]["design"]["final_time"] == 1e4


@pytest.mark.slow
def test_optimize_searches_numbers_and_lists(oed, linear):
    model = """
        import numpy as np
        def forward(theta, design):
            return theta * design["gain"] * np.exp(-np.sum((np.array(design["aim"]) - [1, 2]) ** 2))
    """
    more = "[optimize]\ngain = { min = 1, max = 3, integer = true }\naim = { min = 0, max = 3 }"
    path = linear(("gain = 1.0", "gain = 1\naim = [0, 0]"), model=model, more=more)
    best = oed("optimize", path, "--json").json()
    assert best["design"] == {"gain": 3, "aim": pytest.approx([1, 2], abs=0.1)}
    assert holds(best, linear_eig(3), slack=0.01)


def test_select_adds_the_most_informative_first(oed, linear):
    model = "import numpy as np\nforward = lambda theta, d: theta * np.array(d['gain'])"
    path = linear(model=model, more="[select]\ncount = 2\ngain = [0.5, 2.0, 0.1, 1.0]")
    first, second = oed("select", path, "--json").json()["picks"]
    assert (first["candidate"], second["candidate"]) == (2.0, 1.0)
    assert abs(second["gain"] - (linear_eig(5**0.5) - linear_eig(2))) <= second["gain_error"]


@pytest.mark.parametrize(
    ("replacements", "expected"),
    [
        ([], linear_eig(1)),
        ([("sd = 0.5", "sd = 0.5\nrepeats = 4")], linear_eig(2)),
        ([("sd = 0.5", "cov = [[0.04]]")], linear_eig(1, sd=0.2)),
        ([("sd = 0.5", 'function = "model.py:noise"')], linear_eig(1, sd=0.25)),
        ([('forward"', 'forward"\nvectorized = False')], linear_eig(1)),
        (
            [
                (
                    SLOPE,
                    "v = { multivariate_normal = { mean = [0, 0], cov = [[1, 0.5], [0.5, 1]] } }",
                )
            ],
            math.log(5**2 - 2**2) / 2,
        ),
        (
            [
                (SLOPE, f"{SLOPE}\nwide = {{ normal = [0, 2] }}"),
                ("tol =", 'interest = "wide"\ntol ='),
            ],
            linear_eig(2),
        ),
    ],
    ids=["plain", "repeats", "cov", "function", "one theta", "correlated", "interest"],
)
def test_eig_of_linear_studies(oed, linear, replacements, expected):
    model = "forward = lambda theta, d: d['gain'] * theta\nnoise = lambda y: 0.25 + 0 * y"
    result = oed(
        "eig", linear(*replacements, model=model), "--confidence", "0.999", "--json"
    ).json()
    assert result["converged"] and holds(result, expected)
    assert result["target"] == "the EIG" + " about wide" * ("interest" in str(replacements))


def test_noise_that_grows_with_the_signal(oed, linear):
    theta, y = np.linspace(-7, 7, 1401)[:, None], np.linspace(-16, 16, 3201)
    sd, prior = np.hypot(0.5, 0.2 * theta), np.exp(-(theta**2) / 2) / math.sqrt(2 * math.pi)
    likelihood = np.exp(-(((y - theta) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
    evidence = integrate.trapezoid(prior * likelihood, dx=0.01, axis=0)
    noise_entropy = np.sum(prior * np.log(2 * math.pi * math.e * sd**2) / 2) * 0.01
    expected = -np.sum(evidence * np.log(evidence)) * 0.01 - noise_entropy
    path = linear(("sd = 0.5", "sd = 0.5\nrelative = 0.2"))
    assert holds(oed("eig", path, "--confidence", "0.999", "--json").json(), expected)


@pytest.mark.slow
def test_a_users_dolfinx_model_is_refined_and_bounded(oed, examples, linear):
    fin = examples / "own_dolfinx.toml"
    assert oed("refine", fin, "--json").json()["eta"] == pytest.approx(2, abs=0.1)
    exact = """
        import numpy as np
        def forward(theta, design):
            m, q = theta[:, :1], theta[:, 1:]
            return q * np.cosh(m * [0.5, 1.0]) / (m * np.sinh(m))
    """
    prior = "m = { uniform = [1, 3] }\nq = { uniform = [5, 10] }"
    path = linear((SLOPE, prior), ("sd = 0.5", "sd = 0.2"), model=exact)
    limit = oed("eig", path, "--tol", "1e-3", "--json").json()
    result = oed("eig", fin, "--json").json()
    assert result["budget"]["discretization"] > 0
    assert holds(result, limit["value"], slack=limit["error"])


def test_an_unreachable_tolerance_is_status_3_with_the_result(oed, linear, tmp_path):
    run = oed("eig", linear(), "--tol", "1e-12", "--max-work", "1e8", "--out", tmp_path, "--json")
    assert (run.status, run.json()["converged"]) == (3, False)
    assert "not converged" in run.err and holds(run.json(), linear_eig(1))
    assert (tmp_path / "eig.json").read_text() == run.out


def test_fixed_sizes_are_rounded_up_and_one_replicate_has_no_bound(oed, linear):
    line = ("eig", linear(), "--n-outer", "1000", "--n-inner", "64", "--replicates", "1")
    run = oed(*line, "--json")
    assert (run.json()["n_outer"], run.json()["error"]) == (1024, None)
    assert "1024" in run.err.replace(",", "")
    assert "no bound" in oed(*line).out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (["eig", "--tol", "0,01"], "--tol: 0,01 has a decimal comma"),
        (["eig", "--seed", "-1"], "--seed: "),
        (["eig", "--method", "rdlmqc"], "Did you mean 'rdlqmc'"),
        (["eig", "--n-outer", str(2**40)], "limit"),
        (["eig", "--solver", "direct"], "no choice of solver"),
        (["solve", "--theta", "1,2"], "--theta: expected 1"),
        (["refine"], "no h to refine"),
        (["optimize"], "no [optimize] table"),
        (["select"], "no [select] table"),
    ],
)
def test_bad_flags_are_status_2(oed, linear, line, words):
    run = oed(*line, linear(), "--json")
    assert (run.status, run.out) == (2, "")
    assert words in run.err


def test_a_failing_model_is_status_1_and_is_located(oed, linear):
    model = "def forward(theta, design):\n    assert (theta < 1).all(), 'too hot'\n    return theta"
    run = oed("eig", linear(model=model))
    assert run.status == 1
    for part in ("too hot", "theta = [", "'gain': 1.0", "model.py, line 2"):
        assert part in run.err


@pytest.mark.slow
def test_pilot_prints_a_plan(oed, linear):
    result = oed("pilot", linear(), "--tol", "0.05", "--json").json()
    assert {"beta", "delta", "c1", "c2", "c3"} <= result.keys()
    plan = result["plan"]
    assert plan["work"] >= plan["n_outer"] * plan["n_inner"] and 0 < plan["kappa"] <= 1
    assert "n_outer" in oed("pilot", linear(), "--tol", "0.05").out


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plate", "specimen", "flange", "model"])
def test_init_writes_a_working_study_and_never_overwrites(oed, kind, tmp_path):
    path = oed("init", kind, "--out", tmp_path, "--json").json()["files"][0]
    assert len(studies.load(path).designs()) > 1
    coarse = ("--h", "1/4") * (kind != "model")
    assert np.any(oed("solve", path, *coarse, "--json").json()["observations"])
    assert oed("init", kind, "--out", tmp_path).status == 2
