"""Data and independent answers that the tests share."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import tidyboot as tb

CRIME = tb.load_crime()
CRIME_MODEL = "violent ~ poverty + single + metro + white + highschool"
R = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
# These need the independent units, and least squares.
EVIDENCE = ["df_effective", "n_rarest", "serial_correlation", "interval_note"]
# These say how a run was made, which differs between two routes to the same numbers.
RECORD = [
    *("seed", "seed_source", "strata_columns", "cluster_columns", "weight_column"),
    *("fit_formula", "fit_model", "fit_details", "is_smooth", "tidyboot_version"),
    "null_hypothesis",
]
FIT_COLUMNS = ["estimate", "std_error", "statistic", "p_value"]


def sample(n=80, seed=0):
    """Homoskedastic data with a factor, weights, clusters and strata."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    return pl.DataFrame(
        {
            "y": 10 + 2 * x - z + rng.uniform(-2, 2, n),
            "x": x,
            "z": z,
            "g": rng.permutation(np.resize(["a", "b", "c"], n)),
            "w": rng.uniform(0.5, 2, n),
            "school": np.arange(n) // 5,
            "region": np.arange(n) // 20,
        }
    )


def panel(units=36, years=5, seed=0):
    """An unbalanced panel with singletons, where `d` is endogenous and `z` is not."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    x, z, z2, hidden, noise = rng.normal(size=(5, len(unit)))
    effect = rng.normal(size=units)[unit] + year**2 / 8
    d = 2 * z + z2 + hidden + effect
    frame = pl.DataFrame(
        {
            "y": x + 0.1 * d + 2 * effect + hidden + noise * (1 + abs(x)),
            "x": x + effect,
            **{"d": d, "z": z, "z2": z2, "w": rng.uniform(0.5, 2, len(unit))},
            **{"unit": unit, "year": year, "state": unit // 3},
            "firm": rng.integers(8, size=len(unit)),
        }
    )
    return frame.filter((rng.random(len(unit)) < 0.85) & (unit > 1) | (year == 0))


def plain(boots):
    """The same rows, without the plan."""
    return pl.DataFrame(boots.lazy().collect().get_columns())


def each_resample(boots):
    return plain(boots).partition_by("resample", maintain_order=True)


def summary_of(data, formula, B=60, **options):
    return tb.summarize_terms(
        tb.fit_each(tb.bootstrap(data, B, seed=1), formula, **options)
    )


def statsmodels_fit(rows, formula, weights=None, se="classical"):
    frame = rows.to_pandas()
    w = frame[weights] if weights else 1.0
    if "resample_weight" in frame:
        w = w * frame["resample_weight"]
    options = {"cov_type": "nonrobust" if se == "classical" else se, "use_t": True}
    if se == "cluster":
        options["cov_kwds"] = {"groups": frame["cluster_draw"]}
    return smf.wls(formula, frame, weights=w).fit(**options)


def assert_matches(fit_rows, results, rtol=1e-8):
    """Compare one resample's rows of a fits frame with statsmodels results."""
    terms = fit_rows["term"].to_list()
    assert sorted(terms) == sorted(results.params.index)
    expected = [results.params, results.bse, results.tvalues, results.pvalues]
    for column, values in zip(FIT_COLUMNS, expected, strict=True):
        # A tiny p-value magnifies the error of its statistic.
        slack = 100 if column == "p_value" and rtol > 1e-8 else 1
        assert_allclose(
            fit_rows[column], values[terms], rtol=rtol * slack, err_msg=column
        )


def assert_same_numbers(first, second, rtol=1e-8, ignore=()):
    """Check for the same columns, in any order, with equal labels and close numbers.

    A column named in `ignore` may differ, or be missing from either frame, as may
    those of `RECORD`. The design's numbers go with the counts that they come from.
    """
    ignore = [*ignore, *RECORD]
    if {"n_units", "n_strata"}.intersection(ignore):
        ignore += ["df_design", "variance_scale"]
    if "acceleration" in ignore:
        ignore += ["jackknife_se", "jackknife_df", "left_out_estimate"]
    lone = set(first.columns).symmetric_difference(second.columns).difference(ignore)
    assert not lone, f"only one frame has {sorted(lone)}"
    assert first.height == second.height, "the frames differ in height"
    for name in (name for name in first.columns if name not in ignore):
        a, b = first.get_column(name), second.get_column(name)
        if a.dtype.is_numeric() and b.dtype.is_numeric():
            a, b = a.cast(pl.Float64), b.cast(pl.Float64)
            assert_allclose(a, b, rtol=rtol, atol=1e-11, err_msg=name)
        else:
            pairs = zip(a.to_list(), b.to_list(), strict=True)
            changed = [(ours, theirs) for ours, theirs in pairs if ours != theirs]
            assert not changed, f"{name} differs: {changed[0]}"


def assert_within_mc_error(summary, expected_se):
    """Check bootstrap SEs against a closed form, to four Monte Carlo errors."""
    boot_se, mc_error = summary["boot_se", "mc_error"].to_numpy().T
    assert (np.abs(boot_se - np.asarray(expected_se)) < 4 * mc_error).all()
