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
  *find_spec*) exit 1 ;;
  *terminated) kill -TERM $$ ;;
  "-c "* | -) ;;
  *) printf '%s|' "$PWD" "${0##*/}" "$@" ;;
esac
"""


MANAGER = """#!/bin/sh
echo "${0##*/}" >>"$LOG"
echo "chatter from the package manager"
[ -z "$BROKEN" ] || exit 1
mkdir -p "$5/bin" "$5/conda-meta"
for name in python oed mpirun; do cp "${0%/*}/python3" "$5/bin/$name"; done
"""


class Checkout:
    """A copy of ./run on a machine that has the scripted Python and cannot install packages."""

    def __init__(self, source, folder):
        self.folder, self.root = folder, folder / "my check-out é"
        shutil.copytree(source / "scripts", self.root / "scripts")
        for name in ("run", "pyproject.toml", "environment.yml"):
            shutil.copy(source / name, self.root)
        for name in ("bin", "usr"):
            (folder / name).mkdir()
        self.add_tool("python3", PYTHON)
        for name in os.listdir("/usr/bin"):  # All but any package manager and Python.
            if name not in ("conda", "mamba", "micromamba") and not name.startswith("python"):
                (folder / "usr" / name).symlink_to(f"/usr/bin/{name}")
        self.add_tool("uname", "#!/bin/sh\necho Linux x86_64")
        for name in ("apt-get", "apt-cache", "dpkg-query", "sudo"):
            self.add_tool(name, "#!/bin/sh\nexit 1")

    def add_tool(self, name, script):
        path = self.folder / "bin" / name
        path.write_text(script)
        path.chmod(0o755)

    def run(self, *arguments, **variables):
        env = {"PATH": f"{self.folder / 'bin'}:{self.folder / 'usr'}", "HOME": str(self.folder)}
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


@pytest.mark.slow
def test_each_form_of_the_command(checkout):
    here, programs = checkout.folder, checkout.root / ".envs" / "wheel" / "bin"
    assert checkout.run().stdout == f"{here}|oed|demo|"
    assert checkout.run("python", "x.py").stdout == f"{here}|python|x.py|"
    assert checkout.run("-n", "2", "eig").stdout == f"{here}|mpirun|-n|2|{programs}/oed|eig|"
    tests = checkout.run("test", "-k", "bin", "bin")
    assert tests.stdout == f"{checkout.root}|python|-m|pytest|-k|bin|{here}/bin|"


@pytest.mark.parametrize("ranks", [[], ["-n", "2"]])
def test_no_shell_stays_between_a_scheduler_and_the_command(checkout, ranks):
    assert checkout.run(*ranks, "optimize", "terminated").returncode == -signal.SIGTERM


@pytest.mark.parametrize("arguments", [["-n"], ["-n", "0"], ["-n", "eig"], ["-n", "2", "test"]])
def test_bad_ranks_are_refused_before_any_set_up(checkout, arguments):
    result = checkout.run(*arguments)
    assert result.returncode == 2
    assert "-n" in result.stderr
    assert not (checkout.root / ".envs").exists()


def test_an_unknown_source_is_refused(checkout):
    result = checkout.run(OED_SOURCE="spack")
    assert result.returncode == 2
    assert "active, conda, debian or wheel" in result.stderr


@pytest.mark.slow
def test_changed_dependencies_are_installed_in_place(checkout):
    checkout.run()
    with (checkout.root / "pyproject.toml").open("a") as file:
        file.write("\n")
    assert checkout.run().returncode == 0
    assert checkout.steps == ["venv", "pip", "pip"]


@pytest.mark.slow
def test_a_moved_checkout_gets_a_new_environment(checkout):
    checkout.run()
    checkout.root = checkout.root.rename(checkout.folder / "elsewhere")
    assert checkout.run().returncode == 0
    assert checkout.steps == ["venv", "pip"] * 2


@pytest.mark.parametrize("interrupt", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_set_up_starts_afresh(checkout, interrupt):
    first, second = checkout.run(INTERRUPT=str(interrupt.value)), checkout.run()
    assert first.returncode != 0 and second.returncode == 0
    assert first.stderr.count("Run the same command again") == (interrupt == signal.SIGTERM)
    assert second.stderr.count("cut off") == 1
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


@pytest.mark.slow
@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_a_package_manager_gives_the_makers_build(checkout, manager):
    checkout.add_tool(manager, MANAGER)
    first, second = (checkout.run("-n", "2", "eig", OED_SOURCE="") for _ in range(2))
    assert first.stdout == second.stdout and "/.envs/conda/bin/oed|" in first.stdout
    assert second.stderr == ""
    for changed in ("pyproject.toml", "environment.yml"):
        with (checkout.root / changed).open("a") as file:
            file.write("\n")
        checkout.run(OED_SOURCE="")
    assert checkout.steps == [manager, "pip", "pip", manager, "pip"]


@pytest.mark.parametrize(("version", "is_tried"), [("1:0.5.2-2+b1", False), ("1:0.10.0-1", True)])
def test_the_wheel_comes_after_any_recent_build_and_is_named(checkout, version, is_tried):
    checkout.add_tool("micromamba", MANAGER)
    checkout.add_tool("apt-cache", f"#!/bin/sh\necho '  Candidate: {version}'")
    result = checkout.run(OED_SOURCE="", BROKEN="1")
    assert checkout.steps == ["micromamba", "venv", "pip"]
    before, found, _ = result.stderr.partition("community wheel")
    assert found and ("packages of Debian" in before) == is_tried


def test_a_missing_package_manager_gets_one_line(checkout):
    result = checkout.run(OED_SOURCE="conda")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "micromamba, mamba or conda" in line
