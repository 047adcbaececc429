"""Adjusted p-values against statsmodels and a step-down done by loops."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import tidyboot as tb
from tidyboot.inference.multiplicity import RawTest, adjusted_p_values
from tidyboot.inference.question import Question
from tidyboot.inference.reader import FitsByTerm

VALUES = np.random.default_rng(1).normal([0, 0.2, -0.3, 2], size=(40, 4))
DATA = pl.DataFrame(VALUES, list("abcd"))
MEANS = pl.col(DATA.columns).mean()
FITS = tb.map_each(tb.bootstrap(DATA, 499, seed=1), MEANS)
TAILS = ["two-sided", "greater", "less", "two-sided"]


def adjusted(adjust, fits, raw, tails=("two-sided",) * 8):
    tests = [
        RawTest(k, "percentile", Question(alternative=tails[k]), p, p <= 0.002)
        for k, p in enumerate(raw)
    ]
    return adjusted_p_values(adjust, FitsByTerm.read(fits), tests)


@pytest.mark.parametrize(("ours", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_each_interval_is_a_family_without_its_missing_p_values(ours, theirs):
    raw = {"percentile": [0.04, 0.01, 0.6, 0.03], "bca": [0.02, 0.7, 0.02, np.nan]}
    tests = [
        RawTest(k, kind, Question(), p) for kind in raw for k, p in enumerate(raw[kind])
    ]
    found, _ = adjusted_p_values(ours, FitsByTerm.read(FITS), tests)
    assert_allclose(found[:4], multipletests(raw["percentile"], method=theirs)[1])
    assert_allclose(found[4:7], multipletests(raw["bca"][:3], method=theirs)[1])
    assert np.isnan(found[7])


@pytest.mark.parametrize("is_null", [False, True])
def test_max_t_steps_down_with_each_rows_own_tail(is_null):
    fits = FITS
    if is_null:
        slopes = [pl.cov(c, pl.col("d") + pl.col("e")).alias(c) for c in "abc"]
        data = DATA.with_columns(e=pl.col("b") / 3)
        fits = tb.map_each(tb.permute(data, list("abc"), 499, seed=1), slopes)
    draws = fits["estimate"].to_numpy().reshape(499, -1)
    original = fits["original_estimate"].to_numpy()[: draws.shape[1]]
    if is_null:
        stacked = np.vstack([original, draws])
        t = (stacked - stacked.mean(axis=0)) / stacked.std(axis=0)
    else:
        t = np.vstack([original, draws - original]) / draws.std(axis=0)
    t[:, 2] *= -1
    t[:, ::3] = np.abs(t[:, ::3])
    single = [np.mean(t[:, t[0] <= own].max(axis=1) >= own) for own in t[0]]
    expected = [np.max(single, where=t[0] >= own, initial=0) for own in t[0]]
    found, _ = adjusted("max-t", fits, [0.002] * len(original), TAILS)
    assert_allclose(found, expected)


@pytest.mark.parametrize("adjust", ["max-t", "holm", "fdr"])
def test_never_below_the_raw_p_value_and_a_bound_stays_one(adjust):
    raw = [0.99, 0.9, 0.8, 0.002]
    found, is_bound = adjusted(adjust, FITS, raw)
    assert (found >= raw).all()
    assert is_bound.tolist() == [False, False, False, True]


def test_max_t_needs_shared_random_resamples():
    other = tb.map_each(tb.bootstrap(DATA, 499, seed=2), MEANS)
    for fits, count, reason in [
        (tb.map_each(tb.jackknife(DATA), MEANS), 4, "random resamples"),
        (pl.concat([FITS, other]), 8, "same resamples"),
    ]:
        with pytest.raises(tb.InputError, match=reason):
            adjusted("max-t", fits, [0.01] * count)
        assert_allclose(adjusted("holm", fits, [0.01] * count)[0], 0.01 * count)


def test_the_summary_adjusts_over_all_its_groups():
    boots = tb.bootstrap(DATA.with_columns(site=np.arange(40) % 2), 499, seed=1)
    fits = tb.map_each(boots, MEANS, by="site")
    summary = tb.summarize_terms(fits, adjust="holm")
    expected = multipletests(summary["p_value"].to_numpy(), method="holm")[1]
    assert_allclose(summary["p_adjusted"], expected)
    assert "<0.032" in str(summary)
    with pytest.raises(tb.InputError, match="already allow"):
        tb.summarize_terms(fits, interval="simultaneous", adjust="holm")
