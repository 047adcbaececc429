"""Seeded properties over random frames, formulas and schemes."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import EVIDENCE, assert_same_numbers, plain
from numpy.testing import assert_allclose

import tidyboot as tb

pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
TERMS = ["z", "log(w)", "g", "z:g", "I(z**2)", "poly(w, 2)", "C(k)", "flag", "`7`"]
METHODS = ["case", "jackboot", "bayesian", "residual", "wild", "smoothed"]
INTERVALS = ["percentile", "basic", "normal", "expanded", "bca", "studentized"]
SAVED = Path(__file__).parents[1] / "saved" / "v1"


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(60, 120))
    data = pl.DataFrame(
        {
            "y": rng.standard_t(4, n),
            "x": rng.normal(5, 10.0 ** rng.integers(-2, 3), n),
            "z": np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n)),
            "7": rng.normal(size=n),
            "w": rng.uniform(1, 3, n),
            "g": rng.choice(["a", "b", "c"], n, p=[0.1, 0.45, 0.45]),
            "k": rng.integers(3, size=n),
            "flag": rng.random(n) < 0.5,
            "code": rng.choice(["10", "2.5"], n),
            "unit": rng.integers(25, size=n),
        }
    )
    formula = "y ~ x + " + " + ".join(
        rng.choice(TERMS, rng.integers(1, 4), replace=False)
    )
    method = METHODS[seed % len(METHODS)]
    draw, fit = (
        {"method": method, "seed": seed},
        {"se": rng.choice(["classical", "HC1"])},
    )
    if method in ("residual", "wild", "smoothed"):
        draw["formula"] = formula
    else:
        fit |= {"weights": rng.choice(["w", None]), "by": rng.choice(["code", None])}
    if method not in ("residual", "smoothed") and rng.random() < 0.5:
        draw["cluster"] = "unit"
    return data, formula, draw, fit


def lost_with_the_plan(draw):
    """Plain rows name only the schemes that they can tell apart.

    Those schemes also drop incomplete rows, and so number their units otherwise.
    """
    is_told_apart = draw["method"] in ("case", "bayesian")
    return [] if is_told_apart else ["method", "left_out_estimate"]


@pytest.mark.parametrize("seed", range(30))
def test_plan_plain_and_lazy_routes_agree(seed):
    data, formula, draw, fit = random_problem(seed)
    boots, lazy = (
        tb.bootstrap(data, 60, lazy=is_lazy, **draw) for is_lazy in (False, True)
    )
    expected = tb.fit_each(boots, formula, **fit)
    assert tb.fit_each(lazy, formula, **fit).equals(expected)
    from_rows = tb.fit_each(plain(boots), formula, data=data, **fit)
    assert_same_numbers(from_rows, expected, 1e-6, ignore=lost_with_the_plan(draw))
    anonymous = tb.fit_each(lazy.drop("source_row"), formula, data=data, **fit)
    unknown = [
        "acceleration",
        "n_units",
        "method",
        "resample_type",
        "resample_set",
        *EVIDENCE,
    ]
    assert_same_numbers(anonymous, expected, 1e-6, ignore=unknown)


@pytest.mark.parametrize("seed", range(12))
def test_rescaling_a_predictor_rescales_its_errors(seed):
    data, formula, draw, fit = random_problem(seed)

    def row_for_x(frame):
        fits = tb.fit_each(tb.bootstrap(frame, 60, **draw), formula, **fit)
        return tb.summarize_terms(fits, interval=INTERVALS).filter(term="x")

    usual, scaled = row_for_x(data), row_for_x(data.with_columns(pl.col("x") * 1e6))
    columns = ["estimate", "ols_se", "boot_se", "conf_low", "conf_high"]
    assert_allclose(scaled[columns].to_numpy() * 1e6, usual[columns], rtol=1e-6)
    assert_allclose(scaled["p_value"], usual["p_value"], rtol=1e-6)


@pytest.mark.parametrize("seed", range(18))
def test_saved_frames_give_the_same_summary(seed, tmp_path):
    data, formula, draw, fit = random_problem(seed)
    boots = tb.bootstrap(data, 60, **draw)
    fits = tb.fit_each(boots, formula, **fit)
    boots.write_parquet(tmp_path / "boots.parquet")
    fits.write_csv(tmp_path / "fits.csv")
    refits = tb.fit_each(
        pl.read_parquet(tmp_path / "boots.parquet"), formula, data=data, **fit
    )
    expected = tb.summarize_terms(fits, interval=INTERVALS)
    # A CSV reader takes the labels in `code` for numbers.
    for saved, changed in [
        (refits, lost_with_the_plan(draw)),
        (pl.read_csv(tmp_path / "fits.csv"), ["code"]),
        (pd.read_csv(tmp_path / "fits.csv"), ["code"]),
    ]:
        summary = tb.summarize_terms(saved, interval=INTERVALS)
        assert_same_numbers(expected, summary, 1e-6, ignore=changed)


def test_terms_that_look_like_numbers_survive_csv(tmp_path):
    data, *_ = random_problem(0)
    quantiles = [pl.col("y").quantile(q / 100).alias(str(q)) for q in (90, 5, 25)]
    fits = tb.map_each(tb.bootstrap(data, 60, seed=1), *quantiles, by="k")
    fits.write_csv(tmp_path / "fits.csv")
    assert tb.summarize_terms(pl.read_csv(tmp_path / "fits.csv")).equals(
        tb.summarize_terms(fits)
    )


def test_frames_saved_by_the_first_release_still_open():
    """These files stand for users' own, so they are never made again."""
    expected = pl.read_csv(SAVED / "summary.csv")
    refits = tb.fit_each(pl.read_parquet(SAVED / "resamples.parquet"), "y ~ x", by="g")
    for fits in (refits, pl.read_csv(SAVED / "fits.csv")):
        summary = tb.summarize_terms(fits, interval=INTERVALS, level=0.5)
        assert_same_numbers(expected, summary.select(expected.columns))
