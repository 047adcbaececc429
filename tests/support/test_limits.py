"""Formulas, expressions and counts that are too large get a refusal, not a crash."""

import formulaic
import numpy as np
import polars as pl
import pytest

import tidyboot as tb
from tidyboot.formulas.expansion import expand
from tidyboot.support import limits

CRIME = tb.load_crime()
BOOTS = tb.bootstrap(CRIME, 20, seed=1)
FORMULA = "violent ~ poverty"
NESTINGS = {
    "calls": lambda n: "abs(" * n + "poverty" + ")" * n,
    "brackets": lambda n: "(" * n + "poverty" + ")" * n,
    "minus signs": lambda n: "I(" + "-" * (n - 2) + "poverty)",
    "sum": lambda n: "I(poverty" + " + 0" * (n - 1) + ")",
    "powers": lambda n: "I(poverty" + "**1" * (n - 1) + ")",
    "methods": lambda n: "I(poverty" + ".abs()" * (n // 2 - 1) + ")",
}


def slope(formula, data=CRIME):
    return tb.tidy_fit(data, formula)["estimate"][1]


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_a_formula_can_be_nested_to_the_limit_and_no_further(nest):
    expected = np.polyfit(CRIME["poverty"], CRIME["violent"], 1)[0]
    assert slope(f"violent ~ {nest(150)}") == pytest.approx(expected)
    for depth in 154, 1200:
        for formula in f"violent ~ {nest(depth)}", f"{nest(depth)} ~ single":
            with pytest.raises(tb.InputError, match="nested more than 150 deep"):
                tb.tidy_fit(CRIME, formula)


def test_a_long_sum_works_as_advised():
    total = pl.sum_horizontal([pl.col("poverty")] * 400)
    data = CRIME.with_columns(total=total)
    assert 400 * slope("violent ~ total", data) == pytest.approx(slope(FORMULA))
    sums, means = (tb.map_each(BOOTS, e.mean()) for e in (total, pl.col("poverty")))
    np.testing.assert_allclose(sums["estimate"], 400 * means["estimate"])


@pytest.mark.parametrize(
    ("operator", "count", "power"), [("+", 30, 20), ("*", 40, 1), ("+", 5100, 1)]
)
def test_too_many_terms_are_refused(operator, count, power):
    right = operator.join(f"x{i}" for i in range(count))
    with pytest.raises(tb.InputError, match="more than 5,000 terms"):
        tb.tidy_fit(CRIME, f"violent ~ ({right})^{power}")


@pytest.mark.parametrize("base", ["a", "c + a + b", "a:b + c + d:a + e", "a*b - a"])
@pytest.mark.parametrize("power", [1, 2, 3, 6])
def test_powers_give_formulaics_terms_in_its_order(base, power):
    code = f"({base})**{power} + f/g"
    assert list(map(str, expand(code))) == list(map(str, formulaic.Formula(code)))


def test_a_huge_power_of_few_terms_is_their_full_interaction():
    huge = tb.tidy_fit(CRIME, "violent ~ (poverty + single)^1000000000")
    assert huge.equals(tb.tidy_fit(CRIME, "violent ~ poverty * single"))


def test_a_deep_or_exploding_expression_is_refused(monkeypatch):
    deep = sum([pl.col("poverty")] * 301)
    with pytest.raises(tb.InputError, match="nested more than 300"):
        tb.map_each(BOOTS, deep.mean())
    with pytest.raises(tb.InputError, match="nested more than 300"):
        tb.derive_terms(tb.fit_each(BOOTS, FORMULA), total=deep)
    monkeypatch.setattr(limits, "_MOST_STEPS_IN_AN_EXPRESSION", 1000)
    doubled = pl.col("poverty")
    for _ in range(10):
        doubled += doubled
    with pytest.raises(tb.InputError, match="1,000 steps"):
        tb.map_each(BOOTS, doubled.mean())


def test_an_absurd_inner_is_refused_and_a_large_one_is_not():
    boots = tb.bootstrap(CRIME, 2000, lazy=True)
    with pytest.raises(tb.TooLargeError, match=r"50,000,000\. Lower `inner`"):
        tb.fit_each(boots, FORMULA, inner=10**6)
    assert limits.inner_count(1000, 10_000) == 1000


def study(**options):
    return tb.coverage_study(
        lambda rng: rng.normal(size=9), {"Intercept": 0}, "x ~ 1", **options
    )


@pytest.mark.parametrize("count", [10**11, 10**400], ids=["huge", "beyond floats"])
@pytest.mark.parametrize(
    "verb",
    [
        lambda B: tb.bootstrap(CRIME, B),
        lambda B: tb.permute(CRIME, "poverty", B),
        lambda B: tb.simulate_null(CRIME, tb.Centered("poverty", mean=1), B),
        lambda B: tb.fit_each(tb.bootstrap(CRIME, B, lazy=True), FORMULA),
        lambda B: tb.map_each(tb.bootstrap(CRIME, B, lazy=True), lambda rows: 1.0),
        lambda B: tb.wild_test(CRIME, FORMULA, B=B),
        lambda B: tb.bias_test(CRIME, FORMULA, B=B),
        lambda B: tb.compare_methods(CRIME, FORMULA, B=B),
        lambda B: tb.row_influence(CRIME, FORMULA, B=B),
        lambda B: tb.tilting_interval(CRIME, FORMULA, B=B),
        lambda B: study(B=B),
        lambda count: study(n_datasets=count),
        lambda count: study(intervals="calibrated", inner=count),
    ],
)
def test_an_absurd_count_is_refused_by_every_verb(verb, count):
    with pytest.raises(tb.TooLargeError):
        verb(count)
