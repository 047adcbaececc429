"""How often each test on the manual's page of tests rejects a true null at 5%.

python tests/benchmarks/null_size.py [number of data sets]
"""

import sys
import warnings

import numpy as np
import polars as pl

import tidyboot as tb

B = 199
x, y = pl.col("x"), pl.col("y")
T = y.mean() / y.std()


def groups(rng, sizes, spreads):
    group = np.repeat(np.arange(len(sizes)), sizes)
    return {
        "g": np.array([*"abcde"])[group],
        "y": rng.normal(0, np.take(spreads, group)),
    }


def simulated(null, what):
    verb = tb.fit_each if isinstance(what, str) else tb.map_each
    return lambda data, seed: verb(
        tb.simulate_null(data, null, B, seed=seed, lazy=True), what
    )


def permuted(column, what):
    verb = tb.fit_each if isinstance(what, str) else tb.map_each
    return lambda data, seed: verb(
        tb.permute(data, column, B, seed=seed, lazy=True), what
    )


def normal(n):
    return lambda rng: {"x": rng.normal(size=n), "y": rng.normal(size=n)}


ZERO, EQUAL = tb.Centered("y", mean=0), tb.Centered("y", by="g")
DESIGNS = {
    "one proportion, n = 40": (
        lambda rng: {"y": rng.random(40) < 0.3},
        simulated(tb.Proportions("y", 0.3), y.mean()),
    ),
    "goodness of fit, n = 40": (
        lambda rng: {"y": rng.integers(4, size=40)},
        simulated(
            tb.Proportions("y", dict.fromkeys(range(4), 0.25)), tb.chi_square("y")
        ),
    ),
    "one mean, t, n = 15": (normal(15), simulated(ZERO, T)),
    "one mean, not divided by its SD, n = 15": (normal(15), simulated(ZERO, y.mean())),
    "one mean, not divided by its SD, n = 50": (normal(50), simulated(ZERO, y.mean())),
    "one median, shifted, n = 50": (
        normal(50),
        simulated(tb.Centered("y", median=0), y.median()),
    ),
    "one median, bootstrap, n = 50": (
        normal(50),
        lambda data, seed: tb.map_each(tb.bootstrap(data, B, seed=seed), y.median()),
    ),
    "paired, n = 15": (normal(15), simulated(tb.Symmetric("y"), y.mean())),
    "two groups of 15": (
        lambda rng: groups(rng, [15, 15], [1, 1]),
        permuted("g", "y ~ g"),
    ),
    "three groups of 15 (joint)": (
        lambda rng: groups(rng, [15] * 3, [1] * 3),
        permuted("g", "y ~ g"),
    ),
    "10 and 20 rows, SDs 3 and 1 (joint)": (
        lambda rng: groups(rng, [10, 20], [3, 1]),
        simulated(EQUAL, "y ~ g"),
    ),
    "three groups of 15, SDs 1, 2, 4 (joint)": (
        lambda rng: groups(rng, [15] * 3, [1, 2, 4]),
        simulated(EQUAL, "y ~ g"),
    ),
    "3 by 2 table, n = 60": (
        lambda rng: {"x": np.arange(60) % 3, "y": rng.random(60) < 0.4},
        permuted("x", tb.chi_square("x", "y")),
    ),
    "slope, n = 20": (normal(20), permuted("x", "y ~ x")),
}


def size(name, runs):
    (simulate, fit), rng = DESIGNS[name], np.random.default_rng(1)
    summarize = tb.joint_test if "joint" in name else tb.summarize_terms
    p_values = [
        summarize(fit(simulate(rng), run))["p_value"].item() for run in range(runs)
    ]
    return np.mean(np.array(p_values) <= 0.05)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.TidybootWarning)
    for name in DESIGNS:
        print(f"| {name} | {size(name, int([*sys.argv, 1000][1])):.1%} |", flush=True)
