"""Make polars treat NaN as missing, and compute without overflow or lost digits.

polars computes in a column's own type, so the square of an Int8 silently wraps round,
and one NaN makes a mean NaN. The user's expression is therefore rewritten step by step.
Columns keep their types, so keys compare and group exactly. Only the inputs of a
computation are converted: to Int64 where the result is sure to fit, since it may be
wanted as an index or a key, and otherwise to Float64.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
from polars import Expr

from tidyboot.inputs.frames import is_number
from tidyboot.inputs.operations import (
    Kind,
    LastStep,
    Operation,
    calls_python,
    is_len,
    output_types,
    put_together,
    take_apart,
)

_LARGEST_INTEGER = 2.0**63 * (1 - 1e-9)  # Short of the limit by more than rounding.
_WITH_NAN = "__tidyboot_with_nan__"
_BITS = {
    **dict.fromkeys((pl.Int8, pl.UInt8), 8),
    **dict.fromkeys((pl.Int16, pl.UInt16), 16),
    **dict.fromkeys((pl.Int32, pl.UInt32), 32),
}


def made_safe(
    expressions: Sequence[Expr], frame: pl.DataFrame, longest: int
) -> tuple[list[Expr], pl.DataFrame] | None:
    """Rewrite expressions, and give the frame to evaluate them on.

    No sum is over more than `longest` rows. Returns None if the expressions cannot be
    rewritten, which leaves `widened`.
    """
    rewriter = _Rewriter(frame, longest)
    try:
        rewritten = [rewriter.rewrite(each).expression for each in expressions]
    except _CannotRewriteError:
        return None
    return rewritten, rewriter.frame


def widened(frame: pl.DataFrame, *, keep_nan: bool) -> pl.DataFrame:
    """Give each numeric column the widest type that keeps its integers whole."""
    frame = frame if keep_nan else _without_nan(frame, _columns_with_nan(frame))
    return frame.cast({name: _wider(dtype) for name, dtype in frame.schema.items()})


def looks_for_nan(expression: Expr) -> bool:
    """Tell whether any step of the expression tells NaN from null."""
    operation, inputs = take_apart(expression)
    is_test = operation is not None and operation.kind is Kind.SEES_NAN
    return is_test or any(map(looks_for_nan, inputs))


class _CannotRewriteError(Exception):
    """An operation that we do not know could not be given new inputs."""


class _Typed(NamedTuple):
    """A rewritten expression, with what is needed to bound its size."""

    expression: Expr
    dtype: pl.DataType | None
    operation: Operation | None = None
    inputs: Sequence["_Typed"] = ()


class _Rewriter:
    """Rewrites expressions from their columns up, and keeps the frame they need."""

    def __init__(self, frame: pl.DataFrame, longest: int) -> None:
        self._with_nan = _columns_with_nan(frame)
        self._given, self._longest = frame, longest
        self.frame = _without_nan(frame, self._with_nan)

    def rewrite(self, expression: Expr, keep_nan: bool = False) -> _Typed:
        """Rewrite a step and its inputs; `keep_nan` if a later step tests for NaN."""
        step = operation, _ = take_apart(expression)
        if not step.inputs:
            return self._typed(self._leaf(expression, keep_nan))
        if operation is not None and operation.kind is Kind.SEES_NAN:
            keep_nan = True
        elif operation is None or not (
            operation.is_row_wise or operation.name in ("filter", "shift", "drop_nulls")
        ):
            keep_nan = False
        inputs = [
            self.rewrite(each, keep_nan and self._typed(each).dtype != pl.Boolean)
            for each in step.inputs
        ]
        result = put_together(expression, step, self._cast(expression, step, inputs))
        if result is None:
            raise _CannotRewriteError
        return self._typed(result)._replace(operation=operation, inputs=inputs)

    def _leaf(self, expression: Expr, keep_nan: bool) -> Expr:
        """Point a column at a copy that still has its NaNs, if they are wanted."""
        if not (keep_nan and expression.meta.is_column()):
            return expression
        if (name := expression.meta.output_name()) not in self._with_nan:
            return expression
        self.frame = self.frame.with_columns(self._given[name].alias(_WITH_NAN + name))
        return pl.col(_WITH_NAN + name).alias(name)

    def _typed(self, expression: Expr) -> _Typed:
        types = list(output_types(expression, self.frame).values())
        return _Typed(expression, types[0] if len(types) == 1 else None)

    def _cast(self, whole: Expr, step: LastStep, inputs: list[_Typed]) -> list[Expr]:
        """Convert the inputs of a computation to the type that it should be done in."""
        operation, given = step.operation, [each.expression for each in inputs]
        if operation is None:
            first, result = inputs[0].dtype, self._typed(whole).dtype
            if first is None or result is None or calls_python(whole):
                return given
            # A narrow result shows that it computes in the narrow type of its input.
            is_narrow = _wider(first) != first and _wider(result) != result
            if is_narrow and (result == first or not result.is_integer()):
                given[0] = given[0].cast(_wider(first))
            return given
        operands = inputs[:1] if operation.name == "diff" else inputs
        if operation.kind not in (Kind.REAL, Kind.WHOLE, Kind.DIVIDES) or not all(
            is_number(each.dtype) for each in operands
        ):
            return given
        to: type[pl.DataType] = pl.Float64
        if all(_is_whole(each.dtype) for each in operands):
            if operation.kind is Kind.DIVIDES:
                return given
            if operation.kind is Kind.WHOLE:
                size = self._size_of_result(operation, inputs)
                to = pl.Int64 if size < _LARGEST_INTEGER else pl.Float64
        cast = [
            e.expression if e.dtype == to else e.expression.cast(to) for e in operands
        ]
        return [*cast, *given[len(cast) :]]

    def _size_of_result(self, operation: Operation, inputs: Sequence[_Typed]) -> float:
        """Bound the size of an integer computation's inputs and result."""
        sizes = [max(self._size(each), 1) for each in inputs]
        match operation.name:
            case "mul":
                return math.prod(sizes)
            case "sum" | "cum_sum":
                return sizes[0] * self._longest
            case "diff":
                return sizes[0] * 2
            case "pow":
                power = inputs[1].expression
                is_fixed = power.meta.is_literal() and len(pl.select(power)) == 1
                if not is_fixed or not 0 <= pl.select(power).item() < 64:
                    return math.inf
                return math.prod([sizes[0]] * max(int(sizes[1]), 1))
        return sum(sizes)

    def _size(self, value: _Typed) -> float:
        """Bound the absolute value of an integer expression, in any resample."""
        operation, inputs = value.operation, value.inputs
        if is_len(value.expression):
            return self._longest
        if operation is not None and operation.kind is Kind.WHOLE:
            return self._size_of_result(operation, inputs)
        if operation is not None and operation.kind is Kind.DIVIDES:
            return self._size(inputs[operation.name == "mod"])
        if operation is not None and operation.kind is Kind.PASSES:
            return max([1.0, *(self._size(e) for e in inputs if _is_whole(e.dtype))])
        if not inputs or (operation is not None and operation.is_row_wise):
            largest = value.expression.cast(pl.Float64).abs().max()
            return float(self.frame.select(largest).item() or 0)
        if operation is not None:  # What is left counts rows.
            return self._longest
        return next((2.0**b for t, b in _BITS.items() if value.dtype == t), math.inf)


def _is_whole(dtype: pl.DataType | None) -> bool:
    if isinstance(dtype, pl.Decimal):
        return dtype.scale == 0
    return dtype is not None and (dtype.is_integer() or dtype == pl.Boolean)


def _wider(dtype: pl.DataType) -> pl.DataType:
    if dtype.base_type() in _BITS:
        return pl.Int64()
    return pl.Float64() if dtype.is_numeric() and not _is_whole(dtype) else dtype


def _columns_with_nan(frame: pl.DataFrame) -> list[str]:
    return [c.name for c in frame if c.dtype.is_float() and c.is_nan().any()]


def _without_nan(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    if not names:
        return frame
    return frame.with_columns(frame.get_column(name).fill_nan(None) for name in names)
