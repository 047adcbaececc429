"""Each case draws a message, and then does as it says, which must end the matter."""

import re
import warnings

import numpy as np
import polars as pl
import pytest
from helpers import plain
from numpy.testing import assert_allclose
from polars import col
from statsmodels.discrete.conditional_models import ConditionalLogit

import tidyboot as tb

RNG, ROW = np.random.default_rng(1), np.arange(120)
X = RNG.normal(size=120)
DATA = pl.DataFrame(
    {
        "unit": ROW // 10,
        "year": ROW % 10,
        "x": X,
        "z": RNG.normal(size=120),
        "y": X + RNG.normal(size=120),
        "won": (RNG.logistic(size=120) < X) * 1,
        "pair": RNG.choice(["a", "b"], 120),
        "trio": np.where(ROW % 70 == 0, "c", RNG.choice(["a", "b"], 120)),
        "rare": (ROW % 70 == 0) * 1,
        "one": (ROW == 0) * 1,
        "lone": np.where(ROW == 0, "c", RNG.choice(["a", "b"], 120)),
        "treated": (ROW < 20) * 1,
        "w": RNG.uniform(1, 2, 120),
    }
).with_columns(twice=2 * col("x"), sure=col("won") * (col("year") == 0))
MERGED = DATA.with_columns(col("trio", "lone").replace("c", "b"))
NEW = {"x": [0.0], "unit": [3]}
TWO_WAY = {"cluster": ["unit", "year"], "method": "two-way"}
DOUBLE = {"double": 2 * col("x")}


def boots(data=DATA, B=60, **options):
    return tb.bootstrap(data, B, seed=1, **options)


def fit(formula, data=DATA, **options):
    return tb.fit_each(boots(data, **options), formula)


def saved(formula, without=(), **options):
    rows = plain(boots(cluster="unit")).drop(without)
    return tb.fit_each(rows, formula, **options)


def medians(method, interval, **options):
    resamples = boots(B=200, method=method)
    fits = tb.map_each(resamples, pl.median("x"), **options)
    return tb.summarize_terms(fits, interval=interval, level=0.8)


def conditional(edit="", groups="unit"):
    return lambda f, d: ConditionalLogit.from_formula(f + edit, d, groups=groups)


def shuffled(column, data=DATA, **options):
    resamples = tb.permute(data, column, 30, seed=1, **options)
    return tb.fit_each(resamples, "won ~ x + z", model="logit")


def said(call):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            call()
        except (tb.InputError, tb.FitError) as error:
            return str(error)
    return " ".join(str(warning.message) for warning in heard)


# The call, what its message must say, what it must not, and the call as advised.
CASES = {
    "cluster dummies with derive": (
        lambda: saved("y ~ x + C(unit)", derive=DOUBLE),
        "lies in one cluster.*'y ~ x \\| unit'",
        "strata=",
        lambda: saved("y ~ x | unit", derive=DOUBLE),
    ),
    "cluster dummies with no source_row": (
        lambda: saved("y ~ x + C(unit)", "source_row", data=DATA),
        "'y ~ x \\| unit'",
        "strata=",
        lambda: saved("y ~ x | unit", "source_row", data=DATA),
    ),
    "cluster dummies, two-way": (
        lambda: fit("y ~ x + C(unit)", **TWO_WAY),
        "lies in one cluster",
        "strata=",
        lambda: fit("y ~ x | unit", **TWO_WAY),
    ),
    "cluster dummies in predictions": (
        lambda: tb.predict_each(plain(boots(cluster="unit")), "y ~ x + C(unit)", NEW),
        "Remove C\\(unit\\)",
        "strata=",
        lambda: tb.predict_each(plain(boots(cluster="unit")), "y ~ x", NEW),
    ),
    "rare rows": (
        lambda: fit("y ~ x + rare"),
        "strata='rare' and method='jackboot'",
        "merge",
        lambda: fit("y ~ x + rare", strata="rare", method="jackboot"),
    ),
    "rare clusters": (
        lambda: fit("y ~ C(treated)", cluster="unit"),
        "strata='treated' and method='jackboot'",
        "merge",
        lambda: fit(
            "y ~ C(treated)", cluster="unit", strata="treated", method="jackboot"
        ),
    ),
    "rare level across clusters": (
        lambda: fit("y ~ trio", cluster="unit"),
        "merge rare levels",
        "strata=",
        lambda: fit("y ~ trio", MERGED, cluster="unit"),
    ),
    "number on one row": (
        lambda: fit("y ~ x + one"),
        "remove such a term.*leave them out",
        "strata=|merge",
        lambda: fit("y ~ x"),
    ),
    "level on one row": (
        lambda: tb.tidy_fit(DATA, "y ~ lone", se="HC1"),
        "merge levels",
        "strata=",
        lambda: tb.tidy_fit(MERGED, "y ~ lone", se="HC1"),
    ),
    "number on one cluster in a wild test": (
        lambda: tb.wild_test(DATA, "y ~ x + I(unit == 0)", cluster="unit", seed=1),
        "name only the other terms",
        "merge",
        lambda: tb.wild_test(
            DATA, "y ~ x + I(unit == 0)", terms="x", cluster="unit", seed=1
        ),
    ),
    "aliased numbers": (
        lambda: tb.tidy_fit(DATA, "y ~ x + twice"),
        "Remove one",
        "merge",
        lambda: tb.tidy_fit(DATA, "y ~ x"),
    ),
    "separation by one of two values": (
        lambda: tb.tidy_fit(DATA, "won ~ x + sure", model="logit"),
        "Drop the term. Leaving out those rows as well",
        "[Mm]erge",
        lambda: tb.tidy_fit(DATA.filter(sure=0), "won ~ x", model="logit"),
    ),
    "conditional logit of clusters": (
        lambda: tb.fit_each(boots(B=2, cluster="unit"), "won ~ x", model=conditional()),
        "f \\+ ' - 1', d, groups='cluster_draw'",
        "mixedlm",
        lambda: tb.fit_each(
            boots(B=2, cluster="unit"),
            "won ~ x",
            model=conditional(" - 1", "cluster_draw"),
            jackknife=False,
        ),
    ),
    "effect with no predictors": (
        lambda: tb.marginal_each(boots(), "y ~ 1", "x"),
        "no predictors. Add it",
        "are \\.",
        lambda: tb.marginal_each(boots(), "y ~ x", "x"),
    ),
    "shuffle with no predictors": (
        lambda: tb.permute(DATA, "x", 20, formula="y ~ 1"),
        "Add it to the formula\\.",
        "from",
        lambda: tb.fit_each(tb.permute(DATA, "x", 20, formula="y ~ x", seed=1)),
    ),
    "shuffle beside a measurement": (
        lambda: shuffled("won"),
        "strata=, after cutting",
        "merge",
        lambda: shuffled("x", DATA.with_columns(band=col("z") > 0), strata="band"),
    ),
    "robust fit to wild clusters": (
        lambda: tb.fit_each(
            boots(method="wild", formula="y ~ x", cluster="unit"), model="huber"
        ),
        "Use method='case'",
        "Residual",
        lambda: tb.fit_each(boots(cluster="unit"), "y ~ x", model="huber"),
    ),
    "robust fit to weighted residuals": (
        lambda: tb.fit_each(
            boots(method="residual", formula="y ~ x", weights="w"), model="huber"
        ),
        "Use method='case'",
        "Residual",
        lambda: tb.fit_each(boots(), "y ~ x", model="huber", weights="w"),
    ),
    "weighted interaction": (
        lambda: tb.fit_each(
            tb.permute(DATA, "x", 20, seed=1), "y ~ x * z", weights="w"
        ),
        "'x:z', formula='y ~ x \\* z', weights='w'",
        "strata=",
        lambda: tb.fit_each(
            tb.permute(DATA, "x:z", 20, formula="y ~ x * z", weights="w", seed=1),
            weights="w",
        ),
    ),
    "shuffled clusters that span groups": (
        lambda: tb.fit_each(
            tb.permute(DATA, "treated", 20, cluster="unit", seed=1),
            "y ~ treated",
            by="pair",
        ),
        "permute each group's rows apart",
        "merge",
        lambda: tb.fit_each(
            tb.permute(DATA.filter(pair="a"), "treated", 20, cluster="unit", seed=1),
            "y ~ treated",
        ),
    ),
    "only a column of zeros": (
        lambda: tb.tidy_fit(DATA.filter(one=0), "y ~ 0 + one"),
        "The terms 'one' are aliased",
        "merge",
        lambda: tb.tidy_fit(DATA.filter(one=0), "y ~ 1"),
    ),
    "methods that take both strata and clusters": (
        lambda: boots(method="block", strata="treated", cluster="unit"),
        "a method that can: case,",
        "two-way|smoothed|residual",
        lambda: fit("y ~ x", method="jackboot", strata="treated", cluster="unit"),
    ),
    "no inner resamples of weights": (
        lambda: medians("bayesian", "studentized"),
        "inner=200 .* method='case'",
        "Fit again",
        lambda: medians("case", "studentized", inner=200),
    ),
    "frozen term, two-way": (
        lambda: fit("y ~ I(x - x.mean())", **TWO_WAY),
        "rebuild=True",
        "method='case'",
        lambda: tb.fit_each(boots(B=5, **TWO_WAY), "y ~ I(x - x.mean())", rebuild=True),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_ends_the_matter(case):
    call, advice, unsuitable, follow = CASES[case]
    message = said(call)
    assert re.search(advice, message, re.DOTALL)
    assert not re.search(unsuitable, message)
    assert follow()["estimate"].is_finite().fill_null(False).all()


def test_conditional_logit_keeps_a_factors_reference_level():
    formula = "won ~ x + pair"
    assert "f + ' - 1'" in said(lambda: tb.tidy_fit(DATA, formula, model=conditional()))
    ours = tb.tidy_fit(DATA, formula, model=conditional(" - 1"))
    columns = np.column_stack([DATA["pair"] == "b", X])
    model = ConditionalLogit(DATA["won"].to_numpy(), columns, groups=ROW // 10)
    assert_allclose(ours.sort("term")["estimate"], model.fit(disp=0).params, rtol=1e-4)


def test_a_frame_from_read_data_is_told_the_option_that_it_lacks(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("y,x\n" + "".join(f"{2 * i + i % 2},0{i}\n" for i in range(30)))
    with pytest.warns(tb.TidybootWarning, match="as text"):
        data = tb.read_data(path)
    assert "tb.read_data(path, numbers='x')" in said(lambda: tb.tidy_fit(data, "y ~ x"))
    slope = tb.tidy_fit(tb.read_data(path, numbers="x"), "y ~ x")["estimate"][1]
    assert_allclose(slope, np.polyfit(range(30), data["y"], 1)[0])


def test_a_header_that_read_data_misjudged_is_told_the_options(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b\nkind,size\nu,small\nv,large\n")
    data = tb.read_data(path, header=1)
    assert "header=" in said(lambda: tb.bootstrap(data, 5, strata="kind"))
    assert tb.read_data(path, header=2).columns == ["kind", "size"]
