"""Prepare the columns that a user's function gets, so that their types cannot mislead.

We cannot rewrite a function as we do an expression, so its input is made safe instead.
Narrow numbers are widened to 64 bits, and NaN becomes null, which polars' summaries
skip. Integers so large that their products might still overflow are listed, so that
they can be passed as floats.
"""

from collections.abc import Collection

import numpy as np
import polars as pl

from tidyboot.inputs.frames import float_column, floats, side_by_side
from tidyboot.support.column_names import BOOKKEEPING

# Whole numbers beyond this may overflow 64 bits in a power or a sum of products.
_LARGE = 1000
# Beyond this, float64 would merge neighbouring identifiers.
_LARGEST_EXACT = 2**53


def large_integers(frame: pl.DataFrame) -> list[str]:
    """List the integer columns that could overflow, and that float64 holds exactly."""
    return [
        column.name
        for column in frame
        if column.dtype.is_integer() and column.name not in BOOKKEEPING
        if _LARGE < np.abs(floats(column.drop_nulls())).max(initial=0) < _LARGEST_EXACT
    ]


def widened(
    frame: pl.DataFrame, as_floats: Collection[str], keep_nan: Collection[str]
) -> pl.DataFrame:
    """Return the frame with numbers in 64 bits, and NaN as null.

    NaN stays in the columns `keep_nan`. Integers stay integers, except in `as_floats`.
    """
    return side_by_side(
        _widened(c, c.name in as_floats, c.name in keep_nan) for c in frame
    )


def _widened(column: pl.Series, as_float: bool, keep_nan: bool) -> pl.Series:
    if column.dtype.is_float():
        if keep_nan:
            return column.cast(pl.Float64)
        return float_column(column.name, floats(column))
    if not column.dtype.is_numeric() or (column.dtype == pl.Int64 and not as_float):
        return column
    is_whole = column.dtype.is_integer() or getattr(column.dtype, "scale", None) == 0
    if as_float or not is_whole:
        return column.cast(pl.Float64)
    integers = column.cast(pl.Int64, strict=False)
    return integers if integers.null_count() == column.null_count() else column
