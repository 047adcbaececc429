"""Two-way clusters: the pigeonhole bootstrap, the sandwich, and nested columns."""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import plain
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import tidyboot as tb

R = json.loads((Path(__file__).parents[1] / "reference" / "two_way.json").read_text())
DATA, BOTH = pl.DataFrame(R["data"]), ["firm", "year"]
draw = partial(tb.bootstrap, cluster=BOTH, method="two-way", seed=1)
sandwich = partial(tb.tidy_fit, cluster=BOTH, se="two-way")
warns = partial(pytest.warns, tb.TidybootWarning)


def grid(firms, years, seed=0):
    firm, year = np.divmod(np.arange(firms * years), years)
    x, y = np.random.default_rng(seed).normal(size=(2, len(firm)))
    return pl.DataFrame({"firm": firm, "year": year, "x": x, "y": y})


def test_the_variance_of_a_mean_is_the_closed_form():
    data = grid(15, 12).with_columns(pl.col("y") + pl.col("firm") / 10)
    y = data["y"].to_numpy().reshape(15, 12)
    rest = y - y.mean(0) - y.mean(1)[:, None] + y.mean()
    exact = y.mean(1).var() / 15 + y.mean(0).var() / 12 + rest.var() / y.size
    table = tb.summarize_terms(tb.map_each(draw(data, 20_000, lazy=True), pl.mean("y")))
    assert table["boot_se"].item() == pytest.approx(exact**0.5, rel=0.015)
    assert table["n_units"].item() == 12


def test_a_note_says_that_it_is_conservative():
    fits = tb.map_each(draw(grid(30, 30), 500, lazy=True), pl.mean("y"))
    assert "conservative" in tb.summarize_terms(fits)["interval_note"].item()


def test_each_copy_of_a_firm_meets_each_copy_of_a_year_once():
    boots = draw(grid(5, 4), 30)
    copies = ["first_cluster_draw", "second_cluster_draw"]
    assert boots.n_unique(["resample", *copies]) == boots.height == 600
    assert boots.n_unique(["resample", copies[0], "firm"]) == 30 * 5
    assert boots.n_unique(["resample", copies[1], "year"]) == 30 * 4
    lazy = pickle.loads(pickle.dumps(draw(grid(5, 4), 30, lazy=True)))
    assert lazy.collect().equals(boots)


def test_absorbed_effects_give_each_copy_its_own_level():
    boots = draw(DATA, 3)
    fits = tb.fit_each(boots, "y ~ x | firm + year")
    dummies = "y ~ x + C(first_cluster_draw) + C(second_cluster_draw)"
    slopes = [
        smf.ols(dummies, pd.DataFrame(rows.to_dict(as_series=False))).fit().params["x"]
        for rows in plain(boots).partition_by("resample")
    ]
    assert_allclose(fits["estimate"], slopes)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | firm + year"])
def test_a_plain_frame_is_still_two_way(formula):
    boots = draw(DATA, 100)
    own, found = (tb.fit_each(b, formula) for b in (boots, plain(boots)))
    assert_allclose(found["estimate"], own["estimate"])
    same = ["method", "resample_type", "resample_set", "n_units", "df_design"]
    assert found.select(same).equals(own.select(same))
    assert own["df_design"][0] == 11


def test_edited_frames():
    boots = draw(DATA, 100)
    fewer = tb.fit_each(boots.filter(pl.col("firm") <= 8), "y ~ x")
    assert fewer["n_units"][0] == 8
    with warns(match="8 clusters in one of the two columns.*'widened'"):
        tb.summarize_terms(fewer)
    tb.summarize_terms(fewer, interval="widened")
    half = tb.fit_each(boots.drop("second_cluster_draw"), "y ~ x")
    assert (half["method"][0], half["n_units"][0]) == ("two-way (clustered)", None)
    with warns(match="rows on average"):
        tb.fit_each(boots.unique(["resample", "source_row"]), "y ~ x")


def test_empty_resamples_are_counted_as_failures():
    data = {"firm": [1, 1, 2, 3], "year": [1, 2, 1, 3], "y": [1.0, 2, 4, 8]}
    boots = draw(data, 200)
    empty = 200 - boots["resample"].n_unique()
    assert empty > 0
    for verb, what in [
        (tb.fit_each, "y ~ 1"),
        (tb.map_each, pl.mean("y")),
        (tb.map_each, lambda rows: rows["y"].mean()),
    ]:
        with warns(match="some gave no estimate"):
            assert verb(boots, what)["estimate"].null_count() == empty


def test_a_statistic_that_merges_copies_is_told_which_column_to_use():
    def spread(rows, by):
        return rows.group_by(by).agg(pl.sum("y"))["y"].std()

    boots = draw(grid(12, 11), 5)
    with warns(match="Group by 'second_cluster_draw'"):
        tb.map_each(boots, lambda rows: spread(rows, "year"))
    tb.map_each(boots, lambda rows: spread(rows, "second_cluster_draw"))


@pytest.mark.parametrize("verb", [draw, partial(sandwich, formula="y ~ x")])
def test_the_columns_must_be_two_and_crossed(verb):
    data = DATA.with_columns(sector=pl.col("firm") // 3)
    for cluster in (None, "firm", [*BOTH, "sector"]):
        with pytest.raises(tb.TidybootError, match="exactly two"):
            verb(data, cluster=cluster)
    with pytest.raises(tb.TidybootError, match=r"nested.*cluster='sector'"):
        verb(data, cluster=["firm", "sector"])


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("ols", "y ~ x", {}),
        ("weighted", "y ~ x", {"weights": "w"}),
        ("logit", "hit ~ x", {"model": "logit"}),
    ],
)
def test_the_sandwich_equals_r(name, formula, options):
    fit = sandwich(DATA, formula, **options)
    assert_allclose(fit["std_error"], R[name], 1e-6)
    assert_allclose(fit["p_value"], 2 * stats.t.sf(fit["statistic"].abs(), 11))


@pytest.mark.parametrize(("effects", "dummies"), [("firm", 13), ("firm + year", 24)])
def test_nested_effects_cost_no_degrees_of_freedom(effects, dummies):
    terms = " + ".join(f"C({name})" for name in effects.split(" + "))
    fit = smf.ols(f"y ~ x + {terms}", pd.DataFrame(R["data"])).fit()
    variance = cov_cluster_2groups(fit, DATA[BOTH].to_numpy())[0][-1, -1]
    expected = (variance * fit.df_resid / (fit.df_resid + dummies)) ** 0.5
    assert_allclose(sandwich(DATA, f"y ~ x | {effects}")["std_error"], expected)


def test_with_instruments_it_combines_the_one_way_variances():
    data = DATA.with_columns(
        z=pl.col("x") + pl.col("w"), cell=pl.col("firm") * 100 + pl.col("year")
    )
    a, b, both = (
        tb.tidy_fit(data, "y ~ [x ~ z]", cluster=name)["std_error"] ** 2
        for name in (*BOTH, "cell")
    )
    assert_allclose(sandwich(data, "y ~ [x ~ z]")["std_error"] ** 2, a + b - both)


def test_a_negative_variance_gives_way_to_the_larger_one_way_se():
    board = (pl.col("firm") + pl.col("year")) % 2
    data = grid(6, 6).with_columns(y=board + pl.col("y") / 10)
    with warns(match="'Intercept' is negative"):
        found = sandwich(data, "y ~ 1")["std_error"].item()
    one_way = [tb.tidy_fit(data, "y ~ 1", cluster=c)["std_error"].item() for c in BOTH]
    assert found == pytest.approx(max(one_way))


@pytest.mark.parametrize("column", BOTH)
@pytest.mark.filterwarnings("ignore:The two-way variance")
def test_one_treated_level_of_either_column_is_noticed(column):
    with warns(match="'d' rests on a single cluster"):
        sandwich(DATA.with_columns(d=(pl.col(column) == 3) * 1.0), "y ~ d")


def test_studies_take_both_methods():
    options = {"cluster": BOTH, "methods": ["OLS", "two-way-robust", "two-way"]}
    table = tb.compare_methods(DATA, "y ~ x", B=200, seed=1, **options)
    robust = table.filter(method="two-way-robust")
    assert_allclose(robust["boot_se"], R["ols"])
    low, high = robust["conf_low"][1], robust["conf_high"][1]
    for truth, covered in [(high - 1e-6, 1), (low - 1e-6, 0)]:
        study = tb.coverage_study(
            lambda rng: DATA,
            {"x": truth},
            formula="y ~ x",
            n_datasets=2,
            B=99,
            **options,
        )
        assert study.filter(method="two-way-robust")["coverage"].item() == covered


SCHOOLS = grid(24, 4).select(
    "y",
    x=pl.col("x").first().over("firm"),
    room="firm",
    twin=-pl.col("firm"),
    local=pl.col("firm") % 2,
    school=pl.col("firm") // 2,
    town=pl.col("firm") // 4,
)


@pytest.mark.parametrize(
    "verb",
    [
        partial(tb.bootstrap, B=5),
        tb.jackknife,
        partial(tb.permute, columns="x", B=5),
        partial(tb.simulate_null, null=tb.Symmetric("y"), B=5),
        partial(tb.tidy_fit, formula="y ~ x"),
        partial(tb.wild_test, formula="y ~ x", B=99, seed=1),
        partial(tb.compare_methods, formula="y ~ x", methods="cluster"),
    ],
)
def test_nested_columns_name_the_outer_one(verb):
    for cluster, words in [
        (["school", "room"], "nested in 'school'.*Pass cluster='school'"),
        (["room", "school"], "Pass cluster='school'"),
        (["school", "town", "room"], "Pass cluster='town'"),
        (["school", "local"], "restart.*cluster='school'.*method='two-way'"),
    ]:
        with warns(match=words):
            verb(SCHOOLS, cluster=cluster)
    verb(SCHOOLS, cluster=["room", "twin"])


def test_an_outer_column_that_the_strata_fix_is_harmless():
    tb.bootstrap(SCHOOLS, 5, strata="town", cluster=["town", "room"])
    tb.bootstrap(SCHOOLS, 5, strata="school", cluster=["town", "room"])
    with warns(match=r"Pass cluster=\['town', 'school'\]"):
        tb.bootstrap(SCHOOLS, 5, strata="town", cluster=["town", "school", "room"])
    tb.bootstrap(SCHOOLS, 5, strata="town", cluster=["town", "school"])
