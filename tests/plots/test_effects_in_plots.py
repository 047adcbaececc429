"""Plots of average predictions, average effects and event studies."""

import matplotlib as mpl
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import CRIME
from numpy.testing import assert_allclose

import tidyboot as tb

mpl.use("Agg")
DATA = CRIME.with_columns(urban=pl.col("metro") > 70)
BOOTS = tb.bootstrap(DATA, 400, method="bayesian", seed=1)
MODEL = "violent ~ poverty * urban + single"
AT = {"poverty": [10, 14, 18, 22]}
pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")


def summary_at(variables=None, at=AT, **options):
    fits = tb.marginal_each(BOOTS, MODEL, variables, at=at, **options)
    return tb.summarize_terms(fits)


def null_lines(plot):
    return plot.layers[-1].geom.data["null"].to_list()


def test_average_predictions_are_drawn_along_at():
    with pytest.raises(tb.InputError, match=r"at=\{"):
        tb.plot_predictions(summary_at(at=None))
    plot = tb.plot_predictions(summary_at())
    rows = DATA.to_pandas()
    fit = smf.ols(MODEL, rows).fit()
    means = [fit.predict(rows.assign(poverty=x)).mean() for x in AT["poverty"]]
    assert_allclose(plot.data["x", "estimate"], np.c_[AT["poverty"], means])
    assert (plot.labels.x, plot.labels.y) == ("poverty", "Average prediction")


def test_a_second_column_of_at_becomes_colours():
    plot = tb.plot_predictions(summary_at(at=AT | {"urban": [False, True]}))
    assert (plot.data["series"].n_unique(), plot.data["panel"].n_unique()) == (2, 1)


@pytest.mark.parametrize("values", [AT["poverty"], [10, 20]])
def test_each_effect_has_its_own_panel_and_scale(values):
    plot = tb.plot_predictions(summary_at(["single", "urban"], {"poverty": values}))
    assert null_lines(plot) == [0, 0]
    first, second = plot.draw().axes
    assert first.get_ylim() != second.get_ylim()


def test_a_ratio_is_compared_with_one():
    summary = summary_at("urban", contrast="ratio")
    assert null_lines(tb.plot_predictions(summary)) == [1]
    assert set(tb.plot_terms(summary).data["null_value"]) == {1}


def test_the_values_of_at_share_a_panel_and_are_named_once():
    rows = tb.plot_terms(summary_at()).data
    assert set(rows["panel"]) == {"mean"}
    assert set(rows["group"]) == {f"poverty = {x}" for x in AT["poverty"]}
    fits = tb.marginal_each(BOOTS, MODEL, at={"poverty": 10})
    for plot in tb.plot_distribution(fits), tb.plot_terms(tb.summarize_terms(fits)):
        assert set(plot.data["panel"]) == {"mean at poverty=10"}


def test_the_periods_of_an_event_study_share_a_panel():
    unit, year = np.divmod(np.arange(80), 4)
    y = np.random.default_rng(1).normal(size=80)
    panel = {"unit": unit, "year": year + 8, "treated": unit % 2, "y": y}
    boots = tb.bootstrap(panel, 100, cluster="unit", seed=1)
    fits = tb.fit_each(boots, "y ~ C(year):treated | unit + year")
    summary = tb.summarize_terms(fits)
    rows = tb.plot_terms(summary).data.filter(series="bootstrap")
    assert set(rows["panel"]) == {"C(year):treated"}
    assert rows["group"].to_list() == ["9", "10", "11"]
    assert_allclose(rows["estimate"], summary["estimate"])


def test_a_partly_exponentiated_table_says_which_terms_are_ratios():
    fits = tb.fit_each(BOOTS, "urban ~ poverty", model="logit", glance=True)
    rows = tb.plot_terms(tb.summarize_terms(fits, exponentiate=True)).data
    nulls = dict(rows["panel", "null_value"].rows())
    assert nulls == {"poverty (ratio)": 1, "deviance": 0}


def test_the_legend_of_a_models_distribution_fits_the_figure():
    fits = tb.fit_each(BOOTS, "urban ~ poverty", model="logit")
    figure = tb.plot_distribution(fits).draw()
    figure.canvas.draw()
    texts = [t for t in figure.findobj(mpl.text.Text) if "interval" in t.get_text()]
    assert max(t.get_window_extent().x1 for t in texts) < figure.bbox.x1


@pytest.mark.parametrize("name", ["level", "age at entry", "cost ($)"])
def test_at_may_name_an_awkward_column(name):
    boots = tb.bootstrap(CRIME.rename({"poverty": name}), 50, seed=1)
    fits = tb.marginal_each(boots, f"violent ~ `{name}`", at={name: AT["poverty"]})
    plot = tb.plot_predictions(tb.summarize_terms(fits))
    assert plot.data["x"].to_list() == AT["poverty"]
    assert plot.labels.y == "Average prediction"
    assert not any(" = " in p for p in tb.plot_distribution(fits).data["panel"])
