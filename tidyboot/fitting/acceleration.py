"""The BCa interval's acceleration, from a jackknife over the resampling units."""

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.models.linear.deletion import deletion_shifts
from tidyboot.models.solver import Solver
from tidyboot.resampling.stream import as_stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition

_MOST_REFITS_OF_A_MODEL = 250
_GROUPS_PAST_LIMIT = 100


def model_acceleration(solver: Solver, units: Units, resamples: int) -> Floats:
    """Return the acceleration of each of a model's outputs."""
    model = solver.problem.model
    limit = np.inf if model.is_least_squares else _MOST_REFITS_OF_A_MODEL
    if model.runs_python:
        limit = affordable_calls(limit, resamples)
    groups, strata = jackknife_groups(units, limit)
    values = np.empty(solver.problem.width)
    for outputs, shifts in deletion_shifts(solver, groups):
        estimates = solver.original.estimate[0, outputs]
        values[outputs] = acceleration(shifts, strata, estimates)
    return values


def affordable_calls(limit: float, resamples: int) -> float:
    """Lower `limit` so that a user's slow code runs at most about twice as often."""
    return min(limit, max(resamples, _GROUPS_PAST_LIMIT))


def jackknife_groups(units: Units, limit: float) -> tuple[Ints, Partition]:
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


def acceleration(shifts: Floats, strata: Partition, estimates: Floats) -> Floats:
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
