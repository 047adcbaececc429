"""What can be told of a user's function without calling it.

Is it a known function such as `np.mean`, which has a quicker expression? Does it want
an array or a frame? Does it draw random numbers, which workers would repeat or a seed
would not control? The answers come from its identity, its module, its signature and the
objects that it refers to.
"""

import functools
import inspect
import io
import pickle
import random
import statistics
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import polars as pl

from tidyboot.lazy import is_instance

# These take a column, and mean what the expression beside each does.
_AS_EXPRESSIONS: list[tuple[list[object], Callable[[pl.Expr], pl.Expr]]] = [
    ([np.mean, np.nanmean, np.average, statistics.mean], pl.Expr.mean),
    ([np.median, np.nanmedian, statistics.median], pl.Expr.median),
    ([np.sum, np.nansum, sum], pl.Expr.sum),
    ([np.std, np.nanstd], lambda column: column.std(ddof=0)),
    ([np.var, np.nanvar], lambda column: column.var(ddof=0)),
    ([statistics.stdev], pl.Expr.std),
    ([statistics.variance], pl.Expr.var),
]
_ARRAY_LIBRARIES = ("numpy", "scipy", "statistics", "builtins")
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def function_name(function: Callable[..., Any]) -> str:
    """Name a function's result."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "statistic"


def as_expression(function: Callable[..., Any], column: str) -> pl.Expr | None:
    """Return the expression that equals a function such as `np.mean` of a column."""
    for known, make in _AS_EXPRESSIONS:
        if any(function is each for each in known):
            return make(pl.col(column))
    return None


def wants_an_array(function: Callable[..., Any]) -> bool:
    """Tell whether a function comes from a library that works on arrays."""
    while isinstance(function, functools.partial):
        function = function.func
    module = getattr(function, "__module__", None) or ""
    return module.partition(".")[0] in _ARRAY_LIBRARIES and function is not len


def takes_rng(function: Callable[..., Any]) -> bool:
    """Tell whether a function has a parameter named `rng` that is not yet bound."""
    if "rng" in getattr(function, "keywords", ()):
        return False
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):
        return False
    # In scipy.stats.iqr, for one, rng is a range.
    return parameter is not None and (
        parameter.default is None
        or parameter.default is parameter.empty
        or isinstance(parameter.default, _GENERATORS)
    )


def holds_a_generator(function: Callable[..., Any]) -> bool:
    """Tell whether a random generator can be reached from a function."""
    finder = _GeneratorFinder(getattr(function, "__module__", None))
    with suppress(pickle.PicklingError, TypeError, AttributeError, RecursionError):
        finder.dump(function)
    return finder.found


def global_random_state() -> bytes:
    """Return the state behind `np.random.normal`, `random.random` and their kin."""
    return pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002


class _GeneratorFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """Finds a random generator by pickling a function, which visits all it holds."""

    def __init__(self, module: str | None) -> None:
        super().__init__(io.BytesIO())
        self.found, self._module = False, module
        self._seen: set[int] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _GENERATORS):
            self.found = True
        is_pandas = is_instance(value, "pandas", "DataFrame")
        if is_pandas or isinstance(value, (*_GENERATORS, pl.DataFrame, np.ndarray)):
            return tuple, ()
        if isinstance(value, types.FunctionType) and value.__module__ == self._module:
            is_new = id(value) not in self._seen
            self._seen.add(id(value))
            return list, ([*_reached_by(value)] if is_new else [],)
        return super().reducer_override(value)


def _reached_by(function: types.FunctionType) -> Iterator[Any]:
    """Yield the globals, closed-over variables and defaults that a function can use."""
    codes = [function.__code__]
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
        yield from (function.__globals__.get(name) for name in code.co_names)
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            yield cell.cell_contents
    yield function.__defaults__, function.__kwdefaults__
