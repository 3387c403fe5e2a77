"""The cores and the memory of a container or a batch job, from stand-ins for its cgroup files."""

import os

import pytest

from gpx.runtime import machine

HOST_CORES = 64
NO_LIMIT = "9223372036854771712"  # as version 1 writes it


def mounted(root, membership, contents):
    """Writes the files, and returns the arguments that point gpx at them."""
    for name, text in (contents | {"cgroup": membership}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root / "cgroup", root


def quota_v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "contents", "cores"),
    [
        ("0::/", {}, HOST_CORES),
        ("0::/", {"cpu.max": "max 100000"}, HOST_CORES),
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "125000 50000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, HOST_CORES),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("2:cpu,cpuacct:/", quota_v1("cpu", -1), HOST_CORES),
        ("2:cpu,cpuacct:/docker/unseen", quota_v1("cpu", 400000), 4),
        ("2:cpu,cpuacct:/a/b", quota_v1("cpu/a", 500000) | quota_v1("cpu/a/b", -1), 5),
        ("3:cpuset:/a", quota_v1("cpu/a", 500000), HOST_CORES),
    ],
)
def test_a_cpu_quota_bounds_the_cores(membership, contents, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(HOST_CORES), raising=False)
    assert machine.usable_cores(*mounted(tmp_path, membership, contents)) == cores


@pytest.mark.parametrize(
    ("membership", "contents", "free"),
    [
        ("0::/", {"memory.max": 4000, "memory.current": 3500, "memory.stat": "anon 3500"}, 500),
        ("0::/", {"memory.max": 4000, "memory.current": 4100}, 0),
        (
            "0::/",
            {
                "memory.max": 4000,
                "memory.current": 4000,
                "memory.stat": "anon 1000\nfile 2900\nshmem 400\n"
                "active_file 500\ninactive_file 2000\nslab_reclaimable 100",
            },
            4000 - 1000 - 400,
        ),
        (
            "0::/a/b",
            {
                "a/memory.max": 9000,
                "a/memory.current": 8800,
                "a/b/memory.max": 4000,
                "a/b/memory.current": 1000,
            },
            200,
        ),
        (
            "4:memory:/a/b",
            {
                "memory/a/memory.limit_in_bytes": 4000,
                "memory/a/memory.usage_in_bytes": 3900,
                "memory/a/memory.stat": "inactive_file 0\ntotal_rss 1400\n"
                "total_active_file 500\ntotal_inactive_file 2000",
                "memory/a/b/memory.limit_in_bytes": NO_LIMIT,
            },
            4000 - 1400,
        ),
    ],
)
def test_memory_in_use_counts_but_the_page_cache_does_not(membership, contents, free, tmp_path):
    assert machine.available_bytes(*mounted(tmp_path, membership, contents)) == free
