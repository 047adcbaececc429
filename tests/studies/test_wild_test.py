"""`wild_test` against refitting every resample, and against wildboottest."""

import itertools
import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import sample, statsmodels_fit
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.inference.inversion import invert
from tidyboot.resampling.schemes.wild import MULTIPLIERS
from tidyboot.resampling.stream import as_stream

PEER = Path(__file__).parents[1] / "reference" / "wild_cluster.json"
DATA, MODEL = sample(40), "y ~ x + z"  # Eight schools of five rows.
SIGNS = np.array(list(itertools.product([1.0, -1.0], repeat=8)))


def refitted_p(multipliers, null, alternative, cluster, weights, added=0):
    """Test x by fitting the null model, and then the full one to each resample."""
    root = np.sqrt(DATA[weights].to_numpy()) if weights else np.ones(DATA.height)
    X = np.column_stack([np.ones(DATA.height), DATA["x"], DATA["z"]]) * root[:, None]
    y, others = DATA["y"].to_numpy() * root, X[:, [0, 2]]
    groups = DATA[cluster].to_numpy() if cluster else np.arange(DATA.height)
    fitted = null * X[:, 1] + others @ np.linalg.lstsq(others, y - null * X[:, 1])[0]
    responses = np.vstack([y, fitted + multipliers[:, groups] * (y - fitted)])
    inverse = np.linalg.pinv(X)
    estimates = responses @ inverse.T
    by_row = (responses - estimates @ X.T) * inverse[1]
    scores = by_row @ (groups[:, None] == np.unique(groups))
    t = (estimates[:, 1] - null) / np.linalg.norm(scores, axis=1)
    t = {"two-sided": abs(t), "greater": t, "less": -t}[alternative]
    return (np.sum(t[1:] >= t[0] - 1e-9) + added) / (len(multipliers) + added)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("cluster", "kind"),
    [("school", "rademacher"), ("school", "webb"), (None, "mammen")],
)
def test_p_value_and_limits_match_refitting(cluster, kind, weights, alternative):
    options = {"cluster": cluster, "weights": weights, "alternative": alternative}
    row = tb.wild_test(
        DATA, MODEL, "x", null=1.8, B=299, multipliers=kind, seed=3, **options
    ).row(0, named=True)
    multipliers, added = SIGNS, 0
    if kind != "rademacher":
        stream = as_stream(3).branch("wild")
        multipliers, added = MULTIPLIERS[kind](stream, row["n_units"], 0, 299), 1

    def p(null):
        return refitted_p(multipliers, null, added=added, **options)

    assert row["n_resamples"] == len(multipliers)
    assert row["p_value"] == pytest.approx(p(1.8))
    for name, step, open_for in [("conf_low", -1, "less"), ("conf_high", 1, "greater")]:
        if alternative == open_for:
            assert row[name] == step * math.inf
        else:
            assert p(row[name] - step * 1e-6) > 0.05 >= p(row[name] + step * 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("cluster", "se"), [("school", "cluster"), (None, "HC1")])
def test_statistics_match_statsmodels(cluster, se, weights):
    test = tb.wild_test(DATA, MODEL, cluster=cluster, weights=weights, B=199, seed=1)
    fit = statsmodels_fit(DATA.with_columns(cluster_draw="school"), MODEL, weights, se)
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues])
    assert_allclose(test.select("estimate", "std_error", "statistic"), expected)


@pytest.mark.parametrize("case", json.loads(PEER.read_text()))
def test_agrees_with_wildboottest(case):
    row = tb.wild_test(
        tb.load_vietnam().filter(pl.col("commune") <= case["communes"]),
        "lnrlfood ~ lntotal + hhsize + age",
        case["term"],
        cluster="commune",
        null=case["null"],
        multipliers=case["multipliers"],
        seed=1,
    ).row(0, named=True)
    p = case["p_value"]
    noise = 0 if "enumerated" in row["method"] else 4 * (p * (1 - p) / 9999) ** 0.5
    assert row["statistic"] == pytest.approx(case["statistic"])
    assert row["p_value"] == pytest.approx(p, abs=noise + row["p_is_bound"] / 9999)


@pytest.mark.parametrize(
    ("schools", "B", "method", "resamples"),
    [
        (11, 9999, "webb", 9999),
        (12, 4096, "rademacher, enumerated", 4096),
        (12, 4095, "rademacher", 4095),
    ],
)
def test_multipliers_suit_the_clusters(schools, B, method, resamples):
    test = tb.wild_test(sample(5 * schools), MODEL, "x", cluster="school", B=B, seed=1)
    expected = f"wild_test ({method}, clustered)", resamples
    assert test.select("method", "n_resamples").row(0) == expected


def test_a_term_depends_on_the_seed_alone():
    data, options = sample(400), {"B": 4999, "seed": 1}
    every = tb.wild_test(data, MODEL, null={"z": -1}, n_jobs=1, **options)
    one = tb.wild_test(data, MODEL, "z", null=-1, n_jobs=2, **options)
    assert one.row(0) == every.row(2)


def test_unusable_rows_take_their_clusters_with_them():
    data = DATA.with_columns(
        w=pl.col("w") * (pl.col("school") != 2),
        x=pl.when(pl.col("school") != 5).then("x"),
    )
    options = {"cluster": "school", "weights": "w", "multipliers": "rademacher"}
    with pytest.warns(tb.TidybootWarning, match="missing"):
        test = tb.wild_test(data, MODEL, **options)
    rest = DATA.filter(~pl.col("school").is_in([2, 5]))
    assert test.equals(tb.wild_test(rest, MODEL, **options))


def test_multipliers_of_many_rows_are_not_held_at_once():
    data, B = sample(20_000), 999
    tracemalloc.start()
    tb.wild_test(data, "y ~ x", "x", B=B, seed=1, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.height * B * 8 / 4


@pytest.mark.parametrize(
    ("schools", "options", "advice", "mended"),
    [
        (8, {"B": 10}, "Raise `B`", {"B": 999}),
        (5, {"multipliers": "rademacher"}, "'webb'", {"multipliers": "webb"}),
        (2, {}, "Lower `level`", {"level": 0.5}),
    ],
)
def test_an_infinite_interval_is_explained(schools, options, advice, mended):
    data, shared = sample(5 * schools), {"cluster": "school", "seed": 1}
    with pytest.warns(tb.TidybootWarning, match=advice):
        test = tb.wild_test(data, "y ~ 1", **shared, **options)
    assert test.select("conf_low", "conf_high").row(0) == (-math.inf, math.inf)
    assert math.isfinite(tb.wild_test(data, "y ~ 1", **shared, **mended)["conf_low"][0])


def test_a_term_that_rests_on_one_cluster_is_named():
    def run(treated, terms):
        data = DATA.with_columns(d=(pl.col("school") < treated).cast(float))
        return tb.wild_test(data, "y ~ x + d", terms, cluster="school", B=999, seed=1)

    with pytest.warns(tb.TidybootWarning, match="of 'd' rests on a single cluster"):
        run(1, None)
    run(1, "x")
    run(4, None)


def test_a_term_without_a_standard_error_has_no_test():
    with pytest.warns(tb.TidybootWarning, match="standard error .* is 0"):
        test = tb.wild_test(DATA, "y ~ C(school)", cluster="school", seed=1)
    assert test["p_value"].count() == test["conf_low"].count() == 0
    tb.wild_test(DATA, "y ~ x + C(school)", "x", cluster="school", B=999, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "X"}, "Did you mean 'x'"),
        ({"terms": []}, "empty"),
        ({"terms": "x", "null": {"z": 1}}, "`null` names 'z'"),
        ({"multipliers": "normal"}, "'webb'"),
        ({"alternative": "up"}, "'greater'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tb.InputError, match=message):
        tb.wild_test(DATA, MODEL, **options)


def test_the_table_prints_its_settings_once():
    test = tb.wild_test(sample(), MODEL, "x", null=1, alternative="greater", B=999)
    header, _, row, footnote, record = str(test).splitlines()
    assert record == f"seed: {test['seed'][0]}"
    assert header.split()[-3:] == ["p_value", "conf_low", "conf_high"]
    assert row.split()[4::2] == ["<0.001", "inf"]
    assert footnote.endswith("null_value: 1, alternative: greater")


def test_an_interval_spans_a_gap_unless_the_null_lies_in_it():
    def p_value(t):
        return 1.0 if abs(t) < 2 else 0.1 if 4.2 < t < 5.2 else 0.0

    assert invert(p_value, 0.95, 1) == pytest.approx((-2, 5.2, False))
    assert invert(p_value, 0.95, 3) == pytest.approx((-2, 2, True))


def test_a_rejected_null_is_outside_the_interval_even_in_a_gap():
    rng = np.random.default_rng(19)
    x = rng.lognormal(size=30)
    data = pl.DataFrame({"x": x, "y": x * rng.normal(size=30)})
    whole = tb.wild_test(data, "y ~ x", "x", null=100, B=199, seed=1)
    with pytest.warns(tb.TidybootWarning, match="do not form one interval"):
        cut = tb.wild_test(data, "y ~ x", "x", B=199, seed=1)
    assert cut["p_value"][0] <= 0.05
    assert whole["conf_low"][0] < 0 < whole["conf_high"][0]
    assert not cut["conf_low"][0] <= 0 <= cut["conf_high"][0]


def test_compare_methods_shows_the_same_test():
    options = {"cluster": "school", "B": 499, "level": 0.9, "seed": 2}
    table = tb.compare_methods(DATA, MODEL, methods=["cluster", "wild_test"], **options)
    shared = "term", "p_value", "conf_low", "conf_high", "n_resamples"
    rows = table.filter(interval="inverted").select(shared)
    assert rows.equals(tb.wild_test(DATA, MODEL, **options).select(shared))


def schools(rng):
    school = np.repeat(np.arange(8), 10)
    x, error = rng.normal(size=(2, 8))[:, school] + rng.normal(size=(2, 80))
    return pl.DataFrame({"school": school, "x": x, "y": error})


@pytest.mark.slow
def test_a_true_null_is_rejected_one_time_in_twenty():
    study = tb.coverage_study(
        schools,
        formula="y ~ x",
        truth={"x": 0},
        cluster="school",
        methods=["OLS", "wild_test"],
        n_datasets=300,
        B=99,
        seed=1,
        n_jobs=1,
    )
    ignoring_schools, wild = 1 - study["coverage"]
    assert ignoring_schools > 0.2
    assert 0.025 < wild < 0.085


@pytest.mark.parametrize("options", [{"model": "lad"}, {"strata": "school"}])
def test_a_study_refuses_what_the_test_cannot_do(options):
    with pytest.raises(tb.InputError, match="'wild_test' needs"):
        tb.coverage_study(
            schools, formula="y ~ x", truth={"x": 0}, methods="wild_test", **options
        )
