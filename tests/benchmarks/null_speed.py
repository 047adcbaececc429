"""Time each kind of test beside SciPy's vectorised one, in one process."""

import timeit

import numpy as np
import polars as pl
from scipy import stats

import tidyboot as tb

N, B, REPEATS = 5000, 2000, 3
RNG = np.random.default_rng(1)
Y = RNG.normal(size=N)
WON = (RNG.random(N) < 0.3) * 1.0
DATA = pl.DataFrame({"y": Y, "won": WON, "group": np.resize(["a", "b"], N)})
y, group = pl.col("y"), pl.col("group")
DIFFERENCE = y.filter(group == "b").mean() - y.filter(group == "a").mean()


def monte_carlo(sample, draw):
    options = {"vectorized": True, "n_resamples": B}
    return lambda batch: stats.monte_carlo_test(
        sample, draw, np.mean, batch=batch, **options
    )


def permutation(samples, statistic, kind="independent"):
    options = {"vectorized": True, "n_resamples": B, "permutation_type": kind, "rng": 1}
    return lambda batch: stats.permutation_test(
        samples, statistic, batch=batch, **options
    )


def simulated(null, statistic):
    return lambda lazy: tb.map_each(
        tb.simulate_null(DATA, null, B, seed=1, lazy=lazy), statistic
    )


def permuted(verb, what):
    return lambda lazy: verb(tb.permute(DATA, "group", B, seed=1, lazy=lazy), what)


TWO_GROUPS = permutation(
    (Y[::2], Y[1::2]), lambda a, b, axis: b.mean(axis) - a.mean(axis)
)
RACES = {
    "one proportion": (
        monte_carlo(WON, lambda size: RNG.random(size) < 0.3),
        simulated(tb.Proportions("won", 0.3), pl.mean("won")),
    ),
    "one mean": (
        monte_carlo(Y, lambda size: (Y - Y.mean()).take(RNG.integers(N, size=size))),
        simulated(tb.Centered("y", mean=0), y.mean()),
    ),
    "paired": (
        permutation((Y,), np.mean, "samples"),
        simulated(tb.Symmetric("y"), y.mean()),
    ),
    "two groups, expression": (TWO_GROUPS, permuted(tb.map_each, DIFFERENCE)),
    "two groups, formula": (TWO_GROUPS, permuted(tb.fit_each, "y ~ group")),
}


def best(call, argument):
    return min(timeit.repeat(lambda: call(argument), number=1, repeat=REPEATS))


if __name__ == "__main__":
    print("| Test | SciPy, s | Lazy | Eager |\n|---|--:|--:|--:|")
    for name, (theirs, ours) in RACES.items():
        peer = min(best(theirs, batch) for batch in (None, 50))
        lazy, eager = (
            best(lambda lazy, ours=ours: tb.summarize_terms(ours(lazy)), lazy)
            for lazy in (True, False)
        )
        print(f"| {name} | {peer:.3f} | {peer / lazy:.1f}x | {peer / eager:.1f}x |")
