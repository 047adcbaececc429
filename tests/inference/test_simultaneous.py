"""One-sided simultaneous limits and p-values, against the largest t found by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.inference.maxima import with_family_maxima
from tidyboot.inference.question import Question
from tidyboot.inference.reader import FitsByTerm

# Skewed columns, so that the two tails of the largest t are far from mirror images.
DATA = pl.DataFrame(np.random.default_rng(1).exponential(size=(30, 3)), ["a", "b", "c"])
BOOTS = tb.bootstrap(DATA, 500, seed=1)
VALUES = DATA.to_numpy()
RESAMPLES = VALUES[BOOTS["source_row"].to_numpy().reshape(500, 30)]
MEANS = VALUES.mean(axis=0)


def standard_error(values, axis=0):
    return values.std(axis=axis, ddof=1) / np.sqrt(30)


def means_with_errors(rows):
    columns = {name: rows[name].to_numpy() for name in DATA.columns}
    return {name: (x.mean(), standard_error(x)) for name, x in columns.items()}


@pytest.fixture(scope="module", params=["with errors", "without"])
def fitted(request):
    """Return the fits, each resample's t statistics, and what a t of 1 is worth."""
    deviations, unit = RESAMPLES.mean(axis=1) - MEANS, 1
    statistic = pl.col("a", "b", "c").mean()
    if request.param == "with errors":
        deviations /= standard_error(RESAMPLES, axis=1)
        statistic, unit = means_with_errors, standard_error(VALUES)
    spread = deviations.std(axis=0, ddof=1)
    return tb.map_each(BOOTS, statistic), deviations / spread, unit * spread


@pytest.mark.parametrize(
    ("alternative", "sign", "limit", "open_end"),
    [("greater", 1, "conf_low", "conf_high"), ("less", -1, "conf_high", "conf_low")],
)
def test_a_limit_allows_for_the_largest_error_on_its_own_side(
    fitted, alternative, sign, limit, open_end
):
    # A lower limit misses when the estimate is too high, and an upper one when too low.
    fits, t, scale = fitted
    table = tb.summarize_terms(
        fits, interval="simultaneous", level=0.9, alternative=alternative
    )
    reach = np.quantile((sign * t).max(axis=1), 0.9) * scale
    assert_allclose(table[limit], MEANS - sign * reach)
    assert (table[open_end] == sign * np.inf).all()


@pytest.mark.parametrize(("alternative", "sign"), [("greater", 1), ("less", -1)])
def test_a_p_value_is_the_share_of_larger_maxima(fitted, alternative, sign):
    fits, t, scale = fitted
    observed = np.array([1.0, 1.5, 2.0])
    null = dict(zip(DATA.columns, MEANS - sign * observed * scale, strict=True))
    table = tb.summarize_terms(
        fits, interval="simultaneous", null=null, alternative=alternative
    )
    shares = ((sign * t).max(axis=1)[:, None] >= observed).mean(axis=0)
    assert_allclose(table["p_value"], shares, atol=1 / 499)


def critical_values(*runs):
    labelled = [run.with_columns(run=pl.lit(k)) for k, run in enumerate(runs)]
    by_term = FitsByTerm.read(pl.concat(labelled))
    every = with_family_maxima(by_term, list(by_term.replicates()), Question())
    return [term.maxima[0].quantile(0.95) for term in every]


def test_a_family_spans_the_groups_that_share_their_resamples():
    data = DATA.with_columns(site=np.arange(30) % 3)
    fits = tb.map_each(tb.bootstrap(data, 500, seed=1), pl.mean("a"), by="site")
    draws = fits["estimate"].to_numpy().reshape(500, 3)
    t = (draws - fits["original_estimate"][:3].to_numpy()) / draws.std(axis=0, ddof=1)
    expected = np.quantile(np.abs(t).max(axis=1), 0.95)
    other = tb.map_each(tb.bootstrap(data, 500, seed=2), pl.mean("a"), by="site")
    assert_allclose(critical_values(fits, fits), expected)
    assert_allclose(
        sorted(critical_values(fits, other)),
        sorted([expected] * 3 + critical_values(other)),
    )
