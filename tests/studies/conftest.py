"""Studies to test with."""

import textwrap
from pathlib import Path

import pytest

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
