"""Time `marginal_each` on a logit, beside `fit_each` and a loop over `get_margeff`.

Run: python tests/benchmarks/marginal_speed.py
"""

import time

import numpy as np
import polars as pl
import statsmodels.api as sm

import tidyboot as tb

FORMULA, B, LOOPED = "y ~ d + a + b + c", 1000, 30


def cpu_seconds(job):
    times = []
    for _ in range(3):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def race(n):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(n), rng.integers(0, 2, n), rng.normal(size=(n, 3))])
    y = 1.0 * (rng.logistic(size=n) < X @ [0, 0.5, 0.5, -0.3, 0.2])
    data = pl.DataFrame(X[:, 1:], schema=list("dabc")).with_columns(y=y)
    boots = tb.bootstrap(data, B, seed=1, lazy=True)

    def loop():
        for rows in rng.integers(n, size=(LOOPED, n)):
            sm.Logit(y[rows], X[rows]).fit(disp=0).get_margeff(dummy=True)

    ours, fit = (
        cpu_seconds(lambda verb=verb: verb(boots, FORMULA, model="logit", n_jobs=1))
        for verb in (tb.marginal_each, tb.fit_each)
    )
    peer = cpu_seconds(loop) * B / LOOPED
    print(f"n = {n}: {ours / fit:.2f} of fit_each, {peer / ours:.0f} times the loop")


if __name__ == "__main__":
    for rows in (200, 2000, 10_000):
        race(rows)
