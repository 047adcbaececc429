"""Null values, one-sided tests, several levels, odds ratios and joint intervals."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_numbers, sample
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb
from tidyboot.inference.intervals import INTERVALS

DATA = sample(120).with_columns(
    hit=(pl.col("x") + 3 * pl.col("w") - pl.col("z") > 4) * 1
)
BOOTS = tb.bootstrap(DATA, 999, seed=1)
FITS = tb.fit_each(BOOTS, "y ~ x + z", inner=60)
SLOPE = FITS.filter(term="x")
LIMITS = ["conf_low", "conf_high"]
summarize = tb.summarize_terms


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_p_is_one_less_the_level_when_the_null_is_a_limit(interval, alternative):
    options = {"interval": interval, "alternative": alternative}
    low, high = summarize(SLOPE, level=0.9, **options)[LIMITS].row(0)
    assert (low == -np.inf, high == np.inf) == (
        alternative == "less",
        alternative == "greater",
    )
    for limit in filter(np.isfinite, (low, high)):
        assert summarize(SLOPE, null=limit, **options)["p_value"][0] == pytest.approx(
            0.1
        )


@pytest.mark.parametrize("method", ["percentile", "basic"])
@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_one_sided_limits_equal_scipys(method, alternative):
    fits = tb.map_each(BOOTS, pl.mean("y"))
    drawn = type("Result", (), {"bootstrap_distribution": fits["estimate"].to_numpy()})
    expected = stats.bootstrap(
        (DATA["y"].to_numpy(),),
        np.mean,
        n_resamples=0,
        method=method,
        alternative=alternative,
        bootstrap_result=drawn,
    ).confidence_interval
    row = summarize(fits, interval=method, alternative=alternative)
    assert_allclose(row[LIMITS].row(0), expected)


def test_a_null_is_the_same_as_an_offset_and_is_shown():
    shifted = summarize(tb.fit_each(BOOTS, "y ~ x + z + offset(2 * x - z)"))
    for null in {"x": 2, "z": -1}, [0, 2, -1]:
        table = summarize(FITS, null=null)
        assert_allclose(table["p_value"], shifted["p_value"], rtol=1e-9)
    assert table["null_value"].to_list() == [0, 2, -1]
    assert "null_value: 2, alternative: less" in str(
        summarize(SLOPE, null=2, alternative="less")
    )
    assert "null" not in str(summarize(FITS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": {"X": 1}}, "Did you mean 'x'"),
        ({"null": [1, 2]}, "2 values"),
        ({"null": "1"}, "must be a number"),
        ({"alternative": "larger"}, "'greater'"),
        ({"level": [0.9, 95]}, "level=0.95"),
    ],
)
def test_bad_questions_are_explained(options, message):
    with pytest.raises(tb.TidybootError, match=message):
        summarize(FITS, **options)


def test_several_levels_are_the_same_as_several_calls():
    both = summarize(FITS, level=[0.8, 0.95], interval=["se", "bc"])
    for level in 0.8, 0.95:
        alone = summarize(FITS, level=level, interval=["se", "bc"])
        assert_same_numbers(both.filter(level=level), alone)


def test_odds_ratios_are_exponentiated_after_the_inference():
    fits = tb.fit_each(BOOTS, "hit ~ x + z", model="logit")
    logs, ratios = (
        summarize(fits, interval=["bca", "normal"], exponentiate=e)
        for e in (False, True)
    )
    scaled = ["estimate", *LIMITS]
    assert_same_numbers(
        ratios.drop("se_scale"), logs.with_columns(pl.col(scaled).exp())
    )
    assert "Standard errors and bias are on the log scale" in " ".join(
        str(ratios).split()
    )
    fit = smf.logit("hit ~ x + z", DATA.to_pandas()).fit(disp=0)
    once = tb.tidy_fit(DATA, "hit ~ x + z", model="logit", exponentiate=True)
    assert_allclose(once[scaled], np.exp(np.column_stack([fit.params, fit.conf_int()])))
    assert_allclose(
        once["std_error", "p_value"], np.column_stack([fit.bse, fit.pvalues])
    )


def test_simultaneous_intervals_for_a_line_approach_scheffes():
    new = {"x": np.tan(np.linspace(-1.5, 1.5, 40))}
    boots = tb.bootstrap(
        DATA, 4000, method="residual", formula="y ~ x", seed=1, lazy=True
    )
    band = summarize(tb.predict_each(boots, None, new), interval="simultaneous")
    multiple = (band["conf_high"] - band["estimate"]) / band["ols_se"]
    assert_allclose(multiple, np.sqrt(2 * stats.f.ppf(0.95, 2, 118)), rtol=0.05)


def test_the_family_is_all_the_groups_that_are_passed():
    fits = tb.predict_each(BOOTS, "y ~ x", {"x": [-1, 0, 1]}, by="g")
    stacked = pl.concat([fits.with_columns(run=pl.lit(run)) for run in "ab"])
    together = summarize(stacked, interval="simultaneous").filter(g="b", run="a")
    once = summarize(fits, interval="simultaneous").filter(g="b")
    assert_allclose(together[LIMITS], once[LIMITS])
    alone = summarize(fits.filter(g="b"), interval="simultaneous")
    assert (alone["conf_low"] > once["conf_low"]).all()
    single = summarize(fits.filter(g="b", x=0), interval="simultaneous")
    assert single["conf_low"][0] > alone["conf_low"][1]


@pytest.mark.slow
def test_the_band_holds_the_whole_line_and_tests_keep_their_size():
    rng, grid, held, rejected = np.random.default_rng(1), np.linspace(-2, 2, 7), [], []
    for _ in range(250):
        x, e = rng.normal(size=(2, 80))
        boots = tb.bootstrap({"x": x, "y": 1 + x + e}, 299, seed=rng, lazy=True)
        fits = tb.predict_each(boots, "y ~ x", {"x": grid}, jackknife=False)
        band = summarize(fits, interval="simultaneous", null=1 + grid)
        low, high = band[LIMITS].to_numpy().T
        held.append(((low < 1 + grid) & (high > 1 + grid)).all())
        assert held[-1] == (band["p_value"] > 0.05).all()
        one = summarize(fits.filter(term="row 3"), null=1, alternative="greater")
        rejected.append(one["p_value"][0] < 0.05)
    assert np.mean(held) == pytest.approx(0.95, abs=0.035)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.035)
