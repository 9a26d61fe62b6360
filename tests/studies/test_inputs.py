"""A results folder holds its study, and tells which program made it."""

import hashlib
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import studies
from studies.errors import StudyWarning
from studies.inputs import file_digest
from studies.records import origin

HELPED = """
    import pathlib, sys
    sys.path.append(str(pathlib.Path(__file__).parent / "library"))
    import gains

    def forward(theta, design):
        factor = float(pathlib.Path(__file__).with_name("factor.txt").read_text())
        return gains.GAIN * factor * theta
"""
LISTED = ('forward"', 'forward"\nfiles = ["factor.txt"]')


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.fixture
def rerun(oed, tmp_path_factory):
    """Run a study, delete the folder of its originals, and run its copy somewhere else."""

    def run(originals, study, *line):
        out = tmp_path_factory.mktemp("out")
        first = oed(*line, study, "--out", out, "--json").json()
        shutil.rmtree(originals)
        moved = shutil.move(out / "inputs", tmp_path_factory.mktemp("elsewhere"))
        again = oed(*line, f"{moved}/{study.name}", "--out", out / "again", "--json").json()
        assert again["fingerprint"] == first["fingerprint"]
        assert files(out / "again/inputs").keys() == files(Path(moved)).keys()
        return first, again

    return run


@pytest.mark.slow
def test_a_python_model_runs_from_its_copy(linear, rerun, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "library").mkdir()
    (tmp_path / "library/gains.py").write_text("GAIN = 2.0")
    (tmp_path / "factor.txt").write_text("1.5")
    (tmp_path / "log.csv").write_text("y\n0.7\n")
    measured = '[[measurements]]\nfile = "log.csv"\ncolumns = ["y"]'
    first, again = rerun(tmp_path, linear(LISTED, model=HELPED, more=measured), "eig")
    assert (again["value"], again["error"]) == (first["value"], first["error"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["../parts/part.geo", "{}/parts/part.geo", "~/parts/part.geo"])
def test_files_outside_the_folder_of_the_study_come_along(
    example, rerun, tmp_path, monkeypatch, name
):
    monkeypatch.setenv("HOME", str(tmp_path))
    for folder in "parts", "study":
        (tmp_path / folder).mkdir()
    (tmp_path / "parts/part.geo").write_text('Include "../strip.geo";\n')
    study = example("strip", ("strip.geo", name.format(tmp_path)))
    first, again = rerun(tmp_path, study.rename(tmp_path / "study/a.toml"), "solve", "--h", "1/4")
    assert again["observations"] == first["observations"]


def test_a_program_beside_the_study_stays_executable(linear, rerun, tmp_path):
    (tmp_path / "solver").write_text('#!/bin/sh\necho "$1"\n')
    (tmp_path / "solver").chmod(0o755)
    kind = '"python"\nfunction = "model.py:forward"', '"command"\ncommand = ["solver", "{{slope}}"]'
    first, again = rerun(tmp_path, linear(kind), "solve", "--theta", "0.25")
    assert first["observations"] == again["observations"] == [0.25]


@pytest.mark.slow
def test_a_copy_that_differs_is_set_aside_with_its_results(oed, linear, tmp_path):
    out = tmp_path / "out"
    oed("eig", linear(), "--out", out)
    first = files(out / "inputs")
    (out / "inputs/notes.txt").write_text("mine")
    oed("eig", linear(("sd = 0.5", "sd = 0.4")), "--out", out)
    second = files(out / "inputs")
    assert files(out / "previous/1/inputs") == first
    assert second.pop("notes.txt") == b"mine"
    oed("eig", study := linear(("sd = 0.5", "sd = 0.4  # a remark")), "--out", out)
    assert files(out / "inputs.1") == second
    assert (out / "inputs/study.toml").read_bytes() == study.read_bytes()


@pytest.mark.slow
def test_studies_of_two_names_share_the_copy(oed, linear, tmp_path):
    out, study = tmp_path / "out", linear(more="[sweep]\ngain = [1.0, 2.0]")
    oed("sweep", study.rename(tmp_path / "ranking.toml"), "--out", out)
    oed("eig", linear(), "--out", out)
    assert {"ranking.toml", "study.toml", "model.py"} < files(out / "inputs").keys()
    assert not (out / "inputs.1").exists()


def test_a_users_own_inputs_are_left_whole(oed, linear, tmp_path):
    study, own = linear(), tmp_path / "inputs"
    own.mkdir()
    for file in study, tmp_path / "model.py":
        file.rename(own / file.name)
    before = files(own)
    assert "inputs-2" in oed("eig", own / study.name, "--out", tmp_path).err
    assert files(own) == before
    assert before.items() < files(tmp_path / "inputs-2").items()


def test_a_copy_that_is_edited_and_run_in_place_stays_there(oed, linear, tmp_path):
    out = tmp_path / "out"
    oed("eig", linear(), "--out", out)
    copy = out / "inputs/study.toml"
    assert "warning" not in oed("eig", copy, "--out", out).err
    copy.write_text(edited := copy.read_text().replace("gain = 1.0", "gain = 2.0"))
    assert oed("eig", copy, "--out", out).status == 0
    assert copy.read_text() == edited and "gain = 2.0" in edited
    assert file_digest(copy) in (out / "inputs/oed.manifest").read_text()


@pytest.mark.slow
def test_a_large_file_is_named_by_its_digest(oed, linear, tmp_path, monkeypatch):
    monkeypatch.setattr("studies.limits.COPIED_BYTES", 1000)
    (tmp_path / "factor.txt").write_bytes(data := bytes(1001))
    assert "digest" in oed("eig", linear(LISTED), "--out", tmp_path / "out").err
    assert "factor.txt" not in files(tmp_path / "out/inputs")
    refusal = oed("eig", tmp_path / "out/inputs/study.toml")
    assert refusal.status == 2 and hashlib.sha256(data).hexdigest() in refusal.err


@pytest.mark.slow
def test_the_copy_is_of_what_was_loaded(linear, tmp_path):
    text = (path := linear()).read_bytes()
    study = studies.load(path)
    linear(("sd = 0.5", "sd = 0.1"), model="forward = None")
    with pytest.warns(StudyWarning, match="model.py has changed"):
        studies.sweep(study, out=tmp_path / "out")
    copied = files(tmp_path / "out/inputs")
    assert copied["study.toml"] == text and "model.py" not in copied


@pytest.mark.slow
def test_a_result_names_its_command_line_its_study_file_and_the_commit(oed, linear, tmp_path):
    line = ["eig", str(study := linear()), "--seed", "3", "--interest", " slope"]
    oed(*line, "--out", tmp_path / "my results")
    record = json.loads((tmp_path / "my results/eig.json").read_text())
    assert shlex.split(record["command_line"]) == ["oed", *line]
    assert record["study_file"]["sha256"] == hashlib.sha256(study.read_bytes()).hexdigest()
    assert record["versions"]["thermo-oed"] == origin.version()
    head = None
    if (origin.ROOT / ".git").exists():
        head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=origin.ROOT, text=True)
    assert (record["commit"] or "").removesuffix("-dirty") == (head or "").strip()
