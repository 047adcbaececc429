"""Check the rows to predict for against the data that a model was fitted to."""

from collections.abc import Sequence

import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.encoding import unseen_levels
from tidyboot.inputs.frames import gaps, require_columns


def like_the_data(
    frame: pl.DataFrame, schema: pl.Schema, names: Sequence[str]
) -> pl.DataFrame:
    """Return `frame` once these columns are complete, and of the kinds in `schema`."""
    require_columns(frame, names, "For `new_data`, the formula")
    for name in names:
        column, original = frame.get_column(name), schema[name]
        if gaps(column).any():
            raise InputError(
                f"Column {name!r} of `new_data` has missing values. Fill them or "
                "drop those rows."
            )
        if column.dtype.is_numeric() and original in (pl.Enum, pl.Categorical):
            # A cast straight to the category would take the numbers as positions.
            column = column.cast(pl.String)
            frame = frame.with_columns(column)
        if column.dtype.is_numeric() != original.is_numeric():
            raise InputError(
                f"Column {name!r} is {column.dtype} in `new_data` but {original} "
                "in the data. Cast it to match."
            )
        if isinstance(original, pl.Enum):
            frame = frame.with_columns(_in_declared_order(column, original))
    return frame


def _in_declared_order(column: pl.Series, dtype: pl.Enum) -> pl.Series:
    text = column.alias("").cast(pl.String)
    if unseen := sorted(set(text) - set(dtype.categories)):
        raise unseen_levels(column.name, unseen, dtype.categories.to_list())
    return text.cast(dtype).alias(column.name)
