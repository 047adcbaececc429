"""The double bootstrap, against resamples that are drawn again one at a time."""

import io

import numpy as np
import polars as pl
import pytest
from helpers import assert_same_numbers, each_resample, plain, sample
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.resampling.inner import InnerPlan
from tidyboot.resampling.long_frame import plan_of

DATA = sample(40)
BOOTS = tb.bootstrap(DATA, 400, seed=1)
FITS = tb.fit_each(BOOTS, "y ~ x + z", inner=300)
DESIGNS = [
    {},
    {"strata": "g"},
    {"cluster": "school", "strata": "region", "method": "jackboot"},
    {"cluster": "school"},
    {"method": tb.Block("moving", 5)},
    {"seed": tb.r_seed(1, order="boot")},
    {"seed": tb.r_seed(1)},
]


def inner_rows(boots, k, each):
    batch = InnerPlan(plan_of(boots), k, k + 1, each).rows(k * each, (k + 1) * each)
    return batch.frame.partition_by("resample")


def slope(rows):
    return np.polyfit(rows["x"], rows["y"], 1)[0]


@pytest.mark.parametrize("design", DESIGNS, ids=range(len(DESIGNS)))
@pytest.mark.filterwarnings("ignore:The strata have so few")
def test_ranks_and_errors_are_those_of_the_inner_rows(design):
    boots = tb.bootstrap(DATA, 6, **{"seed": 1, **design})
    fits = tb.fit_each(boots, "y ~ x", inner=25).filter(term="x")
    statistics = {"f": slope, "e": pl.cov("x", "y") / pl.var("x")}
    mapped = tb.map_each(boots, inner=25, **statistics)
    for k, outer in enumerate(each_resample(boots)):
        resamples = inner_rows(boots, k, 25)
        assert all(
            {*rows["source_row"]} <= {*outer["source_row"]} for rows in resamples
        )
        slopes = np.sort([slope(rows) for rows in resamples])
        rank = np.interp(slope(DATA), slopes, np.arange(0.5, 25) / 25, 0.01, 0.99)
        own = mapped.filter(resample=k + 1)
        assert_allclose([fits["inner_rank"][k], *own["inner_rank"]], rank, atol=1e-9)
        assert_allclose(own["std_error"], slopes.std(ddof=1))
    assert_allclose(own["original_se"], fits["estimate"].std())


def test_inner_resamples_keep_the_design():
    def first(**design):
        boots = tb.bootstrap(DATA, 3, seed=1, **design)
        return each_resample(boots)[2], inner_rows(boots, 2, 4)[3]

    _, rows = first(strata="g")
    assert rows["g"].value_counts().sort("g").equals(DATA["g"].value_counts().sort("g"))
    _, rows = first(cluster="school")
    assert rows.group_by("cluster_draw", "school").len()["len"].to_list() == [5] * 8
    outer, rows = first(method=tb.Block("moving", 5))
    runs = np.lib.stride_tricks.sliding_window_view(outer["source_row"], 5).tolist()
    assert all(
        run in runs for run in rows["source_row"].to_numpy().reshape(-1, 5).tolist()
    )


def test_inner_draws_depend_on_the_seed_and_the_outer_resample_alone():
    assert FITS.drop("n_inner", "inner_rank").equals(tb.fit_each(BOOTS, "y ~ x + z"))
    fewer = tb.bootstrap(DATA, 50, seed=1, lazy=True)
    assert_same_numbers(
        tb.fit_each(fewer, "y ~ x + z", inner=300, n_jobs=1), FITS[:150]
    )
    assert not inner_rows(BOOTS, 7, 2)[0].equals(inner_rows(BOOTS, 7, 2)[1])


def test_groups_predictions_derived_terms_and_random_functions_have_them_too():
    boots = tb.bootstrap(DATA, 5, seed=1, strata="region")
    derive = {"twice": 2 * pl.col("x")}
    fits = tb.fit_each(boots, "y ~ x", by="region", derive=derive, glance=True, inner=9)
    ranks = tb.map_each(boots, slope, by="region", inner=9)["inner_rank"]
    for term in ("x", "twice"):
        assert_allclose(fits.filter(term=term)["inner_rank"], ranks, atol=1e-9)
    assert fits["std_error"].null_count() == 0
    at_0 = tb.predict_each(boots, "y ~ x", {"x": [0]}, by="region", inner=9)
    assert_allclose(at_0["inner_rank"], fits.filter(term="Intercept")["inner_rank"])
    noise = tb.map_each(boots, lambda rows, rng: rng.normal(), inner=9)
    assert noise["std_error"].n_unique() == 5


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_calibrated_tail_makes_the_inner_intervals_cover(alternative):
    boots = tb.bootstrap(DATA, 101, seed=2)
    fits = tb.map_each(boots, pl.mean("y"), inner=40)
    table = tb.summarize_terms(
        fits, interval="calibrated", level=0.8, alternative=alternative
    )
    end = table["conf_high" if alternative == "less" else "conf_low"][0]
    tail = np.interp(end, np.sort(fits["estimate"]), np.linspace(0, 1, 101))
    tail = 1 - tail if alternative == "less" else tail
    means = [
        [rows["y"].mean() for rows in inner_rows(boots, k, 40)] for k in range(101)
    ]
    low, high = np.quantile(
        means, [tail - 1e-9, 1 - tail + 1e-9], axis=1, method="hazen"
    )
    holds = {"greater": low <= DATA["y"].mean(), "less": high >= DATA["y"].mean()}
    assert holds.get(alternative, holds["greater"] & holds["less"]).sum() == 81
    at_the_limit = tb.summarize_terms(
        fits, interval="calibrated", level=0.8, alternative=alternative, null=end
    )
    assert_allclose(at_the_limit["p_value"], 0.2)


def test_saved_fits_give_the_same_interval():
    saved = pl.read_csv(io.StringIO(FITS.write_csv()))
    tables = (
        tb.summarize_terms(f, interval="calibrated", level=0.9) for f in (FITS, saved)
    )
    assert_same_numbers(*tables)


def test_a_correlation_gets_a_studentized_interval_by_following_the_advice():
    with pytest.warns(tb.TidybootWarning, match="inner=200"):
        tb.summarize_terms(
            tb.map_each(BOOTS, r=pl.corr("x", "y")), interval="studentized"
        )
    fits = tb.map_each(BOOTS, r=pl.corr("x", "y"), inner=200)
    table = tb.summarize_terms(fits, interval="studentized")
    fisher = np.tanh(
        np.arctanh(table["estimate"][0]) + np.array([-1.96, 1.96]) / 37**0.5
    )
    assert_allclose(table["conf_low", "conf_high"].row(0), fisher, atol=0.06)


def test_too_few_resamples_of_either_kind_are_warned_of():
    def summarize(B, inner, level):
        fits = tb.fit_each(tb.bootstrap(DATA, B, seed=1), "y ~ 1", inner=inner)
        return tb.summarize_terms(fits, interval="calibrated", level=level)

    with pytest.warns(tb.TidybootWarning, match="inner=10 is too small"):
        summarize(400, 10, 0.95)
    with pytest.warns(tb.TidybootWarning, match="20 resamples are too few.*Raise B"):
        summarize(20, 2000, 0.99)
    with pytest.warns(tb.TidybootWarning, match="needs inner resamples"):
        summarize(400, None, 0.95)
    assert summarize(400, 300, 0.95)["conf_low"][0] < DATA["y"].mean()


@pytest.mark.parametrize(
    ("boots", "inner", "words"),
    [
        (plain(BOOTS), 5, "call tb.bootstrap again"),
        (tb.jackknife(DATA), 5, "method='case'"),
        (tb.bootstrap(DATA, 5, method="bayesian"), 5, "method='case'"),
        (tb.bootstrap(DATA, 5, method="wild", formula="y ~ x"), 5, "method='case'"),
        (tb.permute(DATA, "x", 5), 5, "method='case'"),
        (BOOTS, 1, "inner"),
        (BOOTS, True, "inner"),
    ],
)
def test_what_cannot_be_resampled_again_is_refused(boots, inner, words):
    with pytest.raises(tb.TidybootError, match=words):
        tb.fit_each(boots, "y ~ x", inner=inner)
