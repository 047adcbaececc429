"""`cbind` and `%in%`, as R users write them."""

import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_matches, assert_same_numbers, each_resample, plain, sample
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = (
    sample()
    .with_columns(n=pl.col("school") % 7)
    .with_columns(s=(pl.col("n") / (1 + (10 - pl.col("y")).exp())).round().cast(int))
)


@pytest.mark.parametrize("route", [lambda boots: boots, plain])
def test_cbind_is_a_binomial_response(route):
    boots = tb.bootstrap(DATA, 2, seed=1)
    options = {"model": "logit", "glance": True, "data": DATA}
    fits = tb.fit_each(route(boots), "cbind(s, n - s) ~ x", **options)
    rows = each_resample(boots)[0].filter(pl.col("n") > 0).to_pandas()
    results = smf.glm("s + I(n - s) ~ x", rows, family=sm.families.Binomial()).fit(
        tol=1e-13
    )
    assert_matches(fits[:2], results, 1e-6)
    assert_allclose(fits["estimate"][2], results.deviance)
    assert fits["n_rows"][0] == (DATA["n"] > 0).sum()


@pytest.mark.parametrize(
    ("written", "plainly"),
    [
        ("y ~ I(g %in% c('a', 'c'))", "y ~ I(g != 'b')"),
        ('y ~ x:I(g%in%["a"])', "y ~ x:I(g == 'a')"),
        ("y ~ ifelse(region %in% c(0, 1), x, 0)", "y ~ I((region < 2) * x)"),
        ("g %in% c('a', 'b') ~ x", "I(g != 'c') ~ x"),
        ("y ~ I(x * region %in% c(0))", "y ~ I(x * (region == 0))"),
        ("y ~ I((2 * region) %in% c(2, 4))", "y ~ I((region > 0) & (region < 3))"),
        ("y ~ I(region^2 %in% c(4, 9))", "y ~ I(region > 1)"),
        ("y ~ g + x %in% g", "y ~ g + g:x"),
    ],
)
def test_in_tests_membership(written, plainly):
    c = pl.col  # noqa: F841 (a common alias, which must not hide R's c)
    fit = tb.tidy_fit(DATA, written)
    assert_same_numbers(fit, tb.tidy_fit(DATA, plainly), ignore=["term"])
    assert not fit["term"].str.contains("_in_").any()


def test_a_value_that_no_row_has_is_warned_of_but_not_in_new_data():
    with pytest.warns(tb.TidybootWarning, match="looks for 'B'"):
        tb.tidy_fit(DATA, "y ~ I(g %in% c('a', 'B'))")
    boots = tb.bootstrap(DATA, 2, seed=1)
    new = tb.predict_each(boots, "y ~ I(g %in% c('a', 'b'))", {"g": ["c"]})
    assert_allclose(new["original_estimate"], DATA.filter(g="c")["y"].mean())


@pytest.mark.parametrize(
    ("formula", "model", "words"),
    [
        ("cbind(s, n - s) ~ x", "ols", "model='logit'"),
        ("cbind(s, n - s) ~ x", "poisson", "model='logit'"),
        ("cbind(s, s - n) ~ x", "logit", "none negative"),
        ("cbind(s, n, n) ~ x", "logit", "two columns"),
        ("y ~ g %in% c('a', 'b')", "ols", r"inside I\(\)"),
    ],
)
def test_misuse_is_a_clear_error(formula, model, words):
    with pytest.raises(tb.InputError, match=words):
        tb.tidy_fit(DATA, formula, model=model)
