"""Say which levels or predictors separate the original data, and what to do."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from tidyboot.algebra.sample import Sample
from tidyboot.errors import counted, listing
from tidyboot.fitting.estimators.lost_terms import marks_groups
from tidyboot.formulas.design import Design
from tidyboot.formulas.parser import Factor
from tidyboot.models.engine import SeparationError
from tidyboot.models.glm.separation import separated_rows
from tidyboot.support.arrays import Flags, Floats, Ints

_MOST_LEVELS_NAMED = 5


def explain_separation(
    error: SeparationError, design: Design, data: pl.DataFrame, sample: Sample
) -> str:
    """Word the error for a separated `sample`, which was made from `data`."""
    if error.separation is None:
        return str(error)
    rows, signs = error.separation.rows, error.separation.signs
    start = "The fit to the original data was separated, so a coefficient is infinite:"
    response, y = design.formula.response.label, sample.y
    value = "{:g}".format if design.outcomes is None else design.outcomes.name
    if (y == y[0]).all():
        return (
            f"{start} {response!r} is {value(y[0])} in every row. Check how it is "
            "coded, or use rows in which it varies."
        )
    rest, levels = np.ones(len(y), dtype=bool), []
    involved: set[str] = set()
    for name, columns, own in _levels(design, data):
        if rows[own].all() and rest[own].any() and np.ptp(y[own]) == 0:
            rest[own] = False
            involved.update(columns)
            count = counted(len(own), "row")
            levels.append(f"always {value(y[own[0]])} where {name} ({count})")
    sentences = []
    if levels:
        more = len(levels) - _MOST_LEVELS_NAMED
        # Merging the only other level, or leaving it out, would leave a constant.
        if all(data[name].filter(rest).n_unique() > 1 for name in involved):
            advice = (
                "Merge such a level with one in which the response varies, or drop the "
                "term. Leaving out those rows also works, and loses"
            )
        else:
            advice = "Drop the term. Leaving out those rows as well loses"
        sentences.append(
            f"{response!r} is {', and '.join(levels[:_MOST_LEVELS_NAMED])}"
            f"{f', and so on for {more:,} more' if more > 0 else ''}. {advice} "
            "nothing about the other terms."
        )
    if (left := rows & rest).any():
        terms = _separating_terms(design, sample.X[rest], signs[rest])
        shared = (
            name
            for name, _, own in _levels(design, data)
            if left[own].sum() == left.sum()
        )
        where = next((f", all where {name}" for name in shared), "")
        sentences.append(
            f"{listing(terms) or 'the intercept'} can tell {response!r} without error "
            f"in {counted(int(left.sum()), 'row')}{where}. Drop "
            f"{'one of those terms' if len(terms) > 1 else 'the term'} from the "
            "formula, or add data."
        )
    return f"{start} {' Also, '.join(sentences)}"


def _levels(
    design: Design, data: pl.DataFrame
) -> Iterator[tuple[str, list[str], Ints]]:
    """Name each level of each term's categorical columns, with those and its rows."""

    def is_categorical(factor: Factor) -> bool:
        is_column = len(design.columns_of([factor])) == 1
        return is_column and marks_groups(design, data, factor)

    for term in sorted(design.formula.terms, key=len):
        if columns := design.columns_of([f for f in term if is_categorical(f)]):
            members: dict[tuple[object, ...], list[int]] = {}
            for row, values in enumerate(data.select(columns).iter_rows()):
                members.setdefault(values, []).append(row)
            for values, rows in members.items():
                pairs = zip(columns, values, strict=True)
                name = " and ".join(f"{c} is {v!r}" for c, v in pairs)
                yield name, columns, np.array(rows)


def _separating_terms(design: Design, X: Floats, signs: Floats) -> list[str]:
    """Name a set of terms that separates the rows, and that needs each of them."""
    owners = np.array([_term_of(design, j) for j in range(X.shape[1])])
    kept: Flags = np.ones(len(owners), dtype=bool)
    for term in reversed(dict.fromkeys(owners[owners != ""])):
        others = kept & (owners != term)
        if others.any() and separated_rows(X[:, others], signs).any():
            kept = others
    return list(dict.fromkeys(filter(None, owners[kept].tolist())))


def _term_of(design: Design, column: int) -> str:
    return ":".join(design.term_columns[column])
