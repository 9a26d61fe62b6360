"""Study files as people save them."""

import codecs
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import studies
from oed import InputError
from studies import limits
from studies.errors import StudyWarning
from studies.schema.text import read_toml

SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: f"# 10 °C, Prüfung\n{text}".encode("cp1252"),
    "cp932": lambda text: f"# 表\n{text}".encode("cp932"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "code fence": lambda text: f"```toml\n{text}```\n".encode(),
    "no-break spaces": lambda text: text.replace(" = ", "\xa0=\xa0").encode(),
    "capitals": lambda text: text.upper().encode(),
    "quoted numbers": lambda text: re.sub(r"(?m)= (\d[\d.e-]*)$", r'= "\1"', text).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_any_way_of_saving_gives_the_same_study(form, examples, tmp_path):
    clean = studies.load(examples / "plate.toml")
    path = tmp_path / "Prüfung 店 (copy 2)" / "plate.TOML"
    path.parent.mkdir()
    path.write_bytes(SAVED_AS[form](clean.path.read_text()))
    study = studies.load(path)
    assert study.designs() == clean.designs()
    assert study.options == clean.options
    assert study.resolved()["model"] == clean.resolved()["model"]
    assert study.model.prior.extremes().tolist() == clean.model.prior.extremes().tolist()


def test_a_guessed_code_page_is_announced_where_it_matters(example):
    path = example("own_model", ('"low"', '"Prüfung"'))
    path.write_bytes(path.read_text().encode("cp1252"))
    with pytest.warns(StudyWarning, match="Windows-1252"):
        assert studies.load(path).designs()[0]["name"] == "Prüfung"


@pytest.mark.parametrize("title", ["表面の温度ソフト", "熱伝導性能"])
def test_a_japanese_title_in_shift_jis_is_read(linear, title):
    path = linear(("[model]", f'title = "{title}"\n[model]'))
    path.write_bytes(path.read_text().encode("cp932"))
    with pytest.warns(StudyWarning, match="Shift-JIS"):
        assert studies.load(path).resolved()["title"] == title


def test_another_code_page_that_hides_a_backslash_is_named(linear):
    path = linear(("[model]", 'title = "許可成功"\n[model]'))
    path.write_bytes(path.read_text().encode("big5"))
    with pytest.raises(studies.StudyError, match=r"Big5.*Save it as UTF-8"):
        studies.load(path)


@pytest.mark.parametrize("written", ["10⁴", "2²", "1½", "①", "1e⁻³", '"10⁴"', "1₀"])
def test_no_sign_is_folded_into_another_number(linear, written):
    with pytest.raises(studies.StudyError, match=written.strip('"')) as caught:
        studies.load(linear(("sd = 0.5", f"sd = {written}")))
    assert caught.value.key == "noise.sd"


def test_signs_that_mean_the_same_are_read_and_text_is_left_alone(linear):
    title = "10⁴ ﬁns \uff21\u2212\n```\n= True"
    full_width = "gain\u3000\uff1d \u2212\uff11\uff0e\uff15"
    study = studies.load(
        linear(("gain = 1.0", full_width), ("[model]", f'title = """{title}"""\n[model]'))
    )
    assert (study.design(), study.resolved()["title"]) == ({"gain": -1.5}, title)


def test_model_files_and_paths_from_windows(example, tmp_path):
    path = example("own_model", ('"own_model.py:forward"', "'mes modèles\\own.py:forward'"))
    (tmp_path / "mes modèles").mkdir()
    source = (tmp_path / "own_model.py").read_text().replace("\n", "\r\n")
    (tmp_path / "mes modèles" / "own.py").write_bytes(source.encode("utf-16"))
    assert studies.load(path).problem.model(1.0, {"setting": 0.2}) == pytest.approx(1.04)


@pytest.mark.parametrize(
    ("old", "new", "key", "words"),
    [
        ("2700.0", "2700,5", "model.material.density", "decimal comma"),
        ("2700.0", '"2700,5"', "model.material.density", "decimal comma"),
        ("[1e3, 1e4, 1e5]", "[1,5e3, 1e4]", "sweep.final_time", "decimal comma"),
        ("[0.01, 0.1, 1.0]", "[0,01,0,1]", "design.time_fractions", "decimal comma"),
        ("[1.81e-5, 2.81e-5]", "[1,81e-5,2,81e-5]", "prior.expansion.uniform", "decimal comma"),
        ("[[0.4, 1.0],", "[[0,4,1,0],", "design.temperature_sensors[0]", "decimal comma"),
        ("2700.0", "2700 kg", "model.material.density", "unit needs quotes"),
        ('"xx"', "xx", "design.strain_component", "needs quotes"),
        ('"xx"', "\u201cxx\u201d", "design.strain_component", "curly quotes"),
        ("seed = 0", "seed = 0\nseed = 1", "estimator.seed", "twice"),
        ("seed = 0", "seed = 0\nSeed = 1", "estimator.Seed", "twice"),
    ],
)
def test_slips_of_spelling_are_named(example, old, new, key, words):
    with pytest.raises(studies.StudyError, match=words) as caught:
        studies.load(example("plate", (old, new)))
    assert caught.value.key == key


@pytest.mark.parametrize(
    ("data", "words"),
    [(b"", "empty"), (b"PK\3\4\0\0", "not a text file"), (b"a = " + b"[" * 5000, "nested")],
    ids=["empty", "binary", "deep"],
)
def test_files_that_are_no_study(tmp_path, data, words):
    (tmp_path / "study.toml").write_bytes(data)
    with pytest.raises(studies.StudyError, match=words):
        studies.load(tmp_path / "study.toml")


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "study.toml").open("wb") as stream:
        stream.truncate(limits.STUDY_BYTES + 1)
    with pytest.raises(studies.StudyError, match="limit of 16 MiB"):
        studies.load(tmp_path / "study.toml")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    junk=st.binary(max_size=6) | st.text("\"'[]{},=#\\\n1.", max_size=6).map(str.encode),
    cut=st.integers(0, 700),
)
def test_a_damaged_file_is_read_or_refused_cleanly(junk, cut, examples, tmp_path_factory):
    data = (examples / "plate.toml").read_bytes()
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(data[:cut] + junk + data[cut:])
    try:
        assert read_toml(path)
    except InputError as error:
        assert str(error)
