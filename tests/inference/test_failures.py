"""Statistics that the bootstrap cannot follow, and infinite estimates."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, binomtest

import tidyboot as tb

X = pl.col("x")
WON = {"x": [1] * 18 + [0] * 2}
ODDS = X.sum() / (1 - X).sum()


def summary(data, statistic, **options):
    """Return the table, and each line of the warnings that came with it."""
    fits = tb.map_each(tb.bootstrap(data, 999, seed=1), s=statistic)
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = tb.summarize_terms(fits, **options)
    return table, [line for w in caught for line in str(w.message).splitlines()]


@pytest.mark.parametrize(
    "statistic", [X.max(), X.min(), X.max() - X.min(), X.quantile(0.999), np.ptp]
)
def test_an_extreme_gets_one_warning(statistic):
    (line,) = summary(np.random.default_rng(1).uniform(size=100), statistic)[1]
    assert "like an extreme" in line


@pytest.mark.parametrize("statistic", [X.quantile(0.9), X.std()])
def test_what_is_advised_for_an_extreme_gets_no_warning(statistic):
    assert not summary(np.random.default_rng(1).uniform(size=100), statistic)[1]


@pytest.mark.parametrize(
    ("x", "statistic"),
    [
        ([0] * 53 + [*range(1, 48)], X.median()),
        ([1] * 22 + [2] * 19, X.median()),
        ([0] * 49 + [1], X.sum()),
        (np.linspace(-1, 1, 50), X.mean()),
        (np.r_[np.linspace(-1.1, -1, 25), np.linspace(1, 1.1, 26)], X.median()),
        (np.linspace(-1, 1, 50), X.mean() + 3 * X.mean().sign() + 1),
    ],
)
def test_ties_small_counts_and_two_plain_modes_are_not_failures(x, statistic):
    assert not summary(x, statistic)[1]


def test_a_sign_that_flips_is_warned_of_and_the_advice_fixes_it():
    a, b, c = np.random.default_rng(1).normal(size=(3, 80))
    data = pl.DataFrame({"a": a / 3, "b": c + b / 3, "c": c})

    def vector(rows):
        v = np.linalg.eigh(np.cov(rows.select("a", "b", "c").to_numpy().T))[1][:, -1]
        return v * np.sign(v[0])  # As arbitrary as LAPACK's sign, on every machine.

    def aligned(rows):
        v = vector(rows)
        return (v * np.sign(v @ vector(data)))[1]

    (line,) = summary(data, lambda rows: vector(rows)[1])[1]
    assert "v * np.sign(v @ reference)" in line
    table, lines = summary(data, aligned)
    assert not lines
    assert table["boot_se"].item() < 0.03


def test_a_share_with_no_events_gets_one_warning_whose_advice_is_exact():
    data = {"x": [0] * 40}
    (line,) = summary(data, X.mean(), null=0.1)[1]
    assert "1 - 0.025 ** (1 / n)" in line
    assert pytest.approx(binomtest(0, 40).proportion_ci().high) == 1 - 0.025 ** (1 / 40)
    draws = tb.simulate_null(data, tb.Proportions("x", 0.1), 4000, seed=1)
    test = tb.summarize_terms(tb.map_each(draws, X.mean()), alternative="less")
    assert test["p_value"].item() == pytest.approx(binom.cdf(0, 40, 0.1), abs=0.006)


@pytest.mark.parametrize(
    "statistic",
    [
        ODDS,
        ODDS + 0 * X.first(),
        lambda x: np.inf if x.all() else x.sum() / (1 - x).sum(),
    ],
)
def test_infinite_estimates_keep_their_rank(statistic):
    wins = tb.map_each(tb.bootstrap(WON, 999, seed=1), X.sum())["estimate"].to_numpy()
    table, (line,) = summary(WON, statistic, null=30)
    row = table.row(0, named=True)
    assert "are infinite" in line
    assert (row["conf_high"], row["boot_se"], row["bias"]) == (np.inf, np.inf, None)
    assert row["n_resamples"] == 999
    assert row["p_value"] == pytest.approx(2 * np.mean(wins == 20), abs=0.003)


def test_a_derived_term_may_be_infinite_but_zero_over_zero_is_missing():
    boots = tb.bootstrap(WON, 200, seed=1)
    fits = tb.map_each(boots, won=X.sum(), lost=(1 - X).sum())
    won, lost = pl.col("won"), pl.col("lost")
    with pytest.warns(tb.TidybootWarning, match="no value"):
        both = tb.derive_terms(fits, odds=won / lost, one=lost / lost)
    unbeaten = fits.filter(term="lost", estimate=0).height
    assert both.filter(term="odds")["estimate"].is_infinite().sum() == unbeaten > 0
    assert both.filter(term="one")["estimate"].null_count() == unbeaten


def test_an_infinite_original_is_an_error():
    with pytest.raises(tb.FitError, match="infinite on the original"):
        tb.map_each(tb.bootstrap({"x": [1] * 9}, 20, seed=1), ODDS)


@pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
def test_other_verbs_cope_with_infinite_estimates(tmp_path):
    boots = tb.bootstrap(WON, 200, seed=1)
    fits = tb.map_each(boots, odds=ODDS, share=X.mean(), inner=20)
    infinite = fits["estimate"].is_infinite().sum()
    kinds = [
        "basic",
        "normal",
        "se",
        "bca",
        "studentized",
        "simultaneous",
        "calibrated",
    ]
    assert tb.summarize_terms(fits, interval=kinds).height == 14
    fits.write_csv(tmp_path / "fits.csv")
    saved = pl.read_csv(tmp_path / "fits.csv")
    table = tb.summarize_terms(saved, null=0.5, adjust="max-t")
    assert table["conf_high"][0] == np.inf
    assert table["p_adjusted"][0] >= infinite / 201
    plot = tb.plot_distribution(fits)
    assert f"{infinite} of them infinite" in plot.labels.caption
    plot.draw()
    tb.plot_terms(table).draw()
    with pytest.warns(tb.TidybootWarning, match="are infinite"):
        assert tb.joint_test(fits, ["odds", "share"])["p_value"].item() is None


def test_a_permutation_test_counts_infinite_estimates():
    data = {"x": [1, 1, 0, 0, 1, 0, 0, 0], "g": [1] * 4 + [0] * 4}
    treated, others = (X * pl.col("g")).sum(), (X * (1 - pl.col("g"))).sum()
    shuffles = tb.permute(data, "x", 500, seed=1)
    fits = tb.map_each(shuffles, ratio=treated / others, count=treated)
    table = tb.summarize_terms(fits, alternative="greater", adjust="max-t")
    assert fits["estimate"].is_infinite().any()
    assert table["p_value"][0] == table["p_value"][1] <= table["p_adjusted"][0]
