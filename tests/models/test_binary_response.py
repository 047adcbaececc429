"""A binomial model's response as two labels, or as numbers other than 0 and 1."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import plain
from numpy.testing import assert_allclose

import tidyboot as tb


def simulate(rng, zero=0, one=1, dtype=None):
    x = rng.normal(size=80)
    y = [one if hit else zero for hit in x + rng.logistic(size=80) > 0]
    return pl.DataFrame({"x": x, "g": [0, 1] * 40, "y": pl.Series(y, dtype=dtype)})


def coded(*coding):
    return simulate(np.random.default_rng(1), *coding)


@pytest.mark.parametrize(
    ("zero", "one", "dtype"),
    [
        ("no", "Yes", pl.String),
        ("FALSE", "TRUE", pl.Categorical),
        ("n", "y", pl.Enum(["y", "n"])),
        ("low", "high", pl.Enum(["low", "unused", "high"])),
        ("alive", "Dead", pl.String),
        ("1", "2", pl.Enum(["1", "2"])),
        (1, 2, pl.Int8),
        (-1, 1, pl.Float64),
    ],
)
def test_the_table_says_which_outcome_counts_as_one(zero, one, dtype):
    fit = tb.tidy_fit(coded(zero, one, dtype), "y ~ x", model="probit")
    X = sm.add_constant(coded()["x"].to_numpy())
    expected = sm.Probit(coded()["y"].to_numpy(), X).fit(disp=0).params
    assert_allclose(fit["estimate"], expected, rtol=1e-6)
    assert f"{one!r} counts as 1 and {zero!r} as 0" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    "response", ["relevel(y, 'yes')", "C(y, levels=['yes', 'no'])"]
)
def test_the_formula_may_choose_the_baseline(response):
    fit = tb.tidy_fit(coded("no", "yes"), f"{response} ~ x", model="logit")
    usual = tb.tidy_fit(coded(), "y ~ x", model="logit")
    assert_allclose(fit["estimate"], -usual["estimate"])


def boots(data, **options):
    return tb.bootstrap(data, 6, seed=1, **options)


LOGIT = {"formula": "y ~ x", "model": "logit"}
ROUTES = {
    "fit": lambda d: tb.fit_each(boots(d), **LOGIT),
    "by": lambda d: tb.fit_each(boots(d), **LOGIT, by="g"),
    "rebuild": lambda d: tb.fit_each(boots(d), **LOGIT, rebuild=True),
    "plain": lambda d: tb.fit_each(plain(boots(d)), **LOGIT, data=d),
    "permute": lambda d: tb.fit_each(tb.permute(d, "y", 6, seed=1), **LOGIT),
    "predict": lambda d: tb.predict_each(boots(d), **LOGIT, new_data={"x": [1.0]}),
    "marginal": lambda d: tb.marginal_each(boots(d), **LOGIT),
}


@pytest.mark.parametrize("coding", [("no", "yes"), (1, 2)])
@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_every_verb_gives_what_it_does_for_zeros_and_ones(route, coding):
    fits = route(coded(*coding))
    assert_allclose(fits["estimate"], route(coded())["estimate"])
    assert fits["fit_details"][0].startswith(f"{coding[1]!r} counts as 1")


def test_a_formula_that_was_given_to_bootstrap():
    fits = tb.fit_each(boots(coded(1, 2), formula="y ~ x"), model="logit")
    assert_allclose(fits["estimate"], ROUTES["fit"](coded())["estimate"])


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
@pytest.mark.parametrize("coding", [("no", "yes"), (1, 2)])
def test_coverage_study(coding):
    def widths(*own):
        options = {"model": "logit", "n_datasets": 2, "B": 40, "seed": 1}
        study = tb.coverage_study(
            lambda rng: simulate(rng, *own), {"x": 1}, "y ~ x", **options
        )
        return study["median_width"]

    assert_allclose(widths(*coding), widths())


def test_separation_is_told_in_the_users_values():
    data = coded(1, 2).with_columns(y=pl.max_horizontal("y", pl.col("g") + 1))
    with pytest.raises(tb.FitError, match="always 2 where g is 1"):
        tb.tidy_fit(data, "y ~ g", model="logit")


def test_advice_for_counts_of_successes():
    data = pl.DataFrame({"won": [1, 3, 4, 7], "lost": [6, 5, 2, 1], "x": [1, 2, 3, 4]})
    asked = tb.bootstrap(pl.concat([data] * 5), 6, seed=1), "cbind(won, lost) ~ x"
    with pytest.raises(tb.InputError, match="number of trials is unknown"):
        tb.predict_each(*asked, {"x": [2]}, model="logit", kind="observation")
    means = tb.predict_each(*asked, {"x": [2]}, model="logit", kind="mean")
    assert means["estimate"].is_between(0.2, 0.5).all()
