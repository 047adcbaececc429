from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from helpers import (
    CRIME,
    CRIME_MODEL,
    RECORD,
    assert_same_numbers,
    plain,
    sample,
    summary_of,
)
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

INTERVALS = ["percentile", "basic", "normal", "expanded", "bca", "studentized"]
LIMITS = ["conf_low", "conf_high"]


def scipy_limits(samples, statistic, fits, method, **options):
    done = SimpleNamespace(bootstrap_distribution=fits["estimate"].to_numpy())
    return stats.bootstrap(
        samples,
        statistic,
        n_resamples=0,
        bootstrap_result=done,
        method=method,
        vectorized=False,
        **options,
    ).confidence_interval


def slope(x, y):
    return np.polyfit(x, y, 1)[0]


def test_columns_and_their_definitions():
    fits = tb.fit_each(tb.bootstrap(CRIME, 500, seed=1), CRIME_MODEL)
    summary = tb.summarize_terms(fits)
    assert summary.columns[:14] == [
        *("term", "estimate", "ols_se", "boot_se", "se_ratio", "conf_low", "conf_high"),
        *("p_value", "bias", "mc_error", "n_resamples", "method", "interval", "level"),
    ]
    values = fits["estimate"].to_numpy().reshape(500, 6)
    sd = values.std(axis=0, ddof=1)
    assert_allclose(summary["boot_se"], sd)
    assert_allclose(summary["se_ratio"], sd / summary["ols_se"])
    assert_allclose(summary["bias"], values.mean(axis=0) - summary["estimate"])
    assert_allclose(
        summary["mc_error"], sd * np.sqrt((stats.kurtosis(values) + 2) / 2000)
    )


def test_the_printed_table_hides_nothing():
    summary = summary_of(CRIME, CRIME_MODEL)
    for text in (
        repr(summary),
        repr(summary.filter(term="white")),
        summary._repr_html_(),
    ):
        assert all(
            name in text
            for name in summary.drop(
                *("n_units", "p_is_bound", "interval_note", *RECORD),
                *("resample_type", "n_tried", "n_strata", "n_inner"),
                strict=False,
            ).columns
        )
        assert "-4.483" in text
    assert "<0.033" in str(summary)
    clustered = tb.fit_each(tb.bootstrap(sample(), 60, cluster="school"), "y ~ x")
    assert "n_units: 16" in str(tb.summarize_terms(clustered))
    assert max(map(len, str(summary).splitlines())) <= 110


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.parametrize(("n", "B"), [(40, 999), (600, 300)])
def test_limits_equal_scipys(method, n, B):
    data = sample(n).with_columns(pl.col("x").exp())
    fits = tb.fit_each(tb.bootstrap(data, B, seed=1), "y ~ x").filter(term="x")
    samples = (data["x"].to_numpy(), data["y"].to_numpy())
    expected = scipy_limits(
        samples, slope, fits, method, paired=True, confidence_level=0.8
    )
    summary = tb.summarize_terms(fits, interval=method, level=0.8)
    assert_allclose(summary[LIMITS].row(0), expected, rtol=1e-8)


def test_bca_with_ties_equals_scipys():
    x = np.random.default_rng(2).poisson(3, 16) * 1.0
    boots = tb.bootstrap(x, 999, seed=1)
    fits = tb.map_each(boots, pl.col("x").mean())
    expected = scipy_limits((x,), np.mean, fits, "bca")
    for own in (fits, tb.fit_each(boots, "x ~ 1")):
        assert_allclose(
            tb.summarize_terms(own, interval="bca")[LIMITS].row(0), expected
        )


def test_stratified_bca_equals_scipys_for_two_samples():
    a, b = np.random.default_rng(1).exponential(size=(2, 25))
    data = {"y": np.r_[a[:9], b], "g": ["a"] * 9 + ["b"] * 25}
    boots = tb.bootstrap(data, 1500, strata="g", seed=1)
    y, g = pl.col("y"), pl.col("g")
    ratio = y.filter(g == "a").mean() / y.filter(g == "b").mean()
    for frame in (boots, plain(boots)):
        fits = tb.map_each(frame, ratio)
        expected = scipy_limits(
            (a[:9], b), lambda a, b: a.mean() / b.mean(), fits, "bca"
        )
        assert_allclose(
            tb.summarize_terms(fits, interval="bca")[LIMITS].row(0), expected
        )


@pytest.mark.parametrize(
    "design", [{"cluster": "school"}, {"method": tb.Block(length=5)}]
)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * z + g"])
def test_acceleration_leaves_out_whole_units(design, formula):
    data = sample()
    rests = [data.filter(pl.col("school") != k) for k in range(16)]
    refits = np.array([tb.tidy_fit(rest, formula)["estimate"] for rest in rests])
    fits = tb.fit_each(tb.bootstrap(data, 5, seed=1, **design), formula)
    expected = -stats.skew(refits) / (6 * np.sqrt(16))
    assert_allclose(fits.filter(resample=1)["acceleration"], expected)


def test_grouped_acceleration_is_near_the_exact_one():
    x = np.random.default_rng(1).lognormal(sigma=2, size=3000)
    fits = tb.map_each(tb.bootstrap(x, 2, seed=1), pl.col("x").mean())
    assert fits["acceleration"][0] == pytest.approx(
        stats.skew(x) / 6 / 3000**0.5, abs=0.012
    )


def test_bca_says_where_it_is_undefined():
    boots = tb.bootstrap([1, 2, 2, 2, 2, 2, 3], 99, seed=1)
    with pytest.warns(tb.TidybootWarning, match="bca interval is null for 'x'.*ties"):
        summary = tb.summarize_terms(
            tb.map_each(boots, pl.col("x").median()), interval="bca"
        )
    assert summary[LIMITS].row(0) == (None, None)


def test_expanded_interval_uses_hesterbergs_tails():
    fits = tb.fit_each(tb.bootstrap(sample(10), 999, seed=1), "y ~ 1")
    tail = stats.norm.cdf(np.sqrt(10 / 9) * stats.t.ppf(0.025, 9))
    expected = np.quantile(fits["estimate"].to_numpy(), [tail, 1 - tail])
    assert_allclose(
        tb.summarize_terms(fits, interval="expanded")[LIMITS].row(0), expected
    )


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("sign", [1, -1])
def test_at_one_minus_p_a_limit_touches_zero(interval, sign):
    data = sample().with_columns(pl.col("w") * sign)
    fits = tb.fit_each(tb.bootstrap(data, 999, seed=1), "y ~ w").filter(term="w")
    p = tb.summarize_terms(fits, interval=interval)["p_value"][0]
    assert 0.01 < p < 0.9
    limits = tb.summarize_terms(fits, interval=interval, level=1 - p)[LIMITS].row(0)
    assert min(map(abs, limits)) < 1e-9


def test_p_values_have_a_floor_and_respect_ties_at_zero():
    assert summary_of(sample(), "y ~ x", B=199)["p_value"].to_list() == [0.01, 0.01]
    rare = tb.bootstrap([0.0] * 19 + [0.3], 999, seed=1)
    row = tb.summarize_terms(tb.fit_each(rare, "x ~ 1")).row(0, named=True)
    assert row["conf_low"] == 0
    assert row["p_value"] == pytest.approx(2 * 0.95**20, abs=0.08)


def test_one_warning_when_b_is_too_small():
    fits = tb.fit_each(tb.bootstrap(sample(), 100, seed=1), "y ~ x + z")
    with pytest.warns(
        tb.TidybootWarning, match="100 resamples are too few.*199"
    ) as caught:
        tb.summarize_terms(fits, interval=["percentile", "basic"], level=0.99)
    assert len(caught) == 1


def test_stacked_fits_are_summarized_apart():
    data = sample()
    frames = [
        tb.bootstrap(data, 60, method=m, formula="y ~ x", seed=1)
        for m in ("case", "wild")
    ]
    fits = [tb.fit_each(frame, "y ~ x") for frame in [*frames, tb.jackknife(data)]]
    together = tb.summarize_terms(pl.concat(fits))
    assert together["method"].to_list() == ["case", "wild", "jackknife"] * 2
    for own in fits:
        assert_same_numbers(
            together.filter(method=own["method"][0]), tb.summarize_terms(own)
        )


def test_stacked_runs_need_a_label_and_added_columns_are_not_one():
    boots = tb.bootstrap(sample(), 60, seed=1)
    short, long = (tb.fit_each(boots, f) for f in ("y ~ x", "y ~ x + z"))
    with pytest.raises(tb.InputError, match="label each"):
        tb.summarize_terms(pl.concat([short, long]))
    with pytest.raises(tb.InputError, match="more than one original estimate"):
        tb.summarize_terms(
            pl.concat([short, long.with_columns(pl.col("resample") + 60)])
        )
    added = {"size": pl.col("estimate").abs(), "odd": pl.col("resample") % 2 == 1}
    stacked = pl.concat(
        [f.with_columns(**added, run=pl.lit(n)) for n, f in enumerate([short, long])]
    )
    summary = tb.summarize_terms(stacked)
    assert summary.columns[:2] == ["run", "term"]
    assert_same_numbers(tb.summarize_terms(long), summary.filter(run=1), ignore=["run"])
