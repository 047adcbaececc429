"""Tell a series or a panel from a file that was merely sorted.

Sorting rows by the response, or by anything related to it, makes each residual resemble
the next although the rows are independent. So correlated residuals are put down to time
if a column counts time, and otherwise only if no sorting explains them.
"""

import re

import numpy as np
import polars as pl

from tidyboot.algebra.sample import Sample
from tidyboot.inputs.frames import floats
from tidyboot.support.arrays import Floats

# No note is given for a weaker correlation, so its cause need not be looked for.
WEAK_CORRELATION = 0.4
_TIME = re.compile(
    r"(^|[^a-z])(t|yr|qtr|wave|period|quarter|month|week|day|hour|minute|date)s?"
    r"($|[^a-z])|year|time"
)
# Sorting within groups steps back once for each group, and by much more than forward.
_MOST_STEPS_BACK, _LEAST_RESET = 0.25, 2
_FEWEST_STEPS_IN_GROUPS = 10
# Calendar months differ by a tenth, and a series may have gaps.
_NEARLY_EQUAL, _MOST_STEPS = 0.15, 0.6
# So few groups are levels of a factor that the model left out, not a panel's units.
_MOST_LEVELS = 4


def is_merely_sorted(
    data: pl.DataFrame, sample: Sample, residuals: Floats | None
) -> bool:
    """Return True if the rows seem to be sorted by something other than time.

    `data` has every column of the rows that were fitted, and `sample` their design.
    """
    if any(_counts_time(column, sample.y) for column in data):
        return False
    if _is_sorted(np.diff(sample.y)):
        return True
    predictors = [np.diff(column) for column in sample.X.T]
    if any(map(_is_regular, predictors)):  # A trend, whatever it is called.
        return False
    # A dummy that changes once may mark an event in a series.
    if any(np.count_nonzero(own) > 1 and _is_sorted(own) for own in predictors):
        return True
    return any(
        _is_sorting_key(column)
        or (residuals is not None and _levels_explain(column, residuals))
        for column in data
    )


def _counts_time(column: pl.Series, response: Floats) -> bool:
    """Return True for dates, or numbers named as times, that advance with the rows."""
    is_date = column.dtype.is_temporal()
    is_named = column.dtype.is_numeric() and _TIME.search(column.name.lower())
    if not (is_date or is_named):
        return False
    values = floats(column.to_physical())
    if np.array_equal(values, response):  # Such as a time to failure.
        return False
    steps = np.diff(values)
    return _is_regular(steps) or _is_sorted(steps)


def _is_regular(steps: Floats) -> bool:
    """Return True if most steps have one size, other than 0."""
    usual = np.sort(steps)[len(steps) // 2]
    with np.errstate(invalid="ignore"):
        is_usual = np.abs(steps - usual) < _NEARLY_EQUAL * abs(usual)
    return bool(is_usual.mean() > _MOST_STEPS)


def _is_sorted(steps: Floats) -> bool:
    """Return True if the steps all go one way, but for a leap back at each group."""
    back, forward = sorted([steps[steps > 0], -steps[steps < 0]], key=len)
    if len(back) == 0:
        return len(forward) > 0
    return bool(
        len(forward) >= _FEWEST_STEPS_IN_GROUPS
        and len(back) <= _MOST_STEPS_BACK * (len(back) + len(forward))
        and np.median(back) > _LEAST_RESET * np.median(forward)
    )


def _is_sorting_key(column: pl.Series) -> bool:
    """Return True for names or measurements in order, but not row or unit numbers."""
    is_text = column.dtype == pl.String
    if not (is_text or column.dtype.is_numeric()) or column.has_nulls():
        return False
    if not (column.is_sorted() or column.is_sorted(descending=True)):
        return False
    if column.n_unique() < len(column) / 2:
        return False
    if is_text:  # Dates and numbered labels have digits.
        return not column.str.contains(r"\d").any()
    return not _is_regular(np.diff(floats(column)))


def _levels_explain(column: pl.Series, residuals: Floats) -> bool:
    """Return True if a column has a few runs, within which residuals are unrelated."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        return False
    runs = column.rle_id().to_numpy()
    if not 0 < runs[-1] < _MOST_LEVELS:
        return False
    within = residuals - (np.bincount(runs, residuals) / np.bincount(runs))[runs]
    return bool(within[1:] @ within[:-1] < WEAK_CORRELATION * (within @ within))
