"""Models other than least squares, through the verbs."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    EVIDENCE,
    assert_matches,
    assert_same_numbers,
    each_resample,
    plain,
    sample,
)
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import tidyboot as tb

families = sm.families
DATA = sample(200).with_columns(
    hit=np.random.default_rng(1).random(200) < 0.4,
    count=np.random.default_rng(2).poisson(3, 200),
)


@pytest.mark.parametrize("q", [0.5, 0.9])
@pytest.mark.parametrize("design", [{}, {"cluster": "school"}, {"method": "bayesian"}])
def test_quantile_fits_reach_the_linear_programmes_optimum(q, design):
    boots = tb.bootstrap(DATA, 40, seed=1, **design)
    fits = tb.fit_each(boots, "count ~ region + hit", model=tb.Quantile(q))
    for k, rows in enumerate(each_resample(boots)[:3], start=1):
        X = np.column_stack([np.ones(200), rows["region"], rows["hit"]])
        y, w = rows["count"].to_numpy(), np.ones(200)
        if "resample_weight" in rows:
            w = rows["resample_weight"].to_numpy() * 200
        best = -linprog(-y, A_eq=X.T, b_eq=[0] * 3, bounds=np.outer(w, [q - 1, q])).fun
        e = y - X @ fits.filter(resample=k)["estimate"].to_numpy()
        assert w @ (e * (q - (e < 0))) == pytest.approx(best, rel=1e-9)
    assert_same_numbers(
        tb.fit_each(plain(boots), "count ~ region + hit", model=tb.Quantile(q)), fits
    )


@pytest.mark.parametrize(
    ("model", "response", "family"),
    [
        ("logit", "hit", families.Binomial()),
        ("probit", "hit", families.Binomial(families.links.Probit())),
        ("poisson", "count", families.Poisson()),
        (None, "y", families.Gamma(families.links.Log())),
    ],
)
def test_glm_fits_equal_statsmodels(model, response, family):
    boots, formula = tb.bootstrap(DATA, 99, seed=1), f"{response} ~ x + g"
    options = {"model": model or tb.GLM(family, offset="z"), "weights": "w"}
    for frame in (boots, boots.drop("source_row").filter(pl.col("resample") < 3)):
        fits = tb.fit_each(frame, formula, data=DATA, **options)
        rows = each_resample(boots)[1].cast({"hit": pl.Int8}).to_pandas()
        extra = {"offset": None if model else rows["z"], "var_weights": rows["w"]}
        expected = smf.glm(formula, rows, family=family, **extra).fit(tol=1e-13)
        assert_matches(fits.filter(resample=2), expected, rtol=1e-6)
    summary = tb.summarize_terms(
        tb.fit_each(boots, formula, **options),
        interval=["bca", "studentized"],
        level=0.8,
    )
    assert "ols_se" not in summary.columns
    assert (summary["conf_high"] - summary["conf_low"] > summary["model_se"] / 5).all()


def test_a_separated_resample_is_a_counted_failure():
    data = pl.DataFrame(
        {"x": np.arange(12.0), "y": [0, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]}
    )
    boots = tb.bootstrap(data, 100, seed=1)

    def is_separated(rows):
        zeros, ones = (rows.filter(y=v)["x"].to_list() for v in (0, 1))
        return (
            not zeros or not ones or max(zeros) <= min(ones) or max(ones) <= min(zeros)
        )

    with pytest.warns(tb.TidybootWarning, match="was separated"):
        slopes = tb.fit_each(boots, "y ~ x", model="logit").filter(term="x")["estimate"]
    assert slopes.is_null().to_list() == list(map(is_separated, each_resample(boots)))
    with pytest.raises(tb.FitError, match="separat"):
        tb.fit_each(boots, "I(x > 5) ~ x", model="logit")


@pytest.mark.parametrize("se", ["HC0", "cluster"])
def test_robust_glm_errors_equal_statsmodels(se):
    cluster = "school" if se == "cluster" else None
    fit = tb.tidy_fit(DATA, "count ~ x", model="poisson", se=se, cluster=cluster)
    options = {"groups": DATA["school"].to_numpy()} if cluster else None
    model = smf.glm("count ~ x", DATA.to_pandas(), family=families.Poisson())
    assert_matches(fit, model.fit(cov_type=se, cov_kwds=options), rtol=1e-6)


@pytest.mark.parametrize("model", [smf.rlm, lambda f, d: smf.rlm(f, d).fit()])
def test_a_callable_is_run_on_each_resample(model):
    boots = tb.bootstrap(DATA.head(24), 3, seed=1)
    fits = tb.fit_each(boots, "y ~ np.exp(x) + g", model=model)
    expected = smf.rlm("y ~ np.exp(x) + g", each_resample(boots)[2].to_pandas()).fit()
    assert_matches(fits.filter(resample=3), expected, rtol=1e-6)


def test_a_callable_reads_other_columns_and_predicts():
    def weighted(formula, data):
        return smf.wls(formula, data, weights=data["w"])

    boots, new = tb.bootstrap(DATA.head(20), 4, seed=1), {"x": [0.0, 1.0]}
    assert_same_numbers(
        tb.fit_each(boots, "y ~ x", model=weighted).rename({"model_se": "ols_se"}),
        tb.fit_each(boots, "y ~ x", weights="w"),
        ignore=EVIDENCE,
    )
    assert_allclose(
        tb.predict_each(boots, "y ~ x", new, model=weighted)["estimate"],
        tb.predict_each(boots, "y ~ x", new, weights="w")["estimate"],
    )


def test_a_callable_keeps_its_own_parameters_and_prints_nothing(capsys):
    data = DATA.with_columns(
        count=np.random.default_rng(1).negative_binomial(2, 0.3, 200)
    )
    fit = tb.tidy_fit(data, "count ~ x", model=smf.negativebinomial)
    assert fit["term"].to_list() == ["Intercept", "x", "alpha"]
    assert capsys.readouterr().out == ""


def test_a_grouped_callable_keeps_copies_of_a_cluster_apart():
    def gee(groups):
        return lambda formula, data: smf.gee(formula, groups, data)

    boots = tb.bootstrap(DATA.head(40), 3, cluster="school", seed=1)
    expected = smf.gee(
        "y ~ x", "cluster_draw", each_resample(boots)[0].to_pandas()
    ).fit()
    for frame in (boots, plain(boots)):
        fits = tb.fit_each(
            frame, "y ~ x", model=gee("cluster_draw"), data=DATA.head(40)
        )
        assert_matches(fits.filter(resample=1), expected, rtol=1e-6)
    with pytest.raises(tb.FitError, match="groups='cluster_draw'"):
        tb.fit_each(boots, "y ~ x", model=gee("school"))


def test_a_callable_never_changes_the_baseline_in_silence():
    data = DATA.head(15).with_columns(g=pl.Series(["a"] + ["b", "c"] * 7))
    boots = tb.bootstrap(data, 8, seed=1)
    with pytest.warns(tb.TidybootWarning, match="rare factor level"):
        theirs, ours = (
            tb.fit_each(boots, "y ~ x + g", model=m) for m in (smf.ols, "ols")
        )
    assert_allclose(theirs["estimate"], ours["estimate"])


def test_a_group_whose_own_fit_fails_is_null():
    data = DATA.with_columns(hit=pl.col("hit") & (pl.col("g") != "b"))
    with pytest.warns(tb.TidybootWarning, match="group's original fit failed"):
        fits = tb.fit_each(
            tb.bootstrap(data, 50, seed=1), "hit ~ x", model="logit", by="g"
        )
    assert tb.summarize_terms(fits)["n_resamples"].to_list() == [50, 50, 0, 0, 50, 50]
