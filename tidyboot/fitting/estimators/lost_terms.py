"""Say why some resamples could not estimate a term, with advice that suits the design.

Each remedy is offered only where it can work. Levels can be merged only in a factor
with three or more, and a rare group can be a stratum only if it is made of two or more
whole units.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from tidyboot.algebra.effects import is_nested
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import Factor
from tidyboot.inputs.frames import pick
from tidyboot.inputs.groups import group_codes
from tidyboot.resampling.plan import Plan
from tidyboot.support.arrays import Ints
from tidyboot.support.meaning import Change

# A factor with this many levels is more likely a set of controls than of interest.
_MANY_LEVELS = 8
# A group of this many units is missing from about one resample in 20,000.
_UNITS_OF_A_COMMON_GROUP = 10


def why_terms_are_lost(
    design: Design, data: pl.DataFrame, plan: Plan, *, can_absorb: bool
) -> str:
    """Give the likely cause and its remedies; `design` was built from `data`."""
    data = data[design.rows]
    sizes = {label: len(levels) for label, levels in design.factor_levels.items()}
    factors = [f for f in design.formula.predictors if f.label in sizes]
    column_of = {
        f.label: columns[0]
        for f in factors
        if len(columns := design.columns_of([f])) == 1 and columns[0] in data.columns
    }
    drawn = [u for u in (*plan.margins, plan.independent_units) if u and u.clusters]
    for label, column in column_of.items():
        codes = _codes(data, [column])
        if any(is_nested(codes, units.of_row[design.rows]) for units in drawn):
            return (
                f"Each level of {column!r} lies in one cluster, so a resample of "
                "clusters cannot estimate all of their effects. "
                + _how_to_absorb(label, column, can_absorb=can_absorb)
            )
    cause = "a rare factor level, or " * bool(factors)
    remedies = ["remove such a term"]
    if any(sizes[f.label] > 2 for f in factors):
        remedies.append("merge rare levels")
    if strata := _strata_that_help(design, data, plan):
        named = strata[0] if len(strata) == 1 else strata
        remedies.append(f"give bootstrap strata={named!r} and method='jackboot'")
    text = (
        f"The likely cause is {cause}a predictor that hardly varies, so that some "
        f"resamples lack it; {', or '.join(remedies)}."
    )
    # Where the clusters are unknown, any factor may be their dummies.
    fewest = 0 if plan.meaning.is_clustered and not drawn else _MANY_LEVELS
    many = [label for label in column_of if sizes[label] >= fewest]
    if many and can_absorb:
        column = column_of[max(many, key=sizes.__getitem__)]
        text += (
            f" If you do not need the effects of {column!r}, absorb them after a bar, "
            f"as in 'y ~ x | {column}', which is also much quicker."
        )
    return text


def marks_groups(design: Design, data: pl.DataFrame, factor: Factor) -> bool:
    """Tell whether a factor's columns hold just its levels, or only two values."""
    most = max(len(design.factor_levels.get(factor.label, ())), 2)
    columns = design.columns_of([factor])
    return all(c in data.columns and data[c].n_unique() <= most for c in columns)


def _how_to_absorb(label: str, column: str, *, can_absorb: bool) -> str:
    bar = f"after a bar, as in 'y ~ x | {column}'."
    if can_absorb:
        return f"Absorb them {bar}"
    return (
        f"Remove {label}, or use tb.fit_each with least squares or model='poisson' "
        f"and absorb it {bar}"
    )


def _strata_that_help(design: Design, data: pl.DataFrame, plan: Plan) -> list[str]:
    """List the columns that mark rare groups, or none if they cannot be strata."""
    meaning, units = plan.meaning, plan.independent_units
    draws_rows = meaning.is_bootstrap and meaning.change is Change.ROWS
    if units is None or units.strata or meaning.is_two_way or not draws_rows:
        return []
    if units.clusters and not meaning.is_clustered:  # They are blocks.
        return []
    unit_of_row = units.of_row[design.rows]

    def fewest_units(codes: Ints) -> int:
        cells = np.unique(np.column_stack([codes, unit_of_row]), axis=0)
        return int(np.bincount(cells[:, 0]).min())

    rare: dict[str, None] = {}
    for term in design.formula.terms:
        labels = [f for f in term if marks_groups(design, data, f)]
        columns = design.columns_of(labels)
        if columns and fewest_units(_codes(data, columns)) < _UNITS_OF_A_COMMON_GROUP:
            rare |= dict.fromkeys(columns)
    if not rare:
        return []
    codes = _codes(data, list(rare))
    is_possible = is_nested(unit_of_row, codes) and fewest_units(codes) > 1
    return list(rare) if is_possible else []


def _codes(data: pl.DataFrame, columns: Sequence[str]) -> Ints:
    return group_codes(pick(data, columns))[0]
