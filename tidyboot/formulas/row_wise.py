"""Find out whether a term's value for one row depends on the other rows."""

from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.expressions import Expression
from tidyboot.inputs.frames import floats, pick
from tidyboot.support.arrays import Ints


def require_row_wise(expression: Expression, frame: pl.DataFrame) -> None:
    """Raise unless the expression gives the same values on subsets of `frame`."""
    if expression.factor.is_column:
        return
    whole = _comparable(expression.evaluate(frame))
    for rows in _probes(pick(frame, expression.columns.values())):
        if not _agree(whole[rows], _comparable(expression.evaluate(frame[rows]))):
            raise InputError(
                f"The term {expression.label} depends on the other rows, so it would "
                "mean something else on new rows. Use center() or scale(), which "
                "remember the original data, or compute it as a column first."
            )


def _probes(columns: pl.DataFrame) -> list[Ints]:
    """Choose subsets of rows whose means, ranks and extremes all differ."""
    numbers = [floats(column) for column in columns if column.dtype.is_numeric()]
    ends = [end(values) for values in numbers for end in (np.argmin, np.argmax)]
    thinned = np.arange(columns.height - 1, -1, -3)
    return [thinned, np.array([0, 0, 1]), *(np.array([row, row]) for row in ends)]


def _comparable(value: Any) -> Any:
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    return np.asarray(getattr(value, "values", value))


def _agree(first: Any, second: Any) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(first).max())
