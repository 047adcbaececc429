"""statsmodels models given as callables, against their own summaries."""

import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_matches, assert_same_numbers, each_resample, plain
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_hess

import tidyboot as tb
from tidyboot.fitting import driver

GRADES = ["low", "mid", "high", "top"]


def simulate(n=160):
    rng = np.random.default_rng(3)
    x, z = rng.normal(size=(2, n))
    school, room, t = np.arange(n) // 10, np.arange(n) // 5, rng.uniform(1, 9, n)
    u, v, w = 3 * rng.normal(size=(3, n))
    count = rng.negative_binomial(3, 3 / (3 + np.exp(1.5 + 0.3 * x)))
    rank = np.digitize(x + rng.logistic(size=n), [-1, 0, 1.2])
    columns = {
        "x": x,
        "z": z,
        "t": t,
        "g": rng.choice(["a", "b", "c"], n),
        "school": school,
        "room": room % 2,
        "y": x + u[school] + v[school] * x + w[room] + 2 * rng.normal(size=n),
        "hit": (x + rng.logistic(size=n) > 0).astype(int),
        "count": count,
        "zeros": count * (rng.random(n) < 0.7),
        "share": rng.beta(2, 3, n),
        "rank": rank,
        "grade": pl.Series(np.array(GRADES)[rank], dtype=pl.Enum(GRADES)),
    }
    return pl.DataFrame(columns)


DATA = simulate()


@pytest.fixture(autouse=True)
def no_jackknife(monkeypatch):
    """Skip the refits for BCa, which cost far more than the resamples here."""
    monkeypatch.setattr(driver, "plan_jackknife", lambda *arguments: None)


def by_statsmodels(model, formula, rows, **options):
    with warnings.catch_warnings(action="ignore"):
        frame = rows.to_pandas()
        for name in rows.select(pl.selectors.enum()).columns:  # polars 1 loses this
            frame[name] = frame[name].cat.as_ordered()
        made = getattr(model, "from_formula", model)(formula, frame)
        results = made if hasattr(made, "params") else made.fit(**options)
        results.summary()
    return results


def patient(model, **inputs):
    def call(formula, data):
        given = {name: data[columns] for name, columns in inputs.items()}
        return model.from_formula(formula, data, **given).fit(maxiter=500, disp=0)

    return call


def resamples_of(*parts):
    return pl.concat(p.with_columns(resample=k) for k, p in enumerate(parts, start=1))


def clustered_ols(f, d):
    options = {"groups": d["school"]}
    return smf.ols(f, d).fit(cov_type="cluster", cov_kwds=options, use_t=True)


def gee(f, d):
    options = {"family": sm.families.Poisson(), "exposure": "t"}
    return smf.gee(f, "school", d, **options)


@pytest.mark.parametrize(
    ("response", "model"),
    [
        ("y", smf.ols),
        ("y", clustered_ols),
        ("y", lambda f, d: smf.wls(f, d, weights=d["t"])),
        ("y", smf.rlm),
        ("y", lambda f, d: smf.quantreg(f, d).fit(q=0.7, max_iter=5000)),
        (
            "t",
            lambda f, d: smf.glm(
                f, d, family=sm.families.Gamma(sm.families.links.Log())
            ),
        ),
        ("count", gee),
        (
            "y",
            lambda f, d: smf.gee(
                f, "school", d, cov_struct=sm.cov_struct.Exchangeable()
            ),
        ),
        ("hit", smf.logit),
        ("hit", smf.probit),
        ("count", lambda f, d: smf.poisson(f, d, exposure=d["t"])),
        ("count", smf.negativebinomial),
        ("count", sm.NegativeBinomialP),
        ("count", sm.GeneralizedPoisson),
        ("zeros", patient(sm.ZeroInflatedPoisson)),
        ("zeros", patient(sm.ZeroInflatedPoisson, exog_infl=["z"])),
        ("zeros", patient(sm.ZeroInflatedNegativeBinomialP)),
        ("share", BetaModel),
        (
            "rank",
            lambda f, d: OrderedModel.from_formula(f, d).fit(method="bfgs", disp=0),
        ),
        (
            "grade",
            lambda f, d: OrderedModel.from_formula(f, d).fit(method="bfgs", disp=0),
        ),
    ],
)
def test_a_resample_equals_the_models_own_results(response, model):
    boots, formula = tb.bootstrap(DATA, 2, seed=1), f"{response} ~ I(x / 2) + z"
    fits = tb.fit_each(boots, formula, model=model)
    expected = by_statsmodels(model, formula, each_resample(boots)[1])
    assert_matches(fits.filter(resample=2), expected, rtol=1e-5)


def test_conditional_logit():
    def model(f, d):
        return smf.conditional_logit(f, d, groups="cluster_draw")

    boots = tb.bootstrap(DATA.head(60), 2, cluster="school", seed=1)
    fits = tb.fit_each(boots, "hit ~ 0 + x", model=model)
    expected = by_statsmodels(model, "hit ~ 0 + x", each_resample(boots)[1])
    assert_matches(fits.filter(resample=2), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"re_formula": "~x", "vc_formula": {"room": "0 + C(room)"}}]
)
def test_mixed_models_report_variances(options):
    def model(f, d):
        return smf.mixedlm(f, d, groups="cluster_draw", **options)

    boots = tb.bootstrap(DATA, 2, cluster="school", seed=1)
    fits = tb.fit_each(boots, "y ~ x", model=model)
    table = by_statsmodels(model, "y ~ x", each_resample(boots)[1]).summary().tables[1]
    ours = fits.filter(resample=2)
    assert ours["term"].to_list() == table.index.tolist()
    shown = table[["Coef.", "Std.Err.", "P>|z|"]].apply(pd.to_numeric)
    assert_allclose(ours["estimate", "p_value"], shown.iloc[:, [0, 2]], atol=6e-4)
    assert_allclose(ours["std_error"][:2], shown["Std.Err."][:2], atol=6e-4)


@pytest.mark.parametrize("reml", [True, False])
def test_errors_of_variances_come_from_the_curvature_of_the_likelihood(reml):
    def model(f, d):
        rooms = {"room": "0 + C(room)"}
        made = smf.mixedlm(f, d, groups="school", re_formula="~x", vc_formula=rooms)
        return made.fit(reml=reml, gtol=1e-9)

    x, y, school, room = DATA["x", "y", "school", "room"].to_numpy().T
    X, together = np.column_stack([np.ones_like(x), x]), school[:, None] == school
    parts = [1, x[:, None] + x, np.outer(x, x), room[:, None] == room, np.eye(len(x))]

    def loglike(variances):
        V = together * sum(v * part for v, part in zip(variances, parts, strict=True))
        weighted = np.linalg.solve(V, X).T
        e = y - X @ np.linalg.solve(weighted @ X, weighted @ y)
        logs = np.linalg.slogdet(V)[1] + reml * np.linalg.slogdet(weighted @ X)[1]
        return -(logs + e @ np.linalg.solve(V, e)) / 2

    ours = tb.tidy_fit(DATA, "y ~ x", model=model)[2:]
    peak = np.append(ours["estimate"], model("y ~ x", DATA.to_pandas()).scale)
    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess(peak, loglike))))
    assert_allclose(ours["std_error"], expected[:-1], rtol=0.01)


@pytest.mark.parametrize(
    ("response", "model", "left_alone"),
    [
        ("count", smf.negativebinomial, ["alpha"]),
        ("zeros", sm.ZeroInflatedPoisson, []),
        ("share", BetaModel, ["precision"]),
        ("grade", OrderedModel, ["low/mid", "mid/high", "high/top"]),
        ("y", lambda f, d: smf.mixedlm(f, d, groups="school"), ["school Var"]),
    ],
)
def test_only_coefficients_are_exponentiated(response, model, left_alone):
    formula = f"{response} ~ {'0 + ' * (model is OrderedModel)}x"
    before, after = (
        tb.tidy_fit(DATA, formula, model=model, exponentiate=e) for e in (False, True)
    )
    is_raised = ~before["term"].is_in(left_alone).to_numpy()
    assert after.filter(pl.col("se_scale").is_null())["term"].to_list() == left_alone
    for name in ("estimate", "conf_low", "conf_high"):
        old = before[name].to_numpy()
        assert_allclose(after[name], np.where(is_raised, np.exp(old), old))


def test_phreg():
    def model(f, d):
        return smf.phreg(f, d, status="hit", ties="efron")

    boots = tb.bootstrap(DATA, 2, seed=1)
    ours = tb.fit_each(boots, "t ~ g + x", model=model).filter(resample=2)
    table = (
        by_statsmodels(model, "t ~ g + x", each_resample(boots)[1]).summary().tables[1]
    )
    assert ours["term"].to_list() == table.index.tolist()
    assert_allclose(ours["estimate", "std_error", "p_value"], table.iloc[:, [0, 1, 4]])


@pytest.mark.parametrize(
    ("response", "labels"), [("rank", "123"), ("grade", GRADES[1:])]
)
def test_mnlogit(response, labels):
    boots = tb.bootstrap(DATA, 2, seed=1)
    fits = tb.fit_each(boots, f"{response} ~ x", model=smf.mnlogit)
    ours = fits.filter(resample=2)
    expected = by_statsmodels(smf.mnlogit, "rank ~ x", each_resample(boots)[1])
    names = [f"{response}={k}: {term}" for k in labels for term in ("Intercept", "x")]
    assert ours["term"].to_list() == names
    assert_allclose(ours["estimate"], expected.params.T.stack())
    assert_allclose(ours["std_error"], expected.bse.T.stack())
    again = tb.fit_each(plain(boots), f"{response} ~ x", model=smf.mnlogit, data=DATA)
    assert_same_numbers(again, fits)


def test_mnlogit_without_an_outcome():
    parts = [*(DATA.filter(pl.col("rank") != k) for k in (1, 0)), DATA, DATA[5:]]
    with pytest.warns(tb.TidybootWarning, match="No row has grade=low"):
        fits = tb.fit_each(
            resamples_of(*parts), "grade ~ x", model=smf.mnlogit, data=DATA
        )
    rest = by_statsmodels(smf.mnlogit, "rank ~ x", parts[0]).params.T.stack()
    assert_allclose(fits["estimate"][:12], [np.nan, np.nan, *rest, *[np.nan] * 6])


@pytest.mark.filterwarnings("ignore:.* is a stratum of one")
def test_a_rare_first_outcome_is_kept_by_strata_or_a_new_order():
    data = DATA.head(60).with_columns(k=pl.Series(["a"] + ["b", "c"] * 29 + ["b"]))
    boots = tb.bootstrap(data, 8, strata="k", seed=1)
    with pytest.warns(tb.TidybootWarning, match="same in every resample"):
        assert not tb.fit_each(boots, "k ~ 1", model=smf.mnlogit)[
            "estimate"
        ].has_nulls()
    boots = tb.bootstrap(data.cast({"k": pl.Enum(["b", "c", "a"])}), 8, seed=1)
    with pytest.warns(tb.TidybootWarning, match="k=a"):
        fits = tb.fit_each(boots, "k ~ 1", model=smf.mnlogit)
    odds = [
        np.log((r["k"] == "c").sum() / (r["k"] == "b").sum())
        for r in each_resample(boots)
    ]
    assert_allclose(fits.filter(term="k=c: Intercept")["estimate"], odds, atol=1e-8)


@pytest.mark.parametrize("response", ["rank", "grade"])
@pytest.mark.parametrize(("absent", "kept"), [(0, [3]), (1, []), (2, [1]), (3, [1, 2])])
def test_thresholds_without_an_outcome(response, absent, kept):
    rows = DATA.filter(pl.col("rank") != absent)
    with pytest.warns(tb.TidybootWarning, match="no estimate"):
        fits = tb.fit_each(
            resamples_of(rows, DATA, DATA[5:]),
            f"{response} ~ x",
            model=OrderedModel,
            data=DATA,
        )
    own = by_statsmodels(OrderedModel, "rank ~ x", rows, method="bfgs").params
    names = ["x", "0.0/1.0", "1.0/2.0", "2.0/3.0"]
    expected = [own[n] if j in (0, *kept) else np.nan for j, n in enumerate(names)]
    assert_allclose(fits.filter(resample=1)["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "model", "estimable"),
    [
        ("grade ~ g + x", OrderedModel, ["x", "mid/high", "high/top"]),
        ("hit ~ g + x", smf.mnlogit, ["hit=1: x"]),
        ("count ~ g + x", smf.negativebinomial, ["x", "alpha"]),
        (
            "y ~ x",
            lambda f, d: smf.mixedlm(f, d, groups="school", re_formula="~g").fit(
                method="powell"
            ),
            ["Intercept", "x"],
        ),
    ],
)
def test_a_lost_baseline_nulls_what_is_measured_from_it(formula, model, estimable):
    data = DATA.head(80)
    boots = resamples_of(data.filter(pl.col("g") != "a"), data, data[5:])
    with pytest.warns(tb.TidybootWarning, match="no estimate"):
        fits = tb.fit_each(boots, formula, model=model, data=data)
    assert fits.filter(resample=1).drop_nulls("estimate")["term"].to_list() == estimable


@pytest.mark.parametrize("in_pandas", [False, True])
def test_advice_on_a_text_response(in_pandas):
    text = DATA.cast({"grade": pl.String})
    ordered = DATA
    if in_pandas:
        text = text.to_pandas().astype({"grade": "category"})
        ordered = text.astype({"grade": pd.CategoricalDtype(GRADES, ordered=True)})
    objection = (
        pytest.warns(tb.TidybootWarning, match="alphabetically")
        if in_pandas
        else pytest.raises(tb.InputError, match=r"pl\.Enum")
    )
    with objection:
        tb.tidy_fit(text, "grade ~ x", model=OrderedModel)
    expected = by_statsmodels(OrderedModel, "grade ~ x", DATA, method="bfgs")
    assert_matches(
        tb.tidy_fit(ordered, "grade ~ x", model=OrderedModel), expected, 1e-6
    )
    assert (
        tb.tidy_fit(text, "grade ~ x", model=smf.mnlogit)["term"][1] == "grade=low: x"
    )

    def binomial(f, d):
        return smf.glm(f, d, family=sm.families.Binomial())

    two = DATA.with_columns(k=pl.col("hit").replace_strict({0: "no", 1: "yes"}))
    two = two.to_pandas() if in_pandas else two
    for model in (binomial, smf.logit, smf.ols):
        with pytest.raises(tb.TidybootError, match=r"I\(k == 'yes'\)"):
            tb.tidy_fit(two, "k ~ x", model=model)
    fit = tb.tidy_fit(two, "I(k == 'yes') ~ x", model=binomial)
    assert_matches(fit, by_statsmodels(binomial, "hit ~ x", DATA))


def test_a_column_named_like_a_parameter():
    data = DATA.rename({"x": "alpha"})
    with pytest.raises(tb.InputError, match="two parameters called 'alpha'"):
        tb.tidy_fit(data, "count ~ alpha", model=smf.negativebinomial)


@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("hit ~ x", smf.logit, {"maxiter": 1, "disp": 0, "warn_convergence": False}),
        ("t ~ x", smf.phreg, {"maxiter": 1}),
        ("y ~ x", smf.quantreg, {"max_iter": 2}),
        ("count ~ x", gee, {"maxiter": 1, "start_params": [2.0, 2.0]}),
        ("count ~ x", smf.negativebinomial, {"maxiter": 1, "disp": 0}),
    ],
)
def test_a_fit_that_stops_early_fails_until_given_more_iterations(
    formula, model, options
):
    with pytest.raises(tb.FitError, match="did not converge"):
        tb.tidy_fit(DATA, formula, model=lambda f, d: model(f, d).fit(**options))
    more = {k: 500 if "iter" in k else v for k, v in options.items()}
    fit = tb.tidy_fit(DATA, formula, model=lambda f, d: model(f, d).fit(**more))
    assert_allclose(fit["estimate"], by_statsmodels(model, formula, DATA).params, 1e-6)


def test_a_fit_that_converges_on_a_second_try_counts():
    def model(f, d):
        smf.logit(f, d).fit(maxiter=1, disp=0)
        return smf.logit(f, d).fit(disp=0)

    expected = by_statsmodels(smf.logit, "hit ~ x", DATA)
    assert_matches(tb.tidy_fit(DATA, "hit ~ x", model=model), expected)


def test_separation_is_a_failure():
    def model(f, d):
        return smf.glm(f, d, family=sm.families.Binomial())

    with pytest.raises(tb.FitError, match="was separated"):
        tb.tidy_fit(DATA, "I(x > 0) ~ I(np.sign(x) + z / 99)", model=model)


def test_threads_judge_each_fit_by_its_own_warnings():
    def model(f, d):
        return smf.phreg(f, d).fit(
            maxiter=1 if d["x"].mean() > DATA["x"][:30].mean() else 50
        )

    def run(n_jobs):
        with pytest.warns(tb.TidybootWarning, match="did not converge"):
            return tb.fit_each(boots, "t ~ x", model=model, n_jobs=n_jobs)

    boots = tb.bootstrap(DATA.head(30), 32, seed=1)
    serial, filters = run(1), list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        assert run(4).equals(serial)
    assert warnings.filters == filters


def test_another_threads_warning_is_neither_lost_nor_blamed():
    category = sm.tools.sm_exceptions.ConvergenceWarning

    def model(f, d):
        other = threading.Thread(target=warnings.warn, args=("elsewhere", category))
        other.start()
        other.join()
        return smf.ols(f, d)

    with pytest.warns(category, match="elsewhere"):
        assert tb.tidy_fit(DATA, "y ~ x", model=model).height == 2


NEW = pd.DataFrame({"x": [0.0, 1.0], "t": [5.0, 2.0], "z": 0.0})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda f, d: smf.glm(f, d, family=sm.families.Poisson(), exposure=d["t"]),
            "exposure",
        ),
        (lambda f, d: smf.poisson(f, d, offset=np.log(d["t"])), "offset"),
        (lambda f, d: smf.negativebinomial(f, d, exposure=d["t"]), "exposure"),
        (gee, "exposure"),
        (patient(sm.ZeroInflatedPoisson, exposure="t"), "exposure"),
        (patient(sm.ZeroInflatedPoisson, exog_infl=["z"]), "exog_infl"),
        (lambda f, d: smf.ols(f + " + z", d), "every predictor in the formula"),
        (smf.phreg, "map_each"),
        (lambda f, d: smf.mnlogit(f, d.assign(zeros=d["rank"])), "Recode"),
    ],
)
def test_predictions_that_need_more_than_the_formula_are_refused(model, message):
    with pytest.raises(tb.InputError, match=message):
        tb.predict_each(tb.bootstrap(DATA, 2, seed=1), "zeros ~ x", NEW, model=model)


@pytest.mark.parametrize("data", [DATA, DATA.to_pandas()])
def test_advice_on_an_exposure(data):
    def by_hand(frame):
        rows = frame.to_pandas()
        fit = smf.poisson("count ~ x", rows, exposure=rows["t"]).fit(disp=0)
        return dict(zip("ab", fit.predict(NEW, exposure=NEW["t"]), strict=True))

    boots = tb.bootstrap(data, 2, seed=1)
    expected = [v for rows in each_resample(boots) for v in by_hand(rows).values()]
    fits = tb.predict_each(boots, "count ~ x + offset(log(t))", NEW, model="poisson")
    assert_allclose(fits["estimate"], expected, rtol=1e-6)
    assert_allclose(tb.map_each(boots, by_hand)["estimate"], expected)


@pytest.mark.parametrize("formula", ["zeros ~ x", "zeros ~ 1"])
@pytest.mark.parametrize(
    "model",
    [
        patient(sm.ZeroInflatedPoisson),
        smf.negativebinomial,
        lambda f, d: smf.mixedlm(f, d, groups="school").fit(method="powell"),
    ],
)
def test_predictions_equal_the_models_own(model, formula):
    boots = tb.bootstrap(DATA, 2, seed=1)
    fits = tb.predict_each(boots, formula, NEW, model=model)
    expected = by_statsmodels(model, formula, each_resample(boots)[0]).predict(NEW)
    assert_allclose(fits["estimate"][:2], expected, rtol=1e-6)


@pytest.mark.parametrize("data", [DATA, DATA.to_pandas()])
def test_advice_on_weights_and_arguments(data):
    with pytest.raises(tb.InputError, match=r"smf\.wls"):
        tb.tidy_fit(data, "y ~ x", model=smf.ols, weights="t")
    fit = tb.tidy_fit(data, "y ~ x", model=lambda f, d: smf.wls(f, d, weights=d["t"]))
    assert_same_numbers(fit, tb.tidy_fit(data, "y ~ x", weights="t"))
    with pytest.raises(tb.FitError, match="groups='school'"):
        tb.tidy_fit(data, "y ~ x", model=smf.mixedlm)
    fit = tb.tidy_fit(
        data, "y ~ x", model=lambda f, d: smf.mixedlm(f, d, groups="school")
    )
    own = smf.mixedlm("y ~ x", DATA.to_pandas(), groups="school").fit()
    assert fit["estimate"][2] == pytest.approx(own.cov_re.iloc[0, 0])
