"""The second promise: studies, results and solves that a release stored still serve."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy

from oed.solves.journal import Journal
from tests.releases.record import COMMANDS, INPUTS
from tests.releases.surface import json_keys

HERE = Path(__file__).parent
LATEST = HERE / "7bc2685"


def cases(names_in):
    releases = sorted(path.parent for path in HERE.glob("*/surface.json"))
    return [
        pytest.param(one, name, id=f"{one.name}-{name}")
        for one in releases
        for name in names_in(one)
    ]


def read(path):
    return json.loads(path.read_text())


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def disagreements(before, now):
    """Return the labels of the readings that differ by more than their two bounds."""
    assert now["labels"] == before["labels"]
    old, new = (np.array(one["observations"]) for one in (before, now))
    bounds = sum(np.array(one["errors"] or 0.0, float) for one in (before, now))
    return np.compress(~(np.abs(new - old) <= bounds + 1e-12 * np.abs(old)), now["labels"]).tolist()


def minor(version):
    return version.split(".")[:2]


def solved_points(folder):
    (place,) = folder.glob("solves/*/*")
    return {np.frombuffer(key).item() for key in Journal(place, ".solves")._places}


@pytest.fixture
def workplace(tmp_path):
    with contextlib.chdir(shutil.copytree(INPUTS, tmp_path / "work")):
        yield Path()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"), cases(lambda one: read(one / "templates/answers.json"))
)
def test_a_template_gives_the_readings_and_the_information_that_it_gave(oed, release, name):
    before, study = (
        read(release / "templates/answers.json")[name],
        release / f"templates/{name}.toml",
    )
    if before["errors"] or name == "model":  # The first release gave no bounds on readings.
        solved = oed("solve", study, "--json")
        assert "discretization error" not in solved.err
        assert disagreements(before, solved.json()) == []
    gain = oed("eig", study, "--tol", 1e-2, "--json").json()
    assert gain["converged"]
    assert gain["value"] == pytest.approx(before["value"], abs=before["error"] + gain["error"])


@pytest.mark.slow
def test_a_changed_reading_is_noticed(oed, tmp_path):
    folder = shutil.copytree(LATEST / "templates", tmp_path / "templates")
    script = folder / "slab.geo"
    before = read(folder / "answers.json")["slab"]
    assert disagreements(before, oed("solve", folder / "slab.toml", "--json").json()) == []
    script.write_text(script.read_text() + "Mesh.ScalingFactor = 1.001;\n")
    assert disagreements(before, oed("solve", folder / "slab.toml", "--json").json())


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_prints_the_keys_that_it_did_and_keeps_what_it_finds(oed, workplace, name):
    stored = LATEST / "results" / name
    if stored.exists():
        shutil.copytree(stored, workplace / "results" / name)
    printed = {name: oed(*COMMANDS[name].split(), "--json").json()}
    if name == "demo":
        printed["report"] = oed("report", "demo", "--json").json()
    for keys in map(read, HERE.glob("*/commands.json")):
        for case, document in printed.items():
            assert set(keys.get(case, ())) <= json_keys(document)
    assert contents(stored) <= contents(workplace / "results" / name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"),
    cases(lambda one: sorted({path.name for path in one.glob("results/*")} - {"solve"})),
)
def test_a_folder_of_results_gives_its_report(oed, tmp_path, release, name):
    folder = shutil.copytree(release / "results" / name, tmp_path / name)
    assert oed("report", folder).status == 0
    (record,) = map(read, folder.glob("*.json"))
    best = record["designs"][0] if record["command"] == "sweep" else record
    figure = next(filter(None, map(best.get, ("value", "eta", "beta"))), None)
    figure = figure or best["parameters"]["slope"]["mean"]
    shown = (folder / "report.html").read_text("utf-8").partition("<body>")[2]
    rounded = [f"{figure:.0f} ±", *(f"{figure:.{digits}f}" for digits in range(1, 7))]
    assert any(text in shown for text in rounded)


def test_stored_solves_are_not_made_again(oed, workplace):
    folder = shutil.copytree(LATEST / "results/stored", workplace / "results/stored")
    before, stored = read(folder / "eig.json"), solved_points(folder)
    now = oed(*COMMANDS["stored"].split(), "--json").json()
    assert now["value"] == pytest.approx(before["value"], abs=1e-10)
    if all(
        minor(one.__version__) == minor(before["versions"][one.__name__]) for one in (np, scipy)
    ):
        assert not (workplace / "calls").exists()
    else:  # Other libraries round a few points otherwise, and the release solves those anew too.
        new, calls = solved_points(folder) - stored, workplace / "calls"
        assert len(new) == (calls.read_text().count("\n") if calls.exists() else 0)
        assert len(new) <= len(stored) / 20
        assert all(min(abs(x - old) for old in stored) <= 2 * np.spacing(x) for x in new)
        calls.unlink(missing_ok=True)
    shutil.rmtree(folder)
    oed(*COMMANDS["stored"].split())
    assert (workplace / "calls").exists()
