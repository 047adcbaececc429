"""Time the three verbs on bare statistics beside SciPy, in one warm process."""

from functools import partial

import numpy as np
import polars as pl
import scipy.stats
from peers import race, report, seconds

import tidyboot as tb
from tidyboot.resampling.long_frame import plan_of
from tidyboot.resampling.stream import in_whole_pages
from tidyboot.support.workers import Workers


def ratio(x, y, axis):
    return x.sum(axis) / y.sum(axis)


def correlation(x, y, axis):
    """Leaner than `scipy.stats.pearsonr`, which also finds a p-value."""
    x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
    return np.vecdot(x, y) / np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))


def sd(x, axis):
    return x.std(axis, ddof=1)


STATISTICS = {
    "mean": (pl.mean("x"), np.mean),
    "SD": (pl.std("x"), sd),
    "ratio of sums": (pl.sum("x") / pl.sum("y"), ratio),
    "correlation": (pl.corr("x", "y"), correlation),
    "median": (pl.median("x"), np.median),
}
# Rows, resamples, and how many times as fast as SciPy each statistic should be.
TARGETS = [
    (5000, 2000, dict.fromkeys(STATISTICS, 2.5) | {"median": 4}),
    (200_000, 200, {"mean": 1.5, "median": 3}),
    (50, 10_000, {"mean": 0.5, "median": 1}),
]


def verbs(data, B, expression):
    boots = tb.bootstrap(data, B, seed=1, lazy=True)
    return tb.summarize_terms(tb.map_each(boots, expression))


def draws_alone(data, B):
    """Return a call that draws and counts, on the same threads as the verbs."""
    plan = plan_of(tb.bootstrap(data, B, seed=1, lazy=True))
    size = in_whole_pages(max(2**20 // data.height, 16), data.height)
    return partial(
        Workers().run, lambda *span: len(plan.batch(*span).counts), B, size, int
    )


def tuned_scipy(columns, B, statistic):
    """Return a call of SciPy's bootstrap at its best batch size."""

    def run(resamples, batch):
        return scipy.stats.bootstrap(
            columns,
            statistic,
            n_resamples=resamples,
            batch=batch,
            method="percentile",
            vectorized=True,
            paired=len(columns) > 1,
            rng=1,
        )

    batches = {max(2**power // len(columns[0]), 1) for power in range(13, 22)}
    best = min(batches, key=lambda batch: seconds(partial(run, B // 2, batch), 2))
    return partial(run, B, best)


def main():
    for n, B, targets in TARGETS:
        x, noise = np.random.default_rng(1).lognormal(size=(2, n))
        data = pl.DataFrame({"x": x, "y": x + noise})
        for name, target in targets.items():
            expression, statistic = STATISTICS[name]
            columns = [data[c].to_numpy() for c in expression.meta.root_names()]
            runners = [
                partial(verbs, data, B, expression),
                tuned_scipy(columns, B, statistic),
            ]
            ours, theirs = race(runners, 40 if n * B < 2e7 else 8)
            report(f"n = {n:,}, B = {B:,}, {name}", ours, "SciPy", theirs, target)
        floor = seconds(draws_alone(data, B), 20)
        print(f"Drawing and counting alone take {floor * 1e3:.1f} ms.\n")


if __name__ == "__main__":
    main()
