"""Work is never thrown away: what a folder holds is used again, kept, and reported."""

import json
import math
import shutil
from pathlib import Path

import pytest

import studies
from oed import eig
from studies.analyses.job import start
from studies.records.checkpoint import FolderCheckpoint

pytestmark = pytest.mark.slow

RELEASES = Path(__file__).parents[2] / "releases"

# It logs the gain of each call, and fails at a gain that a file names.
LOGGED = """
    import pathlib
    import numpy as np

    def forward(theta, design):
        here, gain = pathlib.Path(__file__).parent, design["gain"]
        if (here / f"fail at {gain}").exists():
            raise RuntimeError("cut short")
        with open(here / "calls", "a") as log:
            print(gain, file=log)
        return gain * (theta if gain < 10 else np.sin(3 * theta) + theta)
"""
MEASURED = "\n[[measurements]]\nvalues = [0.7]\n"
CHEAPEST = '[constraints]\nprecision = { slope = 0.3 }\n[cost]\nformula = "gain"\nminimize = true'


def designs(**gains):
    return "".join(f'[[designs]]\nname = "{name}"\ngain = {x}\n' for name, x in gains.items())


def report(oed, out):
    assert oed("report", out).status == 0
    return (out / "report.html").read_text(encoding="utf-8").partition("<body>")[2]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def sweep(oed, linear, tmp_path, out):
    """Sweep into one folder. The outcome's ``called`` has the gains at which the model ran."""

    def run(more, *flags, edits=(), out=out):
        (log := tmp_path / "calls").write_text("")
        study = linear(*edits, model=LOGGED, more=more)
        done = oed("sweep", study, *flags, "--json", *(("--out", out) if out else ()))
        done.called = set(map(float, log.read_text().split()))
        return done

    return run


def test_only_new_designs_are_computed_and_the_digits_are_those_of_a_fresh_run(sweep, out):
    sweep(designs(a=1.0, b=2.0, c=3.0))
    for gains, new in (
        ({"a": 1.0, "inserted": 0.5, "b": 2.0, "c": 3.0}, {0.5}),
        ({"c": 1.0, "renamed": 3.0, "a": 2.0}, set()),
        ({"c": 3.0}, set()),
        ({"back": 0.5, "best": 4.0, "c": 3.0}, {4.0}),
    ):
        again = sweep(designs(**gains))
        assert again.called == new
        assert (
            again.out == sweep(designs(**gains), out=None).out == (out / "sweep.json").read_text()
        )
    adopted = sweep(designs(**gains), "--max-work", "1e11", edits=[("gain = 1.0", "gain = 4.0")])
    assert not adopted.called and not (out / "previous").exists()


def test_a_tie_with_a_new_design_is_broken_as_in_a_fresh_run(sweep):
    sweep(designs(a=2.0, b=1.0))
    tied = designs(c=-2.0, a=2.0, b=1.0)
    again = sweep(tied)
    assert 1.0 not in again.called
    assert again.out == sweep(tied, out=None).out


@pytest.mark.parametrize(
    ("flag", "low", "high"), [("--max-work", 1e6, 4e10), ("--max-evaluations", 30, 1000)]
)
def test_a_raised_limit_computes_only_what_it_held_back(sweep, out, flag, low, high):
    both = designs(easy=1.0, hard=30.0)
    first = sweep(both, flag, low)
    (kept,) = (row for row in first.json()["designs"] if row["converged"])
    assert not sweep(both, flag, low).called and not sweep(both, flag, low // 2).called
    raised = sweep(both, flag, high)
    assert (raised.status, raised.called) == (0, {30.0})
    (hard, easy), fresh = raised.json()["designs"], sweep(both, flag, high, out=None).json()
    assert hard == fresh["designs"][0] and easy["value"] == kept["value"]
    assert easy["value"] == pytest.approx(math.log(5) / 2, abs=easy["error"])
    assert not (out / "previous").exists()


def test_other_options_are_computed_anew_and_the_first_are_found_again(sweep):
    first = sweep(designs(a=1.0, b=2.0))
    assert sweep(designs(a=1.0, b=2.0), "--seed", 1).called == {1.0, 2.0}
    back = sweep(designs(a=1.0, b=2.0))
    assert back.out == first.out and 1.0 not in back.called


def test_a_name_that_reaches_the_model_is_part_of_the_design(sweep):
    named = [("gain = 1.0", 'gain = 1.0\nname = "own"')]
    sweep(designs(a=1.0, b=2.0), edits=named)
    assert sweep(designs(other=1.0, b=2.0), edits=named).called == {1.0}


def test_verdicts_on_constraints_are_kept_until_the_constraints_change(sweep, monkeypatch):
    limit = '[constraints]\nrequire = ["gain * slope <= {}"]\n'
    first = sweep(limit.format(4) + designs(a=1.0, b=3.0))
    with monkeypatch.context() as patch:
        patch.delattr("oed.search.chance.Chance.check")
        assert sweep(limit.format(4) + designs(a=1.0, b=3.0)).out == first.out
    wider = sweep(limit.format(40) + designs(a=1.0, b=3.0))
    assert [run.json()["designs"][0]["name"] for run in (first, wider)] == ["a", "b"]
    assert 1.0 not in wider.called


def test_an_option_that_a_job_adds_is_part_of_the_key(linear, out):
    study = studies.load(linear())
    estimate = eig(study.problem, study.design())

    def found(identity):
        with start(study, "sweep", None, out, None, None) as job:
            job.add_option("plan", object(), identity)
            checkpoint = FolderCheckpoint(job.folder, [study.design()], ["only"])
            checkpoint.begin()
            kept = checkpoint.load(0, 0)
            checkpoint.save(0, 0, estimate)
            return kept

    assert [found({"eta": eta}) for eta in (2.0, 1.0, 2.0)] == [None, None, estimate]


def test_a_sweep_that_was_cut_short_is_reported_as_partial(oed, sweep, tmp_path, out):
    more = '[constraints]\nrequire = ["gain <= 2.5"]\n' + designs(a=1.0, b=2.0, c=3.0, d=2.4)
    (failure := tmp_path / "fail at 2.4").touch()
    assert sweep(more).status == 1
    page = report(oed, out)
    assert "partial: 3 of its 4 designs have ended" in page and "Choose" not in page
    assert "The best so far is b, with " in page and "breaks gain" in page
    shown = float(page.partition("The best so far is b, with ")[2].split()[0])
    assert shown == pytest.approx(math.log(17) / 2, abs=1e-2)
    failure.unlink()
    assert sweep(more).called == {2.4}
    assert "partial" not in report(oed, out) and not (out / "previous").exists()


def test_nothing_moves_before_the_new_result_exists(oed, sweep, tmp_path, out):
    sweep(designs(a=1.0, b=2.0))
    before = files(out)
    del before[out / "oed.order"]
    (tmp_path / "fail at 2.0").touch()
    assert sweep(designs(a=1.0, b=2.0), edits=[("sd = 0.5", "sd = 0.4")]).status == 1
    assert before.items() <= files(out).items()
    page = report(oed, out)
    assert "1 of its 2 designs has ended" in page and "They differ in [noise]" in page


def test_a_plan_and_a_later_posterior_share_a_folder(oed, sweep, linear, out):
    plan = sweep(designs(a=1.0, b=2.0))
    study = linear(model=LOGGED, more=designs(a=1.0, b=2.0) + MEASURED)
    assert oed("infer", study, "--tol", 0.05, "--out", out).status == 0
    assert (out / "sweep.json").read_text() == plan.out and not (out / "previous").exists()
    page = report(oed, out)
    assert "The model fits" in page and "Choose b" in page
    assert "oed sweep ran before these measurements" in page

    assert sweep(designs(a=1.0, b=2.0) + MEASURED).called >= {1.0, 2.0}
    assert (out / "previous/1/sweep.json").read_text() == plan.out
    assert "before these measurements" not in report(oed, out)


def test_a_report_leads_with_the_latest_problem_and_shows_the_rest(oed, sweep, linear, out):
    sweep(designs(a=1.0, b=2.0))
    oed("eig", linear(model=LOGGED), "--tol", 0.1, "--out", out)
    page = report(oed, out)
    assert page.index("Choose b") < page.index("This design is expected") and "differ" not in page
    oed("eig", linear(("sd = 0.5", "sd = 0.7"), model=LOGGED), "--out", out)
    page = report(oed, out)
    assert page.index("This design is expected") < page.index("Choose b")
    assert "oed sweep ran on another version of the study than oed eig" in page


@pytest.mark.parametrize(
    ("before", "after"),
    [("", '[constraints]\nrequire = ["gain <= 2"]'), (CHEAPEST, CHEAPEST)],
    ids=["a new constraint", "the least cost"],
)
def test_a_report_does_not_lead_with_more_information_against_the_rules(
    oed, sweep, linear, out, before, after
):
    sweep(designs(small=1.0, large=4.0) + before)
    study = linear(model=LOGGED, more=f"[optimize]\ngain = [0.5, 4.0]\n{after}")
    assert oed("optimize", study, "--out", out).status == 0
    page = report(oed, out)
    assert page.index("Choose gain = ") < page.index("Choose large")


@pytest.mark.parametrize("release", ["bb534d8", "7bc2685"])
def test_a_sweep_that_a_release_left_unfinished_is_reported_and_kept(oed, sweep, out, release):
    shutil.copytree(RELEASES / release / "results/sweep", out)
    best = json.loads((out / "sweep.json").read_text())["designs"][0]["name"]
    (out / "sweep.json").unlink()
    before = set(files(out).values())
    assert f"2 of its designs have ended. The best so far is {best}" in report(oed, out)
    assert sweep(designs(a=1.0)).status == 0
    assert before <= set(files(out).values())
