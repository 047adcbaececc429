"""Recognise the expressions that are arithmetic on means, quantiles and their kin.

Such a statistic can be computed from a resample's counts, which is far quicker than
building its rows. An expression is read as three layers: steps that work row by row,
summaries of those, and arithmetic on the summaries. In `x.log().mean() / y.std()` the
logarithm is the first layer, the mean and SD the second, and the division the third.
Anything in doubt is not recognised, and is left to polars.
"""

from dataclasses import dataclass
from typing import NamedTuple

import polars as pl
from polars import Expr

from tidyboot.inputs.frames import is_number
from tidyboot.inputs.operations import (
    Kind,
    Operation,
    is_len,
    output_types,
    take_apart,
)
from tidyboot.statistics.measures import Correlation, Covariance, Mean, Measure, Total
from tidyboot.statistics.quantiles import SampleQuantile
from tidyboot.support.column_names import BOOKKEEPING


@dataclass(frozen=True, eq=False)
class Summary:
    """A measure of row-wise `values`, on the rows that pass `keep`.

    A count of rows has no values.
    """

    measure: Measure
    values: list[Expr]
    keep: Expr | None


@dataclass(frozen=True, eq=False)
class Recognised:
    """A statistic as a `formula` of summaries, which it calls "0", "1" and so on.

    `expression` is the statistic as the user wrote it, if the user did.
    """

    name: str
    summaries: list[Summary]
    formula: Expr
    expression: Expr | None = None

    def computes_with(self, column: str) -> bool:
        """Tell whether a column enters the values, and not merely a filter."""
        values = (value for summary in self.summaries for value in summary.values)
        return any(column in value.meta.root_names() for value in values)


def recognise(expression: Expr, frame: pl.DataFrame) -> Recognised | None:
    """Describe an expression with one output, if it is of a kind that we compute."""
    outputs = output_types(expression, frame)
    if len(outputs) != 1 or set(BOOKKEEPING) & set(expression.meta.root_names()):
        return None
    summaries: list[Summary] = []
    try:
        formula = _formula(expression.meta.undo_aliases(), summaries)
    except _NotRecognisedError:
        return None
    for value in (value for summary in summaries for value in summary.values):
        if [is_number(t) for t in output_types(value, frame).values()] != [True]:
            return None
    ((name, dtype),) = outputs.items()
    if not summaries or not is_number(dtype):
        return None
    return Recognised(name, summaries, formula, expression)


class _NotRecognisedError(Exception):
    """Some part of the expression is not of a kind that we compute."""


class _Rows(NamedTuple):
    """A row-wise expression, and the filter that its rows have passed."""

    values: Expr
    keep: Expr | None = None
    is_constant: bool = False


def _formula(expression: Expr, summaries: list[Summary]) -> Expr:
    """Put a column in the place of each summary, and add that to `summaries`."""
    if _is_constant(expression):
        return expression.cast(pl.Float64)
    if is_len(expression):
        summaries.append(Summary(Total(), [], None))
        return pl.col(str(len(summaries) - 1))
    operation, inputs = take_apart(expression)
    if operation is None:
        raise _NotRecognisedError
    if not operation.is_row_wise:
        summaries.append(_summary(operation, inputs))
        return pl.col(str(len(summaries) - 1))
    # A comparison or a rounding of summaries could turn on their last digit.
    is_smooth = operation.kind in (Kind.REAL, Kind.WHOLE) and operation.arity
    if not is_smooth and operation.options != (pl.Float64,):
        raise _NotRecognisedError
    return operation.build(*(_formula(each, summaries) for each in inputs))


def _summary(operation: Operation, inputs: list[Expr]) -> Summary:
    """Describe an operation that reduces rows to one number, such as a mean."""
    rows = [_rows(each) for each in inputs]
    if any(each.is_constant for each in rows):
        raise _NotRecognisedError
    values, keep = [each.values for each in rows], _shared_filter(rows)
    measure: Measure
    match operation.name, operation.options:
        case "len", _:
            return Summary(Total(), [], keep)
        case "count", _:
            return Summary(Total(), [], _both(keep, values[0].is_not_null()))
        case "sum", _:
            measure = Total()
        case "mean", _:
            measure = Mean()
        case "var" | "std" | "cov", (ddof,):
            measure = Covariance(ddof, root=operation.name == "std")
        case "corr", _:
            measure = Correlation()
        case "median", _:
            measure = SampleQuantile(0.5, "linear")
        case "quantile", (probability, interpolation) if 0 <= probability <= 1:
            measure = SampleQuantile(probability, interpolation)
        case _:
            raise _NotRecognisedError
    return Summary(measure, values, keep)


def _rows(expression: Expr) -> _Rows:
    """Split the input of a summary into its row-wise values and its filter."""
    if expression.meta.is_column():
        return _Rows(expression)
    if _is_constant(expression):
        return _Rows(expression, is_constant=True)
    operation, inputs = take_apart(expression)
    if operation is None:
        raise _NotRecognisedError
    if operation.name == "is_in":
        if not inputs[1].meta.is_literal():
            raise _NotRecognisedError
        if not _is_constant(inputs[1]):
            first = _rows(inputs[0])
            return first._replace(values=operation.build(first.values, inputs[1]))
    rows = [_rows(each) for each in inputs]
    values, keep = [each.values for each in rows], _shared_filter(rows)
    if operation.is_row_wise:
        if operation.kind is Kind.SEES_NAN and keep is not None:
            raise _NotRecognisedError  # The filter may have dropped NaN as missing.
        return _Rows(operation.build(*values), keep, all(r.is_constant for r in rows))
    if any(each.is_constant for each in rows):
        raise _NotRecognisedError
    match operation.name:
        case "filter":
            passes = values[1]
        case "drop_nulls":
            passes = values[0].is_not_null()
        case "drop_nans":
            passes = values[0].cast(pl.Float64).is_not_nan().fill_null(True)
        case _:
            raise _NotRecognisedError
    return _Rows(values[0], _both(keep, passes))


def _shared_filter(rows: list[_Rows]) -> Expr | None:
    """Return the filter that all the inputs share, or None if they have none.

    Inputs with different filters are not recognised, as their rows would not line up.
    """
    first, *others = [each.keep for each in rows if not each.is_constant] or [None]
    for other in others:
        if first is not other and (
            first is None or other is None or not first.meta.eq(other)
        ):
            raise _NotRecognisedError
    return first


def _both(first: Expr | None, second: Expr) -> Expr:
    return second if first is None else first & second


def _is_constant(expression: Expr) -> bool:
    return expression.meta.is_literal() and pl.select(expression).height == 1
