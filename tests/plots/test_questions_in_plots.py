"""Plots of odds ratios, null values and one-sided intervals."""

import matplotlib as mpl
import numpy as np
import polars as pl
import pytest
from helpers import CRIME
from numpy.testing import assert_allclose

import tidyboot as tb

mpl.use("Agg")
MODEL = "I(violent > 500) ~ poverty + metro"
FITS = tb.fit_each(
    tb.bootstrap(CRIME, 200, method="bayesian", seed=1), MODEL, model="logit"
)


def axes_of(plot):
    return plot.draw().axes


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_odds_ratios_get_a_log_axis_and_the_models_own_interval(alternative):
    plot = tb.plot_terms(
        tb.summarize_terms(FITS, exponentiate=True, alternative=alternative)
    )
    level = 0.95 if alternative == "two-sided" else 0.9
    once = tb.tidy_fit(CRIME, MODEL, model="logit", level=level, exponentiate=True)
    assert_allclose(
        plot.data.filter(method="model")["conf_high"], once["conf_high"][1:]
    )
    assert set(plot.data["null_value"]) == {1}
    axis = axes_of(plot)[0]
    labels = [float(label.get_text()) for label in axis.get_xticklabels()]
    assert_allclose(axis.get_xticks(), np.log10(labels), atol=1e-9)


def test_the_null_is_drawn_where_it_is():
    summary = tb.summarize_terms(FITS, null={"metro": 3}, alternative="greater")
    plot = tb.plot_terms(summary)
    assert dict(plot.data["term", "null_value"].rows()) == {"poverty": 0, "metro": 3}
    assert (plot.data["conf_high"] == np.inf).all()
    assert axes_of(plot)[1].get_xlim()[1] > 3
    marks = tb.plot_distribution(FITS, null=1, level=[0.8, 0.9]).layers[-1].geom.data
    assert set(marks["mark"]) == {
        *("original estimate", "null value"),
        *("80% percentile interval", "90% percentile interval"),
    }


def test_two_scales_cannot_share_a_plot():
    both = [
        tb.summarize_terms(FITS, exponentiate=e).with_columns(run=e)
        for e in (False, True)
    ]
    with pytest.raises(tb.InputError, match="separate plots"):
        tb.plot_terms(pl.concat(both, how="diagonal"))
