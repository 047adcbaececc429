"""Separation loses only what has no finite estimate, and its errors name the cause."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import tidyboot as tb
from tidyboot.algebra.sample import Sample
from tidyboot.models.solver import Problem

pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")

FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
CALLABLES = {
    "binomial": lambda f, d: smf.glm(f, d, family=sm.families.Binomial()),
    "counts": lambda f, d: smf.glm(f, d, family=sm.families.Poisson()),
    "logit": smf.logit,
    "probit": smf.probit,
    "poisson": smf.poisson,
    "negativebinomial": smf.negativebinomial,
    "gee": lambda f, d: smf.gee(f, "unit", d, family=sm.families.Binomial()),
}


def with_rare_level(level="c", events=1, n=120):
    rng = np.random.default_rng(3)
    g, x = np.r_[[level] * 6, rng.choice(["b", "d"], n - 6)], rng.normal(size=n)
    y = np.r_[np.arange(6) < events, rng.logistic(size=n - 6) < 0.7 * x[6:]]
    return pl.DataFrame({"g": g, "x": x, "y": y * 1, "unit": np.arange(n) // 2})


def slope_of(rows, model):
    """Fit the rows of the levels that have events, with statsmodels."""
    top = pl.col("y").max().over("g")
    varies = top > (0 if model == "poisson" else pl.col("y").min().over("g"))
    kept = rows.filter(varies).to_pandas()
    fit = smf.glm("y ~ x + g", kept, family=FAMILIES[model]).fit(tol=1e-12)
    return fit.params["x"], fit.bse["x"], fit.deviance


@pytest.mark.parametrize(
    ("model", "level", "options", "is_plain"),
    [
        ("logit", "c", {}, False),
        ("logit", "a", {}, True),
        ("probit", "c", {"cluster": "unit"}, False),
        ("poisson", "a", {}, False),
    ],
)
def test_other_terms_are_the_fit_to_the_other_rows(model, level, options, is_plain):
    boots = tb.bootstrap(with_rare_level(level), 12, seed=1, **options)
    each = boots.partition_by("resample")
    given = pl.concat(each) if is_plain else boots
    with pytest.warns(tb.TidybootWarning, match="was separated") as heard:
        fits = tb.fit_each(given, "y ~ x + g", model=model, glance=True)
    assert "estimate of x" not in str(heard[0].message)
    slopes, deviances = fits.filter(term="x"), fits.filter(term="deviance")
    found = np.c_[slopes["estimate"], slopes["std_error"], deviances["estimate"]]
    assert_allclose(found, [slope_of(rows, model) for rows in each], rtol=1e-5)
    lost = fits.filter(term="Intercept" if level == "a" else "g[T.c]")["estimate"]
    no_events = [rows.filter(g=level)["y"].sum() == 0 for rows in each]
    assert lost.is_null().to_list() == no_events
    assert any(no_events)


@pytest.mark.parametrize("model", ["logit", smf.poisson])
def test_a_level_without_events_is_predicted_to_have_none(model):
    boots = tb.bootstrap(with_rare_level(), 12, seed=1)
    new = {"x": [0.3], "g": ["c"]}
    found = tb.predict_each(
        boots, "y ~ x + g", new_data=new, model=model, jackknife=False
    )["estimate"]
    own = [rows.filter(g="c")["y"] for rows in boots.partition_by("resample")]
    assert (found == 0).to_list() == [y.sum() == 0 if len(y) else None for y in own]


def end_of(combination, signed_rows):
    """Find by linear programming whether every separating path moves it one way."""
    zeros = np.zeros(len(signed_rows))
    low, high = (
        linprog(way * combination, -signed_rows, zeros, bounds=(-1, 1)).fun < -1e-7
        for way in (1, -1)
    )
    return {(0, 0): 0, (0, 1): np.inf, (1, 0): -np.inf, (1, 1): np.nan}[low, high]


@pytest.mark.parametrize("copies", [True, False])
def test_infinite_combinations_agree_with_linear_programming(copies):
    rng = np.random.default_rng(5)
    x, g = rng.normal(size=24), np.arange(24) % 3
    X = np.c_[np.ones(24), x, g == 1, g == 2, x * (g == 2)]
    y = (x + 2 * rng.normal(size=24) > 0) * 1.0
    wanted = np.r_[X[:4], np.eye(5)[1:]]
    sample = Sample(X, y, np.ones(24), np.zeros(24))
    model = tb.GLM(sm.families.Binomial())
    solver = Problem(model, sample, list("abcde"), combinations=wanted).solver()
    counts = rng.poisson(0.8, (14, 24)) * (1 if copies else rng.uniform(1, 2, (14, 24)))
    found = solver.reweighted(counts, copies=copies).estimate
    signed = X * (2 * y - 1)[:, None]
    expected = [[end_of(c, signed[own > 0]) for c in wanted] for own in counts]
    assert_allclose(np.where(np.isfinite(found), 0, found), expected)
    assert np.isinf(found).any()
    assert np.isnan(found).any()


@pytest.mark.parametrize("level", ["a", "c"])
def test_the_error_names_the_level_and_its_advice_works(level):
    data = with_rare_level(level, events=0)
    with pytest.raises(tb.FitError, match=f"always 0 where g is '{level}' .6 rows"):
        tb.tidy_fit(data, "y ~ x + g", model="logit")
    fit = tb.tidy_fit(data.filter(pl.col("g") != level), "y ~ x + g", model="logit")
    assert_allclose(fit.filter(term="x")["estimate"], slope_of(data, "logit")[0])
    merged = data.with_columns(pl.col("g").replace(level, "b"))
    assert tb.tidy_fit(merged, "y ~ x + g", model="logit")["std_error"].max() < 1


def test_the_error_names_a_cell_or_a_number():
    data = with_rare_level(events=2).with_columns(
        h=pl.int_range(120) % 2 * (pl.int_range(120) != 1),
        dose=pl.col("y") * pl.col("x").clip(0),
    )
    with pytest.raises(tb.FitError, match=r"where g is 'c' and h is 1 \(2 rows"):
        tb.tidy_fit(data, "y ~ x + g * h", model="logit")
    with pytest.raises(tb.FitError, match=r": 'dose' can tell 'y'"):
        tb.tidy_fit(data, "y ~ g + dose + x", model="logit")
    assert tb.tidy_fit(data, "y ~ g + x", model="logit")["std_error"].max() < 2


@pytest.mark.parametrize("name", CALLABLES)
def test_a_callable_is_checked_for_separation(name):
    with pytest.raises(tb.FitError, match="always 0 where g is 'c'"):
        tb.tidy_fit(with_rare_level(events=0), "y ~ x + g", model=CALLABLES[name])


def test_separation_is_reported_even_if_the_other_rows_do_not_converge():
    def hasty(formula, data):
        return smf.logit(formula, data).fit(maxiter=1, disp=0)

    with pytest.raises(tb.FitError, match="always 0 where g is 'c'"):
        tb.tidy_fit(with_rare_level(events=0), "y ~ x + g", model=hasty)


@pytest.mark.parametrize("name", ["binomial", "logit", "gee"])
def test_a_callable_loses_the_same_terms(name):
    boots = tb.bootstrap(with_rare_level(), 6, seed=1)
    with pytest.warns(tb.TidybootWarning, match="was separated"):
        found = tb.fit_each(boots, "y ~ x + g", model=CALLABLES[name], jackknife=False)
    expected = tb.fit_each(boots, "y ~ x + g", model="logit")
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-4)
