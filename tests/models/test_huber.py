"""Huber fits against statsmodels, and the bootstrap of a robust fit's residuals."""

import pickle
import re

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import plain

import tidyboot as tb
from tidyboot.algebra.sample import Sample
from tidyboot.models import huber

CRIME, FORMULA = tb.load_crime(), "violent ~ poverty + single + metro"
X = sm.add_constant(CRIME.select("poverty", "single", "metro").to_numpy())
Y, N = CRIME["violent"].to_numpy().astype(float), CRIME.height


def rlm(y, X, k=1.345):
    model = sm.RLM(y, X, sm.robust.norms.HuberT(k))
    return model.fit(conv="coefs", tol=1e-9, maxiter=5000)


def column(fits, name="estimate"):
    return fits[name].to_numpy().reshape(fits["resample"].n_unique(), -1)


def skewed(n=41):
    rng = np.random.default_rng(3)
    x = rng.normal(size=n)
    return pl.DataFrame({"x": x, "g": np.arange(n) % 2, "y": x + rng.lognormal(size=n)})


def draw(model, B=5, formula="y ~ x", adjust="none", **options):
    method = tb.Residual(adjust, model=model)
    return tb.bootstrap(skewed(), B, method=method, formula=formula, seed=1, **options)


@pytest.mark.parametrize("k", [1.345, 0.8])
def test_each_resample_equals_rlm(k):
    boots = tb.bootstrap(CRIME, 12, seed=1)
    fits = tb.fit_each(boots, FORMULA, model=tb.Huber(k))
    twins = [rlm(Y[i], X[i], k) for i in column(boots, "source_row")]
    for ours, theirs in [
        ("estimate", "params"),
        ("std_error", "bse"),
        ("p_value", "pvalues"),
    ]:
        expected = [getattr(twin, theirs) for twin in twins]
        np.testing.assert_allclose(column(fits, ours), expected, 1e-6, 1e-12)


def test_weights_scale_the_rows_and_an_offset_shifts_the_response():
    fit = tb.tidy_fit(
        CRIME, FORMULA + " + offset(white)", model="huber", weights="metro"
    )
    root = np.sqrt(X[:, 3])
    twin = rlm((Y - CRIME["white"].to_numpy()) * root, X * root[:, None])
    np.testing.assert_allclose(fit["estimate"], twin.params, 1e-7)
    np.testing.assert_allclose(fit["std_error"], twin.bse, 1e-7)


def test_a_fit_has_the_same_bits_in_any_block():
    engine = huber.HuberEngine(Sample(X, Y, np.ones(N), np.zeros(N)), 1.345)
    counts = np.random.default_rng(1).multinomial(N, np.ones(N) / N, 40) * 1.0
    whole = engine.solve(counts, covariance=True)
    for part in (slice(7, 8), slice(3, 20)):
        alone = engine.solve(counts[part], covariance=True)
        assert np.array_equal(alone.coefficients, whole.coefficients[part])
        assert np.array_equal(alone.covariance, whole.covariance[part])


@pytest.mark.parametrize("slope", [0, 2])
def test_an_exact_fit_to_most_rows_has_no_standard_error(slope):
    x = np.arange(20.0)
    data = {"x": x, "y": 3 + slope * x + 50 * np.isin(x, [4, 11])}
    fit = tb.tidy_fit(data, "y ~ x", model="huber")
    np.testing.assert_allclose(fit["estimate"], [3, slope], 1e-10)
    assert fit["std_error"].null_count() == 2


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(huber, "_MOST_ROUNDS", 0)
    with pytest.raises(tb.TidybootError, match="did not converge"):
        tb.tidy_fit(CRIME, FORMULA, model="huber")


@pytest.mark.parametrize("k", [0, -1, np.inf, np.nan, "1", True])
def test_bad_constants_are_refused(k):
    with pytest.raises(tb.TidybootError, match="`k` must"):
        tb.Huber(k)


@pytest.mark.parametrize("model", ["huber", tb.Huber(2), "lad", tb.Quantile(0.7)])
def test_residual_resamples_are_refitted_by_their_own_model(model):
    formula = "y ~ x + offset(g)"
    boots = draw(model, formula=formula)
    fits = tb.fit_each(boots)
    assert fits.equals(tb.fit_each(boots, formula, model=model))
    lazy = pickle.loads(pickle.dumps(draw(model, formula=formula, lazy=True)))
    assert lazy.collect()["y"].equals(boots["y"])
    rows = plain(boots).filter(resample=4).select("x", "y", "g")
    twin = tb.tidy_fit(rows, formula, model=model)
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(column(fits, name)[3], twin[name], 1e-7)


def errors(model, **options):
    data = skewed()
    intercept, slope = tb.tidy_fit(data, "y ~ x", model=model)["estimate"]
    fitted = intercept + slope * data["x"].to_numpy()
    drawn = column(draw(model, 60, **options), "y") - fitted
    return data["y"].to_numpy() - fitted, drawn


def distinct(values):
    return np.unique(values.round(8))


@pytest.mark.parametrize(
    ("adjust", "factor"), [("none", 1), ("rescale", (41 / 39) ** 0.5)]
)
def test_huber_residuals_are_not_centred_on_their_mean(adjust, factor):
    residuals, drawn = errors("huber", adjust=adjust)
    np.testing.assert_allclose(distinct(drawn), np.sort(residuals) * factor, atol=1e-7)


def test_quantile_residuals_lose_their_zeros_and_are_centred_on_the_quantile():
    residuals, drawn = errors(tb.Quantile(0.7))
    rest = np.sort(residuals[abs(residuals) > 1e-9])
    expected = rest - np.quantile(rest, 0.7, method="hazen")
    np.testing.assert_allclose(distinct(drawn), expected, atol=1e-7)


def test_strata_keep_their_own_residuals_and_are_each_centred():
    _, drawn = errors("huber", strata="g")
    pools = [distinct(drawn[:, g::2]) for g in (0, 1)]
    assert [len(pool) for pool in pools] == [21, 20]
    bound = 1.345 * sm.robust.mad(np.concatenate(pools), center=0)
    assert all(abs(pool.clip(-bound, bound).mean()) < 1e-7 for pool in pools)


@pytest.mark.parametrize(
    ("own", "other"),
    [
        ("ols", "huber"),
        ("huber", "ols"),
        ("huber", tb.Huber(2)),
        ("lad", tb.Quantile(0.7)),
    ],
)
def test_another_model_is_refused_with_advice_that_works(own, other):
    with pytest.raises(tb.InputError, match="not valid") as refusal:
        tb.fit_each(draw(own), model=other)
    method = eval(re.search(r"method=(tb.*\))", str(refusal.value))[1])
    boots = tb.bootstrap(skewed(), 5, method=method, formula="y ~ x", seed=1)
    assert tb.fit_each(boots, model=other).height == 10


@pytest.mark.parametrize(
    "options",
    [
        {"model": "lts"},
        {"model": tb.LTS()},
        {"model": "huber", "omit": True},
        {"model": "lad", "adjust": "rescale"},
    ],
)
def test_options_that_cannot_apply_are_refused(options):
    with pytest.raises(tb.InputError):
        tb.Residual(**options)


def test_labels_name_the_model():
    fits = tb.fit_each(draw("huber", adjust="leverage"))
    assert fits["method"][0] == "residual (huber, leverage)"


def test_row_influence_takes_a_model():
    table = tb.row_influence(CRIME, FORMULA, model="huber", B=100, seed=1)
    row = table.filter(term="poverty", source_row=7).row(0, named=True)
    kept = np.arange(N) != 7
    assert row["estimate_without"] == pytest.approx(rlm(Y[kept], X[kept]).params[1])
    boots = tb.bootstrap(CRIME, 100, seed=1)
    slopes = column(tb.fit_each(boots, FORMULA, model="huber"))[:, 1]
    lacking = (column(boots, "source_row") != 7).all(axis=1)
    assert row["boot_se_without"] == pytest.approx(slopes[lacking].std(ddof=1))
