"""Compute any polars expression on resamples that have been built as rows.

This is the general route, for statistics that `recognition` does not know. The
resamples of a batch are stacked, each as one run of consecutive rows, and a single
`group_by` evaluates the expression on them all.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.inputs.frames import floats, is_number, pick, side_by_side
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.inputs.operations import single_outputs
from tidyboot.models.estimates import Estimates
from tidyboot.statistics.arithmetic import looks_for_nan, made_safe, widened
from tidyboot.statistics.results import statistic_estimates
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import BOOKKEEPING

_RUN = "__tidyboot_run__"


def columns_read(expression: pl.Expr, available: Sequence[str]) -> list[str]:
    """List the columns that an expression may read."""
    named = expression.meta.root_names()
    reads_all = not named or expression.meta.has_multiple_outputs()
    return [name for name in available if reads_all or name in named]


def visible(expression: pl.Expr, rows: pl.DataFrame) -> pl.DataFrame:
    """Keep the columns that an expression may read.

    Bookkeeping columns, such as the resample's number, are kept only if it names them,
    so that `pl.all()` means the user's own columns.
    """
    hidden = set(BOOKKEEPING).difference(expression.meta.root_names())
    read = columns_read(expression, rows.columns)
    return pick(rows, [name for name in read if name not in hidden])


def aggregate(expression: pl.Expr, rows: pl.DataFrame, sizes: Ints) -> Estimates:
    """Compute the expression on consecutive runs of `rows` of the given sizes."""
    try:
        key, *results = _by_run(expression, visible(expression, rows), sizes)
    except pl.exceptions.PolarsError as error:
        refuse_misread_columns(expression, rows)
        raise InputError(
            f"polars could not compute {expression}: {str(error).splitlines()[0]}. "
            "Check that it works in data.select(...)."
        ) from error
    values = np.full((len(sizes), len(results)), np.nan)
    for position, result in enumerate(results):
        if isinstance(result.dtype, pl.List) and result.list.len().max() == 1:
            result = result.list.first()
        if not (is_number(result.dtype) or result.dtype == pl.Null):
            refuse_misread_columns(expression, rows)
            raise InputError(
                f"The statistic {result.name!r} gives {result.dtype}, not one "
                "number for each resample. Use a numeric column, and end the "
                "expression with a summary such as .mean()."
            )
        values[key.to_numpy(), position] = floats(result)
    return statistic_estimates([result.name for result in results], values)


def refuse_misread_columns(expression: pl.Expr, frame: pl.DataFrame) -> None:
    """Raise if a failure could be down to numbers that were read as text."""
    for name in expression.meta.root_names():
        if frame.schema.get(name) in (pl.String, pl.Categorical, pl.Enum):
            refuse_misread_text(frame[name].cast(pl.String), could_be_factor=False)


def _by_run(expression: pl.Expr, rows: pl.DataFrame, sizes: Ints) -> pl.DataFrame:
    """Return a row for each run, with its number and the expression's results."""
    # Sorted keys and the in-memory engine keep sums in one order from run to run.
    runs = pl.Series(_RUN, np.repeat(np.arange(len(sizes)), sizes)).set_sorted()

    def collect(outputs: list[pl.Expr], frame: pl.DataFrame) -> pl.DataFrame:
        keyed = side_by_side([*frame, runs])
        try:
            grouped = keyed.lazy().group_by(_RUN, maintain_order=True)
            return grouped.agg(outputs).collect(engine="in-memory")
        except pl.exceptions.InvalidOperationError as error:
            # Before version 2, polars cannot use .over() within groups.
            if "window" not in str(error):
                raise
        whole = [pl.first(_RUN), *(output.implode() for output in outputs)]
        return pl.concat(run.select(whole) for run in keyed.partition_by(_RUN))

    safe = made_safe(single_outputs(expression, rows), rows, int(sizes.max()))
    if safe is not None:
        # This fails if a step needs integers whose size could not be bounded.
        with suppress(pl.exceptions.PolarsError):
            return collect(*safe)
    return collect([expression], widened(rows, keep_nan=looks_for_nan(expression)))
