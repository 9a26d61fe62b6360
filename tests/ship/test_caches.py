"""The state of the compilers' caches never stops a run."""

import os
import shutil
import stat
import subprocess

import pytest

pytestmark = pytest.mark.slow

COARSE = ("--h", 0.5, "--tol", 0.05, "--json")


def test_an_empty_form_cache_on_four_ranks_then_a_stale_lock_and_a_damaged_file(
    oed, plate, tmp_path
):
    env = {"XDG_CACHE_HOME": tmp_path / "cache"}
    first = oed("eig", plate, *COARSE, ranks=4, env=env).json

    # A compiler that is killed leaves its source file, but neither the library nor the mark.
    mark = min((tmp_path / "cache").rglob("*.c.cached"))
    for library in mark.parent.glob(mark.name.replace(".c.cached", "*.so")):
        library.unlink()
    mark.unlink()
    # Loading a library that was cut short would be a bus error.
    damaged = max((tmp_path / "cache").rglob("*.so"))
    os.truncate(damaged, damaged.stat().st_size // 3)
    shutil.rmtree(tmp_path / "cache" / "thermo-oed" / "geometry")
    second = oed("eig", plate, *COARSE, ranks=2, env=env).json

    assert mark.exists()
    assert second["value"] == pytest.approx(first["value"], abs=1e-10)


@pytest.mark.parametrize("options", ["noexec", "size=16k"])
def test_a_cache_on_a_disk_that_is_full_or_runs_no_code(oed, plate, tmp_path, options):
    (cache := tmp_path / "cache").mkdir()
    script = f'mount -t tmpfs -o {options} tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(cache)]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("needs a mount namespace of its own")
    result = oed("solve", plate, "--h", 0.5, "--json", prefix=prefix, env={"XDG_CACHE_HOME": cache})
    assert result.json["observations"]


def test_a_cold_kernel_cache_gives_the_digits_of_a_warm_one(oed, python_study, tmp_path):
    line, env = ("eig", python_study(), "--json"), {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    cold, warm = (oed(*line, env=env).json for _ in range(2))
    assert any((tmp_path / "cache").rglob("*.zip"))
    assert cold == warm


def test_a_home_that_cannot_be_written_to(oed, plate, tmp_path):
    # Permissions do not stop root; a home below a plain file stops everyone.
    (tmp_path / "file").touch()
    env = {"HOME": tmp_path / "file" / "home", "TMPDIR": tmp_path}
    env |= dict.fromkeys(["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"])
    assert oed("eig", plate, *COARSE, env=env).json["value"] > 0
    fallback = tmp_path / f"thermo-oed-{os.getuid()}"
    assert any(fallback.rglob("*.c.cached"))
    assert stat.S_IMODE(fallback.stat().st_mode) == 0o700


def test_a_fallback_folder_that_others_can_write_to_is_not_used(oed, python_study, tmp_path):
    (usual := tmp_path / f"thermo-oed-{os.getuid()}").mkdir()
    usual.chmod(0o777)
    study = python_study("import os; print(os.environ['XDG_CACHE_HOME']); forward = lambda t, d: t")
    result = oed("solve", study, env={"XDG_CACHE_HOME": study / "cache", "TMPDIR": tmp_path})
    assert result.returncode == 0 and str(tmp_path / "thermo-oed-") in result.stderr
    assert str(usual) not in result.stderr.split()


def test_a_missing_compiler_is_named(oed, plate, tmp_path):
    env = {"XDG_CACHE_HOME": tmp_path / "cache", "CC": "no-such-compiler"}
    result = oed("eig", plate, *COARSE, env=env)
    assert result.returncode == 1
    assert "gcc" in result.stderr
    assert "Traceback" not in result.stderr
