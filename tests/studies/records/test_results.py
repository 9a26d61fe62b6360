"""The folder behind --out: nothing lost, nothing stale, nothing half written."""

import csv
import errno
import fcntl
import json
import os
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import studies
from studies.analyses.job import start
from studies.errors import StorageError, StudyWarning
from studies.files import append_atomically, to_csv, write_atomically
from studies.records.wording import bounded, rounded, rounded_up

# As commit bb534d8 wrote them, and never to be written again: `oed sweep examples/own_model.toml
# --tol 1e-2` and `oed eig examples/strip.toml --h 1/4 --tol 2e-2`.
RELEASED = Path(__file__).parent / "release_0_1"

SWEEP = "[sweep]\ngain = [1.0, 2.0, 3.0]"
WITH_HELPER = """
    def forward(theta, design):
        import scales
        return scales.SCALE * design["gain"] * theta
"""


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
def test_every_saved_result_says_where_it_came_from(oed, linear, tmp_path):
    out = tmp_path / "out"
    run = oed("sweep", linear(more=SWEEP), "--seed", "7", "--out", out, "--json")
    assert (out / "sweep.json").read_text() == run.out
    for file in out.rglob("*.json"):
        record = json.loads(file.read_text())
        assert (record["format_version"], record["seed"]) == (1, 7)
        assert record["study"]["estimator"]["seed"] == 7 and "numpy" in record["versions"]
    rows = list(csv.DictReader((out / "sweep.csv").read_text().splitlines()))
    assert [(float(row["gain"]), float(row["value"])) for row in rows] == [
        (row["design"]["gain"], row["value"]) for row in run.json()["designs"]
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("study.toml", "sd = 0.5", "sd = 0.25"),
        ("study.toml", "tol = 1e-2", "tol = 2e-2"),
        ("study.toml", "1.0, 2.0, 3.0", "4.0, 5.0"),
        ("model.py", "* theta", "* theta * 2"),
        ("scales.py", "1", "2.0"),
        ("data.csv", "1", "2"),
    ],
)
def test_a_change_sets_old_results_aside(oed, linear, tmp_path, file, old, new):
    (tmp_path / "scales.py").write_text("SCALE = 1")
    (tmp_path / "data.csv").write_text("1")
    files = ('forward"', 'forward"\nfiles = ["data.csv"]')
    path, out = linear(files, model=WITH_HELPER, more=SWEEP), tmp_path / "out"
    first = oed("sweep", path, "--out", out, "--json")
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    second = oed("sweep", path, "--out", out, "--json")
    assert "moved to" in second.err and "resumed" not in second.err
    assert (out / "previous" / "1" / "sweep.json").read_text() == first.out
    if file.endswith(".py"):
        assert second.json()["designs"][0]["value"] > first.json()["designs"][0]["value"] + 0.5


@pytest.mark.slow
def test_a_changed_geometry_sets_old_results_aside(oed, example, tmp_path):
    line = ("solve", example("strip"), "--h", "1/4", "--out", tmp_path / "out", "--json")
    before = oed(*line)
    geometry = tmp_path / "strip.geo"
    geometry.write_text(geometry.read_text().replace("1, 0.2}", "2, 0.2}"))
    after = oed(*line)
    assert "moved to" in after.err
    assert after.json()["observations"] != before.json()["observations"]
    for name in before.json()["fields"]:
        assert (tmp_path / "out" / name).exists() and (tmp_path / "out/previous/1" / name).exists()


@pytest.mark.slow
def test_comments_and_other_commands_leave_results_in_place(oed, linear, tmp_path):
    out = tmp_path / "out"
    oed("sweep", linear(more=SWEEP), "--out", out)
    oed("eig", linear(more=SWEEP), "--out", out, "--tol", "0.1")
    assert "resumed: 3 of 3" in oed("sweep", linear(more=f"{SWEEP} # new"), "--out", out).err
    assert not (out / "previous").exists()


def test_a_command_finds_what_another_saved_for_the_same_problem(oed, linear, tmp_path):
    def found(path, out=tmp_path / "out", **options):
        with start(studies.load(path, **options), "pilot", None, out, None, None) as job:
            return job.earlier("eig"), job.earlier("refine")

    saved = oed("eig", linear(), "--out", tmp_path / "out", "--json").json()
    limited = linear(('forward"', 'forward"\ntimeout = 60'), more=SWEEP)
    assert found(limited, tol=0.1, seed=3, method="dlmc", max_work=1e6) == (saved, None)
    assert found(linear(), out=None) == (None, None)
    assert found(linear(("sd = 0.5", "sd = 0.4"))) == (None, None)


@pytest.mark.slow
def test_foreign_and_damaged_files(linear, tmp_path):
    study, out = studies.load(linear(more=SWEEP)), tmp_path / "out"
    out.mkdir()
    (out / "sweep.csv").write_text("my own notes")
    with pytest.warns(StudyWarning, match="moved"):
        first = studies.sweep(study, out=out)
    assert (out / "previous" / "1" / "sweep.csv").read_text() == "my own notes"
    (out / "sweep" / "design-000001.json").write_text("{")
    with pytest.warns(StudyWarning, match="2 of 3"):
        assert studies.sweep(study, out=out) == first


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "verdict", "plots"),
    [
        ("model", "Choose high: it is expected to give 3.3780", {"shrinkage"}),
        ("specimen", "This design is expected to give 2.0717", {"shrinkage", "temperature"}),
    ],
)
def test_the_report_of_results_from_release_0_1_opens(oed, tmp_path, name, verdict, plots):
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    assert oed("report", folder).status == 0
    assert verdict in (folder / "report.html").read_text(encoding="utf-8")
    assert {file.stem.removeprefix("oed-") for file in folder.glob("plots/*")} >= plots


def test_two_runs_cannot_share_a_folder(oed, linear, tmp_path):
    holder = os.open(tmp_path / ".oed-lock", os.O_RDWR | os.O_CREAT)
    fcntl.flock(holder, fcntl.LOCK_EX)
    run = oed("eig", linear(), "--out", tmp_path)
    os.close(holder)
    assert run.status == 2 and "another run" in run.err


def test_a_folder_is_held_where_only_a_writable_file_can_be_locked(tmp_path, linear, monkeypatch):
    def as_on_nfs(descriptor, operation, flock=fcntl.flock):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        flock(descriptor, operation)

    def second_run(*_):
        with pytest.raises(ValueError, match="another run") as refusal:
            studies.sweep(study, out=tmp_path / "out")
        refusals.append(refusal)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    study, refusals = studies.load(linear(more="[sweep]\ngain = [1.0]")), []
    studies.sweep(study, out=tmp_path / "out", progress=second_run)
    assert refusals and not list((tmp_path / "out").glob(".*"))


@pytest.mark.parametrize("write", [write_atomically, append_atomically])
def test_a_write_that_does_not_fit_leaves_the_old_file(tmp_path, write):
    (path := tmp_path / "file").write_text("old")
    with pytest.raises(StorageError, match="intact"), files_limited_to(100):
        write(path, b"x" * 200)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_a_disk_that_fills_keeps_the_finished_designs(oed, linear, tmp_path, monkeypatch):
    out = tmp_path / "out"

    def fsync(_):
        if len(list(out.rglob("design-*.json"))) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        run = oed("sweep", linear(more=SWEEP), "--out", out)
        assert run.status == 1 and "No space left" in run.err
        unsaved = oed("eig", linear(more=SWEEP), "--out", out, "--json")
        assert unsaved.status == 1 and unsaved.json()["converged"]
    assert not list(out.rglob("*.tmp"))
    assert "resumed: 2 of 3" in oed("sweep", linear(more=SWEEP), "--out", out).err


def test_csv_keeps_text_and_numbers_apart():
    cells = ["=1+1", " @SUM(A1)", "-2", "<b>=1+1", 'a,"b"\nc', -2.5, None]
    [row] = csv.reader(to_csv([cells]).decode().splitlines(keepends=True))
    assert row == ["'=1+1", "' @SUM(A1)", "'-2", "<b>=1+1", 'a,"b"\nc', "-2.5", ""]


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, database=None)
@given(value=st.floats(-1e3, 1e3), error=st.floats(1e-10, 1e3))
def test_a_printed_interval_contains_the_true_one(value, error):
    shown, bound = map(float, bounded(value, error).split("±"))
    assert abs(shown - value) + error <= bound * (1 + 1e-6) + 1e-12
    assert bound <= 1.2 * error
    assert error * (1 - 1e-14) <= float(rounded_up(error)) <= 1.1 * error


def test_large_numbers_show_only_the_digits_that_are_known():
    assert bounded(2251487.0, 208798.0) == "2250000 ± 220000"
    assert [rounded(x, 2) for x in (729.0, -9890.0, 2.3e6)] == ["730", "-9900", "2.3e+06"]


def test_a_bound_is_rounded_up_unless_it_is_round():
    bounds = 0.00149, 0.1 + 0.2, 0.0, float("inf"), None
    assert [rounded_up(one, 1) for one in bounds] == ["0.002", "0.3", "0", "inf", "-"]
