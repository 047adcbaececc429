"""Resamples that miss a level are solved together, and as they would be alone."""

import numpy as np
import polars as pl
import pytest
from helpers import assert_same_numbers, plain, sample

import tidyboot as tb
from tidyboot.algebra.normal_equations import LostRank
from tidyboot.models import solver

# The baseline is rare too, and so are two other levels.
DATA = sample().with_columns(
    rare=pl.Series(["a", "a", "c", "c", "d", "d", *["b", "e"] * 37]),
    count=(pl.col("y") / 2).round(),
)


@pytest.mark.parametrize(
    ("formula", "draw", "options"),
    [
        ("y ~ x + rare", {}, {"glance": True, "weights": "w"}),
        ("y ~ x * g + rare", {}, {"se": "HC1"}),
        ("y ~ x + C(school)", {"cluster": "school"}, {"se": "cluster"}),
        ("y ~ x + z + C(school) + g", {"cluster": "school"}, {}),
        ("count ~ x + rare", {}, {"model": "poisson"}),
        ("count ~ x + rare", {"cluster": "school"}, {"model": "poisson"}),
    ],
)
@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_the_batch_equals_fits_one_by_one(formula, draw, options, monkeypatch):
    boots, alone, fit_afresh = (
        tb.bootstrap(DATA, 40, seed=1, **draw),
        [],
        solver.fit_afresh,
    )
    monkeypatch.setattr(
        solver, "fit_afresh", lambda p: alone.append(p) or fit_afresh(p)
    )
    together = tb.fit_each(boots, formula, jackknife=False, **options)
    from_rows = tb.fit_each(
        plain(boots), formula, jackknife=False, data=DATA, **options
    )
    assert together["estimate"].null_count() > 10
    assert not alone
    find = LostRank.of
    monkeypatch.setattr(LostRank, "of", lambda m, suspects: find(m, suspects & False))
    expected = tb.fit_each(boots, formula, jackknife=False, **options)
    assert len(alone) > 5
    noise = ["std_error", "statistic", "p_value"] * (options.get("se") == "cluster")
    for fits in (together, from_rows):
        assert_same_numbers(fits, expected, 1e-6, ignore=noise)
        assert_same_numbers(fits.filter(term="x"), expected.filter(term="x"), 1e-6)


def test_losing_a_huge_outlier_is_not_losing_rank():
    data = sample().with_columns(pl.col("x") * pl.Series([1e9] + [1.0] * 79))
    boots = tb.bootstrap(data, 20, seed=1)
    fits = tb.fit_each(boots, "y ~ x", jackknife=False).filter(term="x")
    for (k,), rows in boots.group_by("resample"):
        assert fits["estimate"][k - 1] == pytest.approx(
            np.polyfit(rows["x"], rows["y"], 1)[0]
        )


def test_unit_dummies_bring_advice_that_gives_the_same_slopes():
    boots = tb.bootstrap(DATA, 20, seed=1, cluster="school")
    with pytest.warns(tb.TidybootWarning, match=r"'y ~ x \| school'"):
        dummies = tb.fit_each(boots, "y ~ x + C(school)").filter(term="x")
    assert_same_numbers(tb.fit_each(boots, "y ~ x | school")[:, :3], dummies[:, :3])
