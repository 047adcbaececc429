"""Find limits that an expression cannot pass, whatever the data.

This is interval arithmetic: the range of each step follows from those of its inputs, so
a square is never negative, and a mean lies within the range of its values. A step that
is not known has no limits. The result may thus be too wide, but is never too narrow.
"""

import math
from collections.abc import Mapping, Sequence

import polars as pl
from polars import Expr

from tidyboot.inputs.operations import Operation, is_len, take_apart
from tidyboot.support.meaning import TermFacts

Range = tuple[float, float]
_ANY: Range = (-math.inf, math.inf)
_NOT_NEGATIVE: Range = (0, math.inf)
_SHARE: Range = (0, 1)

_FIXED = {
    name: limits
    for limits, names in [
        (_NOT_NEGATIVE, "std var sqrt exp count len n_unique null_count"),
        ((-1, 1), "corr sign sin cos tanh"),
        (_SHARE, "eq ne lt le gt ge eq_missing ne_missing is_in is_between"),
        (_SHARE, "is_null is_not_null is_nan is_not_nan is_finite is_infinite"),
        (_SHARE, "str.contains str.starts_with str.ends_with"),
    ]
    for name in names.split()
}
# These stay within the range of their first input, and those within that of them all.
_WITHIN_FIRST = {
    *("alias", "mean", "median", "quantile", "min", "max", "first", "last", "mode"),
    *("filter", "over", "sort", "unique", "reverse", "drop_nulls", "drop_nans"),
}
_WITHIN_ALL = {
    *("fill_null", "fill_nan", "clip"),
    *("min_horizontal", "max_horizontal", "mean_horizontal"),
}


def expression_facts(expression: Expr, columns: Mapping[str, Range]) -> TermFacts:
    """Return an expression's range, given the ranges of those columns that have one.

    A ratio of two groups' spreads is also marked as two-sided. It can have the very
    distribution of an F statistic, but its small values are evidence too.
    """
    low, high = _range(expression, columns)
    is_ratio = _is_ratio_of_spreads(expression.meta.undo_aliases())
    return TermFacts(
        "two-sided" if is_ratio else None, term_minimum=low, term_maximum=high
    )


def derived_facts(
    sources: Mapping[str, TermFacts],
    expressions: Sequence[Expr],
    named: Mapping[str, Expr],
) -> dict[str, TermFacts]:
    """Return the facts of new terms, which may use `sources` and earlier new terms."""
    ranges = {t: (own.term_minimum, own.term_maximum) for t, own in sources.items()}
    aliased = [
        (each.meta.output_name(raise_if_undetermined=False), each)
        for each in expressions
        if isinstance(each, Expr)
    ]
    found = {}
    for name, expression in [*aliased, *named.items()]:
        if name is not None and isinstance(expression, Expr):
            found[name] = own = expression_facts(expression, ranges)
            ranges[name] = own.term_minimum, own.term_maximum
    return found


def is_indicator(column: pl.Series) -> bool:
    """Return True if a column is Boolean, or holds no numbers but 0 and 1."""
    if not column.dtype.is_numeric():
        return column.dtype == pl.Boolean
    values = column.cast(pl.Float64)
    return (
        values.max() in (0, 1)
        and ((values == 0) | (values == 1) | values.is_nan()).all()
    )


def _range(expression: Expr, columns: Mapping[str, Range]) -> Range:
    if expression.meta.is_column():
        return columns.get(expression.meta.output_name(), _ANY)
    if is_len(expression):
        return _NOT_NEGATIVE
    if expression.meta.is_literal():
        values = pl.select(expression).to_series()
        is_number = len(values) == 1 and isinstance(values[0], int | float)
        return (values[0],) * 2 if is_number and math.isfinite(values[0]) else _ANY
    operation, inputs = take_apart(expression)
    if operation is None:
        return _ANY
    if operation.name in _FIXED:
        return _FIXED[operation.name]
    if operation.name == "sub" and _is_top_and_bottom(*inputs):
        return _NOT_NEGATIVE
    ranges = [_range(each, columns) for each in inputs]
    if operation.name == "mul" and inputs[0].meta.eq(inputs[1]):
        return _power(ranges[0], 2)
    return _after(operation, ranges)


def _after(operation: Operation, ranges: list[Range]) -> Range:
    """Return the range of an operation's result, from the ranges of its inputs."""
    (low, high), (other_low, other_high) = ranges[0], ranges[-1]
    match operation.name:
        case name if name in _WITHIN_FIRST:
            return low, high
        case name if name in _WITHIN_ALL or name == "when":
            lows, highs = zip(*(ranges[:2] if name == "when" else ranges), strict=True)
            return min(lows), max(highs)
        case "cast" if operation.options == (pl.Float64,):
            return low, high
        case "cast" | "and_" | "or_" | "xor" if set(ranges) == {_SHARE}:
            return _SHARE
        case "sum" | "sum_horizontal" | "cum_sum" if min(ranges)[0] >= 0:
            return _NOT_NEGATIVE
        case "neg":
            return -high, -low
        case "abs":
            return 0, max(-low, high)
        case "add":
            return low + other_low, high + other_high
        case "sub":
            return low - other_high, high - other_low
        case "mul":
            return _product(ranges[0], ranges[1])
        case "truediv" if other_low >= 0 and other_high > 0:
            largest = 1 / other_low if other_low else math.inf
            return _product(ranges[0], (1 / other_high, largest))
        case "pow" if other_low == other_high:
            return _power(ranges[0], other_low)
    return _ANY


def _product(first: Range, second: Range) -> Range:
    corners = [a * b if a and b else 0 for a in first for b in second]
    return min(corners), max(corners)


def _power(base: Range, exponent: float) -> Range:
    if base[0] < 0 and exponent % 2:
        return _ANY
    return _SHARE if exponent > 0 and max(-base[0], base[1]) <= 1 else _NOT_NEGATIVE


def _is_top_and_bottom(first: Expr, second: Expr) -> bool:
    """Return True for a higher and a lower quantile, or extreme, of the same values."""
    places = {
        "min": 0,
        "min_horizontal": 0,
        "median": 0.5,
        "max": 1,
        "max_horizontal": 1,
    }
    (top, of_top), (bottom, of_bottom) = take_apart(first), take_apart(second)
    if top is None or bottom is None or len(of_top) != len(of_bottom):
        return False
    high, low = (
        each.options[0] if each.name == "quantile" else places.get(each.name, math.nan)
        for each in (top, bottom)
    )
    pairs = zip(of_top, of_bottom, strict=True)
    return high > low and all(one.meta.eq(other) for one, other in pairs)


def _is_ratio_of_spreads(expression: Expr) -> bool:
    operation, inputs = take_apart(expression)
    if operation is None or operation.name != "truediv":
        return False
    for step, values in map(take_apart, inputs):
        if step is None or step.name not in ("std", "var"):
            return False
        before = take_apart(values[0]).operation
        if before is not None and before.name == "over":  # as in a share of variance
            return False
    return True
