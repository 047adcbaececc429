"""What resamples keep of the caller's data and names, and what reaches a worker."""

import pickle
import sys
import types
from functools import partial

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.special  # noqa: F401
from helpers import assert_same_numbers, sample
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = sample(60)
X, Y, W = (DATA[name].to_numpy() for name in "xyw")
POWER = 2


def powered(values):
    return np.abs(values) ** POWER


def slope(fits):
    return fits["original_estimate"][1]


def slope_on(column, y=Y, weights=None):
    return pytest.approx(np.polyfit(column, y, 1, w=weights)[0])


@pytest.mark.parametrize(
    "hold",
    [dict, pl.DataFrame, pl.LazyFrame, pa.table, partial(pd.DataFrame, copy=False)],
)
@pytest.mark.parametrize("method", ["case", "wild", "smoothed"])
def test_edits_to_the_data_do_not_reach_the_resamples(hold, method):
    columns = {"x": X.copy(), "y": Y.copy(), "s": np.arange(60) % 2}
    strata = None if method == "wild" else ["s"]
    options = {"method": method, "formula": "y ~ x", "seed": 1, "lazy": True}
    boots = tb.bootstrap(hold(columns), 9, strata=strata, **options)
    rows, fits = boots.collect(), tb.fit_each(boots)
    for values in columns.values():
        values[:] = 0
    (strata or []).clear()
    assert pickle.loads(pickle.dumps(boots)).collect().equals(rows)
    assert tb.fit_each(boots).equals(fits)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: tb.row_influence(d, "y ~ x", B=50, seed=1, label="x"),
        lambda d: tb.predict_each(tb.bootstrap(DATA, 2, seed=1), "y ~ x", d),
        lambda d: tb.jackknife(d, lazy=True),
    ],
)
def test_edits_to_the_data_do_not_reach_a_result(call):
    x = X.copy()
    result = call({"x": x, "y": Y})
    before = result.lazy().collect().rows()
    x[:] = 0
    assert result.lazy().collect().rows() == before


def test_a_formula_given_again_sees_the_names_as_they_are_now(monkeypatch):
    formula = "y ~ I(powered(x - cutoff))"
    cutoff = 0
    boots = tb.bootstrap(DATA, 9, formula=formula, seed=1)
    cutoff = 1
    assert slope(tb.fit_each(boots, formula)) == slope_on((X - cutoff) ** 2)
    monkeypatch.setitem(globals(), "POWER", 1)
    assert slope(tb.fit_each(boots, formula)) == slope_on(abs(X - cutoff))
    assert slope(tb.fit_each(boots)) == slope_on(X**2)
    assert slope(tb.fit_each(boots, weights="w")) == slope_on(X**2, weights=W**0.5)


@pytest.mark.parametrize(
    "term", ["I(x.map(lambda v: abs(v - cutoff)))", "I([abs(v - cutoff) for v in x])"]
)
def test_a_lambda_in_a_formula_sees_the_callers_names(term):
    cutoff = 1
    fits = tb.fit_each(tb.bootstrap(DATA, 9, seed=1), f"y ~ {term}")
    assert slope(fits) == slope_on(abs(X - cutoff))


def test_a_function_defined_since_hides_ours():
    boots = tb.bootstrap(DATA, 9, formula="y ~ log(w)", seed=1)
    log = np.log10
    assert slope(tb.fit_each(boots, "y ~ log(w)")) == slope_on(log(W))


def test_names_out_of_sight_are_as_bootstrap_saw_them():
    def resample(cutoff):
        return tb.bootstrap(DATA, 9, formula="y ~ I(x > cutoff)", seed=1)

    assert slope(tb.fit_each(resample(1), "y ~ I(x > cutoff)")) == slope_on(
        1.0 * (X > 1)
    )


def test_an_outside_array_follows_the_rows_that_were_kept():
    outside = X.copy()
    outside[0] = np.nan
    with pytest.warns(tb.TidybootWarning, match="missing values"):
        boots = tb.bootstrap(DATA, 9, formula="y ~ outside", seed=1)
    outside *= 2
    assert slope(tb.fit_each(boots, "y ~ outside")) == slope_on(2 * X[1:], Y[1:])
    assert slope(tb.fit_each(boots)) == slope_on(X[1:], Y[1:])


@pytest.mark.parametrize("method", ["wild", "smoothed"])
def test_no_formula_means_the_model_as_it_was(monkeypatch, method):
    knots, shift = [0.0], np.array([1.0])

    def shifted(values):
        return powered(values + shift[0])

    formula = "y ~ shifted(z) + bs(x, knots=knots)"
    boots = tb.bootstrap(DATA, 9, method=method, formula=formula, seed=1, lazy=True)

    def results():
        rows = pickle.loads(pickle.dumps(boots)).collect()
        return rows, tb.fit_each(boots), tb.predict_each(boots, None, DATA.head(2))

    before = results()
    knots[0], shift[0] = 0.5, 3
    monkeypatch.setitem(globals(), "POWER", 1)
    for now, then in zip(results(), before, strict=True):
        assert_same_numbers(now, then)


@pytest.mark.parametrize("method", ["residual", "wild"])
@pytest.mark.parametrize("formula", ["y ~ powered(x)", "I(y + powered(z)) ~ w"])
@pytest.mark.filterwarnings("ignore:The residual bootstrap assumes")
def test_errors_are_fitted_only_with_their_own_design(monkeypatch, method, formula):
    boots = tb.bootstrap(DATA, 9, method=method, formula=formula, seed=1)
    fits = tb.fit_each(boots, formula)
    monkeypatch.setitem(globals(), "POWER", 1)
    with pytest.raises(tb.InputError, match="has changed since"):
        tb.fit_each(boots, formula)
    assert_same_numbers(tb.fit_each(boots), fits)


def test_a_changed_module_is_noticed(monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    settings.cutoff, formula = 0, "y ~ I(x > settings.cutoff)"
    boots = tb.bootstrap(DATA, 9, method="wild", formula=formula, seed=1, lazy=True)
    settings.cutoff = 1
    assert slope(tb.fit_each(boots)) == slope_on(1.0 * (X > 0))
    with pytest.raises(tb.InputError, match="'settings' has changed"):
        tb.predict_each(boots, None, {"x": [0.5]})
    with pytest.raises(Exception, match="now gives other values"):
        pickle.loads(pickle.dumps(boots)).collect()


def test_an_eager_frame_edited_in_place_is_read_from_its_rows():
    boots = tb.bootstrap(DATA, 50, formula="y ~ x", seed=1)
    boots.replace_column(boots.get_column_index("y"), boots["y"] * 2)
    assert slope(tb.fit_each(boots, "y ~ x")) == slope_on(X, 2 * Y)


square = lambda values: values**2  # noqa: E731
cube = partial(lambda values, power: values**power, power=3)
TERMS = [
    "bs(x, df=4) + cr(z, df=3, constraints='center')",
    "cc(x, df=3, constraints='center') + cs(z, df=3, constraints='center')",
    "poly(x, 2) + scale(z) + center(w) + C(g, Sum)",
    "relevel(g, ref='b') + exp10(w) + offset(z) + C(region, contr.helmert)",
    "powered(x) + square(z) + cube(w) + scipy.special.expit(x)",
]


@pytest.mark.parametrize("terms", TERMS)
def test_every_term_survives_a_pickle(terms):
    options = {"method": "wild", "formula": f"y ~ {terms}", "seed": 1, "lazy": True}
    boots = tb.bootstrap(DATA, 3, **options)
    for dumps in (pickle.dumps, cloudpickle.dumps):
        assert_same_numbers(pickle.loads(dumps(boots)).collect(), boots.collect())


def test_terms_are_computed_in_worker_processes():
    formula = f"y ~ {TERMS[0]} + powered(school) + square(w)"
    boots = tb.bootstrap(DATA, 20, method="smoothed", formula=formula, seed=1)
    with joblib.parallel_config(backend="loky"):
        fits = tb.fit_each(boots, n_jobs=2)
    assert_allclose(fits["estimate"], tb.fit_each(boots, n_jobs=1)["estimate"])
