"""Simulated nulls against exact distributions, and what they refuse."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_numbers, plain, sample
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

B = 20_000
DATA = sample(120).with_columns(hit=pl.col("z") > 0.3, d=pl.col("x") + 0.1)
y, g = pl.col("y"), pl.col("g")
GAP = y.filter(g == "a").mean() - y.filter(g == "b").mean()


def summary_of(data, null, statistic, alternative=None, B=B, **options):
    samples = tb.simulate_null(data, null, B, seed=1, lazy=True, **options)
    verb = tb.fit_each if isinstance(statistic, str) else tb.map_each
    tail = {"alternative": alternative} if alternative else {}
    return tb.summarize_terms(verb(samples, statistic), **tail)


def assert_p(summary, exact):
    assert abs(summary["p_value"].item() - exact) < 4 * np.sqrt(2 * exact / B)


@pytest.mark.parametrize(
    ("events", "n", "share", "alternative"),
    [(16, 25, 0.5, "greater"), (3, 62, 0.1, "less"), (0, 30, 0.1, "less")],
)
@pytest.mark.parametrize("kind", [int, bool, float])
def test_one_proportion_is_the_binomial_test(events, n, share, alternative, kind):
    data = {"won": (np.arange(n) < events).astype(kind)}
    summary = summary_of(
        data, tb.Proportions("won", share), pl.mean("won"), alternative
    )
    assert_p(summary, stats.binomtest(events, n, share, alternative).pvalue)
    assert summary["estimate"].item() == events / n


def test_one_of_two_labels_is_enough():
    data = {"vote": ["yes", "no"], "n": [16, 9]}
    null, share = tb.Proportions("vote", {"yes": 0.5}), (pl.col("vote") == "yes").mean()
    assert_p(summary_of(data, null, share, "greater", frequency="n"), 0.114761)


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum([*"ABC"])])
@pytest.mark.parametrize("counts", [(7, 3, 2), (6, 6, 0)])
def test_goodness_of_fit_is_the_exact_multinomial_test(counts, dtype):
    shares = np.array([0.25, 0.45, 0.3])
    data = pl.DataFrame({"k": pl.Series([*"ABC"], dtype=dtype), "n": counts})
    null = tb.Proportions("k", dict(zip("ABC", shares, strict=True)))
    summary = summary_of(data, null, tb.chi_square("k"), frequency="n")
    observed = stats.chisquare(counts, 12 * shares).statistic
    tables = [t for t in itertools.product(range(13), repeat=3) if sum(t) == 12]
    is_extreme = (
        stats.chisquare(tables, 12 * shares, axis=1).statistic > observed - 1e-9
    )
    assert_allclose(summary["estimate"], observed)
    assert_p(summary, stats.multinomial.pmf(tables, 12, shares)[is_extreme].sum())


def test_many_labels_are_drawn_in_their_shares():
    shares = np.arange(1, 21) / 210
    null = tb.Proportions("k", dict(enumerate(shares)))
    samples = tb.simulate_null({"k": np.arange(200) % 20}, null, 500, seed=1)
    assert stats.chisquare(np.bincount(samples["k"]), shares * 100_000).pvalue > 0.001


def test_a_two_way_table_has_pearsons_statistic_and_its_exact_p_value():
    relapsed = [10, 18, 20]
    data = {
        "drug": np.repeat([*"abc"], 24),
        "relapse": np.concatenate([np.arange(24) < k for k in relapsed]),
    }
    perms = tb.permute(data, "drug", B, seed=1, lazy=True)
    summary = tb.summarize_terms(tb.map_each(perms, tb.chi_square("drug", "relapse")))
    tables = np.array(
        [t for t in itertools.product(range(25), repeat=3) if sum(t) == 48]
    )
    is_extreme = ((tables - 16) ** 2).sum(axis=1) * (1 / 16 + 1 / 8) >= 10.5
    chances = stats.multivariate_hypergeom.pmf(tables, [24] * 3, 48)
    assert_allclose(summary["estimate"], 10.5)
    assert_p(summary, chances[is_extreme].sum())


def test_chi_square_of_each_resample_is_scipys():
    data = DATA.with_columns(pl.when(pl.col("x") < 1.5).then("g"))
    boots = tb.bootstrap(data, 5, seed=1)
    fits = tb.map_each(boots, x2=tb.chi_square("g", "hit"))
    for rows, ours in zip(
        plain(boots).partition_by("resample"), fits["estimate"], strict=True
    ):
        table = pd.crosstab(rows["g"].to_pandas(), rows["hit"].to_pandas())
        assert_allclose(ours, stats.chi2_contingency(table, correction=False).statistic)


@pytest.mark.parametrize(("about", "cluster"), [(0, None), (0.3, None), (0, "school")])
def test_sign_flips_match_complete_enumeration(about, cluster):
    data = DATA.head(50 if cluster else 12)
    gaps = (data["d"] - about).to_numpy().reshape(10 if cluster else 12, -1).sum(axis=1)
    sums = np.array([*itertools.product([1, -1], repeat=len(gaps))]) @ gaps
    for statistic in pl.mean("d"), "d ~ 1":
        null = tb.Symmetric("d", about)
        summary = summary_of(data, null, statistic, "greater", cluster=cluster)
        assert_p(summary, np.mean(sums >= sums[0] - 1e-12))


@pytest.mark.parametrize("kind", ["mean", "median"])
def test_a_shifted_test_matches_scipys_monte_carlo_test(kind):
    values, average = DATA["y"].to_numpy(), getattr(np, kind)
    shifted, rng = values - average(values) + 9.9, np.random.default_rng(2)
    theirs = stats.monte_carlo_test(
        values, lambda size: rng.choice(shifted, size), average, n_resamples=B
    )
    ours = summary_of(DATA, tb.Centered("y", **{kind: 9.9}), getattr(y, kind)())
    assert abs(ours["p_value"].item() - theirs.pvalue) < 0.03
    assert ours["estimate"].item() == pytest.approx(theirs.statistic)


def test_equal_means_keep_each_groups_size_and_spread():
    data = DATA.filter(g != "c").with_columns(
        y * pl.when(g == "a").then(1.08).otherwise(1)
    )
    null = tb.Centered("y", by="g")
    groups = (
        tb.simulate_null(data, null, 500, seed=1)
        .group_by("g")
        .agg(n=pl.len(), mean=y.mean(), sd=y.std())
        .sort("g")
    )
    a, b = (data.filter(g=k)["y"] for k in "ab")
    assert groups["n"].to_list() == [20_000, 20_000]
    assert_allclose(groups["mean"], data["y"].mean(), atol=0.05)
    assert_allclose(groups["sd"], [a.std(ddof=0), b.std(ddof=0)], rtol=0.02)
    welch = stats.ttest_ind(a, b, equal_var=False).pvalue
    for statistic in GAP, "y ~ g":
        assert abs(summary_of(data, null, statistic)["p_value"].item() - welch) < 0.03


@pytest.mark.parametrize(
    ("null", "statistic", "options"),
    [
        (tb.Centered("y", mean=10), y.median(), {}),
        (tb.Centered("y", median=10), y.mean(), {}),
        (tb.Centered("y", mean=10), y.std(), {}),
        (tb.Centered("y", mean=10), pl.corr("x", "y") ** 2, {}),
        (tb.Centered("y", mean=10), lambda rows: rows.filter(g="a")["y"].mean(), {}),
        (tb.Centered("y", mean=10), y.mean(), {"weights": "w"}),
        (tb.Centered("y", mean=10), y.mean(), {"by": "g"}),
        (tb.Centered("y", mean=10), "y ~ x", {}),
        (tb.Centered("y", by="g"), y.mean(), {}),
        (tb.Centered("y", by="g"), "y ~ g + x", {}),
        (tb.Centered("y", by="g"), "y ~ 0 + g", {}),
    ],
)
def test_a_statistic_that_the_null_does_not_decide_is_refused(null, statistic, options):
    verb = tb.fit_each if isinstance(statistic, str) else tb.map_each
    with pytest.raises(tb.InputError, match="does not test the null hypothesis"):
        verb(tb.simulate_null(DATA, null, 99, seed=1), statistic, **options)


def test_what_the_refusal_advises_is_accepted():
    samples = tb.simulate_null(DATA, tb.Centered("y", mean=10, by="g"), 99, seed=1)
    assert tb.map_each(samples, y.mean(), by="g").height == 3 * 99
    with pytest.warns(tb.TidybootWarning, match="'sd' does not test.*left out"):
        assert set(tb.map_each(samples, y.mean(), sd=y.std())["term"]) == {"y"}
    samples = tb.simulate_null(DATA, tb.Centered("y", median=10), 99, seed=1)
    assert tb.fit_each(samples, "y ~ 1", model="lad").height == 99


def test_a_small_test_of_a_bare_mean_is_told_to_use_t():
    small, null = DATA.head(12), tb.Centered("y", mean=10)
    assert "Use a t statistic" in " ".join(
        str(summary_of(small, null, y.mean())).split()
    )
    assert "too often" not in str(summary_of(small, null, (y.mean() - 10) / y.std()))
    assert "too often" not in str(summary_of(DATA, null, y.mean()))


def test_a_shifted_median_is_told_of_a_test_that_agrees_with_the_sign_test():
    assert "use tb.bootstrap" in " ".join(
        str(summary_of(DATA, tb.Centered("y", median=9.7), y.median(), B=99)).split()
    )
    fits = tb.map_each(tb.bootstrap(DATA, B, seed=1, lazy=True), y.median())
    above = int((DATA["y"] > 9.7).sum())
    mid_p = 2 * min(
        stats.binom.cdf([above - 1, above], 120, 0.5).mean(),
        stats.binom.sf([above - 1, above], 120, 0.5).mean(),
    )
    assert tb.summarize_terms(fits, null=9.7)["p_value"].item() == pytest.approx(
        mid_p, abs=0.04
    )


def fair_coin(data, rng):
    return data.with_columns(hit=rng.random(data.height) < 0.5)


def test_a_function_can_be_the_null():
    data = pl.DataFrame({"hit": np.arange(40) < 28})
    summary = summary_of(data, fair_coin, pl.mean("hit"), B=3000)
    assert abs(summary["p_value"].item() - 0.0166) < 0.012
    assert "fair_coin" in summary["null_hypothesis"].item()


NULLS = {
    "share": (tb.Proportions("hit", 0.4), pl.mean("hit"), {}),
    "labels": (
        tb.Proportions("g", {"a": 0.3, "b": 0.3, "c": 0.4}),
        tb.chi_square("g"),
        {},
    ),
    "mean": (tb.Centered("y", mean=10), y.mean(), {"strata": "region"}),
    "groups": (tb.Centered("y", by="g"), GAP, {}),
    "signs": (tb.Symmetric("d"), pl.median("d"), {"cluster": "school"}),
    "function": (fair_coin, pl.mean("hit"), {}),
}


@pytest.mark.parametrize("name", NULLS)
def test_every_route_gives_the_same_fits(name):
    null, statistic, options = NULLS[name]
    eager, lazy = (
        tb.simulate_null(DATA, null, 60, seed=1, lazy=lazy, **options)
        for lazy in (False, True)
    )
    expected = tb.map_each(eager, statistic)
    assert tb.map_each(lazy, statistic).equals(expected)
    assert pickle.loads(pickle.dumps(lazy)).collect().equals(eager)
    eager.write_parquet(parquet := io.BytesIO())
    text = eager.write_csv()
    for saved in (
        pl.read_parquet(parquet.getvalue()),
        pl.read_csv(text.encode()),
        pd.read_csv(io.StringIO(text)),
        pickle.loads(pickle.dumps(eager)),
    ):
        fits = tb.map_each(saved, statistic, data=DATA if name == "function" else None)
        assert_same_numbers(fits, expected, ignore=["resample_set"])
        assert fits["null_hypothesis"][0] == expected["null_hypothesis"][0]


@pytest.mark.parametrize("name", ["mean", "signs"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda rows: rows.filter(pl.col("x") > 0),
        lambda rows: rows.with_columns(y * 2, pl.col("d") + 1),
        lambda rows: rows.with_columns(e=y + pl.col("d")),
    ],
)
def test_edited_samples_are_refused(name, edit):
    null, _, options = NULLS[name]
    edited = edit(tb.simulate_null(DATA, null, 60, seed=1, **options))
    with pytest.raises(tb.InputError, match="then call simulate_null"):
        tb.map_each(edited, lambda rows: rows[null.column].mean())


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        (lambda: tb.Proportions("g", 0.5), {}, r"as in \{'c': 0.5\}"),
        (
            lambda: tb.Proportions("g", {"a": 0.5, "B": 0.5}),
            {},
            "lacks.*Did you mean 'B'",
        ),
        (lambda: tb.Proportions("g", dict.fromkeys("abc", 33)), {}, "add up to 99"),
        (lambda: tb.Proportions("hit", 50), {}, "shares=0.5"),
        (lambda: tb.Proportions("hit", 0.5), {"cluster": "school"}, "tb.Centered"),
        (lambda: tb.Symmetric("d"), {"strata": "g"}, "no use for `strata`"),
        (lambda: tb.Symmetric("g"), {}, "tb.Proportions"),
        (lambda: tb.Centered("y"), {}, "mean=...".replace(".", r"\.")),
        (lambda: tb.Centered("Y", mean=1), {}, "Did you mean 'y'"),
        (lambda: fair_coin, {"cluster": "school"}, "your function"),
        (lambda: 0.5, {}, "tb.Proportions"),
    ],
)
def test_a_null_that_cannot_apply_is_refused(null, options, message):
    with pytest.raises(tb.TidybootError, match=message):
        tb.simulate_null(DATA, null(), **options)


def test_a_null_is_no_method_of_the_bootstrap():
    with pytest.raises(tb.InputError, match="simulate_null"):
        tb.bootstrap(DATA, method=tb.Symmetric("d"))
