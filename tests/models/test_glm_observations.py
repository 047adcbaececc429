"""New observations from each GLM family, and the advice in the GLMs' messages."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_matches
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

families, LOG = sm.families, sm.families.links.Log()
N, NEW = 1000, {"x": [1]}
X = np.arange(N) % 2


def data_from(distribution):
    """Evenly spaced quantiles, the same in both groups."""
    y = distribution.ppf((np.arange(N) // 2 + 0.5) / (N / 2))
    return pl.DataFrame({"x": X, "y": y, "w": 1.0 + X})


def drawn(data, model, B=800, **options):
    boots = tb.bootstrap(data, B, seed=1, lazy=True)
    fits = tb.predict_each(
        boots, "y ~ x", NEW, model=model, kind="observation", **options
    )
    return fits["estimate"].to_numpy()


def assert_follows(values, distribution):
    points = distribution.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (values[:, None] <= points).mean(axis=0)
    assert_allclose(shares, distribution.cdf(points), atol=0.05)


@pytest.mark.parametrize(
    ("family", "distribution"),
    [
        (families.Gaussian(), stats.norm(5, 3)),
        (families.Gamma(LOG), stats.gamma(4, scale=5)),
        (families.InverseGaussian(LOG), stats.invgauss(0.3, scale=20)),
        (families.Binomial(), stats.bernoulli(0.3)),
        (families.Poisson(), stats.poisson(6)),
        (families.NegativeBinomial(alpha=0.25), stats.nbinom(4, 0.3)),
    ],
)
def test_observations_follow_the_family(family, distribution):
    assert_follows(drawn(data_from(distribution), tb.GLM(family)), distribution)


def quasi_poisson():
    family = families.Poisson()
    family.variance = families.varfuncs.mu_squared
    return family


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (families.Binomial(), {}, "proportions"),
        (families.Poisson(), {}, "rates"),
        (families.NegativeBinomial(alpha=1), {}, "rates"),
        (families.Tweedie(var_power=1.5), {}, "Tweedie"),
        (quasi_poisson(), {}, "variance function"),
        (families.Gaussian(), {"weights": "w"}, "weight"),
    ],
)
def test_an_unknown_distribution_is_refused(family, options, message):
    with pytest.raises(tb.InputError, match=message):
        drawn(data_from(stats.beta(2, 3)), tb.GLM(family), 2, **options)


@pytest.mark.parametrize("q", [0.025, 0.975])
def test_advice_to_predict_quantiles(q):
    boots = tb.bootstrap(data_from(stats.beta(2, 3)).to_pandas(), 20, seed=1)
    fits = tb.predict_each(boots, "y ~ x", NEW, model=tb.Quantile(q))
    assert fits["original_estimate"][0] == pytest.approx(stats.beta(2, 3).ppf(q), 0.02)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (families.Poisson(), "overdispersed"),
        (families.NegativeBinomial(alpha=1), "underdispersed"),
    ],
)
def test_advice_on_the_wrong_dispersion(family, message):
    truth = stats.nbinom(4, 0.3)
    data = data_from(truth)
    with pytest.warns(tb.TidybootWarning, match=message):
        drawn(data, tb.GLM(family), 20)
    alpha = tb.tidy_fit(data, "y ~ x", model=smf.negativebinomial)["estimate"][-1]
    assert_follows(drawn(data, tb.GLM(families.NegativeBinomial(alpha=alpha))), truth)


@pytest.mark.parametrize("convert", [pl.DataFrame.clone, pl.DataFrame.to_pandas])
def test_advice_on_a_response_outside_the_family(convert):
    rng = np.random.default_rng(1)
    x, trials = rng.normal(size=60), rng.integers(3, 9, 60)
    k = rng.binomial(trials, 0.3)
    data = convert(pl.DataFrame({"x": x, "k": k, "n": trials}))
    with pytest.raises(tb.InputError, match="pass the trials as weights"):
        tb.tidy_fit(data, "k ~ x", model="logit")
    fit = tb.tidy_fit(data, "I(k / n) ~ x", model="logit", weights="n")
    rows = pl.DataFrame({"x": x, "k": k, "rest": trials - k}).to_pandas()
    expected = smf.glm("k + rest ~ x", rows, family=families.Binomial()).fit(tol=1e-13)
    assert_matches(fit, expected, rtol=1e-6)
    with pytest.raises(tb.InputError, match=r"var_power=1\.5"):
        tb.tidy_fit(data, "k ~ x", model=tb.GLM(families.Gamma(LOG)))
    tweedie = families.Tweedie(var_power=1.5)
    expected = smf.glm("k ~ x", rows, family=tweedie).fit(tol=1e-13)
    assert_matches(tb.tidy_fit(data, "k ~ x", model=tb.GLM(tweedie)), expected, 1e-5)
