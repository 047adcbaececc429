"""Tables for a paper: their numbers, their layout, and labels that stay text."""

import io
import pickle
import re
from xml.etree import ElementTree

import mistune
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import tidyboot as tb

CRIME = tb.load_crime().with_columns(
    high=pl.col("violent") > 500, area=pl.Series(["a", "b", "c"] * 17)
)
BOOTS = tb.bootstrap(CRIME, 999, seed=1)
SUMMARY = tb.summarize_terms(tb.fit_each(BOOTS, "violent ~ poverty * area + metro"))


def one(digits=3, **values):
    return tb.format_terms({"term": ["x"], **values}, digits=digits).row(0)[1:]


@pytest.mark.parametrize(
    ("numbers", "digits", "cells"),
    [
        ((26.244, 11.68, 4.153, 48.74), 3, ("26.2", "11.7", "[4.2, 48.7]")),
        ((-1795.9, 832.1, -3033.2, 92.89), 3, ("-1796", "832", "[-3033, 93]")),
        ((98.2491, 0.0643, 98.12, 98.38), 3, ("98.249", "0.064", "[98.120, 98.380]")),
        ((0.09996, 0.03, 0.04, np.inf), 3, ("0.100", "0.030", "[0.040, \N{INFINITY}]")),
        ((26.244, 11.68, 4.153, 48.74), 2, ("26", "12", "[4, 49]")),
        ((2e-12, 1e-12, 0, 4e-12), 2, ("2.0e-12", "1.0e-12", "[0.0e+00, 4.0e-12]")),
    ],
)
def test_a_row_shares_its_decimals(numbers, digits, cells):
    names = ("estimate", "boot_se", "conf_low", "conf_high")
    assert one(digits, **dict(zip(names, numbers, strict=True))) == cells


@pytest.mark.parametrize(
    ("p", "is_bound", "cell"),
    [
        (0.0456, False, "0.046"),
        (0.0004, False, "< 0.001"),
        (2 / 10_001, True, "< 0.001"),
        (2 / 1000, True, "< 0.002"),
        (2 / 1501, True, "< 0.002"),
        (2 / 101, True, "< 0.020"),
    ],
)
def test_a_bound_is_never_understated(p, is_bound, cell):
    assert one(estimate=1.0, p_value=p, p_is_bound=is_bound)[1] == cell


def test_labels_name_terms_or_their_variables():
    labels = {"poverty": "Poverty", "area": "Area", "area[T.c]": "South"}
    assert tb.format_terms(SUMMARY, labels=labels)["Term"].to_list() == [
        *("Intercept", "Poverty", "Area: b", "South", "metro"),
        *(f"Poverty \N{MULTIPLICATION SIGN} Area: {level}" for level in "bc"),
    ]
    with pytest.raises(tb.TidybootError, match="Did you mean 'poverty'"):
        tb.format_terms(SUMMARY, labels={"povrty": "Poverty"})


@pytest.mark.parametrize(
    ("formula", "model", "heading"),
    [
        ("high ~ poverty", "logit", "Odds ratio"),
        ("violent ~ poverty", "poisson", "Rate ratio"),
        ("log(violent) ~ poverty", "ols", "exp(Estimate)"),
    ],
)
def test_ratios_are_named_and_have_no_log_scale_se(formula, model, heading):
    fits = tb.fit_each(BOOTS, formula, model=model)
    table = tb.format_terms(tb.summarize_terms(fits, exponentiate=True))
    assert table.columns == ["Term", heading, "95% CI", "p"]
    right = np.exp(fits["original_estimate"][1])
    assert float(table[heading][1]) == pytest.approx(right, abs=0.005)
    single = tb.tidy_fit(CRIME, formula, model=model, exponentiate=True, level=0.9)
    assert tb.format_terms(single).columns == ["Term", heading, "90% CI", "p"]


def test_stacked_models_go_side_by_side_and_groups_do_not():
    formulas = {"short": "violent ~ poverty", "long": "violent ~ poverty + single"}
    fits = {name: tb.fit_each(BOOTS, formula) for name, formula in formulas.items()}
    stacked = pl.concat(f.with_columns(fit=pl.lit(name)) for name, f in fits.items())
    table = tb.format_terms(tb.summarize_terms(stacked))
    short, long = map(tb.summarize_terms, fits.values())
    assert table["Term"].to_list() == ["Intercept", "poverty", "single"]
    assert table["short: 95% CI"].to_list() == [*tb.format_terms(short)["95% CI"], ""]
    assert table["long: p"].to_list() == tb.format_terms(long)["p"].to_list()
    unnamed = tb.format_terms(short.vstack(long))
    assert unnamed.rows() == table.rows()
    assert "(2) violent ~ poverty + single" in str(unnamed)
    groups = tb.summarize_terms(tb.map_each(BOOTS, pl.mean("violent"), by="area"))
    assert tb.format_terms(groups)["area"].to_list() == ["a", "b", "c"]


def test_an_unusual_test_is_shown():
    fits = tb.fit_each(BOOTS, "violent ~ single")
    summary = tb.summarize_terms(fits, null={"single": 100}, alternative="greater")
    shown = tb.format_terms(summary)["Null value", "Alternative"]
    assert shown.row(1) == ("100", "greater")


def test_a_saved_summary_gives_the_same_table_and_text(tmp_path):
    SUMMARY.write_csv(path := tmp_path / "summary.csv")
    for saved in (
        pl.read_csv(path),
        pd.read_csv(path),
        pickle.loads(pickle.dumps(SUMMARY)),
    ):
        assert str(tb.format_terms(saved)) == str(tb.format_terms(SUMMARY))
        assert tb.methods_text(saved) == tb.methods_text(SUMMARY)


def test_advice_is_shown_on_screen_and_left_out_of_files():
    table = tb.format_terms(SUMMARY).head(3)
    for shown in str(table), table._repr_html_(), table._repr_markdown_():
        assert "too narrow" in " ".join(shown.split())
    assert "narrow" not in table.to_html() + table.to_markdown() + table.to_latex()


LABEL = r"=SUM(A1) <b>50% & $a_b$</b> | \input{x} *y*"
LABELLED = tb.format_terms(SUMMARY.head(2), labels={"poverty": LABEL})


def test_a_label_stays_text_in_html(tmp_path):
    LABELLED.to_html(tmp_path / "table.html")
    rows = ElementTree.parse(tmp_path / "table.html").findall("tbody/tr")
    assert [tuple(cell.text for cell in row) for row in rows] == LABELLED.rows()
    assert "<b>" not in LABELLED.style.as_raw_html()


def test_a_label_stays_text_in_markdown():
    page = mistune.create_markdown(plugins=["table"], escape=False)(
        LABELLED.to_markdown()
    )
    rows = ElementTree.fromstring(page).findall("tbody/tr")
    assert [tuple(cell.text for cell in row) for row in rows] == LABELLED.rows()


def test_a_label_stays_text_in_latex():
    line = LABELLED.to_latex().splitlines()[5]
    assert len(re.findall(r"(?<!\\)&", line)) == LABELLED.width - 1
    assert line.startswith(
        r"=SUM(A1) \textless{}b\textgreater{}50\% \& \$a\_b\$\textless{}/b"
        r"\textgreater{} \textbar{} \textbackslash{}input\{x\} {*}y{*} &"
    )


@pytest.mark.parametrize("label", [LABEL, "+1+1", "-2+3", "@x", " =1"])
def test_a_label_is_no_formula_in_a_spreadsheet(label):
    table = tb.format_terms(SUMMARY.head(2), labels={"poverty": label})
    text = table.rename({"p": label}).write_csv()
    saved = pl.read_csv(io.StringIO(text), infer_schema=False)
    assert saved["Term"][1] == saved.columns[-1] == "'" + label
    assert saved["Estimate"].to_list() == table["Estimate"].to_list()
    assert saved["Estimate"][0].startswith("-")


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_a_slope_stacked_on_a_ratio_is_not_headed_as_one():
    data = tb.load_crime().with_columns(city=pl.col("metro") > 70)
    boots, formula = tb.bootstrap(data, 20, seed=1), "violent ~ city + poverty"
    ratio = tb.marginal_each(boots, formula, "city", contrast="ratio")
    slope = tb.marginal_each(boots, formula, "poverty")
    stacked = pl.concat(map(tb.summarize_terms, [ratio, slope]), how="diagonal")
    table = tb.format_terms(stacked)
    assert [bool(cell) for cell in table["(1): Ratio"]] == [True, False]
    assert [bool(cell) for cell in table["(2): Estimate"]] == [False, True]
    assert "average slopes" in table.to_markdown()


@pytest.mark.filterwarnings("ignore")
def test_only_a_log_link_gives_rate_ratios():
    data = pl.DataFrame({"y": [2, 3, 1, 4, 5, 3] * 4, "x": [0, 0, 0, 1, 1, 1] * 4})
    links = sm.families.links
    for link, heading in ((links.Log, "Rate ratio"), (links.Sqrt, "exp(Estimate)")):
        model = tb.GLM(sm.families.Poisson(link()))
        fit = tb.tidy_fit(data, "y ~ x", model=model, exponentiate=True)
        assert tb.format_terms(fit).columns[1] == heading
