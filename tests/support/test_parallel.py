"""Threads, processes, a Dask cluster, progress and interruption."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import joblib
import polars as pl
import psutil
import pytest
import statsmodels.formula.api as smf
import threadpoolctl
from distributed import Client, LocalCluster
from helpers import sample

import tidyboot as tb
from tidyboot.support import workers

UN = tb.load_un().drop_nulls()


def calls(**options):
    def simulate(rng):
        return rng.normal(size=9)

    boots = tb.bootstrap(sample(3000), 700, seed=1, lazy=True)
    few = tb.bootstrap(sample(), 50, method="smoothed", seed=1)
    return [
        tb.fit_each(boots, "y ~ x + g", se="HC1", **options),
        tb.fit_each(few, "y ~ scale(x) + g:z", **options),
        tb.fit_each(
            tb.bootstrap(sample(3000), 400, seed=tb.r_seed(1)), "y ~ x", **options
        ),
        tb.map_each(few, pl.col("x").mean(), lambda rows: rows["y"].max(), **options),
        tb.fit_each(
            tb.bootstrap(sample(10), 10, seed=1),
            "y ~ x",
            model=lambda f, d: smf.ols(f, d),
            **options,
        ),
        tb.bias_test(UN, "infant_mortality ~ gdp", B=2100, seed=1, **options),
        tb.coverage_study(
            simulate, {"Intercept": 0}, "x ~ 1", n_datasets=30, B=50, seed=1, **options
        ),
    ]


@pytest.fixture(scope="module")
def serial():
    return calls(n_jobs=1)


@contextmanager
def dask_client(n_workers):
    local = LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with local, Client(local) as client:
        yield client


@pytest.fixture(scope="module")
def cluster():
    with dask_client(2) as client:
        yield client


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_workers_give_identical_results(serial, n_jobs):
    threads = threadpoolctl.threadpool_info()
    assert all(a.equals(b) for a, b in zip(serial, calls(n_jobs=n_jobs), strict=True))
    assert threadpoolctl.threadpool_info() == threads


@pytest.mark.parametrize(
    "backend", ["threading", "loky", "multiprocessing", "sequential"]
)
def test_every_backend_gives_identical_results(serial, backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert all(a.equals(b) for a, b in zip(serial, calls(), strict=True))


def test_a_backend_that_returns_all_results_at_once(serial):
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=AllAtOnce(), n_jobs=2):
        assert all(a.equals(b) for a, b in zip(serial, calls(), strict=True))


def test_small_jobs_stay_in_the_callers_process():
    fits = tb.map_each(tb.bootstrap(sample(), 100), lambda rows: os.getpid())
    assert set(fits["estimate"]) == {os.getpid()}


@pytest.mark.slow
def test_a_dask_cluster_of_one_thread_does_the_work(serial):
    with dask_client(1), joblib.parallel_config(backend="dask"):
        assert all(a.equals(b) for a, b in zip(serial, calls(), strict=True))
        fits = tb.map_each(tb.bootstrap(sample(), 40), lambda rows: os.getpid())
    assert os.getpid() not in set(fits["estimate"])


@pytest.mark.slow
def test_dask_gives_identical_results(serial, cluster):
    with joblib.parallel_config(backend="dask"):
        assert all(a.equals(b) for a, b in zip(serial, calls(), strict=True))


@pytest.mark.slow
def test_dask_does_not_send_the_data_with_each_task(cluster, tmp_path):
    def arrive():
        with (tmp_path / "arrivals").open("a") as log:
            log.write(f"{os.getpid()}\n")
        return lambda rows: os.getpid()

    class Traveller:
        """Part of the job, as the data is, that notes each time it is unpickled."""

        def __call__(self, rows):
            return os.getpid()

        def __reduce__(self):
            return arrive_as_traveller, (arrive, Traveller)

    def arrive_as_traveller(note, kind):
        note()
        return kind()

    with joblib.parallel_config(backend="dask"):
        fits = tb.map_each(tb.bootstrap(sample(), 2000), Traveller())
    arrivals = (tmp_path / "arrivals").read_text().split()
    # Dask may now and then send a worker a second copy, but there are dozens of tasks.
    assert 0 < len(arrivals) <= 6
    assert set(fits["estimate"]) == set(map(float, arrivals))


def test_dask_survives_the_loss_of_a_worker(cluster, tmp_path):
    parent, marker = os.getpid(), tmp_path / "ended"

    def mean(rows):
        if os.getpid() != parent and rows["x"][0] > 1.5:
            with suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os._exit(1)
        return rows["x"].mean()

    boots = tb.bootstrap(sample(), 600, seed=1)
    with joblib.parallel_config(backend="dask"):
        fits = tb.map_each(boots, mean)
    assert marker.exists()
    assert fits.equals(tb.map_each(boots, mean, n_jobs=1))


@pytest.mark.parametrize(
    ("terminal", "asked", "delay", "shown"),
    [
        (True, None, 0, True),
        (True, None, 60, False),
        (False, None, 0, False),
        (False, True, 60, True),
        (True, False, 0, False),
    ],
)
def test_progress_shows_for_slow_work_in_a_terminal(
    monkeypatch, capsys, terminal, asked, delay, shown
):
    monkeypatch.setattr(workers, "_SECONDS_BEFORE_SHOWING", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    tb.fit_each(tb.bootstrap(sample(), 50), "y ~ x", progress=asked)
    assert ("resamples" in capsys.readouterr().err) == shown


ENDLESS = """
import pathlib, signal, sys, time, tidyboot as tb
signal.signal(signal.SIGINT, signal.default_int_handler)
def simulate(rng):
    pathlib.Path(sys.argv[1], str(__import__("os").getpid())).touch()
    return rng.normal(size=50)
tb.coverage_study(simulate, {"Intercept": 0}, "x ~ 1", n_datasets=10**6, n_jobs=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_an_interrupt_leaves_no_workers(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS, tmp_path], stderr=subprocess.PIPE
    ) as child:
        try:
            while len(list(tmp_path.iterdir())) < 3 and child.poll() is None:
                time.sleep(0.1)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert not any(
        psutil.pid_exists(int(path.name)) for path in Path(tmp_path).iterdir()
    )
