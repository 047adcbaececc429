import pickle

import numpy as np
import polars as pl
import pytest
from helpers import CRIME, assert_same_numbers, plain, sample
from polars.testing import assert_frame_equal

import tidyboot as tb
from tidyboot.resampling.long_frame import plan_of


def test_the_frame_holds_b_copies_of_source_rows():
    data = CRIME.with_columns(
        pl.col("violent").cast(pl.Int16), pl.col("state").cast(pl.Categorical)
    )
    boots = tb.bootstrap(data, 7, seed=1)
    assert isinstance(boots, pl.DataFrame)
    assert boots.columns == ["resample", "source_row", *data.columns]
    assert boots["resample"].to_list() == np.repeat(np.arange(1, 8), 51).tolist()
    assert_frame_equal(boots.select(data.columns), data[boots["source_row"]])


def test_lazy_queries_match_eager_ones(tmp_path):
    data = sample(3000)
    eager, lazy = (tb.bootstrap(d, 400, seed=2) for d in (data, data.lazy()))
    assert isinstance(lazy, pl.LazyFrame)
    queries = [
        lambda f: f.head(7),
        lambda f: f.filter(pl.col("x") > 2, pl.col("resample") > 390).select("z", "g"),
        lambda f: f.head(600_000).filter(pl.col("x") > 3),
        lambda f: f.filter(pl.col("x") > 3).head(50),
        lambda f: f.select(pl.len()),
        lambda f: f.group_by("resample").agg(pl.col("y").mean()).sort("resample"),
    ]
    for query in queries:
        assert_frame_equal(query(lazy).collect(), query(plain(eager)))
    lazy.sink_parquet(tmp_path / "boots.parquet")
    assert_frame_equal(pl.read_parquet(tmp_path / "boots.parquet"), plain(eager))


def test_a_huge_frame_is_refused_eagerly_and_peeked_at_lazily():
    with pytest.raises(tb.TooLargeError, match=r"51,000,000,000 rows.* GB.*lazy=True"):
        tb.bootstrap(CRIME, 10**9)
    head = tb.bootstrap(CRIME, 10**12, seed=1, lazy=True).head(3).collect()
    assert head.equals(tb.bootstrap(CRIME, 2, seed=1).head(3))


def double_y(boots):
    return boots["y"] * 2


@pytest.mark.parametrize(
    "change",
    [
        lambda b: b.replace_column(b.columns.index("y"), double_y(b)),
        lambda b: b.hstack([b.drop_in_place("y") * 2], in_place=True),
        lambda b: b.__setitem__((0, "y"), 1e3),
        lambda b: b.extend(b.head(80).with_columns(resample=pl.lit(61, pl.Int64))),
        lambda b: setattr(b, "columns", [*b.columns[:2], "x", "y", *b.columns[4:]]),
    ],
)
@pytest.mark.filterwarnings("ignore:The resamples hold values")
def test_a_frame_changed_in_place_is_fitted_from_its_rows(change):
    data = sample()
    boots = tb.bootstrap(data, 60, seed=1)
    before = tb.fit_each(boots, "y ~ x")
    change(boots)
    after = tb.fit_each(boots, "y ~ x", data=data)
    assert not after["estimate"].equals(before["estimate"])
    assert_same_numbers(after, tb.fit_each(plain(boots), "y ~ x", data=data))


@pytest.mark.parametrize(
    "change",
    [
        lambda b: b.__setitem__((0, "y"), 1e3),
        lambda b: b.__setitem__((-1, "school"), None),
        lambda b: pl.DataFrame.replace_column(b, 5, b["g"].reverse()),
        lambda b: b.insert_column(2, b["y"].alias("new")),
        lambda b: b.extend(b.head(1)),
        lambda b: b.vstack(b.head(1), in_place=True),
        lambda b: setattr(b, "columns", [*b.columns[:2], "x", "y", *b.columns[4:]]),
    ],
)
@pytest.mark.parametrize("B", [1500, 7000], ids=["one piece", "two pieces"])
def test_a_large_frame_is_not_read_but_loses_its_plan_when_edited(
    change, B, monkeypatch
):
    boots = tb.bootstrap(sample(), B, seed=1)
    boots["y"].scatter(0, 0.0)  # edits a copy
    with monkeypatch.context() as patch:
        patch.delattr(pl.Series, "equals")
        assert plan_of(boots) is not None
    change(boots)
    assert plan_of(boots) is None


def test_later_changes_to_the_callers_array_do_not_reach_the_plan():
    values = np.arange(20.0)
    boots = tb.bootstrap(pl.DataFrame({"x": values}), 5, seed=1, lazy=True)
    values[:] = -1
    assert boots.collect()["x"].min() >= 0


def test_the_callers_data_is_not_changed():
    data = sample().to_pandas()
    before = data.copy(deep=True)

    def spoil(column):
        column[:] = column * 2
        return column

    tb.fit_each(tb.bootstrap(data, 9, method="wild", formula="log(y) ~ spoil(z) + g"))
    assert data.equals(before)


def test_a_pickled_frame_gives_the_same_fits():
    boots = tb.bootstrap(sample(), 60, seed=1)
    copy = pickle.loads(pickle.dumps(boots))
    assert_same_numbers(tb.fit_each(copy, "y ~ x"), tb.fit_each(boots, "y ~ x"))


def test_a_column_of_python_objects_is_carried_along():
    data = sample().with_columns(pl.Series("o", [object()] * 80, dtype=pl.Object))
    boots = tb.bootstrap(data, 5, seed=1)
    expected = tb.fit_each(tb.bootstrap(sample(), 5, seed=1), "y ~ x")
    assert_same_numbers(tb.fit_each(boots, "y ~ x"), expected)


def test_an_eager_frame_makes_its_rows_when_they_are_first_read():
    x = np.arange(30.0)
    boots, same = (tb.bootstrap({"x": x}, 20, seed=1, lazy=z) for z in (False, True))
    x += 100
    fits = tb.map_each(boots, pl.mean("x"))
    assert "_df" not in vars(boots)
    assert pl.concat([boots, boots]).head(600).equals(same.collect())
    means = boots.group_by("resample", maintain_order=True).agg(pl.mean("x"))["x"]
    assert np.allclose(fits["estimate"], means)
    assert tb.map_each(boots, pl.mean("x")).equals(fits)
