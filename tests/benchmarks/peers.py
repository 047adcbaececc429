"""The data sets of the benchmarks, and what others would write to bootstrap them."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import patsy
import polars as pl
import scipy.stats

import tidyboot as tb


@dataclass
class Case:
    name: str
    data: pl.DataFrame
    formula: str

    def arrays(self):
        frame = self.data.to_pandas()
        y, X = patsy.dmatrices(self.formula.replace("log(", "np.log("), frame)
        return np.asarray(X), np.asarray(y)[:, 0]


CRIME = Case(
    "Crime", tb.load_crime(), "violent ~ poverty + single + metro + white + highschool"
)
UN = Case("UN", tb.load_un().drop_nulls(), "infant_mortality ~ gdp")
VIETNAM = Case("Vietnam", tb.load_vietnam(), "lnrlfood ~ lntotal + hhsize + sex + farm")
CPS = Case(
    "CPS",
    tb.load_cps(),
    "log(wage) ~ education + experience + ethnicity + smsa + region + parttime",
)


def race(functions, repeats):
    """Return each function's best time, taking turns so that all meet the same load."""
    best = [np.inf] * len(functions)
    for _ in range(repeats + 1):
        for position, function in enumerate(functions):
            began = time.perf_counter()
            function()
            best[position] = min(best[position], time.perf_counter() - began)
    return best


def seconds(function, repeats=5):
    return race([function], repeats)[0]


def pipeline(case, B, method="case", model="ols", lazy=True):
    boots = tb.bootstrap(
        case.data, B, method=method, seed=1, formula=case.formula, lazy=lazy
    )
    return tb.summarize_terms(tb.fit_each(boots, model=model))


def fused_equations(X, y):
    """Solve X'X b = X'y with one gather and one product, the fastest way we found."""
    both = np.column_stack([X, y])

    def coefficients(rows, axis=-1):
        drawn = both.take(rows, axis=0)
        moments = drawn.swapaxes(-1, -2) @ drawn
        solved = np.linalg.solve(moments[..., :-1, :-1], moments[..., :-1, -1:])
        return np.moveaxis(solved[..., 0], -1, 0)

    return coefficients


def tuned_scipy(case, B, make_statistic):
    """Return a call of SciPy's bootstrap on row numbers, at its best batch size."""
    X, y = case.arrays()
    statistic = make_statistic(X, y)

    def run(resamples, batch):
        return scipy.stats.bootstrap(
            (np.arange(len(y)),),
            statistic,
            n_resamples=resamples,
            batch=batch,
            method="percentile",
            vectorized=True,
            rng=1,
        )

    batches = {max(2**power // len(y), 1) for power in range(13, 21)}
    best = min(batches, key=lambda batch: seconds(partial(run, B // 5, batch), 2))
    return partial(run, B, best)


def loop_seconds_each(fit, n, resamples):
    """Time a Python loop that calls `fit(rows)`, for one resample."""
    rng = np.random.default_rng(1)

    def loop():
        for _ in range(resamples):
            fit(rng.integers(n, size=n))

    return seconds(loop, 1) / resamples


def report(what, ours, peer_name, peer, target=None):
    verdict = "" if target is None else f"target {target}x"
    if target is not None and peer / ours < target:
        verdict += " MISSED"
    print(
        f"{what:34} {ours * 1e3:9.1f} ms  {peer_name:26} {peer * 1e3:10.1f} ms "
        f"{peer / ours:7.1f}x  {verdict}",
        flush=True,
    )
