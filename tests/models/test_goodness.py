"""R squared and sigma with absorbed effects and instruments, against brute force."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import tidyboot as tb

pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
RNG = np.random.default_rng(2)
UNIT, YEAR = np.divmod(np.arange(300), 6)
Z, NOISE = RNG.normal(size=(2, 300))
DATA = pl.DataFrame(
    {
        "unit": UNIT,
        "year": YEAR,
        "z": Z,
        "x": Z + NOISE / 2,
        "y": 50 + Z + NOISE + UNIT / 20 + YEAR / 3 + RNG.normal(size=300),
        "w": RNG.uniform(1, 3, 300),
    }
)
MEASURES = pl.col("term").is_in(["r_squared", "adj_r_squared", "sigma"])
MODELS = [("x", "unit + year"), ("x", "unit"), ("[x ~ z]", ""), ("[x ~ z]", "unit")]


def brute_force(rows, term, effects):
    """Fit with a dummy for each level; each copy of a cluster is its own unit."""
    y, w = rows["y"].to_numpy(), rows["w"].to_numpy()
    if "cluster_draw" in rows.columns:
        rows = rows.with_columns(unit="cluster_draw")
    dummies = [rows[name].to_dummies() for name in effects.split(" + ") if name]
    X, Z = (
        np.column_stack([np.ones(len(y)), rows[name], *dummies]) * np.sqrt(w)[:, None]
        for name in ("x", "x" if term == "x" else "z")
    )
    first = Z @ np.linalg.lstsq(Z, X)[0]
    slopes, _, rank, _ = np.linalg.lstsq(first, y * np.sqrt(w), rcond=1e-9)
    residual = np.square(y * np.sqrt(w) - X @ slopes).sum()
    left, df = residual / (w @ (y - np.average(y, weights=w)) ** 2), len(y) - rank
    return [1 - left, 1 - left * (len(y) - 1) / df, np.sqrt(residual / df)]


def check(resamples, term, effects, **options):
    formula = f"y ~ {term}" + f" | {effects}" * bool(effects)
    fits = tb.fit_each(resamples, formula, weights="w", glance=True, **options)
    ours = fits.filter(MEASURES)["estimate"].to_numpy().reshape(-1, 3)
    parts = resamples.partition_by("resample")
    assert_allclose(ours, [brute_force(rows, term, effects) for rows in parts])
    return fits.filter(MEASURES)[:3]


@pytest.mark.parametrize(("term", "effects"), MODELS)
@pytest.mark.parametrize(
    ("cluster", "se"), [(None, "classical"), (None, "HC1"), ("unit", "cluster")]
)
def test_measures_are_those_of_a_fit_with_dummies(term, effects, cluster, se):
    boots = tb.bootstrap(DATA, 3, cluster=cluster, seed=1)
    first = check(boots, term, effects, se=se, jackknife=False)
    assert_allclose(first["original_estimate"], brute_force(DATA, term, effects))
    edited = pl.DataFrame(boots.to_dict()).with_columns(pl.col("y") ** 2)
    edited = edited.with_columns(unit="cluster_draw" if cluster else "unit")
    check(edited, term, effects, se=se, jackknife=False, data=DATA)


@pytest.mark.parametrize("method", ["residual", "wild"])
def test_new_errors_change_the_total_too(method):
    formula = "y ~ x | unit + year"
    boots = tb.bootstrap(DATA, 3, method=method, formula=formula, weights="w", seed=1)
    check(boots, "x", "unit + year")


@pytest.mark.parametrize(("term", "effects"), MODELS)
def test_the_jackknife_of_clusters(term, effects):
    data = DATA[:72]
    first = check(tb.bootstrap(data, 2, cluster="unit", seed=1), term, effects)
    rests = [data.filter(pl.col("unit") != unit) for unit in range(12)]
    left_out = np.array([brute_force(rest, term, effects) for rest in rests])
    gaps = left_out.mean(axis=0) - left_out
    acceleration = (gaps**3).sum(axis=0) / (6 * (gaps**2).sum(axis=0) ** 1.5)
    assert_allclose(first["acceleration"], acceleration, rtol=1e-6)


def test_bayesian_weights():
    boots = tb.bootstrap(DATA, 3, method="bayesian", seed=1)
    ours, right = (
        tb.fit_each(boots, formula, glance=True).filter(MEASURES)["estimate"]
        for formula in ("y ~ x | unit + year", "y ~ x + C(unit) + C(year)")
    )
    assert_allclose(ours, right)
