"""Figures printed in the sources, and values computed by R."""

import numpy as np
import pytest
from helpers import CRIME, CRIME_MODEL, R
from numpy.testing import assert_allclose

import tidyboot as tb

VIETNAM_MODEL = "lnrlfood ~ lntotal + hhsize + sex + farm"
CPS_MODEL = "log(wage) ~ education + experience + ethnicity + smsa + region + parttime"


def test_millers_ols_table():
    fit = tb.tidy_fit(CRIME, CRIME_MODEL)
    estimates = [-1795.904, 26.244, 109.467, 7.609, -4.483, 8.646]
    assert_allclose(fit["estimate"], estimates, atol=5e-4)
    errors = [668.788, 11.083, 20.360, 1.295, 2.779, 7.826]
    assert_allclose(fit["std_error"], errors, atol=5e-4)


def test_millers_breusch_pagan_test():
    test = tb.breusch_pagan(CRIME, CRIME_MODEL).row(0, named=True)
    assert test == {
        "statistic": pytest.approx(15.3974, abs=5e-5),
        "df": 5,
        "p_value": pytest.approx(0.0087926, abs=5e-8),
        "method": "studentized Breusch-Pagan test",
    }
    original = tb.breusch_pagan(CRIME, CRIME_MODEL, studentize=False)
    assert_allclose(original["statistic"], R["breusch_pagan_original"])


def test_millers_resamples():
    boots = tb.bootstrap(CRIME, 1000, seed=tb.r_seed(8675309, sample_kind="rounding"))
    fits = tb.fit_each(boots, CRIME_MODEL)
    assert boots["source_row"][:5].to_list() == [8, 24, 39, 39, 13]
    assert_allclose(
        fits["estimate"][:6], [-1112, 39.0, 35.9, 8.46, -2.74, 4.71], rtol=2e-3
    )
    errors = [818.7512, 11.67476, 32.54373, 1.616931, 5.560434, 8.607765]
    assert_allclose(tb.summarize_terms(fits)["boot_se"], errors, rtol=5e-7)
    today = tb.bootstrap(CRIME, 2, seed=tb.r_seed(8675309))
    assert today["source_row"][:5].to_list() == [19, 42, 9, 10, 12]


@pytest.mark.parametrize("case", R["streams"], ids=lambda c: f"{c['kind']}-{c['n']}")
def test_r_seed_draws_the_rows_of_modelr(case):
    seed = tb.r_seed(case["seed"], case["kind"])
    boots = tb.bootstrap(np.arange(case["n"]), case["B"], seed=seed)
    assert boots["source_row"].tail(8).to_list() == case["last_rows"]


@pytest.mark.parametrize("se", R["hc"])
def test_robust_errors_equal_sandwich(se):
    assert_allclose(tb.tidy_fit(CRIME, CRIME_MODEL, se=se)["std_error"], R["hc"][se])


def test_cluster_and_newey_west_errors_equal_sandwich():
    clustered = tb.tidy_fit(tb.load_vietnam(), VIETNAM_MODEL, cluster="commune")
    assert_allclose(clustered["std_error"], R["cluster"])
    un = tb.load_un().drop_nulls()
    serial = tb.tidy_fit(un, "infant_mortality ~ gdp", se="newey-west")
    assert_allclose(serial["std_error"], R["newey_west"])


def test_normal_and_studentized_limits_agree_with_boot_ci():
    boots = tb.bootstrap(CRIME, 999, seed=tb.r_seed(1))
    fits = tb.fit_each(boots, "violent ~ poverty", se="HC3").filter(term="poverty")
    limits = ["conf_low", "conf_high"]
    normal = tb.summarize_terms(fits, interval="normal")
    assert_allclose(normal[limits].row(0), R["normal"])
    # boot.ci takes the 25th and 975th of 999; type 7 reaches them at this level.
    same_ranks = tb.summarize_terms(fits, interval="studentized", level=1 - 48 / 998)
    assert_allclose(same_ranks[limits].row(0), R["studentized"])
    studentized = tb.summarize_terms(fits, interval="studentized")
    assert_allclose(studentized[limits].row(0), R["studentized"], atol=1.5)


def test_blankmeyers_un_example():
    un = tb.load_un()
    assert un.shape == (207, 4)
    with pytest.warns(tb.TidybootWarning, match="14 of 207"):
        row = tb.bias_test(un, "infant_mortality ~ gdp", B=10_000, seed=1).row(
            0, named=True
        )
    assert row["ols_slope"] == pytest.approx(-2.211, abs=5e-4)
    assert row["lad_slope"] == pytest.approx(R["lad"][1])
    assert row["r"] == pytest.approx(R["lad_r"])
    assert row["zstat"] == pytest.approx(-4.2, abs=0.15)


def test_blankmeyers_tables_5_and_7():
    food = tb.tidy_fit(tb.load_vietnam(), VIETNAM_MODEL)
    assert_allclose(food["estimate"][1:], [0.659, 0.043, 0.056, 0.037], atol=5e-4)
    wages = tb.tidy_fit(tb.load_cps(), CPS_MODEL)
    table = [0.093, 0.017, 0.218, 0.157, 0.038, -0.050, 0.018, -1.071]
    assert_allclose(wages["estimate"][1:], table, atol=6e-4)


def test_vietnam_zstat_is_near_rs():
    test = tb.bias_test(tb.load_vietnam(), VIETNAM_MODEL, B=500, seed=1)
    assert test["zstat"][0] == pytest.approx(-2.3, abs=0.3)
