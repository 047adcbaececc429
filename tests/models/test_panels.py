"""Absorbed effects and instruments, against dummy variables, pyfixest and R."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_numbers, each_resample, panel, plain
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.models.linear import absorbing

DATA = panel()
FULL = DATA.filter(pl.col("unit") > 1)  # without the singletons
KNOWN = json.loads((Path(__file__).parents[1] / "reference/panel.json").read_text())
TWO_WAY, DUMMIES = "y ~ x + d | unit + year", "y ~ x + d + C(unit) + C(year)"


def slopes(table):
    return table.filter(pl.col("term").is_in(["x", "d"]))


def brute_force(rows, effects, instruments, weights):
    """Two stages with a dummy for each level; a copied cluster is a new one."""
    frame = rows.drop_nulls().to_pandas()
    if (
        "cluster_draw" in frame
        and frame.groupby("cluster_draw")["unit"].nunique().max() < 4
    ):
        frame["unit"] += 1000 * frame["cluster_draw"]
    dummies = [pd.get_dummies(frame[name]) for name in effects] or [np.ones(len(frame))]
    root = np.sqrt(
        frame.get("resample_weight", 1) * frame.get(weights, frame["y"] * 0 + 1)
    )
    X, Z, y = (
        np.column_stack(columns) * root.to_numpy()[:, None]
        for columns in (
            [frame[["x", "d"]], *dummies],
            [frame[["x", *instruments]], *dummies],
            [frame["y"]],
        )
    )
    fitted = Z @ np.linalg.lstsq(Z, X, 1e-11)[0]
    return np.linalg.lstsq(fitted, y, 1e-11)[0][:2, 0]


@pytest.mark.parametrize("formula", dict.fromkeys(row[0] for row in KNOWN["pyfixest"]))
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_the_original_fit_is_pyfixests(formula):
    for own, weights, se, n, expected in KNOWN["pyfixest"]:
        if own == formula:
            how = {"cluster": se} if se in DATA else {"se": se}
            fit = slopes(tb.tidy_fit(DATA, formula, weights=weights, **how))
            got = fit["estimate", "std_error", "p_value"].to_numpy()
            assert_allclose(got, expected, 1e-6, 1e-13, err_msg=f"{weights} {se}")
            assert fit["n_rows"][0] == n


@pytest.mark.parametrize("se", ["classical", "HC0", "HC1", "cluster"])
@pytest.mark.parametrize("route", [lambda boots: boots, plain])
def test_each_two_stage_fit_is_ivregs(se, route):
    boots = route(tb.bootstrap(DATA, 3, seed=1, cluster="unit"))
    fits = tb.fit_each(boots, "y ~ x + [d ~ z + z2]", weights="w", se=se, data=DATA)
    for column, name in [("estimate", "estimate"), ("std_error", se)]:
        assert_allclose(fits[column], np.ravel([fit[name] for fit in KNOWN["ivreg"]]))


@pytest.mark.parametrize("most_dummies", [64, 5, 0])
@pytest.mark.parametrize(
    "draw",
    [
        {},
        {"cluster": "unit"},
        {"cluster": "state", "method": "bayesian"},
        {"method": "block"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("formula", "effects", "instruments"),
    [
        (TWO_WAY, ["unit", "year"], ["d"]),
        ("y ~ x + d | firm + year", ["firm", "year"], ["d"]),
        ("y ~ x + [d ~ z + z2] | year + unit", ["unit", "year"], ["z", "z2"]),
        ("y ~ x + [d ~ z]", [], ["z"]),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_each_resample_is_a_dummy_variable_fit(
    formula, effects, instruments, draw, most_dummies, monkeypatch
):
    monkeypatch.setattr(absorbing, "MOST_DUMMIES", most_dummies)
    data = DATA.with_columns(pl.when(pl.int_range(pl.len()) % 17 != 3).then("x"))
    boots = tb.bootstrap(data, 3, seed=2, **draw)
    expected = [brute_force(r, effects, instruments, "w") for r in each_resample(boots)]
    for route in (boots, plain(boots)):
        fits = tb.fit_each(route, formula, weights="w", data=data, jackknife=False)
        assert_allclose(slopes(fits)["estimate"], np.ravel(expected), 1e-8)


@pytest.mark.parametrize("se", ["classical", "HC1", "HC3", "cluster"])
@pytest.mark.parametrize("formula", [TWO_WAY, "y ~ x + [d ~ z] | unit + year"])
@pytest.mark.parametrize("method", ["case", "bayesian"])
def test_each_resamples_se_is_that_of_a_fit_to_its_rows(
    se, formula, method, monkeypatch
):
    boots = tb.bootstrap(FULL, 3, seed=1, cluster="unit", method=method)
    fits = tb.fit_each(boots, formula, se=se, weights="w", jackknife=False)
    if method == "case":
        rows = each_resample(boots)[0].with_columns(unit="cluster_draw")
        how = {"cluster": "unit"} if se == "cluster" else {"se": se}
        once = tb.tidy_fit(rows, formula, weights="w", **how)
        assert_same_numbers(fits[:2, 1:6], once[:, :5])
    monkeypatch.setattr(absorbing, "MOST_DUMMIES", -1)
    slowly = tb.fit_each(boots, formula, se=se, weights="w", jackknife=False)
    assert_same_numbers(fits, slowly)


@pytest.mark.parametrize("se", ["classical", "HC0", "HC1", "HC2", "HC3"])
def test_robust_errors_are_those_of_the_dummies(se):
    expected = slopes(tb.tidy_fit(FULL, DUMMIES, se=se, weights="w"))
    assert_same_numbers(tb.tidy_fit(DATA, TWO_WAY, se=se, weights="w"), expected)


@pytest.mark.parametrize("cluster", [None, "unit", "year"])
@pytest.mark.parametrize("formula", [TWO_WAY, "y ~ x + [d ~ z] | unit"])
def test_the_acceleration_is_that_of_refitting(cluster, formula):
    fits = tb.fit_each(tb.bootstrap(FULL, 2, seed=1, cluster=cluster), formula)
    left_out = tb.fit_each(tb.jackknife(FULL, cluster=cluster), formula)
    changes = -left_out["estimate"].to_numpy().reshape(-1, 2)
    changes -= changes.mean(axis=0)
    expected = (changes**3).sum(axis=0) / 6 / (changes**2).sum(axis=0) ** 1.5
    assert_allclose(fits["acceleration"][:2], expected, 1e-7)


@pytest.mark.parametrize(
    ("draw", "se"),
    [
        ({"method": tb.Residual("rescale")}, "classical"),
        ({"method": tb.Wild(adjust="leverage")}, "HC3"),
        ({"method": "wild", "cluster": "unit"}, "HC0"),
    ],
)
@pytest.mark.filterwarnings("ignore:The residual bootstrap assumes")
def test_resampled_errors_are_those_of_the_dummies(draw, se):
    def fitted(formula, route=lambda boots: boots):
        boots = tb.bootstrap(FULL, 30, seed=1, formula=formula, **draw)
        return slopes(tb.fit_each(route(boots), formula, se=se, data=FULL))[:, :6]

    with warnings.catch_warnings(action="ignore"):
        expected = fitted(DUMMIES)
    assert_same_numbers(fitted(TWO_WAY), expected)
    assert_same_numbers(fitted(TWO_WAY, plain), expected)


def test_raw_residuals_of_a_short_panel_are_too_small_and_the_advice_mends_that():
    rng, unit = np.random.default_rng(1), np.arange(400) // 2
    data = {"unit": unit, "x": rng.normal(size=400), "y": rng.normal(size=400)}
    options = {"B": 1000, "seed": 1, "formula": "y ~ x | unit"}
    with pytest.warns(tb.TidybootWarning, match=r"29% too small.*adjust='rescale'"):
        tb.bootstrap(data, method="residual", **options)
    boots = tb.bootstrap(data, method=tb.Residual(adjust="rescale"), **options)
    assert_allclose(tb.summarize_terms(tb.fit_each(boots))["se_ratio"], 1, 0.07)


@pytest.mark.parametrize("cluster", [None, "unit", "state", "firm"])
def test_the_wild_test_is_that_of_the_dummies(cluster):
    ours, dummies = (
        tb.wild_test(FULL, formula, "d", cluster=cluster, B=199, seed=1)
        for formula in (TWO_WAY, DUMMIES)
    )
    assert_same_numbers(ours, dummies, 1e-6, ignore=["std_error", "statistic"])
    how = {"cluster": cluster} if cluster else {"se": "HC1"}
    assert_allclose(
        ours["statistic"], tb.tidy_fit(FULL, TWO_WAY, **how)["statistic"][1]
    )


@pytest.mark.parametrize("formula", [TWO_WAY, "y ~ x + [d ~ z] | unit + year"])
@pytest.mark.parametrize(
    "draw", [{}, {"cluster": "firm"}, {"method": "bayesian"}], ids=str
)
def test_every_way_to_absorb_an_effect_that_is_not_nested_agrees(
    formula, draw, monkeypatch
):
    boots, fits = tb.bootstrap(FULL, 8, seed=1, **draw), []
    for most_dummies in (64, 5, 0):
        monkeypatch.setattr(absorbing, "MOST_DUMMIES", most_dummies)
        fits.append(tb.fit_each(boots, formula, weights="w"))
        assert_same_numbers(fits[-1], fits[0])


def test_groups_are_fitted_apart():
    data = DATA.with_columns(half=pl.col("year") < 3)
    boots = tb.bootstrap(data, 2, seed=1, cluster="unit")
    fits = tb.fit_each(boots, TWO_WAY, by="half", se="cluster").filter(resample=1)
    for half in (False, True):
        once = tb.tidy_fit(data.filter(half=half), TWO_WAY, cluster="unit")
        own = fits.filter(half=half)["original_estimate", "original_se"]
        assert_allclose(own, once["estimate", "std_error"])


def test_the_studies_take_effects_and_instruments():
    table = tb.compare_methods(FULL, TWO_WAY, cluster="unit", B=50, seed=1)
    assert table["df_resid"].unique().to_list() == [FULL.height - 2 - 34 - 4]
    table = tb.compare_methods(FULL, "y ~ x + [d ~ z]", B=50, seed=1)
    assert set(table["method"]) == {"OLS", "HC3", "case", "jackboot"}
    study = tb.coverage_study(
        lambda rng: panel(seed=rng),
        {"d": 0.1},
        "y ~ x + [d ~ z] | unit + year",
        methods=["cluster", "case"],
        cluster="unit",
        n_datasets=30,
        B=99,
        seed=1,
    )
    assert (study["coverage"] > 0.8).all()
    ours, dummies = (
        tb.row_influence(FULL, f, B=30, seed=1)
        for f in ("y ~ x + d | year", "y ~ x + d + C(year)")
    )
    assert_same_numbers(ours, slopes(dummies))


def test_a_level_far_from_zero_costs_no_digits():
    far = DATA.with_columns(pl.col("x").round(3) + 2.0**30 * (1 + pl.col("unit") % 2))
    near = far.with_columns(pl.col("x") - 2.0**30 * (1 + pl.col("unit") % 2))
    assert_same_numbers(tb.tidy_fit(far, TWO_WAY), tb.tidy_fit(near, TWO_WAY))


def test_one_treated_unit_is_warned_of():
    formula = "y ~ I((unit == 5) * (year > 2)) | unit + year"
    with pytest.warns(tb.TidybootWarning, match="single cluster"):
        tb.tidy_fit(DATA, formula, cluster="unit")
    with pytest.warns(tb.TidybootWarning, match="single cluster"):
        tb.fit_each(tb.bootstrap(DATA, 20, seed=1, cluster="unit"), formula)


def test_a_weak_first_stage_is_warned_of_with_its_f():
    first = tb.tidy_fit(DATA, "d ~ x + w")["statistic"][2] ** 2
    robust = tb.tidy_fit(DATA, "d ~ x + w", se="HC0")["statistic"][2] ** 2
    with pytest.warns(tb.TidybootWarning, match=f"is {min(first, robust):.2g}, below"):
        tb.fit_each(tb.bootstrap(DATA, 5, seed=1), "y ~ x + [d ~ w]")


def test_permutations_within_units_take_their_effects():
    perms = tb.permute(FULL, "x", 5, seed=1, strata="unit")
    ours, dummies = (tb.fit_each(perms, f) for f in ("y ~ x | unit", "y ~ x + C(unit)"))
    assert_same_numbers(ours[:, :6], dummies[:, :6])


BOOTS = tb.bootstrap(DATA, 5, seed=1)
IV = "y ~ x + [d ~ z]"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tb.fit_each(BOOTS, "y ~ state | unit"), "absorb 'state'"),
        (lambda: tb.tidy_fit(DATA, "y ~ I(unit/7 + year) | unit + year"), "absorb"),
        (lambda: tb.tidy_fit(DATA, "y ~ x + I(x + 1e3*unit) | unit"), "absorb 'x', "),
        (lambda: tb.fit_each(BOOTS, TWO_WAY, model="lad"), r"C\(unit\)"),
        (
            lambda: tb.fit_each(BOOTS, "I(y > 0) ~ x | unit", model="logit"),
            "Only least",
        ),
        (lambda: tb.fit_each(BOOTS, IV, model="huber"), "Leave `model` out"),
        (lambda: tb.predict_each(BOOTS, TWO_WAY, DATA[:1]), "needs the effects"),
        (
            lambda: tb.predict_each(BOOTS, IV, DATA[:1], kind="observation"),
            "instruments",
        ),
        (lambda: tb.bootstrap(DATA, 5, method="wild", formula=IV), "method='case'"),
        (lambda: tb.compare_methods(DATA, IV, methods="wild_test"), "Call tb.wild"),
        (lambda: tb.breusch_pagan(DATA, IV), "instruments"),
        (lambda: tb.bias_test(DATA, TWO_WAY), "Only least"),
        (lambda: tb.tidy_fit(DATA, TWO_WAY, se="newey-west"), "cluster="),
        (lambda: tb.permute(DATA, "x", formula=IV), "instruments"),
        (lambda: tb.tidy_fit(DATA, "y ~ [x + d ~ z]"), "1 more instrument"),
        (lambda: tb.tidy_fit(DATA, "y ~ [d ~ state] | unit"), "1 more instrument"),
        (lambda: tb.tidy_fit(DATA, "y ~ d + [d ~ z]"), "its own instrument"),
        (lambda: tb.tidy_fit(DATA, "y ~ x + d | x + z"), "ivreg"),
        (lambda: tb.tidy_fit(DATA, "y ~ x | unit | d ~ z"), "square brackets"),
        (lambda: tb.tidy_fit(DATA, "y ~ [d ~ z] + [x ~ z2]"), "one pair"),
        (lambda: tb.tidy_fit(DATA, "y ~ x + (1 | unit)"), "mixedlm"),
        (lambda: tb.tidy_fit(DATA, "y ~ x | log(unit)"), "as a column first"),
        (lambda: tb.tidy_fit(DATA, "y ~ x | Unit"), "Did you mean 'unit'"),
        (lambda: tb.tidy_fit(DATA, "y ~ 1 | unit"), "no terms before the bar"),
        (lambda: tb.tidy_fit(DATA, "y ~ x | unit:year"), "alone in a level"),
    ],
)
def test_what_cannot_be_done_is_a_clear_error(call, words):
    with pytest.raises(tb.InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("written", "plainly"),
    [
        ("y ~ 0 + x + C(firm) | C(unit)", "y ~ x + C(firm) | unit"),
        ("y ~ x | unit + state^year", "y ~ x | unit + state:year"),
        ("y ~ [d ~ z] + x - 1", "y ~ 0 + [d ~ z] + x"),
        (
            "y ~ . - w - z2 - state + [d ~ z] | unit + year + firm",
            "y ~ x + [d ~ z] | unit + year + firm",
        ),
    ],
)
def test_other_spellings_mean_the_same(written, plainly):
    assert_same_numbers(tb.tidy_fit(DATA, written), tb.tidy_fit(DATA, plainly))
