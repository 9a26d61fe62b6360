"""Kernels give the same results whatever their cache holds, and need no numba once it is warm."""

import os
import resource
import subprocess
import sys
import time

import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine

import oed
from oed.arrays import compiled
from oed.kernels import newton, quadrature, spreading
from oed.native import compiler, notice
from oed.native.kernel import Kernel
from oed.sampling import points
from tests.problems import reference

SOURCE = """
from oed.arrays import compiled
FACTOR = {}

@compiled
def scale(x: float) -> float:
    return FACTOR * x

@compiled
def write(x, offset: int, out) -> int:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = scale(x[i, j]) + offset
    return x.size
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """``kernels(factor)`` defines them as a new process would; `compilations` counts those."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    original = compiler.compile_entry

    def counted(*arguments):
        define.compilations += 1
        return original(*arguments)

    def define(factor):
        exec(SOURCE.format(factor), names := {"__name__": "builtins"})
        return names

    define.compilations = 0
    monkeypatch.setattr(compiler, "compile_entry", counted)
    return define


def test_arrays_of_any_layout_are_read_and_written(kernels):
    write, x = kernels(2)["write"], np.arange(12.0).reshape(3, 4)
    out = np.zeros((3, 8))
    assert write(np.asfortranarray(x), 1, out[:, ::2]) == 12
    assert np.array_equal(out[:, ::2], 2 * x + 1) and not out[:, 1::2].any()
    with pytest.raises(TypeError, match="write takes real numbers"):
        write(x.astype(">f8"), 1, out)


@pytest.mark.slow
def test_a_warm_cache_needs_no_numba_and_follows_the_constants_of_a_callee(kernels):
    x = np.ones((1, 1))
    kernels(2)["write"](x, 0, x)
    kernels(30)["write"](x, 0, x)
    assert x == 60
    use = "import numpy, sys; x = numpy.ones((1, 1)); write(x, 0, x)"
    script = f"{SOURCE.format(2)}\n{use}; print(x.item(), 'numba' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "2.0 False\n", result.stderr


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_filled_anew(kernels, tmp_path, kept):
    kernels(2)["scale"](1.0)
    (file,) = (tmp_path / "cache").iterdir()
    os.truncate(file, int(kept * file.stat().st_size))
    assert kernels(2)["scale"](1.0) == kernels(2)["scale"](1.0) == 2
    assert kernels.compilations == 2


def test_a_full_disk_neither_stops_a_run_nor_leaves_a_file(kernels, tmp_path):
    scale, limits = kernels(30)["scale"], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        value = scale(1.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert value == 30 and not any((tmp_path / "cache").iterdir())


def test_a_kernel_that_needs_numba_to_run_is_not_cached(kernels, tmp_path):
    @compiled
    def positive(x: float) -> float:
        if x < 0:
            raise ValueError
        return x

    assert positive(2.0) == 2 and not (tmp_path / "cache").exists()


def outputs_of_both(monkeypatch, kernel, call):
    """Return what `call` gives with the machine code of `kernel`, and with its twin."""
    monkeypatch.setattr("oed.native.kernel._TWIN_ENTRIES", 0)
    native = call()
    assert kernel._versions
    monkeypatch.setattr(kernel, "_versions", dict.fromkeys(kernel._versions, kernel.twin.function))
    return native, call()


@pytest.mark.parametrize(
    ("start", "stop"), [(0, 1), (0, 19), (64, 128), (3, 9000), (2**29, 2**29 + 5)]
)
def test_the_scramble_and_its_twin_agree_to_the_bit(monkeypatch, start, stop):
    keys = points.child_keys(points.root_key(1), 0, 3)
    both = outputs_of_both(
        monkeypatch, points._scramble, lambda: points.sobol(keys, start, stop, 5)
    )
    assert np.array_equal(*both)


def test_the_newton_basis_and_its_twin_agree_to_the_bit(monkeypatch):
    random = np.random.default_rng(0)
    recipe = np.array([(term // 2, term % 3, 1 + term % 4) for term in range(21)])
    x, tables = random.normal(size=(301, 3)), (recipe, *random.normal(size=(2, 3, 5)))
    weights = random.normal(size=(len(recipe), 2))
    basis = outputs_of_both(monkeypatch, newton._fill_basis, lambda: newton.basis(x, *tables))
    values = outputs_of_both(
        monkeypatch, newton._add_values, lambda: newton.evaluate(x, *tables, weights)
    )
    assert np.array_equal(*basis) and np.array_equal(*values)
    assert values[0] == pytest.approx(basis[0].T @ weights)


@pytest.mark.parametrize(("major", "minor"), [(1, 0), (2, 2), (3, 1)])
def test_the_lattice_and_its_twin_agree_to_the_bit(monkeypatch, major, minor):
    random = np.random.default_rng(0)
    signals, weights = random.random((major + minor, 2, 600)), random.random((2, 600))
    shifts = random.random((major, 2))
    box = np.zeros(major), quadrature.lattice_shape(np.ones(major), 1.35)

    def informations():
        return quadrature.informations(signals, weights, 1.35, shifts, *box)[0]

    assert np.array_equal(*outputs_of_both(monkeypatch, spreading._spread, informations))


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "lines"), [("0", 1), ("1", 0)])
def test_long_compiling_is_announced_once_by_the_first_rank(monkeypatch, capsys, rank, lines):
    monkeypatch.setenv("PMI_RANK", rank)
    monkeypatch.setattr(notice, "_patience", 0.0)
    for _ in range(2):
        with notice.compiling():
            time.sleep(0.2)
    out, err = capsys.readouterr()
    assert not out and err.count("compiling") == lines


@pytest.mark.slow
def test_no_kernel_of_ours_needs_numba_to_run():
    """One that did would work, but would be compiled again by every process."""
    for name in ("ring", "drug, signal-dependent noise"):
        case = (reference.REFERENCE | reference.HARDER)[name]()
        oed.eig(case.problem, case.design, tol=0.1)
    modules = [m for name, m in sys.modules.items() if name.startswith(("oed.", "fem."))]
    found = [one for m in modules for one in vars(m).values() if isinstance(one, Kernel)]
    owners = [(one.__name__, v.owner) for one in found for v in one._versions.values()]
    assert len(owners) > 5
    assert not [name for name, owner in owners if not isinstance(owner, ExecutionEngine)]
