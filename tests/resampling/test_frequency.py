import pickle

import numpy as np
import polars as pl
import pytest
from helpers import assert_same_numbers, assert_within_mc_error, plain, sample

import tidyboot as tb
from tidyboot.resampling.schemes.catalog import SCHEMES
from tidyboot.support import memory

COUNTS = np.resize([3, 0, 1, 5, 2], 40)
TABLE = sample(40).with_columns(n=COUNTS)
EXPANDED = sample(40)[np.repeat(np.arange(40), COUNTS)]
CELLS = pl.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [700, 300, 500, 450]})
JITTER = tb.Parametric(lambda d, rng: d.with_columns(d["y"] + rng.normal(size=len(d))))


@pytest.mark.parametrize(
    "method", [*(s() for s in SCHEMES.values()), JITTER], ids=lambda m: m.name
)
@pytest.mark.filterwarnings("ignore:The residual bootstrap assumes")
def test_every_scheme_resamples_the_expanded_rows(method):
    groups = {"strata": "region", "cluster": "school"}
    designs = [{}, *({name: groups[name]} for name in method.takes)]
    for design in [{"cluster": ["school", "g"]}] if method == tb.TwoWay() else designs:
        options = {"method": method, "seed": 1, "formula": "y ~ x", **design}
        boots = tb.bootstrap(TABLE, 5, frequency="n", **options)
        assert boots.equals(tb.bootstrap(EXPANDED, 5, **options))


def test_the_jackknife_leaves_out_individuals():
    assert tb.jackknife(TABLE, frequency="n").equals(tb.jackknife(EXPANDED))


def test_a_log_odds_ratio_has_woolfs_standard_error():
    boots = tb.bootstrap(CELLS, 500, frequency="n", seed=1, lazy=True)
    summary = tb.summarize_terms(tb.fit_each(boots, "y ~ x", model="logit"))[1:]
    assert_within_mc_error(summary, np.sqrt((1 / CELLS["n"]).sum()))
    assert summary["n_rows"].item() == 1950


def test_saved_and_plain_frames_still_mean_individuals():
    boots = tb.bootstrap(CELLS, 40, frequency="n", seed=1, lazy=True)
    expected = tb.fit_each(boots, "y ~ x")
    saved = pickle.loads(pickle.dumps(boots))
    assert_same_numbers(tb.fit_each(saved, "y ~ x"), expected)
    assert_same_numbers(tb.fit_each(boots, "y ~ x", data=CELLS), expected)
    with pytest.warns(tb.TidybootWarning, match="table of counts, leave it out"):
        tb.fit_each(plain(boots), "y ~ x", data=CELLS)
    assert_same_numbers(tb.fit_each(plain(boots), "y ~ x"), expected)


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        ([1, -1, 2, 3], "whole numbers of 0 or more.*-1"),
        ([1, 0.5, 2, 3], "0.5.*weights="),
        ([1, np.inf, 2, 3], "whole numbers"),
        ([1, None, 2, 3], r"missing values in 1 row.*fill_null\(0\)"),
        ([1, np.nan, 2, 3], r"fill_nan\(0\)"),
        ([0, 0, 1, 0], "adds up to 1"),
        ([True, False, True, True], "is Boolean"),
        (["1,200", "3", "4", "5"], "1,200"),
        ([2**62] * 4, "limit of 2,147,483,647"),
        ([10**8] * 4, "400,000,000 individuals.*GB"),
    ],
)
def test_bad_counts_are_errors(counts, words, monkeypatch):
    monkeypatch.setattr(memory, "_free_memory", lambda: 2**33)
    table = CELLS.with_columns(n=pl.Series(counts, strict=False))
    with pytest.raises(tb.TidybootError, match=words):
        tb.bootstrap(table, frequency="n", lazy=True)


def test_the_advice_for_huge_counts_gives_the_right_standard_error():
    def multinomial(table, rng):
        total = table["n"].sum()
        return table.with_columns(n=rng.multinomial(total, table["n"] / total))

    huge = CELLS.with_columns(pl.col("n") * 10**7)
    boots = tb.bootstrap(huge, 300, method=tb.Parametric(multinomial), seed=1)
    fits = tb.map_each(boots, pl.col("y").dot("n") / pl.sum("n"))
    p = 750 / 1950
    assert_within_mc_error(tb.summarize_terms(fits), np.sqrt(p * (1 - p) / 1950e7))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frequency": "N"}, "Did you mean 'n'"),
        ({"frequency": [1, 2, 3, 4]}, "name of a column"),
        ({"frequency": "n", "strata": "n"}, "holds the counts"),
    ],
)
def test_bad_arguments_are_errors(options, words):
    with pytest.raises(tb.TidybootError, match=words):
        tb.bootstrap(CELLS, **options)
