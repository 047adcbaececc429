"""The notes under a table, each followed to a better interval."""

import io
import re

import numpy as np
import polars as pl
import pytest
from helpers import CRIME, CRIME_MODEL, plain, sample
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tidyboot as tb

RNG = np.random.default_rng(1)


def summary(data, formula, interval="percentile", **draw):
    fits = tb.fit_each(tb.bootstrap(data, 999, seed=1, formula=formula, **draw))
    return tb.summarize_terms(fits, interval=interval)


def note(table):
    return " ".join(str(table).partition("Note: ")[2].split())


def width(table):
    return table["conf_high"][-1] - table["conf_low"][-1]


def test_crime_has_clubsandwichs_degrees_of_freedom_and_a_note_that_names_white():
    fits = tb.fit_each(tb.bootstrap(CRIME, 100, seed=1), CRIME_MODEL)
    for held in (fits, pl.read_csv(io.StringIO(fits.write_csv()))):
        table = tb.summarize_terms(held)
        expected = [21.147, 17.618, 9.707, 18.960, 2.497, 20.631]
        assert_allclose(table["df_effective"], expected, atol=1e-3)
        text = note(table.filter(term="white"))
        assert re.match(
            "The interval for 'white' is probably too narrow.*widened", text
        )
        assert "interval_note" not in str(table)
        assert "too narrow" in table._repr_html_()


@pytest.mark.parametrize("route", [lambda boots: boots, plain])
def test_degrees_of_freedom_are_over_the_clusters_of_each_group(route):
    data = sample(160)
    boots = route(tb.bootstrap(data, 40, seed=1, cluster="school"))
    fits = tb.fit_each(boots, "y ~ x", by="g", weights="w").filter(resample=1, g="b")
    once = tb.tidy_fit(
        data.filter(g="b"), "y ~ x", weights="w", se="CR2", cluster="school"
    )
    assert_allclose(fits["df_effective"], once["df_effective"])


def test_there_is_no_note_with_plenty_of_data():
    data = sample(400)
    assert not note(summary(data, "y ~ x + g"))
    fits = tb.fit_each(tb.bootstrap(CRIME, 50, seed=1), "violent ~ white", model="lad")
    assert "df_effective" not in str(tb.summarize_terms(fits, level=0.5))


def test_following_the_note_gives_a_wider_interval_with_no_note():
    data = sample(30)
    first = summary(data, "y ~ x", method="wild")
    assert "interval='widened'" in note(first)
    boots = tb.bootstrap(data, 999, method="wild", formula="y ~ x", seed=1)
    second = tb.summarize_terms(tb.fit_each(boots), interval="widened")
    assert width(second) > width(first)
    assert not note(second)


@pytest.mark.parametrize(
    ("formula", "rarest"),
    [
        ("y ~ I(row < 6)", [74, 6]),
        ("y ~ I(row >= 6) + x", [6, 6, None]),
        ("y ~ C((row >= 6) * (1 + row % 2))", [6, 6, 6]),
        ("y ~ I(1 + (row < 6))", [74, 6]),
        ("y ~ I(x * (row < 6))", [None, 6]),
    ],
)
@pytest.mark.filterwarnings("ignore:Of 999 resamples")
def test_a_handful_of_treated_rows_is_counted(formula, rarest):
    data = sample().with_row_index("row")
    fits = tb.fit_each(tb.bootstrap(data, 999, seed=1), formula)
    assert fits.filter(resample=1)["n_rarest"].to_list() == rarest


@pytest.mark.filterwarnings("ignore:Of 999 resamples")
def test_treated_clusters_are_counted_as_clusters():
    boots = tb.bootstrap(sample(200), 999, cluster="school", seed=1)
    fits = tb.fit_each(boots, "y ~ I(school < 4)")
    assert fits["n_rarest"][1] == 4
    assert "interval='widened'" in note(tb.summarize_terms(fits))


@pytest.mark.filterwarnings("ignore:In some data sets")
@pytest.mark.slow
def test_the_advice_covers_where_the_percentile_interval_does_not():
    def simulate(rng):
        x = np.arange(30) < 4
        return {"x": x * 1.0, "y": x + rng.normal(0, 1 + 2 * x)}

    options = {"n_datasets": 250, "B": 199, "seed": 1, "methods": "case"}
    intervals = ["percentile", "advised", "CR3"]
    study = tb.coverage_study(
        simulate, {"x": 1}, "y ~ x", intervals=intervals, **options
    )
    cr3, percentile, advised = study["coverage"]
    assert percentile < 0.9 < advised
    assert abs(advised - cr3) < 0.03


def test_correlated_residuals_bring_a_note_about_blocks():
    x, errors = lfilter([1], [1, -0.8], RNG.normal(size=(2, 400)))
    data = pl.DataFrame({"x": x, "y": x + errors})
    first = summary(data, "y ~ x")
    assert "method=tb.Block(length='auto')" in note(first)
    second = summary(data, "y ~ x", method=tb.Block(length="auto"))
    assert width(second) > 1.4 * width(first)
    assert "strongly" not in note(second)
    assert not note(summary(data.sample(400, shuffle=True, seed=1), "y ~ x"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"intervals": "calibrated"}, "Pass inner=200"),
        ({"inner": 5}, "used only by"),
    ],
)
def test_a_study_refuses_inner_resamples_that_it_lacks_or_would_not_use(options, words):
    with pytest.raises(tb.InputError, match=words):
        tb.coverage_study(lambda rng: sample(20), {"x": 2}, "y ~ x", **options)


@pytest.mark.parametrize(("rho", "is_noted"), [(0, False), (0.8, True)])
def test_a_panel_with_correlated_errors_is_told_to_cluster(rho, is_noted):
    x, errors = lfilter(
        [1], [1, -rho], np.random.default_rng(2).normal(size=(2, 60, 7))
    )
    year, unit = np.divmod(np.arange(420), 60)
    data = {"unit": unit, "year": year, "x": x.T.ravel(), "y": errors.T.ravel()}
    by_rows = summary(data, "y ~ x | unit + year")
    assert ("For a panel" in note(by_rows)) == is_noted
    by_units = summary(data, "y ~ x | unit + year", cluster="unit")
    assert not is_noted or width(by_units) > width(by_rows)
    assert "strongly" not in note(by_units)


def test_a_contrast_within_every_pair_is_not_a_rare_group():
    data = sample(24).with_columns(
        pair=pl.int_range(24) // 2, after=pl.int_range(24) % 2
    )
    fits = tb.fit_each(tb.bootstrap(data, 9, cluster="pair", seed=1), "y ~ after")
    assert fits["n_rarest"].is_null().all()


def test_a_lag_across_the_joins_of_blocks_is_warned_of_and_the_advice_mends_it():
    data = pl.DataFrame(
        {"x": lfilter([1], [1, -0.85], np.random.default_rng(1).normal(size=200))}
    )

    def autocorrelation(rows, lag):
        boots = tb.bootstrap(rows, 400, method=tb.Block(length=8), seed=1)
        return tb.summarize_terms(tb.map_each(boots, r=pl.corr("x", lag)))

    with pytest.warns(tb.TidybootWarning, match="lagged column before|lies outside"):
        autocorrelation(data, pl.col("x").shift())
    table = autocorrelation(
        data.with_columns(lag=pl.col("x").shift()).drop_nulls(), "lag"
    )
    assert abs(table["bias"][0]) < table["boot_se"][0]


def test_strata_of_two_are_sent_to_the_widened_interval():
    data = sample(24).with_columns(pair=pl.int_range(24) // 2)
    boots = tb.bootstrap(data, 999, seed=1, strata="pair", method="jackboot")
    with pytest.raises(tb.InputError, match="interval='widened'"):
        tb.fit_each(boots, "y ~ x", inner=5)
    fits = tb.fit_each(boots, "y ~ x")
    first, second = (
        tb.summarize_terms(fits, interval=i) for i in ("percentile", "widened")
    )
    assert width(second) > width(first)
    assert not note(second)


def test_a_note_names_derived_terms_and_the_groups_that_it_is_about():
    data = sample(400).with_columns(few=pl.int_range(400) < 15)
    boots = tb.bootstrap(data, 99, seed=1, strata="few")
    fits = tb.fit_each(boots, "y ~ x", by="few", derive={"twice": 2 * pl.col("x")})
    assert "'x' for True, 'twice' for True is" in note(tb.summarize_terms(fits))


def test_the_note_on_a_series_does_not_hide_the_one_on_a_small_sample():
    time = np.arange(90.0)
    errors = lfilter([1], [1, -0.9], np.random.default_rng(3).normal(size=90))
    spikes = np.where(time % 45 == 20, 9.0, np.sin(time * time) / 3)
    table = summary({"x": spikes, "y": errors + 8 * (time == 20)}, "y ~ x")
    assert "tb.Block" in note(table)
    assert "interval='widened'" in note(table)
