"""The jackknife of any estimator, and the BCa interval's acceleration from it."""

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.fitting.estimator import Estimator
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import CountBatch
from tidyboot.resampling.stream import as_stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition, spans

# Past an estimator's limit, units are left out in this many random groups.
_GROUPS_PAST_LIMIT = 100
# Left-out groups times rows in one batch.
_CELLS_AT_ONCE = 2**19


def accelerations(
    estimator: Estimator, original: Estimates, units: Units, B: int
) -> dict[str, float]:
    """Return each term's acceleration, from leaving out each of `units` in turn."""
    limit = estimator.most_left_out
    if estimator.runs_python:
        # The user's code then runs at most about twice as often as they asked for.
        limit = min(limit, max(B, _GROUPS_PAST_LIMIT))
    groups, strata = _groups_to_leave_out(units, limit)
    values = np.empty(len(original.terms))
    for at, shifts in leave_out_shifts(estimator, original, groups):
        values[at] = _acceleration(shifts, strata, original.estimate[0, at])
    return dict(zip(original.terms, values.tolist(), strict=True))


def leave_out_shifts(estimator: Estimator, original: Estimates, groups: Ints) -> Shifts:
    """Give the change in each estimate as each group of rows is left out."""
    if (shifts := estimator.leave_out(groups)) is not None:
        return shifts
    group_of_unit = np.empty(estimator.units.count, np.intp)
    group_of_unit[estimator.units.of_row] = groups
    blocks = []
    for span in spans(int(groups.max()) + 1, max(_CELLS_AT_ONCE // len(groups), 1)):
        kept = group_of_unit != np.arange(*span)[:, None]
        fits = estimator.estimate(CountBatch(kept.view(np.uint8)), std_errors=False)
        blocks.append(fits.matched_to(original.terms).estimate)
    return iter([(slice(None), np.concatenate(blocks) - original.estimate)])


def _groups_to_leave_out(units: Units, limit: float) -> tuple[Ints, Partition]:
    """Return each row's group to leave out, and the groups' strata.

    With more than `limit` units, a refit for each would cost O(n²). They are then
    dealt at random into 100 groups, each stratum evenly; the acceleration is the
    skewness of a sum, so grouping its parts leaves it about the same.
    """
    strata = units.every_stratum
    if units.count <= limit:
        return units.of_row, strata
    keys = as_stream(0).uniforms(units.count, 0, 1)[0]
    groups = np.empty(units.count, np.intp)
    groups[np.lexsort((keys, strata.codes))] = (
        np.arange(units.count) % _GROUPS_PAST_LIMIT
    )
    return groups[units.of_row], Partition(np.zeros(_GROUPS_PAST_LIMIT, np.intp))


def _acceleration(shifts: Floats, strata: Partition, estimates: Floats) -> Floats:
    """Return Efron's a for each column of leave-one-out changes, NaN if undefined."""
    sizes = strata.sizes[:, None]
    means = indicator(strata.codes, len(sizes)) @ shifts / sizes
    influence = (means[strata.codes] - shifts) * ((sizes - 1) / sizes)[strata.codes]
    largest = np.abs(influence).max(axis=0)
    influence /= np.where(largest > 1e-14 * np.abs(estimates), largest, np.nan)
    squares = influence * influence
    return np.asarray(
        (squares * influence).sum(axis=0) / 6 / squares.sum(axis=0) ** 1.5
    )
