"""Our frames print well after polars' verbs, and work with each other."""

import itertools
import pickle

import polars as pl
import pytest
from helpers import plain, sample
from polars.testing import assert_frame_equal

import tidyboot as tb

BOOTS = tb.bootstrap(sample(20), 60, seed=1)
FITS = tb.fit_each(BOOTS, "y ~ x")
TABLE = tb.summarize_terms(FITS)
VERBS = {
    "with_columns": lambda f: f.with_columns(pl.col("estimate").round(1)),
    "filter": lambda f: f.filter(term="x"),
    "no rows": lambda f: f.filter(term="absent"),
    "select": lambda f: f.select(pl.all()),
    "sort": lambda f: f.sort("estimate"),
    "head": lambda f: f.head(1),
    "tail": lambda f: f.tail(1),
    "drop": lambda f: f.drop("method"),
    "rename": lambda f: f.rename({"n_rows": "n"}),
    "join": lambda f: f.join(pl.DataFrame({"term": ["x"], "unit": ["cm"]}), on="term"),
    "unique": lambda f: f.unique(maintain_order=True),
    "slice": lambda f: f[1:],
    "rows": lambda f: f[[1, 0]],
    "vstack": lambda f: f.vstack(f),
    "fill_null": lambda f: f.fill_null(0),
    "partition_by": lambda f: f.partition_by("term")[0],
    "lists": lambda f: f.with_columns(pair=pl.concat_list("estimate", "p_value")),
    "pickle": lambda f: pickle.loads(pickle.dumps(f)),
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
@pytest.mark.parametrize("frame", [TABLE, FITS], ids=["table", "fits"])
def test_printing_survives_the_usual_verbs(frame, verb):
    edited = verb(frame)
    assert type(edited) is type(frame)
    assert_frame_equal(edited, verb(plain(frame)))
    for text in (repr(edited), edited._repr_html_()):
        assert all(name in text for name in frame.columns[:6])
        assert "…" not in text.split("f64")[0]


def test_a_table_of_any_shape_prints():
    for table in (TABLE.select(), TABLE.describe(), TABLE.transpose(), TABLE.clear(2)):
        assert isinstance(str(table) + table._repr_html_(), str)


def test_fits_show_six_columns_and_their_groups():
    fits = tb.map_each(BOOTS, pl.mean("y"), by="region")
    shape, _, header, *_ = str(fits).splitlines()
    assert shape == f"shape: {fits.shape}"
    assert header.replace("┆", "").split()[1:-1] == [*fits.columns[:6], "region"]
    assert "Not shown: method, original_estimate" in str(fits)
    assert "Not shown" not in str(fits.select("term", "original_estimate"))
    with pl.Config(tbl_cols=-1):
        assert str(fits) == str(plain(fits))


@pytest.mark.parametrize(
    ("left", "right"), list(itertools.product([BOOTS, FITS, TABLE, sample()], repeat=2))
)
def test_our_frames_join_and_stack(left, right):
    a, b = (f[:2, -1:].rename(lambda _: "k").with_columns(k=1) for f in (left, right))
    assert (
        a.join(b, on="k").height
        == a.join_where(b, pl.col("k") >= pl.col("k_right")).height
        == 4
    )
    assert a.vstack(other=b).height == a.merge_sorted(b, "k").height == 4
    assert a.join_asof(b, on="k").equals(b)
    assert a.update(b).clone().extend(b).height == 4
    assert left.join(right.head(1), how="cross").height == left.height
    both = pl.concat([left, right], how="diagonal_relaxed")
    assert both.height == left.height + right.height


@pytest.mark.parametrize("other", [BOOTS, FITS, TABLE, sample()])
def test_lazy_resamples_join_and_stack(other):
    lazy, other = tb.bootstrap(sample(5), 2, seed=1, lazy=True), other.head(2).lazy()
    for left, right in [(lazy, other), (other, lazy)]:
        assert left.join(right, how="cross").collect().height == 20
        assert pl.concat([left, right], how="diagonal_relaxed").collect().height == 12


def test_pipe_passes_resamples_on_with_their_plan():
    boots = tb.bootstrap(sample(), 5, formula="y ~ x", seed=1)
    assert TABLE.pipe(lambda _, resamples: tb.fit_each(resamples), boots).height == 10
