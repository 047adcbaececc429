import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb
from tidyboot.resampling.stream import as_stream


def line(rng, n=30, L=0):
    x = rng.uniform(1, 5, n)
    return {"x": x, "y": x + rng.normal(0, x**L)}


def normal(rng, n=10):
    return rng.normal(size=n)


def test_a_study_counts_what_the_verbs_give():
    seen, intervals = [], ["percentile", "bca", "studentized", "tilting"]

    def simulate(rng):
        seen.append(line(rng))
        return seen[-1]

    options = {
        "intervals": intervals,
        "level": 0.6,
        "n_datasets": 12,
        "B": 99,
        "se": "HC3",
    }
    study = tb.coverage_study(
        simulate, {"x": 1}, "y ~ x", methods=["HC3", "jackboot"], seed=1, **options
    )
    limits = []
    for number, data in enumerate(seen[-12:]):
        seed = as_stream(1).branch((0, number))
        fits = tb.fit_each(
            tb.bootstrap(data, 99, method="jackboot", seed=seed), "y ~ x", se="HC3"
        )
        tables = [
            tb.tidy_fit(data, "y ~ x", se="HC3", level=0.6),
            tb.summarize_terms(fits, interval=intervals[:3], level=0.6),
            tb.tilting_interval(data, "y ~ x", method="jackboot", seed=seed, level=0.6),
        ]
        limits.append(
            np.vstack([t.filter(term="x")["conf_low", "conf_high"] for t in tables])
        )
    low, high = np.transpose(limits, (2, 0, 1))
    assert_allclose(study["median_width"], np.median(high - low, axis=0))
    assert_allclose(study["miss_low"], np.mean(high < 1, axis=0))
    assert_allclose(study["miss_high"], np.mean(low > 1, axis=0))
    assert_allclose(study["coverage"], 1 - study["miss_low"] - study["miss_high"])
    assert_allclose(
        study["mc_error"] ** 2 * 12, study["coverage"] * (1 - study["coverage"])
    )


@pytest.mark.slow
def test_hesterbergs_coverage_of_a_normal_mean():
    study = tb.coverage_study(
        normal,
        {"Intercept": 0},
        "x ~ 1",
        methods=["OLS", "case", "jackboot"],
        intervals=["percentile", "expanded"],
        n_datasets=1200,
        B=999,
        seed=1,
        n_jobs=1,
    )
    assert_allclose(study["coverage"][:4], [0.95, 0.90, 0.945, 0.915], atol=0.025)
    assert study["coverage"][1] < study["coverage"][3] < study["coverage"][2]
    t_width = 2 * stats.t.ppf(0.975, 9) * np.sqrt(stats.chi2.median(9) / 90)
    assert study["median_width"][0] == pytest.approx(t_width, rel=0.03)


@pytest.mark.slow
def test_the_residual_bootstrap_fails_under_heteroskedasticity():
    study = tb.coverage_study(
        line,
        lambda n, L: {"x": 1.0},
        "y ~ x",
        scenarios={"n": 250, "L": [5]},
        methods=["case", "residual"],
        n_datasets=500,
        B=400,
        seed=1,
    )
    assert_allclose(study["coverage"], [0.945, 0.85], atol=0.04)


def test_statistics_scenarios_and_failures():
    def positive_mean(rows):
        return {"x": rows["x"].mean() if rows["x"].max() > 0 else 1 / 0}

    grid = [{"n": 2}, {"n": 30}]
    options = {"scenarios": grid, "n_datasets": 20, "B": 40, "seed": 1}
    by_expression = tb.coverage_study(normal, {"x": 0}, pl.col("x").mean(), **options)
    by_formula = tb.coverage_study(
        normal, {"Intercept": 0}, "x ~ 1", methods="case", **options
    )
    assert_allclose(by_expression["median_width"], by_formula["median_width"])
    with pytest.warns(tb.TidybootWarning) as caught:
        failing = tb.coverage_study(normal, {"x": 0}, positive_mean, **options)
    assert any("ZeroDivisionError" in str(warning.message) for warning in caught)
    assert failing["n"].to_list() == [2, 30]
    assert failing["failures"][0] > failing["failures"][1] == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": {"X": 1}}, "Did you mean 'x'"),
        ({"truth": 1}, "must be a dict"),
        ({"formula": "y ~ w"}, "not a column"),
        ({"scenarios": {"m": [1]}}, r"simulate\(rng, \*\*\{'m': 1\}\)"),
        ({"methods": ["wlid"]}, "Did you mean 'wild'"),
        ({"methods": "wild", "intervals": "tilting"}, "'case' or 'jackboot'"),
        ({"se": "HC3"}, "studentized"),
        ({"formula": pl.col("x").mean(), "methods": "OLS"}, "need a formula"),
    ],
)
def test_mistakes_stop_the_study_at_once(change, message):
    arguments = {"truth": {"x": 1}, "formula": "y ~ x", "n_datasets": 10**5, "B": 50}
    with pytest.raises(tb.TidybootError, match=message):
        tb.coverage_study(line, **arguments | change)
