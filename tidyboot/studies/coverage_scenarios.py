"""The scenarios of a coverage study, and the true values in each."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import polars as pl

from tidyboot.errors import InputError, InputTypeError
from tidyboot.inputs.frames import as_frame

Scenarios: TypeAlias = (
    Mapping[str, Any] | Sequence[Mapping[str, Any]] | pl.DataFrame | pd.DataFrame | None
)
Truth: TypeAlias = Mapping[str, float] | Callable[..., Mapping[str, float]]


def list_scenarios(scenarios: object) -> list[dict[str, Any]]:
    """Expand a grid, or read a frame's rows or a list, into keyword arguments."""
    if scenarios is None:
        return [{}]
    if isinstance(scenarios, pl.DataFrame | pd.DataFrame):
        return as_frame(scenarios, "scenarios").to_dicts()
    if isinstance(scenarios, Mapping):
        axes = [v if pd.api.types.is_list_like(v) else [v] for v in scenarios.values()]
        scenarios = [
            dict(zip(scenarios, row, strict=True)) for row in itertools.product(*axes)
        ]
    if not (
        isinstance(scenarios, list | tuple)
        and scenarios
        and all(isinstance(each, Mapping) for each in scenarios)
    ):
        raise InputTypeError(
            "`scenarios` must be a dict of lists such as {'n': [10, 50]}, whose every "
            "combination is run, or a list of dicts or a frame; and it cannot be empty."
        )
    return [dict(each) for each in scenarios]


def scenario_columns(scenarios: list[dict[str, Any]]) -> list[pl.Series]:
    """Show the scenarios as columns; a value that is not a scalar shows as text."""
    names = dict.fromkeys(name for scenario in scenarios for name in scenario)
    return [
        pl.Series(name, [_shown(each.get(name)) for each in scenarios], strict=False)
        for name in names
    ]


def true_values(truth: object, scenario: Mapping[str, Any]) -> dict[str, float]:
    """Return the true value of each term in one scenario."""
    values = truth(**scenario) if callable(truth) else truth
    if not isinstance(values, Mapping) or not values:
        raise InputTypeError(
            "`truth` must be a dict from terms to true values, such as {'x': 1.0}, "
            f"or a function of the scenario that returns one; it gave {values!r}."
        )
    for term, value in values.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(
                f"The true value of {term!r} must be a number, not {value!r}."
            )
    return {str(term): float(value) for term, value in values.items()}


def _shown(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    return getattr(value, "__name__", repr(value))
