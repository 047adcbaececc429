"""Sums, joint nulls and the Anderson-Rubin test, against refitting every resample."""

import itertools
import math

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from patsy import DesignInfo

import tidyboot as tb

SIGNS = np.array(list(itertools.product([1.0, -1.0], repeat=10)))
EXACT = {"cluster": "school", "multipliers": "rademacher"}


def simulate(seed, strength=1.0, n=120, invalid=0.0):
    rng = np.random.default_rng(seed)
    x, z1, z2, u, v = rng.normal(size=(5, n))
    d = strength * (z1 + z2) + 0.8 * u + 0.6 * v
    y = d + x + u * (0.5 + abs(z1) / 2) + invalid * (z1 - z2)
    columns = {"x": x, "z1": z1, "z2": z2, "d": d, "y": y, "w": rng.uniform(1, 3, n)}
    groups = {"school": np.arange(n) % 10, "g": rng.choice(["a", "b", "c"], n)}
    return pl.DataFrame(columns | groups)


DATA = simulate(1)


def refitted(data, formula, hypothesis):
    """Return statsmodels' clustered F, and its p-value over every pattern of signs."""
    frame, school = data.to_pandas(), data["school"].to_numpy()
    model = smf.wls(formula, frame, weights=frame["w"])
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": school})
    constraint = DesignInfo(model.exog_names).linear_constraint(hypothesis)
    R, r, X = constraint.coefs, constraint.constants[:, 0], model.wexog
    solve = np.linalg.pinv(X)
    tested = R @ solve
    fitted = X @ fit.params.to_numpy() - np.linalg.pinv(tested) @ (R @ fit.params - r)
    responses = fitted + SIGNS[:, school] * (model.wendog - fitted)
    residuals = responses - responses @ solve.T @ X.T
    scores = (residuals[:, None] * tested) @ np.eye(10)[school]
    distance = (responses @ tested.T - r)[..., None]
    wald = (distance.mT @ np.linalg.solve(scores @ scores.mT, distance)).ravel()
    return float(fit.f_test(hypothesis).fvalue), np.mean(wald >= wald[0] * (1 - 1e-9))


def test_a_sum_and_its_limits_match_refitting():
    model = "y ~ x + d + z1"
    test = tb.wild_test(DATA, model, "x - 2*d", null=-1.6, weights="w", **EXACT)
    row = test.row(0, named=True)
    f, p = refitted(DATA, model, "x - 2*d = -1.6")
    assert (row["statistic"] ** 2, row["p_value"]) == pytest.approx((f, p))
    assert row["null_hypothesis"] == "the true value of x - 2*d is -1.6"
    for limit, step in [(row["conf_low"], -1e-6), (row["conf_high"], 1e-6)]:
        inside, outside = (
            refitted(DATA, model, f"x - 2*d = {limit + s}")[1] for s in (-step, step)
        )
        assert inside > 0.05 >= outside


def test_an_exact_name_comes_before_a_sum():
    data = DATA.with_columns(pl.col("z1").alias("x + d"))
    test = tb.wild_test(data, "y ~ x + d + `x + d`", **EXACT)
    again = tb.wild_test(data, "y ~ x + d + `x + d`", test["term"][-1], **EXACT)
    assert again.row(0) == test.row(-1)


@pytest.mark.parametrize(
    ("terms", "null", "hypothesis"),
    [
        ("g", 0, "g[T.b] = 0, g[T.c] = 0"),
        ("g:x", 0, "x:g[T.b] = 0, x:g[T.c] = 0"),
        (["x", "d - x"], {"x": 1}, "x = 1, d = x"),
    ],
)
def test_a_joint_null_matches_refitting(terms, null, hypothesis):
    model, options = "y ~ d + x * g", {"null": null, "weights": "w", **EXACT}
    test = tb.wild_test(DATA, model, terms, joint=True, **options)
    expected = (*refitted(DATA, model, hypothesis), 2)
    assert test.select("statistic", "p_value", "df").rows() == [pytest.approx(expected)]


@pytest.mark.parametrize(
    ("instruments", "strength", "seed", "shape"),
    [
        ("z1", 1, 1, "interval"),
        ("z1 + z2", 1, 1, "interval"),
        ("z1", 0.1, 3, "two rays"),
        ("z1", 0, 1, "whole line"),
    ],
)
def test_anderson_rubin_matches_refitting(instruments, strength, seed, shape):
    data, model = simulate(seed, strength), f"y ~ x + [d ~ {instruments}]"
    test = tb.wild_test(data, model, null=0.9, weights="w", **EXACT)

    def expected(null):
        moved = data.with_columns(y=pl.col("y") - null * pl.col("d"))
        zeros = instruments.replace(" +", ",")
        return refitted(moved, f"y ~ x + {instruments}", zeros)

    assert test["conf_set"].to_list() == [shape] * (1 + (shape == "two rays"))
    assert test.select("statistic", "p_value").row(0) == pytest.approx(expected(0.9))
    assert shape == "interval" or "too weak" in " ".join(str(test).split())
    for low, high in test.select("conf_low", "conf_high").rows():
        for limit, step in [(low, -1e-6), (high, 1e-6)]:
            if math.isinf(limit):
                assert expected(step * 1e10)[1] > 0.05
            else:
                assert expected(limit - step)[1] > 0.05 >= expected(limit + step)[1]


def test_instruments_that_disagree_give_an_empty_set():
    data = simulate(1, n=400, invalid=1)
    test = tb.wild_test(data, "y ~ x + [d ~ z1 + z2]", B=199, seed=1)
    assert test.select("conf_low", "conf_high", "conf_set").rows() == [
        (None, None, "empty")
    ]


def test_several_instrumented_terms_are_tested_jointly_with_effects():
    model = "y ~ [d + x ~ z1 + z2 + I(z1**2)] | g"
    test = tb.wild_test(DATA, model, null=1, weights="w", **EXACT)
    moved = DATA.with_columns(y=pl.col("y") - pl.col("d") - pl.col("x"))
    moved = moved.with_columns(z3=pl.col("z1") ** 2)
    expected = refitted(moved, "y ~ g + z1 + z2 + z3", "z1, z2, z3")
    assert test.select("statistic", "p_value").rows() == [pytest.approx(expected)]
    assert "conf_low" not in test.columns


def test_the_advice_on_weak_instruments_gives_a_set_that_holds_the_truth():
    data, model = simulate(3, 0.1), "y ~ x + [d ~ z1]"
    with pytest.warns(tb.TidybootWarning, match=r"tb.wild_test\(data, formula\)"):
        tb.tidy_fit(data, model)
    test = tb.wild_test(data, model, seed=1)
    assert ((test["conf_low"] < 1) & (test["conf_high"] > 1)).sum() == 1


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ x + d", {"terms": "x * d"}, "a sum of them"),
        ("y ~ x + d", {"terms": "x - x"}, "always 0"),
        ("y ~ g", {"terms": "g"}, "joint=True"),
        ("y ~ x + d", {"terms": "x + d", "joint": True}, "pass a list"),
        ("y ~ x + d", {"terms": ["x", "d", "x + d"], "joint": True}, "follows from"),
        ("y ~ x + d", {"joint": True, "alternative": "less"}, "no direction"),
        ("y ~ x + d + z1", {"joint": True, "cluster": "g"}, "more clusters than"),
        ("y ~ x + [d ~ z1]", {"terms": "x"}, "can test only 'd'"),
    ],
)
def test_what_cannot_be_tested_is_refused(model, options, message):
    with pytest.raises(tb.InputError, match=message):
        tb.wild_test(DATA, model, **options)


def test_a_coverage_study_refuses_instruments():
    with pytest.raises(tb.InputError, match="need not be an interval"):
        tb.coverage_study(simulate, {"d": 1}, "y ~ [d ~ z1]", methods="wild_test")


@pytest.mark.slow
def test_useless_instruments_reject_the_truth_one_time_in_twenty():
    model, options = "y ~ x + [d ~ z1 + z2]", {"null": 1, "joint": True, "B": 99}
    tests = [
        tb.wild_test(simulate(seed, 0), model, seed=seed, n_jobs=1, **options)
        for seed in range(400)
    ]
    assert 0.025 < np.mean([test["p_value"][0] <= 0.05 for test in tests]) < 0.08
