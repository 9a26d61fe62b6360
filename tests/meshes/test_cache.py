"""The cache of geometries is never stale, and never in the way."""

import contextlib
import importlib
import os
import subprocess

import numpy as np
import pytest

from meshes import GeometryError, cache, reader

SCRIPT = """SetFactory("OpenCASCADE");
Include "width.geo";
height = 1;
Rectangle(1) = {0, 0, 0, width, height};
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return cache.cache_folder() / "geometry"


@pytest.fixture
def reads(monkeypatch):
    """``reads(path, ...)`` tells whether a new process would have to run gmsh."""
    calls = []

    def counted(*arguments, **options):
        calls.append(arguments)
        return run(*arguments, **options)

    def is_read(*arguments):
        calls.clear()
        with contextlib.suppress(GeometryError):
            importlib.reload(reader).read_geometry(*arguments)
        return bool(calls)

    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", counted)
    return is_read


@pytest.mark.slow
def test_a_geometry_is_read_again_when_anything_about_it_changes(tmp_path, reads):
    (script := tmp_path / "a.geo").write_text(SCRIPT)
    (tmp_path / "width.geo").write_text("width = 2;")
    for arguments in (), (2.0,), (2.0, {"height": 3}), (2.0, {"height": 4}):
        assert reads(script, *arguments)
        assert not reads(script, *arguments)
    (tmp_path / "width.geo").write_text("width = 3;")
    assert reads(script)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "width = Rand(1);",
        'width = GetValue("Width?", 1);',
        'Include Sprintf("width%g.geo", 1);',
        'Include "not there yet.geo";',
    ],
)
def test_a_script_that_looks_outside_itself_is_read_every_time(tmp_path, reads, line):
    (script := tmp_path / "a.geo").write_text(SCRIPT)
    (tmp_path / "width.geo").write_text(line)
    assert reads(script)
    assert reads(script)


def test_names_tell_apart_what_has_the_same_bytes():
    zeros = np.zeros(4)
    cases = [zeros], [zeros.reshape(2, 2)], [zeros.astype(int)], [bytes(zeros)], [b"a", b""], [b"a"]
    assert len({cache.digest(*parts) for parts in cases}) == len(cases)


def test_an_entry_with_one_wrong_bit_is_made_anew(folder):
    cache.remember("a", lambda: np.zeros(100))
    data = bytearray((folder / "a").read_bytes())
    data[len(data) // 2] ^= 1
    (folder / "a").write_bytes(data)
    assert cache.remember("a", lambda: "anew") == cache.remember("a", pytest.fail) == "anew"


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for time, name in enumerate("ab"):
        cache.remember(name, lambda: bytes(1000))
        os.utime(folder / name, (time, time))
    cache.remember("a", pytest.fail)
    cache.remember("c", lambda: bytes(1000))
    assert sorted(os.listdir(folder)) == ["a", "c"]
