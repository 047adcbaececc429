"""Serial correlation is reported for series and panels, and not for sorted files."""

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import tidyboot as tb

N = 200
x, z, e = np.random.default_rng(1).normal(size=(3, N))
ROWS = pl.DataFrame({"x": x, "z": z, "e": e, "g": np.arange(N) % 3})
AR = lfilter([1], [1, -0.8], e)
UNIT = np.arange(N) // 10


def reported(data):
    fits = tb.fit_each(tb.bootstrap(data, 20, seed=1), "y ~ x")
    return fits["serial_correlation"][0]


@pytest.mark.parametrize(
    ("y", "keys"),
    [
        (x + e, ["y"]),
        (x + e, ["g", "y"]),
        (x**2 + e / 3, ["x"]),
        (x + 3 * z + e, ["z"]),
        (x + 3 * (np.arange(N) % 3) + e, ["g"]),
    ],
)
@pytest.mark.parametrize("descending", [False, True])
def test_a_sorted_file_has_none(y, keys, descending):
    data = ROWS.with_columns(y=y).sort(keys, descending=descending)
    assert reported(data.with_row_index()) is None


@pytest.mark.parametrize(
    "columns",
    [
        {"x": x, "y": x + AR},
        {"x": np.arange(N), "y": np.arange(N) / 10 + AR},
        {"x": np.exp(x).cumsum(), "y": np.exp(z).cumsum(), "year": 1800 + np.arange(N)},
        {"x": x, "y": x + 2 * z[UNIT] + e, "firm": UNIT},
    ],
)
def test_a_series_or_a_panel_keeps_it(columns):
    own, y = columns["x"], columns["y"]
    left = y - np.polyval(np.polyfit(own, y, 1), own)
    assert reported(columns) == pytest.approx(left[1:] @ left[:-1] / (left @ left))
    assert reported(columns) > 0.4
