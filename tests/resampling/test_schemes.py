"""What each scheme draws, and the closed form of its standard error."""

import numpy as np
import polars as pl
import pytest
from helpers import (
    CRIME,
    CRIME_MODEL,
    assert_within_mc_error,
    each_resample,
    sample,
    statsmodels_fit,
    summary_of,
)
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.resampling.long_frame import plan_of

B = 40_000
SMALL = sample(10).select("y", "x", "z")


def summary(data, formula, **design):
    boots = tb.bootstrap(data, B, seed=1, formula=formula, lazy=True, **design)
    return tb.summarize_terms(tb.fit_each(boots))


@pytest.mark.filterwarnings("ignore:.* is a stratum of one")
def test_strata_keep_their_sizes_however_small():
    data = sample(41).with_columns(half=pl.col("x") > 0)
    strata = ["region", "half"]
    expected = data.group_by(strata).len().sort(strata)
    assert expected["len"].min() == 1
    for method in ("case", "jackboot"):
        for rows in each_resample(
            tb.bootstrap(data, 20, method=method, strata=strata, seed=1)
        ):
            assert rows.group_by(strata).len().sort(strata).equals(expected)


def test_clusters_are_drawn_whole_and_repeats_are_told_apart():
    data = sample(78)
    boots = tb.bootstrap(data, 30, cluster="school", strata="region", seed=1)
    for rows in each_resample(boots):
        draws = rows.partition_by("cluster_draw")
        assert [d["region"][0] for d in draws] == [
            r for r in range(4) for _ in range(4)
        ]
        for draw in draws:
            assert draw.select(data.columns).equals(
                data.filter(school=draw["school"][0])
            )
    assert each_resample(boots)[0]["school"].n_unique() < 16


@pytest.mark.parametrize(
    ("method", "factor"),
    [("case", 9 / 10), ("jackboot", 1), ("smoothed", 1), ("bayesian", 9 / 11)],
)
def test_variance_of_a_mean(method, factor):
    expected = np.sqrt(SMALL["y"].var() / 10 * factor)
    assert_within_mc_error(summary(SMALL, "y ~ 1", method=method), expected)


@pytest.mark.parametrize("method", ["jackboot", "smoothed"])
def test_covariance_of_several_means_is_s_over_n(method):
    data = SMALL.with_columns(sum=pl.col("x") + pl.col("z"))
    boots = tb.bootstrap(data, B, method=method, seed=1)
    means = boots.group_by("resample").mean().select(data.columns).to_numpy()
    expected = np.cov(data.to_numpy().T) / 10
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(np.cov(means.T) / scale, expected / scale, atol=0.03)
    assert_allclose(boots["sum"], boots["x"] + boots["z"], atol=1e-6)


@pytest.mark.parametrize("method", ["jackboot", "smoothed"])
def test_stratified_variance_is_unbiased_even_in_pairs(method):
    data = sample(12).with_columns(pair=np.arange(12) // 2)
    variance = data.group_by("pair").agg(pl.col("y").var())["y"].sum() * 2 / 12**2
    result = summary(data, "y ~ 1", method=method, strata="pair")
    assert_within_mc_error(result, np.sqrt(variance))


def test_jackboot_omits_each_row_equally_often():
    # With two rows, a resample shows which one was omitted.
    kept = tb.bootstrap([0, 1], 101, method="jackboot", seed=1)["x"].sum() / 2
    assert kept in (50, 51)
    boots = tb.bootstrap(np.arange(7), 101, method="jackboot", seed=1)
    omitted = plan_of(boots).omitted_units(0, 101)
    assert set(np.bincount(omitted)) == {14, 15}
    assert (boots["x"].to_numpy().reshape(101, 7) != omitted[:, None]).all()


def test_smoothing_spares_labels_and_keeps_gaps():
    data = sample().with_columns(
        id=np.arange(80) * 7.0 % 81,
        dummy=(pl.col("x") > 0).cast(pl.Float64),
        income=(pl.col("y") * 1000).cast(pl.Int64),
        z=pl.when(pl.col("x") < 1).then("z"),
    )
    boots = tb.bootstrap(data, 3, method="smoothed", seed=1)
    source = data[boots["source_row"]]
    changed = [name for name in data.columns if not boots[name].equals(source[name])]
    assert changed == ["y", "x", "z", "w", "income"]
    assert boots["z"].is_null().equals(source["z"].is_null())
    with pytest.warns(tb.TidybootWarning, match="'school' looked like labels"):
        tb.fit_each(boots, "y ~ school")
    with pytest.raises(tb.InputError, match="'w' is used as a factor, as weights"):
        tb.fit_each(boots, "y ~ x", weights="w")


def test_bandwidth_is_a_multiple_of_the_standard_deviation():
    boots = tb.bootstrap(SMALL, 5000, method=tb.Smoothed(0.5, "x"), seed=1)
    noise = boots["x"] - SMALL["x"][boots["source_row"]]
    assert noise.std() == pytest.approx(0.5 * SMALL["x"].std(), rel=0.015)
    assert boots["y"].equals(SMALL["y"][boots["source_row"]])


@pytest.mark.parametrize(("adjust", "factor"), [("none", 7 / 10), ("rescale", 1)])
def test_residual_se_is_a_multiple_of_the_ols_se(adjust, factor):
    result = summary(SMALL, "y ~ x + z", method=tb.Residual(adjust))
    assert_within_mc_error(
        result, statsmodels_fit(SMALL, "y ~ x + z").bse * np.sqrt(factor)
    )


@pytest.mark.filterwarnings("ignore:The residual bootstrap assumes")
def test_leverage_adjusted_residuals_are_centred_without_an_intercept():
    fit = statsmodels_fit(SMALL, "y ~ 0 + x")
    errors = fit.resid / np.sqrt(
        1 - (SMALL["x"] ** 2 / SMALL["x"].dot(SMALL["x"])).to_numpy()
    )
    result = summary(SMALL, "y ~ 0 + x", method=tb.Residual("leverage"))
    assert_within_mc_error(result, errors.std(ddof=0) / np.linalg.norm(SMALL["x"]))
    assert abs(result["bias"][0]) < 4 * result["boot_se"][0] / np.sqrt(B)


def test_omitting_p_residuals_repairs_the_intercept_but_not_the_slopes():
    data = SMALL.select("y", pl.col("x", "z") - pl.col("x", "z").mean())
    n, m = 10, 7
    # The variance within a subsample of m residuals, and that of its mean.
    within, between = (m - 1) / m * n / (n - 1), (n - m) / (m * (n - 1))
    factors = np.array([within + n * between, within, within]) * m / n
    expected = statsmodels_fit(data, "y ~ x + z").bse * np.sqrt(factors)
    assert_within_mc_error(
        summary(data, "y ~ x + z", method=tb.Residual(omit=True)), expected
    )


def test_residual_bootstrap_warns_of_heteroskedasticity():
    with pytest.warns(tb.TidybootWarning, match=r"p = 0.0088.*'case' or method='wild'"):
        tb.bootstrap(CRIME, 5, method="residual", formula=CRIME_MODEL)


@pytest.mark.parametrize("multipliers", ["rademacher", "mammen", "webb"])
@pytest.mark.parametrize(("adjust", "se"), [("none", "HC0"), ("leverage", "HC2")])
def test_wild_se_is_the_sandwich_se(multipliers, adjust, se):
    result = summary(CRIME, CRIME_MODEL, method=tb.Wild(multipliers, adjust))
    assert_within_mc_error(result, statsmodels_fit(CRIME, CRIME_MODEL, se=se).bse)


def test_wild_cluster_se_is_cr0():
    data = sample()
    options = {"groups": data["school"].to_numpy(), "use_correction": False}
    cr0 = statsmodels_fit(data, "y ~ x").get_robustcov_results("cluster", **options).bse
    assert_within_mc_error(summary(data, "y ~ x", method="wild", cluster="school"), cr0)


def test_a_transformed_response_is_shown_and_used():
    data = sample()
    boots = tb.bootstrap(data, 40, method="wild", formula="log(y) ~ x", seed=1)
    first = each_resample(boots)[0]
    fit = statsmodels_fit(data.with_columns(pl.col("y").log()), "y ~ x")
    assert_allclose(
        np.abs(first["log(y)"].to_numpy() - fit.fittedvalues), np.abs(fit.resid)
    )
    expected = np.polyfit(first["x"], first["log(y)"], 1)[::-1]
    edited = boots.with_columns(extra=1)
    for fits in (tb.fit_each(boots), tb.fit_each(edited, "log(y) ~ x")):
        assert_allclose(fits["estimate"][:2], expected)
    with pytest.raises(tb.InputError, match="valid for that model alone"):
        tb.fit_each(boots, "y ~ x")
    with pytest.raises(tb.InputError, match="every fit is the same"):
        tb.fit_each(edited, "y ~ x")
    with pytest.warns(tb.TidybootWarning, match="not centred"):
        tb.fit_each(edited, "log(y) ~ x + z")
    with pytest.warns(tb.TidybootWarning, match="same in every resample"):
        tb.map_each(boots, pl.col("y").mean())


def test_fixed_x_resamples_refuse_other_models():
    boots = tb.bootstrap(sample(), 5, method="wild", formula="y ~ x")
    with pytest.raises(tb.InputError, match="method='case'"):
        tb.fit_each(boots, model="lad")


def test_bayesian_weights_follow_clusters_and_strata():
    boots = tb.bootstrap(
        sample(), 4, method="bayesian", cluster="school", strata="region"
    )
    weights = pl.col("resample_weight")
    assert_allclose(boots.group_by("resample", "region").agg(weights.sum())[:, 2], 0.25)
    assert boots.group_by("resample", "school").agg(weights.n_unique())[:, 2].max() == 1


@pytest.mark.parametrize("kind", ["moving", "circular", "stationary"])
def test_block_variance_of_a_mean(kind):
    n, length = 60, 5
    y = np.cumsum(np.random.default_rng(1).normal(size=n))
    wrapped = np.r_[y, y]
    if kind == "stationary":
        lags = np.arange(n)
        circular = (
            np.array([np.mean(y * wrapped[k : k + n]) for k in lags]) - y.mean() ** 2
        )
        weights = np.where(lags, 2, 1) * (1 - lags / n) * (1 - 1 / length) ** lags
        variance = weights @ circular / n
    else:
        starts = range(n if kind == "circular" else n - length + 1)
        variance = np.var([wrapped[i : i + length].mean() for i in starts]) * length / n
    result = summary({"y": y}, "y ~ 1", method=tb.Block(kind, length))
    assert_within_mc_error(result, np.sqrt(variance))


def test_jackknife_uses_its_own_formulas():
    y = SMALL["y"]
    statistics = pl.col("y").mean(), pl.col("y").var(ddof=0).alias("variance")
    jack = tb.jackknife(SMALL)
    routes = [
        (jack, None),
        (jack.with_columns(one=1), None),
        (jack.select("resample", "y"), SMALL),
    ]
    for frame, data in routes:
        result = tb.summarize_terms(tb.map_each(frame, *statistics, data=data))
        assert result["boot_se"][0] == pytest.approx(y.std() / np.sqrt(10))
        assert result["bias"][1] == pytest.approx(y.var(ddof=0) - y.var())
        t_interval = statsmodels_fit(SMALL, "y ~ 1").conf_int().iloc[0]
        assert_allclose(result["conf_low", "conf_high"].row(0), t_interval)


def test_cluster_jackknife_matches_refits():
    data = sample()
    refits = [
        statsmodels_fit(data.filter(pl.col("school") != g), "y ~ x").params
        for g in range(16)
    ]
    result = tb.summarize_terms(
        tb.fit_each(tb.jackknife(data, cluster="school"), "y ~ x")
    )
    assert_allclose(result["boot_se"], np.sqrt(15 * np.var(refits, axis=0)))


def test_jackknife_by_group_is_the_jackknife_of_each_group():
    data = sample()
    grouped = tb.summarize_terms(tb.fit_each(tb.jackknife(data), "y ~ x", by="g"))
    alone = tb.summarize_terms(tb.fit_each(tb.jackknife(data.filter(g="b")), "y ~ x"))
    columns = ["boot_se", "bias", "conf_low", "p_value"]
    assert_allclose(grouped.filter(g="b")[columns], alone[columns])


def test_the_method_column_tells_designs_apart():
    data = sample()
    boots = tb.bootstrap(
        data, 60, method=tb.Wild("webb"), cluster="school", formula="y ~ x"
    )
    assert tb.fit_each(boots)["method"][0] == "wild (webb, clustered)"
    assert summary_of(data, "y ~ x")["method"][0] == "case"
