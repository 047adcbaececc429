"""What a user is told of a fit: its record, its notes and its warnings."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.algebra.effects import in_empty_levels
from tidyboot.errors import counted, term_listing, warn
from tidyboot.fitting.estimators.rebuilt import how_to_rebuild
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import Factor
from tidyboot.formulas.standardizing import moved_by_standardizing
from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import group_codes
from tidyboot.models.solver import Model
from tidyboot.support.column_names import (
    DETAILS,
    FORMULA,
    MODEL,
    WEIGHT_COLUMN,
)
from tidyboot.support.meaning import (
    Meaning,
)


def model_record(design: Design, model: Model) -> dict[str, str | None]:
    """Return the columns of a result that say what was fitted."""
    formula = design.formula

    def only_in(
        terms: Sequence[Sequence[Factor]], others: Sequence[Sequence[Factor]]
    ) -> list[str]:
        own = [term for term in terms if term not in others]
        return [":".join(factor.label for factor in term) for term in own]

    parts = {"absorbed": [":".join(names) for names in formula.effects]}
    if formula.instruments:
        parts["instrumented"] = only_in(formula.terms, formula.instruments)
        parts["instruments"] = only_in(formula.instruments, formula.terms)
    parts["left out as absorbed"] = _first_few(design.left_out)
    parts["reference"] = design.references
    details = [f"{role}: {' + '.join(names)}" for role, names in parts.items() if names]
    if (outcomes := design.outcomes) is not None:
        details.insert(0, f"{outcomes.name(1)} counts as 1 and {outcomes.name(0)} as 0")
    return {
        FORMULA: formula.text,
        MODEL: model.label,
        DETAILS: ", ".join(details) or None,
        WEIGHT_COLUMN: design.weights,
    }


def _first_few(names: list[str], most: int = 6) -> list[str]:
    if len(names) <= most:
        return names
    return [*names[: most - 1], f"{len(names) - most + 1} more"]


def warn_of_frozen_terms(design: Design, meaning: Meaning) -> None:
    """Warn of terms that are estimates themselves, yet are computed only once."""
    if labels := design.using_other_rows(design.formula.factors):
        warn(
            f"The value of {term_listing(labels)} in each row depends on the other "
            "rows, but it is computed only once, so the SEs leave out its own "
            "variation and may be far off. To compute it afresh in each resample, "
            f"{how_to_rebuild(meaning)}. To hold it fixed, make it a column of the "
            "data.",
            topic="frozen terms",
        )


def notes_on_standardizing(design: Design, meaning: Meaning) -> dict[str, str]:
    """Give a note for each term whose SE leaves out the error of a mean or SD."""
    note = (
        "The SE treats the means and SDs in scale() or center() as known. To allow for "
        f"their variation, {how_to_rebuild(meaning)}."
    )
    return dict.fromkeys(moved_by_standardizing(design), note)


def note_on_zeros(
    design: Design, model: Model, data: pl.DataFrame, by: Sequence[str]
) -> str | None:
    """Say how many rows a Poisson fit leaves out with levels that are all zeros."""
    codes, y = design.sample.effects, design.sample.y
    if codes is None or model.is_least_squares:
        return None
    if by:
        groups = group_codes(pick(data, by)[design.rows])[0]
        codes = codes * (groups.max() + 1) + groups[:, None]
    found = []
    for own, names in zip(codes.T, design.formula.effects, strict=True):
        if levels := len(np.unique(own[in_empty_levels(own[:, None], y)])):
            found.append(f"{counted(levels, 'level')} of {':'.join(names)!r}")
    if not found:
        return None
    return (
        f"The response is always 0 in {' and '.join(found)}"
        f"{', counted within each group' * bool(by)}. That says nothing "
        f"about the slopes, so the fit leaves out "
        f"{counted(int(in_empty_levels(codes, y).sum()), 'row')}."
    )
