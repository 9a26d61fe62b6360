"""When ./run sets up, and what it then starts. A scripted Python stands in for venv and pip."""

import os
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

PYTHON = """#!/bin/sh
case "$*" in
  *version_info.minor*) echo "99 $0" ;;
  "-m venv "*)
    echo venv >>"$LOG"
    mkdir -p "$3/bin"
    for name in python oed mpirun; do cp "$0" "$3/bin/$name"; done ;;
  "-m pip "*)
    echo pip >>"$LOG"
    echo "chatter from pip"
    [ -z "$INTERRUPT" ] || kill "-$INTERRUPT" 0
    sleep 0.1 ;;
  "-c "* | -) ;;
  *) printf '%s|' "$PWD" "${0##*/}" "$@" ;;
esac
"""


class Checkout:
    """A copy of ./run on a machine that has the scripted Python and cannot install packages."""

    def __init__(self, source, folder):
        self.folder, self.root = folder, folder / "my check-out é"
        shutil.copytree(source / "scripts", self.root / "scripts")
        for name in ("run", "pyproject.toml"):
            shutil.copy(source / name, self.root)
        (folder / "bin").mkdir()
        self.add_tool("python3", PYTHON)
        self.add_tool("uname", "#!/bin/sh\necho Linux x86_64")
        for name in ("apt-get", "dpkg-query", "sudo"):
            self.add_tool(name, "#!/bin/sh\nexit 1")

    def add_tool(self, name, script):
        path = self.folder / "bin" / name
        path.write_text(script)
        path.chmod(0o755)

    def run(self, *arguments, **variables):
        env = {"PATH": f"{self.folder / 'bin'}:{os.defpath}", "HOME": str(self.folder)}
        env |= {"LOG": str(self.folder / "log"), "OED_SOURCE": "wheel"}
        return subprocess.run(
            [shutil.which("bash"), self.root / "run", *arguments],
            cwd=self.folder,
            env=env | variables,
            capture_output=True,
            text=True,
            start_new_session=True,
            timeout=60,
        )

    @property
    def steps(self):
        return (self.folder / "log").read_text().split()


@pytest.fixture
def checkout(pytestconfig, tmp_path):
    return Checkout(pytestconfig.rootpath, tmp_path)


def test_it_sets_up_once_and_keeps_stdout_and_the_callers_folder(checkout):
    first, second = checkout.run("eig", "a b.toml"), checkout.run("eig", "a b.toml")
    assert first.stdout == second.stdout == f"{checkout.folder}|oed|eig|a b.toml|"
    assert "chatter" in first.stderr
    assert second.stderr == ""
    assert checkout.steps == ["venv", "pip"]


def test_each_form_of_the_command(checkout):
    here, programs = checkout.folder, checkout.root / ".envs" / "wheel" / "bin"
    assert checkout.run().stdout == f"{here}|oed|demo|"
    assert checkout.run("python", "x.py").stdout == f"{here}|python|x.py|"
    assert checkout.run("-n", "2", "eig").stdout == f"{here}|mpirun|-n|2|{programs}/oed|eig|"
    tests = checkout.run("test", "-k", "bin", "bin")
    assert tests.stdout == f"{checkout.root}|python|-m|pytest|-k|bin|{here}/bin|"


@pytest.mark.parametrize("arguments", [["-n"], ["-n", "0"], ["-n", "eig"], ["-n", "2", "test"]])
def test_bad_ranks_are_refused_before_any_set_up(checkout, arguments):
    result = checkout.run(*arguments)
    assert result.returncode == 2
    assert "-n" in result.stderr
    assert not (checkout.root / ".envs").exists()


def test_an_unknown_source_is_refused(checkout):
    result = checkout.run(OED_SOURCE="conda")
    assert result.returncode == 2
    assert "active, wheel or debian" in result.stderr


def test_changed_dependencies_are_installed_in_place(checkout):
    checkout.run()
    with (checkout.root / "pyproject.toml").open("a") as file:
        file.write("\n")
    assert checkout.run().returncode == 0
    assert checkout.steps == ["venv", "pip", "pip"]


def test_a_moved_checkout_gets_a_new_environment(checkout):
    checkout.run()
    checkout.root = checkout.root.rename(checkout.folder / "elsewhere")
    assert checkout.run().returncode == 0
    assert checkout.steps == ["venv", "pip"] * 2


@pytest.mark.parametrize("interrupt", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_set_up_starts_afresh(checkout, interrupt):
    assert checkout.run(INTERRUPT=str(interrupt.value)).returncode != 0
    assert checkout.run().returncode == 0
    assert checkout.steps == ["venv", "pip"] * 2


def test_simultaneous_runs_set_up_once(checkout):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(checkout.run, ["doctor"] * 3))
    assert [result.returncode for result in results] == [0, 0, 0]
    assert checkout.steps == ["venv", "pip"]


def test_arm_goes_on_to_debian_and_says_what_it_would_install(checkout):
    checkout.add_tool("uname", "#!/bin/sh\necho Linux aarch64")
    checkout.add_tool("python3", "#!/bin/sh\nexit 1")
    result = checkout.run(OED_SOURCE="")
    assert result.returncode == 1
    assert "apt-get: python3-dolfinx-real python3-gmsh" in result.stderr
    assert "no working DOLFINx" in result.stderr
