import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same_numbers, each_resample, plain, sample, statsmodels_fit
from numpy.testing import assert_allclose

import tidyboot as tb

NEW = pl.DataFrame({"x": [-1.0, 0.0, 2.0], "g": ["c", "a", "c"], "w": 1.5})


def test_means_equal_statsmodels_and_keep_new_data():
    def cube(values):
        return values**3

    data, boots = sample(), tb.bootstrap(sample(), 60, seed=1)
    fits = tb.predict_each(boots, "y ~ cube(x) * g", NEW)
    expected = statsmodels_fit(
        each_resample(boots)[0], "y ~ I(x**3) * g"
    ).get_prediction(NEW.to_pandas())
    assert_allclose(fits["estimate"][:3], expected.predicted_mean)
    assert_allclose(fits["std_error"][:3], expected.se_mean)
    summary = tb.summarize_terms(fits)
    assert summary.select(NEW.columns).equals(NEW)
    assert_allclose(
        summary["estimate"],
        statsmodels_fit(data, "y ~ I(x**3) * g").predict(NEW.to_pandas()),
    )
    assert_same_numbers(tb.predict_each(plain(boots), "y ~ cube(x) * g", NEW), fits)


@pytest.mark.parametrize(
    "terms", ["poly(x, 3)", "bs(x, df=3)", "scale(x) + I(x^2) + I(x^3)"]
)
def test_stateful_terms_keep_their_meaning(terms):
    data = sample()
    fits = tb.predict_each(
        tb.bootstrap(data, 2, seed=1), f"y ~ {terms}", {"x": [0.5, 9]}
    )
    cubic = np.polyfit(data["x"], data["y"], 3)
    assert_allclose(fits["original_estimate"][:2], np.polyval(cubic, [0.5, 9]))


def test_single_values_in_new_data_are_recycled():
    fits = tb.predict_each(
        tb.bootstrap(sample(), 2), "y ~ x + g", {"g": "b", "x": [0, 1]}
    )
    assert fits["g", "x"].head(2).rows() == [("b", 0), ("b", 1)]


def test_a_prediction_survives_the_loss_of_another_level():
    data = sample(30).with_columns(g=pl.Series(["a"] + ["c"] * 29))
    with pytest.warns(tb.TidybootWarning, match="'row 1' in"):
        fits = tb.predict_each(tb.bootstrap(data, 30, seed=1), "y ~ x + g", NEW)
    assert fits.filter(g="c")["estimate"].null_count() == 0


def test_observation_limits_approach_the_classical_ones():
    rng = np.random.default_rng(1)
    data = pl.DataFrame({"x": rng.normal(size=2000), "y": rng.normal(size=2000)})
    fits = tb.predict_each(
        tb.bootstrap(data, 4000, seed=1, lazy=True), "y ~ x", NEW, kind="observation"
    )
    classical = statsmodels_fit(data, "y ~ x").get_prediction(NEW.to_pandas())
    summary = tb.summarize_terms(fits)
    assert_allclose(
        summary["conf_low", "conf_high"], classical.conf_int(obs=True), atol=0.2
    )
    assert_allclose(summary["ols_se"], classical.se_obs)
    with pytest.raises(tb.InputError, match="not for a new observation"):
        tb.summarize_terms(fits, interval="basic")


def test_glms_predict_on_the_response_scale():
    data = sample().with_columns(k=np.random.default_rng(1).poisson(4, 80))
    boots, formula = tb.bootstrap(data, 1500, seed=1), "k ~ x + offset(log(w))"
    fits = tb.predict_each(boots, formula, NEW, model="poisson")
    rows = each_resample(boots)[0].to_pandas()
    model = smf.glm("k ~ x", rows, family=sm.families.Poisson(), exposure=rows["w"])
    expected = model.fit().get_prediction(NEW.to_pandas(), exposure=NEW["w"].to_numpy())
    assert_allclose(fits["estimate"][:3], expected.predicted_mean, rtol=1e-6)
    assert_allclose(fits["std_error"][:3], expected.se_mean, rtol=1e-5)
    drawn = tb.predict_each(boots, formula, NEW, model="poisson", kind="observation")
    counts, means = (f.filter(term="row 1")["estimate"] for f in (drawn, fits))
    assert (counts % 1 == 0).all()
    assert counts.var() == pytest.approx(means.mean() + means.var(), rel=0.12)


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ g", {"g": ["d"]}, "'d', which are not among the model's levels"),
        ("y ~ x + z", {"x": [1]}, "new_data.*'z'"),
        ("y ~ x", {"x": [1.0, None]}, "has missing values"),
        ("y ~ x", {"x": ["1"]}, "Cast it"),
        ("y ~ log(w)", {"w": [0]}, "log.w. is infinite"),
        ("y ~ I(x - x.mean())", {"x": [1, 2]}, "depends on the other rows"),
    ],
)
def test_unusable_new_data_is_explained(formula, new, message):
    with pytest.raises(tb.InputError, match=message):
        tb.predict_each(tb.bootstrap(sample(), 5), formula, new)
