"""Panels and lost rank, each beside its peer. Needs pyfixest.

python tests/benchmarks/panels.py [large]
"""

import resource
import sys
import time
import warnings

import numpy as np
import polars as pl

import tidyboot as tb

FORMULA = "y ~ x + z | unit + year"
warnings.simplefilter("ignore")


def panel(units, years):
    rng = np.random.default_rng(1)
    unit, year = np.divmod(np.arange(units * years), years)
    x, z, noise = rng.normal(size=(3, len(unit)))
    y = x + rng.normal(size=units)[unit] + noise
    return pl.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "year": year})


def seconds(data, formula, B=999, repeats=5, cluster=None, **options):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        boots = tb.bootstrap(data, B, seed=1, cluster=cluster, lazy=True)
        tb.summarize_terms(tb.fit_each(boots, formula, **options))
        times.append(time.perf_counter() - start)
    return min(times)


def against_pyfixest():
    import pyfixest

    data, tried = panel(545, 8), 30
    drawn = tb.bootstrap(data, tried, seed=1, cluster="unit").with_columns(
        unit="cluster_draw"
    )
    frames = [rows.to_pandas() for rows in drawn.partition_by("resample")]
    pyfixest.feols(FORMULA, frames[0], lean=True)
    start = time.perf_counter()
    for frame in frames:
        pyfixest.feols(FORMULA, frame, lean=True)
    loop = (time.perf_counter() - start) * 999 / tried
    for cluster in ("unit", None):
        ours = seconds(data, FORMULA, cluster=cluster, repeats=3)
        print(
            f"545 x 8, cluster={cluster}: {ours:.3f} s, {loop / ours:.0f} times a loop"
        )


def against_fepois():
    import pyfixest

    for units, years, B in [(500, 8, 999), (200, 100, 99)]:
        data, tried = panel(units, years), 10
        counts = np.random.default_rng(2).poisson(np.exp(data["y"].to_numpy() / 2 - 1))
        data = data.with_columns(y=counts)
        drawn = tb.bootstrap(data, tried, seed=1, cluster="unit")
        drawn = drawn.with_columns(unit="cluster_draw")
        frames = [rows.to_pandas() for rows in drawn.partition_by("resample")]
        pyfixest.fepois(FORMULA, frames[0], lean=True)
        start = time.perf_counter()
        for frame in frames:
            pyfixest.fepois(FORMULA, frame, lean=True)
        loop = (time.perf_counter() - start) * B / tried
        ours = seconds(data, FORMULA, B, 2, "unit", model="poisson")
        print(
            f"Poisson, {units} x {years}: {ours:.2f} s, {loop / ours:.0f} times a loop"
        )


def losing_rank():
    for n, levels, model, cluster in [
        (50, 5, "ols", None),
        (5000, 5, "ols", None),
        (5000, 5, "ols", "unit"),
        (1000, 30, "ols", None),
        (1000, 5, "poisson", None),
        (1000, 5, "lad", None),
    ]:
        data = panel(n // 10, 10).with_columns(y=pl.col("y").abs().ceil())
        common = np.arange(n) % levels
        rare = np.arange(n) % (levels - 3)
        rare[[5, n // 2, n - 5]] = np.arange(levels - 3, levels)
        lost, whole = (
            seconds(
                data.with_columns(g=g), "y ~ x + C(g)", model=model, cluster=cluster
            )
            for g in (rare, common)
        )
        print(f"n={n}, {levels} levels, {model}, cluster={cluster}: {lost / whole:.2f}")
    dummies = seconds(panel(200, 8), "y ~ x + C(unit)", cluster="unit", repeats=1)
    print(f"C(unit) with 200 clustered units: {dummies:.1f} s")


def large():
    small, big = (
        seconds(panel(units, 10), FORMULA, 1000, 2, "unit") for units in (10**4, 10**5)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"100,000 x 10: {big:.1f} s, {big / small:.1f} times 10,000; {peak:.2f} GB")


for run in (
    [large] if "large" in sys.argv else [against_pyfixest, against_fepois, losing_rank]
):
    run()
