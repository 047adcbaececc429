"""The memory guard under control groups and ulimits, and on lazy frames."""

import itertools
import sys
from types import SimpleNamespace

import polars as pl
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
    monkeypatch.setattr(memory, "_room_under_ulimit", list)
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB)
    )
    with pytest.raises(tb.TooLargeError, match=rf"the {free}\.0 GB of memory"):
        memory.require_memory(100 * GB, "This", "")


@pytest.mark.parametrize(("kind", "free"), [("RLIMIT_AS", 5), ("RLIMIT_DATA", 7)])
def test_free_memory_is_what_a_ulimit_leaves(monkeypatch, kind, free):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): 8 * GB}
    used = SimpleNamespace(vms=3 * GB, data=GB)
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY),) * 2
    )
    monkeypatch.setattr(psutil.Process, "memory_info", lambda self: used)
    monkeypatch.setattr(memory, "_room_in_cgroups", list)
    monkeypatch.setattr(
        psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB)
    )
    with pytest.raises(tb.TooLargeError, match=rf"the {free}\.0 GB of memory"):
        memory.require_memory(100 * GB, "This", "")


def test_the_guard_works_without_the_resource_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    with pytest.raises(tb.TooLargeError):
        memory.require_memory(1e18, "This", "")


def test_a_lazy_frame_too_large_to_collect_can_be_used_as_advised(
    monkeypatch, tmp_path
):
    eager = tb.bootstrap(tb.load_crime(), 300, seed=1)
    assert eager.height == 15_300
    lazy = tb.bootstrap(tb.load_crime(), 300, seed=1, lazy=True)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_free_memory", lambda: 10**6)
    monkeypatch.setattr(
        psutil.Process, "memory_info", lambda self: SimpleNamespace(rss=GB)
    )
    with pytest.raises(tb.TooLargeError, match=r"15,300 rows.*fit_each.*sink_parquet"):
        lazy.collect()
    formula = "violent ~ poverty"
    assert tb.fit_each(lazy, formula).equals(tb.fit_each(eager, formula))
    assert lazy.head(3).collect().equals(eager.head(3))
    assert lazy.filter(resample=1).collect().equals(eager.filter(resample=1))
    largest = lazy.group_by("resample").agg(pl.max("violent")).sort("resample")
    assert largest.collect(engine="streaming").equals(
        eager.group_by("resample").agg(pl.max("violent")).sort("resample")
    )
    lazy.sink_parquet(tmp_path / "boots.parquet")
    assert pl.read_parquet(tmp_path / "boots.parquet").equals(eager)


def test_a_query_that_keeps_taking_memory_is_stopped(monkeypatch):
    lazy = tb.bootstrap(tb.load_crime(), 50_000, seed=1, lazy=True)
    held = itertools.count(0, GB)
    monkeypatch.setattr(memory, "_free_memory", lambda: 2 * GB)
    monkeypatch.setattr(
        psutil.Process, "memory_info", lambda self: SimpleNamespace(rss=next(held))
    )
    # Older versions of polars wrap the error in one of their own.
    with pytest.raises(
        (tb.TooLargeError, pl.exceptions.ComputeError), match=r"taking 3\.0 GB"
    ):
        lazy.with_columns(one=1).collect()


def test_a_filter_on_the_resample_keeps_those_at_the_edges_of_pieces():
    data = {"x": range(2**17)}
    eager, lazy = (tb.bootstrap(data, 6, seed=1, lazy=flag) for flag in (False, True))
    for number in 1, 4, 5, 6, 7:
        wanted = eager.filter(resample=number)
        assert lazy.filter(resample=number).collect().equals(wanted)
