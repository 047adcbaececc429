from fractions import Fraction

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import (
    EVIDENCE,
    assert_matches,
    assert_same_numbers,
    each_resample,
    plain,
    sample,
    statsmodels_fit,
)
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb
from tidyboot.algebra import products
from tidyboot.models.estimates import two_sided_p

FORMULA = "y ~ x * g + z"
DESIGNS = {
    "case": {},
    "strata": {"strata": "region"},
    "cluster": {"cluster": "school"},
    "both": {"cluster": "school", "strata": "region"},
    "jackboot": {"method": "jackboot"},
    "block": {"method": "block"},
    "bayesian": {"method": "bayesian", "cluster": "school"},
    "smoothed": {"method": tb.Smoothed(columns=["y", "x"])},
    "residual": {"method": "residual", "formula": FORMULA},
    "wild": {"method": "wild", "formula": FORMULA, "cluster": "school"},
}


@pytest.mark.filterwarnings("ignore:The strata have so few")
@pytest.mark.parametrize("se", ["classical", "HC1", "HC3", "cluster"])
@pytest.mark.parametrize("name", DESIGNS)
def test_both_routes_equal_statsmodels(name, se):
    data, design = sample(), DESIGNS[name]
    boots = tb.bootstrap(data, 40, seed=1, **design)
    weights = None if "formula" in design else "w"
    if se == "cluster" and "cluster" not in design:
        with pytest.raises(tb.InputError, match="needs resamples of clusters"):
            tb.fit_each(boots, FORMULA, se=se)
        return
    fits = tb.fit_each(boots, FORMULA, weights=weights, se=se)
    # statsmodels would square Bayesian weights; the contract test checks those SEs.
    is_comparable = name != "bayesian" or se == "classical"
    for k, rows in enumerate(each_resample(boots)[: 2 * is_comparable], start=1):
        assert_matches(
            fits.filter(resample=k), statsmodels_fit(rows, FORMULA, weights, se)
        )
    original = data.with_columns(cluster_draw="school")
    for column, kind in [("original_se", se), ("ols_se", "classical")]:
        expected = statsmodels_fit(original, FORMULA, weights, kind).bse
        assert_allclose(fits[column][:7], expected[fits["term"][:7].to_list()])
    from_rows = tb.fit_each(plain(boots), FORMULA, weights=weights, se=se, data=data)
    unknown = ("acceleration", "n_units", *EVIDENCE) if name == "block" else ()
    if name in ("jackboot", "smoothed", "residual", "wild"):
        unknown = ("method",)
    assert_same_numbers(from_rows, fits, ignore=unknown)


@pytest.mark.parametrize("name", ["case", "cluster", "bayesian", "smoothed"])
def test_by_groups_with_gaps_equal_statsmodels(name):
    data = sample(160).with_columns(z=pl.when(pl.col("w") < 1.8).then("z"))
    boots = tb.bootstrap(data, 40, seed=1, **DESIGNS[name])
    se = "classical" if name == "bayesian" else "HC1"
    with pytest.warns(tb.TidybootWarning, match="missing values") as caught:
        fits = tb.fit_each(boots, "y ~ x + z", by="g", weights="w", se=se)
    assert len(caught) == 1
    summary = tb.summarize_terms(fits)
    assert summary["g"].to_list() == [*"aaabbbccc"]
    for group in "abc":
        rows = each_resample(boots)[3].filter(g=group).drop_nulls()
        expected = statsmodels_fit(rows, "y ~ x + z", "w", se)
        assert_matches(fits.filter(resample=4, g=group), expected)
        original = statsmodels_fit(data.filter(g=group).drop_nulls(), "y ~ x + z", "w")
        assert_allclose(summary.filter(g=group)["estimate"], original.params)
        assert summary.filter(g=group)["n_rows"][0] == original.nobs


@pytest.mark.parametrize("widest", [2, 40])
@pytest.mark.parametrize(("name", "se"), [("case", "HC3"), ("cluster", "cluster")])
def test_the_routes_for_large_designs_give_the_same_fits(monkeypatch, widest, name, se):
    formula = "y ~ poly(x, 3) * g + poly(z, 3) * w"
    boots = tb.bootstrap(sample(300), 5, seed=1, **DESIGNS[name])
    expected = tb.fit_each(boots, formula, se=se)
    monkeypatch.setattr(products, "_LARGEST_TABLE", 0)
    monkeypatch.setattr(products, "WIDEST_FOR_TABLE", widest)
    assert_same_numbers(tb.fit_each(boots, formula, se=se), expected)


def test_a_wide_design_equals_statsmodels():
    boots = tb.bootstrap(sample(600).with_columns(k=np.arange(600) % 30), 3, seed=1)
    expected = statsmodels_fit(each_resample(boots)[0], "y ~ x + C(k)")
    assert_matches(tb.fit_each(boots, "y ~ x + C(k)").filter(resample=1), expected)


@pytest.mark.parametrize("design", [{}, {"cluster": "school"}])
def test_a_long_design_of_dummies_equals_statsmodels(design):
    levels = np.minimum(np.random.default_rng(1).integers(60, size=6000), 44)
    data, formula = (
        sample(6000).with_columns(pl.col("x") + 1e3, k=levels),
        "y ~ x + g + C(k)",
    )
    boots = tb.bootstrap(data, 3, seed=1, **design)
    expected = statsmodels_fit(each_resample(boots)[0], formula, "w")
    assert_matches(
        tb.fit_each(boots, formula, weights="w").filter(resample=1), expected
    )


def exact_least_squares(X, y):
    rows = [[Fraction(v) for v in row] for row in np.column_stack([X, y]).tolist()]
    p = X.shape[1]
    system = [[sum(r[i] * r[j] for r in rows) for j in range(p + 1)] for i in range(p)]
    for i in range(p):
        system[i] = [v / system[i][i] for v in system[i]]
        for k in set(range(p)) - {i}:
            system[k] = [
                a - system[k][i] * b for a, b in zip(system[k], system[i], strict=True)
            ]
    return [float(row[-1]) for row in system]


@pytest.mark.parametrize("case", ["longley", "far from zero", "scales apart"])
def test_badly_conditioned_data_keeps_its_digits(case):
    data = {
        "longley": lambda: pl.from_pandas(sm.datasets.longley.load_pandas().data),
        "far from zero": lambda: sample(30).select("y", pl.col("x") + 1e9, "z"),
        "scales apart": lambda: sample(30).select(
            "y", pl.col("x") * 1e6, pl.col("z") / 1e6
        ),
    }[case]()
    response, *predictors = data.columns
    boots = tb.bootstrap(data, 12, seed=1)
    shuffled = plain(boots).drop("source_row")
    for frame in (boots, shuffled):
        fits = tb.fit_each(frame, f"{response} ~ .", data=data)
        for k, rows in enumerate(each_resample(boots), start=1):
            X = np.column_stack([np.ones(rows.height), rows[predictors]])
            exact = exact_least_squares(X, rows[response].to_numpy())
            assert_allclose(fits.filter(resample=k)["estimate"], exact, rtol=1e-9)


def test_a_resample_without_a_huge_outlier_keeps_its_digits():
    data = sample(20).select("y", "x")
    data[0, "x"], data[1, "y"] = 1e9, 1e9
    boots = tb.bootstrap(data, 30, seed=1)
    fits = tb.fit_each(boots, "y ~ x")
    for k, rows in enumerate(each_resample(boots), start=1):
        line = stats.linregress(rows["x"], rows["y"])
        assert_allclose(
            fits.filter(resample=k)["estimate", "std_error"].row(1),
            [line.slope, line.stderr],
            rtol=1e-7,
        )


@pytest.mark.parametrize("model", ["ols", "lad", "poisson"])
@pytest.mark.parametrize("rare", ["a", "z"])
def test_only_the_non_estimable_terms_are_null(rare, model):
    data = sample(40).with_columns(g=pl.Series([rare] + ["m", "n", "o"] * 13))
    boots = tb.bootstrap(data, 50, seed=1)
    with pytest.warns(tb.TidybootWarning, match="rare factor level") as caught:
        fits = tb.fit_each(boots, "y ~ x + g", model=model)
    lacking = [rows for rows in each_resample(boots) if rare not in rows["g"]]
    assert len(caught) == 1
    assert f"in {len(lacking)}" in str(caught[0].message)
    lost = ["g[T.z]"] if rare == "z" else ["Intercept", "g[T.m]", "g[T.n]", "g[T.o]"]
    for term, count in tb.summarize_terms(fits, level=0.5)[
        "term", "n_resamples"
    ].rows():
        assert count == 50 - len(lacking) * (term in lost)
    kept = fits.filter(resample=lacking[0]["resample"][0], term="x")
    alone = tb.tidy_fit(lacking[0], "y ~ x + g", model=model).filter(term="x")
    assert kept["estimate"][0] == pytest.approx(alone["estimate"][0])
    if model == "ols":
        assert kept["std_error"][0] == pytest.approx(
            statsmodels_fit(lacking[0], "y ~ x + g").bse["x"]
        )


def test_transforms_are_learnt_from_the_original_sample():
    data = sample()
    boots = tb.bootstrap(data, 40, seed=1)
    rows = each_resample(boots)[0]
    scaled = rows.with_columns((pl.col("x") - data["x"].mean()) / data["x"].std())
    for frame in (boots, plain(boots).drop("source_row")):
        fits = tb.fit_each(frame, "y ~ scale(x)", data=data)
        assert_allclose(fits["estimate"][:2], statsmodels_fit(scaled, "y ~ x").params)


def test_the_original_is_rebuilt_after_edits_that_allow_it():
    data = sample()
    edited = (
        tb.bootstrap(data, 60, seed=1)
        .with_columns(v=pl.col("x") ** 2)
        .filter(pl.col("z") > 0)
    )
    fits = tb.fit_each(edited.sample(fraction=1, shuffle=True, seed=1), "y ~ v")
    original = data.with_columns(v=pl.col("x") ** 2).filter(pl.col("z") > 0)
    assert_allclose(
        fits["original_estimate"][:2], statsmodels_fit(original, "y ~ v").params
    )
    assert_matches(
        fits.filter(resample=1), statsmodels_fit(each_resample(edited)[0], "y ~ v")
    )
    with pytest.warns(tb.TidybootWarning, match="No resample holds"):
        tb.fit_each(edited, "y ~ x", data=data)


@pytest.mark.parametrize(
    "edit",
    [
        lambda b: b.drop("source_row"),
        lambda b: b.filter(pl.col("resample") <= 12),
        lambda b: b.with_columns(pl.col("x") - pl.col("x").mean().over("resample")),
    ],
)
def test_without_an_original_the_se_is_still_given(edit):
    edited = edit(tb.bootstrap(sample(), 50, seed=1))
    with pytest.warns(tb.TidybootWarning, match="data=") as caught:
        fits = tb.fit_each(edited, "y ~ x")
    assert len(caught) == 1
    slopes = [np.polyfit(rows["x"], rows["y"], 1)[0] for rows in each_resample(edited)]
    row = tb.summarize_terms(fits, level=0.5).row(1, named=True)
    assert row["estimate"] is row["ols_se"] is None
    assert row["boot_se"] == pytest.approx(np.std(slopes, ddof=1))


def test_resamples_made_elsewhere_keep_their_names():
    data = sample()
    parts = [
        data.sample(80, with_replacement=True, seed=k).with_columns(
            resample=pl.lit(f"B{k}")
        )
        for k in range(3)
    ]
    fits = tb.fit_each(pl.concat(parts).to_pandas(), "y ~ x", data=data)
    assert_matches(fits.filter(resample="B2"), statsmodels_fit(parts[2], "y ~ x"))


def test_rows_of_zero_weight_are_left_out():
    data = sample().with_columns(w=pl.when(pl.col("z") > 1).then(0).otherwise("w"))
    expected = statsmodels_fit(data.filter(pl.col("w") > 0), "y ~ x", "w")
    assert_matches(tb.tidy_fit(data, "y ~ x", weights="w"), expected)


@pytest.mark.parametrize("df", [1, 2, 45, 5000, 10**7])
def test_tabulated_p_values_equal_scipy(df):
    t = np.random.default_rng(1).uniform(-20, 20, 5000)
    assert_allclose(
        two_sided_p(t, np.full(5000, float(df))), 2 * stats.t.sf(abs(t), df), rtol=1e-10
    )


def test_p_values_with_their_own_degrees_of_freedom_equal_scipys():
    sizes = np.r_[0, np.geomspace(1e-6, 37, 300), np.inf, np.nan]
    t, df = np.meshgrid(sizes, [1, 7.5, 24, 25, 26, 40, 99, 1000, 1e7, np.inf, np.nan])
    assert_allclose(two_sided_p(-t, df), 2 * stats.t.sf(t, df), rtol=1e-10)
