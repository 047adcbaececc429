"""Which rows a fit can use: those with no missing values and a positive weight."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, counted, warn
from tidyboot.inputs.frames import floats, gaps, pick
from tidyboot.inputs.misreads import is_category, refuse_misread_text
from tidyboot.support.arrays import Flags, Floats, Ints


def weight_columns(weights: object) -> list[str]:
    """Return the weights column as a list of none or one."""
    if weights is None or isinstance(weights, str):
        return [] if weights is None else [weights]
    raise InputTypeError(
        f"`weights` must be a column name, not a {type(weights).__name__}. Add the "
        "weights to the data as a column, so that they are resampled with their rows."
    )


def usable_rows(
    frame: pl.DataFrame, columns: list[str], weights: str | None, *, tell: bool
) -> tuple[Ints, pl.DataFrame]:
    """Return the rows' positions and their model columns; `tell` warns of the rest."""
    used = pick(frame, dict.fromkeys([*columns, *weight_columns(weights)]))
    missing = {column.name: gaps(column) for column in used}
    usable = ~np.logical_or.reduce([np.zeros(frame.height, bool), *missing.values()])
    if tell and not usable.all():
        _report_gaps(missing, usable)
    if weights is not None:
        column = used.get_column(weights)
        usable &= _checked_weights(column, need_some=tell) > 0
    rows = np.flatnonzero(usable)
    return rows, used if usable.all() else used[rows]


def _checked_weights(column: pl.Series, *, need_some: bool) -> Floats:
    if column.dtype == pl.String or is_category(column):
        refuse_misread_text(column, could_be_factor=False)
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        raise InputTypeError(
            f"The weights in {column.name!r} are {column.dtype}. Name a numeric column."
        )
    weights = floats(column)
    invalid = int(((weights < 0) | np.isinf(weights)).sum())
    if invalid or (need_some and not (weights > 0).any()):
        raise InputError(
            f"The weights in {column.name!r} are negative or infinite in "
            f"{counted(invalid, 'row')} and positive in {(weights > 0).sum():,}. "
            "Weights must be finite, zero or more, and not all zero."
        )
    return weights


def _report_gaps(missing: Mapping[str, Flags], usable: Flags) -> None:
    where = ", ".join(f"{m.sum():,} in {n!r}" for n, m in missing.items() if m.any())
    if not usable.any():
        raise InputError(
            f"Every row has a missing value in the model's columns ({where}). Remove "
            "the empty column from the formula, or check how the file was read."
        )
    warn(
        f"Left out {(~usable).sum():,} of {len(usable):,} rows that have missing "
        f"values in the model's columns ({where}); the fit uses {usable.sum():,}. Drop "
        "or fill them first to silence this.",
        topic="gaps",
    )
