import pickle
import random

import numpy as np
import polars as pl
import pytest
from helpers import (
    assert_matches,
    assert_same_numbers,
    assert_within_mc_error,
    plain,
    sample,
    statsmodels_fit,
)
from scipy import stats

import tidyboot as tb

DATA = sample(30).select("y", "x", "g", "school")
SETTINGS = {"sd": 1.0}


def normal_errors(data, rng):
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    fitted = np.polyval(np.polyfit(x, y, 1), x)
    return data.with_columns(y=fitted + rng.normal(0, SETTINGS["sd"], len(x)))


def draw(generate=normal_errors, B=40, data=DATA, **options):
    return tb.bootstrap(data, B, method=tb.Parametric(generate), seed=1, **options)


def test_the_standard_errors_are_those_of_the_model():
    boots, X = draw(B=400), np.column_stack([np.ones(30), DATA["x"]])
    covariance = np.linalg.inv(X.T @ X)
    summary = tb.summarize_terms(tb.fit_each(boots, "y ~ x"))
    assert_within_mc_error(summary, np.sqrt(np.diag(covariance)))
    at_zero = tb.summarize_terms(tb.predict_each(boots, "y ~ x", {"x": [0.0]}))
    assert_within_mc_error(at_zero, np.sqrt(covariance[0, 0]))
    mean = tb.summarize_terms(tb.map_each(boots, pl.col("y").mean()))
    assert_within_mc_error(mean, 30**-0.5)


def test_every_route_gives_the_same_resamples():
    eager, lazy = draw(), draw(lambda d, rng: normal_errors(d, rng), lazy=True)
    assert lazy.collect().equals(eager)
    assert draw(B=3).equals(eager.head(90))
    assert eager["source_row"].null_count() == eager.height
    expected = tb.fit_each(eager, "y ~ x")
    for fits in (
        tb.fit_each(pickle.loads(pickle.dumps(lazy)), "y ~ x", data=DATA),
        tb.fit_each(lazy, "y ~ x", n_jobs=2),
        tb.fit_each(pickle.loads(pickle.dumps(eager)), "y ~ x", data=DATA),
    ):
        assert_same_numbers(fits, expected, ignore=["method"])


def test_resamples_may_have_other_rows_and_sizes():
    def new_rows(data, rng):
        x = rng.normal(size=rng.integers(20, 60))
        return {"x": x, "y": 10 + 2 * x + rng.normal(size=len(x))}

    boots = draw(new_rows, data=DATA.select("y", "x"))
    fits = tb.fit_each(boots, "y ~ x")
    for k in (1, 33, 40):
        rows = plain(boots).filter(resample=k)
        assert_matches(fits.filter(resample=k), statsmodels_fit(rows, "y ~ x"))


def test_an_array_stands_for_the_columns_and_whole_numbers_widen():
    reused = np.empty(3)
    boots = draw(lambda d, rng: rng.random(out=reused), data={"hours": [1, 2, 3]})
    assert boots["hours"].n_unique() == 120
    pairs = draw(lambda d, rng: rng.normal(size=(30, 2)), data=DATA.select("y", "x"))
    assert pairs.columns[2:] == ["y", "x"]
    hits = draw(lambda d, rng: rng.binomial(1, 0.5, 9), data=[True, False, True])
    assert hits["x"].dtype == pl.Boolean


def test_an_edit_in_place_does_not_reach_the_data():
    def in_place(data, rng):
        data[0, "y"] += rng.random()
        return data

    assert draw(in_place)["y"].gather_every(30).max() < DATA["y"][0] + 1


@pytest.mark.parametrize("interval", ["bca", "expanded"])
def test_intervals_that_need_a_jackknife_say_which_apply(interval):
    fits = tb.fit_each(draw(B=100), "y ~ x")
    with pytest.warns(tb.TidybootWarning, match="parametric.*percentile, basic"):
        assert tb.summarize_terms(fits, interval=interval)["conf_low"].is_null().all()
    others = ["percentile", "basic", "normal", "studentized"]
    assert tb.summarize_terms(fits, interval=others)["conf_low"].null_count() == 0


def test_resamples_from_another_model_are_warned_of():
    boots = draw(lambda d, rng: rng.normal(0, 1, 4), 300, data=[0.1, 2.1, 1, 1.4])
    with pytest.warns(
        tb.TidybootWarning, match="null hypothesis, use tb.simulate_null"
    ):
        tb.summarize_terms(tb.map_each(boots, pl.col("x").mean()))


def test_a_coverage_study_takes_the_scheme():
    method = tb.Parametric(lambda d, rng: rng.normal(d["x"].mean(), 1, d.height))
    table = tb.coverage_study(
        lambda rng: rng.normal(size=25),
        {"x": 0},
        pl.col("x").mean(),
        methods=[method],
        intervals="normal",
        n_datasets=8,
        B=100,
        seed=1,
        n_jobs=1,
    )
    assert table["median_width"].item() == pytest.approx(2 * 1.96 / 5, rel=0.1)


def test_a_variable_that_changes_later_cannot_change_the_resamples(monkeypatch):
    eager, lazy = draw(), draw(lazy=True)
    expected, saved = tb.fit_each(lazy, "y ~ x"), pickle.dumps(lazy)
    monkeypatch.setitem(SETTINGS, "sd", 5.0)
    assert_same_numbers(tb.fit_each(eager, "y ~ x"), expected)
    with pytest.raises(tb.InputError, match="has changed"):
        tb.fit_each(lazy, "y ~ x")
    with pytest.raises(pl.exceptions.ComputeError, match="now gives other values"):
        pickle.loads(saved)


def with_y(values):
    return lambda data, rng: data.with_columns(y=values(rng))


@pytest.mark.parametrize(
    ("generate", "words"),
    [
        (lambda d, rng: None, "returned a NoneType"),
        (lambda d, rng: rng.random(30), "whole resample.*with_columns"),
        (lambda d, rng: {"y": rng.random(30)}, "lacks 'x', 'g'"),
        (lambda d, rng: d.with_columns(new=rng.random()), "has 'new'"),
        (lambda d, rng: d.clear(), "no rows"),
        (lambda d, rng: 1 / 0, "ZeroDivisionError.*resample 1"),
        (lambda rng: None, r"generate\(data, rng\)"),
        (with_y(lambda rng: rng.random(30) * np.nan), "missing values.*'y'"),
        (with_y(lambda rng: rng.random(30).astype(str)), "String values of 'y'"),
        (with_y(lambda rng: random.random()), "two different resamples"),
        (with_y(lambda rng: random.random() + rng.random()), "two different"),
        (with_y(lambda rng: random.Random(1).random()), "does not use `rng`"),
        (3, "must be a function"),
    ],
)
def test_a_faulty_function_is_an_error(generate, words):
    with pytest.raises(tb.TidybootError, match=words):
        draw(generate)


def test_a_function_that_drops_what_it_draws_is_warned_of():
    with pytest.warns(tb.TidybootWarning, match="same resample 100 times"):
        draw(lambda d, rng: (rng.random(), d)[1])


@pytest.mark.parametrize(
    "generate",
    [
        with_y(lambda rng: stats.gamma.rvs(2, size=30, random_state=rng)),
        with_y(lambda rng: rng.spawn(1)[0].random(30)),
        lambda d, rng: d.sample(30, with_replacement=True, seed=rng.integers(2**32)),
    ],
)
def test_the_advised_ways_to_use_rng_work(generate):
    assert draw(generate, 3).equals(draw(generate, 3))


def test_a_late_fraction_in_whole_numbers_is_not_rounded():
    def rarely_half(data, rng):
        return rng.integers(9, size=3) + 0.5 * (rng.random() < 0.1)

    data = pl.DataFrame({"x": [1, 2, 3]})
    with pytest.raises(tb.InputError, match=r"cast\(pl.Float64\)"):
        draw(rarely_half, data=data)
    assert (draw(rarely_half, data=data.cast(pl.Float64))["x"] % 1).max() == 0.5
