"""What is recovered from plain rows, which have lost the plan that drew them.

The manual's table of edits is in tests/manual/test_edits.py, and permutations saved in
each file format are in test_permute.py.
"""

import io

import numpy as np
import polars as pl
import pytest
from helpers import plain, sample
from numpy.testing import assert_allclose
from polars import col
from scipy import stats

import tidyboot as tb

N, B = 40, 60
DATA = sample(N).with_columns(school=np.arange(N) // 2)
Y = DATA["y"].to_numpy()
MEAN = pl.mean("y")
BOOTS = plain(tb.bootstrap(DATA, B, seed=1))
PLACE = pl.int_range(pl.len()).over("resample")


def drawn(**design):
    return plain(tb.bootstrap(DATA, B, seed=1, **design))


def means(rows):
    return rows.group_by("resample").agg(MEAN).sort("resample")["y"].to_numpy()


def first_fit(rows, **options):
    return tb.map_each(rows, MEAN, **options).row(0, named=True)


def summary(rows, **options):
    return tb.summarize_terms(tb.map_each(rows, MEAN, **options), level=0.5)


def from_csv(frame, **options):
    return pl.read_csv(io.StringIO(frame.write_csv(**options)))


def noisy(data, rng):
    return data.with_columns(col("y") + rng.normal(size=N))


# The kind of resampling, and its design.


@pytest.mark.parametrize(
    ("design", "method"),
    [
        ({}, "case"),
        ({"method": "jackboot"}, "case"),
        ({"method": "bayesian"}, "bayesian"),
        ({"method": "block"}, "block"),
        ({"method": "residual", "formula": "y ~ x"}, "fixed-x"),
        ({"method": "wild", "formula": "y ~ x"}, "fixed-x"),
        ({"method": tb.Smoothed(columns=["y"])}, "custom"),
        ({"method": tb.Parametric(noisy)}, "parametric"),
    ],
)
def test_each_scheme_is_named_as_far_as_its_rows_show(design, method):
    rows = drawn(**design)
    fits = tb.fit_each(rows, "y ~ x", data=DATA).filter(term="x")
    assert fits["method"].unique().to_list() == [method]
    slopes = [
        np.polyfit(one["x"], one["y"], 1, w=np.sqrt(weights))[0]
        for one in rows.partition_by("resample")
        for weights in [one.get_column("resample_weight", default=np.ones(N))]
    ]
    assert_allclose(fits["estimate"], slopes)
    assert_allclose(fits["original_estimate"], np.polyfit(DATA["x"], Y, 1)[0])


@pytest.mark.parametrize("strata", [None, "region"])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_clusters_and_strata_are_found_without_their_columns(cluster, strata):
    boots = tb.bootstrap(DATA, B, seed=1, cluster=cluster, strata=strata)
    fit = first_fit(from_csv(plain(boots).drop("school", "region")))
    units = Y.reshape(-1, 2).mean(axis=1) if cluster else Y
    parts = units.reshape(2 if strata else 1, -1)
    influence = parts - parts.mean(axis=1, keepdims=True)
    assert fit["n_units"] == len(units)
    assert (fit["n_strata"] or 1) == len(parts)
    assert ("cluster" in fit["method"]) == bool(cluster)
    assert ("strat" in fit["method"]) == bool(strata)
    # Efron's acceleration of a mean is a sixth of the skewness of its sum.
    skewness = stats.skew(influence.ravel()) / np.sqrt(len(units))
    assert_allclose(fit["acceleration"], skewness / 6)


def test_strata_are_not_read_into_a_few_resamples():
    assert "strat" not in first_fit(BOOTS.head(2 * N), data=DATA)["method"]


@pytest.mark.parametrize("kind", ["moving", "circular", "stationary"])
def test_rows_drawn_in_blocks_are_not_taken_for_independent(kind):
    fit = first_fit(drawn(method=tb.Block(kind, 4)), data=DATA)
    assert (fit["method"], fit["n_units"], fit["acceleration"]) == ("block", None, None)


def test_sorted_rows_are_not_taken_for_blocks():
    fit = first_fit(BOOTS.sort("resample", "source_row"))
    assert (fit["method"], fit["n_units"]) == ("case", N)


def test_resamples_may_have_any_names_and_come_in_any_order():
    named = BOOTS.with_columns(resample=pl.format("draw {}", col("resample") + 100))
    fits = tb.map_each(named.sample(fraction=1, shuffle=True, seed=1), MEAN)
    assert fits["resample"].to_list() == [f"draw {101 + k}" for k in range(B)]
    assert_allclose(fits["estimate"], means(BOOTS))


@pytest.mark.parametrize(
    ("cluster", "lost"),
    [(None, []), (None, ["source_row"]), ("school", []), ("school", ["cluster_draw"])],
)
def test_a_jackknife_gets_the_standard_error_of_a_mean(cluster, lost):
    rows = plain(tb.jackknife(DATA, cluster=cluster)).drop(lost, strict=False)
    got = summary(rows, data=DATA if "source_row" in lost else None)
    units = Y.reshape(-1, 2).mean(axis=1) if cluster else Y
    assert "jackknife" in got["method"].item()
    assert got["n_units"].item() == len(units)
    assert_allclose(got["estimate", "boot_se"].row(0), [Y.mean(), stats.sem(units)])


def test_a_jackknife_of_tied_values_is_known_by_its_values_alone():
    tied = DATA.select(col("y").round())
    got = summary(plain(tb.jackknife(tied)).drop("source_row"), data=tied)
    assert_allclose(got["boot_se"], stats.sem(tied["y"]))


# The original sample, rebuilt or given.


def test_the_original_is_rebuilt_from_one_copy_of_each_row():
    assert_allclose(first_fit(BOOTS)["original_estimate"], Y.mean())


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        (BOOTS.drop("source_row"), "no usable `source_row`"),
        (BOOTS.head(5 * N), "too few resamples"),
        (drawn(method=tb.Smoothed(columns=["y"])), "'y' differs between copies"),
    ],
    ids=["unnumbered", "few", "smoothed"],
)
def test_an_original_that_cannot_be_rebuilt_is_null_until_it_is_given(rows, why):
    with pytest.warns(tb.TidybootWarning, match=f"{why}.*data="):
        fits = tb.map_each(rows, MEAN)
    assert fits["original_estimate"].null_count() == fits.height
    assert_allclose(fits["estimate"], means(rows))
    assert_allclose(first_fit(rows, data=DATA)["original_estimate"], Y.mean())


@pytest.mark.parametrize(
    ("rows", "data"),
    [
        (BOOTS, DATA.reverse()),
        (from_csv(BOOTS, float_precision=7), DATA),
        (BOOTS.with_columns(col("g").cast(pl.Categorical)), DATA),
    ],
    ids=["reordered", "rounded", "retyped"],
)
def test_data_with_the_same_values_is_accepted(rows, data):
    fits = tb.fit_each(rows, "y ~ g", data=data).filter(term="Intercept")
    assert_allclose(fits["original_estimate"], DATA.filter(g="a")["y"].mean())


def test_a_table_of_counts_is_not_the_original_and_can_be_left_out():
    table = pl.DataFrame({"y": [0.0, 1.0, 5.0], "n": [20, 15, 5]})
    rows = plain(tb.bootstrap(table[np.repeat(range(3), table["n"])], B, seed=1))
    with pytest.warns(tb.TidybootWarning, match="`data` has only 3.*leave it out"):
        first_fit(rows, data=table)
    assert_allclose(first_fit(rows)["original_estimate"], 1)


# Rows that no scheme makes: each warning, and what its advice gives.


def by_hand(size=N, replace=True, p=None):
    rng, rows = np.random.default_rng(1), DATA.with_row_index("source_row")
    return pl.concat(
        rows[rng.choice(N, size, replace, p)].with_columns(resample=k) for k in range(B)
    )


BLOCKS = drawn(method=tb.Block("moving", 4))
UNEQUAL = np.resize([9, 1, 9, 1, 9], N) / 232
DEPARTURES = {
    "no row is drawn twice": by_hand(20, replace=False),
    "25.0 rows on average": by_hand(25),
    "30.0 rows on average": BLOCKS.filter(PLACE < 30),
    "far less often": by_hand(p=UNEQUAL),
    "some do not, as after head": BOOTS.head(-3),
    "about 60 rows, but the sample has 40": by_hand(60),
}


@pytest.mark.parametrize("words", DEPARTURES)
def test_rows_of_no_scheme_are_fitted_as_they_stand_and_not_named(words):
    rows = DEPARTURES[words]
    with pytest.warns(tb.TidybootWarning, match=rf"{words}.*tb\.bootstrap\(data\)"):
        fits = tb.map_each(rows, MEAN, data=DATA)
    assert fits["method"].unique().to_list() == ["custom"]
    assert_allclose(fits["estimate"], means(rows))


def test_the_advised_bootstrap_has_the_right_spread_even_as_plain_rows():
    got = summary(plain(tb.bootstrap(DATA, seed=1)))
    assert_allclose(got["boot_se"], stats.sem(Y, ddof=0), rtol=0.05)


@pytest.mark.parametrize("rows", [BLOCKS, drawn(cluster="school"), BOOTS])
def test_a_filter_on_a_rows_own_values_is_no_departure(rows):
    rows, data = (frame.filter(col("z") > -1) for frame in (rows, DATA))
    fits = tb.map_each(rows, MEAN, data=data)
    assert fits["method"][0] != "custom"
    assert_allclose(fits["original_estimate"], data["y"].mean())


def test_stacked_runs_are_mended_by_numbers_of_their_own():
    other = plain(tb.bootstrap(DATA, B, seed=2))
    with pytest.warns(tb.TidybootWarning, match="80 rows.*own `resample` numbers"):
        first_fit(pl.concat([BOOTS, other]))
    got = summary(pl.concat([BOOTS, other.with_columns(col("resample") + B)]))
    assert_allclose(got["boot_se"], np.std([*means(BOOTS), *means(other)], ddof=1))


def test_part_of_a_jackknife_is_mended_by_keeping_every_resample():
    rows = plain(tb.jackknife(DATA))
    with pytest.warns(tb.TidybootWarning, match="only some.*Keep every resample"):
        first_fit(rows.filter(col("resample") > 5))
    assert_allclose(summary(rows)["boot_se"], stats.sem(Y))


# Permutations.

PRODUCT = (col("x") * col("y")).mean()


def permuted(**options):
    return plain(tb.permute(DATA, "x", B, seed=1, **options))


def test_a_shuffle_by_hand_is_mended_by_permute():
    marked = permuted()
    bare = marked.select("resample", "source_row", "x", "y")
    with pytest.warns(tb.TidybootWarning, match=r"'x' were shuffled.*tb\.permute"):
        tb.map_each(bare, PRODUCT, data=DATA)
    got = tb.summarize_terms(tb.map_each(from_csv(marked), PRODUCT))
    observed = DATA.select(PRODUCT).item()
    assert (marked.group_by("resample").agg(PRODUCT)["x"] < observed).all()
    assert_allclose(got["estimate", "p_value"].row(0), [observed, 2 / (B + 1)])


@pytest.mark.parametrize("strata", [None, "g"])
@pytest.mark.parametrize("formula", [None, "y ~ x + w"])
def test_saved_permutations_give_back_the_observed_fit(strata, formula):
    rows = from_csv(permuted(strata=strata, formula=formula))
    fit = tb.fit_each(rows, "y ~ x + w").row(0, named=True)
    X = np.column_stack([DATA["x", "w"].to_numpy(), np.ones(N)])
    assert_allclose(fit["original_estimate"], np.linalg.lstsq(X, Y)[0][0])
    assert ("strat" in fit["method"]) == bool(strata)
    assert ("Freedman-Lane" in fit["method"]) == bool(formula)


def test_a_column_computed_from_the_shuffled_one_is_unshuffled_with_it():
    fits = tb.fit_each(permuted().with_columns(v=col("x").exp()), "y ~ v")
    assert_allclose(fits["original_estimate"], np.polyfit(DATA["x"].exp(), Y, 1)[0])


def test_a_response_changed_after_its_residuals_were_shuffled_is_refused():
    shift = col("y") + 1
    with pytest.raises(tb.InputError, match=r"'y' was changed.*then call permute"):
        tb.fit_each(permuted(formula="y ~ x").with_columns(shift), "y ~ x")
    again = tb.permute(DATA.with_columns(shift), "x", B, seed=1, formula="y ~ x")
    fits = tb.fit_each(plain(again), "y ~ x")
    assert_allclose(fits["original_estimate"], np.polyfit(DATA["x"], Y, 1)[0])


def test_an_overwritten_marker_is_refused():
    with pytest.raises(tb.InputError, match="'x', which permute did not write"):
        tb.fit_each(permuted().with_columns(shuffled_columns=pl.lit("x")), "y ~ x")


def test_data_with_too_few_rows_is_not_the_permuted_sample():
    with pytest.raises(tb.InputError, match=r"fewer rows\. Leave it out"):
        tb.fit_each(permuted(), "y ~ x", data=DATA.head(30))
