"""Take a polars expression apart, and put it together again with other inputs.

polars does not say which operation an expression is. So each known operation is built
afresh on the expression's inputs, and counts only if polars finds the two equal.
"""

import io
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import polars as pl
from polars import Expr

Build = Callable[..., Expr]
INTERPOLATIONS: Any = (
    "nearest",
    "linear",
    "lower",
    "higher",
    "midpoint",
    "equiprobable",
)
_DDOFS = (1, 0, 2)
_DECIMALS = range(7)
_NUMBER = re.compile(r"-?\d[\d.]*(?:e[-+]?\d+)?")


class Kind(Enum):
    """What an operation does with numbers."""

    REAL = auto()  # Computes, and the result need not be whole.
    WHOLE = auto()  # Computes, and integers give an integer.
    DIVIDES = auto()  # The same, but the result cannot overflow.
    PASSES = auto()  # Hands on some of the values that it is given.
    OTHER = auto()  # Compares, tests or converts them.
    SEES_NAN = auto()  # Tells NaN from null.


@dataclass(frozen=True)
class Operation:
    """One operation of polars, such as `add` or `mean`, with its options.

    `build` applies it to some inputs. `arity` is their number, or None if it takes any
    number. `is_row_wise` says that each row's result depends on that row alone.
    """

    name: str
    build: Build
    arity: int | None
    kind: Kind
    is_row_wise: bool = True
    options: tuple[Any, ...] = ()


class LastStep(NamedTuple):
    """An expression's last operation, or None if it is unknown, and its inputs."""

    operation: Operation | None
    inputs: list[Expr]


def take_apart(expression: Expr) -> LastStep:
    """Find the operation that an expression ends with."""
    inputs = expression.meta.pop()[::-1]
    if not inputs:
        return LastStep(None, [])
    if len(inputs) == 3 and expression.meta.eq(inputs[0].fill_nan(inputs[1])):
        return LastStep(_FILL_NAN, inputs[:2])
    for operation in _candidates(expression, len(inputs)):
        used = inputs[: operation.arity]
        if expression.meta.eq(operation.build(*used)):
            return LastStep(operation, used)
    return LastStep(None, inputs)


def put_together(
    expression: Expr, step: LastStep, inputs: Sequence[Expr]
) -> Expr | None:
    """Give `expression` other inputs, or return None if that cannot be done."""
    if all(new is old for new, old in zip(inputs, step.inputs, strict=True)):
        return expression
    if step.operation is not None:
        return step.operation.build(*inputs)
    if calls_python(expression):  # A copy of the function would not share its state.
        return None
    # A serialized expression holds each of its inputs as a run of bytes. polars does
    # not promise that, so the result is checked.
    waiting: dict[bytes, list[bytes]] = {}
    try:
        for old, new in zip(step.inputs, inputs, strict=True):
            waiting.setdefault(old.meta.serialize(), []).append(new.meta.serialize())
        swapped = re.sub(
            b"|".join(map(re.escape, waiting)),
            lambda found: (waiting[found[0]] or [found[0]]).pop(0),
            expression.meta.serialize(),
        )
        result = Expr.deserialize(io.BytesIO(swapped))
    except pl.exceptions.PolarsError:
        return None
    found = result.meta.pop()[::-1]
    same = (one.meta.eq(other) for one, other in zip(found, inputs, strict=True))
    return result if len(found) == len(inputs) and all(same) else None


def calls_python(expression: Expr) -> bool:
    """Tell whether polars runs a Python function to evaluate the expression."""
    return "python_udf" in str(expression)


def is_len(expression: Expr) -> bool:
    """Tell whether the expression is `pl.len()`."""
    return expression.meta.eq(pl.len())


def output_types(expression: Expr, frame: pl.DataFrame) -> dict[str, pl.DataType]:
    """Give the name and type of each output, or none if polars cannot tell them."""
    try:
        return dict(frame.lazy().select(expression).collect_schema())
    except pl.exceptions.PolarsError:
        return {}


def single_outputs(expression: Expr, frame: pl.DataFrame) -> list[Expr]:
    """Split an expression on several columns into one for each, where possible."""
    if not expression.meta.has_multiple_outputs():
        return [expression]
    names = list(output_types(expression, frame))
    each = _for_each_column(expression.meta.undo_aliases(), frame)
    if not names or len(each) != len(names):
        return [expression]
    return [one.alias(name) for one, name in zip(each, names, strict=True)]


def _for_each_column(expression: Expr, frame: pl.DataFrame) -> list[Expr]:
    """Expand a selection such as `pl.col("a", "b").mean()` to one for each column."""
    if not expression.meta.has_multiple_outputs():
        return [expression]
    step = take_apart(expression)
    if not step.inputs:
        return [pl.col(name) for name in output_types(expression, frame)]
    choices = [_for_each_column(each, frame) for each in step.inputs]
    if step.operation is not None and step.operation.arity is None:
        if step.operation.is_row_wise:
            return [step.operation.build(*(e for each in choices for e in each))]
    elif step.operation is not None or len(output_types(expression, frame)) != 1:
        width = max(map(len, choices))
        if all(len(each) in (1, width) for each in choices):
            built = [
                put_together(expression, step, [c[i % len(c)] for c in choices])
                for i in range(width)
            ]
            return [each for each in built if each is not None]
    return [expression]


def _candidates(expression: Expr, arity: int) -> Iterator[Operation]:
    """Yield the operations that an expression with `arity` inputs might end with."""
    yield from (known for known in _KNOWN if known.arity in (arity, None))
    name = arity == 1 and expression.meta.output_name(raise_if_undetermined=False)
    if name:
        yield _with_options("alias", 1, Kind.PASSES, name)
    if ".quantile(" in str(expression) and not calls_python(expression):
        # Older versions of polars do not count the probability among the inputs.
        for number in _NUMBER.findall(expression.meta.serialize(format="json"))[-1:]:
            for probability in (float(number), round(float(number))):
                for rule in INTERPOLATIONS:
                    options = probability, rule
                    yield _with_options("quantile", 1, Kind.REAL, *options, each=False)


def _with_options(
    name: str, arity: int, kind: Kind, *options: Any, each: bool = True
) -> Operation:
    """Describe a method of expressions; `each` says that it works row by row."""
    method = operator.attrgetter(name)

    def build(first: Expr, *others: Expr) -> Any:
        return method(first)(*others, *options)

    return Operation(name, build, arity, kind, each, options)


def _methods(names: str, arity: int, kind: Kind, each: bool = True) -> list[Operation]:
    return [_with_options(name, arity, kind, each=each) for name in names.split()]


def _when(then: Expr, otherwise: Expr, condition: Expr) -> Expr:
    return pl.when(condition).then(then).otherwise(otherwise)


_FILL_NAN = _with_options("fill_nan", 2, Kind.SEES_NAN)
_CASTS = (pl.Float64, pl.Float32, pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt64)
_CASTS_TOO = (pl.UInt32, pl.UInt16, pl.UInt8, pl.Boolean, pl.String, pl.Date)
_KNOWN = [
    *_methods("mean median product cum_prod", 1, Kind.REAL, each=False),
    *_methods("sum cum_sum", 1, Kind.WHOLE, each=False),
    *_methods("count len n_unique null_count", 1, Kind.OTHER, each=False),
    *(
        _with_options(name, 1, Kind.REAL, ddof, each=False)
        for ddof in _DDOFS
        for name in ("std", "var")
    ),
    Operation("corr", pl.corr, 2, Kind.REAL, False),
    *(
        Operation("cov", partial(pl.cov, ddof=ddof), 2, Kind.REAL, False, (ddof,))
        for ddof in _DDOFS
    ),
    *_methods("add sub mul pow", 2, Kind.WHOLE),
    *_methods("neg abs", 1, Kind.WHOLE),
    *_methods("truediv log", 2, Kind.REAL),
    *_methods("sqrt cbrt exp log1p sin cos tan tanh arctan arctanh", 1, Kind.REAL),
    *_methods("floordiv mod", 2, Kind.DIVIDES),
    *_methods("diff", 2, Kind.WHOLE, each=False),
    *_methods("eq ne lt le gt ge eq_missing ne_missing and_ or_ xor", 2, Kind.OTHER),
    *_methods("is_in str.contains str.starts_with str.ends_with", 2, Kind.OTHER),
    *_methods("not_ is_null is_not_null sign floor ceil", 1, Kind.OTHER),
    *_methods("dt.year dt.quarter dt.month dt.day dt.weekday dt.hour", 1, Kind.OTHER),
    *_methods("is_nan is_not_nan is_finite is_infinite", 1, Kind.SEES_NAN),
    *_methods("filter shift", 2, Kind.PASSES, each=False),
    *_methods("drop_nans", 1, Kind.SEES_NAN, each=False),
    *_methods("drop_nulls min max first last", 1, Kind.PASSES, each=False),
    *_methods("sort unique mode reverse", 1, Kind.PASSES, each=False),
    *_methods("fill_null clip", 2, Kind.PASSES),
    *_methods("clip", 3, Kind.PASSES),
    Operation("clip", lambda x, top: x.clip(upper_bound=top), 2, Kind.PASSES),
    Operation("when", _when, 3, Kind.PASSES),
    *(
        _with_options("is_between", 3, Kind.OTHER, closed)
        for closed in ("both", "left", "right", "none")
    ),
    *(_with_options("cast", 1, Kind.OTHER, to) for to in (*_CASTS, *_CASTS_TOO)),
    *(_with_options("round", 1, Kind.OTHER, decimals) for decimals in _DECIMALS),
    Operation("sum_horizontal", pl.sum_horizontal, None, Kind.WHOLE),
    Operation("mean_horizontal", pl.mean_horizontal, None, Kind.REAL),
    Operation("min_horizontal", pl.min_horizontal, None, Kind.PASSES),
    Operation("max_horizontal", pl.max_horizontal, None, Kind.PASSES),
    Operation("all_horizontal", pl.all_horizontal, None, Kind.OTHER),
    Operation("any_horizontal", pl.any_horizontal, None, Kind.OTHER),
    Operation("over", lambda x, key: x.over(key), 2, Kind.PASSES, False),
]
