"""A search under a scheduler: its lines in a log file, and what SIGTERM leaves of it."""

import json
import math
import os
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from studies import launch

pytestmark = pytest.mark.slow

#: It stalls at its twentieth call, for as long as the file `hold` exists.
STALLING = """
import itertools, pathlib, time
from oed.parallel import termination
termination.GRACE = {grace}
calls, hold = itertools.count(), pathlib.Path(__file__).with_name("hold")
def forward(theta, design):
    if next(calls) == 20:
        while hold.exists():
            time.sleep(0.01)
    return design["gain"] * theta
"""
SEARCH = "[optimize]\ngain = [0, 2]\n[constraints]\nrequire = 'gain < 1.5'"


@contextmanager
def stalled(line, folder):
    """Yield the process once its log has named a design twice."""
    (folder / "hold").touch()
    log, environment = folder / "log", os.environ | {"OED_PROGRESS_SECONDS": "0.6"}
    line = [*map(str, line), "--json", "--out", str(folder / "out")]
    with (
        log.open("w") as stream,
        subprocess.Popen(line, stdout=subprocess.PIPE, stderr=stream, env=environment) as process,
    ):
        try:
            while log.read_text().count("best so far") < 2:
                assert process.poll() is None, log.read_text()
                time.sleep(0.02)
            yield process
        finally:
            (folder / "hold").unlink(missing_ok=True)


@pytest.mark.parametrize(("ranks", "group"), [(1, 1), (2, 1), (2, 2)])
def test_sigterm_saves_the_best_design_so_far(command, mpirun, linear, tmp_path, ranks, group):
    study = linear(model=STALLING.format(grace=100), more=SEARCH)
    line = [*command, "optimize", study, "--ranks-per-solve", group]
    with stalled([*(mpirun(2) if ranks > 1 else ()), *line], tmp_path) as run:
        run.terminate()
        time.sleep(0.3)
        (tmp_path / "hold").unlink()
        printed = run.communicate(timeout=60)[0]
    lines = (tmp_path / "log").read_text().splitlines()
    assert any(" screening designs, " in one and "; best so far: gain = " in one for one in lines)
    assert "\x1b" not in "".join(lines)
    result, leader = tmp_path / "out/optimize.json", tmp_path / "out/optimize/best-so-far.json"
    is_hurried = ranks > 1 and launch.mpi_vendor() == launch.OPEN_MPI  # It waits only a second.
    if is_hurried and run.returncode != 3:
        assert (
            json.loads((result if result.exists() else leader).read_text())["design"]["gain"] < 1.5
        )
        return
    record = json.loads(result.read_text())
    assert record == json.loads(printed) and "interrupted" in record["cause"]
    assert run.returncode == 3 and not leader.exists()
    assert 1 <= (gain := record["design"]["gain"]) < 1.5 and record["feasible"]
    assert record["value"] == pytest.approx(math.log1p(4 * gain**2) / 2, abs=record["error"])


def test_a_solve_that_outlasts_the_grace_leaves_the_design_on_disk(command, linear, tmp_path):
    study = linear(model=STALLING.format(grace=0.2), more=SEARCH)
    with stalled([*command, "optimize", study], tmp_path) as run:
        run.terminate()
        assert run.communicate(timeout=60)[0] == b"" and run.returncode == 128 + signal.SIGTERM
    assert "optimize/best-so-far.json" in (tmp_path / "log").read_text().splitlines()[-1]
    leader = json.loads((tmp_path / "out/optimize/best-so-far.json").read_text())
    assert 0 < leader["design"]["gain"] < 1.5 and not leader["converged"] and "value" not in leader


def test_a_pause_that_is_no_number_is_refused(oed, linear, monkeypatch):
    monkeypatch.setenv("OED_PROGRESS_SECONDS", "often")
    outcome = oed("eig", linear())
    assert outcome.status == 2 and "OED_PROGRESS_SECONDS must be the seconds" in outcome.err
