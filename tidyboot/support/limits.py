"""Refuse at once a request that would run for days, or overflow Python's stack.

These limits are the same on every machine; `memory` has those that are not.
"""

import polars as pl

from tidyboot.errors import InputError, TooLargeError
from tidyboot.support.arguments import whole_number

MOST_RESAMPLES = 10**12
MOST_INNER_RESAMPLES = 50_000_000
MOST_DATASETS = 1_000_000
MOST_RESAMPLES_IN_A_STUDY = 10**11
DEEPEST_EXPRESSION = 300
_MOST_STEPS_IN_AN_EXPRESSION = 100_000
_FEWEST_INNER = 2


def resample_count(B: object, minimum: int = 2) -> int:
    """Return `B` as an int, if it is a possible number of resamples."""
    count = whole_number(B, "B", minimum)
    _require_at_most(count, MOST_RESAMPLES, "`B`", "Lower `B`: 10,000 is plenty.")
    return count


def inner_count(inner: object, B: int) -> int:
    """Return the number of inner resamples for each of `B`; None gives 0."""
    if inner is None:
        return 0
    each = whole_number(inner, "inner", _FEWEST_INNER)
    _require_at_most(
        B * each,
        MOST_INNER_RESAMPLES,
        f"The number of inner fits, `inner` for each of {B:,} resamples,",
        "Lower `inner` or `B`: inner=200 with B=2000 is usual.",
    )
    return each


def require_feasible_study(datasets: int, B: int, inner: object) -> None:
    """Refuse a coverage study of too many data sets, or too many resamples in all."""
    what = "The number of data sets, `n_datasets` for each scenario,"
    advice = "Lower `n_datasets`: 10,000 gives a coverage to within half a point."
    _require_at_most(datasets, MOST_DATASETS, what, advice)
    _require_at_most(
        datasets * B * (1 + inner_count(inner, B)),
        MOST_RESAMPLES_IN_A_STUDY,
        f"The number of resamples of all {datasets:,} data sets",
        "Lower `B` or `n_datasets`.",
    )


def require_shallow(expression: pl.Expr) -> None:
    """Refuse a polars expression that is too deep or too long to be taken apart."""
    level, steps = [expression], 0
    for _ in range(DEEPEST_EXPRESSION + 1):
        level = [part for each in level for part in each.meta.pop()]
        steps += len(level)
        if not level:
            return
        if steps > _MOST_STEPS_IN_AN_EXPRESSION:
            break
    raise InputError(
        f"The expression is nested more than {DEEPEST_EXPRESSION} deep, or has more "
        f"than {_MOST_STEPS_IN_AN_EXPRESSION:,} steps. Each + in a chain is a level, "
        "so add many values with pl.sum_horizontal(...). Compute other long steps as "
        "columns first."
    )


def _require_at_most(count: int, most: int, what: str, advice: str) -> None:
    if count > most:
        raise TooLargeError(f"{what} is over the limit of {most:,}. {advice}")
