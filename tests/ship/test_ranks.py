"""Several ranks give the answer of one, share the work, and end together."""

import json
import os
import shlex
import shutil
import sys
from collections import Counter

import pytest

from studies import launch, resources

pytestmark = pytest.mark.slow

QUICK = ("--tol", 0.1, "--json")


def test_the_plate_has_the_same_value_on_one_two_and_three_ranks(oed, plate):
    serial, *parallel = (
        oed("eig", plate, "--tol", 1e-2, "--json", ranks=ranks).json for ranks in (None, 2, 3)
    )
    for result in parallel:
        assert result["value"] == pytest.approx(serial["value"], abs=1e-10)
        assert result["error"] == pytest.approx(serial["error"], abs=1e-10)
        assert result["evaluations"] == serial["evaluations"]


def test_more_ranks_than_work_change_nothing(oed, python_study):
    study = python_study()
    study.write_text(study.read_text() + "[estimator]\nreplicates = 2\n")
    line = ("eig", study, "--n-outer", 1, "--n-inner", 64, "--json")
    serial, parallel = (json.loads(oed(*line, ranks=ranks).stdout) for ranks in (None, 3))
    assert parallel["value"] == pytest.approx(serial["value"], abs=1e-10)


def test_ranks_that_never_solve_do_not_hold_up_the_one_that_does(oed, plate):
    line = ("solve", plate, "--h", "1/4", "--json")
    serial, parallel = (oed(*line, ranks=ranks).json["observations"] for ranks in (None, 3))
    assert parallel == pytest.approx(serial, rel=1e-10)


def model_with_second_rank(action):
    """A model that does ``action`` on rank 1, and is slow enough on rank 0 to leave it work."""
    return f"""
        import os, time
        from mpi4py import MPI

        def forward(theta, design):
            if MPI.COMM_WORLD.rank == 1:
                {action}
            time.sleep(0.02)
            return theta
    """


def test_an_error_on_one_rank_ends_every_rank_with_one_message(oed, python_study, tmp_path):
    study = python_study(model_with_second_rank("raise OSError('no licence')"), vectorized=False)
    note_status = ["sh", "-c", '"$@"; echo $? >>statuses', "sh"]
    result = oed("eig", study, *QUICK, ranks=2, prefix=note_status)
    statuses = (tmp_path / "statuses").read_text().split()
    assert len(statuses) == 2
    assert "0" not in statuses
    assert " ".join(result.stderr.split()).count("no licence") == 1
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("action", ["os._exit(1)", "raise BaseException"])
def test_a_rank_that_dies_leaves_no_other_waiting(oed, python_study, tmp_path, action):
    source = model_with_second_rank(f"open({str(tmp_path / 'died')!r}, 'a').close(); {action}")
    result = oed("eig", python_study(source, vectorized=False), *QUICK, ranks=2)
    assert (tmp_path / "died").exists()
    assert result.returncode != 0
    assert '"value"' not in result.stdout


@pytest.mark.parametrize("slow", [0, 1])
def test_a_rank_with_costly_evaluations_gets_fewer_of_them(oed, python_study, tmp_path, slow):
    source = f"""
        import time
        from mpi4py import MPI

        def forward(theta, design):
            rank = MPI.COMM_WORLD.rank
            with open("calls", "a") as calls:
                calls.write(str(rank))
            time.sleep(0.05 if rank == {slow} else 0)
            return theta
    """
    result = oed("eig", python_study(source, vectorized=False), *QUICK, ranks=2).json
    calls = Counter((tmp_path / "calls").read_text())
    assert calls.total() == result["evaluations"]
    assert calls[str(slow)] < calls.total() / 3


@pytest.mark.parametrize(("chosen", "expected"), [(None, "1"), ("2", "2")])
def test_each_rank_has_one_thread_unless_told(oed, python_study, tmp_path, chosen, expected):
    source = """
        import json, os, threadpoolctl
        from mpi4py import MPI

        with open(f"threads-{MPI.COMM_WORLD.rank}", "w") as file:
            pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            json.dump([os.environ["OPENBLAS_NUM_THREADS"], pools], file)

        def forward(theta, design):
            return theta
    """
    env = dict.fromkeys(resources.THREAD_VARIABLES) | {"OMP_NUM_THREADS": chosen}
    assert oed("eig", python_study(source), *QUICK, ranks=2, env=env).json
    for rank in range(2):
        variable, pools = json.loads((tmp_path / f"threads-{rank}").read_text())
        assert variable == expected
        assert all(threads <= int(expected) for threads in pools)


def foreign_launchers():
    """What the other kind of launcher tells its first process, and that launcher if it is here."""
    if launch.mpi_vendor() == launch.OPEN_MPI:
        imitation, real = ["PMI_RANK=0", "PMI_SIZE=2"], "mpiexec.hydra"
    else:
        imitation, real = ["OMPI_COMM_WORLD_RANK=0", "OMPI_COMM_WORLD_SIZE=2"], "mpirun.openmpi"
    yield pytest.param(["env", *imitation], id="imitated")
    if shutil.which(real):
        yield pytest.param([real, "-n", "2"], id=real)


@pytest.mark.parametrize("launcher", list(foreign_launchers()))
def test_a_foreign_launcher_is_told_the_right_one(oed, python_study, launcher):
    result = oed("eig", python_study(), "--json", prefix=launcher, env=launch.OPEN_MPI_SETTINGS)
    assert result.returncode != 0
    assert (
        "".join(result.stderr.split()).count(f"{launch.find_launcher()}-n2".replace(" ", "")) == 1
    )
    assert "Traceback" not in result.stderr
    assert '"value"' not in result.stdout


def test_a_launcher_that_tells_only_a_port_gives_one_parallel_run(oed, python_study, mpirun):
    if launch.mpi_vendor() != "MPICH":
        pytest.skip("-pmi-port is MPICH's")
    launcher = [*mpirun(2)[:-2], "-pmi-port", "-n", "2"]
    assert oed("eig", python_study(), *QUICK, prefix=launcher).json["converged"]


SLURM_STEP = {"SLURM_JOB_ID": 1, "SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 4}


def test_a_shell_inside_srun_runs_serially(oed, python_study):
    shell = SLURM_STEP | {"SLURM_PTY_PORT": 4000, "PMI_RANK": 0, "PMI_SIZE": 4, "PMI_FD": 99}
    result = oed("eig", python_study(), *QUICK, env=shell)
    assert result.json["converged"] and "launcher" not in result.stderr


def test_slurms_variables_stop_only_a_task_of_srun(oed, python_study, tmp_path):
    inherited = oed("eig", python_study(), *QUICK, env=SLURM_STEP)
    assert inherited.json["converged"] and "runs alone" in inherited.stderr
    (tmp_path / "slurmstepd").symlink_to(shutil.which("bash"))
    daemon = ["setsid", "-w", "./slurmstepd", "-c", '"$@"; exit $?', "-"]
    task = oed("eig", python_study(), *QUICK, env=SLURM_STEP, prefix=daemon)
    assert task.returncode == 1 and "--mpi" in task.stderr


def test_a_later_process_that_is_alone_never_succeeds_in_silence(oed, python_study, tmp_path):
    later = SLURM_STEP | {"SLURM_PROCID": 2}
    assert oed("init", "model", "--out", "new", env=later).returncode == 0
    assert (tmp_path / "new" / "model.toml").exists()
    assert oed("eig", "--no-such-flag", env=later).returncode == 2
    result = oed("eig", python_study(), env=later)
    assert result.returncode == 1 and "unset SLURM_PROCID" in result.stderr


@pytest.mark.parametrize("other", [("eig", "other.toml"), ("sweep", "study.toml")])
def test_ranks_with_different_studies_or_commands_refuse(oed, python_study, mpirun, other):
    study = python_study()
    study.with_name("other.toml").write_text(study.read_text().replace("gain = 1", "gain = 2"))
    # A shell picks each rank's command, since Open MPI 5.0.7 crashes on `first : second`.
    first = shlex.join([sys.executable, "-m", "studies", *other])
    choice = f'[ "${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}}" = 0 ] && exec {first}; exec "$@"'
    result = oed("eig", "study.toml", prefix=[*mpirun(2), "sh", "-c", choice, "sh"])
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("ranks share the work") == 1


def test_a_batch_script_without_srun_is_a_serial_run(oed, python_study):
    batch = {"SLURM_JOB_ID": 1, "SLURM_PROCID": 0, "SLURM_NTASKS": os.cpu_count() + 1}
    assert oed("eig", python_study(), *QUICK, env=batch).json["evaluations"] > 0


@pytest.mark.parametrize(
    ("variables", "size", "expected"),
    [
        ({"MPI_LOCALNRANKS": "2"}, 8, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x12),3"}, 51, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "4"}, 1, 1),
        ({}, 8, 8),
    ],
)
def test_ranks_on_this_machine_are_counted(monkeypatch, variables, size, expected):
    monkeypatch.setattr(launch, "placement", lambda: (0, size))
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launch.local_size() == expected
