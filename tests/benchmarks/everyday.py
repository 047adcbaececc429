"""Time the calls that people make most, each beside the fastest peer that we know.

Run: python tests/benchmarks/everyday.py [word ...], where a word chooses rows.
"""

import sys
from functools import partial

import numpy as np
import polars as pl
import scipy.stats
from peers import CRIME, fused_equations, pipeline, race, report, seconds, tuned_scipy

import tidyboot as tb

RNG = np.random.default_rng(1)
N, GROUPS, B = 20_000, 200, 2000
G, X = RNG.integers(GROUPS, size=N), RNG.normal(size=N)
Y = X + RNG.normal(size=N)


def at_best_batch(run, n):
    sizes = {max(2**power // n, 1) for power in (14, 16, 18, 20)}
    best = min(sizes, key=lambda batch: seconds(partial(run, batch=batch), 1))
    return partial(run, batch=best)


def summary_of(estimates):
    return estimates.std(axis=0), np.quantile(estimates, [0.025, 0.975], axis=0)


def by_groups(verb, what, columns, finish):
    data = pl.DataFrame({"g": G, "x": X, "y": Y})

    def ours():
        boots = tb.bootstrap(data, B, seed=1, lazy=True)
        return tb.summarize_terms(verb(boots, what, by="g"))

    def loop():
        rng, sums = np.random.default_rng(1), np.empty((B, len(columns) + 1, GROUPS))
        for out in sums:
            rows = rng.integers(N, size=N)
            groups = G.take(rows)
            out[0] = np.bincount(groups, minlength=GROUPS)
            out[1:] = [np.bincount(groups, c.take(rows), GROUPS) for c in columns]
        return summary_of(finish(*sums.swapaxes(0, 1)))

    return ours, "NumPy loop", loop


def lines(n, x, y, xx, xy):
    slopes = (xy - x * y / n) / (xx - x * x / n)
    return np.hstack([(y - slopes * x) / n, slopes])


def function_of_a_column():
    x = X[:200]

    def spread(values):
        return np.abs(values - np.median(values)).mean()

    def ours():
        boots = tb.bootstrap(x, B, seed=1)
        fits = tb.map_each(boots, lambda rows: spread(rows["x"].to_numpy()))
        return tb.summarize_terms(fits)

    options = {"n_resamples": B, "vectorized": False, "rng": 1}
    return (
        ours,
        "SciPy, with its BCa",
        partial(scipy.stats.bootstrap, (x,), spread, **options),
    )


def mean(n, lazy):
    def ours():
        boots = tb.bootstrap({"x": X[:n]}, 10_000, seed=1, lazy=lazy)
        return tb.summarize_terms(tb.map_each(boots, pl.mean("x")))

    options = {"n_resamples": 10_000, "method": "percentile", "rng": 1}
    peer = partial(scipy.stats.bootstrap, (X[:n],), np.mean, **options)
    return ours, "vectorised SciPy", at_best_batch(peer, n)


def permutation_test(n=5000):
    first, y = np.arange(n) < n // 2, pl.col("y")
    data = pl.DataFrame({"first": first, "y": Y[:n]})
    gap = y.filter(pl.col("first")).mean() - y.filter(~pl.col("first")).mean()

    def ours():
        return tb.summarize_terms(
            tb.map_each(tb.permute(data, "first", B, seed=1), gap)
        )

    def statistic(a, b, axis):
        return a.mean(axis) - b.mean(axis)

    samples, options = (Y[:n][first], Y[:n][~first]), {"n_resamples": B, "rng": 1}
    peer = partial(scipy.stats.permutation_test, samples, statistic, **options)
    return ours, "SciPy", at_best_batch(peer, n)


def crime():
    peer = tuned_scipy(CRIME, 100_000, fused_equations)
    return partial(pipeline, CRIME, 100_000), "SciPy", peer


ROWS = {
    "mean by 200 groups": (
        partial(by_groups, tb.map_each, pl.mean("y"), [Y], lambda n, y: y / n),
        2,
    ),
    "line by 200 groups": (
        partial(by_groups, tb.fit_each, "y ~ x", [X, Y, X * X, X * Y], lines),
        2,
    ),
    "function, n = 200": (function_of_a_column, 1),
    "mean, n = 50, lazy": (partial(mean, 50, True), 1.5),
    "mean, n = 500, eager": (partial(mean, 500, False), 1.5),
    "permutation, n = 5,000, eager": (permutation_test, 2),
    "Crime, B = 100,000, lazy": (crime, 3),
}

if __name__ == "__main__":
    for name, (make, target) in ROWS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            ours, peer_name, peer = make()
            mine, theirs = race([ours, peer], 4 if "groups" in name else 11)
            report(name, mine, peer_name, theirs, target)
