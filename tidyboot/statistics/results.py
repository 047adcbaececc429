"""Read whatever a statistic returns as named estimates and standard errors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from tidyboot.errors import InputTypeError
from tidyboot.inputs.frames import as_frame
from tidyboot.lazy import if_loaded, is_instance
from tidyboot.models.estimates import Estimates, require_distinct
from tidyboot.support.arrays import Floats

_Named = dict[str, tuple[float, float]]
_STANDARD_ERROR = (
    "std_error",
    "se",
    "std_err",
    "stderr",
    "std.error",
    "standard_error",
)


def statistic_estimates(
    terms: Sequence[str],
    values: Floats,
    std_errors: Floats | None = None,
    failures: dict[int, str] | None = None,
) -> Estimates:
    """Wrap (resamples, terms) values, which are NaN where there is none."""
    errors = np.full(values.shape, np.nan) if std_errors is None else std_errors
    return Estimates(
        values, errors, np.full(values.shape, np.inf), failures or {}, terms
    )


def named_numbers(result: Any, name: str, prefix: str = "") -> _Named:
    """Give each term's estimate and SE. `prefix` goes before names in the result."""
    if isinstance(result, float):
        return {name: (result, math.nan)}
    found = list(_read(result, name, prefix))
    require_distinct([term for term, _, _ in found])
    return {term: (_number(value), _number(se)) for term, value, se in found}


def is_pair(result: Any) -> bool:
    """Tell whether a result is read as (estimate, standard error) by position alone."""
    return type(result) is tuple and len(result) == 2


def _read(result: Any, name: str, prefix: str) -> Iterator[tuple[str, Any, Any]]:
    if is_instance(result, "pandas", "DataFrame"):
        result = as_frame(result, "The statistic's frame") if len(result) else {}
    if isinstance(result, pl.LazyFrame):
        result = result.collect(engine="in-memory")
    if isinstance(result, pl.DataFrame):
        if result.height != 1 and not {"term", "estimate"} <= {*result.columns}:
            raise _unreadable(f"frame of {result.height} rows")
        result = (
            result.to_dict() if "term" in result.columns else result.row(0, named=True)
        )
    elif hasattr(result, "_fields"):
        result = {field: getattr(result, field) for field in result._fields}
    elif hasattr(result, "params") and hasattr(result, "bse"):
        result = result.params, result.bse
    elif is_instance(result, "pandas", "Series"):
        require_distinct([*map(str, result.index)])
        result = result.to_dict()

    if is_pair(result):
        yield from _with_errors(result[0], result[1], name, prefix)
    elif isinstance(result, Mapping):
        se = next((key for key in _STANDARD_ERROR if key in result), None)
        if (
            "term" in result
            and "estimate" in result
            and not isinstance(result["term"], Real)
        ):
            terms = [prefix + str(term) for term in np.atleast_1d(result["term"])]
            errors = [None] * len(terms) if se is None else np.atleast_1d(result[se])
            yield from zip(
                terms, np.atleast_1d(result["estimate"]), errors, strict=True
            )
        elif "estimate" in result and se is not None:
            yield from _with_errors(result["estimate"], result[se], name, prefix)
            rest = {k: v for k, v in result.items() if k not in ("estimate", se)}
            yield from _read(rest, name, prefix)
        else:
            for key, value in result.items():
                yield from _read(value, f"{prefix}{key}", f"{prefix}{key}.")
    elif isinstance(result, np.ndarray | pl.Series | list | tuple):
        values = np.asarray(result, object)
        for index in np.ndindex(values.shape):
            place = f"[{', '.join(map(str, index))}]" * (values.size > 1)
            yield name + place, values[index], None
    else:
        yield name, result, None


def _with_errors(
    estimates: Any, std_errors: Any, name: str, prefix: str
) -> Iterator[tuple[str, Any, Any]]:
    values, errors = (list(_read(x, name, prefix)) for x in (estimates, std_errors))
    if len(values) != len(errors):
        raise _unreadable(f"pair of {len(values)} estimates and {len(errors)} SEs")
    by_name = {term: se for term, se, _ in errors}
    for (term, value, _), (_, se, _) in zip(values, errors, strict=True):
        yield term, value, by_name.get(term, se)


def _number(value: Any) -> float:
    if value is None or value is if_loaded("pandas", "NA") or value is np.ma.masked:
        return math.nan
    if not isinstance(value, Real | Decimal | np.bool_):
        raise _unreadable(type(value).__name__)
    return float(value)


def _unreadable(what: str) -> InputTypeError:
    return InputTypeError(
        f"A statistic gave a {what}. Results are matched by name, so return a number, "
        "an array, a dict of numbers, a pair (estimate, standard error), a one-row "
        "frame, or a frame with `term` and `estimate` columns."
    )
