"""compare_methods, row_influence, tilting_interval and bias_test."""

import numpy as np
import polars as pl
import pytest
from helpers import (
    CRIME,
    CRIME_MODEL,
    assert_same_numbers,
    each_resample,
    sample,
    statsmodels_fit,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tidyboot as tb

UN = tb.load_un().drop_nulls()


def test_compare_methods_stacks_what_each_method_gives():
    data = sample()
    table = tb.compare_methods(data, "y ~ x", B=99, seed=4, level=0.9)
    for label, se in [("OLS", "classical"), ("HC3", "HC3")]:
        expected = statsmodels_fit(data, "y ~ x", se=se)
        assert_allclose(table.filter(method=label)["boot_se"], expected.bse)
        assert_allclose(
            table.filter(method=label)["conf_low", "conf_high"], expected.conf_int(0.1)
        )
    for method in ("case", "residual", "wild", "jackboot"):
        fits = tb.fit_each(
            tb.bootstrap(data, 99, method=method, formula="y ~ x", seed=4)
        )
        assert_same_numbers(
            table.filter(method=method), tb.summarize_terms(fits, level=0.9)
        )
    clustered = tb.compare_methods(data, "y ~ x", B=99, cluster="school")
    assert clustered["method"][2:4].to_list() == ["cluster-robust", "case (clustered)"]


def test_row_influence_states_its_noise():
    table = tb.row_influence(sample(2000), "y ~ 1", B=500, seed=1)
    assert table["se_change"].std() == pytest.approx(table["mc_error"][0], rel=0.1)


def test_row_influence_matches_refits_and_the_resamples_that_lack_the_row():
    table = tb.row_influence(CRIME, CRIME_MODEL, B=2000, seed=1).filter(term="white")
    first = table.row(0, named=True)
    assert first["state"] == "HI"
    rest = statsmodels_fit(CRIME.filter(pl.col("state") != "HI"), CRIME_MODEL)
    assert first["estimate_without"] == pytest.approx(rest.params["white"])
    boots = tb.bootstrap(CRIME, 2000, seed=1)
    holding = boots.filter(state="HI")["resample"].implode()
    fits = tb.fit_each(boots, CRIME_MODEL).filter(
        ~pl.col("resample").is_in(holding), term="white"
    )
    assert first["boot_se_without"] == pytest.approx(fits["estimate"].std())


@pytest.mark.parametrize("method", ["case", "jackboot"])
def test_tilting_limits_leave_the_right_tail_under_direct_sampling(method):
    rng = np.random.default_rng(1)
    x = rng.exponential(size=12)
    row = tb.tilting_interval(x, B=20_000, method=method, seed=1).row(0, named=True)
    for limit, side in [(row["conf_low"], 1), (row["conf_high"], -1)]:
        tilt = optimize.brentq(
            lambda t, m=limit: np.average(x, weights=np.exp(t * x)) - m, -20, 20
        )
        means = []
        for omitted in range(12):
            pool = np.delete(x, omitted) if method == "jackboot" else x
            p = np.exp(tilt * pool)
            means.append(rng.choice(pool, (10_000, 12), p=p / p.sum()).mean(axis=1))
        assert np.mean(side * (np.ravel(means) - x.mean()) >= 0) == pytest.approx(
            0.025, abs=0.002
        )


def test_tilting_a_slope_approaches_the_sandwich_interval():
    data = sample(3000)
    expected = statsmodels_fit(data, "y ~ x", se="HC0")
    limits = tb.tilting_interval(data, "y ~ x", B=1000, seed=1)["conf_low", "conf_high"]
    assert_allclose(limits, expected.conf_int(), atol=0.15 * expected.bse.max())


@pytest.mark.parametrize("cluster", [None, "region"])
def test_bias_test_matches_a_loop_over_resamples(cluster):
    formula = "infant_mortality ~ gdp"

    def fisher_z(rows):
        intercept, slope = tb.tidy_fit(rows, formula, model="lad")["estimate"]
        residuals = rows["infant_mortality"] - intercept - slope * rows["gdp"]
        return np.arctanh(stats.pearsonr(rows["gdp"], residuals).statistic)

    z = np.array(
        [
            fisher_z(r)
            for r in each_resample(tb.bootstrap(UN, 50, cluster=cluster, seed=1))
        ]
    )
    row = tb.bias_test(UN, formula, B=50, seed=1, cluster=cluster).row(0, named=True)
    se = z.std(ddof=1)
    assert row["zstat"] == pytest.approx(fisher_z(UN) / se)
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(abs(row["zstat"])))
    assert_allclose(
        [row["conf_low"], row["conf_high"]], np.quantile(z / se, [0.025, 0.975])
    )
    assert row["false_negative"] == np.mean(abs(z / se) < 1.959964)


def test_bias_test_options_and_its_warning():
    normal = tb.bias_test(UN, "infant_mortality ~ gdp", se="normal")
    assert normal["zstat"][0] == pytest.approx(normal["z"][0] * np.sqrt(190))
    first, again = (
        tb.bias_test(UN, "infant_mortality ~ gdp", model="lts", B=40, seed=1)
        for _ in "ab"
    )
    assert first.equals(again)
    assert abs(first["r"][0]) > abs(normal["r"][0])
    with pytest.warns(tb.TidybootWarning, match="no power"):
        tb.bias_test(sample(), "y ~ x + z", B=50)


@pytest.mark.filterwarnings("ignore:The Breusch-Pagan")
def test_bias_test_keeps_a_term_when_a_resample_loses_another():
    data = sample(40).with_columns(g=pl.Series(["a"] + ["b", "c", "c"] * 13))
    data = data.with_columns(rare=(pl.col("g") == "a").cast(pl.Int8))
    with pytest.warns(tb.TidybootWarning, match="'rare' in"):
        counts = tb.bias_test(data, "y ~ x + rare", B=100, seed=1)["n_resamples"]
    assert counts[0] == 100 > counts[1]


def omitted_variable(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    v = 0.5 * rng.normal(0, 2, 500) + 0.5 * biased * x
    return {"x": x, "y": x + v + rng.normal(0, abs(v) if unequal else 1, 500)}


def measurement_error(rng, biased, unequal):
    x = rng.normal(0, 2, 500)
    y = x + rng.normal(0, abs(x) if unequal else 1, 500)
    return {"x": x + biased * rng.normal(size=500), "y": y}


@pytest.mark.filterwarnings("ignore:The Breusch-Pagan")
@pytest.mark.parametrize(
    ("simulate", "biased", "unequal", "b", "r", "zstat"),
    [
        (omitted_variable, 1, 1, 1.339, 0.182, 4.580),
        (omitted_variable, 1, 0, 1.500, 0.0, -0.014),
        (omitted_variable, 0, 1, 1.000, 0.0, 0.011),
        (omitted_variable, 0, 0, 1.000, 0.0, 0.006),
        (measurement_error, 1, 1, 0.665, 0.138, 2.929),
        (measurement_error, 1, 0, 0.800, -0.001, -0.022),
        (measurement_error, 0, 1, 1.002, 0.0, -0.008),
        (measurement_error, 0, 0, 1.000, 0.0, -0.001),
    ],
)
@pytest.mark.slow
def test_blankmeyers_tables_1_and_2(simulate, biased, unequal, b, r, zstat):
    rng, runs = np.random.default_rng(1), 100
    tests = pl.concat(
        tb.bias_test(simulate(rng, biased, unequal), "y ~ x", se="normal")
        for _ in range(runs)
    )
    for column, published in [("lad_slope", b), ("r", r)]:
        assert tests[column].mean() == pytest.approx(
            published, abs=4 * tests[column].std() / runs**0.5
        )
    mc_error = np.sqrt((1 + zstat**2 / 2) / runs)
    assert tests["z"].mean() / tests["z"].std() == pytest.approx(
        zstat, abs=4 * mc_error
    )
