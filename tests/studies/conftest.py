"""Studies to test with, and ways to run the command line."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import pytest

from studies import cli

EXAMPLES = Path(__file__).parents[2] / "examples"

# Its EIG is log(1 + (gain / sd)^2) / 2.
LINEAR = """
[model]
kind = "python"
function = "model.py:forward"

[prior]
slope = { normal = { mean = 0.0, sd = 1.0 } }

[noise]
sd = 0.5

[design]
gain = 1.0

[estimator]
tol = 1e-2
"""


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def _outcome(status, out, err):
    assert "Traceback" not in err, err
    return SimpleNamespace(
        status=status, out=out, err=err, json=lambda: json.loads(out, parse_constant=_refuse)
    )


def _write(path, text, replacements, more):
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text + "\n" + textwrap.dedent(more), encoding="utf-8")
    return path


@pytest.fixture(scope="session")
def examples():
    return EXAMPLES


@pytest.fixture
def example(tmp_path):
    """``example(name, (old, new), ..., more=tables)`` writes an edited copy of an example."""

    def write(name, *replacements, more=""):
        for companion in ("strip.geo", "own_model.py"):
            (tmp_path / companion).write_bytes((EXAMPLES / companion).read_bytes())
        text = (EXAMPLES / f"{name}.toml").read_text()
        return _write(tmp_path / f"{name}.toml", text, replacements, more)

    return write


@pytest.fixture
def linear(tmp_path):
    """Like `example`, for a linear Gaussian study whose ``model`` source can be replaced."""

    def write(*replacements, more="", model="forward = lambda theta, d: d['gain'] * theta"):
        (tmp_path / "model.py").write_text(textwrap.dedent(model))
        return _write(tmp_path / "study.toml", LINEAR, replacements, more)

    return write


@pytest.fixture
def oed(capfd):
    """Run a command line in this process, which is much quicker than in a new one."""

    def run(*arguments):
        capfd.readouterr()
        status = cli.run(list(map(str, arguments)))
        return _outcome(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def command():
    return [sys.executable, "-m", "studies"]


@pytest.fixture
def process(command, mpirun):
    """Run a command line as a process of its own, or as several ranks."""

    def run(*arguments, ranks=1, **options):
        line = [*(mpirun(ranks) if ranks > 1 else ()), *command, *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
        return _outcome(done.returncode, done.stdout, done.stderr)

    return run
