"""Kernels give the same results whatever their cache holds."""

import os
import resource
import subprocess
import sys
import time
import types

import numpy as np
import pytest
from numba.core import event

from oed import notice
from oed.kernels import newton
from oed.parallel.launcher import Announcement
from oed.sampling import points
from oed.sampling.directions import DIGITS, direction_numbers

HELPER = """
from oed.arrays import compiled
FACTOR = {}

@compiled
def scale(x):
    return FACTOR * x
"""

KERNEL = """
from oed.arrays import compiled
from kernel_helper import scale

@compiled
def write(x, offset, out):
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = scale(x[i, j]) + offset
    return x.size
"""


@pytest.fixture
def define(tmp_path, monkeypatch):
    """``define(factor)`` imports a kernel, and its helper from another file, as a process would."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def load(factor):
        for name, source in {"kernel_helper": HELPER.format(factor), "kernel": KERNEL}.items():
            (file := tmp_path / f"{name}.py").write_text(source)
            monkeypatch.setitem(sys.modules, name, module := types.ModuleType(name))
            exec(compile(source, file, "exec"), vars(module))
        return module.write

    return load


def run(write):
    """Return what the kernel makes of a one, and whether it had to be compiled."""
    x = np.ones((1, 1))
    with event.install_recorder("numba:compile") as compilations:
        write(x, 0, x)
    return x.item(), bool(compilations.buffer)


def test_arrays_of_any_layout_are_read_and_written(define):
    write, x = define(2), np.arange(12.0).reshape(3, 4)
    out = np.zeros((3, 8))
    assert write(np.asfortranarray(x), 1, out[:, ::2]) == 12
    assert np.array_equal(out[:, ::2], 2 * x + 1) and not out[:, 1::2].any()
    with pytest.raises(TypeError, match="takes real numbers"):
        write(x, "1", x)


@pytest.mark.slow
def test_the_cache_follows_an_edited_helper_in_another_file(define):
    runs = [run(define(factor)) for factor in (2, 2, 30)]
    assert runs == [(2, True), (2, False), (30, True)]


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["cut", "zeroed"])
def test_a_damaged_cache_is_filled_anew(define, tmp_path, damage):
    run(define(2))
    (file,) = (tmp_path / "cache").glob("*.zip")
    size, content = file.stat().st_size // 3, file.read_bytes()
    file.write_bytes(content[:size] + (bytes(size) + content[2 * size :]) * (damage == "zeroed"))
    assert [run(define(2)) for _ in range(2)] == [(2, True), (2, False)]


@pytest.mark.slow
def test_a_cache_is_read_without_writing_to_it(define, tmp_path):
    run(define(2))
    written = (tmp_path / "cache").stat().st_mtime_ns
    assert run(define(2)) == (2, False) and (tmp_path / "cache").stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_full_disk_does_not_stop_a_run(define):
    write, limits = define(30), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        outcome = run(write)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome == run(define(30)) == (30, True)


@pytest.mark.slow
def test_processes_that_start_together_with_other_types_leave_a_sound_cache(define, tmp_path):
    write, kinds = define(2), ["float32", "float64", "int64"]
    script = "import kernel, numpy, sys; x = numpy.ones((1, 1), sys.argv[1]); kernel.write(x, 0, x)"
    processes = [
        subprocess.Popen([sys.executable, "-c", script, kind], cwd=tmp_path) for kind in kinds
    ]
    assert [process.wait() for process in processes] == [0, 0, 0]
    with event.install_recorder("numba:compile") as compilations:
        for kind in kinds:
            write(x := np.full((1, 1), 3, kind), 0, x)
            assert x == 6
    assert not compilations.buffer


@pytest.mark.slow
def test_kernels_are_compiled_where_the_jit_is_off_for_the_model(tmp_path):
    script = """if True:
        import numba
        from oed.sampling import points
        print(points.sobol(points.root_key(0), 0, 4, 2).sum(), numba.njit(f := lambda: 0) is f)
    """
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout == f"{points.sobol(points.root_key(0), 0, 4, 2).sum()} True\n", done.stderr
    assert any(tmp_path.glob("*.zip"))


def scrambled_digit_by_digit(keys, start, stop, dimension):
    """Owen's scramble as it is defined, with no table of stems."""
    index, depth = np.arange(start, stop), (stop - 1).bit_length()
    directions, mix = direction_numbers(dimension, depth), points._mix_all
    plain = np.zeros((dimension, 1, len(index)), np.uint64)
    for place in range(depth):
        plain ^= directions[:, place, None, None] * ((index ^ index >> 1) >> place & 1 == 1)
    axes = np.arange(1, dimension + 1, dtype=np.uint64)[:, None, None]
    own = mix(keys[:, None] + axes * points._GOLDEN)
    flips = mix(own)
    for length in range(1, depth + 1):
        digit = np.uint64(1 << (64 - length))
        stem = plain & ~(digit - np.uint64(1))
        drawn = mix(own + (stem >> np.uint64(64 - DIGITS)) * points._GOLDEN)
        flips = flips ^ ((flips ^ drawn) & (digit - np.uint64(1)) * (stem & digit > 0))
    return (((plain ^ flips) >> np.uint64(12)) + 0.5).transpose(1, 2, 0) / 2**52


@pytest.mark.parametrize(
    ("start", "stop"), [(0, 1), (0, 19), (64, 128), (3, 9000), (2**29, 2**29 + 5)]
)
def test_the_scramble_agrees_with_its_definition_to_the_bit(start, stop):
    arguments = points.child_keys(points.root_key(1), 0, 3), start, stop, 5
    assert np.array_equal(points.sobol(*arguments), scrambled_digit_by_digit(*arguments))


def test_a_polynomial_has_the_same_value_at_a_point_in_any_batch():
    random = np.random.default_rng(0)
    recipe = np.array([(term // 2, term % 3, 1 + term % 4) for term in range(21)])
    x, tables = random.normal(size=(301, 3)), (recipe, *random.normal(size=(2, 3, 5)))
    weights = random.normal(size=(len(recipe), 2))
    values = newton.evaluate(x, *tables, weights)
    assert values == pytest.approx(newton.basis(x, *tables).T @ weights)
    singly = [newton.evaluate(point[None], *tables, weights)[0] for point in x]
    assert values == pytest.approx(np.array(singly), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "lines"), [(0, 1), (1, 0)])
def test_long_compiling_is_announced_once_by_the_first_rank(monkeypatch, capsys, rank, lines):
    monkeypatch.setattr(notice, "announced", lambda: Announcement(rank, 2))
    monkeypatch.setattr(notice, "_patience", 0.0)
    for _ in range(2):
        with notice.compiling():
            time.sleep(0.2)
    out, err = capsys.readouterr()
    assert not out and err.count("compiling") == lines
