"""Populations with known truths, on which the widened interval is set and measured.

`TUNING` set its constants, and `HELD_OUT` played no part in that. In a slope design
y = x + error. A clustered design adds a standard normal effect for each cluster to the
error, and to a continuous x.
"""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy import signal, stats
from scipy.special import expit

import tidyboot as tb

x, y = pl.col("x"), pl.col("y")


@dataclass(frozen=True)
class Design:
    simulate: object
    truth: float
    what: object  # a formula or a statistic
    term: str = "x"
    options: dict = field(default_factory=dict)

    @property
    def is_least_squares(self):
        return isinstance(self.what, str) and "model" not in self.options

    def study(self, intervals, n_datasets, seed, **more):
        options = {"methods": ["case"], "B": 999, **self.options, **more}
        return tb.coverage_study(
            self.simulate,
            {self.term: self.truth},
            self.what,
            intervals=intervals,
            n_datasets=n_datasets,
            seed=seed,
            **options,
        )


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


def slope(simulate, **options):
    return Design(simulate, 1, "y ~ x", options=options)


def clustered(*arguments):
    return slope(clusters(*arguments), cluster="cluster")


def statistic(population, n, what, q=0.5):
    expression, truth = {
        "mean": (x.mean(), population.mean()),
        "sd": (x.std(), population.std()),
        "quantile": (x.quantile(q, "linear"), population.ppf(q)),
    }[what]
    return Design(
        lambda rng: {"x": population.rvs(n, random_state=rng)}, truth, expression
    )


def correlation(rho, n):
    def simulate(rng):
        a, b = rng.normal(size=(2, n))
        return {"x": a, "y": rho * a + (1 - rho**2) ** 0.5 * b}

    return Design(simulate, rho, pl.corr("x", "y"))


def ratio(n):
    def simulate(rng):
        size = rng.lognormal(0, 0.5, n)
        return {"y": size, "x": size * rng.gamma(2, 1, n)}

    return Design(simulate, 2, x.sum() / y.sum())


def two_means(first, second):
    group = np.repeat([0, 1], [first, second])
    gap = x.filter(y == 0).mean() - x.filter(y == 1).mean()

    def simulate(rng):
        return {"x": rng.exponential(size=len(group)), "y": group}

    return Design(simulate, 0, gap, options={"strata": "y"})


def logit(n, beta):
    def simulate(rng):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.random(n) < expit(beta * x)}

    return Design(simulate, beta, "y ~ x", options={"model": "logit"})


def poisson(n, shape):
    def simulate(rng):
        x = rng.normal(size=n)
        return {
            "x": x,
            "y": rng.poisson(np.exp(1 + x / 2) * rng.gamma(shape, 1 / shape, n)),
        }

    return Design(simulate, 0.5, "y ~ x", options={"model": "poisson"})


def instrument(n, strength):
    def simulate(rng):
        z, hidden, own, error = rng.normal(size=(4, n))
        return rows(strength * z + hidden + own, hidden + error) | {"z": z}

    return Design(simulate, 1, "y ~ [x ~ z]")


def series(n, rho):
    def simulate(rng):
        return rows(
            *signal.lfilter([1], [1, -rho], rng.normal(size=(2, n + 30)))[:, 30:]
        )

    return slope(simulate, methods=["block"])


def drawn_from(data, n, what, term="x", **options):
    if isinstance(what, str):
        truth = tb.tidy_fit(data, what, **options).filter(term=term)["estimate"].item()
    else:
        what = what.alias("x")
        truth = data.select(what).item()
    return Design(
        lambda rng: data[rng.integers(data.height, size=n)], truth, what, term, options
    )


NORMAL, EXPONENTIAL, LOGNORMAL = stats.norm(), stats.expon(), stats.lognorm(1)
UNEVEN = [3, 3, 4, 5, 6, 8, 10, 14, 20, 30, 45, 90]
CPS = tb.load_cps().select("wage", "education", "experience")
UN = tb.load_un().drop_nulls().select("gdp", "infant_mortality")
VIETNAM = tb.load_vietnam().select("lnrlfood", "lntotal", "hhsize", "age", "farm")
CRIME = tb.load_crime().select("violent", "poverty", "single", "metro")
WAGES, FOOD = "log(wage) ~ education + experience", "lnrlfood ~ lntotal + hhsize"
TUNING = {
    "mean, normal, n = 10": statistic(NORMAL, 10, "mean"),
    "mean, normal, n = 100": statistic(NORMAL, 100, "mean"),
    "mean, exponential, n = 15": statistic(EXPONENTIAL, 15, "mean"),
    "mean, lognormal, n = 20": statistic(LOGNORMAL, 20, "mean"),
    "SD, normal, n = 20": statistic(NORMAL, 20, "sd"),
    "SD, exponential, n = 50": statistic(EXPONENTIAL, 50, "sd"),
    "median, normal, n = 20": statistic(NORMAL, 20, "quantile"),
    "0.9 quantile, exponential, n = 50": statistic(EXPONENTIAL, 50, "quantile", 0.9),
    "share of 0.3, n = 20": statistic(stats.bernoulli(0.3), 20, "mean"),
    "correlation of 0.5, n = 15": correlation(0.5, 15),
    "ratio of sums, n = 15": ratio(15),
    "logit, n = 40": logit(40, 0.7),
    "overdispersed Poisson, n = 40": poisson(40, 3),
    "median regression, n = 30": slope(normal(30), model="lad"),
    "instrument, n = 60": instrument(60, 1),
    "slope, normal, n = 15": slope(normal(15)),
    "slope, normal, n = 100": slope(normal(100)),
    "lognormal(0.7) x, error SD x, n = 15": slope(lognormal_x(0.7, 15)),
    "lognormal(1) x, error SD x, n = 50": slope(lognormal_x(1, 50)),
    "lognormal(1) x, constant SD, n = 50": slope(lognormal_x(1, 50, power=0)),
    "skewed errors, n = 30": slope(skewed_errors(30)),
    "4 of 30 rows treated": slope(treated_rows(4, 30, 3)),
    "8 clusters of 10": clustered([10] * 8),
    "12 clusters of 3 to 90": clustered(UNEVEN),
    "4 of 20 clusters treated": clustered([10] * 20, 4, 2),
    "Vietnam, a slope, n = 25": drawn_from(VIETNAM, 25, FOOD, "lntotal"),
}
HELD_OUT = {
    "mean, heavy tails (t, 3 df), n = 12": statistic(stats.t(3), 12, "mean"),
    "mean, gamma(2), n = 8": statistic(stats.gamma(2), 8, "mean"),
    "mean, lognormal, n = 100": statistic(LOGNORMAL, 100, "mean"),
    "SD, uniform, n = 15": statistic(stats.uniform(), 15, "sd"),
    "SD, gamma(4), n = 30": statistic(stats.gamma(4), 30, "sd"),
    "median, lognormal, n = 15": statistic(LOGNORMAL, 15, "quantile"),
    "lower quartile, normal, n = 40": statistic(NORMAL, 40, "quantile", 0.25),
    "proportion of 0.1, n = 60": statistic(stats.bernoulli(0.1), 60, "mean"),
    "correlation of 0.85, n = 25": correlation(0.85, 25),
    "ratio of sums, n = 40": ratio(40),
    "difference of exponential means, 10 and 30": two_means(10, 30),
    "logit, n = 80": logit(80, 1.2),
    "overdispersed Poisson, n = 25": poisson(25, 1.5),
    "0.75 quantile regression, n = 60": slope(normal(60), model=tb.Quantile(0.75)),
    "instrumental variable, n = 150": instrument(150, 0.5),
    "slope, heavy-tailed x and errors, n = 25": slope(heavy_tails),
    "slope, lognormal x, errors that grow with x, n = 200": slope(lognormal_x(1, 200)),
    "3 of 60 rows treated": slope(treated_rows(3, 60, 2)),
    "8 of 40 rows treated": slope(treated_rows(8, 40, 3)),
    "slope, 5 clusters of 20 rows": clustered([20] * 5),
    "6 of 12 uneven clusters treated": clustered(UNEVEN[::2] + UNEVEN[1::2], 6),
    "time series in blocks, autocorrelation 0.5, n = 100": series(100, 0.5),
    **{
        f"{name}, n = {n}": drawn_from(data, n, *what)
        for name, (data, *what) in {
            "CPS, mean wage": (CPS, pl.mean("wage")),
            "CPS, a slope": (CPS, WAGES, "education"),
            "UN, a correlation": (UN, pl.corr("gdp", "infant_mortality")),
            "Crime, a slope": (CRIME, "violent ~ poverty + single + metro", "single"),
        }.items()
        for n in (25, 100)
    },
}
