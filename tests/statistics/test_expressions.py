"""Expressions give the same numbers from counts as polars gives on the rows."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import each_resample, plain, sample
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.weightstats import DescrStatsW

import tidyboot as tb
from tidyboot.inputs.operations import INTERPOLATIONS
from tidyboot.statistics.recognition import recognise

x, y, g, k, w = map(pl.col, "xygkw")
QUANTILES = [
    x.quantile(p, rule) for rule in INTERPOLATIONS for p in (0, 0.1, 0.5, 0.75, 1)
]
RECOGNISED = [
    *(x.sum(), x.mean(), x.count(), x.len(), pl.len(), x.median()),
    *(x.var(), x.var(0), x.std(), x.std(2), pl.cov(x, y), pl.cov(x, y, ddof=0)),
    pl.corr(x, y),
    *QUANTILES,
    x.sum() / y.sum(),
    (x.std() / x.count().sqrt()).log() * 2 - 1,
    x.filter(g == "a").median() / y.filter(g.is_in(["b", "c"])).mean(),
    pl.corr(x.filter(k > 0), y.filter(k > 0)),
    x.filter(k == 3).sum(),
    x.filter(k > 12).var(),
    x.drop_nulls().len(),
    pl.when(k.is_between(1, 2)).then(x).otherwise(y).abs().sqrt().mean(),
    (x > y).mean(),
    x.fill_null(0).dot(k),
]
NOT_RECOGNISED = [
    (x - x.mean()).pow(2).mean(),
    x.filter(x > x.median()).mean(),
    x.mean().over(g).mean(),
    x.diff().mean(),
    x.unique().mean(),
    x.sort().dot(y),
    x.head(5).sum(),
    x.cum_sum().mean(),
    x.fill_null(strategy="forward").mean(),
    k.is_in(pl.col("school").implode()).mean(),
    pl.corr(x, y, method="spearman"),
    pl.corr(x.drop_nulls(), y.drop_nulls()),
    (x * pl.Series(np.arange(40.0))).sum(),
    x.quantile(y.rank().mean() / 100),
    x.mean() > y.mean(),
    x.mean() + y,
    x.mean() + pl.lit(1).sum(),
    x.dot("resample_weight"),
    g.max(),
]


def awkward(kind, n=40, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    b += a
    if kind == "ties":
        a, b = np.round(a) / 10, np.round(b) + 5
    if kind == "far":
        a, b = a + 1e9, b - 1e9
    if kind == "outlier":
        a[0] = 1e12
    if kind == "missing":
        a[rng.random(n) < 0.3], b[rng.random(n) < 0.3] = np.nan, np.nan
    return sample(n, seed).with_columns(
        x=pl.Series(a), y=pl.Series(b, nan_to_null=True), k=pl.Series(np.arange(n) % 16)
    )


def mapped(boots, expressions, **options):
    named = {f"s{j}": each for j, each in enumerate(expressions)}
    with warnings.catch_warnings(action="ignore", category=tb.TidybootWarning):
        return tb.map_each(boots, **named, **options)


def table(fits, column="estimate"):
    return fits[column].to_numpy().reshape(fits["resample"].n_unique(), -1)


def by_polars(boots, expressions):
    rows = plain(boots).with_columns(pl.col(pl.Float64).fill_nan(None))
    named = {f"s{j}": each.cast(pl.Float64) for j, each in enumerate(expressions)}
    values = rows.group_by("resample", maintain_order=True).agg(**named).to_numpy()
    return np.where(np.isfinite(values), values, np.nan)[:, 1:]


def original(data, expression, **options):
    fits = mapped(tb.bootstrap(data, 3, seed=1), [expression], **options)
    return fits["original_estimate"][0]


def test_what_is_recognised():
    data = awkward("ties").with_columns(resample_weight=1.0)
    assert [str(e) for e in RECOGNISED if recognise(e, data) is None] == []
    assert [str(e) for e in NOT_RECOGNISED if recognise(e, data) is not None] == []


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in ("ties", "far", "outlier", "missing")),
        ("missing", {"cluster": "school"}),
        ("far", {"cluster": "school", "strata": "region"}),
        ("ties", {"method": "block"}),
        ("missing", {"method": "smoothed"}),
    ],
)
def test_recognised_expressions_equal_polars_on_the_rows(kind, options):
    with warnings.catch_warnings(action="ignore", category=tb.TidybootWarning):
        boots = tb.bootstrap(awkward(kind), 60, seed=1, **options)
    # polars itself keeps about seven digits of a variance near 1e9.
    tolerance = {"rtol": 1e-5, "atol": 1e-6} if kind == "far" else {"rtol": 1e-9}
    expected = by_polars(boots, RECOGNISED)
    assert_allclose(
        table(mapped(boots, RECOGNISED)), expected, **{"atol": 1e-12} | tolerance
    )


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}])
def test_quantiles_of_many_rows_are_exact(options, monkeypatch):
    boots = tb.bootstrap(awkward("missing", 1500), 40, seed=1, **options)
    wanted = [x.quantile(p, "lower") for p in (0, 0.003, 0.3, 0.5, 0.99, 1)]
    expected = by_polars(boots, wanted)
    assert_array_equal(table(mapped(boots, wanted)), expected)
    monkeypatch.setattr("tidyboot.statistics.quantiles._STANDARD_ERRORS", 0.1)
    assert_array_equal(table(mapped(boots, wanted)), expected)


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}, {"strata": "g"}])
@pytest.mark.parametrize("kind", ["missing", "outlier"])
def test_accelerations_equal_those_of_refitting(kind, options):
    wanted = [x.sum(), x.mean(), x.std(), pl.corr(x, y), x.median(), x.quantile(0.2)]
    boots = tb.bootstrap(awkward(kind), 5, seed=1, **options)
    quick, refitted = mapped(boots, wanted), mapped(boots, [e.first() for e in wanted])
    for column in ("acceleration", "original_estimate", "n_rows", "n_units"):
        assert_allclose(quick[column], refitted[column], rtol=1e-6, atol=1e-9)


def test_constant_resamples_have_no_variance_and_no_correlation():
    data = pl.DataFrame({"x": [0.1, 0.1, 0.7, 0.7, 0.3], "y": [1.0, 2, 4, 3, 9]})
    boots = tb.bootstrap(data, 400, seed=1)
    constant = by_polars(boots, [x.n_unique()])[:, 0] == 1
    sd, r = table(mapped(boots, [x.std(), pl.corr(x, y)])).T
    assert constant.any()
    assert_array_equal(sd == 0, constant)
    assert_array_equal(np.isnan(r), constant)


def test_a_group_that_a_resample_lacks_has_no_sum():
    boots = tb.bootstrap(awkward("ties"), 30, seed=1)
    fits = mapped(boots, [x.sum()], by="k").filter(k=15)
    expected = by_polars(boots, [pl.when((k == 15).any()).then(x.filter(k=15).sum())])
    assert np.isnan(expected).any()
    assert_allclose(fits["estimate"], expected[:, 0], atol=1e-12)


def test_infinite_values_have_a_median_and_the_advice_gives_a_mean():
    data = pl.DataFrame({"x": np.arange(15.0)})
    boots, logs = tb.bootstrap(data, 50, seed=1), x.log()
    expected = by_polars(boots, [logs.median()])
    assert_allclose(table(mapped(boots, [logs.median()])), expected)
    for statistic in (logs.mean(), (x / x).median()):
        with pytest.raises(tb.FitError, match=r"in 1 row.*x.filter\(x.is_finite"):
            tb.map_each(boots, statistic)
    mean = original(data, logs.filter(logs.is_finite()).mean())
    assert_allclose(mean, np.log(np.arange(1, 15)).mean())


def test_each_selected_column_is_a_statistic_with_its_own_rows():
    data = awkward("missing").select("x", "y", "k")
    boots = tb.bootstrap(data, 5, seed=1)
    fits = tb.map_each(boots, pl.all().mean().name.suffix("_mean")).filter(resample=1)
    clean = data.fill_nan(None)
    assert fits["term"].to_list() == ["x_mean", "y_mean", "k_mean"]
    assert_allclose(fits["original_estimate"], clean.mean().row(0))
    assert tuple(fits["n_rows"]) == clean.count().row(0)
    shares = (pl.all() / pl.sum_horizontal(pl.all())).mean()
    fits = tb.map_each(boots, shares).filter(resample=1)
    assert_allclose(fits["original_estimate"], clean.select(shares).row(0))


WEIGHTED = [x.sum(), x.count(), x.mean(), x.var(), x.var(0), pl.corr(x, y), x.median()]
WEIGHTED += [x.quantile(0.3, "lower"), x.quantile(0.3, "higher")]


def by_numpy(rows, weights):
    a, b = rows["x"].to_numpy(), rows["y"].to_numpy()
    has, both = ~np.isnan(a), ~np.isnan(a + b)
    described, rank = DescrStatsW(a[has], weights[has]), (has.sum() - 1) * 0.3
    levels = np.array([np.floor(rank), np.ceil(rank)]) / (has.sum() - 1)
    return [
        *(described.sum, described.sum_weights, described.mean),
        *(np.cov(a[has], aweights=weights[has]), described.var),
        DescrStatsW(np.c_[a, b][both], weights[both]).corrcoef[0, 1],
        described.quantile(0.5, return_pandas=False)[0],
        *np.quantile(a[has], levels, weights=weights[has], method="inverted_cdf"),
    ]


@pytest.mark.parametrize(
    ("options", "weights", "edit"),
    [
        ({}, "w", None),
        ({"cluster": "school"}, "w", None),
        ({"method": "block"}, "w", None),
        ({"method": "bayesian"}, None, None),
        ({"method": "bayesian"}, "w", plain),
        ({"method": "bayesian"}, "w", lambda b: plain(b).drop("source_row")),
        ({"method": "bayesian", "cluster": "school"}, "w", None),
    ],
)
def test_weights_are_applied_within_groups(options, weights, edit):
    data = awkward("missing", 123).with_columns(g=k % 2)
    boots, expected = tb.bootstrap(data, 6, seed=1, **options), []
    for rows in each_resample(boots):
        each = rows["w"].to_numpy() if weights else 1
        if "resample_weight" in rows:
            each = each * rows["resample_weight"].to_numpy() * data.height
        for group in (rows["g"].to_numpy() == value for value in (0, 1)):
            expected += by_numpy(rows.filter(group), each[group])
    fits = mapped(edit(boots) if edit else boots, WEIGHTED, weights=weights, by="g")
    assert_allclose(fits["estimate"], expected, rtol=1e-9)


def test_equal_weights_change_nothing_and_nor_does_their_scale():
    wanted = [x.mean(), x.median(), x.var(), x.std(0), pl.cov(x, y), pl.corr(x, y)]
    wanted += QUANTILES
    data = awkward("ties").with_columns(same=0.1, small=w * 1e-7)
    boots = tb.bootstrap(data, 30, seed=1)
    for first, second in [(None, "same"), ("w", "small")]:
        one, other = (table(mapped(boots, wanted, weights=v)) for v in (first, second))
        assert_allclose(one, other, atol=1e-12)


def test_weights_are_applied_once_and_rows_without_any_are_not_counted():
    data = awkward("ties").with_columns(w=pl.when(k > 0).then(w).otherwise(0))
    mean = np.average(data["x"], weights=data["w"])
    for statistic in (x.dot(w) / w.sum(), x.filter(w > 0).mean()):
        assert_allclose(original(data, statistic, weights="w"), mean)
    fits = mapped(tb.bootstrap(data, 3, seed=1), [x.mean()], weights="w")
    assert fits["n_rows"][0] == 37
