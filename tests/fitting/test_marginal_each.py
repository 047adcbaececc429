"""Average marginal effects, against statsmodels on each resample's own rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import plain
from numpy.testing import assert_allclose

import tidyboot as tb

col = pl.col


def sample(n=240):
    rng = np.random.default_rng(4)
    x, z = rng.lognormal(size=n), rng.normal(size=n)
    d, g = (z + rng.normal(size=n) > 0) * 1, rng.choice(["a", "b", "c"], n)
    eta = np.log(x) / 2 + d * (1 + z) / 2 - (g == "b") / 2
    return pl.DataFrame(
        {
            **{"x": x, "z": z, "d": d, "g": g, "on": d == 1, "unit": np.arange(n) // 6},
            "y": eta + rng.normal(size=n),
            "hit": (rng.logistic(size=n) < eta) * 1,
            "count": rng.poisson(np.exp(eta / 2)),
            "half": np.arange(n) // 120,
            "w": rng.uniform(0.5, 2, n),
        }
    )


DATA = sample()
BOOTS = tb.bootstrap(DATA, 3, seed=1)


def as_pandas(rows):
    return pd.DataFrame(rows.to_dict(as_series=False))


def each_resample(boots=BOOTS):
    return [as_pandas(rows) for rows in plain(boots).partition_by("resample")]


def effects(*args, boots=BOOTS, **options):
    return tb.marginal_each(boots, *args, jackknife=False, **options)


def slope(fit, rows, name, h=1e-6):
    up, down = (fit.predict(rows.assign(**{name: rows[name] + s})) for s in (h, -h))
    return np.mean(up - down) / 2 / h


@pytest.mark.parametrize(
    ("model", "response"), [("logit", "hit"), ("probit", "hit"), ("poisson", "count")]
)
def test_effects_and_delta_method_equal_get_margeff(model, response):
    formula = f"{response} ~ d + x + z"
    fits = effects(formula, model=model)
    for k, rows in enumerate(each_resample(), 1):
        fit = getattr(smf, model)(formula, rows).fit(disp=0, tol=1e-12)
        right, own = fit.get_margeff(dummy=True), fits.filter(resample=k)
        assert_allclose(own["estimate"], right.margeff, 1e-6)
        # statsmodels' probit uses the observed information, and ours the expected.
        assert_allclose(
            own["std_error"], right.margeff_se, 0.1 if model == "probit" else 1e-5
        )


@pytest.mark.parametrize("route", [lambda boots: boots, plain])
@pytest.mark.parametrize("model", ["logit", smf.logit])
def test_a_variable_is_followed_through_every_term(model, route):
    formula = "hit ~ np.log(x) * d + z + I(z**2) + g"
    data = {"data": DATA} if route is plain else {}
    fits = effects(formula, boots=route(BOOTS), model=model, **data)
    assert fits["term"][:5].to_list() == ["x", "d", "z", "g[T.b]", "g[T.c]"]
    for k, rows in enumerate(each_resample(), 1):
        fit = smf.logit(formula, rows).fit(disp=0, tol=1e-12)

        def mean(fit=fit, rows=rows, **values):
            return fit.predict(rows.assign(**values)).mean()

        right = [slope(fit, rows, "x"), mean(d=1) - mean(d=0), slope(fit, rows, "z")]
        right += [mean(g=level) - mean(g="a") for level in "bc"]
        assert_allclose(fits.filter(resample=k)["estimate"], right, 1e-5)


def test_a_spline_and_an_offset():
    formula = "count ~ bs(z, df=4) + x + offset(log(x))"
    found = effects(formula, model="poisson")["original_estimate"][:2]
    for name, own in zip("zx", found, strict=True):
        up, down = (DATA.with_columns(col(name) + h) for h in (1e-6, -1e-6))
        fits = tb.predict_each(BOOTS, formula, pl.concat([up, down]), model="poisson")
        means = fits.filter(resample=1)["original_estimate"].to_numpy().reshape(2, -1)
        assert own == pytest.approx(np.mean(means[0] - means[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("among", [col("d") == 1, "on", "d", {"d": 1}])
def test_the_ratio_among_the_treated_with_weights(among):
    options = {"model": "logit", "contrast": "ratio", "weights": "w"}
    fits = effects("hit ~ d * z", among=among, **options)
    for rows, found in zip(each_resample(), fits["estimate"], strict=True):
        family = sm.families.Binomial()
        fit = smf.glm("hit ~ d * z", rows, family=family, var_weights=rows.w).fit()
        own = rows[rows.d == 1]
        one, zero = (fit.predict(own.assign(d=d)) @ own.w for d in (1, 0))
        assert found == pytest.approx(one / zero, rel=1e-6)


def test_a_ratio_is_tested_against_one_even_after_saving(tmp_path):
    boots = tb.bootstrap(DATA, 300, seed=1)
    fits = tb.marginal_each(boots, "hit ~ g", model="logit", contrast="ratio")
    fits.write_csv(tmp_path / "fits.csv")
    right = tb.summarize_terms(fits, null=1)["p_value"]
    assert_allclose(
        tb.summarize_terms(pl.read_csv(tmp_path / "fits.csv"))["p_value"], right
    )
    assert tb.joint_test(fits).equals(tb.joint_test(fits, null=1))
    assert "ratios of average predictions" in str(tb.summarize_terms(fits))


def test_at_gives_predictions_or_fixes_other_variables():
    rows = as_pandas(DATA)
    fit = smf.ols("y ~ z * d + g", rows).fit()
    means = effects("y ~ z * d + g", at={"z": [0, 1.5], "g": "b"}).filter(resample=1)
    assert means["term"].to_list() == ["mean at z=0, g=b", "mean at z=1.5, g=b"]
    assert means["z", "g"].rows() == [(0, "b"), (1.5, "b")]
    right = [fit.predict(rows.assign(z=z, g="b")).mean() for z in (0, 1.5)]
    assert_allclose(means["original_estimate"], right)
    own = effects("y ~ z * d + g", "d", at={"z": 2}, se="HC3").row(0, named=True)
    test = smf.ols("y ~ z * d + g", rows).fit(cov_type="HC3").t_test("d + 2 * z:d")
    assert_allclose(own["original_estimate"], test.effect)
    assert_allclose(own["original_se"], test.sd)


@pytest.mark.parametrize(
    ("formula", "variable", "term"),
    [
        ("y ~ z + d | unit", "d", "d"),
        ("y ~ [x ~ w + z]", "x", "x"),
        ("y ~ on", "on", "on[T.True]"),
        ("y ~ relevel(g, 'c')", "g", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*instrument")
def test_a_plain_linear_effect_is_its_coefficient(formula, variable, term):
    boots = tb.bootstrap(DATA, 5, cluster="unit", seed=1)
    right = tb.fit_each(boots, formula, se="cluster")
    right = right.filter(col("term") == term if term else col("term") != "Intercept")
    found = effects(formula, variable, boots=boots, se="cluster")
    assert_allclose(
        found["estimate", "std_error"], right["estimate", "std_error"], 1e-6
    )


@pytest.mark.parametrize("method", ["wild", "residual"])
def test_new_errors_keep_the_covariates(method):
    boots = tb.bootstrap(DATA, 5, method=method, formula="y ~ z * d", seed=1)
    right = tb.fit_each(boots, derive={"e": col("d") + DATA["z"].mean() * col("z:d")})
    assert_allclose(
        effects(None, "d", boots=boots)["estimate"], right.filter(term="e")["estimate"]
    )


@pytest.mark.parametrize(("model", "response"), [("ols", "y"), ("logit", "hit")])
@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_a_missing_or_separated_level_spares_the_other_effects(model, response):
    rare = pl.int_range(pl.len()) < 2
    data = DATA.with_columns(
        g=pl.when(rare).then(pl.lit("0")).otherwise("g"),
        hit=pl.when(rare).then(pl.int_range(pl.len())).otherwise("hit"),
    )
    boots = tb.bootstrap(data, 12, seed=1)
    fits = effects(f"{response} ~ z + g", boots=boots, model=model)
    family = sm.families.Binomial() if model == "logit" else sm.families.Gaussian()
    resamples = each_resample(boots)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *args, **kwargs: None)
        right = [
            slope(smf.glm(f"{response} ~ z + g", rows, family=family).fit(), rows, "z")
            for rows in resamples
        ]
    assert_allclose(fits.filter(term="z")["estimate"], right, 1e-5)
    is_absent = ["0" not in set(rows.g) for rows in resamples]
    assert any(is_absent)
    assert fits.filter(term="g[T.a]")["estimate"].is_null().to_list() == is_absent


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ I(z > 0)", {}, "in steps.*at="),
        ("y ~ I(z - z.mean())", {"rebuild": True}, r"other rows.*center\(\)"),
        ("y ~ floor(z)", {}, "in steps"),
        ("y ~ unit + I(1.0 * (unit > 7))", {}, "in steps"),
        ("y ~ sqrt(count)", {}, "no finite slope"),
        ("y ~ log(x)", {"variables": "log(x)"}, "without log"),
        ("y ~ log(x)", {"at": {"x": 0}}, "undefined at x=0"),
        ("y ~ g", {"at": {"g": "e"}}, "not among the model's levels"),
        ("y ~ g", {"variables": "g", "at": {"g": "a"}}, "leave `variables` out"),
        ("y ~ z", {"contrast": "ratio"}, "'z' is a slope"),
        ("log(x) ~ d", {"contrast": "ratio"}, "exponentiate=True"),
        ("y ~ z | unit", {"at": {"z": 1}}, r"C\(unit\)"),
        ("y ~ z", {"among": col("z") > col("z").median()}, "depends on the other"),
        ("y ~ z", {"among": col("z") > 99}, "none of the rows"),
        ("y ~ z", {"among": "x"}, "true or false"),
        ("y ~ z", {"among": "dd"}, "Did you mean 'd'"),
        ("y ~ z + d", {"variables": "d", "by": "d"}, "cannot be changed"),
        ("y ~ z + sqrt(unit) * d | unit", {"variables": "unit"}, "cannot be changed"),
        ("y ~ z + half * d | unit", {"variables": "half"}, "absorb some or all"),
        ("count ~ z | unit", {"model": "poisson"}, "depend on the fixed effects"),
        ("g ~ z", {"model": smf.mnlogit}, "one mean for each row"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(tb.TidybootError, match=words):
        effects(formula, **options)


def test_the_advice_for_a_step_gives_its_effect():
    means = effects("y ~ I(z > 0)", at={"z": [-1, 1]})["original_estimate"]
    step = tb.tidy_fit(DATA, "y ~ I(z > 0)")["estimate"][1]
    assert means[1] - means[0] == pytest.approx(step)


def test_rebuilding_rescales_the_response_in_each_resample():
    fits = effects("scale(y) ~ z + g", rebuild=True).filter(term="z")
    right = [
        smf.ols("y ~ z + g", r).fit().params["z"] / r.y.std() for r in each_resample()
    ]
    assert_allclose(fits["estimate"], right, 1e-6)
    assert "rebuild=True" in effects("scale(y) ~ z")["fit_note"][0]


def test_a_nan_in_the_among_column_leaves_its_row_out():
    age = np.where(np.arange(DATA.height) % 3, DATA["x"], np.nan)
    boots = tb.bootstrap(DATA.with_columns(age=age), 3, seed=1)
    fits = effects("y ~ d * z", "d", among=col("age") > 1, boots=boots)
    for found, rows in zip(fits["estimate"], each_resample(boots), strict=True):
        b = smf.ols("y ~ d * z", rows).fit().params
        assert found == pytest.approx(b["d"] + b["d:z"] * rows.z[rows.age > 1].mean())


def test_among_takes_a_list_of_values_as_at_does():
    listed = effects("y ~ d * z", "d", among={"g": ["a", "b"]})
    rest = effects("y ~ d * z", "d", among=col("g") != "c")
    assert_allclose(listed["estimate"], rest["estimate"])


def test_a_rebuilt_count_keeps_its_slope_in_a_resample_of_zeros_and_ones():
    data = DATA.with_columns(
        k=pl.when(pl.int_range(pl.len()) > 0).then("d").otherwise(2)
    )
    boots = tb.bootstrap(data, 6, seed=1)
    samples = each_resample(boots)
    assert {rows.k.max() for rows in samples} == {1, 2}
    fits = effects("hit ~ k", model="logit", rebuild=True, boots=boots)
    right = [slope(smf.logit("hit ~ k", r).fit(disp=0), r, "k") for r in samples]
    assert_allclose(fits["estimate"], right, atol=1e-8)
