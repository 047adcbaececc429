import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import linprog
from statsmodels.regression.quantile_regression import hall_sheather

from tidyboot import Quantile
from tidyboot.algebra.sample import Sample
from tidyboot.datasets import load_un, load_vietnam
from tidyboot.errors import FitError, InputError
from tidyboot.models.quantile import search
from tidyboot.models.quantile.engine import QuantileEngine


def make_sample(X, y, weights=None, offset=None):
    n = len(y)
    return Sample(
        np.asarray(X, dtype=float),
        np.asarray(y, dtype=float),
        np.ones(n) if weights is None else weights,
        np.zeros(n) if offset is None else offset,
    )


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def noisy_sample(n, rng):
    X = with_intercept(rng.normal(size=n), rng.exponential(size=n))
    return make_sample(X, X @ [1, 2, -1] + (1 + X[:, 2]) * rng.standard_t(3, n))


def case_counts(n, b, rng):
    return rng.multinomial(n, np.full(n, 1 / n), b).astype(float)


def varied_counts(X, rng):
    """Original, case, Bayesian, jackknife and cluster counts of full rank."""
    n, p = X.shape
    counts = np.vstack(
        [
            np.ones(n),
            case_counts(n, 2, rng),
            n * rng.dirichlet(np.ones(n)),
            np.arange(n) != rng.integers(n),
            case_counts(6, 1, rng)[0, np.arange(n) * 6 // n],
        ]
    )
    return counts[[np.linalg.matrix_rank(X * row[:, None]) == p for row in counts]]


def fit(sample, q, counts):
    solution = QuantileEngine(sample, q).solve(counts, covariance=False)
    assert solution.failures == {}
    assert solution.covariance is None
    return solution.coefficients


def assert_optimal(sample, q, counts, coefficients):
    y = sample.y - sample.offset
    for row, estimate in zip(counts, coefficients, strict=True):
        weights = row * sample.weights
        bounds = np.column_stack([(q - 1) * weights, q * weights])
        dual = linprog(-y, A_eq=sample.X.T, b_eq=0 * estimate, bounds=bounds)
        residuals = y - sample.X @ estimate
        loss = weights @ (residuals * (q - (residuals < 0)))
        assert loss == pytest.approx(-dual.fun, rel=1e-9, abs=1e-11)


DESIGNS = {
    "continuous": lambda n, rng: with_intercept(*rng.normal(size=(3, n))),
    "dummies": lambda n, rng: with_intercept(*(rng.random((4, n)) < 0.3)),
    "duplicates": lambda n, rng: with_intercept(*rng.normal(size=(2, 6)))[
        np.arange(n) % 6
    ],
    "intercept only": lambda n, rng: np.ones((n, 1)),
    "no intercept, zero rows": lambda n, rng: rng.integers(-1, 2, (n, 2)) * 1.0,
}
RESPONSES = {
    "heavy tails": lambda mean, rng: mean + rng.standard_t(2, len(mean)),
    "discrete": lambda mean, rng: rng.integers(3, size=len(mean)),
    "exact": lambda mean, rng: mean,
    "mostly exact": lambda mean, rng: mean + rng.poisson(0.3, len(mean)),
}


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_fit_reaches_the_linear_programs_optimum(design, response):
    rng = np.random.default_rng(list((design + response).encode()))
    for n in (24, 300):
        X = DESIGNS[design](n, rng)
        y = RESPONSES[response](X @ rng.normal(size=X.shape[1]), rng)
        weights = rng.lognormal(size=n) if rng.random() < 0.3 else None
        sample = make_sample(X, y, weights)
        q = rng.choice([0.5, 0.5, 0.25, 0.9, 0.001, 0.999])
        counts = varied_counts(X, rng)
        assert_optimal(sample, q, counts, fit(sample, q, counts))


def test_vietnam_is_solved_exactly_with_rows_set_aside():
    data = load_vietnam()
    X = with_intercept(data["lntotal"].to_numpy(), data["hhsize"].to_numpy())
    sample = make_sample(X, data["lnrlfood"].to_numpy())
    rng = np.random.default_rng(1)
    far_from_original = 1.0 * (X[:, 1] * rng.uniform(0.8, 1, len(X)) > sample.y)
    counts = np.vstack([case_counts(len(X), 1, rng), far_from_original + 0.01])
    assert_optimal(sample, 0.5, counts, fit(sample, 0.5, counts))


def test_a_large_one_way_layout_gives_each_groups_quantile():
    rng = np.random.default_rng(2)
    group = np.repeat([0, 1, 2], [40_000, 20_000, 15])
    y = np.where(group == 1, rng.poisson(3, len(group)), rng.normal(size=len(group)))
    counts = np.vstack([np.ones(len(y)), case_counts(len(y), 2, rng)])
    expected = [
        [
            np.quantile(y, 0.25, weights=row * (group == g), method="inverted_cdf")
            for g in range(3)
        ]
        for row in counts
    ]
    np.testing.assert_array_equal(
        fit(make_sample(np.eye(3)[group], y), 0.25, counts), expected
    )


def test_as_many_rows_as_terms_are_interpolated():
    sample = make_sample([[1, 0], [1, 2]], [1, 5])
    assert fit(sample, 0.3, np.array([[1.0, 1], [3, 0.5]])).tolist() == [[1, 2]] * 2


def test_a_tied_median_is_the_lower_one_whatever_the_original_fit():
    sample = make_sample(np.ones((5, 1)), [1, 2, 3, 4, 5])
    assert fit(sample, 0.5, 1 - np.eye(5)).ravel().tolist() == [3, 3, 2, 2, 2]


def test_a_flat_fit_to_discrete_data_has_a_slope_of_exactly_zero():
    rng = np.random.default_rng(3)
    sample = make_sample(with_intercept(rng.normal(size=400)), rng.poisson(1, 400))
    assert (fit(sample, 0.5, case_counts(400, 20, rng)) == [1, 0]).all()


def test_offset_is_subtracted():
    rng = np.random.default_rng(4)
    plain = noisy_sample(50, rng)
    sample = make_sample(plain.X, plain.y, offset=rng.normal(size=50))
    counts = varied_counts(sample.X, rng)
    assert_optimal(sample, 0.7, counts, fit(sample, 0.7, counts))


def test_location_and_scale_of_the_columns_cost_no_digits():
    rng = np.random.default_rng(5)
    plain = noisy_sample(200, rng)
    shifted = plain.X + np.array([0, 1e9, 0])
    plain = make_sample(shifted - [0, 1e9, 0], plain.y)
    scales = np.array([1, 1, 1e-12])
    counts = varied_counts(plain.X, rng)
    expected = QuantileEngine(plain, 0.4).solve(counts, covariance=True)
    skewed = make_sample(shifted * scales, plain.y)
    actual = QuantileEngine(skewed, 0.4).solve(counts, covariance=True)
    assert_optimal(plain, 0.4, counts, expected.coefficients)
    np.testing.assert_allclose(
        (actual.coefficients * scales)[:, 1:], expected.coefficients[:, 1:], rtol=1e-11
    )
    np.testing.assert_allclose(
        actual.covariance[:, 1, 1], expected.covariance[:, 1, 1], rtol=1e-9
    )


def test_the_size_of_an_outlier_in_y_does_not_matter():
    rng = np.random.default_rng(6)
    sample = noisy_sample(200, rng)
    counts = case_counts(200, 10, rng)
    is_outlier = np.arange(200) == sample.X[:, 1].argmax()
    near, far = (
        fit(make_sample(sample.X, sample.y + size * is_outlier), 0.5, counts)
        for size in (1e3, 1e18)
    )
    np.testing.assert_allclose(far, near, rtol=1e-11)


@pytest.mark.parametrize("size", [1e7, 1e15])
def test_resamples_without_a_row_of_extreme_leverage(size):
    rng = np.random.default_rng(7)
    sample = noisy_sample(80, rng)
    sample.X[0, 1] = size
    counts = case_counts(80, 4, rng)
    counts[:, 0] = 0
    coefficients = fit(sample, 0.5, counts)
    assert_optimal(sample.take(slice(1, None)), 0.5, counts[:, 1:], coefficients)


@pytest.mark.parametrize("n", [30, 700])
def test_a_fit_does_not_depend_on_its_block_thread_or_pickling(n):
    rng = np.random.default_rng(n)
    X = with_intercept(*rng.integers(3, size=(3, n)))
    solver = QuantileEngine(make_sample(X, rng.integers(8, size=n)), 0.5)
    counts = np.vstack([case_counts(n, 20, rng), np.ones(n)])
    together = solver.solve(counts, covariance=True)
    copy = pickle.loads(pickle.dumps(solver))
    with ThreadPoolExecutor(2) as pool:
        alone = list(pool.map(lambda c: copy.solve(c[None], covariance=True), counts))
    for field in ("coefficients", "covariance"):
        np.testing.assert_array_equal(
            getattr(together, field), [getattr(one, field)[0] for one in alone]
        )


def test_un_standard_errors_match_statsmodels():
    data = load_un().drop_nulls()
    X, y = with_intercept(data["gdp"].to_numpy()), data["infant_mortality"].to_numpy()
    counts = case_counts(len(y), 4, np.random.default_rng(8))
    counts[0] = 1
    solution = QuantileEngine(make_sample(X, y), 0.5).solve(counts, covariance=True)
    for row, covariance in zip(counts.astype(int), solution.covariance, strict=True):
        reference = sm.QuantReg(y.repeat(row), X.repeat(row, axis=0)).fit(0.5)
        np.testing.assert_allclose(covariance, reference.cov_params(), rtol=1e-3)


@pytest.mark.parametrize(("q", "n"), [(0.2, 90), (0.5, 91), (0.85, 3000)])
def test_covariance_is_the_sandwich_on_repeated_rows(q, n):
    rng = np.random.default_rng(9)
    plain = noisy_sample(n, rng)
    sample = make_sample(plain.X, plain.y, rng.uniform(1, 3, n))
    counts = rng.poisson(1, (4, n))
    counts[0] = np.where(plain.y > 2, 9, 1)
    solution = QuantileEngine(sample, q).solve(1.0 * counts, covariance=True)
    for position, row in enumerate(counts):
        X, y = sample.X.repeat(row, axis=0), sample.y.repeat(row)
        w = sample.weights.repeat(row)
        residuals = (y - X @ solution.coefficients[position]).round(12)
        off = residuals != 0
        slope = stats.linregress(np.log(w[off]), np.log(abs(residuals[off]))).slope
        s = w ** -np.clip(slope, -1, 1)
        y, residuals = y * s, residuals * s
        window = hall_sheather(len(y), q)
        bandwidth = min(y.std(), stats.iqr(residuals) / 1.34) * (
            stats.norm.ppf(q + window) - stats.norm.ppf(q - window)
        )
        kernel = 0.75 * (1 - (residuals / bandwidth) ** 2).clip(0)
        scores = X * (w * np.where(residuals > 0, q, 1 - q))[:, None]
        half = np.linalg.solve(X.T * w * s @ X, scores.T) * bandwidth / kernel.mean()
        np.testing.assert_allclose(
            solution.covariance[position], half @ half.T, rtol=1e-8
        )


@pytest.mark.parametrize("power", [0, 0.5], ids=["sampling", "inverse variances"])
def test_weighted_standard_errors_are_near_the_asymptotic_ones(power):
    rng, n, q = np.random.default_rng(4), 5000, 0.3
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    w, z = np.exp(X[:, 1]), stats.norm.ppf(q)
    sample = make_sample(X, (rng.normal(size=n) - z) / w**power, w)
    found = QuantileEngine(sample, q).solve(np.ones((1, n)), covariance=True)
    densities = stats.norm.pdf(z) * w**power
    influence = np.linalg.solve(X.T * w * densities @ X, X.T * w)
    expected = np.sqrt(q * (1 - q)) * np.linalg.norm(influence, axis=1)
    errors = np.sqrt(np.diag(found.covariance[0]))
    np.testing.assert_allclose(errors, expected, rtol=0.15)


def test_bayesian_shares_count_as_copies_and_not_as_weights():
    rng = np.random.default_rng(5)
    sample, shares = noisy_sample(80, rng), rng.exponential(size=(1, 80))
    counted = QuantileEngine(sample, 0.5).solve(shares, covariance=True)
    engine = QuantileEngine(sample.with_shares(shares[0]), 0.5)
    shared = engine.solve(np.ones((1, 80)), covariance=True)
    np.testing.assert_allclose(shared.covariance, counted.covariance)


def test_fractional_counts_give_a_covariance_like_the_originals():
    rng = np.random.default_rng(10)
    counts = np.vstack([np.ones(500), rng.uniform(0.98, 1.02, 500)])
    solver = QuantileEngine(noisy_sample(500, rng), 0.5)
    original, fractional = solver.solve(counts, covariance=True).covariance
    np.testing.assert_allclose(np.diag(fractional), np.diag(original), rtol=0.1)


@pytest.mark.parametrize(("q", "noise"), [(0.01, 1), (0.5, 0)])
def test_covariance_is_nan_without_a_bandwidth(q, noise):
    rng = np.random.default_rng(11)
    X = with_intercept(rng.normal(size=30))
    sample = make_sample(X, X @ [0.1, 0.7] + noise * rng.normal(size=30))
    solution = QuantileEngine(sample, q).solve(case_counts(30, 3, rng), covariance=True)
    assert np.isfinite(solution.coefficients).all()
    assert np.isnan(solution.covariance).all()


def test_an_unfinished_descent_is_reported(monkeypatch):
    rng = np.random.default_rng(12)
    sample = noisy_sample(40, rng)
    solver = QuantileEngine(sample, 0.5)
    descend = search.descend

    def stall(*arguments):
        descent = descend(*arguments)
        descent.converged[:] = False
        return descent

    monkeypatch.setattr(search, "descend", stall)
    counts = np.vstack([np.ones(40), case_counts(40, 1, rng)])
    solution = solver.solve(counts, covariance=True)
    assert solution.failures == {
        1: "did not reach a provable minimum of the quantile loss"
    }
    assert np.isfinite(solution.coefficients[0]).all()
    assert np.isnan(solution.coefficients[1]).all()
    assert np.isnan(solution.covariance[1]).all()
    with pytest.raises(FitError, match="provable minimum"):
        QuantileEngine(sample, 0.5)


@pytest.mark.parametrize("q", [0, 1, float("nan")])
def test_q_must_be_inside_the_unit_interval(q):
    with pytest.raises(InputError, match="between 0 and 1"):
        Quantile(q)
