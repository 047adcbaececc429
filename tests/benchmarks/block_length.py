"""Coverage with autocorrelated data, and how often the default length is warned of.

python tests/benchmarks/block_length.py coverage [data sets]
python tests/benchmarks/block_length.py warnings [data sets]
"""

import sys
import warnings
from itertools import product

import numpy as np
import polars as pl
from scipy.signal import lfilter

import tidyboot as tb


def ar1(rng, n, rho):
    shocks = rng.normal(size=n)
    shocks[0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def level(rng, n, rho):
    return {"y": ar1(rng, n, rho)}


def line(rng, n, rho):
    x = ar1(rng, n, rho)
    return {"x": x, "y": x + ar1(rng, n, rho)}


def coverage(datasets):
    warnings.simplefilter("ignore", tb.TidybootWarning)
    for study in [(level, {"Intercept": 0}, "y ~ 1"), (line, {"x": 1}, "y ~ x")]:
        table = tb.coverage_study(
            *study,
            scenarios={"n": [100, 500], "rho": [0.5, 0.8, 0.9]},
            methods=["case", "block", tb.Block(length="auto")],
            intervals=["percentile", "widened"],
            n_datasets=datasets,
            B=399,
            seed=1,
            n_jobs=1,
        )
        wide = table.pivot(
            ["method", "interval"], index=["term", "n", "rho"], values="coverage"
        )
        print(pl.DataFrame(wide).write_csv(float_precision=3), flush=True)


def calibrated(datasets):
    warnings.simplefilter("ignore", tb.TidybootWarning)
    table = tb.coverage_study(
        line,
        {"Intercept": 0, "x": 1},
        "y ~ x",
        scenarios={"n": [120], "rho": [0.5, 0.85]},
        methods=tb.Block(length="auto"),
        intervals=["percentile", "expanded", "calibrated"],
        n_datasets=datasets,
        B=399,
        inner=60,
        seed=1,
    )
    print(table)


def is_warned_of(rng, n, terms, rho):
    data = {f"x{j}": ar1(rng, n, rho) for j in range(terms - 1)}
    formula = "y ~ " + " + ".join(["1", *data])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data |= level(rng, n, rho)
        tb.fit_each(tb.bootstrap(data, 2, method="block", formula=formula, lazy=True))
    return any("call for blocks" in str(each.message) for each in caught)


def warning_rates(datasets):
    rng, rhos = np.random.default_rng(1), [0, 0.3, 0.5, 0.8, 0.9]
    print("n, terms, then the share warned of at rho =", rhos)
    for n, terms in product([30, 100, 500, 2000], [1, 10]):
        rates = [
            np.mean([is_warned_of(rng, n, terms, rho) for _ in range(datasets)])
            for rho in rhos
        ]
        print(n, terms, *(f"{rate:.3f}" for rate in rates), flush=True)


if __name__ == "__main__":
    run = {"coverage": coverage, "calibrated": calibrated, "warnings": warning_rates}[
        sys.argv[1]
    ]
    run(int(sys.argv[2]) if sys.argv[2:] else 300)
