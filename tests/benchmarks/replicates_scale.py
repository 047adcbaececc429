"""Time and memory for a survey with 80 replicate weights, beside a NumPy loop.

python tests/benchmarks/replicates_scale.py [rows]
"""

import resource
import sys
import time

import numpy as np
import polars as pl

import tidyboot as tb

REPLICATES = [f"w{k}" for k in range(80)]


def survey(n):
    rng = np.random.default_rng(1)
    x, z, w = rng.normal(size=n), rng.normal(size=n), rng.uniform(50, 150, n)
    data = {"x": x, "z": z, "y": x + rng.normal(size=n), "w": w}
    factors = (rng.choice([0.5, 1.5], n) for _ in REPLICATES)
    return pl.DataFrame(
        data | {k: w * f for k, f in zip(REPLICATES, factors, strict=True)}
    )


def ours(data, job):
    replicates = tb.replicate_weights(data, REPLICATES, weights="w", method="sdr")
    return tb.summarize_terms(job(replicates))["boot_se"][-1]


def loop(data, terms):
    X = np.column_stack([np.ones(data.height), *(data[name] for name in terms)])
    y, estimates = data["y"].to_numpy(), []
    for name in REPLICATES:
        weighted = X.T * data[name].to_numpy()
        estimates.append(np.linalg.solve(weighted @ X, weighted @ y)[-1])
    return 2 * np.std(estimates)


def main(n=3_000_000):
    data = survey(int(n))
    jobs = {
        "mean": (lambda r: tb.map_each(r, pl.mean("y")), []),
        "y ~ x + z": (lambda r: tb.fit_each(r, "y ~ x + z"), ["x", "z"]),
    }
    for name, (job, terms) in jobs.items():
        start = time.perf_counter()
        se = ours(data, job)
        middle = time.perf_counter()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        np.testing.assert_allclose(se, loop(data, terms), rtol=1e-6)
        print(
            f"{name}: {middle - start:.1f} s; the loop "
            f"{time.perf_counter() - middle:.1f} s; peak memory "
            f"{peak / data.estimated_size():.2f} times the data"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
