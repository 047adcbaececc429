import hashlib

import numpy as np
import polars as pl
import pytest
from helpers import plain, sample
from scipy import stats

import tidyboot as tb
from tidyboot.resampling.stream import as_stream

DESIGNS = {
    "case": {},
    "strata": {"strata": "region"},
    "cluster": {"cluster": "school"},
    "both": {"cluster": "school", "strata": "region"},
    "jackboot": {"method": "jackboot", "strata": "region"},
    "moving": {"method": tb.Block("moving")},
    "circular": {"method": "block"},
    "stationary": {"method": tb.Block("stationary")},
    "bayesian": {"method": "bayesian"},
    "smoothed": {"method": "smoothed"},
    "residual": {"method": "residual", "formula": "y ~ x + z"},
    "omit": {"method": tb.Residual(omit=True), "formula": "y ~ x + z"},
    "rademacher": {"method": "wild", "formula": "y ~ x + z"},
    "mammen": {"method": tb.Wild("mammen"), "formula": "y ~ x + z"},
    "webb": {"method": tb.Wild("webb"), "formula": "y ~ x + z", "cluster": "school"},
}
# Released results depend on these. A failure here means that the stream has changed,
# which must be undone, not re-recorded.
PINNED = {
    "case": -22.997019737,
    "strata": -148.29874145,
    "cluster": -248.9408907,
    "both": 251.24992912,
    "jackboot": 440.20465849,
    "moving": -106.12504099,
    "circular": -355.9626708,
    "stationary": -102.1554881,
    "bayesian": -6.0952909215,
    "smoothed": -373.09999697,
    "residual": -59.186829028,
    "omit": 61.696070377,
    "rademacher": 40.985562981,
    "mammen": -104.12003462,
    "webb": -172.06408146,
}
PINNED_LARGE = "40890bc12300f427"


def fingerprint(design):
    i = np.arange(40)
    data = {"x": np.sin(i), "z": np.cos(3 * i), "school": i // 4, "region": i // 20}
    data["y"] = data["x"] + np.sin(7.0 * i * i)
    boots = tb.bootstrap(data, 3500, seed=1, **design)
    values = boots["y"] * boots.get_column("resample_weight", default=1.0)
    return float(values.to_numpy() @ np.cos(np.arange(boots.height)))


def large_fingerprint():
    rows = tb.bootstrap(np.arange(300_001), 2, seed=1)["source_row"].to_numpy()
    return hashlib.sha256(rows.astype("<i8").tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("name", DESIGNS)
def test_the_stream_is_pinned(name):
    assert fingerprint(DESIGNS[name]) == pytest.approx(PINNED[name], rel=1e-8)


def test_the_32_bit_stream_is_pinned():
    assert large_fingerprint() == PINNED_LARGE


@pytest.mark.parametrize("name", DESIGNS)
def test_resample_k_does_not_depend_on_b_or_laziness(name):
    data = sample(1500)
    few = tb.bootstrap(data, 90, seed=3, **DESIGNS[name])
    many = tb.bootstrap(data, 400, seed=3, lazy=True, **DESIGNS[name])
    assert many.head(few.height).collect().equals(few)


@pytest.mark.parametrize("bound", [3, 1000, 2**31 + 1, np.array([7, 1000, 3 * 2**30])])
def test_draws_are_uniform_and_addressable_even_when_many_are_rejected(bound):
    stream = as_stream(5)
    draws = stream.integers(bound, 3, 0, 60_000)
    assert (stream.integers(bound, 3, 43_000, 44_000) == draws[43_000:44_000]).all()
    for column, limit in zip(draws.T, np.broadcast_to(bound, 3), strict=True):
        bins = min(limit, 10)
        counts = np.bincount(column.astype(np.int64) * bins // limit)
        assert len(counts) == bins
        assert stats.chisquare(counts).pvalue > 1e-3


def test_every_kind_of_seed():
    def rows(seed):
        return plain(tb.bootstrap(sample(), 3, seed=seed))

    assert rows(7).equals(rows(np.random.SeedSequence(7)))
    assert rows(7).equals(rows(np.int32(7)))
    assert not rows(7).equals(rows(8))
    assert not rows(None).equals(rows(None))
    generator = np.random.default_rng(7)
    assert rows(generator).equals(rows(np.random.default_rng(7)))
    assert not rows(generator).equals(rows(np.random.default_rng(7)))


def test_an_unseeded_lazy_frame_gives_the_same_rows_each_time():
    boots = tb.bootstrap(sample(), 5, lazy=True)
    assert boots.collect().equals(boots.collect())


def test_global_random_state_is_left_alone():
    before = np.random.get_bit_generator().state["state"]
    data = sample().with_columns(pl.col("x").alias("a b"), a_b=pl.col("z"))
    tb.fit_each(tb.bootstrap(data, 20), "y ~ exp(`a b`) + exp(a_b) + g:z")
    after = np.random.get_bit_generator().state["state"]
    assert before["pos"] == after["pos"]
    assert (before["key"] == after["key"]).all()


@pytest.mark.parametrize("name", list(DESIGNS)[1:])
def test_r_seed_is_for_plain_case_resampling(name):
    with pytest.raises(tb.InputError, match="plain case resampling"):
        tb.bootstrap(sample(), 5, seed=tb.r_seed(1), **DESIGNS[name])
