"""CR2, CR3 and effective degrees of freedom, against clubSandwich and brute force."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb
from tidyboot.errors import InputError
from tidyboot.models.linear.ols import linear_problem
from tidyboot.studies.from_formula import design_of
from tidyboot.support.public import single_threaded_blas

CLUB = json.loads(
    (Path(__file__).parents[1] / "reference/club_sandwich.json").read_text()
)
PANEL = pl.DataFrame(CLUB["data"])


@pytest.fixture(autouse=True)
def as_in_a_public_call():
    with single_threaded_blas():
        yield


def problem_of(data, formula, weights=None):
    design = design_of(data, formula, weights)
    return linear_problem(design.sample), list(design.terms)


def brute_force(X, y, groups, c, power):
    """Give the root of the variance, the scale and the df, from n by n matrices."""
    inverse = np.linalg.pinv(X)
    u, M = c @ inverse, np.eye(len(y)) - X @ inverse
    A = np.zeros((len(y), groups.max() + 1))
    for g in np.unique(groups):
        rows = groups == g
        values, vectors = np.linalg.eigh(M[np.ix_(rows, rows)])
        scales = np.where(values > 1e-10, values, np.inf) ** -power
        A[rows, g] = vectors @ (scales * (u[rows] @ vectors))
    P = A.T @ M @ A
    scale, df = np.sqrt(P.trace() / (u @ u)), P.trace() ** 2 / (P * P).sum()
    return np.linalg.norm(y @ M @ A), scale, df


@pytest.mark.filterwarnings("ignore:The estimate of", "ignore:The instruments are")
@pytest.mark.parametrize("case", CLUB["cases"], ids=lambda c: str([*c.values()][:3]))
def test_cr2_equals_club_sandwich(case):
    formula, weights = case["formula"], case["weights"] or None
    cluster = None if case["unit"] == "row" else case["unit"]
    fit = tb.tidy_fit(PANEL, formula, se="CR2", weights=weights, cluster=cluster)
    problem, terms = problem_of(PANEL, formula, weights)
    slopes = [terms.index("x"), terms.index("v")]
    ours = fit[slopes].select("std_error", "df_effective", "p_value").to_numpy().T
    assert_allclose(ours, [case["se"], case["df"], case["p"]], rtol=1e-6)
    df = problem.solver().effective_df(PANEL[case["unit"]].to_numpy() - 1)
    assert_allclose(df[slopes], case["df"], rtol=1e-6)


def test_cr2_of_crime():
    formula = "violent ~ poverty + single + metro + white + highschool"
    fit = tb.tidy_fit(tb.load_crime(), formula, se="CR2")
    expected = [21.147, 17.618, 9.707, 18.960, 2.497, 20.631]
    assert_allclose(fit["df_effective"], expected, atol=5e-4)
    assert fit["std_error"][4] == pytest.approx(5.268492)


@pytest.mark.parametrize("effects", [[], ["g"], ["t"], ["g", "t"]])
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_cr3_is_the_scaled_jackknife(effects, cluster, weights):
    formula = "y ~ x + v" + " | " * bool(effects) + " + ".join(effects)
    fit = tb.tidy_fit(PANEL, formula, se="CR3", weights=weights, cluster=cluster)
    row = fit.row(by_predicate=pl.col("term") == "x", named=True)
    roots = np.sqrt(PANEL["w"].to_numpy()) if weights else np.ones(len(PANEL))
    dummies = [PANEL[name].to_dummies(drop_first=True) for name in effects]
    X = np.column_stack([PANEL["x", "v"], np.ones(len(PANEL)), *dummies])
    X, y = X * roots[:, None], PANEL["y"].to_numpy() * roots
    groups = PANEL[cluster or "row"].to_numpy() - 1
    without = [
        np.linalg.lstsq(X[groups != g], y[groups != g])[0][0] for g in set(groups)
    ]
    _, scale, df = brute_force(X, y, groups, np.eye(X.shape[1])[0], 1)
    se = np.linalg.norm(np.array(without) - row["estimate"]) / scale
    assert_allclose([row["std_error"], row["df_effective"]], [se, df], rtol=1e-8)
    assert_allclose(
        [row["conf_low"], row["conf_high"]],
        stats.t.interval(0.95, df, row["estimate"], se),
    )
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), df))


@pytest.mark.parametrize(("kind", "power"), [("CR2", 0.5), ("CR3", 1)])
@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("outlier", [0, 3e4])
def test_small_and_extreme_leverages(kind, power, size, outlier):
    x, y = np.random.default_rng(1).uniform(-1, 1, (2, 400))
    x[0], groups = outlier, np.arange(400) // size
    data = pl.DataFrame({"x": x, "y": y, "g": groups})
    fit = tb.tidy_fit(data, "y ~ x", se=kind, cluster="g")
    X = np.column_stack([np.ones(400), x])
    root, scale, df = brute_force(X, y, groups, np.array([0, 1]), power)
    assert_allclose(fit["std_error", "df_effective"].row(1), [root / scale, df], 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("size", [1, 3])
def test_a_large_design_gets_a_close_lower_bound(weights, size):
    rng = np.random.default_rng(1)
    groups = np.arange(9000) // size
    data = pl.DataFrame(rng.normal(size=(9000, 20)), orient="row").with_columns(
        w=rng.uniform(1, 3, 9000), g=groups
    )
    formula = "column_0 ~ " + " + ".join(data.columns[1:20])
    exact = tb.tidy_fit(data, formula, se="CR2", weights=weights, cluster="g")
    bound = problem_of(data, formula, weights)[0].solver().effective_df(groups)
    ratio = bound / exact["df_effective"].to_numpy()
    assert ((ratio > 0.99) & (ratio < 1 - 1e-6)).all()


def test_predictions_and_measures_of_fit():
    problem, _ = problem_of(PANEL, "y ~ x + v")
    groups, new = PANEL["g"].to_numpy() - 1, problem.sample.X[:5]
    X, y = problem.sample.X, problem.sample.y
    df = replace(problem, combinations=new).solver().effective_df(groups)
    assert_allclose(df, [brute_force(X, y, groups, c, 0.5)[2] for c in new])
    df = replace(problem, with_glance=True).solver().effective_df(groups)
    assert np.flatnonzero(np.isfinite(df)).tolist() == [0, 1, 2]
    assert len(df) > 3


def test_cr3_is_null_for_a_term_that_rests_on_one_cluster():
    with pytest.warns(UserWarning, match="single cluster"):
        fit = tb.tidy_fit(PANEL, "y ~ x + I(g == 5)", se="CR3", cluster="g")
    assert fit["std_error"].is_null().to_list() == [False, False, True]


def test_refusals_and_their_advice():
    with pytest.raises(InputError, match="for least squares"):
        tb.tidy_fit(PANEL, "y ~ x", model="lad", se="CR2")
    with pytest.raises(InputError, match="Use 'CR2'"):
        tb.tidy_fit(PANEL, "y ~ [x ~ z]", se="CR3")
    assert tb.tidy_fit(PANEL, "y ~ [x ~ z]", se="CR2")["std_error"].min() > 0


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_baselines_equal_tidy_fit(kind, cluster):
    fit = tb.tidy_fit(PANEL, "y ~ x", se=kind, cluster=cluster)
    table = tb.compare_methods(PANEL, "y ~ x", methods=kind, cluster=cluster)
    assert table["method"].to_list() == [kind] * 2
    assert_allclose(table["conf_low"], fit["conf_low"])


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_a_coverage_study_uses_the_clusters(kind):
    fit = tb.tidy_fit(PANEL, "y ~ x", se=kind, cluster="g")
    options = {"methods": kind, "cluster": "g", "n_datasets": 2, "seed": 1}
    study = tb.coverage_study(lambda rng: PANEL, {"x": 1}, "y ~ x", **options)
    width = fit["conf_high"][1] - fit["conf_low"][1]
    assert study["median_width"][0] == pytest.approx(width)
    with pytest.raises(InputError, match="for least squares"):
        tb.coverage_study(lambda rng: PANEL, {"x": 1}, "y ~ x", model="lad", **options)


def test_too_many_dummies_give_no_effective_df():
    unit, year = np.divmod(np.arange(2000), 4)
    x, y = np.random.default_rng(1).normal(size=(2, 2000))
    data = pl.DataFrame({"x": x, "y": y, "unit": unit})
    solver = problem_of(data, "y ~ x | unit")[0].solver()
    assert solver.effective_df(year) is None
    assert solver.effective_df(unit)[0] > 100
