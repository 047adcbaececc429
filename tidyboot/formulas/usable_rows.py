"""Decide which rows a fit can use, and read the columns that decide it.

A row is used if it has no missing value in the model's columns and a positive weight,
as in R's `lm`. Two kinds of formula lose more rows. With a response `cbind(successes,
failures)`, a row needs at least one trial. With absorbed effects, a row that is alone
in its level is fitted exactly, and says nothing of the slopes.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl

from tidyboot.errors import InputError, InputTypeError, counted, warn
from tidyboot.formulas.expressions import Expression
from tidyboot.formulas.parser import HOW_TO_INSTRUMENT, Formula
from tidyboot.inputs.frames import floats, gaps, is_category, is_number, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.inputs.misreads import refuse_misread_text, warn_of_misread_levels
from tidyboot.support.arrays import Flags, Floats, Ints


def weight_columns(weights: object) -> list[str]:
    """Return a list that holds the name of the weights column, or an empty list."""
    if weights is None or isinstance(weights, str):
        return [] if weights is None else [weights]
    raise InputTypeError(
        f"`weights` must be a column name, not a {type(weights).__name__}. Add the "
        "weights to the data as a column, so that they are resampled with their rows."
    )


def usable_rows(
    frame: pl.DataFrame, columns: list[str], weights: str | None, *, tell: bool
) -> tuple[Ints, pl.DataFrame]:
    """Return the positions of the usable rows, and their values in the model's columns.

    `tell` is for the original data. It warns of rows with missing values, and raises if
    all have them or no weight is positive.
    """
    used = pick(frame, dict.fromkeys([*columns, *weight_columns(weights)]))
    missing = {column.name: gaps(column) for column in used}
    usable = ~np.logical_or.reduce([np.zeros(frame.height, bool), *missing.values()])
    if tell and not usable.all():
        _report_gaps(missing, usable)
    if weights is not None:
        usable &= _checked_weights(used.get_column(weights), need_some=tell) > 0
    rows = np.flatnonzero(usable)
    return rows, used if usable.all() else used[rows]


def effect_codes(formula: Formula, frame: pl.DataFrame) -> Ints | None:
    """Return each row's level of each absorbed effect, as a (rows, effects) array."""
    codes = [group_codes(pick(frame, names))[0] for names in formula.effects]
    return np.array(codes).T if codes else None


def check_effects(formula: Formula, frame: pl.DataFrame) -> None:
    """Raise if an absorbed column has fractions, and warn of misspelt levels."""
    for column in pick(frame, formula.effect_columns):
        if column.dtype == pl.String:
            warn_of_misread_levels(column.name, column.unique(maintain_order=True))
        elif column.dtype.is_float() and (floats(column) % 1).any():
            raise InputError(
                f"{column.name!r} has fractions, but a column after the bar must label "
                "groups, each of which gets a fixed effect. If it does, cast it to "
                f"text. {HOW_TO_INSTRUMENT}, and not after a bar as in R's ivreg."
            )


def successes_and_trials(
    response: Expression, frame: pl.DataFrame
) -> tuple[Floats, Floats]:
    """Evaluate a response of the form `cbind(successes, failures)`."""
    counts = np.asarray(response.evaluate(frame))
    is_pair = counts.shape == (frame.height, 2) and counts.dtype.kind in "biuf"
    if not is_pair or not (counts >= 0).all():
        raise InputError(
            f"{response.label} must be two columns of counts, the successes and the "
            "failures, with none negative. If you have the number of trials, write "
            "cbind(successes, trials - successes)."
        )
    return counts[:, 0].astype(np.float64), counts.sum(axis=1, dtype=np.float64)


def _checked_weights(column: pl.Series, *, need_some: bool) -> Floats:
    if column.dtype == pl.String or is_category(column):
        refuse_misread_text(column, could_be_factor=False)
    if not is_number(column.dtype):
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
