"""Expand a table of counts to one row for each individual.

In a table of counts the individuals were sampled, and not the rows, so it is the
individuals that must be resampled. Repeating each row as often as its count says lets
every scheme do that unchanged. The counts are checked first, as is the memory.
"""

import numpy as np
import polars as pl

from tidyboot.errors import (
    InputError,
    InputTypeError,
    TooLargeError,
    counted,
    in_both,
    listing,
)
from tidyboot.inputs.frames import floats, pick, require_columns
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.support.arrays import Ints
from tidyboot.support.memory import bytes_in_a_row, require_memory

# Draws are tallied with 32-bit positions.
_MOST_INDIVIDUALS = 2**31 - 1
# The expanded rows are copied once more, and each has a position, a unit and a draw.
_COPIES, _BYTES_OF_POSITIONS = 2, 48
_ADVICE = (
    "With counts this large the usual standard errors are accurate. Or draw whole "
    "tables of counts with method=tb.Parametric(generate), using rng.multinomial in "
    "`generate`, and leave `frequency` out."
)


def individuals(table: pl.DataFrame, frequency: object) -> pl.DataFrame:
    """Repeat each row as often as its `frequency` column says, and drop that column."""
    if not isinstance(frequency, str):
        raise InputTypeError(
            "`frequency` must be the name of a column of counts, not a "
            f"{type(frequency).__name__}. Add the counts to the data as a column, and "
            "pass its name."
        )
    require_columns(table, [frequency], "`frequency`")
    if table.width == 1:
        raise InputError(
            f"The data has no column but the counts in {frequency!r}. Add a column "
            "that says what each row counts, or leave `frequency` out to resample the "
            "counts themselves."
        )
    rest = pick(table, [name for name in table.columns if name != frequency])
    counts = _counts(table.get_column(frequency), bytes_in_a_row(rest))
    return rest[np.repeat(np.arange(table.height), counts)]


def _counts(column: pl.Series, row_bytes: float) -> Ints:
    name, role = column.name, f"The `frequency` column {column.name!r}"
    if column.dtype == pl.String:
        refuse_misread_text(column, could_be_factor=False)
    if not column.dtype.is_numeric():
        raise InputTypeError(
            f"{role} is {column.dtype}, but counts are whole numbers. Name the column "
            "that says how many individuals each row stands for."
        )
    counts = floats(column)
    if missing := int(np.isnan(counts).sum()):
        fill = in_both(
            f"data.with_columns(pl.col({name!r})"
            + ".fill_nan(0)" * column.dtype.is_float()
            + ".fill_null(0))",
            f"data.fillna({{{name!r}: 0}})",
        )
        raise InputError(
            f"{role} has missing values in {counted(missing, 'row')}. Fill in the "
            f"true counts. If they mean that there were none, use {fill}."
        )
    is_count = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    if not is_count.all():
        raise InputError(
            f"{role} must hold whole numbers of 0 or more, but it has "
            f"{listing(counts[~is_count].tolist(), 3)}. Correct or round them. If they "
            "are weights and not counts of individuals, leave `frequency` out and "
            "pass weights= when you fit."
        )
    total = counts.sum()
    if total < 2:
        raise InputError(
            f"{role} adds up to {total:.0f}, but resampling needs at least 2 "
            "individuals. Check that it is the column of counts."
        )
    what = f"A row for each of the {total:,.0f} individuals that {name!r} counts"
    if total > _MOST_INDIVIDUALS:
        raise TooLargeError(
            f"{what} would pass the limit of {_MOST_INDIVIDUALS:,} rows. {_ADVICE}"
        )
    require_memory(total * (_COPIES * row_bytes + _BYTES_OF_POSITIONS), what, _ADVICE)
    return counts.astype(np.intp)
