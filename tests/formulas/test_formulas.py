"""Formulas and columns as users bring them: the right answer or a clear error."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_numbers, plain, sample, statsmodels_fit, summary_of
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = sample(60).with_columns(k=np.arange(60) % 4 * 40 + 2, j=np.arange(60) % 7 * 20)
x, z, y, w, k, j = (DATA[name].to_numpy() * 1.0 for name in "xzywkj")


def assert_fits(data, formula, response, *columns):
    """Check the verbs against NumPy's least squares on hand-made columns."""
    X = np.column_stack([np.ones(len(response)), *columns])
    summary = summary_of(data, formula)
    assert_allclose(summary["estimate"], np.linalg.lstsq(X, response)[0], rtol=1e-6)
    return summary["term"].to_list()


def refused(data, formula, message):
    with pytest.raises(tb.TidybootError, match=message):
        summary_of(data, formula)


@pytest.mark.parametrize("gap", [None, float("nan"), pd.NA])
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("x", x[3:]),
        ("scale(x)", (x[3:] - x[3:].mean()) / x[3:].std(ddof=1)),
        ("center(x)", x[3:] - x[3:].mean()),
        ("np.where(x > 0, 1, 0)", x[3:] > 0),
        ("I(x > 0)", x[3:] > 0),
    ],
)
def test_gaps_are_dropped_before_any_transform(gap, term, column):
    values = [gap] * 3 + x[3:].tolist()
    data = (
        DATA.with_columns(unused=None, x=pl.Series(values))
        if gap is not pd.NA
        else (DATA.to_pandas().assign(x=pd.array(values, "Float64")))
    )
    with pytest.warns(tb.TidybootWarning, match="Left out 3 of 60 rows") as caught:
        assert_fits(data, f"y ~ {term}", y[3:], column)
    assert [warning.filename.rsplit("/", 1)[-1] for warning in caught] == ["helpers.py"]


@pytest.mark.parametrize(
    ("odd", "cure"),
    [
        ("NA", "'NA': None.*tb.read_data"),
        (".", "tb.read_data"),
        ("-", "tb.read_data"),
        ("1,5", "decimal marks"),
        ("1,200", "thousands"),
        ("12%", "replace_many"),
        ("$3", "replace_many"),
        (" 4", "strip_chars"),
        ("7", r"cast\(pl.Float64\)"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ t", "y ~ log(t)", "t ~ x"])
def test_numbers_read_as_text_are_refused(odd, cure, formula):
    data = DATA.with_columns(t=pl.Series([odd, "1.5", "2"] * 20))
    refused(data, formula, f"'t' holds numbers stored as text.*{cure}")


def test_c_forces_a_factor():
    data = DATA.with_columns(t=pl.Series(["1", "2"] * 30))
    assert assert_fits(data, "y ~ C(t)", y, [0, 1] * 30)[1] == "C(t)[T.2]"


def test_levels_that_differ_in_case_or_spaces_are_named():
    data = DATA.with_columns(g=pl.Series(["a", "A", "b", "b "] * 15))
    with pytest.warns(tb.TidybootWarning, match="'A', 'a', 'b', 'b '"):
        summary_of(data, "y ~ g")


@pytest.mark.parametrize(
    "dtype", [pl.Int8, pl.Int32, pl.UInt8, pl.Float32, pl.Decimal(9, 2)]
)
def test_arithmetic_is_in_float64(dtype):
    data = DATA.cast({"k": dtype, "j": dtype})
    assert_fits(
        data, "y ~ I(k**2) + log(k) + I(j - k) + k:j", y, k**2, np.log(k), j - k, k * j
    )


def test_integer_levels_print_as_integers():
    assert summary_of(DATA.cast({"k": pl.Int8}), "y ~ C(k)")["term"][1] == "C(k)[T.42]"


@pytest.mark.parametrize(
    ("formula", "response", "columns"),
    [
        ("y ~ I(k^2)", y, [k**2]),
        ("y ~ I(2*k^2 + j) + I(k^(1/3))", y, [2 * k**2 + j, k ** (1 / 3)]),
        ("y ~ (x + z)^2", y, [x, z, x * z]),
        ("y ~ sqrt(w) + abs(x) + log(a.b)", y, [w**0.5, abs(x), np.log(k)]),
        ("y ~ exp10(w) + log(k, 10)", y, [10**w, np.log10(k)]),
        ("y ~ I((x > 0) + (z > 0))", y, [1.0 * (x > 0) + (z > 0)]),
        ("y ~ ifelse(g == 'a', x, 0)", y, [x * (DATA["g"] == "a").to_numpy()]),
        ("y ~ poly(x, 2, raw=TRUE)", y, [x, x**2]),
        ("y - x ~ w", y - x, [w]),
        ("y / w ~ x", y / w, [x]),
        ("y ~ x + offset(2 * z)", y - 2 * z, [x]),
        ("I(y > 10) ~ x", y > 10, [x]),
        ("y ~\n  x +\n  z", y, [x, z]),
    ],
)
def test_r_habits_work(formula, response, columns):
    assert_fits(
        DATA.with_columns(pl.col("k").alias("a.b")), formula, response, *columns
    )


@pytest.mark.parametrize("term", ["factor(g)", "as.factor(g)", "C(g)"])
def test_factor_spellings(term):
    assert_fits(DATA, f"y ~ {term}", y, DATA["g"] == "b", DATA["g"] == "c")


@pytest.mark.parametrize("term", ["relevel(g, ref='b')", "C(g, Treatment('b'))"])
def test_the_baseline_can_be_chosen(term):
    assert_fits(DATA, f"y ~ {term}", y, DATA["g"] == "a", DATA["g"] == "c")


@pytest.mark.parametrize(
    "terms", ["0 + g", "g:x", "g * C(k)", "C(g, Sum) + flag", "x / g"]
)
def test_terms_are_named_and_coded_as_in_statsmodels(terms):
    data = sample(200).with_columns(k=np.arange(200) % 3, flag=pl.col("z") > 0)
    expected = statsmodels_fit(data, f"y ~ {terms}").params
    ours = dict(tb.tidy_fit(data, f"y ~ {terms}")["term", "estimate"].rows())
    assert ours == pytest.approx(expected.to_dict())


def test_a_dot_leaves_out_the_responses_columns():
    scaled = (x - x.mean()) / x.std(ddof=1)
    assert assert_fits(DATA["x", "z", "w"], "scale(x) ~ .", scaled, z, w)[1:] == [
        "z",
        "w",
    ]
    assert_fits(DATA["y", "x", "z"], "y ~ . - z", y, x)


@pytest.mark.parametrize("term", ["x^2", "x**2", "(x)^2"])
def test_a_bare_power_warns(term):
    with pytest.warns(tb.TidybootWarning, match=r"I\(x\*\*2\)"):
        assert_fits(DATA, f"y ~ x + {term}", y, x)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ cr(x, df=3)", "aliased.*constraints='center'"),
        ("y ~ z + x + I(2*x)", r"terms 'x', 'I\(2 \* x\)' are aliased"),
        ("y ~ x + constant", "'Intercept', 'constant' are aliased"),
        ("y ~ x + lonely", "'lonely' has only one level"),
        ("g ~ x", r"'g' must be numeric.*cast\(pl.Int8\)"),
        ("y ~ day", r"'day' holds dates.*cast\(pl.Int64\)"),
        ("y ~ day_text", "dates stored as text.*tb.read_data"),
        ("y ~ log(j)", r"log\(j\) is infinite or undefined in 9 rows"),
        ("log(x) ~ z", rf"log\(x\) is infinite or undefined in {(x < 0).sum()} rows"),
        ("y ~ endless", "endless is infinite or undefined in 1 row"),
        ("y ~ Scool", "'Scool'.*Did you mean 'school'"),
        ("y ~ log(W)", "Did you mean 'w'"),
        ("y ~ sqr(w)", "sqr.., which is not defined.*Did you mean 'sqrt'"),
        ("y ~ a b", "backticks: `a b`"),
        ("y ~ x +", "cannot be read"),
        ("y ~ x + (1 | school)", "cluster="),
        ("x", "needs a response"),
        ("y + z ~ x", "several responses"),
        ("y ~ y + x", "both sides"),
        ("y ~ name", "'name' is a factor with 60 levels"),
    ],
)
def test_unusable_formulas_are_explained(formula, message):
    day = pl.Series([datetime.date(2020, 1, 1 + i % 28) for i in range(60)])
    data = DATA.with_columns(
        pl.col("x").alias("a b"),
        constant=0.1,
        lonely=pl.lit("a"),
        day=day,
        day_text=day.cast(pl.String),
        endless=1 / pl.int_range(60),
        name=pl.format("n{}", pl.int_range(60)),
    )
    refused(data, formula, message)


@pytest.mark.parametrize("term", ["g", "C(g)", "g:x + g"])
def test_declared_order_is_kept_and_unused_levels_dropped(term):
    order = ["c", "unused", "a", "b"]
    ordered = DATA.to_pandas().astype({"g": pd.CategoricalDtype(order, ordered=True)})
    for data in (DATA.cast({"g": pl.Enum(order)}), ordered):
        assert [t[-5:] for t in summary_of(data, f"y ~ {term}")["term"][1:3]] == [
            "[T.a]",
            "[T.b]",
        ]
    unordered = ordered.astype({"g": pd.CategoricalDtype(order, ordered=False)})
    for data in (
        DATA.sort("g", descending=True).cast({"g": pl.Categorical}),
        unordered,
    ):
        assert [t[-5:] for t in summary_of(data, f"y ~ {term}")["term"][1:3]] == [
            "[T.b]",
            "[T.c]",
        ]


def test_a_boolean_response_is_one_for_true():
    data = DATA.with_columns(high=pl.col("y") > 10)
    assert_fits(data, "high ~ x", y > 10, x)
    assert tb.tidy_fit(data, "high ~ x", model="logit")["estimate"][1] > 0


AWKWARD = [
    *(
        "a b",
        "a.b",
        "X.1",
        "größe",
        "µg",
        "class",
        "lambda",
        "C",
        "log",
        "np",
        "I",
        "Intercept",
    ),
    *(
        "term",
        "estimate",
        "method",
        "2019",
        "$x_1$",
        "50%",
        "{a}",
        'it\'s "q"',
        "^a$",
        "*",
        "a~b",
    ),
]


@pytest.mark.parametrize("name", AWKWARD)
def test_any_name_works(name):
    data = DATA["y", "w", "g"].rename({"w": name})
    quoted = name if name.replace(".", "").isidentifier() else f"`{name}`"
    formula = f"y ~ C(g) + {quoted} + log({quoted})"
    terms = assert_fits(
        data, formula, y, DATA["g"] == "b", DATA["g"] == "c", w, np.log(w)
    )
    assert len(set(terms)) == 5
    boots = tb.bootstrap(data, 60, seed=1)
    from_rows = tb.fit_each(plain(boots), formula)  # Plain rows do not hold the seed.
    assert_same_numbers(from_rows, tb.fit_each(boots, formula), ignore=["seed"])
    lazy = tb.bootstrap(data, 60, seed=1, lazy=True)
    assert lazy.collect().equals(boots)
    smoothed = tb.bootstrap(data, 3, method="smoothed", formula=f"y ~ {quoted}")
    assert (
        smoothed.get_column(name).to_numpy().tolist()
        != w[smoothed["source_row"]].tolist()
    )
    assert tb.tidy_fit(data, f"{quoted} ~ 1")["estimate"][0] == pytest.approx(w.mean())
    new = tb.summarize_terms(tb.predict_each(boots, formula, data.head(2)))
    assert new[:, 1].to_list() == w[:2].tolist()


@pytest.mark.parametrize("name", AWKWARD)
def test_any_name_groups(name):
    data = DATA["y", "x", "g"].rename({"g": name})
    boots, usual = (
        tb.bootstrap(d, 60, strata=n, seed=1) for d, n in [(data, name), (DATA, "g")]
    )
    expected = tb.summarize_terms(tb.fit_each(usual, "y ~ x", by="g"))
    for frame in (boots, plain(boots)):
        summary = tb.summarize_terms(tb.fit_each(frame, "y ~ x", by=name))
        assert summary[:, 0].to_list() == [*"aabbcc"]
        differing = [summary.columns[0], "g", "strata_columns", "seed"]
        assert_same_numbers(summary, expected, ignore=differing)
    means = tb.map_each(boots, pl.col("y").mean(), by=name)
    assert str(tb.summarize_terms(means)).startswith(name)
    assert tb.row_influence(data, "y ~ x", B=20, label=name).columns[2].startswith(name)
    assert_allclose(means["estimate"], tb.fit_each(usual, "y ~ 1", by="g")["estimate"])


def test_the_callers_names_are_found_through_pipe():
    cutoff, outside = 0.5, z.copy()

    def above(values):
        return values > cutoff

    fits = DATA.pipe(tb.bootstrap, 5).pipe(
        tb.fit_each, "y ~ above(x) + I(w - cutoff) + outside"
    )
    X = np.column_stack([np.ones(60), x > 0.5, w - 0.5, outside])
    assert_allclose(fits["original_estimate"][:4], np.linalg.lstsq(X, y)[0])


def test_decimals_from_python_are_numbers():
    assert_fits({"y": y, "d": [Decimal(int(v)) for v in k]}, "y ~ d", y, k)


@pytest.mark.slow
def test_an_identifier_as_a_factor_is_refused_with_its_size():
    n = 400_000
    data = pl.DataFrame({"y": np.arange(n) % 7}).with_columns(
        who=pl.format("p{}", pl.int_range(n) // 2)
    )
    with pytest.raises(
        tb.TooLargeError, match=r"400,000 rows by 200,001 columns.* GB.*'who'"
    ):
        tb.tidy_fit(data, "y ~ who")
