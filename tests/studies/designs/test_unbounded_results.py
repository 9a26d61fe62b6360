"""Commands whose limit leaves them no bound say so, in every form of their result."""

import json

import pytest

import studies
from studies.analyses import eig, search
from studies.bundled import copy_study
from studies.commands.display import render

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::oed.EstimateWarning")]

TABLES = """
[select]
count = 2
times = [50.0, 200.0, 600.0]
[cost]
formula = "interval"
"""
MODEL = """
import numpy as np

def forward(theta, design):
    with open(__file__ + ".calls", "a") as calls:
        calls.write("x" * len(theta))
    times = np.append(design["times"], design["interval"])
    return theta[:, :1] * np.exp(-times / theta[:, 1:])
"""


def run(command, folder, limit):
    path = copy_study("model", folder)[0]
    path.write_text(path.read_text().replace("readings = 3", "times = []") + TABLES)
    (folder / "model.py").write_text(MODEL)
    study = studies.load(path, max_evaluations=limit)
    (folder / "model.py.calls").write_text("")
    record = command(study, out=folder / "out", comm=None, progress=None)
    return record, len((folder / "model.py.calls").read_text())


@pytest.mark.parametrize("command", [eig.eig, studies.sweep, search.optimize, search.select])
def test_a_result_without_a_bound_recommends_nothing(tmp_path, command):
    record, _ = run(command, tmp_path, 6)
    json.dumps(record, allow_nan=False)
    assert record.get("designs", [record])[0]["error"] is None and not record["converged"]
    for text in render(record, 1).decode(), studies.write_report(tmp_path / "out").read_text():
        assert "nothing could be sampled" in text and "Choose" not in text


@pytest.mark.parametrize("command", [eig.eig, search.optimize, search.select])
@pytest.mark.parametrize("limit", [520, 120_000])
def test_the_limit_covers_the_whole_command(tmp_path, command, limit):
    record, calls = run(command, tmp_path, limit)
    assert calls <= limit and record["error"] < 0.01
