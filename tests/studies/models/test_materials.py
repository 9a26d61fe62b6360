"""Materials that yield, creep and melt, as a study states them."""

import re
import shutil
from pathlib import Path

import pytest

import studies
from studies.bundled import FOLDER

pytestmark = pytest.mark.slow

#: Independent solutions at the medians: the noise, and some readings by their index.
KNOWN = {
    "tube": (
        2e-5,
        {0: 6.976667e-05, 5: 4.37448e-4, 8: 1.10477e-3, 9: 2.220234e-3, 11: 1.522567e-3},
    ),
    "relaxation": (15.0, {0: 4016.432, 1: 3520.587, 9: 2448.06, 19: 2069.58}),
    "wax": (0.2, {0: 39.01135, 1: 46.93393, 11: 60.44394, 12: 30.37488, 16: 41.18298}),
}
HARDENING = '"strength + hardening * plastic_strain"'
SPREAD = 'hardening = { lognormal = { median = "10 GPa", sigma = 0.25 } }'


@pytest.fixture
def template(tmp_path):
    """``template(name, (old, new), ...)`` writes an edited copy."""

    def write(name, *replacements):
        text = (FOLDER / f"{name}.toml").read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        shutil.copy(FOLDER / f"{name}.geo", tmp_path)
        (path := tmp_path / f"{name}.toml").write_text(text)
        return path

    return write


def at_medians(path, rung=0):
    study = studies.load(path)
    model = study.model
    return model.observe(
        model.prior.medians()[None], study.design(), model.body.ladder[rung], "exact"
    )[0]


@pytest.mark.parametrize("name", KNOWN)
def test_a_template_gives_the_known_readings(name):
    sd, known = KNOWN[name]
    readings = at_medians(FOLDER / f"{name}.toml", rung=2)
    assert readings[[*known]] == pytest.approx([*known.values()], abs=0.1 * sd)


def test_the_relaxation_has_its_known_eig(oed):
    result = oed("eig", FOLDER / "relaxation.toml", "--json").json()
    assert result["converged"]
    assert abs(result["value"] - 5.6372) < result["error"] + 0.0089


@pytest.mark.parametrize(
    ("name", "field"),
    [("tube", "plastic_strain"), ("relaxation", "creep_strain"), ("wax", "molten_share")],
)
def test_solve_writes_the_state_for_paraview(oed, template, tmp_path, name, field):
    path = template(name, ("[noise]\n", "[noise]\nrelative = 0.3\n"))
    files = oed("solve", path, "--out", tmp_path / "out", "--json").json()["fields"]
    assert f'Name="{field}"' in Path(tmp_path, "out", files[-1]).read_text()


def test_tables_take_units_and_the_temperature_scale(template):
    scale = (
        'hypothesis = "axisymmetric"\ntemperature_scale = "degC"\ninitial_temperature = "300 degC"'
    )
    modulus = '{ temperatures = ["473.15 K", "400 degC"], values = ["220 GPa", "180 GPa"] }'
    curve = '{ plastic_strains = [0, "50 %"], values = ["strength", "strength + hardening / 2"] }'
    edits = ('hypothesis = "axisymmetric"', scale), ('"200 GPa"', modulus), (HARDENING, curve)
    assert at_medians(template("tube", *edits)) == pytest.approx(
        at_medians(template("tube")), rel=1e-5
    )


def test_a_setting_named_stress_stays_the_users_outside_the_law(template):
    edits = [('x = "stretch"', 'x = "stress * (0.05 m) / (150 GPa)"'), ("[sweep]\n", "[sweep]\n#")]
    path = template(
        "relaxation", *edits, ('stretch = "60 um"', 'stress = "180 MPa"'), ("[sweep]", "")
    )
    assert at_medians(path) == pytest.approx(at_medians(template("relaxation")), rel=1e-5)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        (
            [(HARDENING, '"strength"'), (SPREAD, ""), ('peak = "230', 'peak = "190')],
            "collapses.*about 2.%",
        ),
        (
            [(SPREAD, 'hardening = { normal = { mean = "10 GPa", sd = "10 GPa" } }')],
            "softens.*about 1.%",
        ),
    ],
)
def test_a_law_that_fails_is_named_with_its_share_of_the_prior(oed, template, edits, words):
    outcome = oed("eig", template("tube", *edits))
    assert outcome.status
    assert re.search(words, " ".join(outcome.err.split()))


def test_large_strains_are_doubted(template):
    with pytest.warns(studies.errors.StudyWarning, match=r"passes 5% on about \d+% of the prior"):
        at_medians(template("tube", ('"10 GPa"', '"2 GPa"')))


@pytest.mark.parametrize(
    ("edit", "key"),
    [
        (('"38 degC"', '"43 degC"'), "model.material.solidus"),
        (
            ('"2 kJ/(kg K)"', "{ temperatures = [30, 20], values = [2e3, 2e3] }"),
            "model.material.specific_heat",
        ),
        (('"2 kJ/(kg K)"', '"2e3 + plastic_strain"'), "model.material.specific_heat"),
    ],
)
def test_bad_values_are_refused_by_their_key(oed, template, edit, key):
    outcome = oed("solve", template("wax", edit))
    assert outcome.status
    assert key in outcome.err


def test_a_note_tells_the_two_heat_capacities_apart():
    notes = [studies.load(FOLDER / f"{name}.toml").model.notes for name in ("plate", "slab")]
    assert [any("specific_heat" in one for one in own) for own in notes] == [True, False]
