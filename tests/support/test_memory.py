"""The memory guard under control groups, on files laid out as Linux has them."""

from types import SimpleNamespace

import psutil
import pytest

import tidyboot as tb
from tidyboot.support import memory

GB = 10**9
V1, V2 = "4:cpu,memory:/jobs/mine\n0::/", "0::/jobs/mine"


@pytest.mark.parametrize(
    ("own", "files", "free"),
    [
        (None, {}, 64),
        (V2, {"jobs/mine/memory.max": "max"}, 64),
        (V2, {"jobs/mine/memory.max": 8 * GB, "jobs/mine/memory.current": 3 * GB}, 5),
        (
            V2,
            {
                "jobs/mine/memory.max": 8 * GB,
                "jobs/memory.max": 9 * GB,
                "jobs/memory.current": 7 * GB,
            },
            2,
        ),
        (
            V2,
            {
                "memory.max": 8 * GB,
                "memory.current": 7 * GB,
                "memory.stat": f"anon 1\ninactive_file {2 * GB}",
            },
            3,
        ),
        (V2, {"memory.max": GB, "memory.current": 2 * GB}, 0),
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
        (
            V1,
            {
                "memory/jobs/mine/memory.limit_in_bytes": 4 * GB,
                "memory/jobs/mine/memory.usage_in_bytes": GB,
            },
            3,
        ),
        (
            V1,
            {
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": 3 * GB,
                "memory/memory.stat": f"total_inactive_file {GB}",
            },
            2,
        ),
    ],
)
def test_free_memory_is_what_the_tightest_limit_leaves(
    monkeypatch, tmp_path, own, files, free
):
    for name, text in {**files, **({"own": own} if own else {})}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB)
    )
    with pytest.raises(tb.TooLargeError, match=rf"the {free}\.0 GB of memory"):
        memory.require_memory(100 * GB, "This", "")
