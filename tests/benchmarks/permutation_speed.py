"""Time a permutation test of a difference in means beside SciPy's, in one process."""

import timeit
from functools import partial

import numpy as np
import polars as pl
import scipy.stats

import tidyboot as tb

N, B, REPEATS = 5000, 2000, 5
Y, GROUP = pl.col("y"), pl.col("group")
DIFFERENCE = Y.filter(GROUP == "b").mean() - Y.filter(GROUP == "a").mean()


def with_scipy(samples, batch):
    def difference(a, b, axis):
        return b.mean(axis) - a.mean(axis)

    return scipy.stats.permutation_test(
        samples, difference, n_resamples=B, vectorized=True, batch=batch, rng=1
    )


def with_tidyboot(data, verb, what, lazy):
    perms = tb.permute(data, "group", B, seed=1, lazy=lazy)
    return tb.summarize_terms(verb(perms, what))


def best(call):
    return min(timeit.repeat(call, number=1, repeat=REPEATS))


if __name__ == "__main__":
    y = np.random.default_rng(1).normal(size=N)
    data = pl.DataFrame({"y": y, "group": np.resize(["a", "b"], N)})
    peer = min(best(partial(with_scipy, (y[::2], y[1::2]), k)) for k in (None, 50))
    print(f"SciPy, at its better batch size: {peer:.3f} s")
    for verb, what in [(tb.fit_each, "y ~ group"), (tb.map_each, DIFFERENCE)]:
        for lazy in (True, False):
            own = best(partial(with_tidyboot, data, verb, what, lazy))
            print(f"{verb.__name__}, {lazy=}: {own:.3f} s, {peer / own:.2f} x as fast")
