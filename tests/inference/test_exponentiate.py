"""Which rows `exponentiate=True` changes, and how a mixed table is shown."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import tidyboot as tb

CRIME = tb.load_crime().with_columns(logged=pl.col("violent").log())
BOOTS = tb.bootstrap(CRIME, 400, seed=1)
FITS = tb.fit_each(BOOTS, "violent ~ single", model="poisson", glance=True)
NUMBERS = ["estimate", "conf_low", "conf_high", "null_value"]


def test_a_measure_of_fit_is_left_alone():
    before, after = (
        tb.summarize_terms(FITS, null={"deviance": 2000}, exponentiate=e)
        for e in (False, True)
    )
    assert after["se_scale"].to_list() == ["log", "log", None]
    assert_allclose(after[:2].select(NUMBERS), np.exp(before[:2].select(NUMBERS)))
    assert_allclose(after[2].select(NUMBERS), before[2].select(NUMBERS))
    assert "other rows are not exponentiated" in " ".join(str(after).split())


def test_a_mixed_table_is_drawn_with_each_terms_own_null():
    summary = tb.summarize_terms(FITS, exponentiate=True)
    plot = tb.plot_terms(summary)
    nulls = dict(plot.data.select("term", "null_value").rows())
    assert nulls == {"single": 1, "deviance": 0}
    ratios = tb.plot_terms(summary, terms="single")
    assert (plot.labels.y, ratios.labels.y) == ("Estimate", "Ratio (log scale)")
    assert_allclose(
        plot.data.filter(term="single")["conf_low"], ratios.data["conf_low"]
    )


def test_predicted_counts_are_not_logs():
    fits = tb.predict_each(BOOTS, "violent ~ single", {"single": [11]}, model="poisson")
    with pytest.warns(tb.TidybootWarning, match="changed nothing"):
        summary = tb.summarize_terms(fits, exponentiate=True)
    assert summary["estimate"][0] == tb.summarize_terms(fits)["estimate"][0]


@pytest.mark.parametrize("response", ["logged", "log(violent)"])
def test_a_response_that_may_be_a_log_is_exponentiated(response):
    formula = f"{response} ~ single"
    for fits in (
        tb.fit_each(BOOTS, formula),
        tb.predict_each(BOOTS, formula, {"single": [11]}),
        tb.marginal_each(BOOTS, formula),
    ):
        raised = tb.summarize_terms(fits, exponentiate=True)["estimate"]
        assert_allclose(raised.log(), tb.summarize_terms(fits)["estimate"])
