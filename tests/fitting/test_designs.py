"""Designs under which a standard error is false: the right answer, or a warning."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import assert_within_mc_error, plain
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

summarize = tb.summarize_terms


def warns(match):
    return pytest.warns(tb.TidybootWarning, match=match)


def panel(units=30, times=6):
    rng = np.random.default_rng(1)
    unit, time = np.divmod(np.arange(units * times), times)
    x, e = rng.normal(size=(2, len(unit)))
    y = x + rng.normal(size=units)[unit] + e
    treated = ((unit == 0) & (time > 2)) * 1
    return pl.DataFrame(
        {"unit": unit, "time": time, "x": x, "y": y, "treated": treated}
    )


def survey(size, strata=30):
    s = np.repeat(np.arange(strata), size)
    data = pl.DataFrame({"s": s, "y": s + np.random.default_rng(1).normal(size=len(s))})
    variances = data.group_by("s").agg(pl.var("y"))["y"]
    return data, np.sqrt(variances.mean() / len(s))


@pytest.mark.parametrize("se", ["HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("route", [lambda boots: boots, plain])
def test_a_bayesian_resamples_robust_se_is_near_the_originals(se, route):
    cluster = "unit" if se == "cluster" else None
    boots = tb.bootstrap(panel(150, 2), 60, method="bayesian", cluster=cluster, seed=1)
    fits = tb.fit_each(route(boots), "y ~ x", se=se)
    assert (fits["std_error"] / fits["original_se"]).mean() == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("method", ["case", "bayesian", "residual"])
def test_small_strata_warn_and_the_advice_gives_the_survey_se(size, method):
    data, se = survey(size)
    options = {"strata": "s", "formula": "y ~ 1", "seed": 1, "lazy": True}
    with warns("'Intercept' is too small, by up to .*method='jackboot'"):
        tb.fit_each(tb.bootstrap(data, 50, method=method, **options))
    fits = tb.fit_each(tb.bootstrap(data, 4000, method="jackboot", **options))
    assert_within_mc_error(summarize(fits), se)


def test_only_terms_that_rest_on_a_small_stratum_are_named():
    y = np.random.default_rng(1).normal(size=103)
    boots = tb.bootstrap({"y": y, "g": ["a"] * 100 + ["b"] * 3}, 50, strata="g", seed=1)
    with warns(r"SE of 'g\[T.b\]' is too small, by up to 1\d%"):
        tb.fit_each(boots, "y ~ g")
    with warns("SE of 'y' for 'b' is too small, by up to 18%"):
        tb.map_each(boots, pl.mean("y"), by="g")
    assert tb.fit_each(boots, "y ~ 1").height == 50


@pytest.mark.parametrize("method", ["case", "jackboot"])
def test_a_stratum_of_one_is_named_and_merging_it_helps(method):
    data, _ = survey(12, 3)
    data = data.with_columns(s=pl.when(pl.int_range(36) == 0).then(9).otherwise("s"))
    with warns("In 's', 9 is a stratum of one row"):
        tb.bootstrap(data, 20, strata="s", method=method, seed=1)
    merged = data.with_columns(pl.col("s").replace(9, 0))
    boots = tb.bootstrap(merged, 20, strata="s", method=method, seed=1)
    assert boots.filter(source_row=0).height != 20


@pytest.mark.filterwarnings("ignore:The strata have so few")
@pytest.mark.parametrize("method", ["case", "jackboot"])
def test_the_expanded_interval_is_the_surveys_t_interval(method):
    data, se = survey(3, 12)
    boots = tb.bootstrap(data, 20_000, strata="s", method=method, seed=1, lazy=True)
    row = summarize(tb.fit_each(boots, "y ~ 1"), interval="expanded")
    half_width = (row["conf_high"] - row["conf_low"]).item() / 2
    assert half_width == pytest.approx(stats.t.ppf(0.975, 36 - 12) * se, rel=0.04)


@pytest.mark.parametrize("sizes", [[1100, 12], [13] * 90 + [7] * 20, [600, 300, 151]])
def test_the_grouped_jackknife_respects_strata(sizes):
    s = np.repeat(np.arange(len(sizes)), sizes)
    y = 500.0 * s + np.random.default_rng(1).exponential(size=len(s))
    boots = tb.bootstrap({"y": y, "s": s}, 20, strata="s", seed=1, lazy=True)
    exact = tb.fit_each(boots, "y ~ 1")["acceleration"][0]
    grouped = tb.map_each(boots, lambda rows: rows["y"].mean())["acceleration"][0]
    assert grouped == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("method", ["case", "wild", "bayesian", "jackknife", "once"])
def test_one_treated_cluster_is_named_before_the_dummies(method):
    formula, data = "y ~ C(unit) + C(time) + treated + x", panel()
    with warns("'treated', 'C.unit.*rests on a single cluster") as caught:
        if method == "once":
            tb.tidy_fit(data, formula, cluster="unit")
        elif method == "jackknife":
            tb.fit_each(tb.jackknife(data, cluster="unit"), formula)
        else:
            options = {"method": method, "cluster": "unit", "formula": formula}
            tb.fit_each(tb.bootstrap(data, 20, seed=1, **options))
    assert "'x'" not in str(caught[0].message)


def test_a_level_of_one_row_warns_unless_errors_are_pooled():
    data = panel().with_columns(rare=pl.int_range(180) == 7)
    with warns(r"of 'rare\[T.True\]' rests on a single row"):
        tb.tidy_fit(data, "y ~ x + rare", se="HC1")
    options = {"formula": "y ~ x + rare", "seed": 1}
    with warns("rests on a single row"):
        tb.fit_each(tb.bootstrap(data, 50, method="wild", **options))
    residual = summarize(
        tb.fit_each(tb.bootstrap(data, 999, method="residual", **options))
    )
    assert_allclose(residual["se_ratio"], 1, atol=0.08)


@pytest.mark.filterwarnings("ignore:The estimate of")
def test_other_terms_keep_their_acceleration_when_a_cluster_takes_a_dummy():
    data, formula = panel(12), "y ~ x + C(unit)"
    boots = tb.bootstrap(
        data, 5, method="wild", cluster="unit", formula=formula, seed=1
    )
    left_out = np.array(
        [
            tb.tidy_fit(data.filter(pl.col("unit") != u), formula)["estimate"][1]
            for u in range(12)
        ]
    )
    expected = -stats.skew(left_out) / 6 / 12**0.5
    assert tb.fit_each(boots)["acceleration"][1] == pytest.approx(expected)


def test_several_cluster_columns_warn_unless_the_outer_is_a_stratum():
    data = panel().with_columns(state=pl.col("unit") // 10, local=pl.col("unit") % 10)
    with warns("'unit', 'time' cross each other.*cluster='unit'"):
        tb.tidy_fit(data, "y ~ x", cluster=["unit", "time"])
    with warns("'unit', 'time' cross each other"):
        tb.bootstrap(data, 5, cluster=["unit", "time"])
    with warns("nested in 'state'"):
        nested = tb.tidy_fit(data, "y ~ x", cluster=["state", "unit"])
    assert nested.equals(tb.tidy_fit(data, "y ~ x", cluster="unit"))
    restarting = tb.bootstrap(data, 5, strata="state", cluster=["state", "local"])
    assert restarting["cluster_draw"].max() == 30


FAR_APART = pl.DataFrame({"g": ["a", "b"] * 30}).with_columns(
    y=np.random.default_rng(1).normal(size=60) * np.resize([1, 3], 60)
    + np.resize([0, 100], 60)
)
OWN_SES = FAR_APART.group_by("g").agg(pl.std("y")).sort("g")["y"] / 30**0.5


@pytest.mark.parametrize(
    "analyse",
    [
        lambda boots: tb.map_each(boots, pl.mean("y"), by="g"),
        lambda boots: tb.map_each(boots, pl.col("y").filter(g="a").mean()),
        lambda boots: tb.fit_each(boots, "y ~ 0 + g"),
    ],
)
def test_noise_pooled_over_distant_groups_warns_and_strata_mend_it(analyse):
    with warns("noise added to 'y'.*strata='g'"):
        analyse(tb.bootstrap(FAR_APART, 20, method="smoothed", seed=1))
    boots = tb.bootstrap(FAR_APART, 1000, method="smoothed", strata="g", seed=1)
    summary = summarize(analyse(boots))
    assert_within_mc_error(summary, OWN_SES[: summary.height])


@pytest.mark.filterwarnings("ignore:The residual bootstrap assumes")
def test_residuals_pooled_over_by_groups_warn_and_strata_mend_it():
    def means(**options):
        options = {"method": "residual", "formula": "y ~ g", "seed": 1} | options
        return tb.map_each(
            tb.bootstrap(FAR_APART, 1000, **options), pl.mean("y"), by="g"
        )

    with warns(r"share residuals among the groups of 'g'.*strata=\['g'\]"):
        means()
    with warns("leaves out 'g'"):
        means(method="wild", formula="y ~ 1")
    assert_within_mc_error(summarize(means(strata=["g"])), OWN_SES)


@pytest.mark.parametrize(("clusters", "warned"), [(5, True), (10, True), (11, False)])
@pytest.mark.parametrize("method", ["case", "wild"])
def test_few_clusters_warn_of_the_intervals_that_fail(clusters, warned, method):
    options = {"method": method, "cluster": "unit", "formula": "y ~ x", "seed": 1}
    fits = tb.fit_each(tb.bootstrap(panel(clusters), 1500, **options), se="cluster")
    with warnings.catch_warnings(record=True, action="always") as caught:
        summarize(fits)
    assert ["percentile interval" in str(w.message) for w in caught] == [True] * warned
    assert summarize(fits, interval="studentized").height == 2


@pytest.mark.slow
def test_the_advice_for_few_clusters_covers():
    def simulate(rng):
        g = np.arange(60) // 10
        return {"g": g, "y": rng.normal(size=6)[g] + rng.normal(size=60)}

    options = {
        "methods": "case",
        "cluster": "g",
        "n_datasets": 300,
        "B": 999,
        "seed": 1,
    }
    intervals = ["percentile", "expanded"]
    study = tb.coverage_study(
        simulate, {"Intercept": 0}, "y ~ 1", intervals=intervals, **options
    )
    errors_short = (0.95 - study["coverage"]) / study["mc_error"]
    assert errors_short[1] < 2.5 < errors_short[0]


def test_a_coverage_study_reports_lost_resamples():
    def simulate(rng):
        return {"g": ["a"] * 18 + ["b"] * 2, "y": rng.normal(size=20)}

    with warns(r"In some data sets: .*no estimate: 'g\[T.b\]'"):
        tb.coverage_study(simulate, {"g[T.b]": 0}, "y ~ g", n_datasets=3, B=200, seed=1)
