"""A user's function as a statistic: what it sees, takes and returns."""

import functools
import random
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_numbers, each_resample, plain, sample
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

X = np.random.default_rng(1).normal(50, 10, 60)
SHARED = np.random.default_rng(2)


def original(data, function, **options):
    fits = tb.map_each(tb.bootstrap(data, 3, seed=1), function, **options)
    return fits["original_estimate"][0]


def warns(match):
    return pytest.warns(tb.TidybootWarning, match=match)


@pytest.mark.parametrize("held", [dict, pl.DataFrame, pd.DataFrame])
def test_nan_is_missing_in_any_container(held):
    x = np.r_[[np.nan] * 20, X]
    data = held({"x": x, "other": np.arange(80.0)})
    fits = tb.map_each(tb.bootstrap(data, 3, seed=1), lambda rows: rows["x"].median())
    assert fits["original_estimate", "n_rows"].row(0) == (np.median(X), 60)


HOLED = {"x": [1.0, np.nan, 3.0, np.nan, 5.0, 6.0], "y": [np.nan, 1, 2, 3, 4, 5.0]}


@pytest.mark.parametrize(
    ("statistic", "right"),
    [
        (pl.col("x").fill_nan(0).mean(), 2.5),
        (pl.col("x").fill_nan(99).median(), 5.5),
        (pl.col("x").is_nan().mean(), 1 / 3),
        (pl.col("x").drop_nans().len(), 4),
        (pl.col("x").fill_nan(0).mean() + pl.col("y").median(), 5.5),
        (pl.col("x").fill_null(0).mean(), 2.5),
        (pl.col("x").median(), 4),
        ((pl.col("x") > 4).mean(), 0.5),
        (pl.col("x").count(), 4),
    ],
)
@pytest.mark.parametrize("route", [lambda boots: boots, plain])
@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_what_a_function_sees_of_nan_does_not_depend_on_its_text(
    statistic, right, route
):
    boots = route(tb.bootstrap(pl.DataFrame(HOLED), 40, seed=1))
    fits = tb.map_each(boots, lambda rows: rows.select(statistic).item())
    assert fits["original_estimate"][0] == pytest.approx(right)


def test_the_table_says_that_a_pair_is_an_estimate_and_its_se():
    boots = tb.bootstrap({"x": X, "y": X**2}, 50, seed=1)
    pair = tb.map_each(boots, m=lambda rows: (rows["x"].mean(), rows["x"].std() / 8))
    assert "read as the standard error of 'm'" in " ".join(
        str(tb.summarize_terms(pair)).split()
    )
    both = tb.map_each(boots, m=lambda rows: [rows["x"].mean(), rows["x"].std() / 8])
    assert tb.summarize_terms(both)["term"].to_list() == ["m[0]", "m[1]"]


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (pl.Int8, 1),
        (pl.UInt16, 50),
        (pl.Int32, 1e4),
        (pl.Int64, 1e9),
        (pl.Float32, 1e18),
    ],
)
def test_arithmetic_is_as_in_float64(dtype, scale):
    data = pl.DataFrame({"a": X * scale, "b": X[::-1] * scale}).cast(dtype)
    a, b = data.cast(pl.Float64).to_numpy().T
    got = original(data, lambda rows: ((rows["a"] - rows["b"]) * rows["a"] ** 2).mean())
    assert got == pytest.approx(np.mean((a - b) * a**2), rel=1e-12)


def test_decimals_divide_exactly_and_identifiers_stay_exact():
    data = {
        "id": 2**60 + np.arange(6),
        "k": np.arange(6) * 2000,
        "d": [Decimal("1.0")] * 6,
    }
    assert original(data, lambda rows: (rows["d"] / 3).mean()) == pytest.approx(1 / 3)
    assert original(data, lambda rows: rows["id"].n_unique()) == 6
    assert original(data, lambda rows: len(np.bincount(rows["k"]))) == 10_001


def test_each_term_has_its_own_number_of_rows():
    data = {"a": [*X[:6], *[None] * 54], "b": X}

    def means(rows):
        return {"a": rows["a"].mean(), "b": rows["b"].mean(), "max": rows["b"].max()}

    summary = tb.summarize_terms(tb.map_each(tb.jackknife(data), means))
    assert summary["n_rows"].to_list() == [6, 60, 60]
    expected = stats.ttest_1samp(X[:6], 0).confidence_interval()
    assert_allclose(summary["conf_low", "conf_high"].row(0), expected)


@pytest.mark.parametrize(
    "function",
    [
        *(np.mean, np.median, np.std, np.var, np.max, stats.iqr, stats.skew, max),
        functools.partial(np.quantile, q=0.9),
        lambda x: np.mean(x) / x.std(ddof=1),
    ],
)
def test_functions_of_an_array_work_on_one_column(function):
    boots = tb.bootstrap(np.r_[np.nan, X], 4, seed=1)
    expected = [
        function(rows["x"].drop_nans().to_numpy()) for rows in each_resample(boots)
    ]
    fits = tb.map_each(boots, function)
    assert_allclose(fits["estimate"], expected)
    assert fits["original_estimate", "n_rows"].row(0) == (
        pytest.approx(function(X)),
        60,
    )


def test_an_array_function_skips_the_group_column_and_explains_several():
    data = {"g": ["a", "b"] * 30, "x": X}
    fits = tb.map_each(tb.bootstrap(data, 3, seed=1), np.mean, by="g")
    assert_allclose(fits["original_estimate"][:2], [X[::2].mean(), X[1::2].mean()])
    with pytest.raises(tb.FitError, match=r"one column.*pl.mean\('x'\)"):
        original(data, np.mean)


def test_keywords_name_statistics():
    fits = tb.map_each(
        tb.bootstrap(sample(), 2, seed=1),
        r=pl.corr("x", "y"),
        top=lambda rows: rows["y"].max(),
        q=lambda rows: np.quantile(rows["y"], [0.25, 0.75]),
        ends=lambda rows: {"low": rows["y"].min()},
        mean=pl.col("x", "z").mean(),
    )
    terms = ["r", "top", "q[0]", "q[1]", "ends.low", "mean.x", "mean.z"]
    assert fits["term"].to_list() == terms * 2
    assert_allclose(
        fits["original_estimate"][2:4], np.quantile(sample()["y"], [0.25, 0.75])
    )
    with pytest.raises(tb.InputTypeError, match="no option called 'njobs'"):
        tb.map_each(tb.bootstrap(X, 2), np.mean, njobs=2)


@pytest.mark.parametrize(
    "form",
    [
        lambda m, se: (m, se),
        lambda m, se: {"estimate": m, "std_error": se},
        lambda m, se: {"estimate": m, "se": se},
        lambda m, se: {"mean": (m, se)},
        lambda m, se: {"term": "mean", "estimate": m, "std_error": se},
        lambda m, se: (np.array([m]), np.array([se])),
        lambda m, se: pl.DataFrame({"estimate": m, "std_error": se}),
        lambda m, se: pd.Series({"estimate": m, "std_error": se}),
        namedtuple("Fit", "estimate std_error"),
    ],
)
def test_an_estimate_with_its_standard_error(form):
    boots = tb.bootstrap(X, 40, seed=1)
    fits = tb.map_each(boots, lambda rows: form(rows["x"].mean(), stats.sem(rows["x"])))
    columns = ["estimate", "std_error", "original_se"]
    assert_allclose(fits[columns], tb.fit_each(boots, "x ~ 1")[columns])


def test_results_objects_are_read_by_their_names():
    boots = tb.bootstrap(sample(20), 2, seed=1)
    fits = tb.map_each(
        boots, lambda d: smf.ols("y ~ x", d.to_pandas()).fit(), jackknife=False
    )
    columns = ["term", "estimate", "std_error"]
    assert_same_numbers(fits[columns], tb.fit_each(boots, "y ~ x")[columns])
    tested = tb.map_each(boots, lambda rows: stats.pearsonr(rows["x"], rows["y"]))
    assert tested["term"].to_list()[:2] == ["statistic", "pvalue"]


def test_two_estimates_in_a_pair_warn_and_a_list_keeps_both():
    boots = tb.bootstrap(X, 50, seed=1)
    with warns("read as an estimate and its standard error.*list or a dict"):
        tb.map_each(boots, lambda rows: (rows["x"].mean(), rows["x"].median()))
    both = tb.map_each(boots, lambda rows: [rows["x"].mean(), rows["x"].median()])
    assert_allclose(both["original_estimate"][:2], [X.mean(), np.median(X)])


def weighted_mean(rows, weights):
    kept = rows.drop_nulls("x")
    return np.average(kept["x"], weights=kept[weights])


def test_unread_weights_are_refused_and_the_recipe_is_right():
    data = sample().with_columns(pl.when(pl.col("z") < 1).then("x"))
    boots = tb.bootstrap(data, 5, seed=1)
    with pytest.raises(
        tb.InputError, match=r"np.average\(kept\['x'\], weights=kept\['w'\]"
    ):
        tb.map_each(boots, lambda rows: rows["x"].mean(), weights="w")
    bayesian = tb.bootstrap(data, 5, method="bayesian", seed=1)
    with warns(r"weights=kept\['resample_weight'\]"):
        tb.map_each(bayesian, lambda rows: rows["x"].mean(), by="g")
    for frame, weights in (boots, "w"), (bayesian, "resample_weight"):
        mean = functools.partial(weighted_mean, weights=weights)
        fits = tb.map_each(frame, mean, weights=weights, by="g")
        with warns("missing values"):
            expected = tb.fit_each(frame, "x ~ 1", weights=weights, by="g")
        assert_allclose(fits["estimate", "n_rows"], expected["estimate", "n_rows"])


@pytest.mark.parametrize("route", [lambda boots: boots, plain])
@pytest.mark.parametrize("name", ["school", "label"])
def test_grouping_by_the_clusters_own_name_warns(route, name):
    data = sample().with_columns(label=pl.format("s{}", "school"))
    boots = route(tb.bootstrap(data, 40, cluster="school", seed=1))

    def spread(rows, by):
        return rows.group_by(by).agg(pl.mean("y"))["y"].std()

    for merging in (
        functools.partial(spread, by=name),
        pl.col("y").diff().over(name).mean(),
    ):
        with warns(f"groups by '{name}'.*'cluster_draw'"):
            tb.map_each(boots, merging)
    fits = tb.map_each(boots, functools.partial(spread, by="cluster_draw"))
    means = each_resample(boots)[0]["y"].to_numpy().reshape(16, 5).mean(axis=1)
    assert fits["estimate"][0] == pytest.approx(means.std(ddof=1))


def test_using_a_clusters_name_as_a_value_does_not_warn():
    boots = tb.bootstrap(sample(), 5, cluster="school", seed=1)
    early = pl.col("y").filter(pl.col("school") < 8).max()
    assert tb.map_each(boots, early, lambda rows: rows["school"].mean()).height == 10


def test_rng_depends_on_the_seed_and_the_resample_alone():
    def draws(B, seed=1, **options):
        boots = tb.bootstrap(X, B, seed=seed, lazy=B > 20)
        fits = tb.map_each(
            boots, lambda rows, rng: rng.normal(), jackknife=False, **options
        )
        return fits["estimate"].to_list()

    assert len({*draws(20), *draws(20, 2), *draws(20, tb.r_seed(1))}) == 60
    assert draws(40, n_jobs=2)[:20] == draws(20)


def from_a_global(rows):
    return SHARED.normal()


def from_a_closure():
    own = random.Random(1)
    return lambda rows: own.random()


@pytest.mark.parametrize("function", [from_a_global, from_a_closure()])
def test_a_generator_of_its_own_is_never_repeated(function):
    boots = tb.bootstrap(X, 100, seed=1)
    with warns("parameter named rng"):
        assert tb.map_each(boots, function, n_jobs=2)["estimate"].n_unique() == 100
    assert tb.map_each(boots, function)["estimate"].n_unique() == 100


@pytest.mark.parametrize("route", [lambda boots: boots, plain])
def test_out_of_bag_rows_are_those_left_out(route):
    data = sample(40).select("x", "y", "g")
    boots = tb.bootstrap(data, 40, seed=1)

    def error(train, test):
        line = np.polyfit(train["x"], train["y"], 1)
        return np.mean(
            (test["y"].to_numpy() - np.polyval(line, test["x"].to_numpy())) ** 2
        )

    fits = tb.map_each(route(boots), error, out_of_bag=True)
    expected = [
        error(rows, data.filter(~pl.int_range(40).is_in(rows["source_row"].to_list())))
        for rows in each_resample(boots)
    ]
    assert_allclose(fits["estimate"], expected)
    row = tb.summarize_terms(fits).row(0, named=True)
    assert row["estimate"] is None
    assert row["conf_low"] == pytest.approx(np.quantile(expected, 0.025))
    sizes = tb.map_each(route(boots), lambda a, b: b.height, out_of_bag=True, by="g")
    first = each_resample(boots)[0].filter(g="a")["source_row"].n_unique()
    assert sizes["estimate"][0] == data.filter(g="a").height - first


def test_out_of_bag_is_refused_where_it_cannot_apply():
    with pytest.raises(tb.InputError, match="holds every row"):
        tb.map_each(tb.bootstrap(X, 3, method="bayesian"), max, out_of_bag=True)
    with pytest.raises(tb.InputError, match="functions of two frames"):
        tb.map_each(tb.bootstrap(X, 3), pl.mean("x"), out_of_bag=True)


def test_the_jackknife_is_counted_in_the_bar_and_can_be_skipped(capsys):
    calls, boots = [], tb.bootstrap(X, 50, seed=1)

    def mean(rows):
        calls.append(1)
        return rows["x"].mean()

    tb.map_each(boots, mean, progress=True)
    # The original and its negated variant, which shows a mean to have no minimum.
    assert (len(calls), "110/110" in capsys.readouterr().err) == (2 + 110, True)
    fits = tb.map_each(boots, mean, jackknife=False)
    assert len(calls) == 112 + 2 + 50
    with warns("bca interval is null.*jackknife=False"):
        tb.summarize_terms(fits, interval="bca")
