"""What a user's `generate` returns, checked and given the types of the data."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, listing
from tidyboot.inputs.frames import (
    as_frame,
    column_as_table,
    floats,
    gaps,
    pick,
    side_by_side,
)

# Sums taken in another order, as by polars' threads, differ by less than these.
_SHARE_OF_RANGE, _SHARE_OF_VALUE = 1e-9, 1e-13
_RECIPE = "as in `return data.with_columns(y=new_values)`"


def as_resample(result: object, data: pl.DataFrame) -> pl.DataFrame:
    """Return `result` as a frame with the columns of `data`, in their order."""
    table = column_as_table(result)
    if (
        result is None
        or np.isscalar(result)
        or (table is not result and data.width > 1)
    ):
        raise InputTypeError(
            f"`generate` returned a {type(result).__name__}, but it must return a "
            f"whole resample, with the columns {listing(data.columns)}, {_RECIPE}."
        )
    frame = as_frame(table, "what generate returned")
    is_unnamed = table is not result or getattr(result, "dtype", None) is not None
    if (
        is_unnamed
        and frame.width == data.width
        and frame.columns[0] not in data.columns
    ):
        frame.columns = data.columns
    absent = [name for name in data.columns if name not in frame.columns]
    extra = [name for name in frame.columns if name not in data.columns]
    if absent or extra:
        faults = [f"lacks {listing(absent)}"] * bool(absent)
        faults += [f"has {listing(extra)}, which the data does not"] * bool(extra)
        raise InputError(
            f"What `generate` returned {' and '.join(faults)}. A resample needs the "
            f"same columns as the data, so replace values under their names, {_RECIPE}."
        )
    for column in frame:
        if gaps(column).any() and not gaps(data.get_column(column.name)).any():
            raise InputError(
                f"`generate` returned missing values (null or NaN) in {column.name!r}, "
                "where the data has none. Look for a parameter that is NaN, or the log "
                "or root of a negative number. If you mean to lose those rows, drop "
                "them in `generate`."
            )
    return pick(frame, data.columns)


def common_types(data: pl.DataFrame, first: pl.DataFrame) -> dict[str, pl.DataType]:
    """Keep the data's types, but widen numbers that the `first` resample outgrows."""
    types = dict(data.schema)
    for column in first:
        own = types[column.name]
        if own != column.dtype and own.is_numeric() and column.dtype.is_numeric():
            is_whole = own.is_integer() and _exactly_as(column, pl.Int64()) is not None
            types[column.name] = pl.Int64() if is_whole else pl.Float64()
    return types


def with_types(frame: pl.DataFrame, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Cast the columns, or raise if that would change a value."""
    columns = []
    for column in frame:
        name, wanted = column.name, types[column.name]
        if (cast := _exactly_as(column, wanted)) is None:
            advice = "Return values of the kind that the data has."
            if _holds_numbers(wanted) and _holds_numbers(column.dtype):
                advice = (
                    "Before bootstrap, convert the data with "
                    f"data.with_columns(pl.col({name!r}).cast(pl.Float64))."
                )
            raise InputError(
                f"`generate` returned {column.dtype} values of {name!r} that do not "
                f"fit the data's type, {wanted}. {advice}"
            )
        columns.append(cast)
    return side_by_side(columns)


def same_rows(first: pl.DataFrame, second: pl.DataFrame) -> bool:
    """Compare two frames, to within the rounding of each column."""
    if first.schema != second.schema or first.height != second.height:
        return False
    return all(map(_same_values, first, second))


def _same_values(first: pl.Series, second: pl.Series) -> bool:
    if not first.dtype.is_float():
        return first.dtype == pl.Object or first.equals(second)
    a, b = floats(first), floats(second)
    finite = a[np.isfinite(a)]
    slack = _SHARE_OF_RANGE * np.ptp(finite) if len(finite) else 0
    return np.allclose(a, b, rtol=_SHARE_OF_VALUE, atol=slack, equal_nan=True)


def _exactly_as(column: pl.Series, dtype: pl.DataType) -> pl.Series | None:
    if column.dtype == dtype:
        return column
    if _holds_numbers(column.dtype) != _holds_numbers(dtype):
        return None
    try:
        cast = (column.fill_nan(None) if column.dtype.is_float() else column).cast(
            dtype
        )
    except pl.exceptions.PolarsError:
        return None
    is_changed = _holds_numbers(dtype) and not np.array_equal(
        floats(cast), floats(column), equal_nan=True
    )
    return None if is_changed else cast


def _holds_numbers(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype == pl.Boolean
