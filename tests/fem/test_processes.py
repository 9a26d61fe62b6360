"""The caches, missing tools and long runs."""

import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from fem import Design, Sensor
from fem.backends.affine.factor import Factor

pytestmark = pytest.mark.slow

SOLVE = """
import sys, fem
theta = [2e-5, 9e-4, 2e-4]
design = fem.Design([fem.Sensor("strain", (0.2, 1))], [1e4])
value = fem.Model(fem.Specimen(), [theta, theta]).observe(theta, design, 1 / 4).item()
sys.stdout.write(f"{value!r}\\n")
"""


def solve(cache, launcher=(), **variables):
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), **variables}
    command = [*launcher, sys.executable, "-c", SOLVE]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)


def test_an_empty_cache_on_four_ranks_then_a_stale_one(tmp_path, mpirun):
    values = solve(tmp_path, mpirun(4)).stdout.split()
    assert len(values) == 4
    assert len(set(values)) == 1
    next(tmp_path.glob("thermo-oed/*/*.c.cached")).unlink()  # what a kill leaves behind
    for index, entry in enumerate(sorted(tmp_path.glob("thermo-oed/geometry/*"))):
        os.truncate(entry, index * entry.stat().st_size // 10)
    assert solve(tmp_path).stdout.split() == values[:1]

    # The matrices of this geometry now serve any material, without DOLFINx or gmsh.
    warm = solve(tmp_path, PYTHONPROFILEIMPORTTIME="1")
    assert warm.stdout.split() == values[:1]
    assert " petsc4py" in warm.stderr
    assert " dolfinx" not in warm.stderr


def test_a_home_that_cannot_be_written_means_compiling(tmp_path):
    (tmp_path / "home").touch()  # Unlike permissions, a file in the way also stops root.
    assert float(solve(tmp_path / "home" / ".cache").stdout) > 0


def test_a_missing_compiler_names_its_package(tmp_path):
    assert "apt install gcc" in solve(tmp_path, CC=str(tmp_path / "cc")).stderr.splitlines()[-1]


def test_three_thousand_designs_and_factorizations_keep_memory_flat(plate, bounds):
    """MPICH has 2,048 communicators, so leaking one per factorization would end this."""
    matrix = sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(500, 500), format="csr")

    def peak_kilobytes(times):
        for time in times:
            plate.observe(bounds[0], Design([Sensor("strain", (0.2, 1))], [time]), 1 / 4)
            with Factor(matrix) as factor:
                factor.solve(np.ones(500))
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    before = peak_kilobytes(np.linspace(1e3, 2e3, 100))
    assert peak_kilobytes(np.linspace(2e3, 1e4, 2900)) - before < 10_000
