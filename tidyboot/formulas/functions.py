"""The functions that a formula can call without importing them.

They are formulaic's transforms, some of NumPy's functions, and the names that R's users
expect, such as `factor`, `ifelse` and `cbind`. A function with a `_state` argument
keeps there what it learns from the original rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tidyboot.errors import listing, warn
from tidyboot.formulas.natural_spline import natural_spline
from tidyboot.lazy import formulaic, pd


@dataclass(frozen=True)
class Categories:
    """Values to be coded as a factor."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None


def _relevel(values: Any, ref: Any) -> Categories:
    if isinstance(values, Categories):
        values = values.values
    return Categories(values, formulaic.transforms.TRANSFORMS["Treatment"](ref))


def _factor(values: Any, levels: Sequence[Any] | None = None) -> Categories:
    return Categories(values, levels=levels)


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _extended_spline(values: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """Compute B-splines that go on past the data's range, as R's `bs` does."""
    options = {"extrapolation": "extend", **kwargs}
    return formulaic.transforms.basis_spline(values, *args, _state=_state, **options)


def _is_in(values: Any, options: Any, _state: Any = None) -> Any:
    """Test membership for `%in%`, and warn once of an option that no row has."""
    options = list(options) if pd.api.types.is_list_like(options) else [options]
    values = pd.Series(values)
    # Only the original rows are sure to hold every value.
    if not _state and (absent := set(options).difference(values.unique())):
        warn(
            f"The formula looks for {listing(sorted(absent, key=str))} with %in%, but "
            "no row has that value. Check its spelling and type, or remove it."
        )
    _state["is_checked"] = True
    return values.isin(options)


def as_number(value: Any) -> Any:
    """Make True and False add up as 1 and 0; NumPy's `+` would read as "or"."""
    is_boolean = getattr(value, "dtype", None) == np.dtype(bool)
    return value.astype(np.float64) if is_boolean else value


@cache
def formula_functions() -> dict[str, Any]:
    """Return the functions and constants, by the names that formulas use."""
    import pandas  # The module itself, which can be sent to a worker.

    transforms = formulaic.transforms.TRANSFORMS
    stateful_transform = formulaic.utils.stateful_transforms.stateful_transform
    return {
        **{
            name: f
            for name, f in transforms.items()
            if name not in ("Q", "lag", "hashed")
        },
        **{
            name: getattr(np, name)
            for name in (
                "sqrt",
                "abs",
                "log1p",
                "expm1",
                "floor",
                "sign",
                "pi",
                "round",
            )
        },
        **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "mean")},
        "pd": pandas,
        "C": Categories,
        "factor": _factor,
        "relevel": _relevel,
        "bs": stateful_transform(_extended_spline),
        "ns": stateful_transform(natural_spline),
        "log": _log,
        "exp10": lambda values: 10.0**values,
        "ceiling": np.ceil,
        "ifelse": np.where,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "numeric": lambda values: values.astype(np.float64),
        "offset": lambda values: values,
        "c": lambda *values: list(values),
        "cbind": lambda *columns: np.column_stack(columns),
        "_is_in_": stateful_transform(_is_in),
        "TRUE": True,
        "FALSE": False,
    }
