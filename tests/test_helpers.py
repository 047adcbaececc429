"""The shared comparison of frames fails when it should."""

import polars as pl
import pytest
from helpers import assert_same_numbers

FRAME = pl.DataFrame(
    {
        "term": ["Intercept", "x"],
        "estimate": [1.0, None],
        "method": ["case", "case"],
        "n_rows": [40, 40],
    }
)


def assert_noticed(changed, column):
    for pair in [(FRAME, changed), (changed, FRAME)]:
        with pytest.raises(AssertionError, match=column):
            assert_same_numbers(*pair)
        assert_same_numbers(*pair, ignore=[column])


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("term", ["x", "Intercept"]),
        ("method", ["case", "wild"]),
        ("method", ["case", None]),
        ("estimate", [1.000001, None]),
        ("estimate", [1.0, 0.0]),
        ("n_rows", ["40", "40"]),
    ],
)
def test_a_changed_label_or_number_is_noticed(column, values):
    assert_noticed(FRAME.with_columns(pl.Series(column, values)), column)


@pytest.mark.parametrize("column", FRAME.columns)
def test_a_column_missing_from_either_frame_is_noticed(column):
    assert_noticed(FRAME.drop(column), column)


def test_a_missing_row_is_noticed_but_not_rounding_or_the_order_of_columns():
    close = FRAME.with_columns(pl.col("estimate") + 1e-10)
    assert_same_numbers(FRAME, close.select(FRAME.columns[::-1]))
    with pytest.raises(AssertionError, match="height"):
        assert_same_numbers(FRAME, close.head(1))
