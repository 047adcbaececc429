"""The estimated block length, and the warning that the default is too short."""

import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import tidyboot as tb
from tidyboot.resampling.block_length import Dependence

pytestmark = pytest.mark.filterwarnings("error::tidyboot.TidybootWarning")

ARCH = json.loads(
    (Path(__file__).parents[1] / "reference" / "block_length.json").read_text()
)
N, DEFAULT = 600, 9
TIME = np.arange(N)


def ar1(seed, rho=0.9, n=N):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=n))


def chosen(data, formula=None, kind="circular"):
    method = tb.Block(kind, "auto")
    boots = tb.bootstrap(data, 2, method=method, formula=formula, seed=1)
    label = tb.map_each(boots, rows=pl.len())["method"][0]
    return int(re.fullmatch(r"block \((?:\w+, )?auto, length (\d+)\)", label)[1])


def blocks(data, **options):
    return tb.bootstrap(data, 20, method="block", seed=1, **options)


@pytest.mark.parametrize("kind", ["circular", "moving", "stationary"])
@pytest.mark.parametrize("case", ARCH, ids=lambda case: case["name"])
def test_the_length_is_that_of_arch_or_else_the_default(case, kind):
    y, expected = np.array(case["values"]), case.get(kind, case["circular"])
    assert Dependence(y).block_length(kind) == pytest.approx(expected, rel=1e-9)
    length = math.ceil(max(expected, len(y) ** (1 / 3)))
    assert chosen({"y": y}, kind=kind) == chosen({"y": y}, "y ~ 1", kind) == length


def test_the_length_is_never_below_the_default():
    assert Dependence(y := ar1(1, 0)).block_length("circular") < DEFAULT - 1
    assert chosen({"y": y}) == DEFAULT


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | g", "y ~ [x ~ z]"])
def test_a_formula_gives_the_length_of_its_influence_series(formula):
    z, g = ar1(1) + 3, TIME % 5
    x = z + ar1(2, 0.5)
    y = 2 * x + ar1(3, 0.8) + g * ("|" in formula)
    others = np.eye(5)[g] if "|" in formula else np.ones((N, 1))
    X, Z = (np.column_stack([v, others]) for v in (x, z if "z" in formula else x))
    weights = np.linalg.solve(Z.T @ X, Z.T)
    influence = (weights * (y - X @ weights @ y))[: 1 if "|" in formula else 2]
    expected = chosen({f"term{j}": each for j, each in enumerate(influence)})
    assert chosen({"x": x, "y": y, "z": z, "g": g}, formula) == expected > DEFAULT


def test_binary_and_binomial_responses_show_their_dependence():
    wins = np.random.default_rng(1).binomial(9, 1 / (1 + np.exp(-ar1(1))))
    data = {"wins": wins, "losses": 9 - wins, "won": wins > 4, "x": ar1(2, 0)}
    assert chosen(data, "won ~ x") > 2 * DEFAULT
    assert chosen(data, "cbind(wins, losses) ~ x") > 2 * DEFAULT


def test_columns_that_only_count_time_do_not_decide_the_length():
    day = pl.Series(np.datetime64("2020-01-01") + TIME)
    clocks = {
        "t": TIME,
        "countdown": -TIME / 7,
        "date": day,
        "year": day.dt.year(),
        "month": day.dt.month(),
        "day": day.dt.day(),
        "weekend": day.dt.weekday() > 5,
        "wave": np.sin(2 * np.pi * TIME / 52),
        "after": TIME > 200,
        "constant": np.full(N, 0.1),
        "empty": np.full(N, np.nan),
        "text": ["a"] * N,
    }
    assert chosen({"y": ar1(1, 0), **clocks}) == DEFAULT
    assert chosen({"y": ar1(1), **clocks}) == chosen({"y": ar1(1)}) > 2 * DEFAULT
    with pytest.raises(ValueError, match=r"tb\.Block\(length=10\)"):
        chosen(clocks)
    tb.bootstrap(clocks, 2, method=tb.Block(length=10))


def test_a_missing_value_keeps_its_place():
    y = np.where(np.random.default_rng(1).random(N) < 0.2, np.nan, ar1(1) + 50)
    filled = np.where(np.isnan(y), np.nanmean(y), y)
    assert chosen({"y": y, "t": TIME}) == chosen({"y": filled}) > 2 * DEFAULT


def test_auto_draws_as_its_length_does_and_survives_a_pickle():
    data = {"y": ar1(1), "x": ar1(2)}
    options = {"B": 3, "formula": "y ~ x", "seed": 1}
    lazy = tb.bootstrap(data, method=tb.Block(length="auto"), lazy=True, **options)
    fixed = tb.bootstrap(data, method=tb.Block(length=chosen(data, "y ~ x")), **options)
    assert pickle.loads(pickle.dumps(lazy)).collect().equals(fixed)


def test_other_text_is_not_a_length():
    with pytest.raises(ValueError, match="auto"):
        tb.Block(length="automatic")


@pytest.mark.parametrize("kind", ["circular", "stationary"])
@pytest.mark.parametrize(
    ("formula", "fit"),
    [
        ("y ~ 1", tb.fit_each),
        (None, lambda boots: tb.fit_each(boots, "y ~ 1")),
        (None, lambda boots: tb.map_each(boots, pl.mean("y"))),
    ],
)
def test_the_warning_is_given_once_and_its_advice_works(formula, fit, kind):
    def std_error(method):
        boots = tb.bootstrap({"y": ar1(1)}, 400, method=method, formula=formula, seed=1)
        return fit(boots)["estimate"].std()

    with pytest.warns(tb.TidybootWarning, match="call for blocks") as caught:
        short = std_error(tb.Block(kind))
    (warning,) = caught
    advised = eval(re.search(r"method=(.*?\))", str(warning.message))[1])
    assert advised == tb.Block(kind, chosen({"y": ar1(1)}, kind=kind))
    assert std_error(advised) > short


def test_only_what_is_fitted_is_warned_of():
    x = ar1(1, 0.98)
    boots = blocks({"x": x, "y": x + ar1(2, 0), "noise": ar1(3, 0), "t": TIME})
    tb.fit_each(boots, "y ~ x + t")
    tb.map_each(boots, pl.mean("noise"))
    with pytest.warns(tb.TidybootWarning, match="call for blocks"):
        tb.fit_each(boots, "y ~ noise")


def test_differences_between_groups_are_not_dependence():
    era = TIME // 200
    boots = blocks({"y": 5 * era + ar1(1, 0), "z": ar1(1, 0.95), "era": era})
    tb.fit_each(boots, "y ~ 1", by="era")
    tb.map_each(boots, pl.mean("y"), by="era")
    with pytest.warns(tb.TidybootWarning, match="call for blocks"):
        tb.fit_each(boots, "z ~ 1", by="era")


def test_the_curve_of_a_link_is_not_dependence():
    rng, t = np.random.default_rng(1), TIME / N
    data = {
        "t": t,
        "count": rng.poisson(np.exp(3 + 5 * t)),
        "won": rng.random(N) < 1 / (1 + np.exp(5 - 10 * t)),
    }
    tb.fit_each(blocks(data), "count ~ t", model="poisson")
    tb.fit_each(blocks(data, formula="count ~ t"), model="poisson")
    with pytest.warns(tb.TidybootWarning, match="call for blocks"):
        tb.fit_each(blocks(data, formula="count ~ t"))
    tb.fit_each(blocks(data, formula="won ~ t"), model="logit")


@pytest.mark.parametrize("n", [30, 100])
def test_weak_dependence_is_not_warned_of(n):
    for seed in range(0, 200, 5):
        data = {name: ar1(seed + j, 0.3, n) for j, name in enumerate("yabcd")}
        blocks(data, formula="y ~ a + b + c + d", lazy=True)
