"""The `among=` argument, which chooses the rows that an effect is averaged over."""

from collections.abc import Mapping

import numpy as np
import polars as pl
import polars.selectors as cs

from tidyboot.errors import InputError, InputTypeError
from tidyboot.inputs.frames import pick, require_columns
from tidyboot.support.arrays import Flags, Ints


def read_among(among: object) -> pl.Expr | None:
    """Check an `among=` argument, and return it as an expression."""
    if isinstance(among, str):
        return pl.col(among)
    if isinstance(among, Mapping) and among:
        return pl.all_horizontal(
            pl.col(name).is_in(list(value))
            if isinstance(value, list | tuple | set | range)
            else pl.col(name) == value
            for name, value in among.items()
        )
    if not isinstance(among, pl.Expr | None):
        raise InputTypeError(
            "`among` must be a polars expression, as in among=pl.col('treated') == 1, "
            "or the name of a column that is true or 1 for the rows to average over."
        )
    return among


def choice_of(among: pl.Expr | None, frame: pl.DataFrame) -> Flags:
    """Mark the rows to average over; a missing value leaves a row out."""
    if among is None:
        return np.ones(frame.height, bool)
    try:
        # polars takes NaN for the largest number, so NaN > 0 would choose its row.
        known = frame.with_columns(cs.float().fill_nan(None))
        marks = known.select(among).to_series().cast(pl.Float64).fill_nan(0)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"`among` could not be computed: {str(error).splitlines()[0]}. It must be "
            "true or false for each row, as pl.col('treated') == 1 is."
        ) from error
    values = marks.fill_null(0).to_numpy()
    if len(values) != frame.height or not np.isin(values, (0, 1)).all():
        raise InputError(
            "`among` must be true or false for each row, as pl.col('treated') == 1 is."
        )
    return np.asarray(values == 1)


def checked_choice(among: pl.Expr | None, frame: pl.DataFrame, used: Ints) -> Flags:
    """Mark which of the `used` rows are chosen, and refuse a choice that may shift."""
    if among is None:
        return np.ones(len(used), bool)
    require_columns(frame, among.meta.root_names(), "`among`")
    frame = pick(frame, dict.fromkeys(among.meta.root_names()))[used]
    chosen = choice_of(among, frame)
    if not chosen.any():
        raise InputError("`among` selects none of the rows. Check its values.")
    for rows in (np.flatnonzero(chosen), np.flatnonzero(~chosen)):
        if (choice_of(among, frame[rows]) != chosen[rows]).any():
            raise InputError(
                "`among` depends on the other rows, as a comparison with a median "
                "does. Compare with a number, or make it a column of the data first."
            )
    return chosen
