"""Compute a polars expression on each of several runs of rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.inputs.frames import floats
from tidyboot.inputs.misreads import refuse_misread_text
from tidyboot.models.estimates import Estimates
from tidyboot.statistics.results import statistic_estimates
from tidyboot.support.arrays import Ints
from tidyboot.support.column_names import BOOKKEEPING

_RUN = "__tidyboot_run__"


def columns_read(expression: pl.Expr, available: Sequence[str]) -> list[str]:
    """List the columns that an expression may read."""
    named = expression.meta.root_names()
    reads_all = not named or expression.meta.has_multiple_outputs()
    return [name for name in available if reads_all or name in named]


def aggregate(expression: pl.Expr, rows: pl.DataFrame, sizes: Ints) -> Estimates:
    """Compute the expression on consecutive runs of `rows` of the given sizes."""
    unnamed = set(BOOKKEEPING).difference(expression.meta.root_names())
    # Sorted keys and the in-memory engine keep sums in one order from run to run.
    runs = pl.Series(_RUN, np.repeat(np.arange(len(sizes)), sizes)).set_sorted()
    keyed = rows.drop(unnamed, strict=False).with_columns(runs).lazy()
    try:
        query = keyed.group_by(_RUN, maintain_order=True).agg(expression)
        key, *results = query.collect(engine="in-memory")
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
        if not (result.dtype.is_numeric() or result.dtype in (pl.Boolean, pl.Null)):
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
