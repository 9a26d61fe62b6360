"""Derived quantities, precision and `oed explain` in study files, against closed forms."""

import numpy as np
import pytest

import studies
from studies.bundled import copy_study

MODEL = """
    import numpy as np

    def forward(theta, design):
        return design["gain"] * theta @ np.array([[1, 0.5, 0.8], [0.2, 1, 0.1]]).T
"""
PRIOR = (
    "slope = { normal = { mean = 0.0, sd = 1.0 } }",
    """a = { normal = { mean = 10.0, sd = 1.0 } }
b = { normal = { mean = 0.0, sd = 2.0 } }
c = { normal = { mean = 1.0, sd = 0.1 } }""",
)
BEFORE = np.diag([1.0, 4.0, 0.01])
DERIVED = '[derived]\ntotal = "a + b"\n'
SEARCH = '[optimize]\ngain = [0.1, 40.0]\n[cost]\nformula = "gain^2"\nminimize = true\n'


def after(gain, kept=(0, 1, 2)):
    slopes = gain * np.array([[1, 0.5, 0.8], [0.2, 1, 0.1]])[:, kept] / 0.5
    return np.linalg.inv(np.linalg.inv(BEFORE[np.ix_(kept, kept)]) + slopes.T @ slopes)


@pytest.fixture
def study(linear):
    def write(more, interest='"a"'):
        return linear(PRIOR, more=f"interest = [{interest}]\n{more}", model=MODEL)

    return write


@pytest.fixture
def slab(tmp_path):
    def write(more):
        path = copy_study("slab", tmp_path)[0]
        path.write_text(f"{path.read_text()}\n{more}")
        return path

    return write


@pytest.mark.slow
def test_explain(study, oed, tmp_path):
    found = oed("explain", study(DERIVED), "--json", "--out", tmp_path / "out").json()
    covariance = after(1.0)
    truths = np.sqrt([*np.diag(covariance), covariance[:2, :2].sum()])
    assert list(found["parameters"]) == ["a", "b", "c", "total"]
    for row, truth, before in zip(
        found["parameters"].values(), truths, [1, 2, 0.1, 5**0.5], strict=True
    ):
        assert abs(row["posterior_sd"] - truth) <= row["error"] <= 0.01 * truth
        assert row["prior_sd"] == pytest.approx(before, rel=1e-3)
    assert list(found["if_known"]) == ["b", "c"]
    for row, kept in zip(found["if_known"].values(), [(0, 2), (0, 1)], strict=True):
        assert abs(row["value"] + np.log(after(1.0, kept)[0, 0]) / 2) <= row["error"] <= 1e-2
    sd = np.sqrt(np.diag(BEFORE))
    shares, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
    for one, share, vector in zip(found["directions"], shares, vectors.T, strict=True):
        assert abs(one["ratio"] - share**0.5) <= one["error"]
        assert abs(vector @ list(one["weights"].values())) > 0.999
    assert (tmp_path / "out" / "explain.csv").read_text().startswith("parameter,prior_sd")
    text = oed("explain", study(DERIVED)).out
    assert text.index("after the test") < text.index("nats") and "share left" in text


@pytest.mark.slow
def test_explain_gives_the_same_on_two_ranks(study, oed, process):
    path = study(DERIVED, '"total"')
    one, two = (
        oed("explain", path, "--json").json(),
        process("explain", path, "--json", ranks=2).json(),
    )
    assert all(one[key] == two[key] for key in ("parameters", "if_known", "directions"))
    assert abs(one["value"] - np.log(5 / after(1.0)[:2, :2].sum()) / 2) <= one["error"]
    assert "about total" in one["target"] and list(one["if_known"]) == ["a", "b", "c"]


@pytest.mark.slow
def test_the_cheapest_design_for_a_share_of_the_median(study, oed):
    path = study(f'{DERIVED}{SEARCH}[constraints]\nprecision = {{ total = "1 %" }}')
    found = oed("optimize", path, "--json").json()
    gains = np.linspace(0.1, 40, 4000)
    least = next(gain for gain in gains if after(gain)[:2, :2].sum() <= 0.1**2)
    assert least - 0.01 <= found["design"]["gain"] <= 1.04 * least and "units" not in found
    assert list(found["precision"]) == ["a", "total"] and found["binding"] == ["precision of total"]
    assert found["precision"]["total"]["posterior_sd"] == found["constraints"][0]["value"]
    text = oed("optimize", path).out
    assert text.index("after the test") < text.index("nats") and "the cheapest" in text


@pytest.mark.slow
@pytest.mark.parametrize(("command", "status"), [("optimize", 2), ("sweep", 0)])
def test_a_precision_out_of_reach_names_the_nuisance(study, oed, command, status):
    more = f"{SEARCH}[sweep]\ngain = [1.0, 40.0]\n[constraints]\nprecision = {{ a = 0.03 }}"
    outcome = oed(command, study(more))
    assert outcome.status == status and "In the way is c: were that known" in outcome.err
    assert f"It gives a to {after(40.0)[0, 0] ** 0.5:.3f}"[:-1] in outcome.err


@pytest.mark.slow
def test_infer_reports_derived_quantities(study, oed):
    found = oed("infer", study(f"{DERIVED}[[measurements]]\nvalues = [11.0, 2.5]"), "--json").json()
    a, b, _, total = found["parameters"].values()
    assert total["mean"] == pytest.approx(a["mean"] + b["mean"])
    assert abs(total["sd"] - after(1.0)[:2, :2].sum() ** 0.5) <= total["sd_error"]
    assert np.shape(found["correlation"]) == (4, 4)


@pytest.mark.parametrize(
    ("more", "key", "message"),
    [
        ('[derived]\nq = "a + bb"', "derived.q", "unknown name 'bb'"),
        ('[derived]\nq = "a +"', "derived.q", "a \\+"),
        ('[derived]\nq = "r"\nr = "a"', "derived.q", "further up"),
        ('[derived]\nb = "2 * a"', "derived.b", "rename it"),
        ('[derived]\nq = "2 * gain"', "derived.q", "no uncertain parameter"),
        ('[derived]\nq = "a * gain"\n[sweep]\ngain = [1, 2]', "derived.q", "differs between"),
        ('[derived]\nq = "sqrt(b)"', "derived.q", "no value at b = -"),
        ('[constraints]\nprecision = { b = "1 %" }', "constraints.precision.b", "is zero"),
        (
            '[derived]\nq = "a - 10 * c"\n[constraints]\nprecision.q = "5%"',
            "constraints.precision.q",
            "is zero",
        ),
        ("[constraints]\nprecision = { d = 0.1 }", "constraints.precision.d", "unknown"),
        ("[constraints]\nprecision = { a = -1 }", "constraints.precision.a", "above"),
        ('[constraints]\nprecision = { a = "0 %" }', "constraints.precision.a", "above"),
    ],
)
def test_faults_are_refused_by_their_key(study, more, key, message):
    with pytest.raises(studies.StudyError, match=message) as caught:
        studies.load(study(more))
    assert caught.value.key == key


def test_a_derived_quantity_has_the_unit_of_its_formula_and_the_materials_numbers(slab):
    study = studies.load(
        slab("""
            [derived]
            diffusivity = "conductivity / (density * heat_capacity)"
            delay = "(10 mm)^2 / diffusivity"
            [constraints]
            precision = { diffusivity = "2 %", delay = "0.1 min", conductivity = "2 mW/(m K)" }
        """)
    )
    units = study.units()["parameters"]
    assert (units["diffusivity"], units["delay"]) == ("m^2/s", "s")
    limits = [one.at_most for one in study.rules.constraints]
    assert limits == pytest.approx([0.02 * 0.19 / (1190 * 1450), 6.0, 0.002])
    theta = np.array([[0.2, 1000.0, 1.0]])
    assert study.problem.derived["delay"](theta) == pytest.approx(1e-4 * 1190e3 / 0.2)


def test_a_prediction_has_the_unit_of_its_sensor(slab):
    study = studies.load(slab('[prediction]\npower = 2000.0\nsd = "0.1 K"'))
    units, (label, *_) = study.units(), study.model.layout(study.goal.design).labels()
    assert units["parameters"][label] == units["readings"]["temperature"]


@pytest.mark.parametrize(
    ("more", "key"),
    [
        ('[derived]\nq = "conductivity + heat_capacity"', "derived.q"),
        ('[derived]\nq = "conductivity / density"\nr = "q - efficiency * power"', "derived.r"),
        (
            '[constraints]\nprecision = { conductivity = "1 K" }',
            "constraints.precision.conductivity",
        ),
    ],
)
def test_mixed_dimensions_are_refused(slab, more, key):
    with pytest.raises(studies.StudyError, match=r"dimension|unit") as caught:
        studies.load(slab(more))
    assert caught.value.key == key


def test_a_materials_keys_have_dimensions_even_without_units(example):
    assert studies.load(example("strip", more='[derived]\nq = "log(conductivity)"')).problem.derived
    with pytest.raises(studies.StudyError, match="dimension"):
        studies.load(example("strip", more='[derived]\nq = "conductivity + density"'))


@pytest.mark.parametrize(
    "search",
    [
        "[optimize]\nruns = { gain = [1.0, 2.0] }",
        "[sweep]\nruns = [[{ gain = 2.0 }], [{}, {}]]",
        "[[designs]]\nruns = [{ gain = 2.0 }]",
    ],
)
def test_a_derived_quantity_cannot_use_a_setting_that_only_a_run_varies(study, search):
    tables = '[derived]\nscaled = "gain * a"\n[[runs]]\nname = "first"\n'
    assert list(studies.load(study(tables)).quantities.derived) == ["scaled"]
    with pytest.raises(studies.StudyError, match=r"derived\.scaled: .* differs between designs"):
        studies.load(study(tables + search))
