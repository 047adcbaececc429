"""The widened interval, and the one note that advises it."""

import numpy as np
import polars as pl
import pytest
from helpers import CRIME, CRIME_MODEL, plain, sample
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

x = pl.col("x")
DATA = sample(40).with_columns(hit=pl.col("x") + pl.col("z") > 0)
CRIME_FITS = tb.fit_each(tb.bootstrap(CRIME, 1000, seed=1), CRIME_MODEL)


def text(table):
    return " ".join(str(table).split())


def means_of(values, B=999):
    """Bootstrap the mean of each row of `values`, as the groups of one run."""
    data = {"run": np.repeat(range(len(values)), values.shape[1]), "x": values.ravel()}
    boots = tb.bootstrap(data, B, strata="run", seed=1, lazy=True)
    return tb.map_each(boots, x.mean(), by="run")


def test_a_normal_mean_gets_students_interval_or_a_little_more():
    values = np.random.default_rng(1).normal(size=(30, 10))
    ours = tb.summarize_terms(means_of(values), interval="widened")
    low, high = stats.ttest_1samp(values, 0, axis=1).confidence_interval()
    assert (ours["conf_low"].to_numpy() <= low + 0.03 * (high - low)).all()
    assert (ours["conf_high"].to_numpy() >= high - 0.03 * (high - low)).all()
    assert np.median((ours["conf_high"] - ours["conf_low"]) / (high - low)) < 1.1


def test_the_note_is_usual_for_ten_skewed_values_and_rare_for_eighty_normal_ones():
    rng = np.random.default_rng(1)
    skewed, normal = rng.lognormal(size=(60, 10)), rng.normal(size=(60, 80))
    assert tb.summarize_terms(means_of(skewed))["interval_note"].count() >= 55
    assert tb.summarize_terms(means_of(normal))["interval_note"].count() <= 2


def test_the_note_names_only_the_terms_that_need_it_and_ends_the_matter():
    plain_table, widened = (
        tb.summarize_terms(CRIME_FITS, interval=kind)
        for kind in ("percentile", "widened")
    )
    ratio = (widened["conf_high"] - widened["conf_low"]) / (
        plain_table["conf_high"] - plain_table["conf_low"]
    )
    assert (
        plain_table["interval_note"].is_not_null().to_list() == (ratio > 1.2).to_list()
    )
    assert 0 < (ratio > 1.2).sum() < 6
    assert "Use interval='widened'." in text(plain_table)
    both = tb.summarize_terms(CRIME_FITS, interval=["percentile", "widened"])
    assert "Note" not in text(widened) + text(both)


def test_advice_for_a_band_is_a_wider_band():
    band = tb.summarize_terms(CRIME_FITS, interval="simultaneous")
    assert "interval='simultaneous-widened'" in text(band)
    wider = tb.summarize_terms(CRIME_FITS, interval="simultaneous-widened")
    assert "Note" not in text(wider)
    assert (wider["conf_low"] <= band["conf_low"]).all()
    assert (wider["conf_high"] >= band["conf_high"]).all()


@pytest.mark.parametrize("clusters", [3, 8])
def test_few_clusters_get_the_same_advice(clusters):
    data = sample(5 * clusters)
    fits = tb.fit_each(tb.bootstrap(data, 999, cluster="school", seed=1), "y ~ x")
    with pytest.warns(tb.TidybootWarning, match="clusters.*Use interval='widened'"):
        tb.summarize_terms(fits)
    assert "Note" not in text(tb.summarize_terms(fits, interval="widened"))


BOOTS = tb.bootstrap(DATA, 499, seed=1)
RUNS = {
    "ols": lambda: tb.fit_each(BOOTS, "y ~ z", weights="w"),
    "lad": lambda: tb.fit_each(BOOTS, "y ~ z", model="lad"),
    "logit": lambda: tb.fit_each(BOOTS, "hit ~ w", model="logit"),
    "derived": lambda: tb.derive_terms(
        RUNS["ols"](), r=pl.col("z") / pl.col("Intercept")
    ),
    "prediction": lambda: tb.predict_each(BOOTS, "x ~ z", {"z": [1]}),
    "function": lambda: tb.map_each(BOOTS, lambda rows: rows["x"].median()),
    "no jackknife": lambda: tb.map_each(BOOTS, x.mean(), jackknife=False),
    "plain rows": lambda: tb.map_each(plain(BOOTS), x.mean()),
    "blocks": lambda: tb.map_each(
        tb.bootstrap(DATA, 499, method="block", seed=1), x.mean()
    ),
}


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("run", RUNS)
def test_it_holds_the_percentile_interval_and_its_p_value_agrees(run, alternative):
    fits = RUNS[run]()
    fits = fits.filter(term=fits["term"][-1])

    def row(interval="widened", **options):
        options |= {"interval": interval, "level": 0.8, "alternative": alternative}
        return tb.summarize_terms(fits, **options).row(0, named=True)

    ours, narrow = row(), row("percentile")
    assert (
        ours["conf_low"]
        <= narrow["conf_low"]
        < narrow["conf_high"]
        <= ours["conf_high"]
    )
    step = 1e-6 * ours["boot_se"]
    for limit, outwards in (ours["conf_low"], -step), (ours["conf_high"], step):
        if np.isfinite(limit):
            assert row(null=limit + outwards)["p_value"] <= 0.2
            assert row(null=limit - outwards)["p_value"] >= 0.2


def test_it_stays_within_the_range_of_the_statistic():
    rng = np.random.default_rng(1)
    data = pl.DataFrame({"x": np.r_[rng.normal(size=9), 30], "hit": np.arange(10) < 2})
    data = data.with_columns(y=x + pl.Series(rng.normal(size=10)))
    fits = tb.map_each(
        tb.bootstrap(data, 999, seed=1), pl.mean("hit"), r=pl.corr("x", "y"), sd=x.std()
    )
    table = tb.summarize_terms(fits, interval="widened")
    assert table["conf_low"][[0, 2]].to_list() == [0, 0]
    assert table["conf_high"][1] == 1


def test_a_median_gets_the_expanded_interval_however_it_is_written():
    fits = tb.map_each(BOOTS, x.median(), own=lambda rows: rows["x"].median())
    widened, expanded = (
        tb.summarize_terms(fits, interval=k) for k in ("widened", "expanded")
    )
    assert_allclose(widened["conf_low", "conf_high"], expanded["conf_low", "conf_high"])


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 30])
def test_it_covers_a_skewed_mean_better(n):
    def simulate(rng):
        return {"x": rng.gamma(3, size=n)}

    intervals = ["percentile", "widened", "advised"]
    study = tb.coverage_study(
        simulate, {"x": 3}, x.mean(), intervals=intervals, B=499, seed=1
    )
    narrow, widened, advised = study["coverage"]
    assert narrow <= advised <= widened
    assert 0.925 < widened < 0.975


def test_it_follows_estimates_that_were_rescaled():
    fits = tb.map_each(BOOTS, x.mean())
    percent = fits.with_columns(pl.col("estimate", "original_estimate") * 100)
    before, after = (tb.summarize_terms(f, interval="widened") for f in (fits, percent))
    assert_allclose(after["conf_low"], 100 * before["conf_low"], rtol=0.03)
