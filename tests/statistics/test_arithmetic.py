"""Any expression sees NaN as missing, and computes as if in float64."""

from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tidyboot as tb

pytestmark = pytest.mark.filterwarnings("ignore::tidyboot.TidybootWarning")
a, b, x, key = map(pl.col, ["a", "b", "x", "key"])


def results(data, expressions):
    named = {f"s{j}": each for j, each in enumerate(expressions)}
    fits = tb.map_each(tb.bootstrap(data, 4, seed=1), **named, jackknife=False)
    return fits.filter(resample=1)["original_estimate"].to_list(), fits["estimate"]


@pytest.mark.parametrize(
    ("dtype", "size"),
    [
        *((t, 127) for t in (pl.Int8, pl.UInt8)),
        *((t, 2**31 - 1) for t in (pl.Int32, pl.UInt32)),
        *((t, 2**62) for t in (pl.Int64, pl.UInt64)),
        (pl.Float32, 2**24),
        (pl.Decimal(20, 2), 1000),
    ],
)
def test_arithmetic_is_as_if_in_float64(dtype, size):
    values = np.random.default_rng(0).integers(size // 2, size, (12, 2))
    data = pl.DataFrame(values, ["a", "b"]).cast(dtype).with_columns(key=pl.lit(1))
    wanted = [
        *((a * b).mean(), a.sum(), (a - b).median(), a.sum() / b.sum()),
        *((a * b).max(), (a / b).min(), (a**3).skew(), (a**-1).max(), (-a).min()),
        *(a.diff().min(), a.cum_sum().last(), a.product(), a.log().max()),
        *((a * b).sum().over(key).max(), pl.sum_horizontal(a, b, a).max()),
        (pl.col("a", "b") * a).kurtosis(),
        a.sort_by(a * b).first(),
        (a * b > size**2 * 0.6).arg_max(),
    ]
    expected = results(data.cast({"a": pl.Float64, "b": pl.Float64}), wanted)
    assert_allclose(results(data, wanted)[1], expected[1], rtol=1e-11)


@pytest.mark.parametrize("dtype", [pl.Int64, pl.UInt64, pl.Decimal(30, 0)])
def test_large_keys_stay_exact(dtype):
    first = 2**60
    data = pl.DataFrame({"key": first + np.arange(12) // 3, "x": np.arange(12.0)})
    data = data.cast({"key": dtype})
    if dtype.is_decimal() and pl.__version__.startswith("1."):
        pytest.skip("polars 1 has no remainder of a Decimal")
    wanted = [
        x.filter(key == first + 1).mean(),
        x.filter(key == first + 1).max(),
        x.filter(key.is_in(data["key"][3:4].implode())).mean(),
        x.filter(key % 4 == 1).mean(),
        x.filter(key - first == 1).mean(),
        key.n_unique(),
        x.mean().over(key).max(),
        x.mean().over(key + 1).max(),
        (key.diff() != 0).sum(),
    ]
    assert results(data, wanted)[0] == [4, 5, 4, 4, 4, 4, 10, 10, 3]


def test_what_needs_integers_or_its_own_type_still_works():
    data = pl.DataFrame({"a": np.arange(12), "x": np.arange(12) / 10})
    data = data.cast({"a": pl.Int16, "x": pl.Float32}).with_columns(b=Decimal("0.10"))
    wanted = [
        a.sort().get(pl.len() - 1),
        a.sort().head(pl.len() * 3 // 4).mean(),
        a.get(a.arg_max() - 1),
        ((a + 1) & 1).sum(),
        (a * 2).is_in([2, 4]).sum(),
        ((a * 10).cast(pl.String) == "10").sum(),
        (pl.date(2000 + a, 1, 1).dt.year()).max(),
        (x == 0.1).sum(),
        a.filter(x == 0.1).max(),
        (b == Decimal("0.1")).sum(),
    ]
    expected = [data.select(each).item() for each in wanted]
    assert results(data, wanted)[0] == expected
    assert results(data, [a.filter(a > 9).count() - pl.len()])[0] == [-10]


def test_a_python_function_inside_an_expression_sees_no_overflow():
    data = pl.DataFrame({"a": np.arange(100, 112, dtype=np.int8)})
    logs = (a * a).map_batches(lambda s: s.log(), pl.Float64)
    assert_allclose(results(data, [logs.max()])[0], [2 * np.log(111)])


def test_nan_is_missing_and_can_still_be_found():
    values = np.r_[np.arange(1.0, 10) ** 2, [np.nan] * 3]
    wanted = {
        "max": (x.sort(descending=True, nulls_last=True).first(), 81),
        "skew": (x.skew(), stats.skew(values[:9])),
        "count": (x.count(), 9),
        "nans": (x.is_nan().sum(), 3),
        "share": ((x * 2).is_nan().mean(), 0.25),
        "filled": (x.fill_nan(0).mean(), np.nansum(values) / 12),
        "filled min": (x.fill_nan(-1).min(), -1),
        "dropped": (x.drop_nans().mean(), np.nanmean(values)),
        "dropped length": (x.drop_nans().len(), 9),
        "dropped last": (x.drop_nans().last(), 81),
        "filtered": (x.filter(x.is_not_nan()).median(), 25),
        "after nulls": (x.drop_nulls().is_nan().sum(), 3),
        "compared": ((x > 30).cast(pl.Float64).fill_nan(0).sum(), 4),
        "above": ((x > 30).mean(), 4 / 9),
        "both": (x.median() + x.is_nan().any(), 26),
    }
    expressions, expected = zip(*wanted.values(), strict=True)
    assert_allclose(results({"x": values}, expressions)[0], expected)
