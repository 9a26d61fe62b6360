"""Run the real command line in processes of its own."""

import json
import os
import subprocess
import sys
from textwrap import dedent

import pytest

STUDY = """
[model]
kind = "python"
function = "model.py:forward"
vectorized = {vectorized}

[prior]
slope = {{ normal = {{ mean = 0.0, sd = 1.0 }} }}

[noise]
sd = 1.0

[design]
gain = 1.0
"""


class Outcome(subprocess.CompletedProcess):
    @property
    def json(self):
        """The document on stdout of a run that succeeded."""
        assert self.returncode == 0, self.stderr
        return json.loads(self.stdout)


@pytest.fixture
def oed(mpirun, tmp_path):
    """Run ``oed ARGUMENTS`` in a temporary folder. A None in ``env`` unsets that variable."""

    def run(*arguments, ranks=None, prefix=(), env=None):
        launcher = mpirun(ranks) if ranks else []
        variables = os.environ | (env or {})
        done = subprocess.run(
            [*launcher, *prefix, sys.executable, "-m", "studies", *map(str, arguments)],
            cwd=tmp_path,
            env={name: str(value) for name, value in variables.items() if value is not None},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=600,
        )
        return Outcome(done.args, done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def python_study(tmp_path):
    """Write a study of the given model, by default y = gain * slope, and return its path."""

    def write(source="def forward(theta, design): return design['gain'] * theta", vectorized=True):
        (tmp_path / "model.py").write_text(dedent(source))
        study = tmp_path / "study.toml"
        study.write_text(STUDY.format(vectorized=str(vectorized).lower()))
        return study

    return write


@pytest.fixture(scope="session")
def plate(pytestconfig):
    return pytestconfig.rootpath / "examples" / "plate.toml"
