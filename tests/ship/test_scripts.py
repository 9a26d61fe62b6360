"""Users' own scripts under a launcher, with a communicator and without."""

import os
import subprocess
import sys

import pytest

from studies import launch

pytestmark = pytest.mark.slow

#: What examples/sweep_script.py printed in release 0.1.
ROWS = """
1.952 +/- 0.000  strain_sensors = [[0.8, 1]], final_time = 100000
1.951 +/- 0.000  strain_sensors = [[1, 1]], final_time = 100000
1.942 +/- 0.004  strain_sensors = [[0.6, 1]], final_time = 100000
1.939 +/- 0.003  strain_sensors = [[0, 1]], final_time = 100000
1.936 +/- 0.001  strain_sensors = [[0.2, 1]], final_time = 100000
1.934 +/- 0.001  strain_sensors = [[0.4, 1]], final_time = 100000
1.418 +/- 0.004  strain_sensors = [[0, 1]], final_time = 10000
1.390 +/- 0.001  strain_sensors = [[0.2, 1]], final_time = 10000
1.325 +/- 0.001  strain_sensors = [[0.4, 1]], final_time = 10000
1.260 +/- 0.002  strain_sensors = [[0.6, 1]], final_time = 10000
1.227 +/- 0.002  strain_sensors = [[1, 1]], final_time = 10000
1.226 +/- 0.003  strain_sensors = [[0.8, 1]], final_time = 10000
"""

ALONE = """
import sys, oed, studies
from mpi4py import MPI

comm = eval(sys.argv[1])
study = studies.load("study.toml", tol=0.1)
oed.eig(study.problem, study.design(), tol=0.1, comm=comm)
ranking = studies.sweep(study, [{"gain": 1.0}, {"gain": 2.0}], out=eval(sys.argv[2]), comm=comm)
sys.stdout.write(f"{ranking['designs'][0]['value']}\\n")
if eval(sys.argv[2]):
    for _ in range(3):
        assert studies.write_report("out").read_text().endswith("</html>\\n")
"""


@pytest.fixture
def python(mpirun, tmp_path):
    def run(*arguments, ranks=None, env=()):
        line = [*(mpirun(ranks) if ranks else ()), sys.executable, *map(str, arguments)]
        options = {"cwd": tmp_path, "env": os.environ | dict(env), "timeout": 600}
        return subprocess.run(line, capture_output=True, text=True, **options)

    return run


@pytest.mark.parametrize(
    ("ranks", "folder"), [(None, None), (1, "out"), (2, None), (2, "out"), (3, None), (3, "out")]
)
def test_the_shipped_script_prints_its_rows_once(python, plate, tmp_path, ranks, folder):
    done = python(plate.with_name("sweep_script.py"), *filter(None, [folder]), ranks=ranks)
    assert (done.returncode, done.stderr.count("comm")) == (0, 0), done.stderr
    lines = done.stdout.splitlines()
    if folder:
        assert (tmp_path / lines.pop()).read_text().count("<h1>") == 1
    rows, released = (
        [row.split(maxsplit=3) for row in x] for x in (lines, ROWS.strip().split("\n"))
    )
    found = {name: (float(value), float(error)) for value, _, error, name in rows}
    assert len(rows) == len(found) == 12
    for value, _, error, name in released:
        assert found[name][0] == pytest.approx(
            float(value), abs=float(error) + found[name][1] + 1e-3
        )


@pytest.mark.parametrize(
    ("comm", "out", "told"),
    [("None", "'out'", 1), ("MPI.COMM_SELF", "None", 0), ("MPI.COMM_WORLD", "'out'", 0)],
)
def test_every_rank_may_sweep_and_report(python, python_study, tmp_path, comm, out, told):
    python_study()
    done = python("-c", ALONE, comm, out, ranks=3)
    assert done.returncode == 0, done.stderr
    assert len(values := done.stdout.split()) == 3 and len(set(values)) == 1
    assert done.stderr.count("comm=MPI.COMM_WORLD") == told
    assert not list(tmp_path.rglob("*.tmp")) and not (tmp_path / "out/previous").exists()


def test_a_script_under_a_foreign_launcher_gets_one_line(python, plate):
    prefix = "PMI_" if launch.mpi_vendor() == launch.OPEN_MPI else "OMPI_COMM_WORLD_"
    variables = {f"{prefix}RANK": "0", f"{prefix}SIZE": "2"}
    done = python(plate.with_name("sweep_script.py"), env=variables)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and f"{launch.find_launcher()} -n 2" in line
