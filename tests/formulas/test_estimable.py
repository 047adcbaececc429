"""Differences in differences beside absorbed effects, against statsmodels."""

import datetime
import itertools

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import tidyboot as tb

RNG = np.random.default_rng(1)
UNIT, PERIOD = np.divmod(np.arange(200), 5)
DATA = pl.DataFrame(
    {
        "unit": UNIT,
        "period": PERIOD,
        "treated": (UNIT < 20) * 1,
        "post": (PERIOD >= 3) * 1,
        "female": UNIT % 2,
        "z": RNG.integers(2, size=200),
        "x": RNG.normal(size=200),
        "y": RNG.normal(size=200) + 2 * (UNIT < 20) * (PERIOD >= 3),
    }
)
KINDS = {
    "number": lambda c: c,
    "boolean": lambda c: c == 1,
    "text": lambda c: c.replace_strict({0: "no", 1: "yes"}),
    "ordered": lambda c: c.replace_strict({0: "z", 1: "a"}).cast(pl.Enum(["z", "a"])),
}
BOOLEANS = DATA.with_columns(pl.col("treated", "post", "female") == 1)


def with_dummies(terms, effects="C(unit) + C(period)"):
    fit = smf.ols(f"y ~ {effects} + {' + '.join(terms)}", DATA.to_pandas()).fit()
    return np.column_stack([fit.params[terms], fit.bse[terms]])


def numbers(data, formula):
    return tb.tidy_fit(data, formula).select("estimate", "std_error").to_numpy()


DID = with_dummies(["I(treated * post)"])


@pytest.mark.parametrize(("first", "second"), list(itertools.product(KINDS, repeat=2)))
def test_the_one_term_left_is_the_difference_in_differences(first, second):
    data = DATA.with_columns(
        KINDS[first](pl.col("treated")), KINDS[second](pl.col("post"))
    )
    for terms in ("treated:post", "post:treated", "treated * post"):
        assert_allclose(numbers(data, f"y ~ {terms} | unit + period"), DID)


@pytest.mark.parametrize("data", [DATA, BOOLEANS])
@pytest.mark.parametrize(
    ("factor", "base"),
    [("C(period)", 0), ("relevel(period, ref=2)", 2), ("C(period, Treatment(4))", 4)],
)
def test_periods_are_compared_with_the_reference(data, factor, base):
    cells = [f"I(treated * (period == {t}))" for t in range(5) if t != base]
    right = with_dummies(cells)
    for terms in (f"{factor}:treated", f"treated:{factor}", f"{factor} * treated"):
        formula = f"y ~ {terms} | unit + period"
        assert_allclose(numbers(data, formula), right)
        assert f"{factor}[{base}]" in details(data, formula).split("reference: ")[1]


def details(data, formula):
    return " ".join(str(tb.tidy_fit(data, formula)).split())


def test_dates_serve_as_periods():
    days = [datetime.date(2020, 1, 1 + t) for t in PERIOD]
    formula = "y ~ C(period):treated | unit + period"
    dated = DATA.with_columns(period=pl.Series(days))
    assert_allclose(numbers(dated, formula), numbers(DATA, formula))


@pytest.mark.parametrize(
    "kinds", list(itertools.product(["number", "boolean"], repeat=3))
)
def test_triple_differences(kinds):
    names = zip(kinds, ("treated", "post", "female"), strict=True)
    data = DATA.with_columns(KINDS[kind](pl.col(name)) for kind, name in names)
    pairs = ["I(treated * post)", "I(post * female)", "I(treated * post * female)"]
    right = with_dummies(pairs)
    assert_allclose(numbers(data, "y ~ treated * post * female | unit + period"), right)
    formula = "y ~ treated:post:female | unit + treated:post + female:post"
    assert_allclose(numbers(data, formula)[:, 0], right[-1, 0])


def test_what_is_left_out_is_named_under_the_table():
    table = tb.tidy_fit(DATA, "y ~ x + female + treated * post | unit + post")
    assert table["term"].to_list() == ["x", "treated:post"]
    assert "left out as absorbed: female + treated + post" in " ".join(
        str(table).split()
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ female | unit", "absorb 'female'"),
        ("y ~ x + [female ~ z] | unit", "absorb 'female'"),
        ("y ~ I(period + unit) + C(period) | unit", "absorb"),
        ("y ~ x + female | z + female", "ivreg"),
        ("y ~ x + C(female) | z + female", "ivreg"),
        ("y ~ x * female | z + female + z:female", "ivreg"),
    ],
)
def test_other_absorbed_terms_are_refused(formula, words):
    with pytest.raises(tb.InputError, match=words):
        tb.tidy_fit(DATA, formula)


def test_no_other_period_stands_in_for_a_missing_reference():
    data = DATA.filter((pl.col("period") > 0) | (pl.col("treated") == 0))
    with pytest.raises(tb.InputError, match="absorb"):
        tb.tidy_fit(data, "y ~ C(period):treated | unit + period")


def plain(data, formula):
    boots = tb.bootstrap(data, 5, cluster="unit", seed=1)
    rows = pl.DataFrame(boots.to_dict()).with_columns(pl.col("y") * 2)
    return tb.fit_each(rows, formula, data=data.with_columns(pl.col("y") * 2))


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
@pytest.mark.parametrize(
    "verb",
    [
        plain,
        lambda d, f: tb.fit_each(tb.bootstrap(d, 5, cluster="unit", seed=1), f),
        lambda d, f: tb.fit_each(tb.bootstrap(d, 5, method="wild", formula=f, seed=1)),
        lambda d, f: tb.fit_each(
            tb.bootstrap(d, 5, method="residual", formula=f, seed=1)
        ),
        lambda d, f: tb.fit_each(
            tb.permute(d, "treated", 5, cluster="unit", seed=1), f
        ),
        lambda d, f: tb.fit_each(tb.permute(d, "treated", 5, formula=f, seed=1)),
        lambda d, f: tb.wild_test(d, f, cluster="unit", B=99, seed=1),
        lambda d, f: tb.compare_methods(d, f, cluster="unit", B=99, seed=1),
    ],
)
def test_every_verb_agrees_with_the_product_written_out(verb):
    ours = verb(BOOLEANS, "y ~ treated:post | unit + period")
    right = verb(DATA, "y ~ I(treated * post) | unit + period")
    floats = pl.selectors.float()
    assert_allclose(ours.select(floats), right.select(floats), atol=1e-9)
    assert "left out as absorbed" in ours["fit_details"][0]


def test_a_bar_is_advised_only_where_it_is_allowed():
    data = DATA.with_columns(name=pl.format("n{}", pl.int_range(200)))
    boots, formula = tb.bootstrap(data, 3, seed=1), "y ~ x + name"
    for call, is_advised in [
        (lambda: tb.fit_each(boots, formula), True),
        (lambda: tb.fit_each(boots, formula, model="lad"), False),
        (lambda: tb.tidy_fit(data, formula, model="lad"), False),
        (lambda: tb.predict_each(boots, formula, data[:1]), False),
    ]:
        with pytest.raises(tb.InputError, match="200 levels") as error:
            call()
        assert ("a bar" in str(error.value)) == is_advised


def test_bytes_are_read_as_text():
    text = DATA.with_columns(
        unit=pl.format("u{}", "unit"), female=KINDS["text"](pl.col("female"))
    )
    raw = text.with_columns(pl.col("unit", "female").cast(pl.Binary))
    for options, formula, by in [
        ({"strata": "female"}, "y ~ x * female", None),
        ({"cluster": "unit"}, "y ~ x:C(female) | unit", None),
        ({}, "y ~ x", "female"),
    ]:
        ours, right = (
            tb.fit_each(tb.bootstrap(data, 3, seed=1, **options), formula, by=by)
            for data in (raw, text)
        )
        assert ours.select("term", "estimate").equals(right.select("term", "estimate"))
        assert str(ours)
