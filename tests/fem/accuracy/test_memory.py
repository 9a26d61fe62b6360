"""The memory that a process may count on."""

import resource
import sys

import numpy as np
import pytest

from fem.accuracy import memory
from oed import ResolutionLimit


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 5000, "job/memory.current": 3000},
        ),
        (
            "4:cpu,memory:/job",
            {"memory/memory.limit_in_bytes": 2500, "memory/memory.usage_in_bytes": 500},
        ),
        (
            "4:memory:/job",
            {
                "memory/memory.limit_in_bytes": 2500,
                "memory/memory.usage_in_bytes": 2400,
                "memory/memory.stat": "active_file 0\ninactive_file 100\ntotal_rss 500\n"
                "total_active_file 900\ntotal_inactive_file 1000",
            },
        ),
        (
            "0::/",
            {
                "memory.max": 2500,
                "memory.current": 2400,
                "memory.stat": "anon 500\nactive_file 900\ninactive_file 800\nslab_reclaimable 200",
            },
        ),
    ],
)
def test_a_container_limits_the_memory(tmp_path, line, files):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    contents |= {"proc/self/cgroup": line, "proc/meminfo": "MemAvailable: 64 kB"}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.free_bytes(tmp_path) == 2000
    (tmp_path / "proc/self/cgroup").unlink()
    assert memory.free_bytes(tmp_path) == 64 * 1024


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's data")
def test_a_level_that_outgrows_its_estimate_is_stopped_at_the_limit():
    allowance = memory.Allowance(memory._held(memory._RESIDENT) + 2e8)
    before, cost = resource.getrlimit(resource.RLIMIT_DATA), memory.LevelCost(1000, 1.5e8, 1.0)
    allowance.require(cost)
    with allowance.kept_to(cost):
        assert np.ones(10**7).all()
    with pytest.raises(ResolutionLimit, match="max_memory"), allowance.kept_to(cost):
        np.ones(10**8)
    assert resource.getrlimit(resource.RLIMIT_DATA) == before
