"""Follow the code in each message, in polars and in pandas, and check the result."""

import ast
import datetime as dt
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import sample
from numpy.testing import assert_allclose

import tidyboot as tb

DATA = sample(24)
Y, X = DATA["y"].to_numpy(), DATA["x"].to_numpy()


@pytest.fixture(params=[pl, pd], ids=["polars", "pandas"])
def library(request):
    return request.param


def held_in(library, frame):
    return frame if library is pl else frame.to_pandas()


def complaint(call, *arguments, **options):
    """The first error or warning, as the tests turn warnings into errors."""
    with pytest.raises((tb.TidybootError, tb.TidybootWarning)) as caught:
        call(*arguments, **options)
    return str(caught.value)


def suggestions(message, library):
    """The code on one side of each "... (pandas: ...)"."""
    found = []
    for pair in re.finditer(r" \(pandas: ", message):
        before, after = message[: pair.start()], message[pair.end() :]
        if library is pl:
            found.append(re.split(r"\b(?:with|[uU]se) ", before)[-1])
        else:
            ends = [after[: end.start()] for end in re.finditer(r"\)", after)]
            found.append(next(code for code in ends if is_python(code)))
    return found


def is_python(code):
    try:
        ast.parse(code)
    except SyntaxError:
        return False
    return True


def run(code, data=None, **names):
    return eval(code, {"pl": pl, "pd": pd, "data": data, **names})


def conversions(message, data, **names):
    """The column that each suggested conversion gives."""
    library = pl if isinstance(data, pl.DataFrame) else pd
    made = [run(code, data, **names) for code in suggestions(message, library)]
    if library is pl:
        return [data.select(expression).to_series() for expression in made]
    return [pl.from_pandas(data.assign(made=column)["made"]) for column in made]


def readings(message, folder, content):
    """The frame that each suggested call of read_data gives."""
    (path := folder / "data.csv").write_bytes(content)
    codes = re.findall(r"tb\.read_data\(.*?\)", message)
    return [run(code, tb=tb, path=path) for code in codes]


def assert_slope(data, formula, x=X, y=Y):
    slope = tb.tidy_fit(data, formula)["estimate"][1]
    assert_allclose(slope, np.polyfit(x, y, 1)[0])


def with_column(library, values):
    column = pl.Series("t", list(values) * (24 // len(values)))
    return held_in(library, DATA.with_columns(column))


@pytest.mark.parametrize(
    ("texts", "readings"),
    [
        (["1", "2.5", None], [[1, 2.5, None]]),
        (["1.5", " NA", "-", "-2", " 3 ", "."], [[1.5, None, None, -2, 3, None]]),
        (["1,200.5", "3", "1,000,000"], [[1200.5, 3, 1e6]]),
        (["12,34,567", "3"], [[1234567, 3]]),
        (["1.200,5", "1.300", "2,5"], [[1200.5, 1300, 2.5]]),
        (["1.200.000", "950"], [[1.2e6, 950]]),
        (["1,200", "950"], [[1200, 950], [1.2, 950]]),
        (["1.200 €", "950 €"], [[1.2, 950], [1200, 950]]),
        (["0,125", "1,250"], [[0.125, 1.25]]),
        (["1,5", "2.5"], [[1.5, 2.5]]),
        (["$1,200.50", "-$3", "n/a"], [[1200.5, -3, None]]),
        (["12,5%", "3 %"], [[12.5, 3]]),
        (["(1,200.5)", "($3)", "4"], [[-1200.5, -3, 4]]),
        (["\N{MINUS SIGN}2", "1e3"], [[-2, 1000]]),
        (["1 200,5", "1\xa0300", "1'400"], [[1200.5, 1300, 1400]]),
        (["1,200.5", "1.200,5"], []),
        (["1", "2", "3", "4", "<5", "refused"], [[1, 2, 3, 4, 2.5, None]]),
        (["1970-01-03", "1970-02-01", "NA"], [[2, 31, None]]),
        (["1970-01-03 12:00:00", "1970-01-04 06:00:00"], [[2.5, 3.25]]),
        (["02/01/1970", "13/01/1970"], [[1, 12]]),
        (["1/2/1970", "1/13/1970"], [[1, 12]]),
        (["02.01.1970", "03.01.1970"], [[1, 2], [31, 59]]),
        (["13/01/70", "14/01/70"], [[12, 13]]),
        (["13/01/1970", "01/13/1970"], []),
        ([dt.date(1970, 1, 3), None], [[2, None]]),
        ([dt.datetime(1970, 1, 3, 12), None], [[2.5, None]]),
        ([dt.datetime(1970, 1, 3, 12, tzinfo=dt.UTC), None], [[2.5, None]]),
        ([dt.timedelta(hours=36), None], [[1.5, None]]),
        ([dt.time(6, 30), None], [[6.5, None]]),
    ],
    ids=str,
)
def test_a_conversion_gives_the_numbers_that_were_meant(library, texts, readings):
    data = with_column(library, texts)
    message = complaint(tb.tidy_fit, data, "y ~ t")
    made = conversions(message, data, labels={"<5": "2.5", "refused": None})
    assert [column[: len(texts)].to_list() for column in made] == [
        pytest.approx(reading) for reading in readings
    ]


def test_numbers_among_text_in_a_pandas_column_are_kept():
    data = DATA.to_pandas().assign(t=[1.5, "$2", 3] * 8)
    [made] = conversions(complaint(tb.tidy_fit, data, "y ~ t"), data)
    assert made[:3].to_list() == [1.5, 2, 3]


@pytest.mark.parametrize("texts", [["12%", "0.5"], ["$3", "€4"]])
def test_mixed_units_are_pointed_out(texts):
    assert "one scale" in complaint(tb.tidy_fit, with_column(pl, texts), "y ~ t")


CATEGORIES = {
    "Categorical": lambda d: d.cast({"t": pl.Categorical}),
    "Enum": lambda d: d.cast({"t": pl.Enum(d["t"].unique().sort(descending=True))}),
    "pandas": lambda d: d.to_pandas().astype({"t": "category"}),
}


@pytest.mark.parametrize("kind", CATEGORIES)
@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        ([str(3 * k) for k in range(12)], range(0, 36, 3)),
        ([*"1234567", "more"], range(1, 9)),
        (["none", *"234", "more", "2"], [0, 2, 3, 4, 8, 2]),
        ([str(value) for value in X], X),
    ],
    ids=["many", "top labelled", "ends labelled", "measurements"],
)
@pytest.mark.parametrize("formula", ["y ~ t", "y ~ log1p(t)", "t ~ x"])
def test_numbers_in_a_category_are_noticed(kind, texts, numbers, formula):
    data = CATEGORIES[kind](with_column(pl, texts))
    message = complaint(tb.tidy_fit, data, formula)
    [made] = conversions(message, data, labels={"more": "8", "none": "0"})
    assert_allclose(made[: len(texts)], numbers)


def test_a_category_of_many_codes_is_still_fitted():
    data = DATA.to_pandas().assign(t=pd.Categorical(np.arange(24) // 3))
    forced = tb.tidy_fit(data, "y ~ C(t)")
    arrow = pl.from_pandas(data.astype({"t": str})).cast({"t": pl.Categorical})
    for table in (data, arrow.to_arrow()):
        with pytest.warns(tb.TidybootWarning, match=r"as a category.*write C\(t\)"):
            assert_allclose(tb.tidy_fit(table, "y ~ t")["estimate"], forced["estimate"])


@pytest.mark.parametrize(
    "levels",
    [[1, 2, 3], [0.5, 1.0, 2.0], ["<18", "18-64", ">64"], pd.cut(range(8), 8)],
    ids=str,
)
def test_a_deliberate_category_is_a_factor_with_no_warning(levels):
    data = DATA.to_pandas().assign(t=pd.Categorical(list(levels) * (24 // len(levels))))
    assert tb.tidy_fit(data, "y ~ t").height == len(levels)


def test_a_category_of_numbers_is_predicted_for_by_number():
    boots = tb.bootstrap(
        DATA.to_pandas().assign(t=pd.Categorical([1, 2] * 12)), 2, seed=1
    )
    predicted = tb.predict_each(boots, "y ~ t", {"t": [1]})["original_estimate"]
    assert_allclose(predicted, Y[::2].mean())


def test_comparing_a_category_with_a_number_is_not_silent():
    data = DATA.to_pandas().assign(t=pd.Categorical([1, 2] * 12))
    assert "as a category" in complaint(tb.tidy_fit, data, "y ~ ifelse(t == 1, x, z)")


@pytest.mark.parametrize(
    "values", [["1", "2"], [dt.date(2020, 1, 1), dt.date(2020, 1, 2)]]
)
def test_the_suggested_factor(library, values):
    data = held_in(library, with_column(pl, values).rename({"t": "a b"}))
    term = re.search(r"write (C\(.*\))", complaint(tb.tidy_fit, data, "y ~ `a b`"))[1]
    assert_slope(data, f"y ~ {term}", [0, 1] * 12)


def test_a_difference_of_dates():
    start = dt.datetime(2020, 1, 1)
    data = DATA.with_columns(a=start, b=start + pl.duration(hours=pl.int_range(24)))
    for term in ("I(b - a)", "I(b)"):
        message = complaint(tb.tidy_fit, data, f"y ~ {term}")
        assert_slope(data, "y ~ " + message.split("write ")[1][:-1], np.arange(24) / 24)


@pytest.mark.parametrize(
    ("values", "names"),
    [(["No", "Yes", None], {}), (["alive", "dead", None], {"chosen_value": "dead"})],
)
def test_a_text_outcome_counts_the_right_level_as_one(library, values, names):
    data = with_column(library, values)
    with pytest.raises(tb.InputError) as caught:
        tb.tidy_fit(data, "t ~ x")
    [made] = conversions(str(caught.value), data, **names)
    assert made[:3].to_list() == [0, 1, None]
    formula = re.search(r"write (.*) in the formula", str(caught.value))[1] + " ~ x"
    complete = with_column(library, values[:2])
    fit = run("tb.tidy_fit(data, formula)", complete, tb=tb, formula=formula, **names)
    assert_allclose(fit["estimate"][1], np.polyfit(X, [0, 1] * 12, 1)[0])


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("lag", [None, None, 1, 10]),
        ("lead", [3, 30, None, None]),
        ("diff", [None, None, 2, 20]),
    ],
)
def test_a_lag_stays_within_its_unit(library, call, expected):
    panel = {"unit": [*"baba"], "time": [2, 2, 1, 1], "x": [30.0, 3, 10, 1], "y": Y[:4]}
    data = library.DataFrame(panel)
    [made] = conversions(complaint(tb.tidy_fit, data, f"y ~ {call}(x)"), data)
    assert made.reverse().to_list() == expected


@pytest.mark.parametrize("term", ["t", "C(t)"])
@pytest.mark.parametrize(
    "values",
    [["St. A", "st.  a.", "b"], ["Zo\u00eb", "Zoe\u0308", "b"], [" a", " a", "b"]],
)
def test_spellings_are_merged(library, term, values):
    data = with_column(library, values)
    [made] = conversions(complaint(tb.tidy_fit, data, f"y ~ {term}"), data)
    assert made[0] == made[1] != made[2]
    assert tb.tidy_fit(DATA.with_columns(t=made), "y ~ t").height == 2


CLEAN = DATA["y", "x"]
TOTALS = pl.concat(
    [CLEAN.with_columns(who=pl.Series(["a", None] * 12)), CLEAN.sum()], how="diagonal"
).with_columns(
    pl.when(pl.int_range(25) == 24).then(pl.lit("Total")).otherwise("who").alias("who")
)


def with_unlabelled_rows(missing):
    labels = pl.Series([*(np.arange(24.0) // 2), missing])
    return pl.concat([CLEAN, CLEAN.sum()]).with_columns(unit=labels)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (TOTALS, {}),
        (CLEAN.with_columns(resample=1), {}),
        (CLEAN.rename({"x": ' "x" '}), {}),
        (CLEAN.with_row_index(""), {"formula": "y ~ ."}),
        (with_unlabelled_rows(None), {"cluster": "unit"}),
        (with_unlabelled_rows(np.nan), {"strata": "unit"}),
    ],
    ids=["totals", "taken name", "padded name", "row names", "cluster", "strata"],
)
@pytest.mark.filterwarnings("ignore:The strata have so few")
def test_a_suggested_edit_gives_the_clean_frame(library, frame, options):
    options = {"formula": "y ~ x", **options}
    for data in [frame, frame.lazy()] if library is pl else [frame.to_pandas()]:
        [code] = suggestions(complaint(tb.bootstrap, data, 5, **options), library)
        boots = tb.bootstrap(run(code, data), 5, seed=1, **options)
        slope = tb.fit_each(boots)["original_estimate"][1]
        assert_allclose(slope, np.polyfit(X, Y, 1)[0])


CSV = CLEAN.write_csv()


@pytest.mark.parametrize(
    "text",
    [
        "Title,\n" + CSV,
        "Title,\n\nSource,\n,\n" + CSV,
        '"Two\nlines",\nSource,\n' + CSV,
        CLEAN.write_csv(separator=";"),
        CLEAN.write_csv(separator="\t"),
        CLEAN.write_csv(decimal_comma=True),
        CSV + "?,?\n",
    ],
    ids=["title", "titles", "quoted", "semicolons", "tabs", "commas", "markers"],
)
@pytest.mark.filterwarnings("ignore:In reading")
@pytest.mark.filterwarnings("ignore:Left out 1 blank row")
@pytest.mark.filterwarnings("ignore:Left out 1 of")
def test_the_suggested_reading_gives_the_clean_frame(library, text, tmp_path):
    message = complaint(tb.tidy_fit, library.read_csv(io.StringIO(text)), "y ~ x")
    [data] = readings(message, tmp_path, text.encode())
    assert_slope(data, "y ~ x")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_misread_encoding(encoding, tmp_path):
    raw = CSV.encode(encoding)
    header = raw.decode("latin-1").split("\n")[0].split(",")
    message = complaint(tb.tidy_fit, dict.fromkeys(header, Y), "y ~ x")
    [data] = readings(message, tmp_path, raw)
    assert_slope(data, "y ~ x")


def test_dates_are_read_in_each_suggested_order(tmp_path):
    data = with_column(pl, ["02/01/1970", "03/01/1970"])
    message = complaint(tb.tidy_fit, data, "y ~ t")
    read = readings(message, tmp_path, data.write_csv().encode())
    assert [each["t"][0] for each in read] == [dt.date(1970, 1, 2), dt.date(1970, 2, 1)]


def test_a_level_that_marks_a_missing_value(library, tmp_path):
    data = with_column(library, ["EU", "NA", "AS"])
    message = complaint(tb.tidy_fit, data, "y ~ t")
    [made] = conversions(message, data)
    [read] = readings(message, tmp_path, b"t,y\nEU,1\nNA,2\nAS,3")
    assert made[:3].to_list() == read["t"].to_list() == ["EU", None, "AS"]


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("csv", CLEAN.write_csv),
        ("tsv", lambda path: CLEAN.write_csv(path, separator="\t")),
        ("parquet", CLEAN.write_parquet),
        ("feather", CLEAN.write_ipc),
        ("json", CLEAN.write_json),
        ("xlsx", CLEAN.write_excel),
        ("dta", CLEAN.to_pandas().to_stata),
    ],
)
def test_the_suggested_reader(tmp_path, suffix, write):
    write(path := tmp_path / f"data~1.{suffix}")
    code = complaint(tb.bootstrap, str(path)).split("pass ")[1][:-1]
    assert_slope(run(code, tb=tb), "y ~ x")


def test_flattening_two_rows_of_names():
    data = pd.DataFrame({("a", "y"): Y, ("a", "x"): X})
    exec(complaint(tb.bootstrap, data).split("first: ")[1][:-1], {"data": data})
    assert_slope(data, "a_y ~ a_x")


def test_clusters_whose_labels_restart(library):
    data = held_in(
        library, DATA.with_columns(s=np.arange(24) // 12, c=np.arange(24) % 4)
    )
    message = complaint(tb.bootstrap, data, strata="s", cluster="c")
    cluster = run(re.search(r"cluster=(\[.*\])", message)[1])
    assert tb.bootstrap(data, 2, strata="s", cluster=cluster)["cluster_draw"].max() == 8


def test_a_percentage_as_a_level():
    assert "q=0.999999999." in complaint(tb.Quantile, 99.9999999)


@pytest.mark.parametrize(
    ("formula", "advice", "column"),
    [
        ("y ~ x^2", r"write (I.*)\.", X**2),
        (
            "y ~ I(x > 0 & z > 0)",
            r"as in (I.*)\.",
            (X > 0) & (DATA["z"].to_numpy() > 0),
        ),
        ("y ~ a b", r"backticks: (.*)\.", X),
    ],
)
def test_a_suggested_term(library, formula, advice, column):
    data = held_in(library, DATA.with_columns(pl.col("x").alias("a b")))
    term = re.search(advice, complaint(tb.tidy_fit, data, formula))[1]
    assert_slope(data, f"y ~ {term}", 1.0 * column)


def test_the_suggested_spline_can_be_fitted():
    option = complaint(tb.tidy_fit, DATA, "y ~ cr(x, df=4)").split("give it ")[1][:-1]
    assert tb.tidy_fit(DATA, f"y ~ cr(x, df=4, {option})").height == 5
