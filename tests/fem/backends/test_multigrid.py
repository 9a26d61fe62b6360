"""Large meshes, which multigrid solves and ranks may share. Here all meshes count as large."""

import json
import subprocess
import sys

import numpy as np
import pytest

import studies
from fem.accuracy import memory
from fem.backends.affine import multigrid
from studies.models.sensors import to_fem

pytestmark = pytest.mark.slow

PARTS = {
    2: "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};",
    3: "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};",
}

#: It has a contact, a film, a support that moves and a load cell, which all touch the matrices.
STUDY = """
[model]
kind = "thermoelastic"
geometry = "part.geo"
initial_temperature = 1.0
[model.material]
youngs_modulus = 100.0
poisson_ratio = 0.3
expansion = 0.002
density = 1.0
heat_capacity = 1.0
reference_temperature = 300.0
[[model.interface]]
where = "x == 1"
resistance = 0.5
[[model.boundary]]
where = "x == 0"
temperature = 10.0
fixed = {axes}
[[model.boundary]]
where = "x == 2"
convection = {{ coefficient = 2.0, ambient = 0.0 }}
displacement = {{ x = 0.01 }}
[prior]
conductivity = {{ lognormal = {{ median = 1.0, sigma = 0.1 }} }}
[noise]
sd = {{ temperature = 0.2, strain = 1e-3, force = 0.1 }}
[design]
temperature_sensors = [{point}]
strain_sensors = [{point}]
force_sensors = [{{ over = "x == 2", component = "x" }}]
times = [0.3, 1.0]
"""

ALL_ARE_LARGE = """
from studies import cli, launch
launch.world()
from fem.accuracy import memory
from fem.backends.affine import greedy
memory._MANY_CELLS = memory._MANY_UNKNOWNS = {2: 1, 3: 1}
greedy._FEW_BYTES = 0
cli.main()
"""


def write(folder, dim):
    (folder / "part.geo").write_text(f'SetFactory("OpenCASCADE"); {PARTS[dim]} Coherence;\n')
    text = STUDY.format(axes=json.dumps([*"xyz"[:dim]]), point=[1.4, 0.3, 0.6][:dim])
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture
def all_are_large(monkeypatch):
    def begin():
        for name in ("_MANY_CELLS", "_MANY_UNKNOWNS"):
            monkeypatch.setattr(memory, name, {2: 1, 3: 1})

    return begin


@pytest.mark.parametrize(("dim", "few"), [(2, 0), (3, 0), (3, 10**6)])
def test_multigrid_reads_what_factors_do(tmp_path, all_are_large, monkeypatch, dim, few):
    def observe():
        study = studies.load(write(tmp_path, dim))
        model, design = study.model, to_fem(study.design())
        return model.body.observe(model.prior.medians(), design, 1 / 4).reshape(3, 2)

    factored = observe()
    all_are_large()
    monkeypatch.setitem(multigrid._FEW, dim, few)
    misses = np.abs(observe() - factored) / np.abs(factored).max(axis=1, keepdims=True)
    assert 0 < misses.max() < 2e-4


def test_multigrid_that_does_not_converge_names_the_causes(
    tmp_path, all_are_large, monkeypatch, oed
):
    all_are_large()
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 1)
    result = oed("eig", write(tmp_path, 3))
    assert result.status == 1
    assert "multigrid did not converge" in result.err
    assert "Poisson's ratio near 0.5" in result.err


@pytest.mark.parametrize(("dim", "ranks", "command"), [(3, 2, "solve"), (2, 4, "eig")])
def test_ranks_that_share_a_solve_find_what_one_does(tmp_path, mpirun, oed, dim, ranks, command):
    line = command, str(write(tmp_path, dim)), "--h", "1/4", "--json"
    script = [*mpirun(ranks), sys.executable, "-c", ALL_ARE_LARGE, *line, "--ranks-per-solve", "2"]
    done = subprocess.run(script, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert "no solve was shared" not in done.stderr
    shared, alone = json.loads(done.stdout), oed(*line).json()
    key = "observations" if command == "solve" else "value"
    assert shared[key] == pytest.approx(alone[key], rel=1e-3)
