"""`rebuild=True`, and what is said of terms that are computed only once."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import plain
from numpy.testing import assert_allclose

import tidyboot as tb

rng = np.random.default_rng(1)
z, v, e, u = rng.normal(size=(4, 60))
DATA = pl.DataFrame(
    {
        "z": z,
        "x": 2 + z + v,
        "y": z + 3 * v + e,
        "u": u,
        "w": rng.uniform(0.5, 2, 60),
        "firm": np.arange(60) // 4,
        "year": np.arange(60) % 4,
        "g": np.resize(["a", "b"], 60),
    }
)
BOOTS = tb.bootstrap(DATA, 20, seed=1)
STANDARDIZED = "scale(y) ~ scale(x)"


def residual(a, z):
    return a - np.polyval(np.polyfit(z, a, 1), z)


def of(fits, term, column="estimate"):
    return fits.filter(pl.col("term") == term)[column].to_numpy()


@pytest.mark.parametrize("route", ["eager", "plain", "workers"])
def test_a_control_function_equals_two_stage_least_squares(route):
    boots, data = (plain(BOOTS), DATA) if route == "plain" else (BOOTS, None)
    n_jobs = 2 if route == "workers" else 1
    formula = "y ~ x + residual(x, z)"
    fits = tb.fit_each(boots, formula, rebuild=True, data=data, n_jobs=n_jobs)
    right = tb.fit_each(BOOTS, "y ~ [x ~ z]")
    for column in ("estimate", "original_estimate", "acceleration", "jackknife_se"):
        assert_allclose(of(fits, "x", column), of(right, "x", column))


def test_a_standardized_slope_is_the_correlation_within_each_group():
    fits = tb.fit_each(BOOTS, STANDARDIZED, rebuild=True, by="g", inner=3)
    right = tb.map_each(BOOTS, r=pl.corr("x", "y"), by="g", inner=3)
    for column in ("estimate", "original_estimate", "acceleration", "inner_rank"):
        assert_allclose(of(fits, "scale(x)", column), of(right, "r", column))
    assert fits["fit_note"].is_null().all()
    assert set(fits["term"]) == {"scale(x)"}


def test_an_intercept_that_is_zero_in_the_original_alone_is_kept():
    boots = tb.bootstrap(DATA.with_columns(pl.col.x - pl.col.x.mean()), 5, seed=1)
    assert of(tb.fit_each(boots, "scale(y) ~ x", rebuild=True), "Intercept").std() > 0


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | firm + year", {"weights": "w", "se": "cluster"}),
        ("y ~ x | firm", {}),
        ("y ~ x + I(u * outside)", {"se": "cluster"}),
        ("y ~ x * g", {"glance": True, "derive": {"twice": 2 * pl.col("x")}}),
        ("I(y > 0) ~ u", {"model": "logit"}),
    ],
)
def test_it_changes_nothing_if_no_term_uses_other_rows(formula, options):
    outside = z  # noqa: F841
    boots = tb.bootstrap(DATA, 10, cluster="firm", seed=1)
    fits = tb.fit_each(boots, formula, rebuild=True, **options)
    right = tb.fit_each(boots, formula, **options)
    for column in ("estimate", "std_error", "p_value", "acceleration"):
        assert_allclose(fits[column], right[column], rtol=1e-5)


def test_a_resample_without_the_baseline_loses_the_contrasts_and_warns_once():
    data = DATA.with_columns(g=pl.Series(["a", "a", *["b", "c"] * 29]))
    boots = tb.bootstrap(data, 40, seed=1)
    with pytest.warns(tb.TidybootWarning, match="gave no estimate") as caught:
        fits = tb.fit_each(boots, "y ~ scale(x) + g", rebuild=True)
    lacks = boots.group_by("resample", maintain_order=True).agg(pl.col.g.ne("a").all())
    assert len(caught) == 1
    assert np.isnan(of(fits, "g[T.c]")).tolist() == lacks["g"].to_list()
    assert not np.isnan(of(fits, "scale(x)")).any()


def test_predictions_use_each_resamples_own_knots_and_means():
    formula, new = "y ~ bs(x, df=4) + center(z)", {"x": [1.0, 2.0], "z": [0.0, 1.0]}
    fits = tb.predict_each(BOOTS, formula, new, rebuild=True)
    first = BOOTS.filter(pl.col("resample") == 1).select("x", "y", "z")
    own = tb.predict_each(tb.bootstrap(first, 2, seed=1), formula, new)
    assert_allclose(fits["estimate"][:2], own["original_estimate"][:2])
    with pytest.raises(tb.InputError, match="even with rebuild=True"):
        tb.predict_each(BOOTS, "y ~ I(x.rank())", new, rebuild=True)
    with pytest.raises(tb.InputError, match="is for kind='mean'"):
        tb.predict_each(BOOTS, formula, new, rebuild=True, kind="observation")


def test_the_advice_for_permutations_works():
    shuffles, formula = tb.permute(DATA, "x", 5, seed=1), "y ~ residual(x, u)"
    with pytest.raises(tb.InputError, match="rebuild=True"):
        tb.fit_each(shuffles, formula)
    right = [
        np.polyfit(residual(*rows["x", "u"].to_numpy().T), rows["y"], 1)[0]
        for rows in shuffles.partition_by("resample")
    ]
    fits = tb.fit_each(shuffles, formula, rebuild=True)
    assert_allclose(of(fits, "residual(x, u)"), right)


@pytest.mark.parametrize("term", ["residual(x, z)", "I(x - x.mean())", "I(x.rank())"])
def test_a_frozen_estimate_warns_where_the_rows_vary(term):
    with pytest.warns(tb.TidybootWarning, match="rebuild=True") as caught:
        tb.fit_each(BOOTS, f"y ~ {term}")
    assert [term in str(each.message) for each in caught] == [True]
    with pytest.warns(tb.TidybootWarning, match="method='case'"):
        tb.fit_each(tb.bootstrap(DATA, 20, method="bayesian", seed=1), f"y ~ {term}")
    tb.tidy_fit(DATA, f"y ~ {term}")
    tb.fit_each(tb.bootstrap(DATA, 20, method="wild", formula=f"y ~ {term}", seed=1))


@pytest.mark.parametrize(
    ("formula", "noted"),
    [
        ("y ~ scale(x) + z", ["scale(x)"]),
        ("scale(y) ~ x + z", ["x", "z"]),
        ("y ~ center(x) * z + u", ["z"]),
        ("y ~ center(x) * g", ["g[T.b]"]),
        ("y ~ center(x) + I(center(x)**2)", ["center(x)"]),
        ("center(y) ~ center(x) + scale(z, scale=False)", []),
        ("y ~ center(x) + center(x):year | firm + year", []),
        ("y ~ bs(x, knots=[2]) + poly(z, 2) + C(g) + np.exp(u)", []),
    ],
)
def test_only_the_terms_that_standardizing_moves_get_a_note(formula, noted):
    fits = tb.fit_each(BOOTS, formula).filter(pl.col("resample") == 1)
    assert fits.drop_nulls("fit_note")["term"].to_list() == noted


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
@pytest.mark.parametrize("model", ["logit", "poisson", smf.logit])
def test_a_separated_resample_loses_only_that_levels_term(model):
    row = pl.int_range(60)
    data = DATA.with_columns(
        rare=row < 4, hit=pl.when(row < 4).then(row % 2).otherwise(pl.col("u") > 0)
    )
    boots = tb.bootstrap(data, 8, seed=1)
    once, afresh = (
        tb.fit_each(
            boots, "hit ~ z + rare", model=model, rebuild=rebuild, jackknife=False
        )
        for rebuild in (False, True)
    )
    assert np.isnan(of(afresh, "rare[T.True]")).any()
    assert np.isfinite(of(afresh, "z")).all()
    assert_allclose(afresh["estimate"], once["estimate"], atol=1e-6)


@pytest.mark.parametrize("rebuild", [False, True])
def test_zeros_are_named_as_a_cause_of_loss_beside_absorbed_effects(rebuild):
    row = pl.int_range(60)
    data = DATA.with_columns(on=row < 20, n=((row == 0) | (row >= 20)) * (1 + row % 3))
    boots = tb.bootstrap(data, 8, seed=1)
    with pytest.warns(tb.TidybootWarning, match="responses that are all 0"):
        fits = tb.fit_each(boots, "n ~ z + on | year", model="poisson", rebuild=rebuild)
    assert np.isfinite(of(fits, "z")).all()
