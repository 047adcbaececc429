"""Time Goldstein-Greenwood's study at full size beside a vectorised NumPy loop.

An optional argument gives fewer than 1,000 data sets for each scenario.
"""

import sys
import time

import numpy as np
from peers import report

import tidyboot as tb

N, B = 250, 2500
GRID = {"L": np.arange(11) / 2, "errors": ["normal", "uniform"]}


def simulate(rng, L, errors):
    x = rng.uniform(1, 5, N)
    noise = rng.normal(size=N) if errors == "normal" else rng.uniform(-1, 1, N)
    return {"x": x, "y": x + x**L * noise}


def covers_by_numpy(rng, x, y):
    centred = x - x.mean()
    slope = centred @ y / (centred @ centred)
    residuals = y - y.mean() - slope * centred
    rows = rng.integers(N, size=(B, N))
    xs, ys = centred[rows], y[rows]
    sums = xs.sum(axis=1)
    products = np.einsum("bi,bi->b", xs, ys) - sums * ys.mean(axis=1)
    case = products / (np.einsum("bi,bi->b", xs, xs) - sums**2 / N)
    drawn = residuals[rng.integers(N, size=(B, N))]
    residual = slope + drawn @ centred / (centred @ centred)
    low, high = np.quantile([case, residual], [0.025, 0.975], axis=1)
    return (low <= 1) & (high >= 1)


def main(n_datasets=1000):
    began = time.perf_counter()
    study = tb.coverage_study(
        simulate,
        {"x": 1},
        "y ~ x",
        scenarios=GRID,
        methods=["case", "residual"],
        n_datasets=n_datasets,
        B=B,
        seed=1,
    )
    ours = time.perf_counter() - began
    began, rng = time.perf_counter(), np.random.default_rng(1)
    covered = [
        covers_by_numpy(rng, **simulate(rng, L, errors))
        for L in GRID["L"]
        for errors in GRID["errors"]
        for _ in range(n_datasets)
    ]
    loop = time.perf_counter() - began
    report(f"{len(covered) * 2 * B:,} fits", ours, "NumPy loop", loop, 2)
    means = study["coverage"].to_numpy().reshape(-1, 2).mean(axis=0)
    print(f"Mean case and residual coverage: {means.round(3)} and by the loop")
    print(np.mean(covered, axis=0).round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
