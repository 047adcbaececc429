import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_linear_model import GLM

from tidyboot.algebra.sample import Sample
from tidyboot.errors import FitError, InputError
from tidyboot.models.glm.engine import GLMEngine
from tidyboot.models.glm.separation import is_separated

LOGIT = families.Binomial()
PROBIT = families.Binomial(links.Probit())
CLOGLOG = families.Binomial(links.CLogLog())
POISSON = families.Poisson()
FAMILIES = [
    LOGIT,
    PROBIT,
    CLOGLOG,
    families.Binomial(links.LogLog()),
    families.Binomial(links.Cauchy()),
    families.Binomial(links.CDFLink(stats.t(5))),
    families.Binomial(links.Log()),
    families.Binomial(links.LogC()),
    families.Binomial(links.Identity()),
    POISSON,
    families.Poisson(links.Identity()),
    families.Poisson(links.Sqrt()),
    families.Gamma(),
    families.Gamma(links.Log()),
    families.Gamma(links.Identity()),
    families.Gaussian(),
    families.Gaussian(links.Log()),
    families.Gaussian(links.InversePower()),
    families.InverseGaussian(),
    families.InverseGaussian(links.Log()),
    families.NegativeBinomial(alpha=0.4),
    families.NegativeBinomial(links.NegativeBinomial(0.4), alpha=0.4),
    families.Tweedie(var_power=1),
    families.Tweedie(var_power=1.5),
    families.Tweedie(links.Power(0.5), var_power=1.3),
]


def name(family):
    return f"{type(family).__name__}-{type(family.link).__name__}"


def sample_of(X, y):
    X, y = np.asarray(X, dtype=float), np.asarray(y, dtype=float)
    return Sample(X, y, np.ones(len(y)), np.zeros(len(y)))


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def simulate(family, rng, n=200, p=3):
    X = with_intercept(rng.uniform(-1, 1, (n, p - 1)))
    binomial = isinstance(family, families.Binomial)
    low, high = family.link(np.array([0.3, 0.5] if binomial else [4.0, 6.0]))
    offset = rng.uniform(-0.1, 0.1, n) * (high - low)
    mean = family.link.inverse((low + high + X[:, 1] * (high - low)) / 2 + offset)
    if binomial:
        y = rng.random(n) < mean
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        y = rng.gamma(8, mean / 8)
    else:
        y = rng.poisson(mean)
    return Sample(X, y.astype(float), rng.uniform(0.5, 2, n), offset)


def draw_counts(rng, b, n):
    return rng.multinomial(n, np.full(n, 1 / n), b).astype(float)


def statsmodels_fit(sample, family, counts):
    whole = np.array_equal(counts, np.round(counts))
    rows = np.repeat(np.arange(len(counts)), counts.astype(int) if whole else 1)
    data = sample.take(rows)
    # From its own start, statsmodels can step to invalid means and stay there.
    flat = np.zeros(data.X.shape[1])
    flat[0] = family.link(data.y.mean())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = GLM(
            data.y,
            data.X,
            family,
            offset=data.offset,
            var_weights=data.weights,
            freq_weights=None if whole else counts,
        ).fit(flat, tol_criterion="params", atol=1e-12, rtol=1e-11, maxiter=300)
        return fit.params, fit.cov_params()


def assert_same_covariance(actual, expected, tolerance=1e-8):
    errors = np.sqrt(np.diag(expected))
    sizes = np.outer(errors, errors)
    assert_allclose(actual / sizes, expected / sizes, rtol=0, atol=tolerance)


def assert_matches_statsmodels(sample, family, counts):
    solution = GLMEngine(sample, family).solve(counts, covariance=True)
    assert solution.failures == {}
    for k, row in enumerate(counts):
        coefficients, covariance = statsmodels_fit(sample, family, row)
        assert_allclose(solution.coefficients[k], coefficients, rtol=1e-7)
        assert_same_covariance(solution.covariance[k], covariance)


@pytest.mark.parametrize("family", [LOGIT, PROBIT, POISSON, families.Gamma()], ids=name)
def test_ordinary_resamples_need_no_safeguards(family, monkeypatch):
    rng = np.random.default_rng(5)
    # Enough fits and rows for several tiles each way, with a short one at the end.
    sample, counts = simulate(family, rng, 2500), draw_counts(rng, 40, 2500)
    monkeypatch.delattr(GLMEngine, "_solve_safely")
    solution = GLMEngine(sample, family).solve(counts, covariance=True)
    for k in (0, 39):
        coefficients, covariance = statsmodels_fit(sample, family, counts[k])
        assert_allclose(solution.coefficients[k], coefficients, rtol=1e-7)
        assert_same_covariance(solution.covariance[k], covariance)


def has_finite_maximum(X, y, binomial):
    """Look for residuals of the right signs that are orthogonal to X (Stiemke)."""
    bounds = [
        (None, -1) if value == 0 else (1 if binomial and value == 1 else None, None)
        for value in y
    ]
    zeros = np.zeros(X.shape[1])
    return optimize.linprog(0 * y, A_eq=X.T, b_eq=zeros, bounds=bounds).success


@pytest.mark.parametrize("family", FAMILIES, ids=name)
def test_every_kind_of_counts_matches_statsmodels(family):
    rng = np.random.default_rng(1)
    sample = simulate(family, rng)
    counts = np.vstack(
        [
            np.ones(200),
            np.arange(200) >= 3,
            draw_counts(rng, 1, 200),
            rng.gamma(4, 0.1, 200),
        ]
    )
    assert_matches_statsmodels(sample, family, counts)


@pytest.mark.parametrize("family", [LOGIT, PROBIT, CLOGLOG], ids=name)
def test_proportions_with_trials_as_weights(family):
    rng = np.random.default_rng(2)
    trials = rng.integers(1, 9, 200)
    sample = replace(
        simulate(family, rng),
        y=rng.binomial(trials, 0.4) / trials,
        weights=trials * 1.0,
    )
    assert_matches_statsmodels(sample, family, draw_counts(rng, 2, 200))


@pytest.mark.parametrize(("n", "p"), [(1500, 40), (20_000, 10), (50, 1)])
def test_wide_long_and_narrow_designs(n, p):
    rng = np.random.default_rng(3)
    sample = simulate(POISSON, rng, n, max(p, 2))
    sample = replace(sample, X=sample.X[:, :p])
    assert_matches_statsmodels(sample, POISSON, draw_counts(rng, 1, n))


@pytest.mark.parametrize("family", [LOGIT, families.Gamma()], ids=name)
def test_badly_scaled_columns_lose_no_digits(family):
    rng = np.random.default_rng(4)
    sample = simulate(family, rng, p=4)
    awkward = sample.X * [1, 1, 1e-6, 1e6] + [0, 1e9, 0, 0]
    plain = replace(sample, X=(awkward - [0, 1e9, 0, 0]) / [1, 1, 1e-6, 1e6])
    back = np.diag([1, 1, 1e6, 1e-6])
    back[0, 1] = -1e9
    counts = draw_counts(rng, 1, 200)
    engine = GLMEngine(replace(sample, X=awkward), family)
    solution = engine.solve(counts, covariance=True)
    coefficients, covariance = statsmodels_fit(plain, family, counts[0])
    assert_allclose(solution.coefficients[0], back @ coefficients, rtol=1e-9)
    assert_same_covariance(solution.covariance[0], back @ covariance @ back.T)


@pytest.mark.parametrize(
    ("family", "far"), [(POISSON, 1e4), (families.Gamma(), 50), (POISSON, 1e7)]
)
def test_an_unused_row_may_overflow_or_be_invalid(family, far):
    rng = np.random.default_rng(5)
    x = rng.normal(size=60)
    y = rng.poisson(np.exp(2 + 0.2 * x)) + 1
    sample = sample_of(with_intercept(np.r_[x, far]), np.r_[y, 2])
    counts = np.c_[draw_counts(rng, 2, 60), np.zeros(2)]
    assert_matches_statsmodels(sample, family, counts)


@pytest.mark.parametrize("family", [LOGIT, PROBIT, CLOGLOG], ids=name)
@pytest.mark.parametrize("far", [50, 1e7])
def test_a_probability_that_rounds_to_one_is_not_separation(family, far):
    rng = np.random.default_rng(6)
    x = rng.normal(size=80)
    y = x + rng.normal(size=80) > 0
    sample = sample_of(with_intercept(np.r_[x, far]), np.r_[y, 1])
    counts = np.c_[draw_counts(rng, 2, 80), [0, 2]]
    solution = GLMEngine(sample, family).solve(counts, covariance=True)
    for k, row in enumerate(counts):
        coefficients, covariance = statsmodels_fit(sample, family, row[:80])
        assert_allclose(solution.coefficients[k], coefficients, rtol=1e-7)
        assert_same_covariance(solution.covariance[k], covariance)


@pytest.mark.parametrize("family", [LOGIT, PROBIT, CLOGLOG, POISSON], ids=name)
def test_separation_agrees_with_linear_programming(family):
    rng = np.random.default_rng(7)
    n, binomial = 24, family is not POISSON
    X = with_intercept(rng.normal(size=n), rng.integers(0, 3, n), np.arange(n) < 7)
    y = X[:, 1] + rng.normal(size=n) > 0 if binomial else rng.poisson(0.3, n)
    sample = sample_of(X, y)
    counts = draw_counts(rng, 120, n)
    counts = counts[np.linalg.matrix_rank(counts[..., None] * X) == 4]
    solution = GLMEngine(sample, family).solve(counts, covariance=True)
    separated = [
        k
        for k, row in enumerate(counts)
        if not has_finite_maximum(X[row > 0], sample.y[row > 0], binomial)
    ]
    assert 5 < len(separated) < len(counts) - 5
    assert solution.failures == dict.fromkeys(separated, "was separated")
    for values in solution.coefficients, solution.covariance:
        assert np.isnan(values[separated]).all()
        assert np.isfinite(np.delete(values, separated, axis=0)).all()


def test_a_level_fitted_almost_perfectly_still_has_its_maximum():
    rng = np.random.default_rng(10)
    x = rng.normal(size=100)
    y = x + rng.logistic(size=100) > 0
    X = with_intercept(np.r_[x, -20, 30], np.arange(102) >= 100)
    counts = np.c_[draw_counts(rng, 3, 100), np.ones((3, 2))]
    engine = GLMEngine(sample_of(X, np.r_[y, 0, 1]), LOGIT)
    intercept, slope, level = engine.solve(counts, covariance=False).coefficients.T
    # The level's 0 and 1 balance where the predictor midway between them is zero.
    assert_allclose(level, -intercept - 5 * slope, rtol=1e-7, equal_nan=False)


@pytest.mark.parametrize("overlap", [False, True])
def test_the_linear_program_finds_the_one_row_that_matters(overlap):
    rng = np.random.default_rng(8)
    X = with_intercept(rng.normal(size=(3000, 2)))
    sides = np.sign(X[:, 1])
    if overlap:
        sides[np.argmin(np.abs(X[:, 1] - 0.1))] = -1
    assert is_separated(X, sides) != overlap


def test_a_maximum_on_the_edge_of_the_range_did_not_converge():
    X = with_intercept(np.repeat([0, 1, 2], 4))
    sample = sample_of(X, [0, 0, 0, 1, 0, 0, 1, 1, 0, 1, 1, 1])
    family = families.Binomial(links.Log())
    counts = np.ones((2, 12))
    counts[1, 8] = 0
    solution = GLMEngine(sample, family).solve(counts, covariance=False)
    assert solution.failures == {1: "did not converge"}
    assert solution.covariance is None
    assert np.isnan(solution.coefficients[1]).all()
    with pytest.raises(FitError, match=r"did not converge with the Log link.*Try"):
        GLMEngine(sample.take(counts[1] > 0), family)


@pytest.mark.parametrize(
    ("family", "x", "y"),
    [
        (LOGIT, [1, 2, 3, 4], [0, 0, 1, 1]),
        (LOGIT, 1e9 + np.array([1, 2, 2, 4]), [0, 0, 1, 1]),
        (PROBIT, [1, 2, 3, 4], [1, 1, 1, 1]),
        (families.Binomial(links.Cauchy()), [1, 2, 2, 4], [0, 0, 1, 1]),
        (POISSON, [0, 0, 1, 1], [2, 3, 0, 0]),
        (POISSON, [0, 0, 1, 1], [0, 0, 0, 0]),
        (families.Poisson(links.Sqrt()), [0, 0, 1, 1], [2, 3, 0, 0]),
        (families.NegativeBinomial(alpha=1), [0, 0, 1, 1], [2, 3, 0, 0]),
        (families.Tweedie(var_power=1.5), [0, 0, 1, 1], [2, 3, 0, 0]),
    ],
)
def test_a_separated_original_is_an_error(family, x, y):
    with pytest.raises(FitError, match=r"was separated: .* [Dd]rop"):
        GLMEngine(sample_of(with_intercept(x), y), family)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        (LOGIT, 2, r"from 0 to 1.* 1 row, for example 2\.0\. Code the outcome"),
        (POISSON, -1, r"0 or more.*example -1\.0\. Correct or drop"),
        (families.Gamma(), 0, r"above 0.*example 0\.0\..*Tweedie"),
        (families.Tweedie(var_power=3), 0, "above 0"),
    ],
)
def test_a_response_out_of_range_is_an_error(family, value, message):
    with pytest.raises(InputError, match=message):
        GLMEngine(sample_of(np.ones((3, 1)), [1, value, 1]), family)


@pytest.mark.parametrize("seed", range(12))
def test_any_fit_solves_the_score_equations_whatever_shares_its_block(seed):
    rng = np.random.default_rng(seed)
    family = FAMILIES[rng.integers(len(FAMILIES))]
    n = rng.integers(150, 300)
    sample = simulate(family, rng, n, rng.integers(2, 5))
    counts = draw_counts(rng, 6, n) * rng.uniform(0.5, 2, n)
    engine = GLMEngine(sample, family)
    together = engine.solve(counts, covariance=True)
    for k, row in enumerate(counts):
        alone = engine.solve(row[None], covariance=True)
        assert_allclose(alone.coefficients[0], together.coefficients[k], rtol=1e-9)
        assert_same_covariance(alone.covariance[0], together.covariance[k])
        mean = family.fitted(sample.X @ alone.coefficients[0] + sample.offset)
        residuals = (sample.y - mean) * family.link.deriv(mean) * family.weights(mean)
        scores = row * sample.weights * residuals
        assert np.abs(scores @ sample.X).max() < 1e-9 * np.abs(scores).sum()


def test_pickled_and_threaded_engines_give_the_same_bits():
    rng = np.random.default_rng(9)
    family = families.Poisson(links.Sqrt())
    engine = GLMEngine(simulate(family, rng), family)
    counts = draw_counts(rng, 400, 200)
    expected = pickle.loads(pickle.dumps(engine)).solve(counts, covariance=True)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(engine.solve, counts, covariance=True) for _ in range(2)]
    for run in runs:
        assert_array_equal(run.result().coefficients, expected.coefficients)
        assert_array_equal(run.result().covariance, expected.covariance)
