"""Residual and wild resamples with weights, `by` groups and strata."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import plain
from numpy.testing import assert_allclose

import tidyboot as tb

B = 6000  # An SE then has a Monte Carlo error of about 1%.


def sample(n=120):
    rng = np.random.default_rng(2)
    x, w, g = rng.normal(size=n), rng.uniform(0.2, 5, n), np.arange(n) % 2
    y = 3 * g + (1 + g) * x + rng.normal(size=n) / np.sqrt(w)
    return pl.DataFrame({"x": x, "w": w, "g": g, "y": y, "school": np.arange(n) // 5})


def draw(data, method, B=B, formula="y ~ x", **options):
    return tb.bootstrap(
        data, B, method=method, formula=formula, seed=1, lazy=True, **options
    )


def assert_spread(fits, fit, se):
    stars = fits["estimate"].to_numpy().reshape(B, -1)
    assert_allclose(stars.std(axis=0), se, rtol=0.035)
    assert (abs(stars.mean(axis=0) - fit.params) < 4 * se / np.sqrt(B)).all()


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.filterwarnings("ignore:Left out")
def test_wild_gives_the_sandwich_of_each_weighted_fit(by, cluster, has_zeros):
    data = sample()
    if has_zeros:
        data = data.with_columns(pl.col("w") * (pl.int_range(120) % 7 > 0))
    fits = tb.fit_each(draw(data, "wild", cluster=cluster), weights="w", by=by)
    for where in [pl.col("g") == 0, pl.col("g") == 1] if by else [pl.lit(True)]:
        rows = data.filter(where, pl.col("w") > 0).to_pandas()
        groups = rows["school"] if cluster else np.arange(len(rows))
        fit = smf.wls("y ~ x", rows, weights=rows["w"]).fit(
            cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
        )
        assert_spread(fits.filter(where), fit, fit.bse)


def test_residuals_give_the_classical_se_of_each_weighted_fit():
    data = sample().with_columns(pl.col("y") * (1 + 4 * pl.col("g")))
    with pytest.warns(tb.TidybootWarning, match="Breusch-Pagan"):  # of the pooled fit
        boots = draw(data, tb.Residual("rescale"), weights="w")
    fits = tb.fit_each(boots, by="g")
    for g in (0, 1):
        rows = data.filter(g=g).to_pandas()
        fit = smf.wls("y ~ x", rows, weights=rows["w"]).fit()
        assert_spread(fits.filter(g=g), fit, fit.bse)


def test_stratified_wild_leaves_out_the_variance_between_strata():
    data = sample()
    fits = tb.fit_each(draw(data, "wild", formula="y ~ 1", strata="g"))
    within = data.select(pl.col("y") - pl.col("y").mean().over("g")).to_numpy()
    fit = smf.ols("y ~ 1", data.to_pandas()).fit()
    assert_spread(fits, fit, np.linalg.norm(within) / 120)


def test_weights_given_to_bootstrap_show_in_the_rows():
    told = tb.bootstrap(
        sample(), 3, method="wild", formula="y ~ x", weights="w", seed=1
    )
    rows = plain(told).filter(resample=2).to_pandas()
    expected = smf.wls("y ~ x", rows, weights=rows["w"]).fit().params
    late = tb.fit_each(draw(sample(), "wild", 3), weights="w")
    for fits in (tb.fit_each(told), late):
        assert_allclose(fits.filter(resample=2)["estimate"], expected)


def test_sampling_weights_are_sent_to_the_wild_bootstrap():
    data = sample(400).with_columns(y=np.random.default_rng(1).normal(size=400))
    with pytest.warns(tb.TidybootWarning, match="inverse variances.*method='wild'"):
        draw(data, "residual", weights="w")
    tb.fit_each(draw(data, "wild", 20, weights="w"))


@pytest.mark.parametrize("method", [tb.Wild(adjust="rescale"), tb.Residual("rescale")])
@pytest.mark.parametrize("size", [1, 2])
def test_a_group_with_no_residuals_is_reported_and_spares_the_rest(method, size):
    data = sample().with_columns(
        g=pl.int_range(120) < size, y=np.random.default_rng(1).normal(size=120)
    )
    with pytest.warns(tb.TidybootWarning, match="same in every|no estimate"):
        fits = tb.fit_each(draw(data, method, 30), by="g")
    assert fits.filter(g=False)["estimate"].n_unique() == 60


def test_what_cannot_be_redrawn_is_refused():
    data = sample().with_columns(y=np.random.default_rng(1).normal(size=120))
    with pytest.raises(tb.InputError, match="Give them to fit_each"):
        tb.bootstrap(data, weights="w")
    with pytest.raises(tb.InputError, match="adjust='rescale'"):
        tb.fit_each(draw(data, tb.Residual(omit=True)), by="g")
    with pytest.raises(tb.InputError, match="method='case'"):
        tb.fit_each(draw(data, tb.Residual(model="huber")), weights="w")
