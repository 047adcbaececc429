import itertools
import json
import pickle
from pathlib import Path

import formulaic
import numpy as np
import pytest

from tidyboot import LTS
from tidyboot.algebra.sample import Sample
from tidyboot.datasets import load_crime, load_un, load_vietnam
from tidyboot.errors import InputError
from tidyboot.models import trimmed
from tidyboot.models.trimmed import TrimmedEngine, kept_count

ROBUSTBASE = json.loads((Path(__file__).parents[1] / "reference/lts.json").read_text())
MODELS = {
    "un": (load_un, "infant_mortality ~ gdp"),
    "crime": (load_crime, "violent ~ poverty + single + metro + white + highschool"),
    "vietnam": (load_vietnam, "lnrlfood ~ lntotal + hhsize + sex + farm"),
}


def make_sample(X, y):
    X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float).ravel()
    return Sample(X, y, np.ones(len(y)), np.zeros(len(y)))


def example(name):
    load, formula = MODELS[name]
    y, X = formulaic.model_matrix(formula, load().to_pandas())
    return make_sample(X, y)


def noisy_sample(n, rng):
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    return make_sample(X, X @ [1, 2, 3] + rng.normal(size=n))


def fit(sample, counts=None, seed=1, fraction=0.5):
    counts = np.ones(len(sample.y)) if counts is None else np.asarray(counts, float)
    engine = TrimmedEngine(sample, seed, fraction)
    solution = engine.solve(np.atleast_2d(counts), covariance=True)
    assert solution.covariance is None
    assert solution.failures == {}
    return solution.coefficients.reshape(*counts.shape[:-1], -1)


def objective(sample, coefficients, h, counts=1):
    squares = (sample.y - sample.X @ coefficients) ** 2
    return np.sort(squares.repeat(counts))[:h].sum()


def least_objective(X, y, h):
    subsets = np.array(list(itertools.combinations(range(len(y)), h)))
    X, y = X[subsets], y[subsets][:, :, None]
    return ((y - X @ np.linalg.pinv(X, rtol=1e-10) @ y) ** 2).sum(axis=(1, 2)).min()


@pytest.mark.parametrize("name", MODELS)
def test_original_fit_is_no_worse_than_robustbase(name):
    sample = example(name)
    for case in ROBUSTBASE[name]:
        if "counts" not in case:
            assert kept_count(*sample.X.shape, case["alpha"]) == case["h"]
            estimate = fit(sample, fraction=case["alpha"])
            assert objective(sample, estimate, case["h"]) <= case["objective"] * (
                1 + 1e-9
            )


def test_resampled_fits_are_no_worse_than_robustbase():
    sample = example("un")
    cases = [case for case in ROBUSTBASE["un"] if "counts" in case]
    estimates = fit(sample, [case["counts"] for case in cases])
    for case, estimate in zip(cases, estimates, strict=True):
        reached = objective(sample, estimate, case["h"], case["counts"])
        assert reached <= case["objective"] * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(16))
def test_small_fits_match_a_search_of_every_subset(seed):
    rng = np.random.default_rng(seed)
    n, p = 10, 1 + seed % 3
    X = rng.normal(size=(n, p))
    if seed % 4:
        X[:, 0] = 1
    if seed % 2:
        X[:, -1] = np.arange(n) < 3
    y = rng.integers(4, size=n) if seed % 5 == 0 else rng.standard_cauchy(n)
    sample = make_sample(X, y)
    counts = rng.multinomial(12, np.full(n, 1 / n), 3)
    counts = np.vstack([np.ones(n, int), counts[counts[:, :3].any(axis=1)]])
    for row, estimate in zip(counts, fit(sample, counts, seed), strict=True):
        h = (row.sum() + p + 1) // 2
        least = least_objective(X.repeat(row, axis=0), sample.y.repeat(row), h)
        assert objective(sample, estimate, h, row) == pytest.approx(least, abs=1e-10)


def test_a_resample_leaves_the_original_line_when_another_has_the_majority():
    x = np.random.default_rng(1).normal(size=60)
    on_first = np.arange(60) < 35
    sample = make_sample(np.column_stack([x**0, x]), np.where(on_first, x, 5 - 2 * x))
    counts = [np.ones(60), np.where(on_first, 1, 2), np.where(on_first, 0.6, 1.56)]
    np.testing.assert_allclose(
        fit(sample, counts), [[0, 1], [5, -2], [5, -2]], atol=1e-12
    )


@pytest.mark.parametrize("n", [200, 1200])
@pytest.mark.parametrize("size", [10, 1e12])
def test_bad_leverage_points_are_ignored(n, size):
    sample = noisy_sample(n, np.random.default_rng(2))
    sample.X[: n * 3 // 10, 1] += size
    np.testing.assert_allclose(fit(sample), [1, 2, 3], atol=0.5)


@pytest.mark.parametrize("n", [120, 1200])
def test_rare_factor_levels_are_fitted(n):
    rng = np.random.default_rng(3)
    level = np.maximum(np.arange(n) - (n - 13), 0) // 2
    X = np.eye(7)[level]
    X[:, 0] = 1
    effects = 100.0 * np.arange(7)
    sample = make_sample(X, X @ effects + rng.normal(size=n))
    counts = np.where(level > 0, 1, rng.poisson(1, n))
    np.testing.assert_allclose(fit(sample, counts), effects, atol=4)


def test_keeping_every_row_is_weighted_least_squares():
    rng = np.random.default_rng(4)
    plain = noisy_sample(40, rng)
    sample = Sample(plain.X, plain.y, rng.lognormal(size=40), rng.normal(size=40))
    counts = 40 * rng.dirichlet(np.ones(40))
    roots = np.sqrt(counts * sample.weights)
    expected = np.linalg.lstsq(
        sample.X * roots[:, None], (sample.y - sample.offset) * roots
    )[0]
    np.testing.assert_allclose(fit(sample, counts, fraction=1), expected, rtol=1e-10)


def test_location_and_scale_of_the_columns_do_not_matter():
    plain = noisy_sample(60, np.random.default_rng(5))
    scales = np.array([1, 1, 1e-12])
    skewed = make_sample(plain.X * scales + np.array([0, 1e9, 0]), plain.y)
    np.testing.assert_allclose((fit(skewed) * scales)[1:], fit(plain)[1:], rtol=1e-6)


def test_a_design_too_large_for_stored_products_gives_the_same_fit(monkeypatch):
    sample = noisy_sample(30, np.random.default_rng(6))
    expected = fit(sample)
    monkeypatch.setattr(trimmed, "_MOST_STORED_PRODUCTS", 0)
    np.testing.assert_allclose(fit(sample), expected, rtol=1e-10)


def test_a_fit_depends_on_the_seed_and_its_own_counts_alone():
    rng = np.random.default_rng(7)
    sample = noisy_sample(50, rng)
    counts = np.vstack([rng.poisson(1, (5, 50)), np.ones(50)])
    engine = pickle.loads(pickle.dumps(TrimmedEngine(sample, 9)))
    alone = [engine.solve(c[None], covariance=False).coefficients[0] for c in counts]
    np.testing.assert_array_equal(fit(sample, counts[::-1], seed=9)[::-1], alone)


@pytest.mark.parametrize("fraction", [0.49, 1.01, float("nan")])
def test_fraction_must_keep_from_half_to_all(fraction):
    with pytest.raises(InputError, match="`fraction`"):
        LTS(fraction)
