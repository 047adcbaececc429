"""Intervals and p-values that need a warning or a `<`."""

import warnings

import numpy as np
import polars as pl
import pytest

import tidyboot as tb
from tidyboot.inference.intervals import INTERVALS


def warns(match):
    return pytest.warns(tb.TidybootWarning, match=match)


def mean_fits(x, B=2000, inner=None):
    return tb.fit_each(tb.bootstrap(x, B, seed=1, lazy=True), "x ~ 1", inner=inner)


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
@pytest.mark.parametrize("n", [3, 4, 6, 30])
def test_no_p_value_contradicts_its_interval(n):
    rng = np.random.default_rng(n)
    for centre in (0, 0.3, 0.7, 1.5, -2, 1000):
        fits = mean_fits(centre + rng.exponential(size=n) - 1, 999)
        for level in (0.8, 0.95, 0.99):
            rows = tb.summarize_terms(fits, interval=[*INTERVALS], level=level)
            rows = rows.drop_nulls("p_value")
            excludes = (rows["conf_low"] > 0) | (rows["conf_high"] < 0)
            assert ((rows["p_value"] < 1 - level) == excludes).all(), rows


@pytest.mark.parametrize("interval", INTERVALS)
def test_a_p_value_that_is_only_a_bound_prints_as_one(interval):
    x = np.random.default_rng(1).normal(size=40)
    far, near = (
        tb.summarize_terms(
            mean_fits(x + c, inner=100 if interval == "calibrated" else None),
            interval=interval,
        )
        for c in (1, 0)
    )
    is_read_off = interval not in ("normal", "se")
    assert (far["p_is_bound"].item(), "<" in str(far)) == (is_read_off, is_read_off)
    assert ("<" in str(far.select("term", "p_value").head(1))) == is_read_off
    assert (near["p_is_bound"].item(), "<" in str(near)) == (False, False)


def test_too_few_rows_are_not_blamed_on_b():
    x = [1.0, 2.0, 4.0]
    with warns("more resamples would not help.* 2 degrees of freedom") as caught:
        tb.summarize_terms(mean_fits(x), interval="expanded")
    assert "Raise B" not in str(caught[0].message)
    advised = tb.summarize_terms(tb.fit_each(tb.jackknife(x), "x ~ 1"))
    assert advised["conf_high"].item() == pytest.approx(6.127916, abs=1e-6)  # t.test


def test_raising_b_as_advised_ends_the_warning():
    x = np.random.default_rng(1).normal(size=40)
    with warns("Raise B well above 199"):
        tb.summarize_terms(mean_fits(x, 100), level=0.99)
    assert tb.summarize_terms(mean_fits(x, 200), level=0.99)["n_resamples"][0] == 200


def test_the_studentized_interval_counts_what_it_used():
    data = {"g": ["a"] * 40 + ["b"] * 3, "y": np.random.default_rng(1).normal(size=43)}
    boots = tb.bootstrap(data, 1000, seed=1)
    with warnings.catch_warnings(action="ignore"):
        hc3, hc1 = (
            tb.fit_each(boots, "y ~ g", se=se).filter(term="g[T.b]")
            for se in ("HC3", "HC1")
        )
    used, have = hc3["std_error"].count(), hc3["estimate"].count()
    with warns(f"uses {used} of the {have} resamples.*se='HC1'"):
        rows = tb.summarize_terms(hc3, interval=["percentile", "studentized"])
    assert rows["n_resamples"].to_list() == [have, used]
    assert tb.summarize_terms(hc1, interval="studentized")["n_resamples"][0] == have


def test_an_interval_of_zero_width_warns_and_smoothing_widens_it():
    x = [1.0] * 10 + [2.0] * 60 + [3.0] * 10
    with warns("'x' has zero width.*method='smoothed'"):
        tb.summarize_terms(tb.map_each(tb.bootstrap(x, 200, seed=1), pl.median("x")))
    boots = tb.bootstrap(x, 200, method="smoothed", seed=1)
    row = tb.summarize_terms(tb.map_each(boots, pl.median("x")))
    assert row["conf_low"].item() < 2 < row["conf_high"].item()


def test_an_se_that_a_few_resamples_dominate_warns():
    x = np.random.default_rng(1).normal(size=100)

    def reciprocal(shift):
        boots = tb.bootstrap(x - x.mean() + shift, 2000, seed=1)
        return tb.summarize_terms(tb.map_each(boots, (1 / pl.mean("x")).alias("r")))

    with warns("SE of 'r' comes mostly from a few extreme resamples"):
        reciprocal(0.15)
    assert reciprocal(1)["boot_se"].item() == pytest.approx(x.std() / 10, rel=0.1)
