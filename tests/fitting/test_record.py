"""The fits frame and its summary say how they were made."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_numbers, panel, plain, sample

import tidyboot as tb

DATA = sample(200)


def fits_with(seed, B=99, **options):
    return tb.fit_each(tb.bootstrap(DATA, B, seed=seed, **options), "y ~ x")


@pytest.mark.parametrize(
    "draw",
    [
        lambda **seed: tb.bootstrap(DATA, 50, **seed),
        lambda **seed: tb.bootstrap(DATA, 50, cluster="school", lazy=True, **seed),
        lambda **seed: tb.bootstrap(DATA, 50, method="wild", formula="y ~ x", **seed),
        lambda **seed: tb.permute(DATA, "x", 50, **seed),
    ],
)
def test_a_run_with_no_seed_can_be_repeated(draw):
    fits = tb.fit_each(draw(), "y ~ x")
    seed = int(fits["seed"][0])
    assert tb.fit_each(draw(seed=seed), "y ~ x").equals(fits)
    assert f"seed: {seed}" in str(tb.summarize_terms(fits))
    assert tb.fit_each(draw(), "y ~ x")["seed"][0] != seed


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (tb.r_seed(7, "rounding"), "tb.r_seed(7, sample_kind='rounding')"),
        (np.random.default_rng(1), "a NumPy Generator"),
        (2**70, str(2**70)),
    ],
)
def test_a_seed_that_is_no_plain_integer_is_described(seed, words):
    fits = fits_with(seed)
    assert fits["seed"].is_null().all()
    assert f"seed: {words}" in str(tb.summarize_terms(fits))


def test_no_seed_is_claimed_for_a_jackknife_or_for_plain_rows():
    for resamples in tb.jackknife(DATA), plain(tb.bootstrap(DATA, 99, seed=1)):
        assert "seed" not in str(tb.summarize_terms(tb.fit_each(resamples, "y ~ x")))


def through_files(frame):
    yield frame
    yield pickle.loads(pickle.dumps(frame))
    for write, read in [
        (frame.write_parquet, pl.read_parquet),
        (frame.write_csv, pl.read_csv),
        (frame.write_csv, pd.read_csv),
    ]:
        write(file := io.BytesIO())
        yield read(io.BytesIO(file.getvalue()))


def test_the_design_and_the_model_are_named_after_saving():
    data = panel(90).with_columns(half=pl.col("unit") % 2)
    boots = tb.bootstrap(data, 99, cluster="unit", strata="half", seed=5)
    formula = "y ~ x + [d ~ z] | unit + year"
    for fits in through_files(tb.fit_each(boots, formula, weights="w")):
        summary = tb.summarize_terms(fits)
        assert summary["fit_formula", "fit_model", "seed"].row(0) == (formula, "ols", 5)
        assert (
            "seed: 5, strata: half, clustered by: unit, absorbed: unit + year, "
            "instrumented: d, instruments: z, weighted by: w"
        ) in str(summary)
    assert "absorbed: unit + year" in str(tb.tidy_fit(data, formula))


def test_terms_declare_their_facts():
    boots = tb.bootstrap(DATA.with_columns(hit=pl.col("z") > 0), 50, seed=1)
    facts = ["natural_tail", "is_log_scale", "is_smooth", "term_maximum"]

    def of(fits, term):
        return fits.filter(term=term).select(facts).row(0)

    glance = tb.fit_each(boots, "y ~ x", glance=True)
    assert of(glance, "r_squared") == ("greater", False, True, 1)
    assert of(tb.fit_each(boots, "hit ~ x", model="logit"), "x")[1] is True
    assert of(tb.fit_each(boots, "y ~ x", model="lad"), "x")[2] is False
    fits = tb.map_each(boots, mean=pl.mean("y"), median=pl.median("y"))
    assert (of(fits, "mean")[2], of(fits, "median")[2]) == (True, False)


def test_pooled_runs_are_one_run_with_no_one_seed():
    later = fits_with(2).with_columns(pl.col("resample") + 99)
    summary = tb.summarize_terms(pl.concat([fits_with(1), later]))
    assert summary["n_resamples", "seed"].rows() == [(198, None)] * 2


@pytest.mark.parametrize("name", ["seed", "model", "formula", "cluster", "weights"])
def test_users_keep_their_own_labels_and_groups(name):
    stacked = pl.concat(fits_with(k).with_columns(**{name: k}) for k in (1, 2))
    summary = tb.summarize_terms(stacked)
    assert summary.columns[0] == name
    assert_same_numbers(
        summary.filter(**{name: 2}), tb.summarize_terms(fits_with(2)), ignore=[name]
    )
    boots = tb.bootstrap(DATA.rename({"g": name}), 99, seed=4)
    summary = tb.summarize_terms(tb.map_each(boots, pl.mean("y"), by=name))
    assert summary[name].to_list() == ["a", "b", "c"]
    assert "seed: 4" in str(summary)


@pytest.mark.skipif(
    pl.DataFrame({"a": range(99)}).with_columns(b=1.0).estimated_size() > 1000,
    reason="This polars counts a constant column at its full length.",
)
def test_the_record_adds_nothing_to_the_size_of_the_fits():
    fits = fits_with(1, B=5000)
    assert fits.estimated_size() < 160 * fits.height
