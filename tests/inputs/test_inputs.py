"""Every kind of table, files as people save them, and bad arguments."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import CRIME, assert_same_numbers, plain, sample, summary_of

import tidyboot as tb

DATA = sample(40)
UN = tb.load_un()


@pytest.mark.parametrize(
    "convert",
    [
        pl.DataFrame.lazy,
        pl.DataFrame.to_arrow,
        pl.DataFrame.to_dict,
        pl.DataFrame.to_pandas,
        lambda d: d.to_dict(as_series=False),
        lambda d: d.cast({"g": pl.Categorical}).to_arrow(),
        lambda d: d.to_pandas().convert_dtypes(),
        lambda d: d.to_pandas(use_pyarrow_extension_array=True),
        lambda d: d.to_pandas().astype({"g": "category", "x": object}),
        lambda d: d.to_pandas().set_index(["g", "x"]),
        lambda d: d.to_pandas().set_axis([7] * 40).assign(mixed=[1, "a"] * 20),
    ],
)
def test_every_kind_of_table_gives_the_same_answer(convert):
    assert_same_numbers(
        summary_of(convert(DATA), "y ~ x + g"), summary_of(DATA, "y ~ x + g")
    )
    boots = tb.bootstrap(DATA, 3, seed=1)
    ours, usual = (
        tb.predict_each(boots, "y ~ x + g", d) for d in (convert(DATA), DATA)
    )
    assert ours["estimate"].equals(usual["estimate"])


def test_one_column_needs_no_table():
    values = DATA["x"]
    expected = plain(tb.bootstrap(values.to_frame(), 3, seed=1))
    for column in (values, values.to_numpy(), values.to_list(), values.to_pandas()):
        assert plain(tb.bootstrap(column, 3, seed=1)).equals(expected)


def as_r_writes(frame):
    return frame.with_row_index("", 1).write_csv(
        null_value="NA", quote_style="non_numeric"
    )


def with_thousands(frame):
    text = [None if v is None else f"{v * 1000:,}" for v in frame[:, -1]]
    return frame.with_columns(pl.Series(frame.columns[-1], text)).write_csv()


def with_blank_rows(frame):
    lines, blank = frame.write_csv().splitlines(), "," * (frame.width - 1)
    return "\n".join([*lines[:9], blank, "", *lines[9:], blank, blank, ""])


SAVED = {
    "r": (as_r_writes, "tb.read_data"),
    "semicolons": (lambda f: f.write_csv(separator=";"), "tb.read_data"),
    "decimal commas": (
        lambda f: f.write_csv(separator=";", decimal_comma=True),
        "tb.read_data",
    ),
    "tabs": (lambda f: f.write_csv(separator="\t"), "tb.read_data"),
    "bom": (lambda f: f.write_csv(include_bom=True), None),
    "padded": (lambda f: f.write_csv().replace(",", " , "), "strip"),
    "padded cells": (
        lambda f: (
            ",".join(f.columns)
            + "\n"
            + f.write_csv(include_header=False).replace(",", " , ")
        ),
        "strip",
    ),
    "blank rows": (with_blank_rows, None),
    "title": (
        lambda f: "Table 1" + "," * (f.width - 1) + "\n" + f.write_csv(),
        "tb.read_data",
    ),
    "thousands": (with_thousands, "thousands"),
}


@pytest.mark.parametrize("reader", [pl.read_csv, pd.read_csv], ids=["polars", "pandas"])
@pytest.mark.parametrize("style", SAVED)
@pytest.mark.parametrize(
    ("clean", "formula"),
    [
        (CRIME["poverty", "state", "violent"], "violent ~ poverty"),
        (UN["region", "infant_mortality", "gdp"], "infant_mortality ~ gdp + region"),
    ],
    ids=["crime", "un"],
)
def test_a_saved_file_gives_the_clean_summary_or_its_cure(
    clean, formula, style, reader
):
    save, cure = SAVED[style]
    try:
        data = reader(io.BytesIO(save(clean).encode()))
    except (pl.exceptions.ComputeError, pd.errors.ParserError):
        assert (style, reader) == ("decimal commas", pl.read_csv)
        data = reader(save(clean).encode(), truncate_ragged_lines=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = summary_of(data, formula)
        except tb.InputError as error:
            result = str(error)
        expected = summary_of(clean, formula)
    if isinstance(result, str):
        assert cure in result
    elif result["term"].equals(expected["term"]):
        assert_same_numbers(result, expected)
    else:
        assert any(cure in str(warning.message) for warning in caught)
        assert_same_numbers(result.with_columns(expected["term"]), expected)


def test_a_row_of_totals_and_variant_spellings_warn():
    totals = pl.concat([CRIME, CRIME.sum().with_columns(state=pl.lit("Total"))])
    with pytest.warns(tb.TidybootWarning, match="seems to hold totals"):
        tb.bootstrap(totals, 5)
    typed = DATA.with_columns(g=pl.Series(["Zo\u00eb", "Zoe\u0308", "x", "y"] * 10))
    with pytest.warns(tb.TidybootWarning, match="how they were typed"):
        tb.tidy_fit(typed, "y ~ g")


def test_row_names_and_na_levels_do_not_slip_in():
    data = pl.read_csv(as_r_writes(CRIME.drop("state")).encode())
    with pytest.raises(tb.InputError, match="row names"):
        tb.tidy_fit(data, "violent ~ .")
    incomplete = pl.read_csv(
        as_r_writes(DATA.with_columns(pl.when(pl.col("x") < 1).then("g"))).encode()
    )
    with pytest.warns(tb.TidybootWarning, match=r"missing=\['NA'\]"):
        tb.tidy_fit(incomplete, "y ~ g")


@pytest.mark.parametrize(
    "method", ["case", "residual", "wild", "jackboot", "smoothed", "bayesian", "block"]
)
@pytest.mark.filterwarnings("ignore:With only 8 clusters")
def test_a_formula_drops_incomplete_rows_before_resampling(method):
    incomplete = DATA.with_columns(pl.when(pl.col("z") < 1).then("x"), other=None)
    complete = incomplete.with_row_index().drop_nulls("x")
    design = {"wild": {"cluster": "school"}, "block": {}}.get(
        method, {"strata": "region"}
    )
    options = {"method": method, "formula": "y ~ x", "seed": 1, **design}
    with pytest.warns(tb.TidybootWarning, match=f"the fit uses {complete.height}"):
        boots = tb.bootstrap(incomplete, 50, **options)
    clean = tb.bootstrap(complete, 50, **options)
    assert boots["source_row"].to_list() == clean["index"].to_list()
    summary = tb.summarize_terms(tb.fit_each(boots))
    assert_same_numbers(summary, tb.summarize_terms(tb.fit_each(clean)))
    assert summary["n_rows"][0] == complete.height


BOOTS = tb.bootstrap(DATA, 50, seed=1)
FITS = tb.fit_each(BOOTS, "y ~ x")
INCOMPLETE = DATA.with_columns(pl.when(pl.col("x") < 1).then("school"), one=1)
MISTAKES = [
    (lambda: tb.bootstrap("crime.csv"), TypeError, r"tb.read_data\('crime.csv'\)"),
    (lambda: tb.bootstrap(np.ones((3, 2, 2))), TypeError, "dict of columns"),
    (lambda: tb.bootstrap({"a": [1], "b": [1, 2]}), ValueError, "differ in length"),
    (lambda: tb.bootstrap(DATA.clear()), ValueError, "no rows"),
    (lambda: tb.bootstrap(DATA.head(1)), ValueError, "only one row"),
    (lambda: tb.bootstrap(DATA, 1), ValueError, "at least 2"),
    (lambda: tb.bootstrap(DATA, 1e3), TypeError, "whole number"),
    (lambda: tb.bootstrap(DATA, seed=-1), ValueError, "at least 0"),
    (lambda: tb.bootstrap(DATA, seed="1"), TypeError, "integer"),
    (lambda: tb.bootstrap(DATA, method="wlid"), ValueError, "Did you mean 'wild'"),
    (lambda: tb.bootstrap(DATA, method="wild"), ValueError, "Pass formula="),
    (
        lambda: tb.bootstrap(DATA, method="block", strata="g"),
        ValueError,
        "cannot honour `strata`",
    ),
    (lambda: tb.bootstrap(DATA, method=tb.Block(length=40)), ValueError, "shorter"),
    (lambda: tb.bootstrap(DATA.rename({"x": "resample"})), ValueError, "Rename it"),
    (lambda: tb.bootstrap(DATA.rename({"x": "source_row"})), ValueError, "Rename it"),
    (lambda: tb.bootstrap(INCOMPLETE, cluster="one"), ValueError, "only one cluster"),
    (
        lambda: tb.bootstrap(INCOMPLETE, cluster="school"),
        ValueError,
        "'school' has missing",
    ),
    (
        lambda: tb.bootstrap(INCOMPLETE, strata="school"),
        ValueError,
        "'school' has missing",
    ),
    (lambda: tb.bootstrap(DATA, strata="x"), ValueError, "coarser strata"),
    (
        lambda: tb.bootstrap(DATA, strata="g", cluster="school"),
        ValueError,
        r"cluster=\['g', 'school'\]",
    ),
    (lambda: tb.bootstrap(DATA, cluster=DATA["g"]), TypeError, "pass its name"),
    (lambda: tb.fit_each(DATA, "y ~ x"), ValueError, "no `resample` column"),
    (lambda: tb.fit_each(BOOTS), ValueError, "no formula"),
    (lambda: tb.fit_each(plain(BOOTS), "y ~ Z"), ValueError, "Did you mean 'z'"),
    (
        lambda: tb.fit_each(BOOTS, "y ~ x", model="olz"),
        ValueError,
        "Did you mean 'ols'",
    ),
    (lambda: tb.fit_each(BOOTS, "y ~ x", model="logit"), ValueError, "0"),
    (
        lambda: tb.fit_each(BOOTS, "y ~ x", model="lad", se="HC3"),
        ValueError,
        "least squares",
    ),
    (lambda: tb.fit_each(BOOTS, "y ~ x", weights="x"), ValueError, "negative"),
    (lambda: tb.fit_each(BOOTS, "y ~ x", weights=DATA["w"]), TypeError, "column name"),
    (lambda: tb.fit_each(BOOTS, "y ~ x", by="G"), ValueError, "Did you mean 'g'"),
    (lambda: tb.fit_each(BOOTS, "y ~ x", n_jobs=0), ValueError, "-1 for"),
    (
        lambda: tb.tidy_fit(DATA.head(3), "y ~ x + z"),
        ValueError,
        "3 terms but only 3 rows",
    ),
    (lambda: tb.tidy_fit(DATA, "y ~ x", se="cluster"), ValueError, "go together"),
    (lambda: tb.tidy_fit(DATA, "y ~ x", lags=2), ValueError, "newey-west"),
    (lambda: tb.breusch_pagan(DATA, "y ~ 1"), ValueError, "nothing to test"),
    (lambda: tb.summarize_terms(BOOTS), ValueError, "fit_each"),
    (lambda: tb.summarize_terms(FITS, level=95), ValueError, "level=0.95"),
    (lambda: tb.summarize_terms(FITS, interval="bac"), ValueError, "'bca'"),
    (lambda: tb.Wild("normal"), ValueError, "'rademacher'"),
    (lambda: tb.Quantile(50), ValueError, "q=0.5"),
    (lambda: tb.GLM("poisson"), TypeError, "sm.families"),
]


@pytest.mark.parametrize(("mistake", "builtin", "advice"), MISTAKES)
def test_a_mistake_names_its_fix(mistake, builtin, advice):
    with pytest.raises(builtin, match=advice) as caught:
        mistake()
    assert isinstance(caught.value, tb.TidybootError)


@pytest.mark.parametrize(
    "call",
    [
        lambda data, f: tb.bootstrap(data, 50).pipe(tb.fit_each, f),
        lambda data, f: tb.predict_each(tb.bootstrap(data, 50), f, {"x": [1]}),
        lambda data, f: tb.compare_methods(
            data, f, B=50, methods=["HC3", "case", "wild"]
        ),
        lambda data, f: tb.row_influence(data, f, B=50),
        lambda data, f: tb.tilting_interval(data, f, seed=1),
        tb.tidy_fit,
        tb.breusch_pagan,
    ],
)
def test_a_warning_comes_once_and_points_at_the_caller(call):
    with pytest.warns(tb.TidybootWarning, match="missing values") as caught:
        call(DATA.with_columns(pl.when(pl.col("z") < 1).then("x")), "y ~ x")
    assert [warning.filename for warning in caught] == [__file__]
