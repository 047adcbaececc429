import numpy as np
import polars as pl
import pytest
from helpers import CRIME, EVIDENCE, assert_same_numbers, each_resample, plain, sample
from numpy.testing import assert_allclose

import tidyboot as tb


def test_expressions_equal_numpy_on_every_route():
    statistics = pl.col("violent").median(), pl.corr("violent", "poverty").alias("r")
    boots = tb.bootstrap(CRIME, 50, seed=1)
    fits = tb.map_each(boots, *statistics)
    expected = [
        (
            np.median(rows["violent"]),
            np.corrcoef(rows["violent"], rows["poverty"])[0, 1],
        )
        for rows in each_resample(boots)
    ]
    assert_allclose(fits["estimate"], np.ravel(expected))
    assert "ols_se" not in tb.summarize_terms(fits).columns
    for frame in (plain(boots), tb.bootstrap(CRIME.lazy(), 50, seed=1)):
        assert_same_numbers(tb.map_each(frame, *statistics), fits)


def test_selectors_see_only_the_datas_columns():
    boots = tb.bootstrap(sample().select("x", "y"), 5, method="bayesian", seed=1)
    fits = tb.map_each(
        boots, (pl.all() * pl.col("resample_weight")).sum().name.suffix("")
    )
    assert {"resample", "source_row"}.isdisjoint(fits["term"])
    assert {"x", "y"} <= set(fits["term"])


def test_results_are_matched_by_name():
    def shuffled(rows):
        named = {"low": rows["x"].min(), "high": rows["x"].max()}
        return dict(sorted(named.items(), reverse=rows["x"][0] > 0))

    def tidy(rows):
        frame = pl.DataFrame(
            {"term": [*shuffled(rows)], "estimate": [*shuffled(rows).values()]}
        )
        return frame.to_pandas()

    boots = tb.bootstrap(sample(), 20, seed=1)
    for statistic in (shuffled, tidy):
        lows = tb.map_each(boots, statistic).filter(term="low")["estimate"]
        assert lows.to_list() == [rows["x"].min() for rows in each_resample(boots)]


def test_a_tidy_frame_with_errors_can_be_studentized():
    boots = tb.bootstrap(sample(20), 45, seed=1)
    mapped = tb.map_each(boots, lambda rows: tb.tidy_fit(rows, "y ~ x"))
    ours, theirs = (
        tb.summarize_terms(fits, interval="studentized")
        for fits in (mapped, tb.fit_each(boots, "y ~ x"))
    )
    assert_same_numbers(
        ours, theirs, ignore=["ols_se", "se_ratio", "df_resid", *EVIDENCE]
    )


def test_by_groups_count_the_resamples_that_lack_them():
    data = sample(30).with_columns(g=pl.Series(["rare"] + ["common"] * 29))
    boots = tb.bootstrap(data, 200, seed=1)
    with pytest.warns(
        tb.TidybootWarning, match="'y' for 'rare' (in|is the same)|zero width"
    ):
        summary = tb.summarize_terms(tb.map_each(boots, pl.col("y").mean(), by="g"))
    present = boots.filter(g="rare")["resample"].n_unique()
    assert summary["g", "n_resamples"].rows() == [("common", 200), ("rare", present)]
    assert_allclose(summary["estimate"], [data["y"][1:].mean(), data["y"][0]])


def test_a_raising_resample_is_counted_and_all_raising_is_an_error():
    def fussy(rows):
        return 1 / int(rows["x"].n_unique() % 2 == 0)

    boots = tb.bootstrap(sample(), 30, seed=1)
    odd = sum(rows["x"].n_unique() % 2 for rows in each_resample(boots))
    with pytest.warns(
        tb.TidybootWarning, match=f"In {odd}, the fit raised ZeroDivisionError"
    ):
        assert tb.map_each(boots, fussy)["estimate"].null_count() == odd
    with pytest.raises(
        tb.FitError, match=r"All 30 resamples failed.*ZeroDivisionError"
    ):
        tb.map_each(boots, lambda rows: 1 / int(rows["x"].n_unique() == 80))


def test_the_acceleration_at_most_doubles_the_calls():
    calls = []
    tb.map_each(
        tb.bootstrap(sample(900), 150), lambda rows: calls.append(1) or rows["x"].mean()
    )
    assert len(calls) == 1 + 150 + 100


def test_bayesian_weights_must_be_used():
    boots = tb.bootstrap(sample(), 20, method="bayesian", seed=1)
    for ignoring in (pl.col("y").skew(), lambda rows: rows["y"].mean()):
        with pytest.warns(tb.TidybootWarning, match="SE of 0.*resample_weight"):
            tb.map_each(boots, ignoring)
    weighted = tb.map_each(boots, pl.col("y").dot("resample_weight"))
    columns = ["estimate", "original_estimate", "acceleration"]
    assert_allclose(weighted[columns], tb.fit_each(boots, "y ~ 1")[columns])


def test_means_are_bit_identical_from_run_to_run():
    boots = tb.bootstrap(sample(20_000), 60, seed=1, lazy=True)
    first, second = (
        tb.map_each(boots, pl.col("y").mean(), by="g", n_jobs=j) for j in (1, 2)
    )
    assert first.equals(second)


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ([], "pass one or more"),
        (["y ~ x"], "use tb.fit_each"),
        ([pl.col("y")], "not one number"),
        ([pl.col("Y").mean()], "Did you mean 'y'"),
        ([pl.col("y").mean(), pl.col("y").median()], "alias"),
        ([lambda rows: "high"], "matched by name"),
        ([lambda rows: rows.nothing], "AttributeError"),
    ],
)
def test_unusable_statistics_are_explained(statistics, message):
    with pytest.raises(tb.TidybootError, match=message):
        tb.map_each(tb.bootstrap(sample(), 5), *statistics)
