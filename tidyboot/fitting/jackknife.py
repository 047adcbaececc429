"""The jackknife of any estimator, and what it tells of each term.

Leaving out unit i moves an estimate by d_i. With the mean of the d in its stratum as
d_bar, the unit's influence is u_i = (d_bar - d_i)(m - 1) / m in a stratum of m units.
The acceleration of the BCa interval is sum(u³) / 6 sum(u²)^(3/2) (Efron and Tibshirani,
1993, section 14.3). An estimator may have a shortcut to the d; otherwise it is
refitted, and if it has too many units for that, they are left out in random groups.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tidyboot.fitting.estimator import Estimator
from tidyboot.models.estimates import Estimates
from tidyboot.models.solver import Shifts
from tidyboot.resampling.batches import CountBatch
from tidyboot.resampling.stream import as_stream
from tidyboot.resampling.units import Units
from tidyboot.support.arrays import Flags, Floats, Ints, finite_or_nan
from tidyboot.support.batching import IN_A_BATCH, how_many, spans
from tidyboot.support.influence import acceleration, degrees_of_freedom
from tidyboot.support.partition import Partition, positions_within

# Past an estimator's limit, units are left out in about this many random groups.
_GROUPS_PAST_LIMIT = 100
# Fewer groups than this in a stratum would say little of its skewness.
_FEWEST_GROUPS = 5
# A median takes up to three values in a jackknife, and a difference of two up to six.
_MOST_JUMPS = 6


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
    jackknife_se
        The root of sum(u² m / (m - 1)). It is NaN if units were left out in groups, or
        if the term moves in a few jumps, as a median does.
    jackknife_df
        Satterthwaite's degrees of freedom of that variance, which are few if a few
        units hold most of it: 2G / (kurtosis of u - 1) for G units.
    """

    acceleration: float = math.nan
    rests_on_one: float = math.nan
    variance_share: float = math.nan
    jackknife_se: float = math.nan
    jackknife_df: float = math.nan


class Deletions(NamedTuple):
    """The group of each of some `units`, to be left out in turn.

    The groups of a pool are alike in their strata. `refits` counts the fits that this
    takes, for the progress bar.
    """

    units: Units
    groups: Ints
    pools: Partition
    refits: int

    @classmethod
    def of(cls, estimator: Estimator, units: Units, B: int) -> "Deletions":
        limit = estimator.most_left_out
        if estimator.runs_python:
            # The user's code then runs at most about twice as often as they asked for.
            limit = min(limit, max(B, _GROUPS_PAST_LIMIT))
        groups: Ints = np.arange(units.count)
        pools = units.every_stratum
        if units.count > limit:
            groups, pools = _deal_into_groups(pools)
        return cls(units, groups, pools, len(pools.codes) * math.isfinite(limit))


def jackknife_terms(
    estimator: Estimator,
    original: Estimates,
    deletions: Deletions,
    shares: Floats,
    advance: Callable[[int], object],
    *,
    keep_estimates: bool,
) -> tuple[dict[str, Jackknifed], dict[str, Floats]]:
    """Leave out each group in turn, and return what that shows of each term.

    `shares` gives, for each unit, the share of its variance that the resamples show.
    With `keep_estimates`, the second dict has each term's estimate without each unit,
    provided that the units were left out singly and the term survived them all.
    """
    units, groups, pools, refits = deletions
    sizes = np.bincount(groups)
    # Without strata a group's size tells nothing of how far it moves an estimate.
    sizes_that_matter = sizes if units.strata else np.ones_like(sizes)
    inflations = np.bincount(groups, 1 / shares) / sizes
    to_variance = (pools.sizes / np.maximum(pools.sizes - 1, 1))[pools.codes]
    table = np.empty((len(Jackknifed._fields), len(original.terms)))
    of_row = groups[units.of_row]
    left_out: dict[str, Floats] = {}
    if (changes := estimator.leave_out(of_row)) is None:
        changes = _refit(estimator, original, of_row, advance)
    else:
        advance(refits)
    for at, shifts in changes:
        values, scale = _influence(
            shifts, pools, sizes_that_matter, original.estimate[0, at]
        )
        squares, missing = values * values, np.isnan(shifts)
        total = squares.sum(axis=0)
        table[0, at] = acceleration(values, squares)
        table[1, at] = missing.any(axis=0) & ~missing.all(axis=0)
        table[2, at] = total / (inflations @ squares)
        table[3, at] = scale * np.sqrt(to_variance @ squares)
        table[4, at] = degrees_of_freedom(squares, units.count)
        if len(sizes) < units.count:
            table[3, at] = np.nan
        elif (
            refits and estimator.se_column is None
        ):  # It may be anything, even a median.
            table[3:5, at][:, _moves_in_jumps(shifts)] = np.nan
        if keep_estimates and len(sizes) == units.count:
            estimates = original.estimate[0, at] + _as_one_stratum(shifts, pools)
            for term, own in zip(original.terms[at], estimates.T, strict=True):
                if np.isfinite(own).all():
                    left_out[term] = own
    found = dict(zip(original.terms, map(Jackknifed._make, table.T), strict=True))
    return found, left_out


def leave_out_shifts(estimator: Estimator, original: Estimates, groups: Ints) -> Shifts:
    """Give the change in each estimate as each group of rows is left out."""
    return estimator.leave_out(groups) or _refit(estimator, original, groups)


def _refit(
    estimator: Estimator,
    original: Estimates,
    groups: Ints,
    advance: Callable[[int], object] = lambda count: None,
) -> Shifts:
    group_of_unit = np.empty(estimator.units.count, np.intp)
    group_of_unit[estimator.units.of_row] = groups
    blocks = []
    size = how_many(len(groups), IN_A_BATCH)
    size = min(size, estimator.calls_in_a_batch) if estimator.runs_python else size
    for span in spans(int(groups.max()) + 1, size):
        kept = group_of_unit != np.arange(*span)[:, None]
        fits = estimator.estimate(CountBatch(kept.view(np.uint8)), std_errors=False)
        blocks.append(fits.matched_to(original.terms).estimate)
        advance(len(kept))
    return iter(
        [(slice(None), finite_or_nan(np.concatenate(blocks)) - original.estimate)]
    )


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
) -> tuple[Floats, Floats]:
    """Return each group's influence over its column's largest, and that largest."""
    counts = pools.sizes[:, None]
    per_unit = pools.sums(shifts) / pools.sums(sizes)[:, None]
    values = per_unit[pools.codes] * sizes[:, None] - shifts
    values *= ((counts - 1) / counts)[pools.codes]
    largest = np.abs(values).max(axis=0)
    values /= np.where(largest > 1e-14 * np.abs(estimates), largest, np.nan)
    return np.asarray(values), largest


def _as_one_stratum(shifts: Floats, strata: Partition) -> Floats:
    """Centre and scale shifts so that, read without strata, they give the same SE."""
    if len(strata.sizes) == 1:
        return shifts
    counts = strata.sizes[:, None]
    means = strata.sums(shifts) / counts
    scales = np.sqrt((1 - 1 / counts) / (1 - 1 / len(shifts)))
    return np.asarray((shifts - means[strata.codes]) * scales[strata.codes])


def _moves_in_jumps(shifts: Floats) -> Flags:
    """Mark the columns in which leaving out a unit gives only a few distinct values."""
    steps = np.diff(np.sort(shifts, axis=0), axis=0)
    jumps = (steps > 1e-9 * steps.sum(axis=0)).sum(axis=0)
    return np.asarray(jumps < min(_MOST_JUMPS, len(shifts) / 3))
