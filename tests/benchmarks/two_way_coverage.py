"""Coverage of 95% intervals for a slope, with rows clustered by firm and by year.

`shared` is the SD of the firms' and of the years' shocks, in both x and the errors.
Run: python tests/benchmarks/two_way_coverage.py
"""

import warnings

import numpy as np
import polars as pl

import tidyboot as tb


def simulate(rng, firms, years, shared):
    firm, year = np.divmod(np.arange(firms * years), years)

    def shock():
        common = rng.normal(size=firms)[firm] + rng.normal(size=years)[year]
        return shared * common + rng.normal(size=len(firm))

    x = shock()
    return pl.DataFrame({"firm": firm, "year": year, "x": x, "y": x + shock()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.TidybootWarning)
    study = tb.coverage_study(
        simulate,
        formula="y ~ x",
        truth={"x": 1.0},
        scenarios=[
            {"firms": firms, "years": years, "shared": shared}
            for firms, years in [(30, 30), (50, 8)]
            for shared in (0.0, 1.0)
        ],
        cluster=["firm", "year"],
        methods=["two-way-robust", "two-way"],
        intervals=["percentile", "widened"],
        n_datasets=1000,
        B=399,
        seed=1,
        n_jobs=1,
    )
    for row in study[
        "firms", "years", "shared", "method", "interval", "coverage"
    ].rows():
        print(*row)
