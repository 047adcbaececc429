"""Poisson regression with absorbed effects, against statsmodels with dummies."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.models.glm import absorbing

FORMULA = "y ~ x + z + offset(log(t)) | unit + year"


def panel(units=16, years=5):
    """Counts so low that resamples often have more levels that are all zeros."""
    rng = np.random.default_rng(4)
    unit, year = np.divmod(np.arange(units * years), years)
    x, z = rng.normal(size=(2, len(unit)))
    t, w = rng.uniform(0.5, 2, (2, len(unit)))
    y = rng.poisson(t * np.exp(0.4 * x + rng.normal(size=units)[unit])) * (unit > 1)
    y[year == 0] = 2 * (unit[year == 0] == 5)
    return pl.DataFrame(
        {"y": y, "x": x, "z": z, "t": t, "w": w, "unit": unit, "year": year}
    )


def with_dummies(rows, unit="unit", weights=None, terms=("x", "z"), **options):
    effects = unit, "year"
    rows = pl.DataFrame(rows.to_dict()).filter(
        pl.col("y").sum().over(name) > 0 for name in effects
    )
    first, second = (
        rows[name].to_numpy()[:, None] == np.unique(rows[name]) for name in effects
    )
    X = np.hstack([rows.select(terms).to_numpy(), first, second[:, 1:]])
    return sm.GLM(
        rows["y"].to_numpy(),
        X,
        sm.families.Poisson(),
        exposure=rows["t"].to_numpy(),
        var_weights=weights and rows[weights].to_numpy(),
    ).fit(tol=1e-13, **options)


@pytest.mark.parametrize("cluster", ["unit", None])
@pytest.mark.parametrize("in_blocks", [True, False])
def test_each_resample_equals_a_fit_with_dummies(cluster, in_blocks, monkeypatch):
    if not in_blocks:
        monkeypatch.setattr(absorbing, "_MOST_CELLS_PER_ROW", 0)
    boots = tb.bootstrap(panel(30), 8, cluster=cluster, seed=1)
    fits = tb.fit_each(
        boots, FORMULA, model="poisson", weights="w", glance=True, jackknife=False
    )
    for k in range(1, 9):
        unit = "cluster_draw" if cluster else "unit"
        expected = with_dummies(boots.filter(resample=k), unit, "w")
        own = fits.filter(resample=k)
        assert_allclose(
            own["estimate"], [*expected.params[:2], expected.deviance], 1e-7
        )
        assert_allclose(own["std_error"][:2], expected.bse[:2], 1e-6)


def test_robust_errors_equal_the_sandwich_with_dummies():
    data = panel()
    fit = tb.tidy_fit(data, FORMULA, model="poisson", se="HC0")
    expected = with_dummies(data, cov_type="HC0")
    assert_allclose(fit["estimate"], expected.params[:2], 1e-8)
    assert_allclose(fit["std_error"], expected.bse[:2], 1e-6)


def test_clustered_errors_count_a_nested_effect_once():
    data = panel().filter(pl.col("y").sum().over("unit") > 0)
    n, variances = data.height, []
    for groups in data["unit"].to_numpy(), data["year"].to_numpy(), np.arange(n):
        options = {"groups": groups, "use_correction": False}
        fit, G = (
            with_dummies(data, cov_type="cluster", cov_kwds=options),
            len({*groups}),
        )
        variances.append(fit.bse[:2] ** 2 * G / (G - 1) * (n - 1))
    one_way = tb.tidy_fit(panel(), FORMULA, model="poisson", cluster="unit")
    assert_allclose(one_way["std_error"] ** 2, variances[0] / (n - 7), 1e-6)
    both = {"cluster": ["unit", "year"], "se": "two-way"}
    two_way = tb.tidy_fit(panel(), FORMULA, model="poisson", **both)
    expected = (variances[0] + variances[1] - variances[2]) / (n - 3)
    assert_allclose(two_way["std_error"] ** 2, expected, 1e-6)


def test_units_of_zeros_are_counted():
    data = panel()
    empty = data.group_by("unit").agg(pl.col("y").sum()).filter(y=0).height
    boots = tb.bootstrap(data, 50, cluster="unit", seed=1)
    fits = tb.fit_each(
        boots, FORMULA, model="poisson", derive={"gap": pl.col("x") - pl.col("z")}
    )
    for table in tb.summarize_terms(fits), tb.tidy_fit(data, FORMULA, model="poisson"):
        assert set(table["n_rows"]) == {80 - 5 * empty}
        assert f"always 0 in {empty} levels of 'unit'" in str(table)


def test_a_term_that_singles_out_zeros_spares_the_others():
    data = panel().with_columns(z=((pl.col("y") == 0) & (pl.col("x") > 0.5)) * 1.0)
    with pytest.warns(tb.TidybootWarning, match="no finite estimate of 'z'"):
        fit = tb.tidy_fit(data, FORMULA, model="poisson")
    expected = with_dummies(data.filter(z=0), terms=["x"]).params[0]
    assert fit["estimate"].to_list() == [pytest.approx(expected), None]


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (pl.col("y") - 1, {}, "0 or more"),
        (pl.col("y") * 0, {}, "0 in every row"),
        (pl.col("y"), {"se": "newey-west"}, "Use cluster="),
        (pl.col("y") > 0, {"model": "logit"}, "least squares and model='poisson'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model fits")
def test_refusals(y, options, words):
    data, options = panel().with_columns(y=y), {"model": "poisson"} | options
    with pytest.raises((tb.InputError, tb.FitError), match=words):
        tb.tidy_fit(data, "y ~ x | unit", **options)


def test_dummies_of_the_clusters_are_told_to_be_absorbed():
    boots = tb.bootstrap(
        panel(6).with_columns(pl.col("y") + 1), 9, cluster="unit", seed=1
    )
    with pytest.warns(tb.TidybootWarning, match=r"'y ~ x \| unit'") as caught:
        dummies = tb.fit_each(boots, "y ~ x + C(unit)", model="poisson")
    assert not any("strata=" in str(each.message) for each in caught)
    absorbed = tb.fit_each(boots, "y ~ x | unit", model="poisson")
    assert_allclose(absorbed["estimate"], dummies.filter(term="x")["estimate"], 1e-7)
