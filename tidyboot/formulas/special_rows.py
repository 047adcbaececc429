"""Read a formula's absorbed effects, or its counts of trials, from complete rows."""

import numpy as np
import polars as pl

from tidyboot.errors import InputError
from tidyboot.formulas.expressions import Expression
from tidyboot.formulas.parser import Formula
from tidyboot.formulas.parts import HOW_TO_INSTRUMENT
from tidyboot.inputs.frames import floats, pick
from tidyboot.inputs.groups import group_codes
from tidyboot.inputs.misreads import warn_of_misread_levels
from tidyboot.support.arrays import Floats, Ints


def effect_codes(formula: Formula, frame: pl.DataFrame) -> Ints | None:
    """Give each row's level of each effect, as (rows, effects)."""
    codes = [group_codes(pick(frame, names))[0] for names in formula.effects]
    return np.array(codes).T if codes else None


def check_effects(formula: Formula, frame: pl.DataFrame) -> None:
    """Object to columns after the bar that do not look like labels."""
    for column in pick(frame, formula.effect_columns):
        if column.dtype == pl.String:
            levels = column.unique(maintain_order=True).to_list()
            warn_of_misread_levels(column.name, dict.fromkeys(levels))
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
