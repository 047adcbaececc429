"""How often a slope's interval covers, if one follows the notes under the table.

    python tests/benchmarks/advice_coverage.py [twelve | others | threshold] [data sets]

In every design y = x + error. A clustered design adds a standard normal effect for each
cluster to the error, and to a continuous x.
"""

import sys
import warnings

import numpy as np
import polars as pl

import tidyboot as tb


def rows(x, error):
    return {"x": x, "y": x + error}


def normal(n):
    return lambda rng: rows(*rng.normal(size=(2, n)))


def lognormal_x(sigma, n, power=1):
    def simulate(rng):
        x = rng.lognormal(0, sigma, n)
        return rows(x, rng.normal(0, x**power))

    return simulate


def skewed_errors(n):
    def simulate(rng):
        x = rng.uniform(1, 5, n)
        return rows(x, x * (rng.exponential(size=n) - 1))

    return simulate


def treated_rows(treated, n, times):
    x = (np.arange(n) < treated) * 1.0
    return lambda rng: rows(x, rng.normal(0, 1 + (times - 1) * x))


def clusters(sizes, treated=0, times=1):
    cluster = np.repeat(np.arange(len(sizes)), sizes)

    def simulate(rng):
        shared, own = (
            rng.normal(size=(2, len(sizes))),
            rng.normal(size=(2, len(cluster))),
        )
        x, error = shared[:, cluster] + own
        if treated:
            x = (cluster < treated) * 1.0
            error *= 1 + (times - 1) * x
        return rows(x, error) | {"cluster": cluster}

    return simulate


def heavy_tails(rng):
    return rows(rng.standard_t(3, 25), rng.standard_t(3, 25))


UNEVEN = [3, 3, 4, 5, 6, 8, 10, 14, 20, 30, 45, 90]
STUDIES = {
    "twelve": {
        "normal x and error, n = 15": normal(15),
        "the same, n = 100": normal(100),
        "lognormal(0.7) x, error SD x, n = 15": lognormal_x(0.7, 15),
        "the same, n = 50": lognormal_x(0.7, 50),
        "lognormal(1) x, error SD x, n = 50": lognormal_x(1, 50),
        "the same, n = 200": lognormal_x(1, 200),
        "lognormal(1) x, constant SD, n = 50": lognormal_x(1, 50, power=0),
        "uniform(1, 5) x, error x(Exp(1) - 1), n = 30": skewed_errors(30),
        "4 of 30 rows treated, with 3 times the SD": treated_rows(4, 30, 3),
        "8 clusters of 10": clusters([10] * 8),
        "12 clusters of 3 to 90": clusters(UNEVEN),
        "4 of 20 clusters treated, with twice the SD": clusters([10] * 20, 4, 2),
    },
    "others": {
        "x and error both t on 3 df, n = 25": heavy_tails,
        "3 of 60 rows treated, with twice the SD": treated_rows(3, 60, 2),
        "8 of 40 rows treated, with 3 times the SD": treated_rows(8, 40, 3),
        "12 of 60 rows treated, with 3 times the SD": treated_rows(12, 60, 3),
        "5 clusters of 20": clusters([20] * 5),
        "6 of 12 uneven clusters treated": clusters(UNEVEN[::2] + UNEVEN[1::2], 6),
    },
    "threshold": {
        f"{name}, n = {n}": design(n)
        for name, design, sizes in [
            ("normal", normal, [30, 60, 90, 150]),
            ("skewed errors", skewed_errors, [20, 40, 60, 100]),
            ("lognormal(0.4) x", lambda n: lognormal_x(0.4, n), [50, 100, 200, 400]),
        ]
        for n in sizes
    },
}


def median_df(simulate, cluster):
    rng = np.random.default_rng(1)
    fits = (
        tb.tidy_fit(simulate(rng), "y ~ x", se="CR2", cluster=cluster)
        for _ in range(51)
    )
    return np.median([fit["df_effective"][1] for fit in fits])


def main(which="twelve", n_datasets=1000):
    warnings.simplefilter("ignore", tb.TidybootWarning)
    options = {
        "intervals": ["percentile", "calibrated", "CR3", "advised"],
        "inner": 100,
    }
    if which == "threshold":
        options = {"intervals": ["percentile"]}
    for seed, (name, simulate) in enumerate(STUDIES[which].items()):
        cluster = "cluster" if "cluster" in name else None
        study = tb.coverage_study(
            simulate,
            {"x": 1},
            "y ~ x",
            methods=["case"],
            cluster=cluster,
            n_datasets=int(n_datasets),
            B=999,
            seed=seed,
            n_jobs=-1,
            **options,
        ).sort(
            pl.col("interval") == "advised",
            pl.col("method") == "CR3",
            maintain_order=True,
        )
        cells = [name, f"{median_df(simulate, cluster):.1f}"]
        cells += [f"{100 * share:.1f}" for share in study["coverage"]]
        cells += [f"{study['median_width'][-1] / study['median_width'][0]:.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
