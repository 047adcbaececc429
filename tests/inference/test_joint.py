"""`joint_test` against statsmodels, SciPy and the tests of single terms."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import tidyboot as tb

RNG = np.random.default_rng(3)
DATA = pl.DataFrame(
    {
        "g": list("abc") * 40,
        "site": np.repeat(["n", "s"], 60),
        "unit": np.repeat(np.arange(20), 6),
        "x": RNG.normal(size=120),
        "y": RNG.normal(size=120) + np.tile([0, 0.1, 0.3], 40),
    }
)
BOOTS = tb.bootstrap(DATA, 2000, seed=1, lazy=True)
FITS = tb.fit_each(BOOTS, "y ~ C(g) * x", glance=True)


def p_value(*args, **options):
    return tb.joint_test(*args, **options)["p_value"].item()


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("g", "C(g)[T.b], C(g)[T.c]"),
        ("C(g)", "C(g)[T.b], C(g)[T.c]"),
        ("x:g", "C(g)[T.b]:x, C(g)[T.c]:x"),
        (["x", "x:C(g)[T.c]"], "x, C(g)[T.c]:x"),
        (None, "C(g)[T.b], C(g)[T.c], x, C(g)[T.b]:x, C(g)[T.c]:x"),
    ],
)
def test_terms_are_named_as_in_the_formula(terms, expected):
    assert tb.joint_test(FITS, terms)["terms"].item() == expected


def test_a_bootstrap_is_close_to_the_robust_f_test():
    fit = smf.ols("y ~ g + x", DATA.to_pandas()).fit(cov_type="HC2")
    expected = fit.f_test("g[T.b] = 0, g[T.c] = 1")
    row = tb.joint_test(tb.fit_each(BOOTS, "y ~ g + x"), "g", null=[0, 1])
    assert_allclose(row["statistic"], expected.fvalue, rtol=0.1)
    assert row["null_value"].item() == "g[T.b] = 0, g[T.c] = 1"


def test_permutations_give_the_permutation_f_test():
    shuffles = tb.permute(DATA, "y", 4000, seed=1)
    row = tb.joint_test(tb.fit_each(shuffles, "y ~ g"))
    y = shuffles["y"].to_numpy().reshape(4000, 40, 3)
    each = stats.f_oneway(*y.transpose(2, 0, 1), axis=1).statistic
    observed = stats.f_oneway(*DATA["y"].to_numpy().reshape(40, 3).T).statistic
    assert_allclose(row["statistic"], observed, rtol=0.06)
    assert_allclose(row["p_value"], np.mean(each >= observed), atol=0.01)


def test_a_p_value_beyond_the_permutations_is_a_bound():
    data = DATA.with_columns(pl.col("y") + 5 * (pl.col("g") == "a"))
    row = tb.joint_test(tb.fit_each(tb.permute(data, "y", 199, seed=1), "y ~ g"))
    assert row["p_value"].item() == 1 / 200
    assert "<0.005" in str(row)


def test_a_jackknife_of_means_is_hotellings_test():
    values = DATA.select("x", "y").to_numpy()
    mean = values.mean(axis=0)
    t_squared = 120 * mean @ np.linalg.solve(np.cov(values.T), mean)
    fits = tb.map_each(tb.jackknife(DATA), pl.col("x", "y").mean())
    assert_allclose(p_value(fits), stats.f.sf(t_squared * 118 / 238, 2, 118))


def test_one_term_of_each_group_has_the_jackknifes_t_test():
    fits = tb.fit_each(tb.jackknife(DATA, cluster="unit"), "y ~ x", by="site")
    joint, each = tb.joint_test(fits), tb.summarize_terms(fits).filter(term="x")
    assert joint["site"].to_list() == ["n", "s"]
    assert_allclose(joint["p_value"], each["p_value"])


def test_a_term_that_follows_from_the_others_adds_nothing():
    shares = {g: (pl.col("g") == g).mean() for g in "abc"}
    fits = tb.map_each(BOOTS, [share.alias(g) for g, share in shares.items()])
    assert_allclose(
        p_value(fits, null=[0.3, 0.3, 0.4]), p_value(fits, ["a", "b"], null=0.3)
    )
    with pytest.warns(tb.TidybootWarning, match="follows from the others"):
        assert p_value(fits) is None


def test_failed_resamples_are_left_out_and_counted():
    lost = (pl.col("resample") > 1500) & (pl.col("term") == "x")
    fits = FITS.with_columns(estimate=pl.when(~lost).then("estimate"))
    with pytest.warns(tb.TidybootWarning, match="500 of the 2,000"):
        assert tb.joint_test(fits)["n_resamples"].item() == 1500


def test_too_few_resamples_or_clusters_give_no_p_value():
    with pytest.warns(tb.TidybootWarning, match="Raise B"):
        assert p_value(FITS.filter(pl.col("resample") <= 20)) is None
    few = tb.jackknife(DATA.with_columns(pl.col("unit") % 4), cluster="unit")
    fits = tb.fit_each(few, "y ~ g * x")
    with pytest.warns(tb.TidybootWarning, match="too few clusters"):
        assert p_value(fits) is None
    assert 0 < p_value(fits, "g") < 1


def test_a_factor_without_an_intercept_is_pointed_out():
    with pytest.warns(tb.TidybootWarning, match="no intercept"):
        tb.joint_test(tb.fit_each(BOOTS, "y ~ 0 + g"), "g")


def test_refusals():
    with pytest.raises(tb.InputError, match="names 'z'"):
        tb.joint_test(FITS, "z")
    with pytest.raises(tb.InputError, match="one tail"):
        tb.joint_test(FITS, "r_squared")
    with pytest.raises(tb.InputError, match="of their own"):
        tb.joint_test(tb.fit_each(tb.permute(DATA, "y", 99, seed=1), "y ~ g"), null=1)
    runs = [
        tb.map_each(tb.bootstrap(DATA, 99, seed=seed), pl.mean(name))
        for seed, name in enumerate("xy")
    ]
    with pytest.raises(tb.InputError, match="different resamples"):
        tb.joint_test(pl.concat(runs).drop("seed"))


def test_a_null_simulated_within_groups_is_close_to_welchs_test():
    data = DATA.head(45).with_columns(pl.col("y") * np.tile([1, 2, 4], 15))
    shifted = data.with_columns(pl.col("y") - pl.mean("y").over("g"))
    fit = smf.ols("y ~ g", data.to_pandas()).fit()
    fits = tb.fit_each(tb.bootstrap(shifted, 4000, strata="g", seed=1), "y ~ g")
    fits = fits.with_columns(
        original_estimate=pl.col("term").replace_strict(fit.params.to_dict()),
        resample_type=pl.lit("null simulation"),
    )
    welch = anova_oneway(data["y"].to_numpy(), data["g"].to_numpy(), use_var="unequal")
    assert_allclose(p_value(fits), welch.pvalue, atol=0.03)
