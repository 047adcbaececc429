"""Peak memory and growth in time, each size in a process of its own (POSIX only)."""

import resource
import subprocess
import sys
import time

import numpy as np
import polars as pl

import tidyboot as tb


def measure(n, B, levels):
    rng = np.random.default_rng(1)
    data = pl.DataFrame(
        {f"x{j}": rng.normal(size=n) for j in range(9 if not levels else 1)}
    )
    data = data.with_columns(y=pl.sum_horizontal(pl.all()) + rng.normal(size=n))
    if levels:
        data = data.with_columns(
            g=pl.format("g{}", pl.Series(rng.integers(levels, size=n)))
        )
    tb.fit_each(tb.bootstrap(tb.load_crime(), 50), "violent ~ metro")
    began = time.perf_counter()
    tb.summarize_terms(tb.fit_each(tb.bootstrap(data, B, seed=1, lazy=True), "y ~ ."))
    elapsed = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(elapsed, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def run(n, B, levels=0, limit=None):
    command = [sys.executable, __file__, str(n), str(B), str(levels)]
    elapsed, peak = map(float, subprocess.check_output(command).split())
    shape = f"a {levels}-level factor" if levels else "p = 10"
    verdict = f"limit {limit} GB{' MISSED' * (peak > limit)}" if limit else ""
    print(
        f"n = {n:9,}, {shape}, B = {B:6,}: {elapsed:6.2f} s,",
        f"peak {peak:.2f} GB  {verdict}",
        flush=True,
    )
    return elapsed


def main():
    base = run(100_000, 1000)
    more_rows = run(1_000_000, 1000, limit=1.5)
    more_resamples = run(100_000, 10_000)
    for what, elapsed in [("rows", more_rows), ("resamples", more_resamples)]:
        print(f"10 times the {what}: {elapsed / base:.1f} times the time (limit 12)")
    run(50_000, 1000, levels=300, limit=2)


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
