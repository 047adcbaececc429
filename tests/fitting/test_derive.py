"""Functions of coefficients, during a fit and after it."""

import io

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_same_numbers, each_resample, plain, sample, statsmodels_fit
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = sample().with_columns(
    hit=(pl.col("y") + 3 * pl.col("w").cum_sum().sin() > 10).cast(int),
    m=pl.col("x") + pl.col("w").cum_sum().cos(),
)
BOOTS = tb.bootstrap(DATA, 60, seed=1)
FORMULA = "y ~ x + z"
RATIO = pl.col("x") / pl.col("z")


def term(fits, name, column="estimate"):
    return fits.filter(term=name)[column].to_numpy()


def delta_se(results):
    x, z = results.params[["x", "z"]]
    slopes = np.array([1 / z, -x / z**2])
    return np.sqrt(slopes @ results.cov_params().loc[["x", "z"], ["x", "z"]] @ slopes)


@pytest.mark.parametrize("se", ["classical", "HC1", "HC3", "cluster"])
@pytest.mark.parametrize("method", ["case", "wild", "smoothed"])
def test_derived_terms_get_the_delta_methods_se_in_each_resample(method, se):
    if method == "smoothed" and se == "cluster":
        method = "jackboot"
    cluster = "school" if se == "cluster" else None
    formula = FORMULA if method == "wild" else None
    boots = tb.bootstrap(
        DATA.select("y", "x", "z", *[cluster] * bool(cluster)),
        4,
        seed=2,
        method=method,
        cluster=cluster,
        formula=formula,
    )
    fits = tb.fit_each(boots, FORMULA, se=se, derive={"ratio": RATIO}, glance=True)
    for k, rows in enumerate(each_resample(boots)):
        results = statsmodels_fit(rows, FORMULA, se=se)
        expected = {
            "ratio": results.params["x"] / results.params["z"],
            "r_squared": results.rsquared,
            "adj_r_squared": results.rsquared_adj,
            "sigma": np.sqrt(results.scale),
        }
        assert_allclose([term(fits, n)[k] for n in expected], [*expected.values()])
        assert_allclose(term(fits, "ratio", "std_error")[k], delta_se(results), 1e-6)
    original = statsmodels_fit(DATA, FORMULA)
    assert_allclose(term(fits, "ratio", "ols_se")[0], delta_se(original), 1e-6)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ 0 + x + z", "y ~ 0 + g + x + z"])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_the_acceleration_is_that_of_refitting(formula, cluster):
    options = {"weights": "w", "derive": {"ratio": RATIO}, "glance": True}
    boots = tb.bootstrap(DATA, 2, seed=1, cluster=cluster)
    fits = tb.fit_each(boots, formula, **options).filter(resample=1)
    left_out = tb.fit_each(tb.jackknife(DATA, cluster=cluster), formula, **options)
    for name, a in fits["term", "acceleration"].rows():
        changes = term(left_out, name).mean() - term(left_out, name)
        assert_allclose(a, (changes**3).sum() / 6 / (changes**2).sum() ** 1.5, 1e-6)
    results = statsmodels_fit(DATA, formula, "w")
    assert_allclose(term(fits, "r_squared", "original_estimate"), results.rsquared)


def test_bayesian_sigma_allows_for_missing_rows():
    data = DATA.with_columns(pl.when(pl.col("school") > 3).then("x"))
    boots = tb.bootstrap(data, 2, seed=1, method="bayesian")
    with pytest.warns(tb.TidybootWarning, match="missing"):
        fits = tb.fit_each(boots, FORMULA, glance=True)
    rows = each_resample(boots)[0].drop_nulls("x")
    rows = rows.with_columns(pl.col("resample_weight") / pl.mean("resample_weight"))
    assert_allclose(term(fits, "sigma")[0] ** 2, statsmodels_fit(rows, FORMULA).scale)


@pytest.mark.parametrize("model", ["logit", smf.logit])
def test_other_models_derive_too(model):
    boots, glance = tb.bootstrap(DATA, 3, seed=1), model == "logit"
    options = {"derive": {"ratio": RATIO}, "glance": glance, "jackknife": False}
    fits = tb.fit_each(boots, "hit ~ x + z", model=model, **options)
    for k, rows in enumerate(each_resample(boots)):
        results = smf.glm(
            "hit ~ x + z", rows.to_pandas(), family=sm.families.Binomial()
        )
        results = results.fit(tol=1e-12)
        assert_allclose(term(fits, "ratio", "std_error")[k], delta_se(results), 1e-4)
        if glance:
            assert_allclose(term(fits, "deviance")[k], results.deviance)


@pytest.mark.parametrize("draw", [tb.jackknife, lambda d: tb.bootstrap(d, 200, seed=1)])
def test_deriving_afterwards_gives_the_same_within_groups_and_from_a_file(draw):
    during = tb.fit_each(draw(DATA), FORMULA, by="g", derive={"ratio": RATIO})
    saved = tb.fit_each(draw(DATA), FORMULA, by="g").write_csv()
    after = tb.derive_terms(pl.read_csv(io.StringIO(saved)), ratio=RATIO)
    lost = ["std_error", "statistic", "p_value", "ols_se", "original_se"]
    lost += ["df_resid", "df_effective", "serial_correlation"]
    assert_same_numbers(after, during.filter(term="ratio"), ignore=[*lost, "n_strata"])
    assert all(after[name].null_count() == after.height for name in lost)


PRODUCT = pl.col("a.x") * pl.col("b.m")
JACKKNIFED = ["acceleration", "jackknife_se", "jackknife_df"]


def paths(boots, **options):
    return {
        "a": tb.fit_each(boots, "m ~ x", **options),
        "b": tb.fit_each(boots, "y ~ x + m", **options),
    }


def refitted_jackknife(data, unit, stratum):
    """Return the product's acceleration and SE, by refitting without each unit."""

    def slope(rows, response, *predictors):
        rows = rows.drop_nulls(response)
        design = np.column_stack([np.ones(rows.height), rows[list(predictors)]])
        return np.linalg.lstsq(design, rows[response].to_numpy(), rcond=None)[0][-1]

    cubes = squares = variance = 0
    for own in data.partition_by(stratum):
        kept = [data.filter(pl.col(unit) != each) for each in own[unit].unique()]
        values = np.array([slope(r, "m", "x") * slope(r, "y", "x", "m") for r in kept])
        share = 1 - 1 / len(values)
        u = (values.mean() - values) * share
        cubes, squares = cubes + (u**3).sum(), squares + u @ u
        variance += u @ u / share
    return cubes / 6 / squares**1.5, np.sqrt(variance)


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
@pytest.mark.parametrize("by", [None, "half"])
@pytest.mark.parametrize("strata", [None, "region"])
@pytest.mark.parametrize("cluster", [None, "family"])
def test_a_product_from_two_models_has_the_jackknife_of_refitting(cluster, strata, by):
    rng, row = np.random.default_rng(3), np.arange(120)
    x, noise = rng.normal(size=120), rng.exponential(size=(2, 120))
    columns = {"x": x, "m": x + noise[0], "y": x + noise.sum(axis=0), "row": row}
    data = pl.DataFrame(columns).with_columns(
        y=pl.when(pl.col("row") % 7 > 0).then("y"),
        family=(119 - pl.col("row")) // 3,
        region=pl.col("row") < 45,
        half=pl.col("row") % 2,
        whole=0,
    )
    data = data.sample(fraction=1, shuffle=True, seed=1)
    boots = tb.bootstrap(data, 150, seed=1, cluster=cluster, strata=strata)
    fits = paths(boots, by=by) | {"b": paths(plain(boots), by=by)["b"]}
    derived = tb.derive_terms(fits, ab=PRODUCT)
    for own in data.partition_by(by or "whole"):
        found = (derived.filter(half=own["half"][0]) if by else derived).row(
            0, named=True
        )
        a, se = refitted_jackknife(own, cluster or "row", strata or "whole")
        # Strata are centred before the product is taken, which is right to first order.
        assert_allclose(found["acceleration"], a, atol=0.003 if strata else 1e-9)
        assert_allclose(found["jackknife_se"], se, 0.02 if strata else 1e-9)
        assert found["is_smooth"]


def test_deriving_twice_is_deriving_once():
    fits = paths(tb.bootstrap(DATA, 200, seed=1))
    once = tb.derive_terms(fits, e=PRODUCT.exp())
    twice = tb.derive_terms(tb.derive_terms(fits, ab=PRODUCT), e=pl.col("ab").exp())
    assert once["jackknife_se"].null_count() == 0
    assert_same_numbers(once, twice)


@pytest.mark.parametrize(
    "edit",
    [
        lambda fits: fits.filter(pl.col("resample") != 7),
        lambda fits: fits.filter(pl.col("resample") < 20),
        lambda fits: fits.drop("left_out_estimate"),
        lambda fits: fits.with_columns(pl.col("estimate", "original_estimate") * 100),
        lambda fits: pl.concat(
            [fits.head(20), fits.with_columns(pl.col("resample") + 20)]
        ),
    ],
)
def test_left_out_estimates_that_are_partial_or_stale_are_not_used(edit):
    fits = tb.map_each(tb.bootstrap(DATA, 200, seed=1), mean=pl.mean("w"))
    derived = tb.derive_terms(edit(fits), negative=-pl.col("mean"))
    assert derived["jackknife_se"][0] is None
    assert_allclose(derived["acceleration"][0], -fits["acceleration"][0])
    assert derived["jackknife_df"][0] == fits["jackknife_df"][0]


@pytest.mark.parametrize("method", ["case", "bayesian"])
def test_with_many_rows_the_resamples_give_the_acceleration(method):
    x, y = np.random.default_rng(1).lognormal(0, 1.5, (2, 2000))
    boots = tb.bootstrap({"x": x, "y": x + y}, 4000, seed=1, method=method, lazy=True)
    options = {"formula": "y ~ 1"}, {"formula": "x ~ 1"}
    a, b = (tb.fit_each(boots, **own) for own in options)
    assert a["left_out_estimate"].null_count() == a.height
    gap = pl.col("a.Intercept") - pl.col("b.Intercept")
    derived = tb.derive_terms({"a": a, "b": b}, gap=gap)
    u = y - y.mean()
    expected = (u**3).sum() / 6 / (u @ u) ** 1.5
    assert_allclose(derived["acceleration"][0], expected, 0.25)


def test_a_term_is_smooth_only_if_all_its_parts_are():
    fits = tb.map_each(BOOTS, a=pl.mean("x"), b=pl.median("x"))
    derived = tb.derive_terms(fits, c=2 * pl.col("a"), d=pl.col("a") - pl.col("b"))
    assert derived["is_smooth"][:2].to_list() == [True, False]


def test_bca_afterwards_is_that_of_deriving_during_the_fit():
    boots = tb.bootstrap(DATA, 400, seed=1)
    after = tb.derive_terms(tb.fit_each(boots, FORMULA), ratio=RATIO)
    during = tb.fit_each(boots, FORMULA, derive={"ratio": RATIO})
    both = after, during.filter(term="ratio")
    assert_allclose(*(fits[JACKKNIFED] for fits in both))
    tables = [tb.summarize_terms(fits, interval="bca") for fits in both]
    assert_allclose(*(table["conf_low", "conf_high"] for table in tables))
    table = tb.summarize_terms(during, interval=["bca", "studentized"])
    assert (table["conf_low"] < table["estimate"]).all()


def test_labels_stay_apart_and_what_described_a_term_is_dropped():
    new = pl.DataFrame({"x": [0, 2], "z": [1, 1]})
    stacked = pl.concat(
        tb.predict_each(BOOTS, formula, new).with_columns(model=pl.lit(formula))
        for formula in ("y ~ x", FORMULA)
    )
    rise = tb.derive_terms(stacked, rise=pl.col("row 1") - pl.col("row 0"))
    assert "x" not in rise.columns
    for formula in ("y ~ x", FORMULA):
        slopes = term(tb.fit_each(BOOTS, formula), "x")
        assert_allclose(rise.filter(model=formula)["estimate"], 2 * slopes)


def test_an_indirect_effect_is_one_line_however_the_resamples_were_kept():
    a = tb.fit_each(BOOTS, "m ~ x")
    lazy = tb.bootstrap(DATA, 60, seed=1, lazy=True)
    from_file = pl.read_csv(io.StringIO(BOOTS.write_csv()))
    for boots in (lazy, plain(BOOTS).with_columns(extra=1.0), from_file):
        b = tb.fit_each(boots, "y ~ x + m")
        both = tb.derive_terms({"a": a, "b": b}, ab=pl.col("a.x") * pl.col("b.m"))
        assert_allclose(both["estimate"], term(a, "x") * term(b, "m"))
    original = term(a, "x", "original_estimate") * term(b, "m", "original_estimate")
    assert_allclose(tb.summarize_terms(both)["estimate"], original[0])


@pytest.mark.parametrize(
    "other",
    [
        {"seed": 2},
        {"B": 50},
        {"data": sample(seed=5)},
        {"cluster": "school"},
        {"method": "bayesian"},
        {"method": "residual", "formula": FORMULA},
    ],
)
def test_fits_to_other_resamples_are_refused(other):
    boots = tb.bootstrap(**{"data": DATA, "B": 60, "seed": 1, **other})
    fits = {"a": tb.fit_each(BOOTS, FORMULA), "b": tb.fit_each(boots, FORMULA)}
    with pytest.raises(tb.InputError, match="same resamples"):
        tb.derive_terms(fits, d=pl.col("a.x") - pl.col("b.x"))


def test_older_fits_cannot_be_checked():
    old = tb.fit_each(BOOTS, FORMULA).drop("resample_set", "resample_type")
    with pytest.warns(tb.TidybootWarning, match="no telling"):
        tb.derive_terms({"a": old, "b": old}, d=pl.col("a.x") - pl.col("b.z"))


def test_a_missing_part_makes_the_whole_missing():
    fits = tb.map_each(BOOTS, a=pl.mean("x"), b=pl.mean("y"))
    fits = fits.filter((pl.col("term") == "a") | (pl.col("resample") > 5))
    with pytest.warns(tb.TidybootWarning, match="'most' in 5"):
        most = tb.derive_terms(fits, most=pl.max_horizontal("a", "b"))
    assert most["estimate"].null_count() == 5


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        (pl.col("X") / 2, "Did you mean 'x'"),
        (pl.col("x") - pl.col("x").mean(), "looks across resamples"),
        ((pl.col("x") > 0).mean(), "looks across resamples"),
        (pl.col("x").max(), "looks across resamples"),
        (pl.all() * 2, "must name each term"),
        ("x / z", "polars expression"),
        (pl.col("z").log(), "undefined"),
    ],
)
def test_what_cannot_be_derived_is_an_error(expression, words):
    with pytest.raises(tb.TidybootError, match=words):
        tb.fit_each(BOOTS, FORMULA, derive={"new": expression})
    with pytest.raises(tb.TidybootError, match=words):
        tb.derive_terms(tb.fit_each(BOOTS, FORMULA), new=expression)


def test_glance_is_refused_where_there_is_none():
    with pytest.raises(tb.InputError, match="least squares and GLMs"):
        tb.fit_each(BOOTS, FORMULA, model="lad", glance=True)


def test_the_advice_for_transformed_fits_gives_the_right_test():
    fits = tb.fit_each(BOOTS, FORMULA)
    by_hand = fits.with_columns(pl.col("estimate", "original_estimate").exp())
    with pytest.warns(tb.TidybootWarning, match="exponentiate=True.*derive_terms"):
        tb.summarize_terms(by_hand)
    expected = tb.summarize_terms(fits).filter(term="z")
    ratios = tb.summarize_terms(fits, exponentiate=True).filter(term="z")
    derived = tb.summarize_terms(tb.derive_terms(fits, e=pl.col("z").exp()), null=1)
    for table in (ratios, derived):
        assert_allclose(table["conf_low"], np.exp(expected["conf_low"]), 1e-3)
        assert_allclose(table["p_value"], expected["p_value"])


@pytest.mark.parametrize("method", ["case", "wild"])
def test_seeds_are_told_apart_with_a_few_large_clusters(method):
    options = {"cluster": "big", "method": method, "formula": FORMULA, "lazy": True}
    data = sample(400).with_columns(big=pl.col("school") // 8)
    sets = {
        tb.fit_each(tb.bootstrap(data, 3, seed=seed, **options))["resample_set"][0]
        for seed in range(20)
    }
    assert len(sets) == 20


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_fits_that_number_their_units_differently_are_not_paired():
    # The plan drops the incomplete rows, and plain rows with `data=` keep them.
    data = DATA.with_columns(pl.when(pl.col("school") > 3).then("x"))
    boots = tb.bootstrap(data, 200, seed=1, method="residual", formula=FORMULA)
    a, b = tb.fit_each(boots, FORMULA), tb.fit_each(plain(boots), FORMULA, data=data)
    total = pl.col("a.x") + pl.col("b.x")
    derived = tb.derive_terms({"a": a, "b": b}, total=total)
    assert derived["jackknife_se"][0] is None
    assert_allclose(derived["acceleration"][0], term(a, "x", "acceleration")[0])
