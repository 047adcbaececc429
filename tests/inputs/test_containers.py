"""Arrays, tuples of samples and Arrow streams as data."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_numbers, assert_within_mc_error, plain, sample

import tidyboot as tb

DATA = sample().select(x0="y", x1="x")


class Stream:
    def __init__(self, source):
        self.source = source

    def __arrow_c_stream__(self, requested_schema=None):
        return self.source.__arrow_c_stream__(requested_schema)


CONTAINERS = {
    "2-D array": DATA.to_numpy,
    "structured array": lambda: DATA.to_numpy(structured=True),
    "DuckDB": lambda: duckdb.from_arrow(DATA.to_arrow()),
    "reader": lambda: DATA.to_arrow().to_reader(max_chunksize=7),
    "any stream": lambda: Stream(DATA),
}
VERBS = {
    "bootstrap": lambda d: tb.bootstrap(d, 3, seed=1),
    "jackknife": tb.jackknife,
    "tidy_fit": lambda d: tb.tidy_fit(d, "x0 ~ x1"),
    "compare": lambda d: tb.compare_methods(d, "x0 ~ x1", methods="case", seed=1),
    "new_data": lambda d: tb.predict_each(tb.bootstrap(DATA, 3, seed=1), "x0 ~ x1", d),
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
@pytest.mark.parametrize("make", CONTAINERS.values(), ids=CONTAINERS)
def test_each_container_gives_what_a_frame_gives(make, verb):
    assert_same_numbers(verb(make()), verb(DATA))


def test_duckdb_types_and_missing_values_survive():
    table = duckdb.sql(
        "select i::decimal(9, 2) / 4 as x, (['b', 'a'][i % 2 + 1])::enum('b', 'a') as "
        "g, nullif(i, 0)::hugeint as n from range(4) t(i)"
    )
    rows = tb.jackknife(table).filter(resample=4).select("x", "g", "n").rows()
    assert rows == [(0, "b", None), (0.25, "a", 1), (0.5, "b", 2)]


@pytest.mark.parametrize(
    "data", [np.array([[1], [2], [4]]), pa.array([1, 2, 4]), (np.array([1, 2, 4]),)]
)
def test_one_column_is_called_x(data):
    assert tb.bootstrap(data, 3, seed=1).equals(tb.bootstrap([1, 2, 4], 3, seed=1))


def test_a_tuple_of_samples_becomes_strata():
    a, b = np.arange(40), pd.Series(np.sin(np.arange(25)), name="other")
    boots = tb.bootstrap((a, b), 1000, seed=1)
    frame = {"sample": [0] * 40 + [1] * 25, "x": np.concatenate([a, b])}
    assert boots.equals(tb.bootstrap(frame, 1000, seed=1, strata="sample"))
    first, second = (pl.col("x").filter(sample=k).mean() for k in (0, 1))
    summary = tb.summarize_terms(tb.map_each(plain(boots), first - second, data=(a, b)))
    assert_within_mc_error(summary, np.sqrt(a.var() / 40 + b.var(ddof=0) / 25))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tb.bootstrap(([1, 2], [])), r"data\[1\] is not"),
        (lambda: tb.bootstrap((DATA, DATA)), "stack them in one frame"),
        (lambda: tb.bootstrap(([1, 2], ["a", "b"])), "one type"),
        (lambda: tb.bootstrap(([1, 2], [3, 4]), method="block"), "becomes strata"),
        (lambda: tb.jackknife(([1, 2], [3, 4])), "only tb.bootstrap"),
        (lambda: tb.tidy_fit(DATA["x0"], "x0 ~ 1"), "not a Series"),
        (lambda: tb.tidy_fit(DATA.to_numpy(), "y ~ x"), "'x0', 'x1'"),
    ],
)
def test_what_is_not_a_table_is_explained(call, words):
    with pytest.raises(tb.TidybootError, match=words):
        call()
