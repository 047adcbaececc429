"""Edits and pairings that could give a wrong number in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import CRIME, EVIDENCE, assert_same_numbers, plain, summary_of
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = CRIME.with_columns(group=pl.int_range(51) // 5)
MODEL = "violent ~ poverty"
BOOTS = tb.bootstrap(DATA, 100, seed=1)


@pytest.mark.parametrize("term", ["I(t - min(t))", "I(t / t.max())", "I(t.rank())"])
def test_terms_that_depend_on_other_rows_are_refused_on_sorted_data(term):
    boots = tb.bootstrap(DATA.with_columns(t=pl.col("group") + 1), 5)
    with pytest.raises(tb.InputError, match="depends on the other rows"):
        tb.predict_each(boots, f"violent ~ {term}", {"t": [8, 9]})


def test_new_text_is_compared_in_the_declared_order():
    order = pl.Enum(["low", "mid", "high"])
    data = DATA.with_columns(g=pl.Series(["low", "mid", "high"] * 17, dtype=order))
    fits = tb.predict_each(
        tb.bootstrap(data, 5), "violent ~ I(g >= 'mid')", {"g": ["high"]}
    )
    assert fits["original_estimate"][0] == pytest.approx(
        data.filter(pl.col("g") != "low")["violent"].mean()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("violent ~ I(poverty > 14 & (metro > 70))", "each comparison in brackets"),
        ("violent ~ . - state - Murder", "removes 'Murder'.*Did you mean 'murder'"),
        ("violent ~ C(group, 'sum')", "contrasts"),
        ("violent ~ lag(violent)", "Add the column"),
    ],
)
def test_formulas_that_would_fit_another_model(formula, message):
    with pytest.raises(tb.InputError, match=message):
        tb.tidy_fit(DATA, formula)


@pytest.mark.parametrize(
    ("resamples", "data"),
    [(BOOTS.with_columns(pl.col("poverty") / 100), DATA), (BOOTS, DATA.head(40))],
)
def test_data_that_contradicts_the_resamples_warns(resamples, data):
    with pytest.warns(tb.TidybootWarning, match="that `data` does not"):
        tb.fit_each(resamples, MODEL, data=data)


def test_reordered_data_is_not_given_the_wrong_clusters():
    boots = tb.bootstrap(DATA, 100, cluster="group", seed=1)
    fits = tb.fit_each(boots, MODEL, se="cluster", data=DATA.sort("poverty"))
    assert fits["original_se"].null_count() == fits["acceleration"].null_count() == 200
    unknown = ["original_se", "acceleration", "n_units", "method", *EVIDENCE]
    assert_same_numbers(fits, tb.fit_each(boots, MODEL, se="cluster"), ignore=unknown)


@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.parametrize("dropped", [["cluster_draw"], ["cluster_draw", "source_row"]])
def test_an_edited_jackknife_keeps_its_formula(cluster, dropped):
    jack = tb.jackknife(DATA, cluster=cluster)
    edited = jack.drop(dropped, strict=False).sort("resample", "poverty")
    ours, expected = (
        tb.summarize_terms(tb.fit_each(f, MODEL, data=DATA)) for f in (edited, jack)
    )
    label = ["method", "resample_type"] if cluster and "source_row" in dropped else []
    assert_same_numbers(ours, expected, ignore=["n_units", *label, *EVIDENCE])


def test_an_unpivoted_jackknife_keeps_its_formula():
    long = tb.jackknife(DATA).unpivot(
        ["poverty", "single"], index=["resample", "source_row"]
    )
    with pytest.warns(tb.TidybootWarning, match="data="):
        fits = tb.map_each(long, pl.col("value").mean(), by="variable")
    with pytest.warns(tb.TidybootWarning, match="t interval is null"):
        summary = tb.summarize_terms(fits)
    assert_allclose(
        summary["boot_se"],
        np.std(DATA["poverty", "single"].to_numpy(), 0, ddof=1) / 51**0.5,
    )


@pytest.mark.parametrize(
    "options",
    [{"formula": MODEL}, {"formula": f"{MODEL} + murder", "weights": "metro"}],
)
def test_plain_wild_resamples_notice_another_model(options):
    boots = plain(
        tb.bootstrap(DATA, 200, method="wild", formula=f"{MODEL} + murder", seed=1)
    )
    with pytest.warns(tb.TidybootWarning, match="not centred") as caught:
        tb.fit_each(boots, data=DATA, **options)
    assert len(caught) == 1


@pytest.mark.parametrize("y", [pl.lit(3.7), 0.3 * pl.col("poverty")])
def test_an_exact_fit_warns(y):
    with pytest.warns(tb.TidybootWarning, match="fits 'y' exactly"):
        tb.tidy_fit(DATA.with_columns(y=y), "y ~ poverty + single")


def test_estimates_that_rest_on_one_cluster():
    data = DATA.with_columns(pl.col("group") // 4)
    boots = tb.bootstrap(data, 50, cluster="group", method="bayesian")
    with pytest.raises(tb.InputError, match="lie in one cluster"):
        tb.fit_each(boots, MODEL, by="group")
    wild = tb.bootstrap(
        data, 50, cluster="group", method="wild", formula="violent ~ C(group)"
    )
    with pytest.warns(tb.TidybootWarning, match="same in every resample"):
        tb.fit_each(wild)


def test_very_few_clusters_warn():
    boots = tb.bootstrap(DATA.with_columns(pl.col("group") // 4), 50, cluster="group")
    with pytest.warns(tb.TidybootWarning, match="only 3 clusters"):
        tb.summarize_terms(tb.fit_each(boots, MODEL))


@pytest.mark.parametrize(
    "check",
    [
        tb.tidy_fit,
        tb.breusch_pagan,
        tb.plot_residuals,
        tb.compare_methods,
        tb.bias_test,
    ],
)
def test_resamples_are_not_taken_for_the_data(check):
    with pytest.raises(tb.InputError, match="original data"):
        check(BOOTS, MODEL)


def test_selectors_do_not_see_cluster_draw():
    data = DATA["poverty", "single", "group"]
    statistic = pl.mean_horizontal(pl.exclude("group")).mean()
    fits = tb.map_each(tb.bootstrap(data, 5, cluster="group"), statistic)
    assert fits["original_estimate"][0] == pytest.approx(data.select(statistic).item())


def test_stacked_resamples_that_share_numbers_warn():
    with pytest.warns(tb.TidybootWarning, match="about 102 rows"):
        tb.fit_each(pl.concat([BOOTS, tb.bootstrap(DATA, 100, seed=2)]), MODEL)


def test_filtered_bayesian_weights_match_the_originals():
    boots = tb.bootstrap(DATA, 500, method="bayesian", seed=1).filter(
        pl.col("metro") > 70
    )
    fits = tb.map_each(boots, pl.col("poverty").dot("resample_weight"))
    expected = DATA.filter(pl.col("metro") > 70)["poverty"].sum() / 51
    assert fits["original_estimate"][0] == pytest.approx(expected, rel=0.02)


def test_gaps_are_not_units_of_a_statistic():
    jack = tb.jackknife({"y": [1, 2, 4, 5, 8, *[None] * 20], "other": range(25)})
    alone = tb.jackknife({"y": [1, 2, 4, 5, 8]})
    first, second = (
        tb.summarize_terms(tb.map_each(f, pl.col("y").mean())) for f in (jack, alone)
    )
    assert_same_numbers(first, second, ignore=["n_resamples", "n_tried"])


def test_a_column_named_like_the_response_is_not_the_response():
    named = DATA.with_columns(pl.col("violent").log10().alias("log(violent)"))
    method = tb.Smoothed(columns="poverty")
    boots = [tb.bootstrap(d, 50, method=method, seed=1) for d in (named, DATA)]
    expected = tb.fit_each(boots[1], "log(violent) ~ poverty")
    for frame, unknown in [(boots[0], []), (plain(boots[0]), ["method"])]:
        fits = tb.fit_each(frame, "log(violent) ~ poverty", data=named)
        assert_same_numbers(fits, expected, ignore=unknown)


def test_transforming_only_the_resampled_estimates_warns():
    fits = tb.fit_each(BOOTS, "log(violent) ~ poverty")
    with pytest.warns(tb.TidybootWarning, match="exponentiate=True"):
        tb.summarize_terms(fits.with_columns(pl.col("estimate").exp()))


def test_means_and_observations_stack():
    both = [
        tb.predict_each(
            BOOTS,
            "poverty ~ metro",
            {"metro": [50], "level": [1], "level_value": [2]},
            kind=kind,
        )
        for kind in ("mean", "observation")
    ]
    assert tb.summarize_terms(pl.concat(both))["kind"].to_list() == [
        "mean",
        "observation",
    ]


@pytest.mark.parametrize(
    "odd",
    [
        pd.to_datetime(["2020-01-01T00:00+05:30"] * 51),
        [2**70] * 51,
        np.arange(51).astype("datetime64[M]"),
        pd.cut(np.arange(51), 3),
        pd.Categorical([1, "1", None] * 17),
        pd.period_range("2020", periods=51, freq="M"),
        [[1, 2]] * 51,
    ],
    ids=["offset", "huge", "months", "bins", "mixed", "periods", "lists"],
)
def test_an_odd_unused_column_costs_nothing(odd):
    columns = {**DATA.to_dict(), "odd": odd}
    tables = [columns, DATA.to_pandas().assign(odd=odd)]
    if isinstance(odd, pd.Categorical) and odd.ordered:
        tables.append(pa.Table.from_pandas(tables[1]))
    for table in tables:
        assert_same_numbers(summary_of(table, MODEL), summary_of(DATA, MODEL))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: tb.fit_each(b, "violent ~ C(pair)"), "single numbers or labels"),
        (lambda b: tb.fit_each(b, MODEL, by="pair"), "'pair' is List"),
        (lambda b: tb.map_each(b, lambda rows: {}), "gave no values"),
        (lambda b: tb.fit_each(b, MODEL, weights="resample_weight"), "not a column"),
        (lambda b: tb.predict_each(b, MODEL, DATA, seed="x"), "`seed`"),
    ],
)
def test_other_mistakes_are_named(call, message):
    with pytest.raises(tb.TidybootError, match=message):
        call(tb.bootstrap(DATA.with_columns(pair=[1, 2]), 5))
