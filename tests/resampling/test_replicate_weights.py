"""Replicate weights and jackknives of surveys, against R's survey package."""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import statsmodels.formula.api as smf
from helpers import plain
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

R = json.loads((Path(__file__).parents[1] / "reference/survey.json").read_text())
DATA = pl.DataFrame(R["data"])
METHODS = list(R["methods"])
STATISTICS = {
    "total": pl.sum("y"),
    "mean": pl.mean("y"),
    "ratio": pl.sum("y") / pl.sum("hit"),
}


def survey(method):
    weights = R["methods"][method]["weights"]
    return DATA.with_columns(
        pl.Series(f"w{k}", w, pl.Float64) for k, w in enumerate(weights)
    )


def replicates(method, data=None, **options):
    options = {"rho": 0.3 if method == "fay" else None} | options
    data = survey(method) if data is None else data
    return tb.replicate_weights(data, "^w", weights="w", method=method, **options)


def assert_like_r(fits, expected):
    summary = tb.summarize_terms(fits)
    assert_allclose(summary["estimate"], expected["estimate"], rtol=1e-7)
    assert_allclose(summary["boot_se"], expected["se"], rtol=1e-6)
    return summary


def assert_every_result(resamples, expected, **options):
    for name, statistic in STATISTICS.items():
        row = assert_like_r(
            tb.map_each(resamples, statistic, **options), expected[name]
        )
        reach = stats.t.ppf(0.975, expected["df"]) * row["boot_se"]
        assert_allclose(row["conf_high"], row["estimate"] + reach)
    assert_like_r(tb.fit_each(resamples, "y ~ x", **options), expected["line"])
    logit = tb.fit_each(resamples, "hit ~ x", model="logit", **options)
    assert_like_r(logit, expected["logit"])
    totals = tb.map_each(resamples, pl.sum("y"), by="group", **options)
    assert_like_r(totals, expected["totals_by"])


@pytest.mark.parametrize("center", ["mean", "estimate"])
@pytest.mark.parametrize("method", METHODS)
def test_replicates_equal_r(method, center):
    assert_every_result(replicates(method, center=center), R["methods"][method][center])


@pytest.mark.parametrize("route", [lambda frame: frame, plain])
@pytest.mark.parametrize(("method", "strata"), [("jk1", None), ("jkn", "stratum")])
def test_jackknives_equal_r(method, strata, route):
    resamples = route(tb.jackknife(DATA, strata=strata, cluster="psu"))
    assert_every_result(resamples, R["methods"][method]["mean"], weights="w")


def weighted_total(rows):
    return (rows["y"] * rows["w"]).sum()


@pytest.mark.parametrize(("method", "strata"), [("jk1", None), ("jkn", "stratum")])
def test_a_jackknife_scales_up_any_total(method, strata):
    resamples = tb.jackknife(DATA, strata=strata, cluster="psu")
    unrecognised = pl.col("y").dot("w")
    for statistic in (weighted_total, unrecognised, pl.sum("y")):
        fits = tb.map_each(resamples, statistic, weights="w")
        summary = assert_like_r(fits, R["methods"][method]["mean"]["total"])
        assert abs(summary["bias"].item()) < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_subpopulation_is_the_same_however_it_is_chosen(method):
    expected, few = R["methods"][method]["mean"]["domain"], pl.col("psu") <= 9
    labelled = replicates(method, survey(method).with_columns(few=few))
    options = (
        {"scale": 1 - 1 / np.repeat([2, 3, 4, 5], [2, 3, 4, 5])}
        if method == "jkn"
        else {}
    )
    for fits in (
        tb.map_each(labelled, pl.sum("y"), by="few").filter("few"),
        tb.map_each(labelled, pl.col("y").filter(few).sum()),
        tb.map_each(labelled.filter(few), pl.sum("y")),
        tb.map_each(
            replicates(method, survey(method).filter(few), **options), pl.sum("y")
        ),
    ):
        assert_like_r(fits, expected)
        assert fits["df_design"][0] == expected["df"]


def test_replicates_and_fits_survive_saving(tmp_path):
    lazy, expected = (
        replicates("jkn", center="estimate"),
        R["methods"]["jkn"]["estimate"],
    )
    lazy.collect().write_csv(tmp_path / "rows.csv")
    lazy.sink_parquet(tmp_path / "rows.parquet")
    for saved in (
        pl.read_csv(tmp_path / "rows.csv"),
        pl.read_parquet(tmp_path / "rows.parquet").reverse(),
        pickle.loads(pickle.dumps(lazy)),
    ):
        tb.fit_each(saved, "y ~ x").write_csv(tmp_path / "fits.csv")
        assert_like_r(pl.read_csv(tmp_path / "fits.csv"), expected["line"])


@pytest.mark.parametrize("column", ["w", "resample_weight"])
def test_a_function_may_read_either_column_of_weights(column):
    def fit(rows):
        return smf.wls("y ~ x", rows.to_pandas(), weights=rows[column].to_numpy()).fit()

    assert_like_r(
        tb.map_each(replicates("brr"), fit), R["methods"]["brr"]["mean"]["line"]
    )


def test_a_function_must_use_the_weights_once():
    with pytest.raises(tb.InputError, match="does not use the weights in 'w'"):
        tb.map_each(replicates("brr"), lambda rows: rows["y"].mean())
    with pytest.raises(tb.InputError, match="the weights in 'resample_weight'"):
        tb.map_each(tb.jackknife(DATA, strata="stratum"), lambda rows: rows["y"].mean())
    with pytest.raises(tb.InputError, match="reads both"):
        tb.map_each(replicates("fay"), lambda r: (r["w"] * r["resample_weight"]).sum())
    with pytest.warns(tb.TidybootWarning, match="'n' does not use the weights"):
        tb.map_each(replicates("brr"), lambda r: {"t": weighted_total(r), "n": len(r)})


@pytest.mark.parametrize("method", ["jkn", "fay"])
def test_derived_terms_and_joint_tests_use_each_replicates_scale(method):
    resamples, expected = replicates(method), R["methods"][method]["mean"]
    totals = {name: tb.map_each(resamples, t=pl.sum(name)) for name in ("y", "hit")}
    ratio = tb.derive_terms(totals, r=pl.col("y.t") / pl.col("hit.t"))
    assert_like_r(ratio, expected["ratio"])
    assert ratio["df_design"][0] == expected["df"]
    fits = tb.fit_each(resamples, "y ~ x")
    t = expected["line"]["estimate"][1] / expected["line"]["se"][1]
    p_value = 2 * stats.t.sf(abs(t), expected["df"])
    assert_allclose(tb.joint_test(fits, "x")["p_value"], p_value, rtol=1e-5)
    at_zero = tb.summarize_terms(tb.predict_each(resamples, "y ~ x", {"x": [0]}))
    assert_allclose(at_zero["boot_se"], expected["line"]["se"][0], rtol=1e-6)


def test_columns_may_be_a_list_a_selector_or_a_pattern():
    data, expected = survey("brr"), R["methods"]["brr"]["mean"]["mean"]
    for columns in (
        [f"w{k}" for k in range(8)],
        cs.starts_with("w"),
        pl.col("^w.+$"),
        r"w\d",
    ):
        resamples = tb.replicate_weights(
            data.to_pandas(), columns, weights="w", method="BRR"
        )
        assert isinstance(resamples, pl.LazyFrame)
        assert_like_r(tb.map_each(resamples, pl.mean("y")), expected)


def test_scale_and_df_can_be_set():
    fits = tb.map_each(replicates("brr", scale=0.5, df=3), pl.mean("y"))
    row = tb.summarize_terms(fits).row(0, named=True)
    se = 2 * R["methods"]["brr"]["mean"]["mean"]["se"][0]
    assert_allclose(row["conf_high"] - row["estimate"], stats.t.ppf(0.975, 3) * se)


def test_negative_weights_work_for_sums_and_least_squares():
    data = survey("sdr").with_columns(
        w3=pl.col("w3") * np.r_[-0.2, np.ones(DATA.height - 1)]
    )
    resamples, w = replicates("sdr", data), data["w3"].to_numpy()
    X, y = np.column_stack([np.ones(len(w)), data["x"]]), data["y"].to_numpy()
    line = tb.fit_each(resamples, "y ~ x").filter(resample=4)["estimate"]
    assert_allclose(line, np.linalg.solve(X.T * w @ X, X.T * w @ y))
    fits = tb.map_each(resamples, m=pl.mean("y"), v=pl.var("y", 0)).filter(resample=4)
    mean = w @ y / w.sum()
    assert_allclose(fits["estimate"], [mean, w @ (y - mean) ** 2 / w.sum()])
    for job in (
        lambda rows: tb.map_each(rows, pl.median("y")),
        lambda rows: tb.fit_each(rows, "hit ~ x", model="logit"),
    ):
        with pytest.raises(tb.InputError, match=r"negative.*clip\(0\)"):
            job(resamples)
        clipped = replicates("sdr", data.with_columns(pl.col("^w.+$").clip(0)))
        assert job(clipped)["estimate"].null_count() == 0


@pytest.mark.parametrize(
    "interval", ["bca", "widened", "basic", "normal", "studentized"]
)
def test_intervals_that_need_a_bootstrap_are_refused(interval):
    fits = tb.fit_each(replicates("bootstrap"), "y ~ x")
    with pytest.raises(
        tb.InputError, match=r"from replicate weights\. Leave `interval` out"
    ):
        tb.summarize_terms(fits, interval=interval)


@pytest.mark.parametrize(
    ("made", "said"),
    [("fay", "brr"), ("brr", "sdr"), ("jk1", "bootstrap"), ("sdr", "jk1")],
)
def test_the_wrong_method_is_noticed(made, said):
    with pytest.warns(tb.TidybootWarning, match="do not vary as those of"):
        replicates(said, survey(made))


@pytest.mark.parametrize(
    ("edit", "options", "words"),
    [
        (pl.col("^w.+$") / pl.col("w"), {}, "multipliers"),
        (pl.col("w1").shift(), {}, "'w1' have missing"),
        (pl.col("w") * (pl.col("psu") > 1), {"scale": 1}, "main weight of 0"),
        (pl.col("w2") * 1.01, {}, "needs `scale`"),
        (pl.col("w"), {"scale": [1, 2]}, "or 14 of them"),
        (pl.col("w"), {"rho": 0.5}, "No other method"),
    ],
)
def test_bad_weights_are_refused(edit, options, words):
    with pytest.raises(tb.InputError, match=words):
        replicates("jkn", survey("jkn").with_columns(edit), **options)


def test_edits_that_spoil_replicates_are_refused():
    rows = replicates("fay", lazy=False)
    for edited, words in [
        (rows.filter(pl.col("resample") < 5), "needs all 8"),
        (rows.with_columns(pl.col("y") + pl.col("resample")), "differs between"),
        (pl.concat([rows, rows]), "twice"),
    ]:
        with pytest.raises(tb.InputError, match=words):
            tb.map_each(edited, pl.mean("y"))
    with pytest.raises(tb.InputError, match="applied already"):
        tb.fit_each(rows, "y ~ x", weights="hit")


@pytest.mark.filterwarnings("ignore:(The original sample|These resamples keep)")
@pytest.mark.parametrize("column", ["resample_weight", "w"])
@pytest.mark.parametrize("method", METHODS)
def test_a_stack_made_by_hand_is_told_of_this_verb(method, column):
    rows = DATA.with_row_index("source_row")
    stack = pl.concat(
        rows.with_columns(pl.Series(column, w, pl.Float64), resample=k + 1)
        for k, w in enumerate(R["methods"][method]["weights"])
    )
    with pytest.warns(tb.TidybootWarning, match="tb.replicate_weights"):
        tb.fit_each(stack, "y ~ x", weights=column, data=DATA)


@pytest.mark.parametrize(
    "draw", [lambda r, n: r.exponential(size=n), lambda r, n: r.poisson(size=n)]
)
def test_a_bootstrap_of_weights_made_by_hand_is_not(draw):
    rng, rows = np.random.default_rng(1), DATA.with_row_index("source_row")
    stack = pl.concat(
        rows.with_columns(resample_weight=draw(rng, rows.height), resample=k)
        for k in range(40)
    )
    assert tb.fit_each(stack, "y ~ x").height == 80


@pytest.mark.parametrize("strata", [None, "stratum"])
def test_the_widened_interval_of_a_total_reaches_the_surveys_t_interval(strata):
    method = "jackboot" if strata else "case"
    boots = tb.bootstrap(
        DATA, 4000, method=method, strata=strata, cluster="psu", seed=1
    )
    fits = tb.map_each(boots, pl.sum("y"), weights="w")
    row = tb.summarize_terms(fits, interval="widened").row(0, named=True)
    expected = R["methods"]["jkn" if strata else "jk1"]["mean"]
    width = 2 * stats.t.ppf(0.975, expected["df"]) * expected["total"]["se"][0]
    assert 0.98 < (row["conf_high"] - row["conf_low"]) / width < 1.15
