"""The jackknife of any estimator, and what it tells of each term."""

import math
from typing import NamedTuple

import numpy as np

from tidyboot.algebra.products import indicator
from tidyboot.fitting.estimator import Estimator
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import CountBatch
from tidyboot.resampling.stream import as_stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Floats, Ints
from tidyboot.support.partition import Partition, positions_within, spans

# Past an estimator's limit, units are left out in about this many random groups.
_GROUPS_PAST_LIMIT = 100
# Fewer groups than this in a stratum would say little of its skewness.
_FEWEST_GROUPS = 5
# Left-out groups times rows in one batch.
_CELLS_AT_ONCE = 2**19


class Jackknifed(NamedTuple):
    """What leaving out each unit shows of a term; NaN where it is undefined.

    Attributes
    ----------
    acceleration
        Efron's a, for the BCa interval.
    rests_on_one
        1 if some one unit is needed to estimate the term at all, else 0.
    variance_share
        The share of the term's variance that the resamples can be expected to show.
    """

    acceleration: float = math.nan
    rests_on_one: float = math.nan
    variance_share: float = math.nan


def jackknife_terms(
    estimator: Estimator, original: Estimates, units: Units, shares: Floats, B: int
) -> dict[str, Jackknifed]:
    """Leave out each of `units` in turn; resamples show `shares` of their variance."""
    limit = estimator.most_left_out
    if estimator.runs_python:
        # The user's code then runs at most about twice as often as they asked for.
        limit = min(limit, max(B, _GROUPS_PAST_LIMIT))
    groups: Ints = np.arange(units.count)
    pools = units.every_stratum
    if units.count > limit:
        groups, pools = _deal_into_groups(pools)
    sizes = np.bincount(groups)
    # Without strata a group's size tells nothing of how far it moves an estimate.
    sizes_that_matter = sizes if units.strata else np.ones_like(sizes)
    inflations = np.bincount(groups, 1 / shares) / sizes
    table = np.empty((len(Jackknifed._fields), len(original.terms)))
    for at, shifts in leave_out_shifts(estimator, original, groups[units.of_row]):
        values = _influence(shifts, pools, sizes_that_matter, original.estimate[0, at])
        squares, missing = values * values, np.isnan(shifts)
        total = squares.sum(axis=0)
        table[0, at] = (squares * values).sum(axis=0) / 6 / total**1.5
        table[1, at] = missing.any(axis=0) & ~missing.all(axis=0)
        table[2, at] = total / (inflations @ squares)
    return dict(zip(original.terms, map(Jackknifed._make, table.T), strict=True))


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


def _deal_into_groups(strata: Partition) -> tuple[Ints, Partition]:
    """Return each unit's group, and pools of groups that are alike in their strata.

    A refit for each unit would cost O(n²). The acceleration is the skewness of a sum,
    so grouping its parts at random leaves it about the same. Strata of one size are
    pooled as need be, and each group of a pool takes an equal part of each stratum.
    """
    n = len(strata.codes)
    places = np.empty(n, np.intp)
    keys = as_stream(0).uniforms(n, 0, 1)[0]
    places[np.lexsort((keys, strata.codes))] = positions_within(strata.sizes)
    first_group, group_count = np.empty((2, len(strata.sizes)), np.intp)
    pool_sizes: list[int] = []
    for size in np.unique(strata.sizes).tolist():
        alike = np.flatnonzero(strata.sizes == size)
        allowed = max(round(_GROUPS_PAST_LIMIT * size * len(alike) / n), _FEWEST_GROUPS)
        each = min(size, allowed)
        pools = min(len(alike), allowed // each)
        first_group[alike] = sum(pool_sizes) + np.arange(len(alike)) % pools * each
        group_count[alike] = each
        pool_sizes += [each] * pools
    groups = first_group[strata.codes] + places % group_count[strata.codes]
    return groups, Partition(np.repeat(np.arange(len(pool_sizes)), pool_sizes))


def _influence(
    shifts: Floats, pools: Partition, sizes: Ints, estimates: Floats
) -> Floats:
    """Centre the changes within each pool, and scale each column to at most 1."""
    summing, counts = indicator(pools.codes, len(pools.sizes)), pools.sizes[:, None]
    per_unit = summing @ shifts / (summing @ sizes)[:, None]
    values = per_unit[pools.codes] * sizes[:, None] - shifts
    values *= ((counts - 1) / counts)[pools.codes]
    largest = np.abs(values).max(axis=0)
    values /= np.where(largest > 1e-14 * np.abs(estimates), largest, np.nan)
    return np.asarray(values)
