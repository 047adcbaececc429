"""Each line of the lists of edits in frames.md, and the advice that goes with it."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import plain, sample
from numpy.testing import assert_allclose
from polars import col

import tidyboot as tb

DATA = sample(40)
BOOTS, OTHER = (tb.bootstrap(DATA, 200, seed=seed) for seed in (1, 2))
JACK = tb.jackknife(DATA)
FITS = tb.fit_each(BOOTS, "y ~ x")
MEAN = pl.mean("y")
BELOW_MAX = col("y") < pl.max("y")
PLACE = pl.int_range(pl.len()).over("resample")
BOTH = col("estimate", "original_estimate")
RENUMBER = col("resample") + 200
COVERED = set()


@pytest.fixture(params=["polars", "pandas"])
def held(request):
    """Give a frame as the user holds it."""
    return pl.DataFrame.to_pandas if request.param == "pandas" else lambda frame: frame


def lines(cases):
    """Run a test on some lines of the manual's lists; a line may have many cases."""
    COVERED.update(case[0] for case in cases)
    return pytest.mark.parametrize("case", cases, ids=[case[0] for case in cases])


def by_hand(size=40, replace=True, p=None):
    rng = np.random.default_rng(1)
    rows = DATA.with_row_index("source_row")
    return pl.concat(
        rows[rng.choice(40, size, replace, p)].with_columns(resample=k)
        for k in range(60)
    )


def unnumbered(frame):
    return frame.drop("source_row")


def shuffled(frame):
    rng = np.random.default_rng(1)
    parts = frame.partition_by("resample")
    return pl.concat(p.with_columns(x=rng.permutation(p["x"])) for p in parts)


def sd_of(statistic, frame):
    return frame.group_by("resample").agg(statistic)["y"].std()


def summary(resamples, statistic=MEAN, **options):
    return tb.summarize_terms(tb.map_each(resamples, statistic, **options))


COPIES = pl.concat(
    DATA.with_row_index("source_row").with_columns(resample=k) for k in range(60)
)
WITHIN = "Filter on a value computed within each resample"
BY_HAND = "Draw a case bootstrap by hand, and pass `data=`"
SOME = "Keep only some resamples or fits of a jackknife"
SHUFFLE = "Shuffle a column within resamples"
CLUSTERED = tb.bootstrap(DATA, 200, cluster="school", seed=1)
BAYESIAN = tb.bootstrap(DATA, 60, method="bayesian", seed=1)
ABOVE_MEAN = (col("y") > MEAN).over("resample")


@lines(
    [
        ("Add a column computed from each row", BOOTS.with_columns(col("y").log()), {}),
        ("Filter on a row's own values", BOOTS.filter(col("z") > 0), {}),
        ("Filter on a row's own values", CLUSTERED.filter(col("z") > 0), {}),
        (
            "Keep some whole resamples of a bootstrap",
            BOOTS.filter(col("resample") % 3 > 0),
            {},
        ),
        (
            "Keep some whole resamples of a bootstrap",
            BOOTS.filter((col("source_row") != 0).all().over("resample")),
            {},
        ),
        (
            "Pool runs under different `resample` numbers",
            pl.concat([BOOTS, OTHER.with_columns(RENUMBER)]),
            {},
        ),
        (BY_HAND, by_hand(), {}),
        (BY_HAND, unnumbered(by_hand()), {"data": DATA}),
    ]
)
@pytest.mark.filterwarnings("ignore:With only 8 clusters")
def test_edits_that_leave_a_bootstrap(case, held):
    _, frame, options = case
    got = summary(held(frame), **options)
    assert_allclose(got["boot_se"], sd_of(MEAN, frame))
    assert_allclose(got["estimate"], frame["y"].unique().mean())


@lines(
    [
        (SOME, JACK.head(39 * 30), "only some"),
        (WITHIN, JACK.filter(BELOW_MAX.over("resample")), "neither a bootstrap"),
        (WITHIN, unnumbered(JACK.filter(BELOW_MAX.over("resample"))), "on average"),
        (WITHIN, BOOTS.filter(BELOW_MAX.over("resample")), "inside the statistic"),
        (WITHIN, BOOTS.filter(ABOVE_MEAN), "inside the statistic"),
        (WITHIN, CLUSTERED.filter(ABOVE_MEAN), "inside the statistic"),
        (
            "Drop duplicate rows within resamples",
            BOOTS.unique(maintain_order=True),
            "no row is drawn twice",
        ),
        ("Draw subsamples, without replacement", by_hand(20, False), "Subsampling"),
        ("Draw subsamples, without replacement", by_hand(40, False), "replacement"),
        ("Draw m rows out of n", BOOTS.filter(PLACE < 30), "30.0 rows"),
        ("Draw m rows out of n", unnumbered(by_hand(30)), "30.0 rows"),
        ("Draw m rows out of n", by_hand(50), "about 50 rows"),
        (
            "Draw rows with unequal chances",
            by_hand(p=np.resize([9, 1, 9, 1, 9], 40) / 232),
            "same chance",
        ),
        ("Cut the last resample short with `head`", BOOTS.head(4003), "head"),
        (
            "Stack runs under the same `resample` numbers",
            pl.concat([BOOTS, OTHER]),
            "own `resample` numbers",
        ),
        (SHUFFLE, shuffled(BOOTS), "'x' were shuffled.*tb.permute"),
        (SHUFFLE, shuffled(COPIES), "'x' were shuffled.*tb.permute"),
        (SHUFFLE, unnumbered(shuffled(COPIES)), "'x' were shuffled.*tb.permute"),
    ]
)
@pytest.mark.parametrize("data", [DATA, None], ids=["given", "rebuilt"])
def test_rows_that_no_scheme_makes(case, data, held):
    line, frame, words = case
    with pytest.warns(tb.TidybootWarning) as caught:
        tb.fit_each(held(frame), "y ~ x", data=data)
    said = " ".join(str(warning.message) for warning in caught)
    if data is None and (line == SHUFFLE or "source_row" not in frame):
        words = "tb.permute" if line == SHUFFLE else "data="
    assert re.search(words, said)


@lines(
    [
        ("Filter fits on `term` or a `by` column", FITS.filter(term="x")),
        *(
            ("Keep some bootstrap fits, chosen by number or at random", some)
            for some in (FITS.head(200), FITS.sample(300, seed=1))
        ),
        ("Rename or drop `method`", FITS.drop("method")),
        ("Rename or drop `method`", FITS.with_columns(method=pl.lit("jackknife"))),
        (
            "Transform a statistic's `estimate` and `original_estimate` alike, by an "
            "increasing function",
            tb.map_each(BOOTS, pl.mean("x")).with_columns(BOTH.exp()),
        ),
    ]
)
def test_edits_that_leave_valid_fits(case, held):
    own = case[1].filter(term="x")
    got = tb.summarize_terms(held(case[1])).filter(term="x")
    assert_allclose(got["boot_se"], own["estimate"].std())
    assert got["estimate"][0] == own["original_estimate"][0]


JACK_FITS = tb.fit_each(JACK, "y ~ x")
GROUPED = tb.map_each(JACK, MEAN, by="g")
SLOPES = tb.fit_each(tb.bootstrap(DATA, 1000, seed=1), "y ~ w").filter(term="w")
CHOSEN = "Filter fits on `estimate` or `p_value`"
RESCALED = "Transform or rescale a model's estimates"
UNTYPED = JACK_FITS.drop("method", "resample_type")


@lines(
    [
        ("Drop both `method` and `resample_type`", UNTYPED, "`resample_type`"),
        (
            "Drop both `method` and `resample_type`",
            UNTYPED.with_columns(method=pl.lit("mine")),
            "`resample_type`",
        ),
        (SOME, JACK_FITS.head(60), "exactly once"),
        (SOME, JACK_FITS.head(60).drop("n_drawn"), "exactly once"),
        (SOME, GROUPED.filter(col("resample") <= 20, g="a"), "exactly once"),
        (SOME, pl.concat([GROUPED, GROUPED.with_columns(RENUMBER)]), "exactly once"),
        (CHOSEN, SLOPES.filter(col("estimate") > 0), "filter its result"),
        (CHOSEN, SLOPES.filter(col("p_value") < 0.3), "filter its result"),
        (CHOSEN, SLOPES.filter(col("p_value") > 0.1), "filter its result"),
    ]
)
@pytest.mark.filterwarnings("ignore:The original estimate")
def test_fits_that_no_run_makes(case, held):
    with pytest.warns(tb.TidybootWarning, match=case[2]):
        tb.summarize_terms(held(case[1]))


@lines(
    [
        (RESCALED, BOTH.exp()),
        (RESCALED, BOTH * 100),
        (RESCALED, -BOTH),
        (
            RESCALED,
            col("estimate", "original_estimate", "std_error") / 10,
        ),
    ]
)
def test_only_the_changed_terms_lose_the_models_standard_error(case, held):
    changed = FITS.filter(term="x").with_columns(case[1])
    fits = held(pl.concat([FITS.filter(term="Intercept"), changed]))
    with pytest.warns(tb.TidybootWarning, match="of 'x' no.*exponentiate=True"):
        got = tb.summarize_terms(fits)
    assert got["ols_se"].to_list() == [FITS["ols_se"][0], None]
    assert got["se_ratio"][1] is None


def test_every_line_of_the_manual_has_a_test():
    page = (Path(__file__).parents[2] / "vignettes/reference/frames.md").read_text(
        "utf-8"
    )
    section = page.split("## Editing the frames")[1].split("\n## ")[0]
    assert set(re.findall(r"^- (.+)\.$", section, re.M)) == COVERED


def test_a_filtered_jackknife_is_still_a_jackknife(held):
    kept = DATA.filter(col("z") > 0)["y"]
    got = summary(held(JACK.filter(col("z") > 0)))
    assert_allclose(got["boot_se"], kept.std() / len(kept) ** 0.5)


def test_bayesian_rows_filtered_within_resamples_warn():
    with pytest.warns(tb.TidybootWarning) as caught:
        tb.fit_each(BAYESIAN.filter(30 + col("resample") % 5 > PLACE), "y ~ x")
    assert "inside the statistic" in str(caught[0].message)


def test_fits_rounded_for_a_file_are_not_taken_for_transformed():
    rounded = pl.read_csv(io.StringIO(FITS.write_csv(float_precision=3)))
    assert tb.summarize_terms(rounded)["ols_se"].null_count() == 0


# Following the advice in the messages.


def test_filtering_inside_the_statistic(held):
    inside = col("y").filter(BELOW_MAX).mean()
    values = JACK.group_by("resample").agg(inside)["y"]
    got = summary(tb.jackknife(held(DATA)), inside)
    assert_allclose(got["boot_se"], values.std(ddof=0) * 39**0.5)
    boots = tb.bootstrap(held(DATA), 200, seed=1)
    got = summary(boots, lambda rows: rows.unique("y")["y"].mean())
    assert_allclose(got["boot_se"], sd_of(col("y").unique().mean(), BOOTS))


def test_adding_the_resample_type(held):
    typed = held(UNTYPED.with_columns(resample_type=pl.lit("jackknife")))
    assert_allclose(
        tb.summarize_terms(typed)["boot_se"], tb.summarize_terms(JACK_FITS)["boot_se"]
    )


def test_changing_units_in_the_formula(held):
    fits = tb.fit_each(tb.bootstrap(held(DATA), 200, seed=1), "y ~ I(x / 100)")
    got, before = (
        tb.summarize_terms(f)["estimate", "ols_se", "boot_se"] for f in (fits, FITS)
    )
    assert_allclose(got.row(1), np.multiply(before.row(1), 100))


def test_passing_data_that_was_changed_as_each_resample_was(held):
    scaled = col("x") / col("x").std()
    edited = held(BOOTS.with_columns(scaled.over("resample")))
    with pytest.warns(tb.TidybootWarning, match="data=, after making any changes"):
        tb.fit_each(edited, "y ~ x")
    fits = tb.fit_each(edited, "y ~ x", data=held(DATA.with_columns(scaled)))
    expected = FITS["original_estimate"][1] * DATA["x"].std()
    assert_allclose(fits["original_estimate"][1], expected)


@pytest.mark.parametrize(
    ("edit", "advice"),
    [
        (lambda f: f.with_columns(v=col("x") * 2), "lacks 'v'.*same changes"),
        (lambda f: f.with_columns(v=col("x"), y=col("y") / 2), "same changes"),
        (lambda f: f.with_columns(v=col("x")).filter(col("z") > 0), "Filter `data`"),
    ],
)
def test_changing_data_as_the_resamples_or_leaving_it_out(edit, advice, held):
    edited, changed = held(edit(BOOTS)), edit(DATA)
    stale = DATA if "lacks" in advice else DATA.with_columns(v=col("x"))
    # The test settings turn a warning into an error.
    with pytest.raises((tb.InputError, tb.TidybootWarning), match=advice):
        tb.fit_each(edited, "y ~ v", data=held(stale))
    for data in (held(changed), None):
        fits = tb.fit_each(edited, "y ~ v", data=data)
        expected = np.polyfit(changed["v"], changed["y"], 1)[0]
        assert_allclose(fits["original_estimate"][1], expected)


def test_using_case_resamples_for_another_model(held):
    wild = tb.bootstrap(DATA, 200, method="wild", formula="y ~ x + z", seed=1)
    with pytest.warns(tb.TidybootWarning, match="method='case'"):
        tb.fit_each(held(plain(wild)), "y ~ x", data=held(DATA))
    case = tb.bootstrap(held(DATA), 200, method="case", seed=1)
    assert_allclose(tb.fit_each(case, "y ~ x")["estimate"], FITS["estimate"])


def test_mending_the_bookkeeping_columns(held):
    with pytest.raises(tb.InputError, match=r"tb\.bootstrap\(data\).*tb\.tidy_fit"):
        tb.fit_each(held(DATA), "y ~ x")
    assert_allclose(
        tb.tidy_fit(held(DATA), "y ~ x")["estimate"], FITS["original_estimate"][:2]
    )
    stray = pl.concat([BOOTS, DATA.head(1)], how="diagonal")
    with pytest.raises(tb.InputError, match=r"missing values\. Drop those rows"):
        tb.fit_each(held(stray), "y ~ x")
    fits = tb.fit_each(held(stray.drop_nulls("resample")), "y ~ x")
    assert_allclose(fits["estimate"], FITS["estimate"])
    negative = BAYESIAN.with_columns(-col("resample_weight"))
    with pytest.raises(tb.InputError, match=r"negative values\. Correct them"):
        tb.fit_each(held(negative), "y ~ x")
    fits = tb.fit_each(held(negative.with_columns(-col("resample_weight"))), "y ~ x")
    assert_allclose(fits["estimate"], tb.fit_each(BAYESIAN, "y ~ x")["estimate"])


@pytest.mark.parametrize(("name", "shift"), [("run", 0), ("model", 200)])
def test_labelling_stacked_fits(name, shift):
    a, b = FITS, tb.fit_each(BOOTS, "y ~ x + z").with_columns(col("resample") + shift)
    with pytest.raises(tb.InputError, match=rf"{name}=pl\.lit.*assign\({name}='a'\)"):
        tb.summarize_terms(pl.concat([a, b]))
    runs = {"a": a, "b": b}.items()
    for stacked in (
        pl.concat(f.with_columns(**{name: pl.lit(label)}) for label, f in runs),
        pd.concat(f.to_pandas().assign(**{name: label}) for label, f in runs),
    ):
        got = tb.summarize_terms(stacked).filter(term="x")["boot_se"]
        assert_allclose(got, [f.filter(term="x")["estimate"].std() for f in (a, b)])


def test_pooling_fits_under_different_numbers(held):
    pooled = pl.concat([FITS, tb.fit_each(OTHER, "y ~ x").with_columns(RENUMBER)])
    got = tb.summarize_terms(held(pooled)).row(1, named=True)
    assert got["n_resamples"] == 400
    assert_allclose(got["boot_se"], pooled.filter(term="x")["estimate"].std())


@pytest.mark.parametrize(
    ("read", "as_text", "as_null"),
    [
        (pl.read_csv, {"schema_overrides": {"run": pl.String}}, {"null_values": "?"}),
        (pd.read_csv, {"dtype": {"run": str}}, {"na_values": "?"}),
    ],
)
def test_reading_saved_fits_with_the_readers_options(read, as_text, as_null):
    runs = pl.concat(FITS.with_columns(run=pl.lit(label)) for label in ("01", "1"))
    first_lost = pl.when(col("resample") > 1).then("estimate")
    text = runs.with_columns(first_lost).write_csv(null_value="?")
    with pytest.raises(tb.InputError, match="schema_overrides in polars or dtype"):
        tb.summarize_terms(read(io.StringIO(text), **as_null))
    with pytest.raises(tb.InputError, match="null_values"):
        tb.summarize_terms(read(io.StringIO(text), **as_text))
    got = tb.summarize_terms(read(io.StringIO(text), **as_text, **as_null))
    expected = FITS.filter(term="x")["estimate"][1:].std()
    assert_allclose(got.filter(term="x")["boot_se"], [expected] * 2)
