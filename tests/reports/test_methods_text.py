"""The methods section says what the frame records, and nothing else."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import tidyboot as tb
from tidyboot.resampling.schemes.catalog import SCHEMES

pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
ROW = pl.int_range(51)
DATA = tb.load_crime().with_columns(town=ROW % 17, year=ROW // 17, w=1.0 + ROW % 2)
LINE = "violent ~ poverty"


def text_of(boots, *args, **options):
    return tb.methods_text(
        tb.summarize_terms(tb.fit_each(boots, LINE, *args), **options)
    )


def test_the_usual_paragraph():
    boots = tb.bootstrap(DATA, 1000, cluster="town", seed=7)
    fits = tb.fit_each(boots, LINE, weights="w")
    assert tb.methods_text(tb.summarize_terms(fits, interval="bca", level=0.9)) == (
        "We fitted violent ~ poverty by least squares (weighted by w). We estimated "
        "standard errors and 90% BCa confidence intervals (Efron, 1987) by the cluster "
        "bootstrap (Davison and Hinkley, 1997), with 1,000 resamples of "
        "clusters defined by town (17 clusters and 51 rows used; seed 7). P-values "
        "are two-sided tests of the value 0, and agree with the intervals. We used "
        f"tidyboot {tb.__version__}."
    )


@pytest.mark.parametrize("method", SCHEMES)
def test_every_scheme_is_named_with_a_source(method):
    cluster = ["town", "year"] if method == "two-way" else None
    boots = tb.bootstrap(DATA, 50, method=method, formula=LINE, cluster=cluster, seed=1)
    assert re.search(
        rf"(?i) by (the )?{method}[^.]* \([^)]*[A-Z][^)]+\), with 50", text_of(boots)
    )


def test_failures_are_counted_even_if_every_term_has_them():
    def fragile(rows):
        return np.nan if rows["violent"].mean() > 680 else rows["violent"].mean()

    fits = tb.map_each(tb.bootstrap(DATA, 200, seed=1), fragile)
    lost = fits["estimate"].null_count()
    text = tb.methods_text(tb.summarize_terms(fits))
    assert "with 200 resamples" in text
    assert f"Of these, {lost} resamples failed and were left out." in text


def test_a_test_is_not_called_an_interval():
    text = text_of(tb.permute(DATA, "poverty", 99, seed=1), alternative="greater")
    assert "that 'poverty' makes no difference, by a permutation test" in text
    assert "99 permutations of rows (51 rows used" in text
    assert "upper-tailed" in text
    assert "interval" not in text


def test_groups_strata_and_adjustment():
    boots = tb.bootstrap(DATA, 99, strata="year", seed=1)
    fits = tb.map_each(boots, pl.mean("violent"), by="year")
    text = tb.methods_text(tb.summarize_terms(fits, adjust="holm"))
    assert (
        "of rows, within strata of year (17 rows used for each estimate; seed 1)"
        in text
    )
    assert "Holm" in text


def test_replicate_weights_have_no_seed():
    signs = np.random.default_rng(1).choice([0.5, 1.5], (20, 51))
    survey = DATA.with_columns(
        (pl.col("w") * s).alias(f"r{k}") for k, s in enumerate(signs)
    )
    boots = tb.replicate_weights(
        survey, "^r[0-9]+$", weights="w", method="fay", rho=0.5
    )
    assert (
        "(Fay replicates; Wolter, 2007), with 20 replicates (51 rows used)."
        in text_of(boots)
    )


def test_stacked_runs_get_a_paragraph_each():
    runs = [tb.bootstrap(DATA, 99, seed=1), tb.jackknife(DATA)]
    summary = tb.summarize_terms(pl.concat(tb.fit_each(each, LINE) for each in runs))
    assert tb.methods_text(summary) == "\n\n".join(map(text_of, runs))


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_older_summary_gets_no_seed_or_version(version):
    path = next(
        (Path(__file__).parents[1] / "saved" / version).glob("*summar*.parquet")
    )
    text = tb.methods_text(pl.read_parquet(path))
    assert "resamples" in text
    assert not re.search(r"seed|tidyboot \d|fitted", text)


def test_a_renamed_method_gets_no_source():
    fits = tb.fit_each(tb.bootstrap(DATA, 99, seed=1), LINE)
    text = tb.methods_text(tb.summarize_terms(fits.with_columns(method=pl.lit("mine"))))
    assert "by the method 'mine' (bootstrap)" in text


def test_other_frames_are_refused():
    for frame in (
        tb.tidy_fit(DATA, LINE),
        tb.fit_each(tb.bootstrap(DATA, 9, seed=1), LINE),
    ):
        with pytest.raises(tb.TidybootError, match=r"tb\.summarize_terms"):
            tb.methods_text(frame)


def test_what_only_one_stacked_run_did_is_not_said_of_all():
    boots = tb.bootstrap(DATA, 20, seed=1)
    fits = tb.fit_each(boots, LINE)
    usual, holm = tb.summarize_terms(fits), tb.summarize_terms(fits, adjust="holm")
    for pair in ([usual, holm], [holm, usual]):
        assert "Some were adjusted" in tb.methods_text(pl.concat(pair, how="diagonal"))
    nested = tb.summarize_terms(tb.fit_each(boots, "violent ~ metro", inner=5))
    text = tb.methods_text(pl.concat([usual, nested], how="diagonal"))
    assert ["5 inner" in part for part in text.split("\n\n")] == [False, True]


def test_groups_called_seed_are_described_as_any_others():
    texts = [
        tb.methods_text(tb.summarize_terms(tb.fit_each(boots, LINE, by=name)))
        for name in ("seed", "variety")
        for boots in [tb.bootstrap(DATA.rename({"year": name}), 20, seed=1)]
    ]
    assert texts[0] == texts[1]


def test_a_rebuilt_formula_is_mentioned():
    fits = tb.fit_each(
        tb.bootstrap(DATA, 9, seed=1), "violent ~ scale(metro)", rebuild=True
    )
    assert "afresh in each resample" in tb.methods_text(tb.summarize_terms(fits))
