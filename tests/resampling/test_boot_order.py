"""`r_seed(order=, skip=)` against the values that reference/boot_order.R made."""

import json
import pickle
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import CRIME, assert_same_numbers
from numpy.testing import assert_allclose

import tidyboot as tb
from tidyboot.resampling import boot_order

R = json.loads((Path(__file__).parents[1] / "reference/boot_order.json").read_text())
BAND = pl.when(state="DC").then(1).otherwise(2 * (pl.col("metro") > 60))
DATA = {"crime": CRIME.select(band=BAND), "cps": tb.load_cps().select("region")}
SEED = tb.r_seed(7, order="boot")


@pytest.mark.parametrize("pin", R["draws"], ids=lambda p: str([*p.values()][:5]))
@pytest.mark.filterwarnings("ignore:.*stratum of one")
def test_the_rows_are_those_of_boot_and_rsample(pin):
    seed = tb.r_seed(7, pin["kind"], order=pin["order"], skip=pin["skip"])
    boots = tb.bootstrap(DATA[pin["data"]], 7, seed=seed, strata=pin["strata"])
    rows = boots["source_row"].to_numpy().reshape(7, -1)
    assert (rows @ np.arange(1, rows.shape[1] + 1)).tolist() == pin["checksums"]


def car_fits(**options):
    boots = tb.bootstrap(CRIME, 999, seed=SEED, lazy=True)
    boots = pickle.loads(pickle.dumps(boots))
    return tb.fit_each(boots, "violent ~ poverty + single", **options)


def test_the_standard_errors_are_those_of_car_and_bca_is_only_near():
    summary = tb.summarize_terms(car_fits(), interval="bca", level=0.95)
    assert_allclose(summary["boot_se"], R["car_se"], rtol=1e-9)
    poverty = summary.row(1, named=True)
    limits = poverty["conf_low"], poverty["conf_high"]
    assert_allclose(limits, R["car_bca_poverty"], atol=poverty["boot_se"] / 2)


def test_little_memory_and_workers_change_nothing(monkeypatch):
    expected = car_fits()
    monkeypatch.setattr(boot_order, "_BYTES_IN_A_WINDOW", 51 * 150)
    assert_same_numbers(car_fits(n_jobs=2), expected)
    plan = tb.bootstrap(CRIME, 999, seed=SEED, lazy=True)._plan
    sent = pickle.loads(pickle.dumps(plan))
    assert sent.rows(140, 700).frame.equals(plan.rows(140, 700).frame)


def test_strata_that_r_may_sort_otherwise_need_an_order():
    data = pl.DataFrame({"g": ["a", "B"] * 10, "number": [0, 1] * 10})
    with pytest.raises(tb.InputError, match=r"language settings.*pl\.Enum"):
        tb.bootstrap(data, 5, seed=SEED, strata="g")
    data = data.with_columns(pl.col("g").cast(pl.Enum(["a", "B"])))
    a, b = (tb.bootstrap(data, 5, seed=SEED, strata=name) for name in data.columns)
    assert a.equals(b)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tb.r_seed(1, order="rsample"), "'modelr' also matches rsample"),
        (lambda: tb.r_seed(1, skip=-1), "`skip`"),
        (lambda: tb.bootstrap(CRIME, seed=SEED, cluster="state"), "integer as `seed`"),
        (lambda: tb.bootstrap(CRIME, seed=SEED, method="block"), "integer as `seed`"),
        (
            lambda: tb.bootstrap(tb.load_cps(), seed=SEED, strata=["smsa", "region"]),
            "one column of strata",
        ),
    ],
)
def test_what_r_does_not_draw_is_refused(call, words):
    with pytest.raises(tb.InputError, match=words):
        call()
